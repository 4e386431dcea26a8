"""The one sampler and the usual weight, against their definitions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import by_site, noisy, rmse, shuffled, uniform, wave

import dtl_dist as dtl
from dtl_dist.numerics.sampling import Draw, Ranking, exact_ranks, in_share, lowest
from dtl_dist.numerics.weights import fields_alike, usual_weight
from dtl_dist.stages.choosing.tuning import Sampling

SEEDS = st.integers(0, 2**32 - 1)


@given(st.lists(st.integers(0, 30), max_size=200), st.integers(1, 40))
def test_the_lowest_keys_count_once_each(keys, most):
    drawn = sorted(set(keys))[:most]
    assert lowest(np.array(keys, np.int64), most).tolist() == [row for row, key in enumerate(keys) if key in drawn]


@given(SEEDS, st.integers(1, 60), st.integers(1, 9), st.sampled_from(["exact", "lattice", "window"]))
def test_the_sample_of_a_union_is_that_of_its_parts_samples(seed, most, parts, kind):
    points = uniform(300, 2, seed).round(1 if seed % 2 else 6)  # with and without repeats and ties
    draw = Draw(
        most, Ranking(np.zeros(2), 0.05) if kind == "lattice" else None, points[0] if kind == "window" else None
    )
    samples = [draw.firsts(part) for part in np.array_split(shuffled(points, seed=seed), parts)]
    assert np.array_equal(draw.firsts(np.concatenate(samples)), draw.firsts(points))


def test_a_window_is_the_nearest_sites():
    points = uniform(500)
    distances = np.hypot(*((points - 0.4) / [1, 5]).T)
    assert Draw(30, centre=np.full(2, 0.4), scale=[1, 5]).rows(points).tolist() == sorted(np.argsort(distances)[:30])


def test_a_share_of_a_grid_is_about_that_share_of_each_half():
    grid = np.stack(np.meshgrid(np.arange(200.0), np.arange(200.0)), -1).reshape(-1, 2)
    for half in np.split(in_share(exact_ranks(grid), 0.1), 2):
        assert abs(half.mean() - 0.1) < 4 * np.sqrt(0.1 * 0.9 / len(half))


def test_ranks_in_a_box_know_no_unit_and_no_origin():
    points = uniform(200)
    ranks = [Ranking.finest(np.array([x.min(0), x.max(0)])).ranks(x) for x in (points, 1000 * points + 7)]
    assert np.array_equal(*ranks)


@given(st.lists(st.sampled_from([0.0, 0.5, 1.0, 3.0, 1e9]), max_size=20))
def test_the_usual_weight_is_the_upper_median_of_those_that_count(weights):
    counted = sorted(filter(None, weights)) or [0.0]
    assert usual_weight(np.array(weights)) == counted[len(counted) // 2]


def test_fields_with_equal_weights_share_a_group():
    a, b = np.array([1.0, 0.0]), np.array([1.0, 2.0])
    assert fields_alike([a, b, a.copy()]) == [[0, 2], [1]] and fields_alike([b, a, a], [7, 3, 5]) == [[7], [3, 5]]


def test_a_set_that_is_sampled_in_windows_is_fitted_alike_on_any_tiles(monkeypatch):
    monkeypatch.setitem(Sampling.whole, 2, 2000)
    monkeypatch.setitem(Sampling.count_and_size, 2, (3, 900))
    X, y = noisy(6000)
    one, many = dtl.DTLRegressor().fit(X, y), dtl.DTLRegressor(tile_size=900).fit(*shuffled(X, y))
    assert np.array_equal(by_site(one), by_site(many)) and rmse(one.predict(X), wave(X)) < 0.03
    assert one._model.header.fit.surfaces[0].sites < len(X)
