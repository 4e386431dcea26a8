"""Spikes that are kept without a mesh. A smooth patch would spread each over a hundred sites, so each gets a peak."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.meshless.neighbours import WideTree
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import lengths
from dtl_dist.numerics.kriging.variogram import TINY


@dataclass(frozen=True)
class Peaks:
    """Each is h (1 − d²/r²)² within r of its site. That is half the way to the nearest other, so none overlap."""

    tree: WideTree
    places: Array
    heights: Array  # (peaks, fields)
    radii: Array

    @classmethod
    def of(cls, sites: Array, is_spike: Array, heights: Array) -> Peaks:
        places = sites[is_spike]
        near = WideTree(sites).nearest(places, 2)
        return cls(WideTree(places), places, heights, lengths(sites[near] - places[:, None]).max(axis=1) / 2)

    def at(self, queries: Array) -> tuple[Array, Array]:
        """Return the values (queries, fields) and gradients (queries, fields, p)."""
        peak = self.tree.nearest(queries, 1)[:, 0]
        radii = self.radii[peak, None] + TINY
        offsets = np.clip(queries - self.places[peak], -radii, radii) / radii
        room = np.maximum(1 - (offsets**2).sum(axis=1, keepdims=True), 0)
        return self.heights[peak] * room**2, -4 * self.heights[peak, :, None] * (room * offsets / radii)[:, None]
