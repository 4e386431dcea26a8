import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import scipy.interpolate as scipy
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from support import lattice, shuffled, uniform, wave

import dtl_dist as dtl

X, LINE, QUERIES = uniform(200), uniform(30, 1)[:, 0], 1.2 * uniform(60, seed=1)
Y, GRID = X[:, 0] * X[:, 1], tuple(np.mgrid[0:1.1:7j, 0:1:5j])
CALLS = {
    "arrays": (X, Y, QUERIES),
    "tuples": (tuple(X.T), Y, GRID),
    "broadcast": (X, Y, (np.linspace(0, 1, 4)[None], np.linspace(0, 1, 3)[:, None])),
    "lists": (X.tolist(), list(Y), [[0.5, 0.5]]),
    "one point": (X, Y, (0.5, 0.5)),
    "one flat point": (X, Y, np.array([0.5, 0.5])),
    "leading axes": (X, Y, QUERIES.reshape(3, 20, 2)),
    "trailing axes": (X, uniform(200, 6).reshape(200, 2, 3), GRID),
    "complex": (X, Y + 1j * X[:, 0], GRID),
    "integers": (X, np.arange(200), QUERIES),
    "3-D": (uniform(200, 3), Y, uniform(50, 3, 1)),
    "1-D": (LINE, LINE**2, np.linspace(0.1, 0.9, 9)),
    "1-D scalar": (LINE, LINE**2, 0.5),
    "1-D columns": (LINE[:, None], uniform(30, 2), np.linspace(0.1, 0.9, 9)[:, None]),
    "1-D tuples": ((LINE,), LINE**2, (np.linspace(0.1, 0.9, 9),)),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    "options", [{}, {"method": "nearest"}, {"method": "cubic"}, {"fill_value": -7.0}, {"rescale": True}]
)
def test_griddata_is_scipys(name, options):
    if (name, options.get("method")) == ("3-D", "cubic"):
        pytest.skip("cubics are for 1-D and 2-D")
    ours, theirs = dtl.griddata(*CALLS[name], **options), scipy.griddata(*CALLS[name], **options)
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours, theirs, atol=1e-5 if options.get("method") == "cubic" else 1e-10)


@pytest.mark.parametrize("arguments", [(QUERIES,), GRID, (GRID,), (0.5, 0.5), ([0.1, 0.2], 0.5)])
def test_the_interpolator_is_scipys(arguments):
    theirs = scipy.LinearNDInterpolator(X, Y)(*arguments)
    for points in (X, Delaunay(X), dtl.Delaunay(X)):
        ours = dtl.LinearNDInterpolator(points, Y)(*arguments)
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("method", ["linear", "nearest", "cubic"])
def test_dask_queries_give_lazy_results(method):
    for lazy, plain in (
        (da.from_array(QUERIES, 25), QUERIES),
        (tuple(da.from_array(axis, 3) for axis in GRID), GRID),
    ):
        result = dtl.griddata(X, Y + 1j, lazy, method, fill_value=0)
        assert isinstance(result, da.Array) and np.array_equal(
            result.compute(), dtl.griddata(X, Y + 1j, plain, method, fill_value=0)
        )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((uniform(200, 3), Y, uniform(4, 3), "cubic"), "cubic"),
        ((X, Y, QUERIES, "linear", "extrapolate"), "fill_value"),
        ((np.where(X > 0.99, np.nan, X), Y, QUERIES), "NaN or infinity in row"),
        ((X[:, [0, 0]], Y, QUERIES), "flat"),
        ((X, Y[1:], QUERIES), "number of values"),
        ((X, Y, uniform(4, 3)), "dimensions"),
    ],
)
def test_errors(arguments, words):
    with pytest.raises(ValueError, match=words):
        dtl.griddata(*arguments)


