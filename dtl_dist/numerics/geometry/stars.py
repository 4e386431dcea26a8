"""The edges and the adjacency of a mesh in a plane, both from one sort of its corners.

Triangles run anticlockwise, so an inner edge is met once in each direction. That takes under half the time of
matching facets and listing edges as in any dimension.
"""

from typing import NamedTuple

import numpy as np

from dtl_dist.numerics.geometry.adjacency import CUT, HULL
from dtl_dist.numerics.jit.compiled import Array, for_kernel, kernel, pointer, trailing_zeros

_WINDOW = 8  # edges that are compared at once, with no branch to mispredict. Few vertices have more


class Stars(NamedTuple):
    """The edges from vertex v lead to ``targets[starts[v]:starts[v + 1]]``: all, if all its triangles are there."""

    starts: Array
    targets: Array
    neighbours: Array  # the triangle opposite each corner, or HULL or CUT


@kernel
def _fill_stars(triangles: Array, hull: Array, starts: Array, targets: Array, facets: Array) -> None:
    """List each edge under its first vertex, with its index in the flat adjacency. The hull's go backwards too."""
    ids = pointer(triangles)
    ends = pointer(starts)
    for corner in range(triangles.size):
        ends[ids[corner] + 2] += 1
    for row in range(len(hull)):
        for k in range(3 if hull[row] else 0):
            ends[ids[3 * row + (k + 2) % 3] + 2] += (hull[row] >> k) & 1
    for vertex in range(2, len(starts)):
        ends[vertex] += ends[vertex - 1]
    to = pointer(targets)
    facet = pointer(facets)
    for row in range(len(hull)):
        for k in range(3):
            first = ids[3 * row + (k + 1) % 3]
            second = ids[3 * row + (k + 2) % 3]
            edge = ends[first + 1]
            to[edge] = second
            facet[edge] = 3 * row + k
            ends[first + 1] = edge + 1
            if (hull[row] >> k) & 1:
                edge = ends[second + 1]
                to[edge] = first
                facet[edge] = -1
                ends[second + 1] = edge + 1


@kernel
def _pair_edges(starts: Array, targets: Array, facets: Array, neighbours: Array) -> None:
    """Seek each edge's reverse from the end with more edges, in the shorter list. In a plane that takes linear time
    (Chiba and Nishizeki 1985).
    """
    first = pointer(starts)
    to = pointer(targets)
    facet = pointer(facets)
    across = pointer(neighbours)
    for vertex in range(len(starts) - 1):
        degree = max(first[vertex + 1] - first[vertex], _WINDOW)
        for edge in range(first[vertex], first[vertex + 1]):
            start = first[to[edge]]
            count = first[to[edge] + 1] - start
            if count > degree:
                continue
            matches = 0
            slot = 0
            while True:
                for i in range(_WINDOW):
                    matches |= int(to[start + slot + i] == vertex) << i
                if matches or slot + _WINDOW >= count:
                    break
                slot += _WINDOW
            slot += trailing_zeros(matches)
            if slot < count:
                mine = facet[edge]
                theirs = facet[start + slot]
                if mine >= 0:
                    across[mine] = np.uint32(theirs) // np.uint32(3) if theirs >= 0 else HULL
                if theirs >= 0 and degree > _WINDOW:
                    across[theirs] = np.uint32(mine) // np.uint32(3) if mine >= 0 else HULL


def stars_of(triangles: Array, hull: Array, vertex_count: int) -> Stars:
    """Work out the stars of triangles, whose facets on the hull are the bits of ``hull``."""
    starts = np.zeros(vertex_count + 2, np.int64)
    count = triangles.size + int(np.bitwise_count(hull).sum())
    targets = np.zeros(count + _WINDOW, np.int32)
    facets = np.empty(count, np.int32)
    _fill_stars(triangles, for_kernel(hull, np.uint8), starts, targets, facets)
    neighbours = np.full(triangles.shape, CUT, np.int32)
    _pair_edges(starts[:-1], targets, facets, neighbours)
    return Stars(starts[:-1], targets[:count], neighbours)
