"""Spikes have no say in what is learnt, and can be dropped."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from support import friedman, real_split, rmse, shuffled, uniform, wave, write_table

import dtl_dist as dtl
from dtl_dist.errors import DataWarning, InputError
from dtl_dist.numerics.learning.features.slips import wild_cells
from dtl_dist.numerics.learning.spikes import find_spikes

QUERIES = uniform(1000, 2, 9)


def ground(count=3000, birds=10, p=2, seed=0):
    """The first rows are birds, of which the last is the highest."""
    X = uniform(count, p, seed)
    y = wave(X) + 0.02 * np.random.default_rng(seed + 1).standard_normal(count)
    y[:birds] += np.linspace(20, 60, birds)
    return X, y


def rows_of(points):
    return sorted(np.asarray(points).tolist())


def test_birds_do_not_flatten_the_map_and_the_warning_finds_the_highest():
    X, y = ground()
    with pytest.warns(DataWarning, match=rf"10 of 3,000 sites \(0.33%\).* 60 above .* x0 = {X[9, 0]:.10g}"):
        model = dtl.DTLRegressor().fit(X, y)
    far = QUERIES[np.linalg.norm(QUERIES[:, None] - X[:10], axis=2).min(axis=1) > 0.17]
    mean, std = model.predict(far, return_std=True)
    clean, clean_std = dtl.DTLRegressor().fit(*ground(birds=0)).predict(far, return_std=True)
    assert rmse(mean, wave(far)) < 1.15 * rmse(clean, wave(far)) and np.median(std) < 1.15 * np.median(clean_std)
    assert (model.predict(X[:10]) > wave(X[:10]) + 0.3).all() and model.outliers_.shape == (0, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["normal", "cliff", "lake", "whole numbers"])
def test_ordinary_ground_has_no_spikes(kind):
    X, y = ground(birds=0)
    y = {"normal": y, "cliff": y + 9 * (X[:, 0] > 0.4), "lake": np.maximum(y, 0.9), "whole numbers": np.round(2 * y)}
    assert not find_spikes(X, y[kind]).any()
    assert np.count_nonzero(find_spikes(X, y[kind], is_dropping=True)) <= 6


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 3), st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_a_lone_spike_is_found_in_any_unit_and_on_any_slope(seed, p, unit, slope):
    X = uniform(400, p, seed)
    y = slope * X[:, 0] / 1e3 + 0.01 * np.random.default_rng(seed).standard_normal(400)
    y[middle := np.linalg.norm(X - 0.5, axis=1).argmin()] -= 3
    heights = find_spikes(X, unit * y)
    assert np.flatnonzero(heights).tolist() == [middle] and heights[middle] == pytest.approx(-3 * unit, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"lam": 0}, {"loss": "absolute"}, {"algorithm": "meshless"}], ids=str)
def test_dropping_is_as_if_the_rows_were_never_there(options):
    X, y = ground(1200)
    with pytest.warns(DataWarning, match="dropped"):
        model = dtl.DTLRegressor(outliers="drop", anisotropy="off", **options).fit(X, y)
    assert rows_of(model.outliers_) == rows_of(X[:10])
    without = dtl.DTLRegressor(anisotropy="off", **options).fit(X[10:], y[10:])
    np.testing.assert_allclose(model.predict(QUERIES), without.predict(QUERIES), atol=0.01)
    assert np.abs(model.predict(X[:10]) - wave(X[:10])).max() < 0.2


@pytest.mark.parametrize("p", [1, 2, 3])
def test_what_is_dropped_depends_on_neither_tiles_nor_order(p):
    X, y = ground(2000, 60, p)
    y[60:300] += 0.05 * np.random.default_rng(5).standard_cauchy(240)  # some of which are at the rule's limit
    whole = dtl.DTLRegressor(outliers="drop").fit(X, y)
    tiled = dtl.DTLRegressor(outliers="drop", tile_size=100).fit(*shuffled(X, y))
    assert rows_of(whole.outliers_) == rows_of(tiled.outliers_) and 70 < len(whole.outliers_) < 200
    assert np.array_equal(whole.predict(X, return_std=True), tiled.predict(X, return_std=True))


@pytest.mark.parametrize("algorithm", ["mesh", "meshless"])
def test_a_spike_in_one_target_leaves_the_other_its_reading(algorithm):
    X, y = ground(800)
    both = np.column_stack([y, np.random.default_rng(4).standard_normal(800)])
    model = dtl.DTLRegressor(lam=0, outliers="drop", algorithm=algorithm).fit(X, both)
    found = model.predict(X[:10])
    np.testing.assert_allclose(found[:, 1], both[:10, 1], atol=1e-9)
    assert np.abs(found[:, 0] - wave(X[:10])).max() < 0.2


@pytest.mark.parametrize("algorithm", ["mesh", "meshless"])
def test_the_store_lists_what_was_dropped(algorithm, tmp_path, dtl_command):
    X, y = ground(900)
    flags = "--target", "z", "--outliers", "drop", "--tile-size", 200, "--algorithm", algorithm
    said = dtl_command("fit", write_table(tmp_path / "rows.csv", X, y), tmp_path / "model", *flags).err
    facts = json.loads(dtl_command("info", tmp_path / "model", "--json").out)
    assert "10 of 900 sites" in said and (facts["outliers"], facts["vertices"]) == (10, 890)
    assert dtl_command("check", tmp_path / "model").out.startswith("ok")
    model = dtl.load(tmp_path / "model")
    model.save(tmp_path / "again")
    for each in (model, dtl.load(tmp_path / "again"), pickle.loads(pickle.dumps(model))):
        assert rows_of(each.outliers_.compute()) == rows_of(X[:10])


def test_a_cluster_drops_the_same_and_so_does_a_resumed_job(client, tmp_path, monkeypatch):
    X, y = ground()
    here = dtl.DTLRegressor(outliers="drop").fit(X, y)
    there = dtl.DTLRegressor(outliers="drop", tile_size=400, client=client, store=tmp_path / "model", resume=True)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("dtl_dist.stages.job.on_mesh.choose", lambda *_: 1 / 0)
        there.fit(X, y)
    assert rows_of(there.fit(X, y).outliers_) == rows_of(X[:10])
    assert np.array_equal(there.predict(QUERIES, return_std=True), here.predict(QUERIES, return_std=True))


def table(count=400):
    X = uniform(count, 8)
    return X, friedman(X) + 0.3 * np.random.default_rng(1).standard_normal(count)


@pytest.mark.parametrize("outliers", ["keep", "drop"])
def test_slips_in_a_wide_table_harm_only_their_own_rows(outliers, tmp_path):
    (X, y), queries = table(), uniform(500, 8, 2)
    clean = rmse(dtl.DTLRegressor().fit(X, y).predict(queries), friedman(queries))
    y[:2] *= 100
    X[2:5, 0] = 1e6
    with pytest.warns(DataWarning, match="2 of 397 sites"), pytest.warns(DataWarning, match=r"1e\+06, are at 3 "):
        dtl.DTLRegressor(outliers=outliers, store=tmp_path / "model").fit(X, y)
    model = dtl.load(tmp_path / "model")
    assert np.quantile(np.abs(model.predict(queries) - friedman(queries)), 0.99) < 5 * clean
    assert rows_of(model.outliers_) == rows_of(X[: 5 * (outliers == "drop")])
    np.testing.assert_allclose(model.predict(X[:2]), y[:2] if outliers == "keep" else y[:2] / 100, atol=1.5)
    on_peak, step = X[:1] + 0.02, np.eye(8)[3] * 1e-6
    rise = model.predict(on_peak + step) - model.predict(on_peak - step)
    np.testing.assert_allclose(model.gradient(on_peak)[:, 3], rise / 2e-6, rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_step_in_a_corner_of_a_table_is_no_spike():
    X, y = table(900)
    y += 500 * (X[:, 5] > 0.93) * (X[:, 6] > 0.7)
    assert not len(dtl.DTLRegressor(outliers="drop").fit(X, y).outliers_)


def test_a_label_is_no_spike(tmp_path, dtl_command):
    pd.DataFrame({"x": [0, 1, 0], "y": [0, 0, 1], "c": list("aba")}).to_csv(tmp_path / "a.csv", index=False)
    flags = "--target", "c", "--classify", "--outliers", "drop"
    assert "is no spike" in dtl_command("fit", tmp_path / "a.csv", tmp_path / "model", *flags, status=2).err
    with pytest.raises(InputError, match="outliers"):
        dtl.DTLRegressor(outliers="clip").fit(*ground(50))


def test_trees_and_roofs_among_real_ground(data):
    X, y, queries, truth = real_split(data / "isprs51_spikes.csv.xz", "x y", "z", "test")
    assert rmse(dtl.DTLRegressor(outliers="drop").fit(X, y).predict(queries), truth) < 0.19


def test_a_mark_in_many_rows_is_wild_but_a_setting_or_a_far_survey_is_not():
    X = uniform(400, 4)
    X[:40, 0] = -9999
    X[:200, 1] = -9999
    X[:40, 2] += 9999
    X[:, 3] = X[:, 3] < 0.01
    assert wild_cells(X).sum(axis=0).tolist() == [40, 0, 0, 0]


def test_a_wild_cell_has_no_say_in_the_scales_of_a_mesh():
    X = uniform(400, 3)
    y = np.sin(30 * X[:, 0]) + X[:, 1] + X[:, 2]
    clean = dtl.DTLRegressor().fit(X[1:], y[1:]).anisotropy_
    X[0, 0] = -99999
    with pytest.warns(DataWarning, match="x0 = -99999, are at 1 of"):
        assert np.array_equal(dtl.DTLRegressor().fit(X, y).anisotropy_, clean)


@pytest.mark.parametrize("wet", [0.07, 0.3])
def test_showers_among_dry_gauges_are_no_spikes_but_a_slip_is(wet):
    rng = np.random.default_rng(0)
    rain = np.where(rng.random(3000) < wet, np.ceil(rng.gamma(0.7, 8, 3000)), 0)
    rain[0] = 999
    assert np.flatnonzero(find_spikes(uniform(3000), rain, is_dropping=True)).tolist() == [0]


@pytest.mark.parametrize("aside", [0, 1e-4, 0.02])
def test_a_line_is_not_draped_on_a_spike_that_is_dropped(aside):
    X, y = ground(600, 1)
    X[0] = 0.5, 0.25 + aside
    model = dtl.DTLRegressor(outliers="drop").fit(X, y, breaklines=shapely.LineString([(0.1, 0.25), (0.9, 0.25)]))
    assert model.psi_.max() < 2.2


def test_weights_do_not_hide_spikes():
    X, y = ground(600)
    weights = np.r_[1e-9, np.ones(598), 1e9]
    assert rows_of(dtl.DTLRegressor(lam=0, outliers="drop").fit(X, y, weights).outliers_) == rows_of(X[:10])


def test_the_report_gives_a_date_as_one_and_says_what_it_leaves_out():
    X, y = ground(500, 1, p=1)
    days = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(1e7 * X[:, 0]), unit="s")})
    with pytest.warns(DataWarning, match=f"at day = {days['day'][0].isoformat()}"):
        assert "without the spikes" in dtl.DTLRegressor().fit(days, y)._model.header.held_out_lines()[1]


@pytest.mark.parametrize(("height", "count"), [(0.13, 1), (5.0, 3)])
def test_a_neighbour_bears_out_a_summit_but_not_a_run_of_false_echoes(height, count):
    X = np.vstack([[[0.3, 0.3], [0.7, 0.7], [0.7, 0.701]], uniform(2000)])
    y = np.r_[np.full(3, height), np.random.default_rng(0).uniform(-0.015, 0.015, 2000)]
    assert np.flatnonzero(find_spikes(X, y, is_dropping=True)).tolist() == list(range(count))


@pytest.mark.slow
def test_the_thin_sample_of_a_large_survey_is_not_judged_by_its_windows():
    X = uniform(1_500_000)
    y = np.sin(300 * X[:, 0]) * np.cos(230 * X[:, 1]) + 0.002 * np.random.default_rng(0).standard_normal(len(X))
    assert dtl.DTLRegressor(anisotropy="off").fit(X, y)._model.header.fit.spikes == []
