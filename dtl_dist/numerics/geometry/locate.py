"""Exact point location, by the visibility walk of Devillers, Pion and Teillaud (2002).

A query on a shared facet goes to the simplex on the side of the mesh's anchor, a point well inside the
hull, so that the answer does not depend on where the walk began.
"""

import numpy as np

from dtl_dist.numerics.geometry.adjacency import CUT, HULL
from dtl_dist.numerics.geometry.corners import corners_at, point_at
from dtl_dist.numerics.geometry.determinants import quick_volumes
from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.geometry.hull import corners_of
from dtl_dist.numerics.geometry.predicates import perturbed_side, side, way_out
from dtl_dist.numerics.geometry.tile_mesh import TileMesh
from dtl_dist.numerics.jit.compiled import Array, Corners, Dim, Point, Pointer, helper, kernel, pointer, widened

OUTSIDE = HULL


@helper
def walk(
    points: Pointer, ids: Pointer, across: Pointer, cell: int, query: Point, anchors: Corners, dim: Dim
) -> tuple[int, int]:
    """Walk from ``cell`` to the query. Returns its simplex, or the HULL or CUT that stops it; and the last simplex."""
    size = len(dim) + 1
    while True:
        corners = corners_at(points, ids, cell * size, dim)
        leave, is_in_doubt = way_out(corners, query)
        if is_in_doubt:
            leave = -1
            for k in range(size):
                sign = side(corners, k, query)
                if sign == 0 and across[cell * size + k] != HULL:
                    sign = perturbed_side(corners, k, anchors)
                leave = k if sign < 0 else leave
        if leave < 0:
            return cell, cell
        if across[cell * size + leave] < 0:
            return widened(across[cell * size + leave]), cell
        cell = across[cell * size + leave]


@helper
def _search(
    points: Pointer, ids: Pointer, across: Pointer, cell: int, query: Point, anchors: Corners,
    visited: Pointer, stamp: int, trail: Pointer, dim: Dim,
) -> tuple[int, int]:  # fmt: skip
    """(result, last simplex) of an exact walk that backtracks where the tile's mesh is cut off.

    From a simplex that touches the tile's box it cannot fail: the straight path stays in the tile's mesh.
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
    anchors = corners_of(anchor_points, dim)
    cell = home
    for i in range(len(queries)):
        query = point_at(pointer(queries), i, dim)
        result, cell = walk(data, ids, across, cell, query, anchors, dim)
        for attempt in range(2):
            if result == CUT:
                result, cell = _search(
                    data, ids, across, home if attempt else cell, query, anchors,
                    pointer(visited), 2 * i + attempt + 1, pointer(trail), dim,
                )  # fmt: skip
        found[i] = result
        last[i] = cell


def locate(mesh: TileMesh, queries: Array, anchors: Array) -> tuple[Array, Array]:
    """Return the simplex that holds each query or OUTSIDE, and the simplex where its walk ended.

    The queries are finite, lie in the tile's mesh's box, and are best in curve order.
    """
    found = np.empty(len(queries), np.int32)
    last = np.empty(len(queries), np.int32)
    visited = np.zeros(len(mesh.simplices), np.int32)
    trail = np.empty(len(mesh.simplices) + 8, np.int32)
    _locate(
        mesh.points, mesh.simplices, mesh.neighbours, mesh.home, queries, anchors,
        visited, trail, found, last, dim_of(queries),
    )  # fmt: skip
    return found, last
