"""The surface outside the hull, and the limits on its values."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, lattice, rmse, shuffled, uniform, wave, write_table

import dtl_dist as dtl
from dtl_dist.errors import DataWarning
from dtl_dist.stages.prediction.surfaces.nearest import Nearest, several_nearest


def readings(X, noise=0.02):
    return wave(X) + noise * np.random.default_rng(1).standard_normal(len(X))


@pytest.mark.parametrize(
    ("p", "n", "options"), [(1, 200, {}), (2, 400, {}), (2, 2500, {}), (2, 300, {"lam": 0}), (3, 300, {})]
)
@pytest.mark.slow
def test_it_meets_the_surface_at_the_hull(p, n, options):
    from scipy.spatial import ConvexHull

    X = uniform(n, p)
    model = dtl.DTLRegressor(outside="extrapolate", tile_size=n // 4, **options).fit(X, readings(X))
    facets = ConvexHull(X).simplices if p > 1 else np.array([[X.argmin()], [X.argmax()]])
    on_hull = np.random.default_rng(0).dirichlet(np.ones(p)) @ X[facets]
    inner, outer = (on_hull + step * (on_hull - 0.5) for step in (-1e-10, 1e-10))
    assert model.contains(inner).all() and not model.contains(outer).any()
    assert np.allclose(model.predict(inner, return_std=True), model.predict(outer, return_std=True), atol=1e-5)

    ray = on_hull[0] + np.linspace(0, 0.3, 3000)[:, None] * (on_hull[0] - 0.5)
    assert np.abs(np.diff(model.predict(ray))).max() < 3e-3
    steps = 1e-6 * np.eye(p)
    differences = [(model.predict(ray[100::100] + s) - model.predict(ray[100::100] - s)) / 2e-6 for s in steps]
    assert np.allclose(model.gradient(ray[100::100]), np.transpose(differences), atol=0.02)


def test_it_goes_on_and_then_fades_to_the_mean():
    X = uniform(500)
    y = 50 + readings(X, 0.002)
    model = dtl.DTLRegressor(outside="extrapolate").fit(X, y)
    near = uniform(300) * [1, 0.05] + [0, 1]
    mean, std = model.predict(near, return_std=True)
    assert np.mean(np.abs(mean - 50 - wave(near)) < 1.96 * std) > 0.85
    far, wide = model.predict([[40, 3], [-1e300, 1e300]], return_std=True)
    assert far[0] == far[1] == pytest.approx(y.mean(), abs=0.5 * y.std()) and (wide > 0.5 * y.std()).all()
    assert np.isfinite(wide).all() and not model.gradient([[40, 3], [-1e300, 1e300]]).any()

    held, wider = model.set_params(outside="nearest").predict(near, return_std=True)
    assert rmse(mean, 50 + wave(near)) < 0.1 * rmse(held, 50 + wave(near))
    assert np.mean(np.abs(held - 50 - wave(near)) < 1.96 * wider) > 0.95


@pytest.mark.parametrize("X", [uniform(600), lattice(48, 48) / 48, lattice(7, 7, 7) / 7])
@pytest.mark.slow
def test_the_same_bits_for_any_tiling_and_row_order(X):
    y = readings(X)
    queries = np.vstack([3 * uniform(500, X.shape[1], 1) - 1, 2 * X[::9] - 0.5])
    whole = dtl.DTLRegressor(outside="extrapolate").fit(X, y)
    tiled = dtl.DTLRegressor(outside="extrapolate", tile_size=len(X) // 9, n_jobs=1).fit(*shuffled(X, y))
    tiled = pickle.loads(pickle.dumps(tiled))
    assert np.array_equal(whole.predict(queries, return_std=True), tiled.predict(queries, return_std=True))
    assert np.array_equal(whole.gradient(queries), tiled.gradient(queries))


def test_it_needs_a_variogram():
    X = uniform(50)
    for model in (dtl.DTLRegressor(lam=0).fit(X, wave(X)), dtl.load(ROOT / "tests" / "fixtures" / "format_2.zarr")):
        with pytest.raises(ValueError, match="needs a variogram"):
            model.set_params(outside="extrapolate").predict(X)
    with pytest.raises(ValueError, match="is for regression"):
        dtl.DTLClassifier(outside="extrapolate").fit(X, X[:, 0] > 0.5)


def storm(X):
    return np.maximum(0, 60 * np.exp(-((X - 0.5) ** 2).sum(axis=1) / 0.02) - 5)


def test_each_target_keeps_its_sign_unless_told_not_to():
    X = uniform(300)
    queries = 1.4 * uniform(3000, 2, 1) - 0.2
    y = np.column_stack([storm(X), -storm(X), storm(X) - 1])
    free = dtl.DTLRegressor(outside="extrapolate", value_range=None).fit(X, y).predict(queries)
    model = dtl.DTLRegressor(outside="extrapolate").fit(X, y)
    kept = model.predict(queries)
    assert free[:, 0].min() < -0.01 and kept[:, 0].min() == kept[:, 1].max() == 0 and kept[:, 2].min() < -1
    assert not model.gradient(queries)[(kept[:, 0] == 0) & model.contains(queries), 0].any()
    assert dtl.DTLRegressor(lam=100).fit(X, storm(X)).psi_.min() < 0  # a given λ is left as it is


@pytest.mark.parametrize("options", [{}, {"lam": 0, "outside": "observed"}, {"lam": 5}])
def test_no_value_leaves_a_given_range(options, tmp_path):
    X = uniform(300)
    with pytest.warns(DataWarning, match="value_range cuts"):
        dtl.DTLRegressor(value_range=(0.5, 20), store=tmp_path / "model", **options).fit(X, storm(X))
    model = dtl.load(tmp_path / "model")
    for values in (model.predict(3 * uniform(3000, 2, 1) - 1), model.psi_, model.grid(0.02)["prediction"].values):
        assert (values.min(), values.max()) == (0.5, 20)
    assert list(model.value_range) == [0.5, 20]


@pytest.mark.parametrize("bad", [(1, 0), (0, np.nan), 3, (1, 2, 3), "positive", ("a", 1), (True, 2)])
def test_a_bad_range_is_named(bad):
    with pytest.raises(ValueError, match="value_range must"):
        dtl.DTLRegressor(value_range=bad).fit(uniform(9), np.arange(9))


@pytest.mark.slow
def test_the_flags(tmp_path, dtl_command):
    X = uniform(200)
    table = write_table(tmp_path / "rows.csv", X, storm(X))
    for flag, limits in (("-1,inf", [[-1, None]]), ("-inf,99", [[None, 99]]), ("none", None), ("auto", [[0, None]])):
        dtl_command("fit", table, tmp_path / "model", "--target", "z", "--value-range", flag, "--overwrite")
        assert json.loads(dtl_command("info", tmp_path / "model", "--json").out)["limits"] == limits
    grid = ["grid", tmp_path / "model", tmp_path / "map.tif", "--spacing", 0.1, "--bounds", "-1,-1,2,2", "--overwrite"]
    assert "--outside extrapolate" in dtl_command(*grid).err
    assert "are extrapolated" in dtl_command(*grid, "--outside", "extrapolate", "--std").err


@pytest.mark.parametrize("p", [1, 2, 3])
@given(st.integers(0, 99), st.integers(1, 9))
def test_the_nearest_sites_are_those_of_a_full_sort_with_ties_by_coordinates(p, seed, count):
    rng = np.random.default_rng(seed)
    side = {1: 400, 2: 20, 3: 8}[p]
    X = np.unique(rng.integers(0, side, (300, p)), axis=0).astype(float)
    queries = rng.integers(-4, 2 * side + 4, (60, p)) / 2
    model = dtl.DTLRegressor(lam=0, tile_size=60).fit(X, np.arange(len(X)))._model
    nearest, distances = several_nearest(model, queries, count)
    squares = ((queries[:, None] - X) ** 2).sum(axis=2)
    expected = np.argsort(squares, axis=1, kind="stable")[:, :count]
    rows = Nearest(nearest.tiles.ravel(), nearest.sites.ravel()).read(model, "psi")
    np.testing.assert_array_equal(rows.reshape(expected.shape), expected)
    np.testing.assert_array_equal(distances, np.sqrt(np.take_along_axis(squares, expected, axis=1)))


@pytest.mark.parametrize("outside", ["extrapolate", "nearest"])
@pytest.mark.parametrize("count", [60, 3000])
def test_the_bars_hold_where_a_regional_gradient_fades(outside, count):
    def head(X):
        return 120 - 0.01 * X[:, 0] + 0.3 * np.sin(X[:, 1] / 200)

    X = 1000 * uniform(count)
    model = dtl.DTLRegressor(outside=outside).fit(X, head(X) + np.random.default_rng(0).normal(0, 0.05, count))
    queries = np.column_stack([np.linspace(-3000, 4000, 71), np.full(71, 500)])
    values, std = model.predict(queries, return_std=True)
    assert (np.abs(values - head(queries)) < 3 * std).all()
