"""The heights at which lines hold their vertices."""

from __future__ import annotations

import numpy as np
import shapely

from dtl_dist.errors import InputError
from dtl_dist.jit.compiled import Array
from dtl_dist.lines.given import NO_LAKE, Breaklines
from dtl_dist.lines.pieces import Gauge, Pieces, inner, name_place

_AGREEMENT = 2e-7  # of the largest height: two that differ by less may be one, rounded to single precision


def _usual_slope(given: Breaklines, gauge: Gauge) -> float:
    """The range of the heights over the extent of the lines. It stands for the slope across a line."""
    heights = given.ends[:, :, 2][np.isfinite(given.ends[:, :, 2])]
    extent = np.ptp(given.ends[:, :, :2] / gauge.scale, axis=(0, 1)).max()
    return float(np.ptp(heights) / extent) if len(heights) else 0.0


def _along_segments(given: Breaklines, pieces: Pieces, gauge: Gauge) -> tuple[Array, Array]:
    """The heights (pieces, 2) at the pieces' ends, and how far the snapping of an end may have moved each."""
    segments = given.ends[pieces.segments]
    step = (segments[:, 1:, :2] - segments[:, :1, :2]) / gauge.scale
    ways = inner((pieces.ends - segments[:, :1, :2]) / gauge.scale, step) / inner(step, step)
    snap = 2 * gauge.on_other_line / np.sqrt(inner(step, step))
    first, last = segments[:, :1, 2], segments[:, 1:, 2]
    heights = np.where(ways == 1, last, first + np.clip(ways, 0, 1) * (last - first))
    at_ends = np.where(ways < snap, first, np.where(ways > 1 - snap, last, np.nan))  # where one end has no height
    slack = np.nan_to_num(np.abs(last - first)) * snap + 2 * gauge.on_other_line * _usual_slope(given, gauge)
    return np.where(np.isnan(heights), at_ends, heights), slack * np.ones(2)


def _in_lakes(given: Breaklines, vertices: Array) -> tuple[Array, Array]:
    """Each pair of a lake and a vertex that is inside it."""
    order = np.argsort(vertices[:, 0])
    east, north = vertices[order].T
    waters = given.waters()
    lakes, flooded = [np.empty(0, int)], [np.empty(0, int)]
    for lake in np.flatnonzero(shapely.area(waters) > 0):
        left, bottom, right, top = waters[lake].bounds
        start, stop = np.searchsorted(east, [left, right])
        rows = start + np.flatnonzero((bottom < north[start:stop]) & (north[start:stop] < top))
        shapely.prepare(waters[lake])
        flooded.append(order[rows[shapely.contains_xy(waters[lake], east[rows], north[rows])]])
        lakes.append(np.full(len(flooded[-1]), lake))
    return np.concatenate(lakes), np.concatenate(flooded)


def heights_of(given: Breaklines, pieces: Pieces, vertices: Array, numbers: Array, gauge: Gauge) -> Array:
    """Return the height of each vertex, or NaN. Raise where two lines, or a line and a lake, disagree."""
    has_heights = np.isfinite(given.ends[pieces.segments, :, 2]).any(axis=1)
    pieces, numbers = pieces.take(np.flatnonzero(has_heights)), numbers[has_heights]
    heights, slack = (each.ravel() for each in _along_segments(given, pieces, gauge))
    is_shore = np.repeat(given.lakes[pieces.segments] != NO_LAKE, 2)
    lakes, flooded = _in_lakes(given, vertices)
    owners = np.r_[numbers.ravel(), flooded]
    heights = np.r_[heights, given.levels[lakes]]
    slack = np.r_[slack, np.zeros(len(lakes))]
    is_water = np.r_[is_shore, np.ones(len(lakes), bool)]

    known = np.flatnonzero(np.isfinite(heights))
    known = known[np.lexsort((heights[known], slack[known], ~is_water[known], owners[known]))]  # the surest first
    numbered, firsts, groups = np.unique(owners[known], return_index=True, return_inverse=True)
    surest = known[firsts]
    excess = np.abs(heights[known] - heights[surest][groups]) - slack[known] - slack[surest][groups]
    if len(known) and excess.max() > _AGREEMENT * np.abs(heights[known]).max():
        worst = np.argmax(excess)
        raise InputError(
            f"breaklines cross or meet at different heights, {heights[surest[groups[worst]]]:.8g} and "
            f"{heights[known[worst]]:.8g}, at {name_place(vertices[owners[known[worst]]])}; "
            "make them agree, or take the heights off one"
        )
    out = np.full(len(vertices), np.nan)
    out[numbered] = heights[surest]
    return out
