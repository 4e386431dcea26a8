import pickle

import numpy as np
import pytest
import scipy.spatial
from matplotlib.tri import LinearTriInterpolator, Triangulation
from support import canonical, lattice, uniform

import dtl_dist as dtl


def as_sets(rows):
    return {frozenset(row) for row in np.asarray(rows).tolist()}


@pytest.mark.parametrize("p", [2, 3, 4])
def test_every_attribute_is_scipys(p):
    X = uniform(300, p)
    ours = dtl.Delaunay(X)
    theirs = scipy.spatial.Delaunay(X)
    assert np.array_equal(ours.points, X) and as_sets(ours.simplices) == as_sets(theirs.simplices)
    assert as_sets(ours.convex_hull) == as_sets(theirs.convex_hull)
    for name in ("ndim", "npoints", "nsimplex", "min_bound", "max_bound", "coplanar"):
        assert np.array_equal(getattr(ours, name), getattr(theirs, name))
    for name in ("simplices", "neighbors", "convex_hull", "transform", "vertex_to_simplex", "coplanar"):
        assert getattr(ours, name).dtype == getattr(theirs, name).dtype
    for cell, slot in np.ndindex(ours.neighbors.shape):
        facet = set(np.delete(ours.simplices[cell], slot).tolist())
        other = ours.neighbors[cell, slot]
        assert other < 0 or (other != cell and facet < set(ours.simplices[other].tolist()))
    assert (ours.neighbors < 0).sum() == len(theirs.convex_hull)
    rings = [np.split(tri.vertex_neighbor_vertices[1], tri.vertex_neighbor_vertices[0][1:-1]) for tri in (ours, theirs)]
    assert list(map(sorted, rings[0])) == list(map(sorted, rings[1]))
    assert (ours.simplices[ours.vertex_to_simplex] == np.arange(300)[:, None]).any(axis=1).all()

    queries = 1.1 * uniform(600, p, 1)
    found = ours.find_simplex(queries.reshape(2, 300, p)).ravel()
    inside = found >= 0
    assert np.array_equal(inside, theirs.find_simplex(queries) >= 0)
    transform = ours.transform[found[inside]]
    weights = np.einsum("ijk,ik->ij", transform[:, :p], queries[inside] - transform[:, p])
    weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
    assert weights.min() > -1e-9
    assert np.allclose(np.einsum("ik,ikj->ij", weights, X[ours.simplices[found[inside]]]), queries[inside])
    assert ours.find_simplex(np.full(p, np.nan)).tolist() == -1


def test_repeated_rows_are_coplanar_and_the_mesh_is_the_engines():
    X = np.vstack([lattice(20, 20), lattice(2, 2)]) + 1e7
    tri = dtl.Delaunay(X)
    rows, cells, vertices = tri.coplanar.T
    assert rows.tolist() == [400, 401, 402, 403] and vertices.tolist() == [0, 1, 20, 21]
    assert (tri.simplices[cells] == vertices[:, None]).any(axis=1).all() and tri.simplices.max() == 399
    mesh = dtl.triangulate(X, tile_size=100)
    assert np.array_equal(canonical(X[:400], tri.simplices), canonical(mesh.points, mesh.simplices))
    assert np.array_equal(pickle.loads(pickle.dumps(tri)).simplices, tri.simplices)


def test_it_feeds_matplotlib_and_is_reused():
    X = uniform(200)
    tri = dtl.Delaunay(X)
    interpolator = dtl.LinearNDInterpolator(tri, X[:, 0] ** 2)
    theirs = LinearTriInterpolator(Triangulation(*X.T, tri.simplices), X[:, 0] ** 2)
    queries = uniform(100, 2, 1).T
    assert interpolator.tri is tri and interpolator.points is tri.points
    np.testing.assert_allclose(interpolator(*queries), theirs(*queries).filled(np.nan))
