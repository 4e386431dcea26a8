"""Which side of each contour is higher, and how far the ground may rise on that side and fall on the other.

Edge e of a contour is two *arrows*: number 2e runs forwards, and 2e + 1 backwards. Each has a triangle on its left.
"""

from dataclasses import dataclass

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.lines.near import components
from dtl_dist.numerics.geometry.lines.tuning import Contours
from dtl_dist.numerics.geometry.rows import find_rows, groups
from dtl_dist.numerics.jit.compiled import Array


def _angles(offsets: Array) -> Array:
    return np.arctan2(offsets[:, 1], offsets[:, 0])


@dataclass(frozen=True)
class _Arrows:
    points: Array
    tails: Array

    @cached_property
    def back(self) -> Array:
        return np.arange(len(self.tails)) ^ 1

    @cached_property
    def turns(self) -> Array:
        """The other arrow that leaves each one's tail: itself at the end of a contour, and -1 at a junction."""
        order = np.argsort(self.tails, kind="stable")
        degrees = np.bincount(self.tails)
        firsts, own = (np.cumsum(degrees) - degrees)[self.tails], degrees[self.tails]
        return np.where(own > 2, -1, np.where(order[firsts] == self.back ^ 1, order[firsts + own - 1], order[firsts]))

    @cached_property
    def sides(self) -> Array:
        """A number for each arrow, which those share that follow one another."""
        arrows = np.flatnonzero((self.turns >= 0) & (self.turns != self.back ^ 1))
        return components(np.column_stack([arrows, self.turns[arrows] ^ 1]), len(self.tails))

    def voted(self, signs: Array) -> Array:
        """For each arrow: 1 if the signs along its contour say that its left is higher, -1 if lower, or else 0."""
        votes, voters = (np.bincount(self.sides, each)[self.sides] for each in (signs, np.abs(signs)))
        leads = votes - votes[self.back]
        return np.where(np.abs(leads) > Contours.clear_vote * (voters + voters[self.back]), np.sign(leads), 0)

    def sectors(self, uphill: Array) -> Array:
        """For each point, the first angle and the width of the sector in which the ground is higher; or 0 and 0."""
        angles = _angles(self.points[self.tails[self.back]] - self.points[self.tails])
        is_end = self.turns == self.back ^ 1
        arrows = np.flatnonzero((self.turns >= 0) & ((uphill > 0) | (is_end & (uphill < 0))))
        starts = angles[arrows] + np.pi * (uphill[arrows] < 0)
        widths = np.where(is_end[arrows], np.pi, (angles[self.turns[arrows]] - starts) % (2 * np.pi))
        out = np.zeros((len(self.points), 2))
        out[self.tails[arrows]] = np.column_stack([starts, widths])
        return out


def _uphill(arrows: _Arrows, corners: Array, rises: Array) -> Array:
    """The third corners beside a contour vote. Where all are at its own level, they tell what they know of theirs."""
    uphill = arrows.voted(np.nan_to_num(np.sign(rises)))
    middles = 0.5 * arrows.points[arrows.tails] + 0.5 * arrows.points[arrows.tails[arrows.back]]
    for _ in range(Contours.most_rounds):
        asking = np.flatnonzero((uphill == 0) & (rises == 0))
        if not len(asking):
            break
        starts, widths = arrows.sectors(uphill)[corners[asking]].T
        turns = (_angles(middles[asking] - arrows.points[corners[asking]]) - starts) % (2 * np.pi)
        signs = np.zeros(len(rises))
        signs[asking] = np.sign(widths - turns) * (widths > 0)
        uphill = np.where(uphill == 0, arrows.voted(signs), uphill)
    return uphill


