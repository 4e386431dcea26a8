"""Lines without heights, against the true ground and against the same fit without them."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from shapely import LineString
from support import by_site, lattice, rmse, shuffled, uniform
from terrains import awkward_lines, random_ground

import dtl_dist as dtl
from dtl_dist.errors import DataWarning

CREST = LineString([(0.35, 0), (0.6, 1)])
INSIDE = 0.03 + 0.94 * uniform(4000, 2, 99)


def ridge(X):
    return -8 * np.abs(X[:, 0] - 0.35 - 0.25 * X[:, 1])


def fit(X, y, lines=None, weights=None, **options):
    return dtl.DTLRegressor(n_jobs=1, **options).fit(X, y, weights, lines)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(1000, 10**6))
def test_awkward_lines_do_no_harm_to_random_ground(seed):
    rng = np.random.default_rng(seed)
    ground = random_ground(rng, rng.uniform(2, 10), rng.choice([2, 4, 30]))
    X = lattice(25, 25) / 24 if rng.random() < 0.2 else rng.random((rng.choice([400, 1000, 2500]), 2))
    y = ground(X) + rng.choice([0.01, 0.1, 0.3]) * rng.standard_normal(len(X))
    found = fit(X, y, [LineString(each) for each in awkward_lines(rng, X)]).predict(INSIDE)
    assert rmse(found, ground(INSIDE)) <= 1.1 * rmse(fit(X, y).predict(INSIDE), ground(INSIDE))
    around = y[KDTree(X).query(INSIDE, 24)[1]]
    assert (np.abs(found - (around.min(axis=1) + around.max(axis=1)) / 2) <= np.ptp(around, axis=1)).all()


@settings(max_examples=8)
@given(st.integers(1000, 10**6))
def test_a_line_on_a_true_crease_lowers_the_error(seed):
    rng = np.random.default_rng(seed)
    ground = random_ground(rng, rng.uniform(2, 5), 30)
    X = rng.random((rng.choice([400, 1000, 2500]), 2))
    y = ground(X) + ridge(X) + rng.choice([0, 0.01, 0.05]) * rng.standard_normal(len(X))
    errors = [rmse(fit(X, y, each).predict(INSIDE), ground(INSIDE) + ridge(INSIDE)) for each in (CREST, None)]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("lam", ["auto", 0])
@pytest.mark.parametrize("strays", [0, 300])
def test_lines_run_straight_from_shot_to_shot(lam, strays):
    offsets, rises = [-12, -9, -6, -4, 0, 4, 6, 9, 12], [0, -1, 0, 0.3, 0.4, 0.3, 0, -1, 0]

    def road(X):
        return 50 + 0.02 * X[:, 0] + np.interp(X[:, 1], offsets, rises)

    strings = [np.column_stack([np.arange(0, 201, 20.0), np.full(11, offset)]) for offset in offsets]
    X = np.vstack([*strings, uniform(strays) * [200, 30] + [0, 12]])
    queries = uniform(2000) * [180, 24] + [10, -12]
    model = fit(X, road(X), shapely.linestrings(strings), lam=lam)
    np.testing.assert_allclose(model.predict(queries), road(queries), rtol=0, atol=1e-9)


def test_a_ditch_that_only_its_own_shots_show_keeps_its_depth():
    shots = np.column_stack([np.linspace(5, 95, 4), np.full(4, 50.0)])
    X = np.vstack([shots, 100 * uniform(3000)])
    y = np.r_[np.full(4, -1.0), np.random.default_rng(0).normal(0, 0.03, 3000)]
    along = np.column_stack([np.linspace(5, 95, 50), np.full(50, 50.0)])
    np.testing.assert_allclose(fit(X, y, LineString(shots)).predict(along), -1, atol=0.05)


@pytest.mark.parametrize("count", [1200, 4000])
def test_a_wall_stands_between_two_lines(count):
    def wall(X):
        return 10 + 0.02 * X[:, 1] + 3 * (X[:, 0] > 50)

    X, queries = 100 * uniform(count, 2, 5), uniform(3000) * [10, 90] + [45, 5]
    queries = queries[np.abs(queries[:, 0] - 50) > 0.06]
    y = wall(X) + np.random.default_rng(0).normal(0, 0.03, count)
    model = fit(X, y, [LineString([(x, 0), (x, 100)]) for x in (49.95, 50.05)])
    assert rmse(model.predict(queries), wall(queries)) < 0.03


@pytest.mark.parametrize("lam", ["auto", 0, 5])
def test_close_lines_keep_a_plane(lam):
    X = 100 * uniform(1500)
    model = fit(X, X @ [1, 2], [LineString([(3, 20 + d), (97, 70 + d)]) for d in (0, 1, 1.2, 2)], lam=lam)
    np.testing.assert_allclose(model.psi_, model.mesh_.points @ [1, 2], rtol=0, atol=0.02 if lam == 5 else 1e-8)


def test_a_line_among_sparse_readings_finds_them_in_any_order():
    """The rows are too many to be gathered whole, and nearly all in one cluster."""
    X = np.vstack([45 + 10 * uniform(70_000), 100 * uniform(150, 2, 1)])
    along = np.linspace([8, 10], [12, 90], 50)
    y = X @ [1, 2] + np.sin(X[:, 1] / 30)
    one = fit(X, y, LineString(along[[0, -1]]), lam=0)
    np.testing.assert_allclose(one.predict(along), along @ [1, 2] + np.sin(along[:, 1] / 30), rtol=0, atol=0.02)
    import dask.array as da

    X, y = (da.from_array(each, chunks=4000) for each in shuffled(X, y))
    np.testing.assert_array_equal(by_site(fit(X, y, LineString(along[[-1, 0]]), lam=0, tile_size=9000)), by_site(one))


def test_a_row_of_no_weight_gives_a_line_nothing():
    X = np.vstack([100 * uniform(600), [[99.9, 50], [70, 50.5]]])
    y, weights = np.r_[X[:600, 0] / 10, -9999, -9999], np.r_[np.ones(600), 0, 0]
    queries = np.linspace([55, 50.5], [98, 50.5], 40)
    model = fit(X, y, LineString([(50, 50.5), (160, 50.5)]), weights)
    np.testing.assert_allclose(model.predict(queries), queries[:, 0] / 10, atol=0.01)


def test_the_banks_of_a_canal_dig_no_pit():
    """A few returns from the water lie along the quays, and the polygon is a little off."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, [30, 18], (6000, 2))
    depth = 3 - np.abs(X[:, 1] - 9 - 0.04 * X[:, 0])
    is_kept = (depth < 0) | ((depth < 0.4) & (rng.random(6000) < 0.1))
    y = np.where(depth > -0.1, -0.45, 0.8) + rng.normal(0, 0.03, 6000)
    model = fit(X[is_kept], y[is_kept], shapely.Polygon([(-10, 5.7), (40, 7.7), (40, 13.5), (-10, 11.5)]))
    assert model.grid(0.1)["prediction"].min() > -0.9


