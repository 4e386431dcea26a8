"""What the default decides of a table: whether its features get scales, and whether it gets a mesh."""

import json
import warnings

import numpy as np
import pytest
from lidar_files import cloud_of
from scipy.interpolate import LinearNDInterpolator
from support import friedman, noisy, real_split, rmse, shuffled, uniform, write_table
from terrains import contours_of

import dtl_dist as dtl
from dtl_dist.errors import DataWarning, InputError, NoMeshError, TooLargeError


def layers(count, p=3, seed=0):
    """All in one unit, but far quicker to change along the last."""
    X = uniform(count, p, seed)
    return X, np.sin(40 * X[:, -1] + X[:, 0]) + 0.02 * np.random.default_rng(seed).standard_normal(count)


@pytest.mark.parametrize("p", [2, 3])
def test_scales_are_learnt_where_they_pay(p):
    (X, y), (queries, truth) = layers(500, p), layers(1000, p, 1)
    model, plain = (dtl.DTLRegressor(anisotropy=each, interpolation="linear").fit(X, y) for each in (None, "off"))
    assert plain.anisotropy_ is None and model.anisotropy_[0] > 5 * model.anisotropy_[-1]
    assert rmse(model.predict(queries), truth) < 0.6 * rmse(plain.predict(queries), truth)
    other = dtl.DTLRegressor(interpolation="linear", tile_size=120).fit(*shuffled(X, y))
    assert np.array_equal(other.predict(queries), model.predict(queries))


@pytest.mark.parametrize("options", [{"lam": 0}, {"lam": 1.0}, {"rescale": True}], ids=str)
def test_settings_that_were_given_keep_their_distances(options):
    assert dtl.DTLRegressor(**options).fit(*layers(200)).anisotropy_ is None


def test_a_field_that_is_alike_every_way_gets_none():
    X = uniform(600, 3)
    assert dtl.DTLRegressor().fit(X, np.sin(5 * X).sum(axis=1) + 0.1 * uniform(600, 1, 1)[:, 0]).anisotropy_ is None


def test_the_fit_says_so_but_a_map_is_never_searched(tmp_path, dtl_command, monkeypatch):
    fit = "fit", write_table(tmp_path / "rows.csv", *layers(500, 2)), tmp_path / "model", "--target", "z", "--overwrite"
    assert "scales were learnt" in dtl_command(*fit).err
    monkeypatch.delattr("dtl_dist.stages.intake.study.study")
    dtl_command(*fit, "--crs", "EPSG:32633")
    assert json.loads(dtl_command("info", tmp_path / "model", "--json").out)["anisotropy"] is None
    cloud_of(100 * np.column_stack(layers(500, 2))).write(tmp_path / "a.las")
    assert "scales" not in dtl_command("fit", tmp_path / "a.las", *fit[2:]).err


def test_a_mesh_says_when_it_would_be_better_without():
    X, queries = uniform(250, 3), uniform(500, 3, 1)
    y, truth = (np.exp(6 * each[:, 0]) + 50 * each[:, 1] for each in (X, queries))
    with pytest.warns(DataWarning, match='consider algorithm="meshless"'):
        on_mesh = dtl.DTLRegressor(interpolation="linear").fit(X, y)
    without = dtl.DTLRegressor(algorithm="meshless").fit(X, y)
    assert rmse(without.predict(queries), truth) < 0.5 * rmse(on_mesh.predict(queries), truth)
    with warnings.catch_warnings(action="error"):
        dtl.DTLRegressor().fit(X * [1, 1, 100], y + 40 * np.random.default_rng(0).standard_normal(250))


@pytest.mark.parametrize("p", [1, 2, 3])
def test_a_few_features_without_a_mesh(p, tmp_path):
    (X, y), (queries, truth) = noisy(300, p), noisy(300, p, 1)
    dtl.DTLRegressor(algorithm="meshless", store=tmp_path / "model").fit(X, y)
    model = dtl.load(tmp_path / "model")
    assert rmse(model.predict(queries), truth) < 0.12 and model.algorithm == "meshless"
    cells = model.grid(0.25, [0] * p + [1] * p)["prediction"].to_dataframe().reset_index()
    np.testing.assert_allclose(cells["prediction"], model.predict(cells[[f"x{j}" for j in range(p)]].to_numpy()))
    with pytest.raises(NoMeshError, match="algorithm"):
        model.mesh_  # noqa: B018


