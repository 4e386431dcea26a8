"""One tile of a model, read and ready for queries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from dtl_dist.curved.bend import Places
from dtl_dist.geometry.graph import Graph
from dtl_dist.geometry.hull import standing_of
from dtl_dist.geometry.locate import locate
from dtl_dist.geometry.tile_mesh import Patch
from dtl_dist.gpu.tile import DevicePatch
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import Fit
from dtl_dist.model.tiled import TiledModel
from dtl_dist.store.tiles import Layout, Tiles, scaled


@dataclass
class OpenTile:
    tiles: Tiles
    number: int
    fit: Fit
    patch: Patch
    psi: Array  # at the points of the patch

    @property
    def layout(self) -> Layout:
        return self.tiles.layout

    @cached_property
    def graph(self) -> Graph:
        """Of the patch's points, and after them those of its rings."""
        points = np.concatenate([self.patch.points, scaled(self._read("ring_points"), self.layout.scale)])
        return Graph.of(points, self.patch.simplices, self.patch.own, self._read("ring_edges"))

    @cached_property
    def psi_with_rings(self) -> Array:
        return np.concatenate([self.psi, self._read("ring_psi")])

    @cached_property
    def observed_with_rings(self) -> Array:
        return self.tiles.with_rings("observed", self.number)

    def _read(self, name: str) -> Array:
        return self.tiles.read(name, self.number)

    def places(self, queries: Array, found: Array) -> tuple[Array, Places]:
        """The rows that are inside the hull, and where those are."""
        rows = np.flatnonzero(found >= 0)
        return rows, Places.of(self.patch.points, self.patch.simplices, queries.take(rows, axis=0), found[rows])

    @cached_property
    def on_device(self) -> DevicePatch:
        return DevicePatch(self.patch, self.psi)

    def locate(self, queries: Array) -> Array:
        """The simplex of each query, or a negative number outside the hull."""
        return locate(self.patch, queries, self.layout.hull.anchors)[0]

    def standing(self, queries: Array, found: Array) -> Array:
        """Tell which of the queries are beyond the hull or in a sliver: see ``geometry.hull``."""
        return standing_of(self.patch.points, self.patch.simplices, self.layout.hull, queries, found)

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
    if model.header.fit.has_rings:
        size *= 2

    def load() -> OpenTile:
        return OpenTile(
            model.tiles, tile, model.header.fit, model.tiles.patch(tile), model.tiles.with_halo("psi", tile)
        )

    return model.cached("tile", tile, load, size)
