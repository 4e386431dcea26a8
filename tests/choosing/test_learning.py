"""What the default fit learns, judged against the truth and against kriging with the true model."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import rmse, shuffled, uniform, write_table

import dtl_dist as dtl
from dtl_dist.errors import DataWarning
from dtl_dist.numerics.learning import cohorts, likelihood
from dtl_dist.numerics.learning.likelihood import Family, Parameters
from dtl_dist.stages.choosing.among import Scored
from dtl_dist.stages.choosing.tuning import AmongSites, Sampling

QUERIES = uniform(1500, 2, 9)


def ripple(X):
    return np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1])


def normal(count, seed=1):
    return np.random.default_rng(seed).standard_normal(count)


def fit(X, y, weights=None, **options):
    return dtl.DTLRegressor(**{"outside": "extrapolate"} | options).fit(X, y, weights)


def cover(model, truth, noise, queries=QUERIES):
    mean, std = model.predict(queries, return_std=True)
    return np.mean(np.abs(mean - truth - noise * normal(len(queries), 5)) <= 1.96 * std)


def exponential_field(X, queries, length, noise):
    """Readings, the truth at the queries, and kriging's prediction with the true model."""
    both = np.vstack([X, queries])
    covariance = np.exp(-cdist(both, both) / length)
    field = np.linalg.cholesky(covariance) @ normal(len(both))
    n = len(X)
    y = field[:n] + noise * normal(n, 2)
    return y, field[n:], covariance[n:, :n] @ np.linalg.solve(covariance[:n, :n] + noise**2 * np.eye(n), y)


@pytest.mark.parametrize(("length", "noise"), [(0.05, 0.0), (0.3, 0.5)])
def test_a_small_survey_is_as_good_as_true_kriging(length, noise):
    X = uniform(400)
    y, truth, kriged = exponential_field(X, QUERIES, length, noise)
    model = fit(X, y)
    assert rmse(model.predict(QUERIES), truth) < 1.04 * rmse(kriged, truth)
    assert 0.9 < cover(model, truth, noise) < 0.98


def test_wide_gaps_in_a_large_survey_fade_to_the_mean():
    centres = np.array([[0.25, 0.3], [0.7, 0.7], [0.75, 0.2], [0.2, 0.8]])
    X = uniform(3800)
    X = X[cdist(X, centres).min(axis=1) > 0.17]
    queries = QUERIES[cdist(QUERIES, centres).min(axis=1) < 0.15]
    y, truth, kriged = exponential_field(X, queries, 0.03, 0.1)
    model = fit(X, y)
    assert len(X) > 2000 and rmse(model.predict(queries), truth) < 1.07 * rmse(kriged, truth)
    assert rmse(dtl.DTLRegressor(lam=0).fit(X, y).predict(queries), truth) > 1.15 * rmse(kriged, truth)


def test_a_clean_smooth_function_is_learnt_as_smooth():
    assert rmse(fit(uniform(300), ripple(uniform(300))).predict(QUERIES), ripple(QUERIES)) < 3e-4


@pytest.mark.slow
def test_a_direction_is_found_and_told(tmp_path, dtl_command):
    def ridges(X):
        return np.sin(45 * (X @ [np.cos(0.5), np.sin(0.5)]))

    X = uniform(600)
    table = write_table(tmp_path / "rows.csv", 1000 * X, 7 * (ridges(X) + 0.01 * normal(600)))
    dtl_command("fit", table, tmp_path / "model", "--target", "z", "--outside", "extrapolate")
    assert rmse(dtl.load(tmp_path / "model").predict(1000 * QUERIES), 7 * ridges(QUERIES)) < 7 * 0.02
    (told,) = json.loads(dtl_command("info", tmp_path / "model", "--json").out)["variograms"]
    assert told["direction"] == pytest.approx(90 + np.degrees(0.5), abs=1) and told["ratio"] > 10
    assert told["noise"] == pytest.approx(0.07, rel=0.2) and 10 < told["ranges"][0] < 300
    assert "direction 119° from x towards y" in dtl_command("info", tmp_path / "model").out
    dtl_command("plot", tmp_path / "model", tmp_path / "variogram.png", "--kind", "variogram")
    assert (tmp_path / "variogram.png").stat().st_size > 10_000


