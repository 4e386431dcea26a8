"""The heights that lines state for their vertices."""

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.numerics.geometry.lines.given import DRY, Breaklines
from dtl_dist.numerics.geometry.lines.network import Network
from dtl_dist.numerics.geometry.lines.pieces import inner, name_place
from dtl_dist.numerics.jit.compiled import Array

_AGREEMENT = 2e-7  # of the largest height: two that differ by less may be one, rounded to single precision


def _usual_slope(given: Breaklines, scale: Array) -> float:
    """The range of the heights over the extent of the lines. It stands for the slope across a line."""
    heights = given.ends[:, :, 2][np.isfinite(given.ends[:, :, 2])]
    extent = np.ptp(given.ends[:, :, :2] / scale, axis=(0, 1)).max()
    return float(np.ptp(heights) / extent) if len(heights) else 0.0


def _along_segments(network: Network, rows: Array) -> tuple[Array, Array]:
    """The heights (rows, 2) at the ends of some pieces, and how far the snapping of an end may have moved each."""
    pieces, gauge = network.pieces.take(rows), network.gauge
    segments = network.given.ends[pieces.segments]
    step = (segments[:, 1:, :2] - segments[:, :1, :2]) / gauge.scale
    ways = inner((pieces.ends - segments[:, :1, :2]) / gauge.scale, step) / inner(step, step)
    snap = 2 * gauge.on_other_line / np.sqrt(inner(step, step))
    first, last = segments[:, :1, 2], segments[:, 1:, 2]
    heights = np.where(ways == 1, last, first + np.clip(ways, 0, 1) * (last - first))
    at_ends = np.where(ways < snap, first, np.where(ways > 1 - snap, last, np.nan))  # where one end has no height
    across = 2 * gauge.on_other_line * _usual_slope(network.given, gauge.scale)
    slack = np.nan_to_num(np.abs(last - first)) * snap + across
    return np.where(np.isnan(heights), at_ends, heights), slack * np.ones(2)


def stated_heights(network: Network, is_used: Array, tolerance: float) -> Array:
    """Return the height that some of the pieces, or a lake, give each vertex; or NaN.

    Raise where two differ by more than the tolerance. Within it, water has its way.
    """
    given = network.given
    rows = np.flatnonzero(is_used & given.has_heights[network.lines])
    heights, slack = (each.ravel() for each in _along_segments(network, rows))
    is_shore = np.repeat(given.waters[network.pieces.segments[rows]] != DRY, 2)
    lakes, flooded = network.flooded
    owners = np.r_[network.numbers[rows].ravel(), flooded]
    heights = np.r_[heights, given.levels[lakes]]
    slack = np.r_[slack, np.zeros(len(lakes))]
    is_water = np.r_[is_shore, np.ones(len(lakes), bool)]

    known = np.flatnonzero(np.isfinite(heights))
    known = known[np.lexsort((heights[known], slack[known], ~is_water[known], owners[known]))]  # the surest first
    numbered, firsts, groups = np.unique(owners[known], return_index=True, return_inverse=True)
    surest = known[firsts]
    excess = np.abs(heights[known] - heights[surest][groups]) - slack[known] - slack[surest][groups]
    is_off = excess > max(tolerance, _AGREEMENT * np.abs(heights[known]).max(initial=0))
    if is_off.any():
        worst = np.argmax(excess)
        raise InputError(
            f"breaklines cross or meet at different heights, {heights[surest[groups[worst]]]:.8g} and "
            f"{heights[known[worst]]:.8g}, at {name_place(network.places[owners[known[worst]]])}, which is the worst "
            f"of {len(np.unique(groups[is_off])):,} places; make them agree, raise --line-tolerance from "
            f"{tolerance:.2g} to more than their difference, or drape them with --line-heights none"
        )
    out = np.full(len(network.places), np.nan)
    out[numbered] = heights[surest]
    return out
