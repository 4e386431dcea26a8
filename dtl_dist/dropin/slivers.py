"""Peel the slivers off a whole mesh's hull, as Qhull does: libraries that take a ``Delaunay`` fail on them."""

import numpy as np

from dtl_dist.numerics.geometry.barycentric import sorted_corners
from dtl_dist.numerics.geometry.corners import corners_at
from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.geometry.hull import Hull, corners_of, flat_corners
from dtl_dist.numerics.jit.compiled import Array, Dim, kernel, pointer, stack


@kernel
def _peel(
    points: Array, simplices: Array, neighbours: Array, anchor_points: Array, uses: Array, waiting: Array,
    is_kept: Array, dim: Dim,
) -> None:  # fmt: skip
    """Drop each simplex that is flat against a facet which faces outwards, unless a vertex has no other."""
    size = len(dim) + 1
    anchors = corners_of(anchor_points, dim)
    ids = stack(8, np.int32)
    for cell in range(len(simplices)):
        for k in range(size):
            uses[simplices[cell, k]] += 1
    for first in range(len(simplices)):
        waiting[0] = first
        count = 1
        while count:
            count -= 1
            cell = waiting[count]
            outwards = 0
            for k in range(size):
                outwards |= (neighbours[cell, k] < 0 or not is_kept[neighbours[cell, k]]) << k
            if not (outwards and is_kept[cell]):
                continue
            corners = corners_at(pointer(points), pointer(simplices), cell * size, dim)
            is_dropped = (outwards & flat_corners(corners, anchors)) != 0
            # Queries see the corners in this order, and must be nudged out of whatever is dropped.
            in_order = sorted_corners(pointer(points), pointer(simplices), cell * size, ids, dim)
            is_dropped &= flat_corners(in_order, anchors) != 0
            for k in range(size):
                is_dropped &= uses[simplices[cell, k]] > 1
            for k in range(size if is_dropped else 0):
                is_kept[cell] = False
                uses[simplices[cell, k]] -= 1
                if not outwards >> k & 1:
                    waiting[count] = neighbours[cell, k]
                    count += 1


def without_slivers(points: Array, simplices: Array, neighbours: Array, hull: Hull) -> Array:
    is_kept = np.ones(len(simplices), bool)
    uses = np.zeros(len(points), np.int32)
    waiting = np.empty(neighbours.size, np.int32)
    _peel(points, simplices, neighbours, hull.anchors, uses, waiting, is_kept, dim_of(points))
    return is_kept
