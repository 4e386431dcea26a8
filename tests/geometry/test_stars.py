"""Edges and adjacency in a plane, beside SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from support import uniform

from dtl_dist.numerics.geometry.adjacency import CUT, HULL
from dtl_dist.numerics.geometry.stars import stars_of


@given(st.integers(0, 10_000), st.integers(3, 200), st.integers(0, 60), st.sampled_from([1, 0.7]))
def test_stars_of_a_mesh_with_hubs_and_cuts(seed, n, spokes, share):
    rng = np.random.default_rng(seed)
    turns = rng.random(spokes) * 2 * np.pi
    circle = np.column_stack([np.cos(turns), np.sin(turns)]) * (1 + 1e-3 * rng.random((spokes, 1)))
    X = np.vstack([uniform(n, 2, seed) + 1.5, circle, [[-0.1, 0], [0.1, 0.01]]])
    mesh = Delaunay(X)
    is_kept = rng.random(len(mesh.simplices)) < share
    triangles, on_hull = mesh.simplices[is_kept], mesh.neighbors[is_kept] < 0
    stars = stars_of(triangles, np.packbits(on_hull, axis=1, bitorder="little")[:, 0], len(X))

    numbers = np.where(is_kept, np.cumsum(is_kept) - 1, CUT)
    assert np.array_equal(stars.neighbours, np.where(on_hull, HULL, numbers[mesh.neighbors[is_kept]]))
    starts, targets = mesh.vertex_neighbor_vertices
    for vertex in np.setdiff1d(np.arange(len(X)), mesh.simplices[~is_kept]):
        found = stars.targets[stars.starts[vertex] : stars.starts[vertex + 1]]
        assert sorted(found) == sorted(targets[starts[vertex] : starts[vertex + 1]])
