"""Exact point location in a patch.

A query on a shared facet goes to the simplex on the side of the mesh's anchor, a point well inside the
hull, so that the answer does not depend on where the walk began.
"""

import numpy as np

from dtl_dist.geometry.adjacency import CUT, HULL
from dtl_dist.geometry.corners import corners_at, point_at
from dtl_dist.geometry.determinants import quick_volumes
from dtl_dist.geometry.exact import dim_of
from dtl_dist.geometry.patch import Patch
from dtl_dist.geometry.predicates import perturbed_side, side
from dtl_dist.jit.compiled import Array, Corners, Dim, Point, Pointer, helper, kernel, pointer

OUTSIDE = -1
_HULL_ROUNDINGS = 16


def anchors_of(hull_points: Array) -> tuple[Array, float]:
    """A simplex whose first corner is central, and the hull's tolerance.

    A query counts as inside if moving it that fraction of the way to the centre brings it in. The fraction
    amounts to a few roundings of the coordinates where the hull is narrowest.
    """
    points = hull_points[np.lexsort(hull_points.T)]
    size = np.abs(points).max(axis=0)
    centre = (points / size).mean(axis=0)
    spread = np.linalg.svd(points / size - centre, compute_uv=False)[-1] / np.sqrt(len(points))
    slack = _HULL_ROUNDINGS * 2.0**-53 / max(spread, 1e-300)
    anchors = np.vstack([centre, centre - np.diag(np.where(centre > 0, 1, -1))]) * size
    return anchors, float(min(slack, 1e-6))


@helper
def _search(
    points: Pointer, ids: Pointer, across: Pointer, cell: int, query: Point, anchors: Corners,
    visited: Pointer, stamp: int, trail: Pointer, dim: Dim,
) -> tuple[int, int]:  # fmt: skip
    """(result, last simplex) of an exact walk that backtracks where the patch is cut off.

    From a simplex that touches the tile's box it cannot fail: the straight path stays in the patch.
    """
    size = len(dim) + 1
    trail[0] = cell
    visited[cell] = stamp
    depth = 1
    while depth:
        depth -= 1
        cell = trail[depth]
        corners = corners_at(points, ids, cell * size, dim)
        volumes, squared_error = quick_volumes(corners, query)
        inside = True
        for k in range(size):
            other = across[cell * size + k]
            sign = volumes[k] if volumes[k] ** 2 > squared_error else side(corners, k, query)
            if sign == 0 and other != HULL:
                sign = perturbed_side(corners, k, anchors)
            if sign < 0:
                if other == HULL:
                    return OUTSIDE, cell
                inside = False
                if other != CUT and visited[other] != stamp:
                    trail[depth] = other
                    visited[other] = stamp
                    depth += 1
        if inside:
            return cell, cell
    return CUT, cell


@kernel
def _locate(
    points: Array, simplices: Array, neighbours: Array, home: int, queries: Array, anchor_points: Array,
    visited: Array, trail: Array, found: Array, last: Array, dim: Dim,
) -> None:  # fmt: skip
    data = pointer(points)
    ids = pointer(simplices)
    across = pointer(neighbours)
    size = len(dim) + 1
    for k in range(size):
        trail[k] = k
    anchors = corners_at(pointer(anchor_points), pointer(trail), 0, dim)
    cell = home
    for i in range(len(queries)):
        query = point_at(pointer(queries), i, dim)
        result = CUT
        while True:
            volumes, squared_error = quick_volumes(corners_at(data, ids, cell * size, dim), query)
            least = volumes[0]
            leave = 0
            for k in range(1, size):
                leave = k if volumes[k] < least else leave
                least = volumes[k] if volumes[k] < least else least
            if not least * least > squared_error:
                break
            other = across[cell * size + leave]
            if least > 0 or other < 0:
                result = cell if least > 0 else other
                break
            cell = other
        for attempt in range(2):
            if result == CUT:
                result, cell = _search(
                    data, ids, across, home if attempt else cell, query, anchors,
                    pointer(visited), 2 * i + attempt + 1, pointer(trail), dim,
                )  # fmt: skip
        found[i] = result
        last[i] = cell


def locate(patch: Patch, queries: Array, anchors: Array) -> tuple[Array, Array]:
    """The simplex that holds each query or OUTSIDE, and the simplex where its walk ended.

    The queries are finite, lie in the patch's box, and are best in curve order.
    """
    found = np.empty(len(queries), np.int32)
    last = np.empty(len(queries), np.int32)
    visited = np.zeros(len(patch.simplices), np.int32)
    trail = np.empty(len(patch.simplices) + 8, np.int32)
    _locate(
        patch.points, patch.simplices, patch.neighbours, patch.home, queries, anchors,
        visited, trail, found, last, dim_of(queries),
    )  # fmt: skip
    return found, last
