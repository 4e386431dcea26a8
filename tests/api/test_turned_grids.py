"""Rounding leaves slivers along the hull of a turned grid."""

import pickle

import numpy as np
import pytest
import scipy.interpolate
import scipy.spatial
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.tri import Triangulation
from scipy.spatial.transform import Rotation
from support import lattice, uniform

import dtl_dist as dtl
from dtl_dist.dropin import whole

pytestmark = pytest.mark.slow

CELLS = lattice(30, 30)
CHECKS = CELLS.sum(axis=1) % 2
RIM = np.array([[i + 0.5, j] for i in range(29) for j in (0, 29)])
RIM = np.vstack([RIM, RIM[:, ::-1]])
SHIFTS = [(0, 0), (-14.5, -14.5), (-14.5, 0)]
ORIGINS = [(0, 0), (500_000, 5_400_000)]


def turned(points, degrees, shift=(0, 0), origin=(0, 0)):
    angle = np.radians(degrees)
    return (points + shift) @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) + origin


@pytest.mark.parametrize("origin", ORIGINS)
@pytest.mark.parametrize("shift", SHIFTS)
def test_the_rim_is_interpolated_between_neighbours(shift, origin):
    for degrees in range(1, 91):
        X = turned(CELLS, degrees, shift, origin)
        found = dtl.griddata(X, CHECKS, np.vstack([turned(RIM, degrees, shift, origin), X]))
        np.testing.assert_allclose(found[: len(RIM)], 0.5, atol=1e-6)
        assert np.array_equal(found[len(RIM) :], CHECKS)


@given(st.floats(0.5, 359), st.sampled_from(SHIFTS), st.sampled_from(ORIGINS))
def test_the_estimators_too_whatever_the_tiling(degrees, shift, origin):
    X = turned(CELLS, degrees, shift, origin)
    queries = turned(RIM, degrees, shift, origin)
    one, many = (dtl.DTLRegressor(lam=0, max_edge=1.5, tile_size=size).fit(X, CHECKS) for size in (None, 200))
    np.testing.assert_allclose(one.predict(queries), 0.5, atol=1e-6)
    assert np.array_equal(one.predict(queries), many.predict(queries)) and np.array_equal(many.predict(X), CHECKS)
    np.testing.assert_allclose(np.linalg.norm(many.gradient(queries), axis=1), np.sqrt(2), atol=1e-6)


def test_the_cubic_on_the_rim_is_scipys():
    X = turned(CELLS, 31)
    values = np.sin(CELLS[:, 0]) + np.cos(CELLS[:, 1] / 2)
    theirs = scipy.interpolate.griddata(X, values, turned(RIM, 31), "cubic")
    assert np.nanmax(np.abs(dtl.griddata(X, values, turned(RIM, 31), "cubic") - theirs)) < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_the_faces_of_a_turned_cube(seed):
    turn = Rotation.random(random_state=seed).as_matrix()
    cells = lattice(8, 8, 8)
    middles = cells[(cells[:, 0] < 7) & (cells[:, 1] % 7 == 0)] + [0.5, 0, 0]
    np.testing.assert_allclose(dtl.griddata(cells @ turn, cells.sum(axis=1) % 2, middles @ turn), 0.5, atol=1e-9)


@pytest.mark.parametrize("origin", ORIGINS)
def test_delaunay_leaves_the_slivers_out(origin):
    for degrees in range(1, 90, 4):
        X = turned(CELLS, degrees, origin=origin)
        tri = dtl.Delaunay(X)
        assert tri.nsimplex == 2 * 29 * 29 and len(tri.convex_hull) == 4 * 29 and np.abs(tri.transform[:, :2]).max() < 2
        theirs = Triangulation(*X.T, tri.simplices)
        assert np.array_equal(np.sort(theirs.neighbors), np.sort(tri.neighbors))
        inner = turned(29 * uniform(50), degrees, origin=origin)
        assert np.array_equal(theirs.get_trifinder()(*inner.T), tri.find_simplex(inner))
        assert (tri.simplices[tri.find_simplex(X)] == np.arange(900)[:, None]).any(axis=1).all()
    assert len(dtl.triangulate(X).simplices) > tri.nsimplex  # a stored mesh stays exact


def test_thin_simplices_that_are_no_rounding_are_kept():
    X = np.column_stack([each.ravel() for each in np.meshgrid(np.logspace(-30, 0, 31), np.arange(5.0))])
    queries = X[:30] * [5.5, 0] + [0, 2]
    assert dtl.Delaunay(X).nsimplex == 2 * 30 * 4
    np.testing.assert_allclose(dtl.griddata(X, np.log10(X[:, 0]), queries), np.arange(-29.5, 0))
    assert dtl.Delaunay([[0, 0], [1, 1e-12], [2, 0], [1, 1]]).nsimplex == 3


def test_assigned_simplices_are_searched_as_scipy_does():
    X = uniform(200)
    ours = dtl.Delaunay(X)
    theirs = scipy.spatial.Delaunay(X)
    assert ours.transform.shape[0] == ours.nsimplex
    ours.simplices = theirs.simplices = theirs.simplices[::3].copy()
    theirs.neighbors = np.full_like(theirs.simplices, -1)
    queries = uniform(500, seed=1)
    expected = theirs.find_simplex(queries, bruteforce=True)
    for tri in (ours, pickle.loads(pickle.dumps(ours))):
        assert np.array_equal(tri.find_simplex(queries, bruteforce=True), expected)
        assert np.array_equal(np.isnan(dtl.LinearNDInterpolator(tri, X[:, 0])(queries)), expected < 0)


def test_only_the_allowed_cpus_are_used(monkeypatch):
    import os

    sizes = []
    pool = whole.ThreadPoolExecutor
    monkeypatch.setattr(whole, "ThreadPoolExecutor", lambda size: sizes.append(size) or pool(size))
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        dtl.griddata(uniform(50), np.zeros(50), uniform(200_000))
    finally:
        os.sched_setaffinity(0, allowed)
    assert sizes == [1]


@pytest.mark.parametrize("kind", [dtl.LinearNDInterpolator, dtl.CloughTocher2DInterpolator])
@pytest.mark.parametrize("given", [np.asarray, dtl.Delaunay])
def test_a_pickle_is_triangulated_on_first_use(kind, given, monkeypatch):
    X = uniform(100)
    original = kind(given(X), X[:, 0] ** 2)
    calls = []
    delaunay = whole.delaunay
    monkeypatch.setattr(whole, "delaunay", lambda sites: calls.append(1) or delaunay(sites))
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(original))))
    assert not calls
    assert np.array_equal(loaded(0.9 * X), original(0.9 * X), equal_nan=True) and len(calls) == 1
