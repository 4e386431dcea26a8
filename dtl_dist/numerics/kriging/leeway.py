"""Contours bound the ground between them, or another would have been drawn.

A vertex's *leeway* is a row of six: how far the surface may bend below the flat one there, and how far above; for a
vertex of a contour the sector in which the ground is higher, as its first angle and its width, where 0 is none; and how
*enclosed* the ground is on its lower side and on its higher, from 0 on a slope to 1 on a summit or a valley floor.
In the sector the surface may only rise, and outside it only fall. Blended over a simplex, that keeps it between the
levels, continuous, and exactly on each contour.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.rows import find_points
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import Located
from dtl_dist.numerics.kriging.surface import LearntSurface
from dtl_dist.numerics.kriging.tuning import Banding
from dtl_dist.numerics.kriging.variogram import TINY


@dataclass(frozen=True)
class Leeway:
    """How far contours let the surface stray from the flat one, at the sites that they bound."""

    points: Array  # scaled: the contours' vertices, and the sites next to them
    rows: Array  # (points, LEEWAY_ENTRIES)
    free: Array  # the row of any other site, which bounds nothing

    def take(self, rows: Array | slice) -> Leeway:
        return Leeway(self.points[rows], self.rows[rows], self.free)

    def at(self, points: Array) -> Array:
        return np.asarray(np.vstack([self.rows, self.free])[find_points(points, self.points)])


def softly_within(values: Array, limits: Array) -> Array:
    """Leave small values as they are, and let large ones approach the limits."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.nan_to_num(values / (1 + np.abs(values / limits) ** Banding.knee) ** (1 / Banding.knee))


def truncated_mean(means: Array, std: Array, low: Array, high: Array) -> Array:
    """Return the mean of a normal variable that is known to lie between two limits."""
    from scipy.special import erfcx  # which every command would wait for

    signs = np.where(low + high > 2 * means, 1, -1)  # mirrored, so that the nearer limit is the lower
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        near, far = np.sort(signs * (np.array([low, high]) - means) / (std * np.sqrt(2)), axis=0)
        fall = (near - far) * (near + far)
        shifts = np.sqrt(2 / np.pi) * -np.expm1(fall) / (erfcx(near) - np.exp(fall) * erfcx(far))
        return np.asarray(np.clip(means + signs * std * np.nan_to_num(shifts), low, high))


@dataclass(frozen=True)
class LevelBand:
    """The band that the contours leave to the ground at some queries, for a model's one field."""

    points: Array  # of the mesh
    leeway: Array  # at those
    surface: LearntSurface
    located: Located

    @cached_property
    def _leeway(self) -> Array:
        return np.asarray(self.leeway[self.located.corners].transpose(2, 0, 1))

    @cached_property
    def _angles(self) -> Array:
        """From each corner (2, queries, 3): how far into its lower sector the query is, and into its higher."""
        start, width = self._leeway[2:4]
        offsets = self.located.queries[:, None] - self.points[self.located.corners]
        turns = (np.arctan2(offsets[:, :, 1], offsets[:, :, 0]) - start) % (2 * np.pi)
        inside = np.array([np.minimum(turns - width, 2 * np.pi - turns), np.minimum(turns, width - turns)])
        return np.where(width > 0, np.clip(inside, 0, np.pi / 2), np.pi / 2)

    @cached_property
    def _opened(self) -> Array:
        """From each corner: how far the query has the leeway of its lower side, and of its higher."""
        opened = np.minimum(self._angles / Banding.opening, 1)
        return np.asarray(opened * (2 - opened))

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """The lowest bend and the highest."""
        below, above = (self.located.blend(each) for each in self._leeway[:2] * self._opened)
        return -below, above

    def bends(self, bends: Array, std: Array) -> Array:
        """Return the bends to be expected, given that the ground is in the band."""
        across = self.located.distances(self.points) * np.sin(self._angles.max(axis=0))
        clearance = self.located.blend(across) / self.surface.spacing
        doubt = Banding.doubt * std * clearance / np.hypot(clearance, Banding.sure)
        low, high = self._limits
        room = -low * high / (high - low + TINY)
        on_a_slope = softly_within(doubt, Banding.most_doubt * np.hypot(room, bends))
        enclosed = self.located.blend((self._leeway[4:] * self._opened).sum(axis=0))
        return truncated_mean(bends, on_a_slope + enclosed * (doubt - on_a_slope), low, high)

    def std(self, bends: Array, std: Array) -> Array:
        """Keep what error bars have beyond the noise within the interval.

        Where a bend leaves the band, the patches were wrong by that much at least.
        """
        below, above, _, width = self._leeway[:4]
        widest = Banding.widest_bar * self.located.blend(np.where(width > 0, np.maximum(below, above), below + above))
        surface = self.surface
        noise = surface.variogram.nugget * surface.scales[0].factor + surface.scales[0].repeat_variance
        noise = np.minimum(noise, std**2)
        rest = np.sqrt(std**2 - noise + (bends - np.clip(bends, *self._limits)) ** 2)
        return np.asarray(np.sqrt(noise + (rest * widest / (rest + widest + TINY)) ** 2))
