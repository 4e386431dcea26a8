"""Contours bound the ground between them, or another would have been drawn.

A vertex's *leeway* is a row of four: how far the surface may bend below the flat one there, and how far above; and for
a vertex of a contour the sector in which the ground is higher, as its first angle and its width. A width of 0 is none.
In that sector the surface may only rise, and outside it only fall. Blended over a simplex, that keeps it between the
levels, continuous, and exactly on each contour.
"""

from __future__ import annotations

import numpy as np

from dtl_dist.curved.located import Located
from dtl_dist.jit.compiled import Array
from dtl_dist.prediction.tile import OpenTile

_OPENING = 0.25  # radians from a contour, over which its leeway opens: far steeper than the ground leaves it
_KNEE = 4  # the higher, the later a bend begins to give way to its limit
_WIDEST_BAR = 0.35  # of the interval: two of these span most of it, wherever in it the surface is
_STEP = 1e-5  # of the distance to the corners, for the gradient


def softly_within(values: Array, limits: Array) -> Array:
    """Leave small values as they are, and let large ones approach the limits."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.nan_to_num(values / (1 + np.abs(values / limits) ** _KNEE) ** (1 / _KNEE))


def bounded(tile: OpenTile, located: Located, bends: Array) -> Array:
    """Keep the bends (queries,) of the one field within the leeway."""
    below, above, start, width = tile.leeway[located.corners].transpose(2, 0, 1)
    offsets = located.queries[:, None] - tile.mesh.points[located.corners]
    turns = (np.arctan2(offsets[:, :, 1], offsets[:, :, 0]) - start) % (2 * np.pi)
    rises = bends[:, None] > 0
    inside = np.where(rises, np.minimum(turns, width - turns), np.minimum(turns - width, 2 * np.pi - turns))
    opened = np.where(width > 0, np.clip(inside / _OPENING, 0, 1), 1)
    return softly_within(bends, np.abs(located.blend(np.where(rises, above, below) * opened * (2 - opened))))


def bounded_gradients(tile: OpenTile, located: Located, bends: Array, gradients: Array, of_weights: Array) -> Array:
    """Turn the gradients (queries, 2) of bends into those of the bounded ones, by central differences."""
    steps = np.maximum(_STEP * located.mean_distance(tile.mesh.points), 4 * np.spacing(np.abs(located.queries)).max(1))
    out = np.empty_like(gradients)
    for axis, unit in enumerate(np.eye(2)):
        values, moves = [], []
        for sign in (-1, 1):
            queries = located.queries + sign * steps[:, None] * unit
            moves.append((queries - located.queries)[:, axis])
            there = Located(queries, located.corners, located.weights + moves[-1][:, None] * of_weights[:, :, axis])
            values.append(bounded(tile, there, bends + moves[-1] * gradients[:, axis]))
        out[:, axis] = (values[1] - values[0]) / (moves[1] - moves[0])
    return out


def bounded_std(tile: OpenTile, located: Located, std: Array, bends: Array) -> Array:
    """Keep what error bars (queries,) have beyond the noise within the interval.

    Where the contours cut a bend short, the patches were wrong by that much at least.
    """
    std = np.hypot(std, bends - bounded(tile, located, bends))
    below, above, _, width = tile.leeway[located.corners].transpose(2, 0, 1)
    intervals = located.blend(np.where(width > 0, np.maximum(below, above), below + above))
    surface = tile.fit.surfaces[0]
    noise = np.minimum(surface.variogram.nugget * surface.scales[0].factor + surface.scales[0].repeat_variance, std**2)
    return np.asarray(np.sqrt(noise + softly_within(np.sqrt(std**2 - noise), _WIDEST_BAR * intervals) ** 2))
