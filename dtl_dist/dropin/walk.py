"""Kernels on a whole mesh: its arrays from a triangulation's cells, and the place of each query in it."""

import numpy as np

from dtl_dist.geometry.barycentric import fill_weights, slopes_of, sorted_corners
from dtl_dist.geometry.cavity import is_ghost, stride_of
from dtl_dist.geometry.corners import corners_at, point_at
from dtl_dist.geometry.determinants import quick_volumes
from dtl_dist.geometry.predicates import perturbed_side, side
from dtl_dist.jit.compiled import Array, Corners, Dim, Point, Pointer, helper, kernel, pointer, stack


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


@helper
def _walk(points: Pointer, ids: Pointer, across: Pointer, cell: int, query: Point, anchors: Corners, dim: Dim) -> int:
    """The simplex of the query, or ``~`` the one that it leaves the hull by. Ties go as in ``geometry.locate``."""
    size = len(dim) + 1
    while True:
        corners = corners_at(points, ids, cell * size, dim)
        volumes, squared_error = quick_volumes(corners, query)
        least = volumes[0]
        leave = 0
        for k in range(1, size):
            leave = k if volumes[k] < least else leave
            least = volumes[k] if volumes[k] < least else least
        if not least * least > squared_error:
            least = 1.0
            for k in range(size):
                sign = side(corners, k, query)
                if sign == 0 and across[cell * size + k] >= 0:
                    sign = perturbed_side(corners, k, anchors)
                if sign < 0:
                    least = -1.0
                    leave = k
        if least > 0:
            return cell
        if across[cell * size + leave] < 0:
            return ~cell
        cell = across[cell * size + leave]


@kernel
def place(
    points: Array, simplices: Array, neighbours: Array, anchor_points: Array, slack: float, start: int, queries: Array,
    found: Array, corners: Array, weights: Array, dim: Dim,
) -> int:  # fmt: skip
    """Each query's simplex or -1, its corners in lexicographic order, and their weights. Returns the last simplex."""
    data = pointer(points)
    ids = pointer(simplices)
    slots = stack(8, np.int32)
    moved = stack(8, np.float64)
    for k in range(len(dim) + 1):
        slots[k] = k
    anchors = corners_at(pointer(anchor_points), slots, 0, dim)
    cell = start
    for i in range(len(queries)):
        found[i] = -1
        is_finite = True
        for j in range(len(dim)):
            moved[j] = queries[i, j]
            is_finite &= np.isfinite(moved[j])
        # The hull is closed: a query within a few roundings of it is moved in.
        for _ in range(2 if is_finite else 0):
            query = point_at(moved, 0, dim)
            cell = _walk(data, ids, pointer(neighbours), cell, query, anchors, dim)
            if cell >= 0:
                found[i] = cell
                simplex = sorted_corners(data, ids, cell * (len(dim) + 1), pointer(corners[i]), dim)
                fill_weights(simplex, query, pointer(weights[i]))
                break
            cell = ~cell
            for j in range(len(dim)):
                moved[j] += slack * (anchors[0][j] - moved[j])
    return cell


@kernel
def fill_transforms(points: Array, simplices: Array, out: Array, dim: Dim) -> None:
    """SciPy's: the gradients of the first p corners' weights, and then the last corner."""
    p = len(dim)
    ids = stack(8, np.int32)
    for row in range(len(simplices)):
        ids[0] = simplices[row, p]
        for k in range(p):
            ids[k + 1] = simplices[row, k]
            out[row, p, k] = points[ids[0], k]
        slopes_of(corners_at(pointer(points), ids, 0, dim), pointer(out[row]))
