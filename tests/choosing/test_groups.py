"""Rows that give each other away: visits to one plot, soundings of one track, and near copies."""

import json
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapely
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold, cross_val_score
from support import cover, friedman, noisy, real_split, rmse, shuffled, uniform

import dtl_dist as dtl
from dtl_dist.errors import DataWarning, InputError
from dtl_dist.io.groups import group_numbers
from dtl_dist.io.reading.arrays import array_source
from dtl_dist.io.reading.files import training_source
from dtl_dist.io.reading.table import ReadOptions
from dtl_dist.numerics.learning.calibration import standard_error


def panel(seed, plots=80):
    rng = np.random.default_rng(seed)
    attributes = rng.random((plots, 7))
    X = np.column_stack([attributes.repeat(8, axis=0), rng.random(8 * plots)])
    levels = friedman(attributes) + 2 * rng.standard_normal(plots)
    return X, levels.repeat(8) + 3 * X[:, -1] + 0.2 * rng.standard_normal(len(X)), np.arange(plots).repeat(8)


def floor(X):
    return 5 * np.sin(X[:, 0] / 400) * np.cos(X[:, 1] / 300)


def tracks(count=150):
    rng = np.random.default_rng(3)
    track, along = np.arange(30).repeat(count), np.tile(np.linspace(0, 2000, count), 30)
    across = 50 + 135 * (track % 15) + 10 * np.sin(along / 150 + track)
    X = np.where(track[:, None] < 15, np.c_[along, across], np.c_[across, along])
    return X, floor(X) + 0.3 * rng.standard_normal(30)[track] + 0.03 * rng.standard_normal(len(X)), track


SEA = 60 + 1870 * uniform(1500, 2, 5)


@pytest.mark.parametrize("are_given", [False, True])
def test_new_plots_are_predicted_with_honest_bars(are_given, recwarn):
    (X, y, plot), (queries, truth, _) = panel(1), panel(2, 200)
    model = dtl.DTLRegressor().fit(X, y, groups=plot if are_given else None)
    assert any("taken for groups" in str(each.message) for each in recwarn) != are_given
    error, held = rmse(model.predict(queries), truth), model._model.header.fit.held_out
    assert error < 0.75 * truth.std() and cover(model, queries, truth) > 0.85
    assert held.error < 0.3 and 0.7 < held.new_groups_error / error < 1.4
    revisits = np.column_stack([X[:, :-1], 1 - X[:, -1]])
    assert np.median(model.predict(revisits, return_std=True)[1]) < 0.4


def test_tracks_get_a_figure_of_their_own_and_bars_that_cover_the_map():
    X, y, track = tracks()
    plain, model = (dtl.DTLRegressor().fit(X, y, groups=groups) for groups in (None, track))
    held = model._model.header.fit.held_out
    assert plain._model.header.fit.held_out.new_groups_error is None
    assert 0.25 < held.new_groups_error < 0.6 and held.new_groups_error > 2 * held.error
    assert cover(model, SEA, floor(SEA)) > 0.9 and model.anisotropy_ is None
    assert rmse(model.predict(SEA), floor(SEA)) < 1.05 * rmse(plain.predict(SEA), floor(SEA))


@pytest.mark.parametrize("algorithm", ["mesh", "meshless"])
def test_groups_give_the_same_bits_in_any_order_and_tiling(algorithm):
    X, y, track = tracks(30)
    one = dtl.DTLRegressor(algorithm=algorithm).fit(X, y, groups=track)
    X, y, track = shuffled(X, y, track)
    other = dtl.DTLRegressor(algorithm=algorithm, tile_size=200, n_jobs=1).fit(X, y, groups=track.astype(float))
    assert np.array_equal(one.predict(SEA, return_std=True), other.predict(SEA, return_std=True))


def test_a_column_of_names_on_the_command_line(tmp_path, dtl_command):
    X, y, track = tracks(40)
    names = np.char.add("cruise ", track.astype(str))
    rows = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": y, "cruise": names})
    rows[:700].to_parquet(tmp_path / "a.parquet")
    rows[700:].to_parquet(tmp_path / "b.parquet")
    files = tmp_path / "a.parquet", tmp_path / "b.parquet", tmp_path / "model"
    assert "at new groups" in dtl_command("fit", *files, "--target", "z", "--groups", "cruise").err
    facts = json.loads(dtl_command("info", tmp_path / "model", "--json").out)
    here = dtl.DTLRegressor().fit(X, y, groups=names)._model.header.fit.held_out
    assert (facts["groups"], facts["features"]) == ("cruise", ["x", "y"])
    assert facts["held_out"]["new_groups_error"] == here.new_groups_error
    assert "cruise" in dtl_command("fit", *files, "--target", "z", "--groups", "crise", "--overwrite", status=2).err


@pytest.mark.parametrize("copied", [lambda X: X.astype("f4"), lambda X: X[:150].round(3)])
def test_near_copies_do_not_predict_each_other(copied):
    X, queries = uniform(300, 8), uniform(500, 8, 1)
    y, new = (friedman(each) + np.random.default_rng(2).standard_normal(len(each)) for each in (X, queries))
    plain = dtl.DTLRegressor().fit(X, y)
    model = dtl.DTLRegressor().fit(np.vstack([X, copied(X)]), np.r_[y, y[: len(copied(X))]])
    assert rmse(model.predict(queries), friedman(queries)) < 1.3 * rmse(plain.predict(queries), friedman(queries))
    assert cover(model, queries, new) > 0.88