def test_the_plot_and_the_range_are_in_the_datas_units():
    X = uniform(900)
    model = fit(500 * X, 3 * exponential_field(X, QUERIES[:1], 0.06, 0.4)[0])
    (told,) = model._model.header.variograms(model._model.layout.scale)
    assert told.direction is None and told.range == pytest.approx(500 * 0.06 * np.log(2), rel=0.5)
    readings, learnt = dtl.plot.variogram(model).lines
    for line in (readings, learnt):
        distance, semivariance = line.get_xydata()[line.get_xdata() < 100].T
        assert np.median(semivariance / (9 * (0.16 + 1 - np.exp(-distance / 30)))) == pytest.approx(1, abs=0.2)
    with pytest.raises(ValueError, match="no variogram"):
        dtl.plot.variogram(dtl.DTLRegressor(lam=0).fit(X, X[:, 0]))


def test_more_data_along_lines_is_no_worse():
    def surface(X):
        return np.sin(9 * X[:, 0]) * np.cos(11 * X[:, 1])

    X = np.stack(np.meshgrid(np.linspace(0, 1, 1000), np.linspace(0, 1, 11)), axis=-1).reshape(-1, 2)
    model = fit(X, surface(X) + 0.002 * normal(len(X)))
    assert rmse(model.predict(QUERIES), surface(QUERIES)) < 0.006
    assert cover(model, surface(QUERIES), 0.002) > 0.9


def test_a_summit_rises_above_the_top_contour():
    turns = np.exp(2j * np.pi * (np.arange(150) / 150 + uniform(9, 1)))
    X = (np.sqrt(-0.3 * np.log(np.arange(1, 10) / 10))[:, None] * turns).ravel().view(float).reshape(-1, 2)
    assert fit(X, 100 * np.exp(-(X**2).sum(axis=1) / 0.3)).predict([[0, 0]]) == pytest.approx(100, abs=0.2)


@pytest.mark.slow
def test_a_bay_of_the_hull_is_predicted_from_its_shore():
    X = uniform(6000)
    X = X[X[:, 1] > 0.1 * np.sin(np.pi * X[:, 0])]
    along = np.linspace(0.2, 0.8, 200)
    queries = np.column_stack([along, 0.1 * np.sin(np.pi * along) - 0.01])

    def rough(X):
        return np.sin(40 * X[:, 0]) * np.cos(30 * X[:, 1])

    model = fit(X, rough(X) + 0.003 * normal(len(X)), tile_size=1500)
    assert model.contains(queries).all() and rmse(model.predict(queries), rough(queries)) < 0.08
    deeper = queries - uniform(200, 1) * [0, 0.06]
    differences = [(model.predict(deeper + step) - model.predict(deeper - step)) / 2e-7 for step in 1e-7 * np.eye(2)]
    assert np.quantile(np.abs(model.gradient(deeper) - np.transpose(differences)), 0.95) < 0.01


@pytest.mark.filterwarnings("ignore:.*repeat the site")
def test_std_is_that_of_one_reading_whatever_the_repeats():
    X = uniform(300).repeat(16, axis=0)
    y = ripple(X) + 0.2 * normal(len(X))
    model = fit(X, y)
    assert 0.93 < cover(model, ripple(QUERIES), 0.2) < 0.97
    tiled = fit(*shuffled(X, y), tile_size=900)
    assert np.array_equal(model.predict(QUERIES, return_std=True), tiled.predict(QUERIES, return_std=True))


@pytest.mark.slow
def test_std_is_that_of_a_usual_weight(tmp_path):
    X = uniform(500)
    y = ripple(X) + 0.02 * normal(500)
    y[:5] = 500
    weights = 40 * np.r_[np.full(5, 1e-9), np.ones(495)]
    model = fit(X, y, weights, store=tmp_path / "model", tile_size=120)
    mean, std = dtl.load(tmp_path / "model").predict(QUERIES, return_std=True)
    assert np.array_equal([mean, std], fit(X, y, weights).predict(QUERIES, return_std=True))
    assert std.max() < 0.06 and rmse(mean, ripple(QUERIES)) < 0.015
    assert 0.92 < cover(model, ripple(QUERIES), 0.02) < 0.98


def test_near_copies_count_as_repeats():
    X = uniform(300)
    y = ripple(X) + 0.2 * normal(300)
    copied = fit(np.vstack([X, X + 1e-6]), np.tile(y, 2))
    assert rmse(copied.predict(QUERIES), ripple(QUERIES)) < 1.3 * rmse(fit(X, y).predict(QUERIES), ripple(QUERIES))


def test_very_few_sites_warn_of_their_bars():
    with pytest.warns(DataWarning, match="only 5 sites"):
        fit(uniform(5), normal(5)).predict(QUERIES, return_std=True)