def _intervals(arrows: _Arrows, uphill: Array, steps: Array, levels: Array, ladder: Array) -> Array:
    """On the left of each arrow: that to the contours which it faces. A summit faces none, and has the other side's."""
    faced = np.zeros(len(uphill))
    facing = np.flatnonzero(steps * uphill > 0)
    for side, rows in groups(arrows.sides[facing], len(faced)).items():
        faced[side] = np.quantile(np.abs(steps[facing[rows]]), 0.5, method="lower")
    faced = faced[arrows.sides]
    rungs = np.searchsorted(ladder, levels)
    above, below = (np.abs(ladder[np.clip(rungs + step, 0, len(ladder) - 1)] - levels) for step in (1, -1))
    intervals = np.where(faced > 0, faced, np.maximum(faced[arrows.back], np.where(uphill > 0, above, below)))
    return np.where(intervals > 0, intervals, np.maximum(above, below))


def leeway_on_contours(points: Array, values: Array, edges: Array, corners: Array, ladder: Array) -> Array:
    """Work out the first four of the leeway of the contours' vertices: see ``kriging.leeway``. Other points get NaN.

    ``corners`` (edges, 2) are the third ones on the left and the right of each edge, or -1. The levels ascend.
    """
    arrows, corners = _Arrows(points, edges.ravel()), corners.ravel()
    levels = values[arrows.tails]
    rises = np.where(corners >= 0, values[corners] - levels, np.nan)
    uphill = _uphill(arrows, corners, rises)
    intervals = _intervals(arrows, uphill, np.where(np.isin(corners, edges), rises, np.nan), levels, ladder)
    rooms = np.full((len(points), 2), np.nan)
    for column, sign in enumerate((-1, 1)):
        np.fmax.at(rooms[:, column], arrows.tails, np.where(uphill == sign, intervals, intervals[arrows.back]))
    return np.column_stack([rooms, arrows.sectors(uphill)])


def with_neighbours(leeway: Array, values: Array, pairs: Array) -> Array:
    """Give a leeway to the points next to the contours too, in these pairs (n, 2) of a vertex and a neighbour.

    Each may reach the levels round it. One that is further from a contour than its interval shows that the contours
    there do not bound the ground, and gets none.
    """
    vertices, sites = pairs[np.isfinite(leeway[pairs[:, 0], 0]) & np.isnan(leeway[pairs[:, 1], 0])].T
    rises = values[sites] - values[vertices]
    below, above = leeway[vertices, :2].T
    rooms = np.full((len(leeway), 2), np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(rooms[:, 0], sites, np.where(rises > 0, rises, below + rises))
        np.minimum.at(rooms[:, 1], sites, np.where(rises < 0, -rises, above - rises))
    is_bounded = (np.isfinite(rooms) & (rooms >= 0)).all(axis=1, keepdims=True)
    return np.where(is_bounded, np.pad(rooms, [(0, 0), (0, 2)]), leeway)


def enclosed(leeway: Array, points: Array, values: Array, pairs: Array, edges: Array) -> Array:
    """Tell for the lower and the higher side of each point (points, 2) how much of the ground leads to its own level.

    The pairs (n, 2) are the contours' vertices with their neighbours, and the ``edges`` are the contours' own.
    """
    vertices, others = pairs[leeway[pairs[:, 0], 3] > 0].T
    is_across = find_rows(np.column_stack([vertices, others]), np.concatenate([edges, edges[:, ::-1]])) < 0
    offsets = points[others] - points[vertices]
    starts, widths = leeway[vertices, 2:4].T
    is_higher = (_angles(offsets) - starts) % (2 * np.pi) < widths
    areas = is_across * (offsets**2).sum(axis=1)  # so that the little bays of a winding contour count for little
    sums = np.zeros((len(points), 2, 2))
    is_level = values[others] == values[vertices]
    np.add.at(sums, (vertices, is_higher.astype(int)), np.column_stack([areas * is_level, areas]))
    tails, heads = np.concatenate([edges, edges[:, ::-1]]).T
    for _ in range(Contours.along):
        np.add.at(sums, tails, sums[heads])
    return np.asarray(np.divide(sums[:, :, 0], sums[:, :, 1], out=np.zeros((len(points), 2)), where=sums[:, :, 1] > 0))
