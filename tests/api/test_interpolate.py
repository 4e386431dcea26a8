import dask.array as da
import numpy as np
import pytest
import scipy.interpolate as scipy
from scipy.spatial import Delaunay
from support import uniform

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
    "1-D columns": (LINE[:, None], uniform(30, 2), np.linspace(0.1, 0.9, 9)[:, None]),
    "1-D tuples": ((LINE,), LINE**2, (np.linspace(0.1, 0.9, 9),)),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("options", [{}, {"method": "nearest"}, {"fill_value": -7.0}, {"rescale": True}])
def test_griddata_is_scipys(name, options):
    ours, theirs = dtl.griddata(*CALLS[name], **options), scipy.griddata(*CALLS[name], **options)
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("arguments", [(QUERIES,), GRID, (GRID,), (0.5, 0.5), ([0.1, 0.2], 0.5)])
def test_the_interpolator_is_scipys(arguments):
    theirs = scipy.LinearNDInterpolator(X, Y)(*arguments)
    for points in (X, Delaunay(X)):
        ours = dtl.LinearNDInterpolator(points, Y)(*arguments)
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("method", ["linear", "nearest"])
def test_dask_queries_give_lazy_results(method):
    for lazy, plain in (
        (da.from_array(QUERIES, 25), QUERIES),
        (tuple(da.from_array(axis, 3) for axis in GRID), GRID),
    ):
        result = dtl.griddata(X, Y + 1j, lazy, method, fill_value=0)
        assert isinstance(result, da.Array) and np.array_equal(
            result, dtl.griddata(X, Y + 1j, plain, method, fill_value=0)
        )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((X, Y, QUERIES, "cubic"), "cubic"),
        ((X, Y[1:], QUERIES), "number of values"),
        ((X, Y, uniform(4, 3)), "dimensions"),
    ],
)
def test_errors(arguments, words):
    with pytest.raises(ValueError, match=words):
        dtl.griddata(*arguments)
