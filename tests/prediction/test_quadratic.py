"""The quadratic bend: its formula, where it is chosen, and the same bits however the work is cut."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from shapely import LineString, force_3d
from support import always_quadratic, lattice, noisy, rmse, shuffled, uniform, wave

import dtl_dist as dtl
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.kriging import quadratic, simple
from dtl_dist.numerics.kriging.bend import FieldValues, Regime
from dtl_dist.numerics.kriging.located import Located
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.stages.choosing.among import Scored


def is_quadratic(model):
    return model._model.header.fit.has_quadratics


def naive_gradient(steps, rises, spacing):
    steps = steps / spacing
    p = steps.shape[1]
    terms = np.column_stack([steps, *(steps[:, a] * steps[:, b] for a in range(p) for b in range(a + 1))])
    roots = (1 + (steps**2).sum(axis=1, keepdims=True)) ** -0.5
    ridge = 1e-3**0.5 * np.eye(terms.shape[1])[p:]
    wanted = np.vstack([rises * roots, np.zeros((len(ridge), rises.shape[1]))])
    return np.linalg.lstsq(np.vstack([terms * roots, ridge]), wanted)[0][:p] / spacing


@given(st.integers(0, 1000), st.integers(2, 3), st.sampled_from([0.0, 0.1, 1e6]))
def test_bends_equal_the_formula_written_out(seed, p, overshoot):
    X = 5 * uniform(30, p, seed)  # so few that no ring is cut short
    rng = np.random.default_rng(seed)
    y = np.column_stack([wave(X / 5), rng.standard_normal(30)])
    mesh = Delaunay(X)
    starts, neighbours = mesh.vertex_neighbor_vertices
    weights = rng.dirichlet(np.ones(p + 1), 11)
    found = np.arange(11, dtype=np.int32)
    queries = np.einsum("qk,qkj->qj", weights, X[mesh.simplices[found]])
    expected = np.zeros((11, 2))
    for row, corners in enumerate(mesh.simplices[found]):
        flat = weights[row] @ y[corners]
        for weight, vertex in zip(weights[row], corners, strict=True):
            ring = neighbours[starts[vertex] : starts[vertex + 1]]
            rings = np.unique(np.concatenate([ring, *(neighbours[starts[v] : starts[v + 1]] for v in ring)]))
            tangent = y[vertex] + (queries[row] - X[vertex]) @ naive_gradient(
                X[rings] - X[vertex], y[rings] - y[vertex], 0.8
            )
            margin = overshoot * np.ptp(y[rings], axis=0)
            value = np.clip((flat + tangent) / 2, y[rings].min(axis=0) - margin, y[rings].max(axis=0) + margin)
            expected[row] += weight * (value - flat)
    regime = Regime(Variogram(1, 0, overshoot), 1.0, is_quadratic=True)
    located = Located.of(X, mesh.simplices, queries, found)
    actual = regime.bends(Graph.of(X, mesh.simplices, 30), FieldValues(SiteValues(y, np.zeros(2))), located, 0.8)
    np.testing.assert_allclose(actual, expected, atol=1e-8)


@pytest.mark.parametrize(("p", "n"), [(1, 400), (2, 1500), (3, 1500)])
def test_it_passes_through_psi_follows_a_quadratic_and_has_its_own_gradients(p, n):
    def bowl(X):
        return (X**2).sum(axis=1) + X[:, 0] * X[:, -1] + X[:, 0]

    X, queries = uniform(n, p), 0.2 + 0.6 * uniform(300, p, 1)
    with always_quadratic():
        model = dtl.DTLRegressor(lam=0, interpolation="smooth").fit(X, bowl(X))
    assert is_quadratic(model) and np.array_equal(model.predict(model.mesh_.points), model.psi_)
    flat = dtl.DTLRegressor(lam=0).fit(X, bowl(X)).predict(queries)
    assert rmse(model.predict(queries), bowl(queries)) < 0.02 * rmse(flat, bowl(queries))
    differences = [(model.predict(queries + step) - model.predict(queries - step)) / 2e-7 for step in 1e-7 * np.eye(p)]
    np.testing.assert_allclose(model.gradient(queries), np.transpose(differences), atol=1e-4)


@pytest.mark.parametrize("X", [uniform(2500), lattice(45, 45) / 45, uniform(1200, 3)])
@pytest.mark.slow
def test_the_same_bits_for_any_tiling_row_order_and_earlier_queries(X, tmp_path):
    y = np.column_stack([wave(X), X[:, 0] ** 2]) + 0.01 * np.random.default_rng(0).standard_normal((len(X), 2))
    queries = 1.2 * uniform(3000, X.shape[1], 1) - 0.1
    with always_quadratic():
        whole = dtl.DTLRegressor(interpolation="smooth").fit(X, y)
        dtl.DTLRegressor(interpolation="smooth", tile_size=len(X) // 12, store=tmp_path / "m").fit(*shuffled(X, y))
    for tiled in (dtl.load(tmp_path / "m"), pickle.loads(pickle.dumps(whole))):
        assert is_quadratic(tiled) and tiled._model.header.format_version == 4
        tiled.predict(queries[::7])
        assert np.array_equal(whole.predict(queries, return_std=True), tiled.predict(queries, return_std=True))
        assert np.array_equal(whole.gradient(queries), tiled.gradient(queries))


def test_a_vertex_is_fitted_once_and_no_patch_is_solved(monkeypatch):
    with always_quadratic():
        model = dtl.DTLRegressor(lam=1, interpolation="smooth").fit(lattice(30, 30) / 29, noisy(900)[1])
    queries = 0.2 + 0.6 * uniform(500)
    monkeypatch.setattr(simple, "answer_pairs", None)
    first = model.predict(queries)
    monkeypatch.setattr(quadratic, "fit_tangents", None)
    assert np.array_equal(model.predict(queries), first)


def test_it_keeps_a_crease_sharp():
    X = uniform(3000)
    ridge = force_3d(LineString([[0.5, 0], [0.5, 1]]), 0.0)
    queries = np.column_stack([0.5 + 0.04 * (uniform(300)[:, 0] - 0.5), np.linspace(0.2, 0.8, 300)])

    def roof(X):
        return (X[:, 0] - 0.5) ** 2 - np.abs(X[:, 0] - 0.5)

    with always_quadratic():
        model = dtl.DTLRegressor(lam=0, interpolation="smooth").fit(X, roof(X), breaklines=[ridge])
    assert is_quadratic(model) and np.abs(model.predict(queries) - roof(queries)).max() < 3e-4


@pytest.mark.slow
def test_held_out_sites_take_it_for_smoothed_noise_and_not_for_an_exact_field(monkeypatch):
    X, queries = uniform(60_000), 0.02 + 0.96 * uniform(20_000, 2, 1)
    y = wave(X) + 0.05 * np.random.default_rng(3).standard_normal(len(X))
    model = dtl.DTLRegressor(interpolation="smooth").fit(X, y)
    assert is_quadratic(model) and not is_quadratic(dtl.DTLRegressor().fit(X[:6000], wave(X[:6000])))
    monkeypatch.setattr(Scored, "is_nearly", lambda *_: False)
    patches = dtl.DTLRegressor(interpolation="smooth").fit(X, y)
    assert rmse(model.predict(queries), wave(queries)) < 1.01 * rmse(patches.predict(queries), wave(queries))


@pytest.mark.slow
def test_it_is_not_taken_with_groups_or_where_many_sites_are_in_gaps(monkeypatch):
    monkeypatch.setattr(Scored, "is_nearly", lambda *_: True)
    for power, groups, is_taken in ((1, None, True), (5, None, False), (1, np.arange(4000) % 50, False)):
        X = uniform(4000) ** power
        model = dtl.DTLRegressor(lam=1, interpolation="smooth").fit(X, wave(X), groups=groups)
        assert is_quadratic(model) == is_taken
