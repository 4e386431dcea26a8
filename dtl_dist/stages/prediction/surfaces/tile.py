"""One tile of a model, read and ready for queries."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.model.header import Fit
from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.geometry.hull import BEYOND, standing_of
from dtl_dist.numerics.geometry.locate import locate
from dtl_dist.numerics.geometry.tile_mesh import TileMesh
from dtl_dist.numerics.gpu.patches import DeviceGraph, DevicePatches
from dtl_dist.numerics.gpu.tile import DeviceTile
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.bend import Curving, FieldValues
from dtl_dist.numerics.kriging.located import Located
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.surface import LearntSurface
from dtl_dist.numerics.weights import fields_alike, noise_of
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.tiles import MESH_ARRAYS, Layout, Tiles, end_to_end, scaled


class Curved(NamedTuple):
    """Some fields that one curving bends."""

    fields: list[int]
    curving: Curving
    values: FieldValues


@dataclass
class OpenTile:
    """A tile whose mesh and Ψ are in memory. The rest is read when it is first needed."""

    tiles: Tiles
    number: int
    fit: Fit
    mesh: TileMesh
    psi: Array  # at the points of the tile's mesh
    rings: Bundle  # those of their arrays that were read with the mesh
    _surfaces: dict[tuple[bool, bool], list[tuple[LearntSurface, FieldValues]]] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.tiles.layout

    @cached_property
    def graph(self) -> Graph:
        """The graph of the points of the tile's mesh, and after them those of its rings."""
        points = np.concatenate([self.mesh.points, scaled(self._read("ring_points"), self.layout.scale)])
        graph = Graph.of_tile(self.mesh, points, self._read("ring_edges"))
        if not self.fit.has_creases:
            return graph
        return replace(graph, is_creased=self.tiles.with_rings("creased", self.number)[:, 0] > 0)

    @cached_property
    def psi_with_rings(self) -> Array:
        return np.concatenate([self.psi, self._read("ring_psi")])

    @cached_property
    def observed_with_rings(self) -> Array:
        return self.tiles.with_rings("observed", self.number)

    @cached_property
    def leeway(self) -> Array:
        """The leeway that contours give the points of the tile's mesh."""
        return self.tiles.with_halo("leeway", self.number)

    @cached_property
    def _noise(self) -> list[tuple[LearntSurface, Array | None]]:
        """The surfaces, split where their fields' weights differ, each with its noise at the graph's points."""
        if not self.fit.has_weights:
            return [(surface, None) for surface in self.fit.surfaces]
        weights = self.tiles.with_rings("weight", self.number)
        parts: list[tuple[LearntSurface, Array | None]] = []
        for surface in self.fit.surfaces:
            # Fields may have the same weights in this tile, and yet other usual ones.
            columns = (np.r_[surface.scale_of(j).weight, weights[:, j]] for j in surface.fields)
            for fields in fields_alike(columns, surface.fields):
                part = replace(surface, fields=fields, scales=[*map(surface.scale_of, fields)])
                parts.append((part, noise_of(weights[:, fields[0]], part.scales[0].weight)))
        return parts

    @cached_property
    def _device_graph(self) -> DeviceGraph:
        return DeviceGraph(self.graph)

    def _site_values(self, values: Array, surface: LearntSurface, noise: Array | None, gpu: bool) -> SiteValues:
        columns = slice(None) if self.fit.fields == 1 else surface.fields  # a slice makes no copy
        means = np.array([scale.mean for scale in surface.scales])
        sites = SiteValues(np.ascontiguousarray(values[:, columns]), means, noise)
        return replace(sites, device=DevicePatches(self._device_graph, sites)) if gpu else sites

    def surfaces(self, with_readings: bool = False, gpu: bool = False) -> list[tuple[LearntSurface, FieldValues]]:
        """List each surface with its fields' values. The readings are read only if they are asked for or needed."""
        with_readings |= any(regime.of_readings for surface in self.fit.surfaces for regime in surface.regimes)
        if (with_readings, gpu) not in self._surfaces:
            found = []
            for surface, noise in self._noise if with_readings else [(each, None) for each in self.fit.surfaces]:
                psi = self._site_values(self.psi_with_rings, surface, None, gpu)
                readings = self._site_values(self.observed_with_rings, surface, noise, gpu) if with_readings else None
                found.append((surface, FieldValues(psi, readings)))
            self._surfaces[with_readings, gpu] = found
        return self._surfaces[with_readings, gpu]

    @cached_property
    def _all_fields(self) -> FieldValues:
        return FieldValues(SiteValues(self.psi_with_rings, np.zeros(self.fit.fields)))

    def curvings(self, gpu: bool = False) -> Iterator[Curved]:
        if self.fit.curving is not None:
            yield Curved(list(range(self.fit.fields)), self.fit.curving, self._all_fields)
        elif self.fit.interpolation == "smooth":
            yield from (
                Curved(each.fields, each.curving, values) for each, values in self.surfaces(gpu=gpu) if each.curving
            )

    def _read(self, name: str) -> Array:
        return self.rings[name] if name in self.rings else self.tiles.read(name, self.number)

    def find(self, queries: Array, gpu: bool) -> TileQueries:
        """Locate queries that are in curve order. A GPU interpolates Ψ as it does so."""
        if gpu:
            flat, found = self.on_device.interpolate(queries, self.layout.hull.anchors)
            return TileQueries(self, queries, found, flat)
        return TileQueries(self, queries, self.locate(queries))

    @cached_property
    def on_device(self) -> DeviceTile:
        return DeviceTile(self.mesh, self.psi)

    def locate(self, queries: Array) -> Array:
        return locate(self.mesh, queries, self.layout.hull.anchors)[0]

    def standing(self, queries: Array, found: Array) -> Array:
        """Tell which of the queries are beyond the hull or in a sliver: see ``numerics.geometry.hull``."""
        return standing_of(self.mesh.points, self.mesh.simplices, self.layout.hull, queries, found)

    def longest_edges(self, found: Array) -> Array:
        """Measure the longest edge of each of these simplices, in the features' own units."""
        corners = self.mesh.points[self.mesh.simplices[found]].transpose(1, 0, 2)
        squares = [(((a - b) * self.layout.scale) ** 2).sum(axis=1) for a, b in combinations(corners, 2)]
        return np.sqrt(np.max(squares, axis=0))

    def is_corner(self, queries: Array, found: Array) -> Array:
        return np.asarray((self.mesh.points[self.mesh.simplices[found]] == queries[:, None]).all(axis=2).any(axis=1))


