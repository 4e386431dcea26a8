"""One tile of a model, read and ready for queries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from dtl_dist.curved.bend import Located
from dtl_dist.geometry.graph import Graph
from dtl_dist.geometry.hull import standing_of
from dtl_dist.geometry.locate import locate
from dtl_dist.geometry.tile_mesh import TileMesh
from dtl_dist.gpu.tile import DeviceTile
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import Fit
from dtl_dist.model.tiled import TiledModel
from dtl_dist.store.tiles import Layout, Tiles, scaled


@dataclass
class OpenTile:
    """An open tile has its mesh and Ψ in memory, and reads the rest when it is first needed."""

    tiles: Tiles
    number: int
    fit: Fit
    mesh: TileMesh
    psi: Array  # at the points of the tile's mesh

    @property
    def layout(self) -> Layout:
        """This is the index of all the tiles."""
        return self.tiles.layout

    @cached_property
    def graph(self) -> Graph:
        """This is the graph of the points of the tile's mesh, and after them those of its rings."""
        points = np.concatenate([self.mesh.points, scaled(self._read("ring_points"), self.layout.scale)])
        return Graph.of(points, self.mesh.simplices, self.mesh.own, self._read("ring_edges"))

    @cached_property
    def psi_with_rings(self) -> Array:
        """This is Ψ at the graph's points."""
        return np.concatenate([self.psi, self._read("ring_psi")])

    @cached_property
    def observed_with_rings(self) -> Array:
        """These are the readings at the graph's points."""
        return self.tiles.with_rings("observed", self.number)

    def _read(self, name: str) -> Array:
        return self.tiles.read(name, self.number)

    def find(self, queries: Array, gpu: bool) -> TileQueries:
        """Locate queries that are in curve order. A GPU interpolates Ψ as it does so."""
        if gpu:
            flat, found = self.on_device.interpolate(queries, self.layout.hull.anchors)
            return TileQueries(self, queries, found, flat)
        return TileQueries(self, queries, self.locate(queries))

    @cached_property
    def on_device(self) -> DeviceTile:
        """This is the tile's copy on the GPU."""
        return DeviceTile(self.mesh, self.psi)

    def locate(self, queries: Array) -> Array:
        """Return the simplex of each query, or a negative number outside the hull."""
        return locate(self.mesh, queries, self.layout.hull.anchors)[0]

    def standing(self, queries: Array, found: Array) -> Array:
        """Tell which of the queries are beyond the hull or in a sliver: see ``geometry.hull``."""
        return standing_of(self.mesh.points, self.mesh.simplices, self.layout.hull, queries, found)

    def longest_edges(self, found: Array) -> Array:
        """Measure the longest edge of each of these simplices, in the features' own units."""
        corners = self.mesh.points[self.mesh.simplices[found]].transpose(1, 0, 2)
        squares = [(((a - b) * self.layout.scale) ** 2).sum(axis=1) for a, b in combinations(corners, 2)]
        return np.sqrt(np.max(squares, axis=0))

    def is_corner(self, queries: Array, found: Array) -> Array:
        """Tell which queries are at a corner of their simplex."""
        return np.asarray((self.mesh.points[self.mesh.simplices[found]] == queries[:, None]).all(axis=2).any(axis=1))


@dataclass
class TileQueries:
    """Some queries have been located in a tile. What several quantities need of them is worked out once."""

    tile: OpenTile
    queries: Array
    found: Array  # the simplex of each, or a negative number outside the hull
    flat: Array | None = None  # Ψ interpolated linearly, if the GPU has done that

    @cached_property
    def rows(self) -> Array:
        """These rows are inside the hull."""
        return np.flatnonzero(self.found >= 0)

    @cached_property
    def located(self) -> Located:
        """This has the corners and weights of those rows."""
        mesh = self.tile.mesh
        return Located.of(mesh.points, mesh.simplices, self.queries.take(self.rows, axis=0), self.found[self.rows])


def open_tile(model: TiledModel, tile: int) -> OpenTile:
    """Open one tile of a model. Recent tiles are kept."""
    layout = model.layout
    size = 8 * (layout.p + 1) * (layout.counts["simplex"][tile] + layout.counts["halo_simplex"][tile])
    size += 8 * (layout.p + model.header.fit.fields) * layout.counts["vertex"][tile]
    if model.header.fit.has_rings:
        size *= 2

    def load() -> OpenTile:
        return OpenTile(model.tiles, tile, model.header.fit, model.tiles.mesh(tile), model.tiles.with_halo("psi", tile))

    return model.cached("tile", tile, load, size)