@pytest.mark.parametrize("n", [500, 2500])
@pytest.mark.slow
def test_each_target_is_as_if_alone(n):
    X = uniform(n)
    y = np.column_stack([ripple(X) + 0.2 * normal(n), ripple(X)])
    both = fit(X, y)
    assert both.field_lam_[0] == both.lam_ > 1 and both.field_lam_[1] == 0
    alone = fit(X, y[:, 1]).predict(QUERIES, return_std=True)
    assert np.array_equal(np.array(both.predict(QUERIES, return_std=True))[:, :, 1], alone)


def test_many_targets_are_learnt_in_a_few_cohorts(monkeypatch):
    searches, likeliest = [], likelihood.likeliest
    monkeypatch.setattr(likelihood, "likeliest", lambda *given: searches.append(1) or likeliest(*given))
    monkeypatch.setattr(cohorts, "MOST_COHORTS", 3)
    X = uniform(300)
    noises = np.tile([0.3, 0, 0.02], 7)
    units = 2.0 ** np.arange(21)
    y = (ripple(X)[:, None] + noises * normal((300, 21))) * units
    mean, std = fit(X, y).predict(QUERIES, return_std=True)
    assert len(searches) == 3
    assert (np.sqrt(np.mean((mean / units - ripple(QUERIES)[:, None]) ** 2, axis=0)) < 0.6 * noises + 3e-4).all()
    assert np.allclose(np.median(std / units, axis=0), noises, rtol=0.25, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*lack some")
@pytest.mark.slow
def test_targets_that_never_share_a_row_are_learnt_on_their_own():
    X = uniform(800)
    y = np.column_stack([np.sin(20 * X[:, 0]) + 0.1 * X[:, 1], np.cos(17 * X[:, 0])]) + 0.01 * normal((800, 2))
    y[::2, 0] = y[1::2, 1] = np.nan
    model = fit(X, y, anisotropy="auto")
    assert model.anisotropy_[1] > 4 * model.anisotropy_[0]
    assert rmse(model.predict(QUERIES)[:, 1], np.cos(17 * QUERIES[:, 0])) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*lack some", "ignore:the error bars rest")
def test_a_target_that_the_windows_miss_is_still_fitted(monkeypatch):
    monkeypatch.setitem(Sampling.whole, 2, 3000)
    monkeypatch.setitem(Sampling.count_and_size, 2, (2, 300))
    monkeypatch.setattr(Sampling, "thin", 200)
    X = uniform(9000)
    y = np.column_stack([ripple(X) + 0.05 * normal(9000), np.full(9000, np.nan)])
    y[:3, 1] = [7, 7.5, 8]
    model = fit(X, y, tile_size=3000)
    mean, std = model.predict(QUERIES, return_std=True)
    assert rmse(mean[:, 0], ripple(QUERIES)) < 0.02 and np.isfinite(std).all()
    assert np.allclose(model.predict(X[:3])[:, 1], y[:3, 1], atol=0.2)
    assert model.predict([[30, 30]])[0, 1] == pytest.approx(7.5, abs=0.6) and np.median(std[:, 1]) > 0.1
    assert np.array_equal([mean, std], fit(*shuffled(X, y)).predict(QUERIES, return_std=True))


def rolling(X):
    return np.sin(X[:, 0] / 4) * np.cos(X[:, 1] / 5) + np.sin(X[:, 0] / 9 + X[:, 1] / 7)


@pytest.mark.slow
def test_patches_shrink_only_where_that_costs_nothing(monkeypatch):
    is_nearly = Scored.is_nearly
    monkeypatch.setattr(Scored, "is_nearly", lambda it, *rest: not it.regime.is_quadratic and is_nearly(it, *rest))
    X, queries = 200 * uniform(40_000, 2), 10 + 180 * uniform(5000, 2, seed=1)
    y = rolling(X) + 0.1 * np.random.default_rng(5).standard_normal(len(X))

    def fitted(y):
        model = dtl.DTLRegressor().fit(X, y)
        size = model._model.header.fit.surfaces[0].curving.near.size
        return size.members_in(2), np.std(model.predict(queries) - rolling(queries))

    members, error = fitted(y)
    assert members <= 16
    assert fitted(rolling(X))[0] == 32
    monkeypatch.setattr(AmongSites, "smaller", ())
    assert error < 1.02 * fitted(y)[1]


@given(st.lists(st.floats(-3, 3), min_size=5, max_size=5))
def test_a_variogram_gives_its_parameters_back(at):
    family = Family(1.7, 300.0)
    np.testing.assert_allclose(family.parameters_of(family.variogram(Parameters(*at))), at, atol=1e-9)
