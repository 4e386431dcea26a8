"""Contours: which lines they are, how far apart, and how far they let the ground stray from the flat surface."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dtl_dist.geometry.rows import groups
from dtl_dist.jit.compiled import Array
from dtl_dist.lines.given import DRY, Breaklines
from dtl_dist.lines.near import components

PIECES_ACROSS = 2  # pieces along a contour, for each distance from one to the next
_FEWEST_ACROSS = 16  # such distances across the map, however few the contours are
_FEWEST_LEVELS = 3  # beside many readings: two level lines are as likely the foot and the top of a wall
_CLEAR_VOTE = 0.5  # of the corners beside a contour that are off its level, which must agree on its higher side


@dataclass(frozen=True)
class Contouring:
    """This says which lines are contours, and how close they are."""

    is_contour: Array  # by the line's number
    distance: float  # the usual one between two, in scaled coordinates
    prevail: bool  # whether they say more of the ground than the other readings do


def contouring(given: Breaklines, box: Array, scale: Array, readings: int) -> Contouring | None:
    """Find the contours among some lines, beside so many other readings in a box. None if there are none."""
    is_level = np.isfinite(given.levels[given.lines]) & (given.waters == DRY)
    level = given.take(is_level)
    levels = len(np.unique(level.ends[:, 0, 2]))
    length = math.fsum(level.lengths(scale))
    sloping = math.fsum(given.lengths(scale)[given.has_heights[given.lines] & (given.waters == DRY) & ~is_level])
    if levels < 2 or length < sloping:  # among surveyed lines, some are level by chance
        return None
    places = np.vstack([box, level.ends[:, :, :2].reshape(-1, 2)])
    sides = np.ptp(places, axis=0) / scale
    distance = min(float(sides.prod()) / length, float(sides.max()) / _FEWEST_ACROSS)
    prevail = PIECES_ACROSS * length / distance > readings
    if levels < _FEWEST_LEVELS and not prevail:
        return None
    return Contouring(np.bincount(level.lines, minlength=given.numbers) > 0, distance, prevail)


def _sides(edges: Array, count: int) -> tuple[Array, Array, Array]:
    """Follow chains of edges. Edge e runs forwards as number 2e and backwards as 2e + 1, each with a side on its left.

    Returns the side of each, the vertices that have just two edges, and the two (n, 2) that leave each of those.
    """
    tails = edges.ravel()
    order = np.argsort(tails, kind="stable")
    degrees = np.bincount(tails, minlength=count)
    inner = np.flatnonzero(degrees == 2)
    leaving = order[(np.cumsum(degrees) - degrees)[inner, None] + [0, 1]]
    follows = np.concatenate([leaving ^ [1, 0], leaving ^ [0, 1]])
    return components(follows, len(tails)), inner, leaving


def _next_levels(ladder: Array, levels: Array, sign: int) -> Array:
    """How far it is to the next level above or below, or 0 if there is none."""
    return np.abs(ladder[np.clip(np.searchsorted(ladder, levels) + sign, 0, len(ladder) - 1)] - levels)


def leeway_on_contours(points: Array, edges: Array, levels: Array, beside: Array, ladder: Array) -> Array:
    """Work out the leeway (vertices, 4) of the contours' vertices: see ``prediction.leeway``. Others get NaN.

    ``levels`` are those of the vertices. ``beside`` (edges, 2, 2) has, for the left and the right of each edge, the
    value at the third corner of its triangle; and that again if the corner is on a contour too. Either may be NaN.
    """
    sides, inner, leaving = _sides(edges, len(points))
    count = sides.max() + 1
    own = levels[edges.ravel()]
    rises, steps = (beside.reshape(-1, 2) - own[:, None]).T
    signs = np.nan_to_num(np.sign(rises))
    across = np.empty(count, np.int64)  # the other side of the same contour
    across[sides] = sides[np.arange(len(sides)) ^ 1]
    votes, voters = np.bincount(sides, signs, count), np.bincount(sides, np.abs(signs), count)
    margins = votes - votes[across]
    uphill = np.where(np.abs(margins) > _CLEAR_VOTE * (voters + voters[across]), np.sign(margins), 0)

    # A side's interval is that to the contours which it faces. On a summit it faces none, and has the other side's.
    intervals = np.zeros(count)
    facing = np.flatnonzero(steps * uphill[sides] > 0)
    for side, rows in groups(sides[facing], count).items():
        intervals[side] = np.quantile(np.abs(steps[facing[rows]]), 0.5, method="lower")
    above, below = (_next_levels(ladder, own, sign) for sign in (1, -1))
    to_next = np.where(uphill[sides] > 0, above, below)
    reach = np.where(intervals[sides] > 0, intervals[sides], np.maximum(intervals[across][sides], to_next))
    reach = np.where(reach > 0, reach, np.maximum(above, below))

    out = np.full((len(points), 4), np.nan)
    either = np.zeros(len(points))
    np.maximum.at(either, edges.ravel(), np.maximum(reach, reach[np.arange(len(sides)) ^ 1]))
    on = np.unique(edges)
    out[on] = either[on, None] * [1, 1, 0, 0]
    # The higher ground lies anticlockwise from the edge that leaves with it on its left, up to the other edge.
    leaving = np.where(uphill[sides[leaving[:, :1]]] > 0, leaving, leaving[:, ::-1])
    is_known = uphill[sides[leaving[:, 0]]] > 0
    inner, leaving = inner[is_known], leaving[is_known]
    offsets = points[edges.ravel()[leaving ^ 1]] - points[inner, None]
    start, stop = np.arctan2(offsets[:, :, 1], offsets[:, :, 0]).T
    out[inner] = np.column_stack([reach[leaving[:, 1]], reach[leaving[:, 0]], start, (stop - start) % (2 * np.pi)])
    return out
