import dask.array as da
import numpy as np
import pytest
import rational
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from support import canonical, lattice, local_client, same_mesh, shuffled, uniform

import dtl_dist as dtl
from dtl_dist.errors import FlatInputError, InvalidMeshError, TooLargeError
from dtl_dist.numerics.geometry.triangulate import delaunay
from dtl_dist.numerics.geometry.validate import validate


@pytest.mark.parametrize(("p", "n"), [(2, 3000), (3, 1000), (4, 300), (5, 120), (6, 50)])
@pytest.mark.parametrize("tile_size", [None, 16])
def test_equals_scipy(p, n, tile_size):
    X = uniform(n, p)
    mesh = dtl.triangulate(shuffled(X), tile_size)
    mesh.validate()
    assert np.array_equal(canonical(mesh.points, mesh.simplices), canonical(X, Delaunay(X).simplices))
    assert (np.linalg.det(np.diff(mesh.points[mesh.simplices], axis=1)) > 0).all()


@pytest.mark.parametrize("tile_size", [None, 1, 16])
def test_one_dimension(tile_size):
    X = uniform(100, 1)
    mesh = dtl.triangulate(X, tile_size)
    mesh.validate()
    assert np.array_equal(
        np.sort(mesh.points[mesh.simplices][..., 0], axis=0),
        np.column_stack([np.sort(X[:, 0])[:-1], np.sort(X[:, 0])[1:]]),
    )


@pytest.mark.parametrize("p", [2, 3, 4])
@given(data=st.data())
def test_degenerate_points_for_any_tiling_and_order(p, data):
    cells = data.draw(st.lists(st.tuples(*[st.integers(0, 3)] * p), min_size=p + 3, max_size=40))
    X = np.array(cells) * data.draw(st.sampled_from([1.0, 0.1, 1e-200, 1e150]))
    if np.linalg.matrix_rank(np.array(cells) - cells[0]) < p:
        with pytest.raises(FlatInputError):
            dtl.triangulate(X)
        return
    mesh = dtl.triangulate(X)
    rational.check(mesh, X)
    assert same_mesh(mesh, dtl.triangulate(shuffled(X), data.draw(st.integers(1, 16)), n_jobs=1))


@pytest.mark.slow
def test_the_same_on_threads_and_on_any_number_of_workers(client):
    X = np.round(uniform(4000) * 80)
    expected = dtl.triangulate(X, n_jobs=1)
    with local_client(1) as lone:
        for workers in (lone, client):
            mesh = dtl.triangulate(da.from_array(X, chunks=(700, 1)), 300, client=workers)
            assert isinstance(mesh.points, da.Array) and same_mesh(mesh, expected)
            mesh.validate()


def test_tiles_hold_no_more_than_asked():
    counts = dtl.triangulate(uniform(200_000), 9000)._model.layout.counts["vertex"]
    assert max(counts) <= 9000 * 1.05 and len(counts) < 30


def test_signed_zeros_are_one_site_whatever_the_order():
    X = np.array([[-0.0, 0], [0.0, 0], [1, 0], [-0.0, 1]])
    assert dtl.triangulate(X).points.tobytes() == dtl.triangulate(X[::-1]).points.tobytes()
    assert np.signbit(dtl.triangulate(X).points).sum() == 1


def test_a_cavity_as_large_as_the_mesh():
    sphere = np.random.default_rng(0).standard_normal((6000, 3))
    X = np.vstack([sphere / np.linalg.norm(sphere, axis=1, keepdims=True), [[0, 0, 0]]])
    mesh = dtl.triangulate(X)
    mesh.validate()
    assert np.bincount(mesh.simplices.ravel()).max() == 2 * 6000 - 4


def test_quadratic_growth_stops_at_the_limit():
    t = np.linspace(-1, 1, 400)
    skew_lines = np.vstack([np.column_stack([t, 0 * t, 0 * t]), np.column_stack([0 * t, t, 1 + 0 * t])])
    assert len(dtl.triangulate(skew_lines).simplices) == 399**2
    with pytest.raises(TooLargeError, match="limit of 50,000 simplices.*quadratically"):
        delaunay(skew_lines, 50_000)


KITE = np.array([[0.0, 0], [2, -1], [4, 0], [2, 1]])
STAR = np.vstack([[0, 0], np.column_stack([np.cos(np.arange(5) * 0.8 * np.pi), np.sin(np.arange(5) * 0.8 * np.pi)])])


@pytest.mark.parametrize(
    ("points", "simplices", "defect"),
    [
        (KITE, [[0, 1, 2], [0, 2, 3]], "not Delaunay"),
        (KITE, [[1, 0, 3], [1, 2, 3]], "inverted"),
        (KITE, [[0, 1, 3]], "not a vertex"),
        (KITE, [[0, 1, 3], [1, 2, 3], [1, 2, 3]], "three simplices"),
        (KITE, [[0, 1, 3], [0, 1, 2]], "overlaps"),
        (KITE, [[0, 1, 3], [1, 2, 4]], "does not exist"),
        (np.array([[0.0, 0], [2, -3], [1, 0], [2, 3]]), [[0, 1, 2], [0, 2, 3]], "not convex"),
        (np.vstack([KITE, KITE + 9]), [[0, 1, 3], [1, 2, 3], [4, 5, 7], [5, 6, 7]], "hole"),
        (STAR, [[0, 1 + i, 1 + (i + 1) % 5] for i in range(5)], "cover the hull 2 times"),
    ],
)
def test_validate_names_the_defect(points, simplices, defect):
    with pytest.raises(InvalidMeshError, match=defect):
        validate(points, np.array(simplices))


@pytest.mark.parametrize("p", [2, 3])
def test_validate_finds_any_missing_simplex(p):
    mesh = dtl.triangulate(lattice(*[3] * p))
    for row in range(len(mesh.simplices)):
        with pytest.raises(InvalidMeshError):
            validate(mesh.points, np.delete(mesh.simplices, row, axis=0))


@pytest.mark.parametrize("floor", [0, 1500])
def test_walls_are_triangulated_once_and_exactly(floor, monkeypatch):
    """With some floor, tiles that are passed on whole are joined with tiles that were triangulated."""
    from dtl_dist.numerics.geometry import seams

    angles = 2 * np.pi * uniform(4000, 1)[:, 0]
    walls = np.column_stack([np.cos(angles), np.sin(angles)])
    X = np.vstack([walls / np.abs(walls).max(axis=1, keepdims=True), 0.5 + 0.3 * uniform(floor)])
    expected = dtl.triangulate(X)
    sizes, delaunay = [], seams.delaunay
    monkeypatch.setattr(seams, "_FEWEST_SAMPLED", 400)
    monkeypatch.setattr(seams, "delaunay", lambda points, most: sizes.append(len(points)) or delaunay(points, most))
    mesh = dtl.triangulate(X, tile_size=700)
    mesh.validate()
    assert same_mesh(mesh, expected) and sum(sizes) < (2.8 if floor else 1.5) * len(X)