def test_a_line_without_heights_does_not_widen_the_map():
    X = uniform(1500)
    X = X[np.abs(X[:, 0] - X[:, 1]) < 0.2]
    plain = fit(X, X[:, 0])
    with pytest.warns(DataWarning, match="^1 lines or polygons have no heights, and are cut short where [a-z ]*$"):
        lined = fit(X, X[:, 0], LineString([(-5, 0.4), (6, 0.6)]))
    assert lined.grid(0.01)["prediction"].shape == plain.grid(0.01)["prediction"].shape
    assert np.mean(lined.contains(INSIDE) != plain.contains(INSIDE)) < 0.001


def test_each_target_is_draped_on_its_own_readings():
    X = uniform(1500)
    Y = np.column_stack([ridge(X), np.where(uniform(1500, 1, 3)[:, 0] < 0.5, 100 - 3 * ridge(X), np.nan)])
    along = np.linspace([0.375, 0.1], [0.575, 0.9], 50)
    np.testing.assert_allclose(fit(X, Y, CREST).predict(along), np.tile([0, 100], (50, 1)), atol=1e-3)


@pytest.mark.parametrize("has_heights", [False, True])
def test_lines_work_beside_a_covariate(has_heights):
    def table(X):
        return np.column_stack([X, np.sin(12 * X[:, 0]) * np.cos(9 * X[:, 1])])

    def truth(X):
        return 20 + ridge(X) + 3 * table(X)[:, 2]

    X, along = uniform(1500), np.linspace([0.375, 0.1], [0.575, 0.9], 200)
    line = LineString(np.column_stack([along, truth(along)])) if has_heights else CREST
    y = truth(X) + np.random.default_rng(0).normal(0, 0.02, 1500)
    errors = [rmse(fit(table(X), y, each, covariates=[2]).predict(table(along)), truth(along)) for each in (line, None)]
    assert errors[0] < 0.4 * errors[1]


def test_a_small_set_with_a_crease_chooses_lam_nearly_as_well_as_hindsight():
    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        ground, X = random_ground(rng, 3, 30), rng.random((250, 2))
        y = ground(X) + ridge(X) + rng.normal(0, 0.15, 250)
        along = np.linspace([0.35, 0], [0.6, 1], 30)
        line, truth = LineString(np.column_stack([along, ground(along)])), ground(INSIDE) + ridge(INSIDE)
        errors = [rmse(fit(X, y, line, lam=lam).predict(INSIDE), truth) for lam in ("auto", 1, 3, 10, 30, 100)]
        ratios.append(errors[0] / min(errors[1:]))
    assert max(ratios) < 1.05


def test_a_draped_height_does_not_lift_the_limit_on_the_sign():
    X = uniform(800)
    rain = np.maximum(np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]), 0)
    assert fit(X, rain, CREST).predict(INSIDE).min() == 0


def test_strings_that_are_sparse_along_and_dense_across_run_straight():
    rng = np.random.default_rng(0)
    strings = np.array([[(x, y) for x in range(0, 600, 50)] for y in range(0, 30, 2)], float)
    X = np.vstack([strings.reshape(-1, 2), rng.uniform([0, 40], [30, 70], (800, 2))])
    y = rng.normal(0, 0.2, len(X))
    model, heights = fit(X, y, shapely.linestrings(strings)), y[:-800].reshape(strings.shape[:2])
    middles = (strings[:, 1:] + strings[:, :-1]).reshape(-1, 2) / 2
    np.testing.assert_allclose(model.predict(middles), (heights[:, 1:] + heights[:, :-1]).ravel() / 2, atol=1e-9)


def test_lines_with_heights_far_from_all_of_many_readings_are_kept():
    X = np.vstack([20 * uniform(60_000), [[0, 100], [100, 0], [100, 100]]])
    model = fit(X, X[:, 0] / 10, LineString([(60, 60, 7), (61, 61, 7.1)]), lam=0)
    assert model.predict([[60, 60]])[0] == pytest.approx(7)