@dataclass
class TileQueries:
    """Queries that have been located in a tile. What several quantities need of them is worked out once."""

    tile: OpenTile
    queries: Array
    found: Array  # the simplex of each, or a negative number outside the hull
    flat: Array | None = None  # Ψ interpolated linearly, if the GPU has done that

    @property
    def gpu(self) -> bool:
        """Whether the GPU located them, and so is to solve their patches."""
        return self.flat is not None

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.found >= 0)

    def cells(self, fields: list[int]) -> tuple[Array | slice, list[int] | slice]:
        """Index the rows inside the hull and these fields of a result, by slices where that can be, as they are far
        quicker.
        """
        rows = slice(None) if len(self.rows) == len(self.found) else self.rows
        if fields == list(range(self.tile.fit.fields)):
            return rows, slice(None)
        return self.rows[:, None], fields

    @cached_property
    def located(self) -> Located:
        mesh = self.tile.mesh
        return Located.of(mesh.points, mesh.simplices, self.queries.take(self.rows, axis=0), self.found[self.rows])


def open_tile(model: TiledModel, tile: int) -> OpenTile:
    """Open one tile of a model. Recent tiles are kept."""
    layout = model.layout
    size = 8 * (layout.p + 1) * (layout.counts["simplex"][tile] + layout.counts["halo_simplex"][tile])
    size += 8 * (layout.p + model.header.fit.fields) * layout.counts["vertex"][tile]
    if model.header.fit.has_rings:
        size *= 2
    if model.header.fit.has_quadratics:  # whose tangents are kept
        size += 8 * (layout.p + 2) * model.header.fit.fields * layout.counts["vertex"][tile]

    def load() -> OpenTile:
        fit = model.header.fit
        rings = ["ring_points", "ring_edges", "ring_psi"] if fit.interpolation == "smooth" else []
        arrays = model.tiles.read_many([*MESH_ARRAYS, "psi", "halo_psi", *rings], tile)
        mesh = model.tiles.mesh_of(arrays, tile)
        psi = end_to_end(arrays["psi"], arrays["halo_psi"])
        return OpenTile(model.tiles, tile, fit, mesh, psi, {name: arrays[name] for name in rings})

    return model.cached("tile", tile, load, size)


def standing_in(model: TiledModel, points: Array) -> Array:
    """Tell where each of some scaled points stands, whichever tile it is in: see ``numerics.geometry.hull``."""
    layout = model.layout
    standing = np.full(len(points), BEYOND, np.int8)
    in_box = np.flatnonzero(((points >= layout.box[0]) & (points <= layout.box[1])).all(axis=1))
    for tile, some in layout.tiling.rows_by_tile(points[in_box]).items():
        opened = open_tile(model, tile)
        near = points[in_box[some]]
        standing[in_box[some]] = opened.standing(near, opened.locate(near))
    return standing