def test_plain_interpolation_without_a_mesh_is_scipys():
    (X, y), queries = noisy(200, 3), uniform(200, 3, 1)
    found = dtl.DTLRegressor(lam=0, algorithm="meshless", outside="nan").fit(X, y).predict(queries)
    np.testing.assert_allclose(found, LinearNDInterpolator(X, y)(queries), atol=1e-9)


def test_a_mesh_that_is_too_large_gives_way_unless_it_was_asked_for(monkeypatch):
    X = uniform(400, 6)
    expected = dtl.DTLRegressor(algorithm="meshless").fit(X, friedman(X)).predict(X / 2)
    monkeypatch.setattr("dtl_dist.runtime.runner._machine_memory", lambda: 10**7)
    with pytest.warns(DataWarning, match="the mesh is too large"):
        assert np.array_equal(dtl.DTLRegressor().fit(X, friedman(X)).predict(X / 2), expected)
    with pytest.raises(TooLargeError):
        dtl.DTLRegressor(algorithm="mesh").fit(X, friedman(X))


def test_what_only_a_mesh_can_do_is_refused_without_one():
    with pytest.raises(InputError, match="algorithm='meshless' makes no mesh; but lam=2"):
        dtl.DTLRegressor(lam=2, algorithm="meshless").fit(*noisy(50))
    with pytest.raises(InputError, match="at most 6"):
        dtl.DTLRegressor(algorithm="mesh").fit(*noisy(50, 7))


def test_cars_and_yachts(data):
    errors = []
    for fold in range(5):
        features = "weight horsepower model_year acceleration"
        X, y, queries, truth = real_split(data / "auto_mpg.csv", features, "mpg", "fold", fold)
        errors += list(dtl.DTLRegressor().fit(X, y).predict(queries) - truth)
    assert rmse(np.array(errors), 0) < 1.08 * 2.65  # that of a Gaussian process
    features = "buoyancy prismatic displacement beam length froude"
    X, y, queries, truth = real_split(data / "yacht.csv", features, "resistance", "test")
    for algorithm, most in (("auto", 1.0), ("meshless", 0.5)):
        assert rmse(dtl.DTLRegressor(algorithm=algorithm).fit(X, y).predict(queries), truth) < most


@pytest.mark.parametrize("levels", [2, 3])
def test_a_few_far_levels_get_scales_although_a_patch_does_not_need_them(levels):
    rng = np.random.default_rng(levels)
    X = np.column_stack([100.0 * rng.integers(0, levels, 400), 3 * rng.random(400)])
    truth = np.sin(2 * X[:, 1]) + X[:, 0] / 300
    model = dtl.DTLRegressor().fit(X[:200], truth[:200] + 0.1 * rng.standard_normal(200))
    assert model.anisotropy_ is not None and rmse(model.predict(X[200:]), truth[200:]) < 0.1


def test_a_long_thin_map_keeps_its_distances():
    X = uniform(800) * [30, 1]
    assert dtl.DTLRegressor().fit(X, np.sin(3 * X).sum(axis=1) + 0.1 * uniform(800, 1, 1)[:, 0]).anisotropy_ is None


def test_a_wild_query_gets_a_bar_as_wild():
    X = uniform(300, 7)
    mean, std = (
        dtl.DTLRegressor(value_range=None)
        .fit(X, X @ np.arange(7.0) + np.sin(9 * X[:, 0]))
        .predict(np.where(np.eye(7)[5:], -9999, 0.5), return_std=True)
    )
    assert (np.abs(mean - 10) < 2.1 * std).all() and (std > 1000).all()


def test_a_pipeline_may_say_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("rows.csv", *layers(300, 2))
    (tmp_path / "job.yaml").write_text("fit: {input: rows.csv, store: model, target: z, anisotropy: off}")
    dtl.run_pipeline("job.yaml")
    assert dtl.load("model").anisotropy == "off"


@pytest.mark.slow
def test_commands_that_need_a_mesh_name_the_cause(tmp_path, monkeypatch, dtl_command):
    monkeypatch.chdir(tmp_path)
    contours_of(np.add.outer(np.arange(41), np.arange(41)) / 4, 4).to_file("contours.gpkg")
    flags = "--target", "z", "--algorithm", "meshless"
    assert "has contours" in dtl_command("fit", "contours.gpkg", "model", *flags, status=2).err
    dtl_command("fit", write_table("rows.csv", *noisy(100)), "model", *flags)
    assert "needs a mesh" in dtl_command("fit", "rows.csv", "again", "--target", "z", "--mesh", "model", status=2).err
    for kind in ("variogram", "validation_curve"):
        assert "needs a mesh" in dtl_command("plot", "model", "out.png", "--kind", kind, status=2).err
