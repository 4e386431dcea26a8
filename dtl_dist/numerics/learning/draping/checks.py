"""Hold the heights that lines state against the readings beside them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import InputError, warn
from dtl_dist.numerics.geometry.lines.near import PointIndex
from dtl_dist.numerics.geometry.lines.network import Network
from dtl_dist.numerics.geometry.lines.pieces import name_place
from dtl_dist.numerics.geometry.lines.tuning import HeightChecks
from dtl_dist.numerics.jit.compiled import Array


@dataclass(frozen=True)
class Beside:
    vertices: Array
    readings: Array  # (vertices, nearest), nearest first
    whole: float  # the range of the readings

    @classmethod
    def of(cls, network: Network, is_wanted: Array, points: Array, values: Array, whole: float) -> Beside:
        """Find the readings beside some of the vertices, among the scaled points that have these values."""
        vertices = np.flatnonzero(is_wanted)
        vertices = vertices[:: len(vertices) // HeightChecks.most_checked + 1]
        if len(points) < 3:
            return cls(vertices[:0], np.empty((0, 2)), whole)
        near = PointIndex(points).within(network.points[vertices], np.inf, min(HeightChecks.compared, len(points)))
        nearest, last = (np.hypot(*(points[near[:, rank]] - network.points[vertices]).T) for rank in (0, -1))
        # From outside a cluster, its nearest readings are all about as far.
        is_beside = (nearest <= HeightChecks.beside * network.gauge.spacing) & (2 * nearest <= last)
        return cls(vertices[is_beside], values[near[is_beside]], max(whole, float(np.ptp(values))))

    @property
    def tolerance(self) -> float:
        """Heights that differ by less than this are the same, as far as the readings could tell."""
        jumps = np.abs(self.readings[:, 1] - self.readings[:, 0])
        return HeightChecks.noise_share * float(np.median(jumps)) if len(jumps) else 0.0

    def check(self, network: Network, heights: Array, is_zero: Array, is_trusted: bool) -> None:
        """Refuse heights that are far from the readings, unless they are trusted; and warn of those that stand clear.

        ``is_zero`` tells, by their numbers, the lines whose Z is 0 throughout.
        """
        if not len(self.vertices) or not self.whole:
            return
        low, high = self.readings.min(axis=1), self.readings.max(axis=1)
        own = heights[self.vertices]
        misses = np.maximum(np.maximum(low - own, own - high), 0)
        # Flat ground, or readings that are rounded, have no relief of their own.
        least = max(float(np.median(high - low)), self.whole / HeightChecks.compared**2)
        reliefs = np.maximum(high - low, least)

        def complaint(row: int) -> str:
            return (
                f"a height of {own[row]:.6g} at {name_place(network.places[self.vertices[row]])}, "
                f"where the readings beside it run from {low[row]:.6g} to {high[row]:.6g}"
            )

        rows = np.full(len(heights), -1)
        rows[self.vertices] = np.arange(len(own))
        rows, lines = rows[network.numbers].ravel(), np.repeat(network.lines, 2)
        is_checked = (rows >= 0) & network.given.has_heights[lines]
        rows, lines = rows[is_checked], lines[is_checked]
        standing = np.bincount(lines, misses[rows] > HeightChecks.clear * reliefs[rows], network.given.numbers)
        is_clear = 2 * standing > np.bincount(lines, minlength=network.given.numbers)
        is_wrong = misses > HeightChecks.far * np.sqrt(reliefs * self.whole)
        is_wrong[rows[(is_clear & is_zero)[lines]]] = True
        if is_wrong.any() and not is_trusted:
            raise InputError(
                f"a line has {complaint(int(np.argmax(misses * is_wrong)))}. If its heights are placeholders, or in "
                "another unit or datum, give --line-heights none to drape it, or --line-heights COLUMN; "
                "if they are right, --line-heights vertices, or their column's name"
            )
        if is_clear.any():
            rows = rows[is_clear[lines]]
            message = (
                f"{is_clear.sum():,} lines stand well clear of the readings, such as one with "
                f"{complaint(int(rows[np.argmax(misses[rows])]))}; if that is no ditch or wall, see --line-heights"
            )
            warn(message)
