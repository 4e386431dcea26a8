import dataclasses
import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import cKDTree
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.neighbors import KNeighborsRegressor
from support import by_site, local_client, noisy, rmse, shuffled, uniform, wave

import dtl_dist as dtl
from dtl_dist import DTLRegressor


@pytest.mark.parametrize(("p", "n"), [(2, 2000), (3, 500), (4, 150), (5, 60)])
@pytest.mark.parametrize("tile_size", [None, 16])
def test_no_penalty_is_scipys_interpolation_and_then_the_nearest_site(p, n, tile_size):
    (X, y), queries = noisy(n, p), np.vstack([uniform(1500, p, 5), 5 * uniform(500, p, 6) - 2])
    model, expected = DTLRegressor(lam=0, tile_size=tile_size).fit(X, y), LinearNDInterpolator(X, y)(queries)
    inside = ~np.isnan(expected)
    assert np.array_equal(model.contains(queries), inside) and 0 < inside.mean() < 1
    np.testing.assert_allclose(
        model.predict(queries), np.where(inside, expected, y[cKDTree(X).query(queries)[1]]), atol=1e-11
    )


@pytest.mark.parametrize(
    ("p", "n", "options"),
    [
        (1, 300, {"lam": 50}),
        (2, 600, {"lam": 10}),
        (2, 600, {"lam": 3, "loss": "absolute", "rescale": True}),
        (2, 150, {"lam": 0.1, "curvature": "paper", "max_iter": 60, "tol": 1}),
        (2, 400, {"lam": "auto"}),
        (3, 250, {"lam": 3, "tol": 0.02}),
    ],
)
def test_the_same_bits_for_any_tiling_and_row_order(p, n, options):
    X, y = noisy(n, p)
    X[-30:], weight = X[:30], 0.5 + uniform(n, 1, 9)[:, 0]
    expected = DTLRegressor(**options).fit(X, y, weight)
    for tile_size in (n // 3, n // 12):
        model = DTLRegressor(tile_size=tile_size, **options).fit(*shuffled(X, y, weight))
        assert model.lam_ == expected.lam_ and np.array_equal(by_site(model), by_site(expected))


def test_the_same_bits_when_coarse_levels_are_tiled_too():
    X, y = noisy(25_000)
    X = np.round(X * 400)
    assert np.array_equal(*(by_site(DTLRegressor(lam=1e4, tile_size=size).fit(X, y)) for size in (None, 2500)))


@pytest.mark.slow
def test_the_same_bits_for_any_worker_count(client):
    (X, y), queries = noisy(3000), 1.2 * uniform(500, seed=3)
    expected = DTLRegressor(lam=20, tile_size=400, n_jobs=1).fit(X, y)
    with local_client(1) as lone:
        for workers in (lone, client):
            model = clone(DTLRegressor(lam=20, tile_size=400, client=workers)).fit(X, y)
            assert np.array_equal(model.psi_, expected.psi_)
            assert np.array_equal(model.predict(queries), expected.predict(queries))
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(queries), expected.predict(queries))


def test_the_default_beats_tuned_neighbours():
    (X, y), queries = noisy(8000), uniform(3000, seed=3)
    model = DTLRegressor().fit(X, y)
    neighbours = min(
        rmse(KNeighborsRegressor(k).fit(X, y).predict(queries), wave(queries)) for k in (10, 20, 40, 80, 160)
    )
    assert rmse(model.predict(queries), wave(queries)) < 0.7 * neighbours
    curve = model.validation_curve_
    assert curve["lam"][0] == 0 and 0.1 < model.lam_ / curve["lam"][curve["error"].argmin()] < 10


@pytest.mark.slow
def test_the_search_reaches_both_ends():
    X, noise = uniform(3000), np.random.default_rng(1).standard_normal(3000)
    assert DTLRegressor().fit(X, np.full(3000, 7)).lam_ == 0
    bowl = ((X - 0.5) ** 2).sum(axis=1)
    assert rmse(DTLRegressor().fit(X, bowl).predict(X), bowl) < 0.002 * bowl.std()
    assert DTLRegressor().fit(X, np.sin(25 * X[:, 0]) * np.cos(25 * X[:, 1])).lam_ < 1
    flat = DTLRegressor().fit(X, X @ [1, 2] + noise)
    assert flat.lam_ > 1e5 and rmse(flat.psi_, flat.mesh_.points @ [1, 2]) < 0.06


