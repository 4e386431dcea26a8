"""Curved simplices: their formula, their continuity, and the same bits however the work is cut."""

import json
import pickle

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay
from support import lattice, noisy, rmse, shuffled, uniform, wave, write_table

import dtl_dist as dtl
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.kriging.bend import FieldValues, Regime
from dtl_dist.numerics.kriging.located import Located
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.stages.choosing.tuning import Sampling


def smooth(X, y, **options):
    return dtl.DTLRegressor(**{"lam": 0, "interpolation": "smooth"} | options).fit(X, y)


def with_a_hole(n, p=2):
    X = uniform(n, p)
    return X[np.linalg.norm(X - 0.5, axis=1) > 0.15]


def naive_patch(sites, values, reach, nugget):
    """Universal kriging with a linear trend, as a dense saddle-point system."""

    def gamma(a, b):
        r = np.linalg.norm(a[:, None] - b, axis=2)
        return (1 + reach) * r**2 / (r + reach + 1e-300)

    trend = np.column_stack([np.ones(len(sites)), sites])
    corner = np.zeros((trend.shape[1],) * 2)
    system = np.block([[nugget * np.eye(len(sites)) - gamma(sites, sites), trend], [trend.T, corner]])
    solved = np.linalg.solve(system, np.r_[values, corner[0]])
    return lambda at: np.column_stack([-gamma(at, sites), np.ones(len(at)), at]) @ solved


