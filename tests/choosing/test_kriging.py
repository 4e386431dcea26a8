"""Patches with a sill, against simple kriging written out as one dense system."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from support import lattice, noisy, shuffled, uniform, wave

import dtl_dist as dtl
from dtl_dist.numerics.geometry.barycentric import weight_gradients
from dtl_dist.numerics.geometry.graph import Graph, Members, PatchSize
from dtl_dist.numerics.kriging import simple as kriging
from dtl_dist.numerics.kriging.bend import FieldValues, Regime
from dtl_dist.numerics.kriging.located import Located
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.simple import krige
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.stages.prediction.surfaces.tile import open_tile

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


@given(variograms(2), st.integers(0, 1000), st.sampled_from([3, 5, 12, 32]))
def test_bends_and_gradients_whether_or_not_a_patch_holds_the_other_corners(v, seed, most):
    X = 5 * uniform(40, 2, seed)
    y = wave(X / 5)
    simplices = Delaunay(X).simplices
    graph = Graph.of(X, simplices, 40)
    found = np.argsort(np.linalg.norm(X[simplices].mean(axis=1) - 2.5, axis=1))[:11].astype(np.int32)
    queries = np.einsum("qk,qkj->qj", np.random.default_rng(seed).dirichlet([4, 4, 4], 11), X[simplices[found]])
    members = graph.members(np.arange(40), PatchSize(2, most))

    def expected(places):
        bends = np.zeros(len(places))
        for row, corners in enumerate(simplices[found]):
            weights = np.linalg.solve(np.vstack([X[corners].T, np.ones(3)]), np.r_[places[row], 1])
            for weight, corner in zip(weights, corners, strict=True):
                sites = members.sites[corner, : members.counts[corner]]
                patch = naive(X[sites], y[sites], np.ones(len(sites)), np.vstack([places[row], X[corners]]), v)[0]
                bends[row] += weight * (patch[0] - weights @ patch[1:])
        return bends

    located = Located.of(X, simplices, queries, found)
    fields = FieldValues(SiteValues(y[:, None], np.array([MEAN])))
    slopes = weight_gradients(X, located.corners)
    bends, gradients = Regime(v, 1.0, PatchSize(2, most)).bend_gradients(graph, fields, located, slopes, 1.0)
    differences = [(expected(queries + step) - expected(queries - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert np.allclose(bends[:, 0], expected(queries), atol=1e-7)
    assert np.allclose(gradients[:, 0], np.transpose(differences), rtol=1e-3, atol=1e-4)


@given(
    st.integers(0, 1000), st.sampled_from([3, 12, 64]), st.integers(1, 4), st.sampled_from(["random", "grid", "hub"])
)
def test_members_are_rings_nearest_first_and_then_by_coordinates(seed, most, rings, kind):
    angles = np.arange(400) / 400 * 2 * np.pi
    X = {
        "random": uniform(80, 2, seed),
        "grid": shuffled(lattice(9, 9), seed=seed),
        "hub": np.vstack(
            [[0, 0], np.column_stack([np.cos(angles), np.sin(angles)]) * (1 + 1e-7 * uniform(400, 1, seed))]
        ),
    }[kind]
    mesh = Delaunay(X)
    starts, targets = mesh.vertex_neighbor_vertices
    members = Graph.of(X, mesh.simplices, len(X)).members(np.arange(20), PatchSize(rings, most))
    for vertex in range(20):
        expected = [vertex]
        for _ in range(rings):
            ring = {site for each in expected for site in targets[starts[each] : starts[each + 1]]} - set(expected)
            expected += sorted(ring, key=lambda site, at=X[vertex]: (((X[site] - at) ** 2).sum(), *X[site]))
        assert members.sites[vertex, : members.counts[vertex]].tolist() == expected[:most]


def test_a_small_set_solves_each_patch_once_for_values_and_bars(monkeypatch):
    model = dtl.DTLRegressor().fit(*noisy(300))
    queries = 0.3 + 0.4 * uniform(100, seed=1)
    solves, ask = [], kriging.answer_pairs
    monkeypatch.setattr(kriging, "answer_pairs", lambda *arguments: solves.append(1) or ask(*arguments))
    values, std = model.predict(queries, return_std=True)
    model.gradient(queries)
    assert len(solves) == 2 and np.array_equal(values, model.predict(queries))
    ((surface, fields),) = open_tile(model._model, 0).surfaces(with_readings=True)
    here = open_tile(model._model, 0).find(queries, gpu=False)
    assert np.allclose(std**2, surface.variances(here.tile.graph, fields, here.located)[:, 0], rtol=1e-12)


def test_a_patch_with_very_many_queries_gives_each_the_same_bits():
    model = dtl.DTLRegressor().fit(*noisy(40))
    queries = 0.45 + 0.1 * uniform(5000, seed=1)
    few = [model.predict(some, return_std=True) for some in np.split(queries, 10)]
    assert np.array_equal(model.predict(queries, return_std=True), np.hstack(few))
