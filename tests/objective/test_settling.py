"""The default loop stops when more steps would not change the error, and one that the user set is left alone."""

import numpy as np
import pytest
from support import by_site, rmse, shuffled, uniform, wave

import dtl_dist as dtl
from dtl_dist.stages.fitting.tuning import Coarsening, Settling


def survey(p, seed, n=20_000, noise=0.005):
    X = uniform(n, p, seed)
    return X, wave(X) + noise * np.random.default_rng(seed).standard_normal(n)


def error(model):
    return rmse(model.psi_, wave(model.mesh_.points))


@pytest.mark.parametrize(("p", "n", "lam", "most"), [(2, 20_000, 0.3, 12), (3, 20_000, 2, 12), (2, 210_000, 5, 18)])
def test_few_steps_have_the_error_of_the_minimum(p, n, lam, most):
    X, y = survey(p, 11, n, noise=(8 / n) ** 0.5 / 4)
    quick = dtl.DTLRegressor(lam=lam).fit(X, y)
    assert quick.n_iter_ <= most and quick._model.header.fit.converged
    assert error(quick) < 1.01 * error(dtl.DTLRegressor(lam=lam, tol=1e-5, max_iter=2000).fit(X, y))


def test_it_goes_on_while_noise_saturates_the_penalty(monkeypatch):
    monkeypatch.setattr(Coarsening, "fewest_uncoarsened", 0)
    X, y = survey(2, 15, noise=0.1)
    assert error(dtl.DTLRegressor(lam=5).fit(X, y)) < 1.01 * error(dtl.DTLRegressor(lam=5, tol=1e-4).fit(X, y))


def test_clean_readings_take_shorter_last_steps(monkeypatch):
    monkeypatch.setattr(Settling, "first_block", 0.5)
    X, y = survey(2, 12, noise=0.0005)
    steps = dtl.DTLRegressor(lam=2).fit(X, y).history_["step"]
    assert steps[-1] < 5e-4 < steps[-2] < 2e-3


def test_a_start_from_coarse_levels_is_not_cut_short():
    X, y = survey(2, 17, 5000)
    assert np.array_equal(dtl.DTLRegressor(lam=10).fit(X, y).psi_, dtl.DTLRegressor(lam=10, tol=2e-3).fit(X, y).psi_)


def test_each_target_is_judged_by_its_own_step():
    X, y = survey(2, 16, noise=0.1)
    alone, beside_a_constant = (dtl.DTLRegressor(lam=2).fit(X, each) for each in (y, np.column_stack([y, 0 * y])))
    assert beside_a_constant.n_iter_ == alone.n_iter_


def test_the_stop_does_not_depend_on_tiles_or_row_order():
    X, y = survey(2, 13, 6000)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(X))
    whole = dtl.DTLRegressor(lam=2).fit(X, y, weights)
    tiled = dtl.DTLRegressor(lam=2, tile_size=700).fit(*shuffled(X, y, weights))
    assert whole.n_iter_ % 20 and np.array_equal(by_site(whole), by_site(tiled))


@pytest.mark.parametrize("given", [{"tol": 2e-3}, {"max_iter": 400}, {"learning_rate": 1.0}])
def test_a_loop_that_was_set_stops_by_tol(given):
    history = dtl.DTLRegressor(lam=1, **given).fit(*survey(2, 14, 5000)).history_
    finest = history["level"] == 0
    assert not (history["iteration"] % 20).any()
    assert history["step"][finest][-1] <= 2e-3 and (history["step"][finest][:-1] > 2e-3).all()