def test_groups_of_the_wrong_length_or_by_name_are_refused():
    with pytest.raises(InputError, match="groups"):
        dtl.DTLRegressor().fit(*noisy(50), groups=np.arange(49))
    with pytest.raises(InputError, match="not the name of a column"):
        dtl.DTLRegressor().fit(*noisy(50), groups="station")


def test_routed_groups_go_to_the_splitter_alone_until_they_are_asked_for():
    with sklearn.config_context(enable_metadata_routing=True):
        params = {"groups": np.arange(200) % 4}
        assert cross_val_score(dtl.DTLRegressor(lam=0), *noisy(200), cv=GroupKFold(2), params=params).min() > 0.8


@given(st.lists(st.none() | st.integers(0, 5) | st.sampled_from("abc"), min_size=2, max_size=30))
def test_labels_keep_their_numbers_in_any_batch_and_a_row_without_one_is_alone(labels):
    points, array = uniform(len(labels)), np.array(labels, object)
    numbers = np.r_[group_numbers(array[:1], points[:1]), group_numbers(array[1:], points[1:])]
    expected = [[i == j or (a is not None and a == b) for j, b in enumerate(labels)] for i, a in enumerate(labels)]
    assert (numbers[:, None] == numbers).tolist() == expected


def test_rows_that_err_together_count_as_one():
    numbers = uniform(40, 1)[:, 0]
    assert standard_error(numbers.repeat(9), np.arange(40).repeat(9)) == pytest.approx(numbers.std() / 40**0.5)


@pytest.mark.parametrize("algorithm", ["auto", "meshless"])
@pytest.mark.parametrize(("test", "most"), [("new_station", 6.5), ("gap", 5.5)])
def test_dust_at_stations(data, algorithm, test, most):
    X, y, queries, truth = real_split(data / "pm10.csv.xz", "x y day", "pm10", test)
    with pytest.warns(DataWarning, match="taken for groups"):
        model = dtl.DTLRegressor(algorithm=algorithm).fit(X, y)
    assert rmse(model.predict(queries), truth) < most and 0.9 < cover(model, queries, truth) < 0.98


@pytest.mark.parametrize("kind", ["large", "date", "text"])
def test_labels_mean_the_same_in_frames_lazy_arrays_and_each_format(kind, tmp_path):
    X, y, track = tracks(20)
    labels = {
        "large": pd.Series(track + 2**60, dtype="Int64").mask(np.arange(600) == 7),
        "date": pd.Series(pd.to_datetime(track, unit="D")),
        "text": pd.Series(track).astype(str).radd("leg ").astype("category"),
    }[kind]
    rows = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": y, "leg": labels})
    rows[::2].to_parquet(tmp_path / "a.parquet")
    rows[1::2].to_csv(tmp_path / "b.csv", index=False)
    files = [str(tmp_path / name) for name in ("a.parquet", "b.csv")]
    source = training_source(files, ReadOptions(), ["x", "y"], ["z"], group="leg")
    numbers = np.concatenate([batch.groups for part in source.parts for batch in part])
    assert len(set(numbers)) == 30 + (kind == "large")
    assert set(array_source(X, y, groups=labels).parts[0][0].groups) == set(numbers)
    models = [dtl.DTLRegressor().fit(each, y, groups=labels) for each in (X, da.from_array(X, chunks=250))]
    held, lazily = (model._model.header.fit.held_out for model in models)
    assert held == lazily and held.new_groups_error < 1


def test_labels_in_another_byte_order_serve_and_lists_are_refused():
    X = uniform(3)
    assert np.array_equal(group_numbers(np.arange(3, dtype=">i4"), X), group_numbers(np.arange(3), X))
    with pytest.raises(InputError, match="must be one label"):
        group_numbers(pd.Series([[1], [2], [3]]).to_numpy(), X)


@pytest.mark.parametrize("algorithm", ["mesh", "meshless"])
@pytest.mark.parametrize("others", [0, 1])
def test_one_group_is_as_none_and_the_fit_says_so(algorithm, others, tmp_path):
    (X, y), queries, groups = noisy(200), uniform(50, 2, 1), np.arange(200) < others
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = dtl.DTLRegressor(algorithm=algorithm, store=tmp_path / "model").fit(X, y, groups=groups)
    plain = dtl.DTLRegressor(algorithm=algorithm).fit(X, y)
    np.testing.assert_allclose(model.predict(queries, return_std=True), plain.predict(queries, True), atol=0.03)
    assert others or "no group could be held out" in str(caught[0].message)


def transects():
    rng = np.random.default_rng(0)
    line = np.arange(40).repeat(15)
    X = np.column_stack([rng.random(40)[line], rng.random(600)])
    return X, X[:, 0] + np.sin(3 * X[:, 1]) + 3 * rng.standard_normal(40)[line] + 0.01 * rng.standard_normal(600)


def test_groups_that_are_found_serve_beside_breaklines():
    with pytest.warns(DataWarning, match="'x0' were taken for groups"):
        dtl.DTLRegressor(anisotropy="auto").fit(*transects(), breaklines=shapely.LineString([(0.1, 0.1), (0.9, 0.5)]))


def test_repeats_that_may_be_groups_are_pointed_out():
    start, growth = np.random.default_rng(0).normal([25, 7], [4, 0.7], (50, 2)).T
    pig, week = np.arange(50).repeat(12), np.tile(np.arange(12), 50)
    with pytest.warns(DataWarning, match="'x0' predict each other.*give them as groups"):
        dtl.DTLRegressor().fit(np.column_stack([start[pig], week]), start[pig] + growth[pig] * week)
