"""The hull is closed to within a few roundings: queries at its rim are nudged towards its centre.

That serves two kinds of query. One lies just outside. The other lies in a *sliver*, a simplex that is flat to within
rounding. Sites that were meant to be on one line, as on the rim of a turned grid, leave slivers whose corners are
far apart, and interpolating between those would pass over the sites in between.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.barycentric import sorted_corners
from dtl_dist.numerics.geometry.corners import corners_at, point_at
from dtl_dist.numerics.geometry.determinants import cofactors
from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.jit.compiled import Array, Corners, Dim, Point, helper, inlined, kernel, pointer, stack

# Where a query stands.
CLEAR = 0
BEYOND = 1
IN_SLIVER = 2

_ROUNDING = 2.0**-53
_HULL_ROUNDINGS = 16  # a + t (b - a) is off by up to 4, and the centre may be seen at a slant
_MOST_SLACK = 1e-6  # for sites that are only a few roundings apart
_SLIVER_ROUNDINGS = 64  # a turn rounds each coordinate three times, and its terms may be larger than their sum
_SHORTEST_SLIVER = 1e-9  # of the coordinates' size: a nudge would carry a query right past a shorter one
_NUDGES = (1, 8, 64)  # in slacks; the last passes the thickest sliver


@dataclass(frozen=True)
class Hull:
    """What point location needs to know of the whole hull."""

    anchors: Array  # (p + 1, p): the centre, and then the centre moved along each axis by the size of its coordinates
    slack: float  # a query is inside if moving it this fraction of the way to the centre brings it in

    @classmethod
    def of(cls, hull_points: Array) -> "Hull":
        """Measure the hull of these points.

        The slack amounts to a few roundings of the coordinates where the hull is narrowest.
        """
        points = hull_points[np.lexsort(hull_points.T)]
        size = np.abs(points).max(axis=0)
        centre = (points / size).mean(axis=0)
        spread = np.linalg.svd(points / size - centre, compute_uv=False)[-1] / np.sqrt(len(points))
        slack = _HULL_ROUNDINGS * _ROUNDING / max(spread, 1e-300)
        anchors = np.vstack([centre, centre - np.diag(np.where(centre > 0, 1, -1))]) * size
        return cls(anchors, float(min(slack, _MOST_SLACK)))

    def nudged(self, queries: Array, slacks: float) -> Array:
        """The queries, moved towards the centre by so many slacks."""
        return queries + min(slacks * self.slack, 0.5) * (self.anchors[0] - queries)

    def settle(
        self, queries: Array, standing: Array, standing_of: Callable[[Array], Array], tolerance: float = 1.0
    ) -> tuple[Array, Array]:
        """Find the rows that a nudge helps, and return them with the places to evaluate them at.

        ``standing`` says where each query stands, and ``standing_of`` tells that for other points. ``tolerance``
        multiplies how far outside a query may be.
        """
        rows = np.flatnonzero(standing)
        places = queries.take(rows, axis=0)
        standing = standing.take(rows)
        is_moved = standing == BEYOND
        if is_moved.any():
            places[is_moved] = self.nudged(places[is_moved], tolerance)
            standing[is_moved] = standing_of(places[is_moved])
            is_moved &= standing != BEYOND
        waiting = np.flatnonzero(standing == IN_SLIVER)
        for slacks in _NUDGES:
            if len(waiting):
                tried = self.nudged(places[waiting], slacks)
                is_clear = standing_of(tried) == CLEAR
                places[waiting[is_clear]] = tried[is_clear]
                is_moved[waiting[is_clear]] = True
                waiting = waiting[~is_clear]
        return rows[is_moved], places[is_moved]


@helper
def flat_corners(corners: Corners, anchors: Corners) -> int:
    """Return a bit for each corner that is within rounding of the plane of the facet opposite. A sliver has some."""
    p = len(corners) - 1
    normals = cofactors(corners[1:], corners[0])  # of the facets opposite corners 1 to p
    margins = stack(8, np.float64)  # the volume that rounding could sweep over each facet
    for k in range(p + 1):
        margins[k] = 0.0
    volume = 0.0
    is_long = False
    for j in range(p):
        low = high = corners[0][j]
        for k in range(p):
            low = min(low, corners[k + 1][j])
            high = max(high, corners[k + 1][j])
        is_long |= high - low > _SHORTEST_SLIVER * abs(anchors[j + 1][j] - anchors[0][j])
        rounding = _SLIVER_ROUNDINGS * _ROUNDING * max(-low, high)
        last = 0.0
        for k in range(p):
            margins[k + 1] += rounding * abs(normals[k][j])
            last += normals[k][j]
        margins[0] += rounding * abs(last)
        volume += (corners[1][j] - corners[0][j]) * normals[0][j]
    bits = 0
    for k in range(p + 1):
        bits |= (abs(volume) < margins[k] < np.inf) << k
    return bits if is_long else 0


@inlined
def _is_plainly_thick(corners: Corners) -> bool:
    """Tell cheaply that a simplex is no sliver, in whatever order its corners come. False settles nothing."""
    p = len(corners) - 1
    normals = cofactors(corners[1:], corners[0])
    volume = 0.0
    bound = 2.0  # leaves room for the rounding of the volume
    roundings = 0.0
    for j in range(p):
        low = high = corners[0][j]
        for k in range(p):
            low = min(low, corners[k + 1][j])
            high = max(high, corners[k + 1][j])
        volume += (corners[1][j] - corners[0][j]) * normals[0][j]
        bound *= (j + 1) * (high - low)  # p! times the box bounds every determinant in it
        roundings += max(-low, high) / (high - low)
    return abs(volume) > _SLIVER_ROUNDINGS * _ROUNDING * roundings * bound


@helper
def standing_in(corners: Corners, query: Point, anchors: Corners) -> int:
    """Tell where a query in this simplex stands. At a corner it is clear, as it has that site's own value."""
    if not flat_corners(corners, anchors):
        return CLEAR
    for corner in corners:
        if corner == query:
            return CLEAR
    return IN_SLIVER


@helper
def corners_of(anchors: Array, dim: Dim) -> Corners:
    """Return the rows of ``Hull.anchors``, as kernels take them."""
    rows = stack(8, np.int32)
    for k in range(len(dim) + 1):
        rows[k] = k
    return corners_at(pointer(anchors), rows, 0, dim)


@kernel
def _fill_standing(
    points: Array, simplices: Array, anchor_points: Array, queries: Array, found: Array, out: Array, dim: Dim
) -> None:
    anchors = corners_of(anchor_points, dim)
    ids = stack(8, np.int32)
    for i in range(len(queries)):
        first = found[i] * (len(dim) + 1)
        if found[i] < 0:
            out[i] = BEYOND
        elif _is_plainly_thick(corners_at(pointer(points), pointer(simplices), first, dim)):
            out[i] = CLEAR
        else:
            corners = sorted_corners(pointer(points), pointer(simplices), first, ids, dim)
            out[i] = standing_in(corners, point_at(pointer(queries), i, dim), anchors)


def standing_of(points: Array, simplices: Array, hull: Hull, queries: Array, found: Array) -> Array:
    """Tell where each query stands, given the simplex that it was ``found`` in, or a negative number."""
    out = np.empty(len(queries), np.int8)
    _fill_standing(points, simplices, hull.anchors, queries, found, out, dim_of(points))
    return out
