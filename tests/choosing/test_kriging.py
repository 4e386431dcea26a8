"""Patches with a sill, against simple kriging written out as one dense system."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from support import uniform, wave

from dtl_dist.curved.bend import FieldValues, Regime
from dtl_dist.curved.kriging import krige
from dtl_dist.curved.located import Located
from dtl_dist.curved.patches import SiteValues
from dtl_dist.curved.variogram import Variogram
from dtl_dist.geometry.graph import Graph, Members, PatchSize

MEAN = 0.3


def semivariance(a, b, v):
    steps = a[:, None] - b
    if v.ratio != 1:
        along, across = steps @ [np.cos(v.angle), np.sin(v.angle)], steps @ [-np.sin(v.angle), np.cos(v.angle)]
        steps = np.stack([along / v.ratio**0.5, across * v.ratio**0.5], axis=-1)

    def unit_sill(r):
        g = r**2 / (r + v.reach) * (v.range + v.reach) / v.range**2
        return g / (1 + g)

    return unit_sill(np.linalg.norm(steps, axis=2)) / unit_sill(1.0), 1 / unit_sill(1.0)


def naive(X, y, noise, queries, v):
    among, sill = semivariance(X, X, v)
    to_queries = sill - semivariance(queries, X, v)[0]
    weights = np.linalg.solve(sill - among + np.diag(v.nugget * noise), to_queries.T).T
    return MEAN + weights @ (y - MEAN), sill - (weights * to_queries).sum(axis=1), 1 - weights.sum(axis=1)


def variograms(p):
    ratios = st.sampled_from([1.0, 4.0] if p == 2 else [1.0])
    reaches, nuggets, ranges = (st.sampled_from(each) for each in ([0.05, 1, 30], [1e-3, 0.1, 5], [0.5, 3, 40]))
    return st.builds(Variogram, reaches, nuggets, st.just(1e6), ranges, ratios, st.floats(0, 3))


@pytest.mark.parametrize("p", [1, 2, 3])
@given(data=st.data(), seed=st.integers(0, 1000))
def test_values_and_variances_are_those_of_simple_kriging(p, data, seed):
    v = data.draw(variograms(p))
    rng = np.random.default_rng(seed)
    X, queries = 5 * rng.random((2, 60, p))
    y = wave(X / 5)
    noise = rng.choice([0.5, 1, 30, np.inf], 60)
    counts = rng.integers(1, 25, 11).astype(np.int32)  # more patches than lanes, and of every size
    sites = np.array([rng.permutation(60)[:24] for _ in counts], np.int32)
    noise[sites[np.arange(11), counts - 1]] = 1
    slots = np.r_[np.arange(11), rng.integers(11, size=49)]
    known = SiteValues(y[:, None], np.array([MEAN]), noise)
    found = krige(X, known, known.usable(Members(sites, counts)), 1.0, v, queries, slots)
    for row, slot in enumerate(slots):
        members = [site for site in sites[slot, : counts[slot]] if np.isfinite(noise[site])]
        expected = naive(X[members], y[members], noise[members], queries[[row]], v)
        actual = found.values[row, 0], found.variance[row], found.mean_weight[row]
        assert np.allclose(actual, np.ravel(expected), rtol=1e-6, atol=1e-7)


@given(variograms(2), st.integers(0, 1000), st.sampled_from([None, 0.2]))
def test_the_surface_is_kriging_plus_what_is_left_of_psi(v, seed, fading):
    X = 5 * uniform(30, 2, seed)  # so few that every patch has them all
    rng = np.random.default_rng(seed)
    y, psi = wave(X / 5) + 0.1 * rng.standard_normal((2, 30))
    noise = rng.choice([0.5, 1, 30], 30)
    simplices = Delaunay(X).simplices
    weights = rng.dirichlet(np.ones(3), 6)
    queries = np.einsum("qk,qkj->qj", weights, X[simplices[:6]])
    expected = naive(X, y, noise, queries, v)[0]
    for row, corners in enumerate(simplices[:6]):
        left = psi[corners] - naive(X, y, noise, X[corners], v)[0]
        kept = 1 if fading is None else fading / (fading + semivariance(queries[[row]], X[corners], v)[0][0])
        expected[row] += weights[row] @ (left * kept)
    means = np.array([MEAN])
    fields = FieldValues(SiteValues(psi[:, None], means), SiteValues(y[:, None], means, noise))
    located = Located.of(X, simplices, queries, np.arange(6, dtype=np.int32))
    bends = Regime(v, 1.0, PatchSize(12, 32), True, fading).bends(Graph.of(X, simplices, 30), fields, located, 1.0)
    assert np.allclose(located.interpolate(psi[:, None]) + bends, expected[:, None], atol=1e-6)