@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.slow
def test_units_change_nothing(p):
    (X, y), queries = noisy(1500, p), uniform(300, p, 4)
    expected = DTLRegressor().fit(X, y).predict(queries)
    np.testing.assert_allclose(DTLRegressor().fit(1000 * X, y).predict(1000 * queries), expected, atol=1e-8)
    np.testing.assert_allclose(DTLRegressor().fit(X, 1000 * y).predict(queries) / 1000, expected, atol=1e-8)


@pytest.mark.slow
def test_absolute_loss_shrugs_off_outliers():
    (X, y), queries = noisy(4000), uniform(1000, seed=3)
    y[::20] += 10
    errors = [
        rmse(DTLRegressor(loss=loss).fit(X, y).predict(queries), wave(queries)) for loss in ("absolute", "squared")
    ]
    assert errors[0] < 0.03 and errors[1] > 0.3


@given(
    st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 4)), min_size=1, max_size=7),
    st.sampled_from(["squared", "absolute"]),
)
@example(rows=[(0, 1), (0, 1), (0, 4), (1, 1), (1, 2), (1, 3)], loss="absolute")
def test_a_repeated_site_minimises_its_own_loss(rows, loss):
    values, weights = np.array(rows).T
    X = np.vstack([np.zeros((len(rows), 2)), np.eye(2)])
    model = DTLRegressor(lam=0, loss=loss).fit(X, np.r_[values, 0, 0], np.r_[weights, 1, 1])
    assert model.predict([[0, 0]])[0] == pytest.approx(
        (np.mean if loss == "squared" else np.median)(np.repeat(values, weights))
    )


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_a_weight_is_a_repeat(loss):
    (X, y), counts = noisy(300), np.random.default_rng(0).integers(1, 4, 300)
    weighted = DTLRegressor(lam=10, loss=loss).fit(X, y, counts)
    repeated = DTLRegressor(lam=10, loss=loss).fit(np.repeat(X, counts, axis=0), np.repeat(y, counts))
    np.testing.assert_allclose(by_site(weighted), by_site(repeated), atol=1e-9)


def test_a_weightless_row_is_ignored():
    X, y = noisy(1000)
    y[:5] = 50
    assert np.abs(DTLRegressor().fit(X, y, np.arange(1000) >= 5).predict(X[:5]) - wave(X[:5])).max() < 0.2


def test_fields_are_fitted_each_in_its_own_units():
    X, y = noisy(500)
    model = DTLRegressor(lam=30, tol=1e-8).fit(X, np.column_stack([y, 5 - 100 * y, np.full(500, 3.0)]))
    alone = DTLRegressor(lam=30, tol=1e-8).fit(X, y).predict(X)
    np.testing.assert_allclose(
        model.predict(X), np.column_stack([alone, 5 - 100 * alone, np.full(500, 3.0)]), atol=1e-4
    )
    assert model.gradient(X[:4]).shape == (4, 3, 2) and model.curvature_.shape == model.psi_.shape == (500, 3)
    assert DTLRegressor(lam=0).fit(X, y[:, None]).predict(X).shape == (500, 1)


def test_outside_policies():
    X, y = noisy(300)
    model, far = DTLRegressor(lam=100).fit(X, y), np.array([[3.0, 0.5]])
    nearest = cKDTree(X).query(far)[1]
    assert model.predict(far) == model.predict(X[nearest]) != y[nearest]
    assert (model.gradient(far) == 0).all()
    assert model.set_params(outside="observed").predict(far) == y[nearest]
    assert np.isnan(model.set_params(outside="nan").predict(far)).all() and np.isnan(model.gradient(far)).all()


def test_rescale_is_scipys_and_keeps_the_users_units():
    (X, y), scale = noisy(400), np.array([1000, 0.01])
    model, queries = (
        DTLRegressor(lam=0, rescale=True, tile_size=50).fit(X * scale, y),
        (0.2 + 0.6 * uniform(99, seed=2)) * scale,
    )
    np.testing.assert_allclose(model.predict(queries), LinearNDInterpolator(X * scale, y, rescale=True)(queries))
    assert np.array_equal(np.unique(model.mesh_.points, axis=0), np.unique(X * scale, axis=0))
    np.testing.assert_allclose(model.fit(X * scale, X @ [2, 3]).gradient(queries), np.tile([2, 3] / scale, (99, 1)))