@pytest.mark.parametrize("X", [uniform(3000), lattice(40, 40) / 39, lattice(9, 9, 9) / 8, uniform(500, 1)])
def test_the_same_bits_as_the_tiled_engine_in_any_row_order(X):
    X = np.vstack([X, X[:50], X[:20]])
    y = wave(X) + uniform(len(X), 1, 5)[:, 0]
    queries = np.vstack([1.2 * uniform(250_000, X.shape[1], 1) - 0.1, X, 0.5 * X + 0.5 * np.roll(X, 1, 0)])
    expected = dtl.DTLRegressor(lam=0, outside="nan", tile_size=len(X) // 5).fit(X, y).predict(queries)
    assert np.array_equal(dtl.LinearNDInterpolator(*shuffled(X, y))(queries), expected, equal_nan=True)


def test_a_mesh_is_refused_as_its_points_are_in_another_order():
    with pytest.raises(ValueError, match="Delaunay"):
        dtl.LinearNDInterpolator(dtl.triangulate(X), Y)


@pytest.mark.parametrize("kind", [dtl.LinearNDInterpolator, dtl.CloughTocher2DInterpolator, dtl.NearestNDInterpolator])
def test_new_values_are_used(kind):
    points = np.vstack([X, X[:5]])
    queries = uniform(300, 2, 2)
    interpolator = kind(points, points[:, 0])
    interpolator(queries)
    expected = kind(points, wave(points))(queries)
    for values in (wave(points), wave(points).reshape(interpolator.values.shape)):
        interpolator.values = values
        assert np.array_equal(interpolator(queries), expected, equal_nan=True)
    assert np.array_equal(pickle.loads(pickle.dumps(interpolator))(queries), expected, equal_nan=True)
    if kind is not dtl.CloughTocher2DInterpolator:
        interpolator.values[:] *= 2
        assert np.array_equal(interpolator(queries), 2 * expected, equal_nan=True)
    queries[:] = queries[::-1].copy()  # the same array, with other contents
    assert np.array_equal(interpolator(queries), kind(points, interpolator.values.ravel())(queries), equal_nan=True)
    with pytest.raises(ValueError, match="number of values"):
        interpolator.values = Y


@pytest.mark.parametrize("method", ["linear", "cubic"])
def test_beyond_the_ends_of_a_line(method):
    assert dtl.griddata([0, 1, 2], [0, 2, 4], [-1, 3], method, "extrapolate").tolist() == [-2, 6]
    queries = np.linspace(-0.1, 1.1, 300)
    for fill in ("extrapolate", (-5, 7)):
        expected = scipy.griddata(LINE, np.sin(LINE), queries, method, fill)
        np.testing.assert_allclose(dtl.griddata(LINE, np.sin(LINE), queries, method, fill), expected, atol=1e-9)


@pytest.mark.parametrize(
    "labels", [[30, 10, 5], np.array([30, 10, 5], np.uint8), ["b", "a", "c"], [2**60 + 3, 2**60 + 1, 0]]
)
def test_nearest_gives_a_value_of_the_data_in_its_type(labels):
    points = np.array([[0, 0], [0, 0], [1, 1]])
    for order in ([0, 1, 2], [2, 1, 0]):
        found = dtl.griddata(points[order], np.asarray(labels)[order], [[0, 0.1], [1, 1]], "nearest")
        assert found.dtype == np.asarray(labels).dtype and found.tolist() == list(labels[1:])


@pytest.mark.parametrize("options", [{}, {"distance_upper_bound": 0.03}, {"p": 1}])
@pytest.mark.parametrize("p", [2, 8])
def test_the_nearest_interpolator_is_scipys(options, p):
    points = uniform(200, p)
    queries = uniform(500, p, 1)
    expected = scipy.NearestNDInterpolator(points, X)(queries, **options)
    assert np.array_equal(dtl.NearestNDInterpolator(points, X)(queries, **options), expected, equal_nan=True)


@pytest.mark.parametrize("method", ["linear", "cubic"])
@given(st.integers(0, 1000), st.integers(1, 2), st.booleans())
def test_missing_values_blank_their_simplices_field_by_field(method, seed, p, masked):
    points = uniform(60, p, seed)
    queries = 1.2 * uniform(400, p, seed + 1) - 0.1
    plane = points.sum(axis=1)
    is_missing = uniform(60, 2, seed + 2) < 0.15
    values = np.ma.array(np.column_stack([plane, -plane]), mask=is_missing)
    values = values if masked else values.filled(np.nan)
    tri = dtl.Delaunay(points)
    found = tri.find_simplex(queries)
    expected = np.where(is_missing[tri.simplices[found]].any(axis=1), np.nan, queries.sum(axis=1)[:, None] * [1, -1])
    expected[found < 0] = -7
    np.testing.assert_allclose(dtl.griddata(points, values, queries, method, -7).reshape(-1, 2), expected, atol=1e-4)
    assert np.array_equal(np.isnan(dtl.griddata(points, values, points, method)).reshape(-1, 2), is_missing)


def test_dask_points_go_through_the_tiled_engine_with_missing_values():
    values = np.where(Y > 0.7, np.nan, Y) * (1 + 2j)
    found = dtl.griddata(da.from_array(X, (70, 2)), da.from_array(values, 70), QUERIES, fill_value=-1)
    np.testing.assert_allclose(found, scipy.griddata(X, values, QUERIES, fill_value=-1), atol=1e-12)


@pytest.mark.parametrize("method", ["linear", "nearest", "cubic"])
def test_dates_are_an_axis_in_any_unit(method):
    times = np.datetime64("2020-01-01", "ns") + (X[:, 0] * 1e6).astype("timedelta64[s]")
    asked = np.datetime64("2020-01-03") + np.arange(5)
    seconds, asked_seconds = ((each - times.min()) / np.timedelta64(1, "s") for each in (times, asked))
    expected = scipy.griddata((seconds, X[:, 1]), Y, (asked_seconds, 0.5), method, rescale=True)
    np.testing.assert_allclose(
        dtl.griddata((times, X[:, 1]), Y, (asked, 0.5), method, rescale=True), expected, atol=1e-6
    )
    np.testing.assert_allclose(
        dtl.griddata(times, Y, asked, method), scipy.griddata(seconds, Y, asked_seconds, method), atol=1e-6
    )


def test_the_tolerance_widens_the_hull():
    call = [[0, 0], [1, 0], [0, 1]], [0, 2, 4], [[0.5, -1e-10]]
    assert np.isnan(dtl.griddata(*call)) and dtl.griddata(*call, simplex_tolerance=1e6) == pytest.approx(1)


def test_a_small_script_imports_nothing_heavy():
    script = "import sys, dtl_dist; dtl_dist.griddata([0, 1], [0, 1], 0.5); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "numba" in loaded and not {"dask", "pandas", "pyarrow", "sklearn", "zarr"} & set(loaded)