@given(st.integers(0, 1000), st.sampled_from([0, 0.3, 3, 200]), st.sampled_from([0, 0.03, 2]), st.integers(2, 3))
def test_bends_equal_the_formula_written_out(seed, reach, nugget, p):
    X = 5 * uniform(30, p, seed)  # so few that no patch is cut short
    y = wave(X / 5)
    mesh = Delaunay(X)
    starts, neighbours = mesh.vertex_neighbor_vertices
    weights = np.random.default_rng(seed).dirichlet(np.ones(p + 1), 5)
    found = np.arange(5, dtype=np.int32)
    queries = np.einsum("qk,qkj->qj", weights, X[mesh.simplices[found]])
    expected = np.zeros(5)
    for row, corners in enumerate(mesh.simplices[found]):
        for weight, vertex in zip(weights[row], corners, strict=True):
            ring = neighbours[starts[vertex] : starts[vertex + 1]]
            rings = np.unique(np.concatenate([ring, *(neighbours[starts[v] : starts[v + 1]] for v in ring)]))
            patch = naive_patch(X[rings], y[rings], reach, nugget)
            bend = patch(queries[[row]])[0] - weights[row] @ patch(X[corners])
            limits = np.quantile(y[rings], [0, 1]) + np.array([-0.1, 0.1]) * np.ptp(y[rings])
            expected[row] += weight * np.clip(bend, *(limits - weights[row] @ y[corners]))
    located = Located.of(X, mesh.simplices, queries, found)
    fields = FieldValues(SiteValues(y[:, None], np.zeros(1)))
    actual = Regime(Variogram(reach, nugget, 0.1), 1.0).bends(Graph.of(X, mesh.simplices, 30), fields, located, 1.0)
    assert np.allclose(actual[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize(("p", "n"), [(1, 300), (2, 1500), (3, 1500), (4, 400), (5, 120), (6, 60)])
def test_it_passes_through_psi_and_leaves_planes_alone(p, n):
    X = uniform(n, p)
    slopes = np.arange(1.0, p + 1)
    model = smooth(X, np.column_stack([wave(X), X @ slopes]))
    assert model.interpolation_ == "smooth"
    assert np.array_equal(model.predict(model.mesh_.points), model.psi_)
    queries = np.mean([X[:40], X[5:45], X[10:50]], axis=0)
    assert np.allclose(model.predict(queries)[:, 1], queries @ slopes, atol=1e-8)
    assert np.allclose(model.gradient(queries)[:, 1], slopes, atol=1e-6)
    flat = dtl.DTLRegressor(lam=0).fit(X, wave(X)).predict(queries)
    assert rmse(model.predict(queries)[:, 0], wave(queries)) < (0.3 if p < 4 else 1) * rmse(flat, wave(queries))


def test_it_is_continuous_across_edges_and_tiles():
    X = with_a_hole(2000)
    model = smooth(X, wave(X), tile_size=200, outside="nan")
    ends = model.mesh_.points[model.mesh_.simplices[:, :2]]
    on_edges = 0.3 * ends[:, 0] + 0.7 * ends[:, 1]
    across = 1e-10 * (ends[:, 0] - ends[:, 1])[:, ::-1] * [1, -1]
    assert np.nanmax(np.abs(model.predict(on_edges + across) - model.predict(on_edges - across))) < 1e-8


@pytest.mark.parametrize("p", [1, 2, 3])
def test_gradients_are_those_of_the_curved_surface(p):
    X = with_a_hole(1500, p) * [1, 3, 0.5][:p]
    model = smooth(X, wave(X), rescale=True)
    queries = (0.1 + 0.8 * uniform(300, p, 1)) * [1, 3, 0.5][:p]
    steps = 1e-6 * np.eye(p)  # any shorter, and the rounding of such smooth patches would show
    differences = [(model.predict(queries + step) - model.predict(queries - step)) / 2e-6 for step in steps]
    assert np.allclose(model.gradient(queries), np.transpose(differences), atol=2e-4)


@pytest.mark.parametrize("X", [with_a_hole(2500), lattice(45, 45) / 45, with_a_hole(1200, 3), uniform(600, 1)])
@pytest.mark.slow
def test_the_same_bits_for_any_tiling_and_row_order(X):
    y = wave(X) + 0.003 * np.random.default_rng(0).standard_normal(len(X))
    queries = 1.2 * uniform(3000, X.shape[1], 1) - 0.1
    whole = dtl.DTLRegressor(interpolation="smooth").fit(X, y)
    tiled = dtl.DTLRegressor(interpolation="smooth", tile_size=len(X) // 12).fit(*shuffled(X, y))
    assert np.array_equal(whole.predict(queries, return_std=True), tiled.predict(queries, return_std=True))
    assert np.array_equal(whole.gradient(queries), tiled.gradient(queries))


@pytest.mark.parametrize("noise", [0.01, 1.0])
@pytest.mark.slow
def test_windows_choose_alike_for_any_tiling_and_as_well_as_the_whole(monkeypatch, noise):
    X = uniform(12_000)
    y = wave(X) + noise * np.random.default_rng(1).standard_normal(len(X))
    queries = 0.02 + 0.96 * uniform(2000, 2, 1)
    whole = dtl.DTLRegressor().fit(X, y).predict(queries)
    monkeypatch.setitem(Sampling.whole, 2, 3000)
    monkeypatch.setitem(Sampling.count_and_size, 2, (4, 1000))
    one = dtl.DTLRegressor().fit(X, y).predict(queries)
    assert np.array_equal(one, dtl.DTLRegressor(tile_size=2500).fit(*shuffled(X, y)).predict(queries))
    assert rmse(one, wave(queries)) < 1.3 * rmse(whole, wave(queries))


@pytest.mark.slow
def test_a_cluster_a_store_and_a_pickle_give_the_same(client, tmp_path, dtl_command):
    X = with_a_hole(2000)
    queries = 1.1 * uniform(500, 2, 1)
    here = dtl.DTLRegressor().fit(X, wave(X))
    assert here.interpolation_ == "smooth"
    there = dtl.DTLRegressor(client=client, store=tmp_path / "model", tile_size=400).fit(X, wave(X))
    for model in (there, dtl.load(tmp_path / "model"), pickle.loads(pickle.dumps(here))):
        assert np.array_equal(model.predict(queries, return_std=True), here.predict(queries, return_std=True))
    assert dtl_command("check", tmp_path / "model").out.startswith("ok")


@pytest.mark.parametrize("options", [{"lam": 0}, {"lam": 2.0}, {"curvature": "paper"}, {"interpolation": "linear"}])
def test_these_fits_stay_flat(options):
    X = uniform(150)
    queries = 0.2 + 0.6 * uniform(50, 2, 1)
    model = dtl.DTLRegressor(anisotropy="off", **options).fit(X, wave(X))
    assert model.interpolation_ == "linear"
    assert np.allclose(model.predict(queries), LinearNDInterpolator(model.mesh_.points, model.psi_)(queries))


def test_tracks_that_disagree_do_not_throw_it_far_beyond_the_data():
    along = np.linspace(0, 1, 400)
    X = np.vstack([np.column_stack([along, start + slope * along]) for start, slope in 0.5 * uniform(12)])
    y = np.sin(9 * X[:, 0]) + np.repeat(np.arange(12) % 2, 400)
    values = smooth(X, y).grid(0.002)["prediction"].values
    assert y.min() - 0.1 * np.ptp(y) <= values.min() and values.max() <= y.max() + 0.1 * np.ptp(y)


def test_too_few_sites_to_hold_out_can_still_be_smooth():
    model = smooth([[0, 0], [1, 0], [0, 1]], [0, 2, 4])
    assert model.predict([[0.25, 0.25]]) == pytest.approx(1.5)


@pytest.mark.parametrize("interpolation", ["linear", "smooth"])
def test_error_bars_cover_and_widen_in_gaps_on_rough_ground_and_outside(interpolation):
    def readings(X, seed):
        return wave(X) + np.where(X[:, 0] > 0.5, 0.1, 0.01) * np.random.default_rng(seed).standard_normal(len(X))

    X = uniform(8000)
    X = X[np.linalg.norm(X - [0.25, 0.5], axis=1) > 0.15]
    model = dtl.DTLRegressor(interpolation=interpolation).fit(X, readings(X, 1))
    queries = uniform(8000, 2, 2)
    mean, std = model.predict(queries, return_std=True)
    assert np.array_equal(mean, model.predict(queries))
    from_hole = np.linalg.norm(queries - [0.25, 0.5], axis=1)
    covered = np.abs(mean - readings(queries, 3)) <= 1.96 * std
    assert 0.93 < covered[from_hole > 0.15].mean() < 0.98
    calm = np.median(std[(from_hole > 0.17) & (queries[:, 0] < 0.45)])
    assert np.median(std[queries[:, 0] > 0.55]) > 4 * calm
    assert np.median(std[from_hole < 0.05]) > 1.1 * calm
    assert (np.diff(model.predict([[0.2, 1.0], [0.2, 1.1], [0.2, 2.0]], return_std=True)[1]) > 0).all()


def test_error_bars_need_held_out_sites():
    with pytest.raises(ValueError, match="no error bars"):
        dtl.DTLRegressor(lam=1).fit(*noisy(100)).predict([[0.5, 0.5]], return_std=True)


@pytest.mark.slow
def test_the_command_line_reports_and_writes_error_bars(tmp_path, dtl_command):
    table = write_table(tmp_path / "rows.csv", *noisy(800))
    said = dtl_command("fit", table, tmp_path / "model", "--target", "z", "--interpolation", "smooth").err
    facts = json.loads(dtl_command("info", tmp_path / "model", "--json").out)
    held = facts["held_out"]
    assert facts["interpolation"] == "smooth" and 0.09 < held["error"] < held["linear_error"] < 0.14
    for text in (said.splitlines()[-1], dtl_command("info", tmp_path / "model").out):
        assert f"{held['error']:.4g}" in text and f"{held['linear_error']:.4g}" in text

    model = dtl.load(tmp_path / "model")
    dtl_command("predict", tmp_path / "model", table, tmp_path / "out.csv", "--std")
    rows = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    assert np.array_equal([rows["prediction"], rows["std"]], model.predict(noisy(800)[0], return_std=True))
    dtl_command("grid", tmp_path / "model", tmp_path / "map.tif", "--spacing", 0.05, "--std")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.descriptions == ("z", "std")
        assert np.array_equal(raster.read(2), model.grid(0.05, std=True)["std"])
    dtl_command("plot", tmp_path / "model", tmp_path / "std.png", "--kind", "std")
    assert (tmp_path / "std.png").stat().st_size > 10_000
