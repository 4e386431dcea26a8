"""Kernels on a whole mesh: its arrays from a triangulation's cells, and the simplex of each query in it."""

import numpy as np

from dtl_dist.numerics.geometry.barycentric import fill_weights, slopes_of, sorted_corners
from dtl_dist.numerics.geometry.cavity import is_ghost, stride_of
from dtl_dist.numerics.geometry.corners import corners_at, point_at
from dtl_dist.numerics.geometry.hull import BEYOND, CLEAR, corners_of, flat_corners, standing_in
from dtl_dist.numerics.geometry.locate import walk
from dtl_dist.numerics.jit.compiled import Array, Dim, kernel, pointer, stack


@kernel
def compact(
    vertices: Array, links: Array, numbers: Array, simplices: Array, neighbours: Array, on_hull: Array, dim: Dim
) -> int:
    """Number the finite cells. Returns how many there are."""
    ids = pointer(vertices)
    stride = stride_of(dim)
    count = 0
    for cell in range(len(vertices)):
        is_finite = not is_ghost(ids, cell * stride, dim)
        numbers[cell] = count if is_finite else -1
        count += is_finite
    for cell in range(len(vertices)):
        row = numbers[cell]
        if row >= 0:
            for k in range(len(dim) + 1):
                simplices[row, k] = ids[cell * stride + k]
                neighbours[row, k] = numbers[np.uint32(links[cell, k]) // np.uint32(stride)]
                if neighbours[row, k] < 0:
                    for j in range(len(dim) + 1):
                        on_hull[ids[cell * stride + j]] |= j != k
    return count


@kernel
def locate(
    points: Array, simplices: Array, neighbours: Array, anchor_points: Array, start: int, queries: Array,
    found: Array, corners: Array, weights: Array, standing: Array, dim: Dim,
) -> tuple[int, int]:  # fmt: skip
    """Fill in each query's simplex or -1, its corners in lexicographic order, their weights, and where it stands.

    Returns the last simplex, and the number of queries that a nudge might help.
    """
    data = pointer(points)
    ids = pointer(simplices)
    anchors = corners_of(anchor_points, dim)
    cell = start
    unsettled = 0
    for i in range(len(queries)):
        found[i] = -1
        standing[i] = CLEAR
        is_finite = True
        for j in range(len(dim)):
            is_finite &= np.isfinite(queries[i, j])
        if not is_finite:
            continue
        query = point_at(pointer(queries), i, dim)
        found[i], cell = walk(data, ids, pointer(neighbours), cell, query, anchors, dim)
        standing[i] = BEYOND
        if found[i] >= 0:
            simplex = sorted_corners(data, ids, cell * (len(dim) + 1), pointer(corners[i]), dim)
            fill_weights(simplex, query, pointer(weights[i]))
            standing[i] = standing_in(simplex, query, anchors)
        unsettled += standing[i] != CLEAR
    return cell, unsettled


@kernel
def search_all(transforms: Array, queries: Array, tolerance: float, found: Array) -> None:
    """Search as SciPy's brute force does, for the first simplex in which no weight is below ``-tolerance``, or -1."""
    p = queries.shape[1]
    for i in range(len(queries)):
        found[i] = -1
        for cell in range(len(transforms)):
            last = 1.0
            is_inside = True
            for k in range(p):
                weight = 0.0
                for j in range(p):
                    weight += transforms[cell, k, j] * (queries[i, j] - transforms[cell, p, j])
                is_inside &= weight >= -tolerance
                last -= weight
            if is_inside and last >= -tolerance:
                found[i] = cell
                break


@kernel
def fill_transforms(points: Array, simplices: Array, anchor_points: Array, out: Array, dim: Dim) -> None:
    """Fill in SciPy's transforms: the gradients of the first p corners' weights, and then the last corner.

    A sliver's is NaN.
    """
    anchors = corners_of(anchor_points, dim)
    p = len(dim)
    ids = stack(8, np.int32)
    for row in range(len(simplices)):
        ids[0] = simplices[row, p]
        for k in range(p):
            ids[k + 1] = simplices[row, k]
            out[row, p, k] = points[ids[0], k]
        corners = corners_at(pointer(points), ids, 0, dim)
        slopes_of(corners, pointer(out[row]))
        for k in range(p * (p + 1) if flat_corners(corners, anchors) else 0):
            pointer(out[row])[k] = np.nan
