"""Which lines are contours, and how far apart they are."""

import math
from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.lines.given import DRY, Breaklines
from dtl_dist.numerics.geometry.lines.tuning import Contours
from dtl_dist.numerics.jit.compiled import Array


@dataclass(frozen=True)
class Contouring:
    """Which lines are contours, and how close they are."""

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
    distance = min(float(sides.prod()) / length, float(sides.max()) / Contours.fewest_across)
    prevail = Contours.pieces_across * length / distance > readings
    if levels < Contours.fewest_levels and readings > max(
        len(level.ends) / Contours.outnumbered, Contours.spot_heights
    ):
        return None
    return Contouring(np.bincount(level.lines, minlength=given.numbers) > 0, distance, prevail)