def test_history_and_the_warning_when_it_stops_early():
    X, y = noisy(1000)
    history = DTLRegressor(lam=10).fit(X, y).history_
    assert history["step"][-1] < 1e-3 and history["sites"][-1] == 1000 > history["sites"][0]
    with pytest.warns(ConvergenceWarning):
        assert DTLRegressor(lam=10, max_iter=7).fit(X, y).n_iter_ == 7


def test_every_kind_of_array(tmp_path):
    import dask.dataframe as dd

    X, y = noisy(500)
    expected, frame = (
        DTLRegressor(lam=0).fit(X, y).predict(X + 0.01),
        pd.DataFrame(X, columns=["east", "north"]),
    )
    stored = zarr.create_array(tmp_path / "X", data=X, chunks=(64, 1))
    for features, target in (
        (frame, pd.Series(y)),
        (stored, y),
        (dd.from_pandas(frame, 3), da.from_array(y, 77)),
        (X.tolist(), list(y)),
    ):
        assert np.array_equal(DTLRegressor(lam=0).fit(features, target).predict(X + 0.01), expected)


def test_dask_queries_stay_lazy():
    X, y = noisy(500)
    model, queries = DTLRegressor(lam=0, tile_size=100).fit(X, y), 1.1 * uniform(333, seed=1)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too soon")):
        lazy = {
            name: getattr(model, name)(da.from_array(queries, (100, 1))) for name in ("predict", "gradient", "contains")
        }
    for name, result in lazy.items():
        assert np.array_equal(result.compute(), getattr(model, name)(queries))
    assert model.predict(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize(
    "options",
    [
        {"lam": -1},
        {"lam": "best"},
        {"loss": "exponential"},
        {"outside": "nearst"},
        {"tile_size": 0},
        {"max_iter": 1.5},
        {"client": 3},
    ],
)
def test_a_bad_parameter_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        DTLRegressor(**options).fit(*noisy(20))


@pytest.mark.parametrize("duplicates", ["all", "first", "max"])
def test_rows_of_weight_zero_do_not_count(duplicates):
    X, y = noisy(300)
    extra = np.vstack([uniform(20, seed=8), X[:5]])
    rows = np.vstack([extra, X]), np.r_[np.full(25, 50), y], np.r_[np.zeros(25), np.ones(300)]
    model = dtl.DTLRegressor(lam=0, duplicates=duplicates, tile_size=100)
    with pytest.warns(UserWarning, match="25 rows of weight 0"):
        model.fit(*rows)
    assert np.array_equal(model.predict(extra), dtl.DTLRegressor(lam=0).fit(X, y).predict(extra))
    model.set_params(lam=1, outside="observed").fit(*rows)
    assert np.abs(model.predict(np.vstack([extra, 3 * extra - 1]))).max() < 3


@pytest.mark.parametrize("kind", [dtl.DTLRegressor, dtl.DTLClassifier])
@pytest.mark.parametrize("lam", [0, 1])
def test_changing_an_attribute_changes_no_prediction(kind, lam):
    X, y = noisy(100)
    y = np.round(y)
    queries = 1.2 * uniform(200, seed=3)
    model = kind(lam=lam).fit(X, y)
    before = model.predict(queries)
    arrays = [X, y, model.psi_, model.curvature_, model.mesh_.points, model.mesh_.simplices]
    for array in [*arrays, getattr(model, "classes_", y)]:
        array[...] = 0
    assert np.array_equal(model.predict(queries), before)


def test_gaps_at_lam_0_count_in_the_check_of_the_real_size(monkeypatch):
    from dtl_dist.runtime.plan import Plan

    monkeypatch.setattr(Plan, "with_mesh", lambda plan, *_: dataclasses.replace(plan, task_bytes=1 << 60))
    X = uniform(100)
    dtl.DTLRegressor(lam=0).fit(X, X)
    with pytest.raises(ValueError, match="memory for one task"):
        dtl.DTLRegressor(lam=0).fit(X, np.where(X[:, :1] < 0.2, [np.nan, 1], X))


def test_weights_whose_mean_is_on_a_rounding_edge_give_the_same_bits_in_any_order():
    X, y = noisy(800)
    weights = np.repeat([0.1, 0.105], 400)
    orders = [np.random.default_rng(seed).permutation(800) for seed in range(30)]
    orders = {f"{weights[each].sum() / 800:.3g}": each for each in orders}
    one, other = (dtl.DTLRegressor().fit(X[each], y[each], weights[each]).predict(X) for each in orders.values())
    np.testing.assert_array_equal(one, other)
