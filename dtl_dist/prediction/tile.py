"""One tile of a model, read and ready for queries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from dtl_dist.geometry.locate import locate
from dtl_dist.geometry.patch import Patch
from dtl_dist.gpu.sample import DevicePatch
from dtl_dist.jit.compiled import Array
from dtl_dist.model.tiled import TiledModel
from dtl_dist.store.tiles import Layout


@dataclass
class OpenTile:
    layout: Layout
    patch: Patch
    psi: Array  # at the points of the patch

    @cached_property
    def anchors(self) -> Array:
        return np.array(self.layout.anchors)

    @cached_property
    def on_device(self) -> DevicePatch:
        return DevicePatch(self.patch, self.psi)

    def locate(self, queries: Array) -> Array:
        """The simplex of each query, or a negative number outside the hull."""
        return locate(self.patch, queries, self.anchors)[0]

    def longest_edges(self, found: Array) -> Array:
        """Of these simplices, in the features' own units."""
        corners = self.patch.points[self.patch.simplices[found]].transpose(1, 0, 2)
        squares = [(((a - b) * self.layout.scale) ** 2).sum(axis=1) for a, b in combinations(corners, 2)]
        return np.sqrt(np.max(squares, axis=0))

    def is_corner(self, queries: Array, found: Array) -> Array:
        return np.asarray((self.patch.points[self.patch.simplices[found]] == queries[:, None]).all(axis=2).any(axis=1))


def open_tile(model: TiledModel, tile: int) -> OpenTile:
    """Recent tiles are kept."""
    layout = model.layout
    size = 8 * (layout.p + 1) * (layout.counts["simplex"][tile] + layout.counts["halo_simplex"][tile])
    size += 8 * (layout.p + model.header.fit.fields) * layout.counts["vertex"][tile]

    def load() -> OpenTile:
        return OpenTile(layout, model.tiles.patch(tile), model.tiles.with_halo("psi", tile))

    return model.cached("tile", tile, load, size)
