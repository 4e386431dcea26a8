"""Give each tile the layers of simplices around it that several Adam steps need between exchanges.

A step at a vertex reads two layers, so 2k layers buy k exact steps, and one more the penalty after them.
Any short path into another tile runs near that tile's edge, so each tile shares its *border*, and its neighbours grow
their layers from those.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from dtl_dist.numerics.geometry.graph import Layers
from dtl_dist.numerics.geometry.ordering import global_order
from dtl_dist.numerics.geometry.rows import distinct, find_rows, groups, touching, without
from dtl_dist.numerics.geometry.seams import Piece
from dtl_dist.numerics.geometry.tile_mesh import TileMesh
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.numerics.objective.stencil import canonical_simplices
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.fitting.level import read_observations
from dtl_dist.stages.fitting.pacing import halo_layers
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.tiles import WorkTiles


def _observations_in(bundle: Bundle) -> Observations:
    return Observations(**{each.name: bundle[each.name] for each in fields(Observations) if each.name in bundle})


@dataclass(frozen=True)
class TileProblem:
    """What the Adam loop sets up a tile from, with its halo, in an order that all tiles agree on.

    The stencil is twice the size of the mesh, so it is worked out where it is used.
    """

    points: Array
    simplices: Array
    observations: Observations
    own: Array  # the vertex of each of the tile's own sites
    border: Array  # those sites that other tiles read
    imports: list[tuple[Array, Array]]  # for each neighbour: indices in its border, and the vertices they fill

    def write(self, tiles: WorkTiles, tile: int) -> None:
        arrays = {"border": self.border, "own": self.own, "points": self.points, "simplices": self.simplices}
        for number, (indices, vertices) in enumerate(self.imports):
            arrays |= {f"indices{number}": indices, f"imported{number}": vertices}
        tiles.space.put(tiles.key("problem", tile), **arrays, **self.observations.arrays())

    @classmethod
    def read(cls, tiles: WorkTiles, tile: int) -> TileProblem:
        arrays = tiles.space.get(tiles.key("problem", tile))
        count = sum(name.startswith("indices") for name in arrays)
        imports = [(arrays[f"indices{number}"], arrays[f"imported{number}"]) for number in range(count)]
        mesh = arrays["points"], arrays["simplices"]
        return cls(*mesh, _observations_in(arrays), arrays["own"], arrays["border"], imports)

    @staticmethod
    def read_border(tiles: WorkTiles, tile: int) -> Array:
        return tiles.space.array(tiles.key("problem", tile), "border")


@dataclass(frozen=True)
class _Border:
    piece: Piece  # its points begin with the tile's own, in ascending order
    vertices: Array  # the global numbers of those
    observations: Observations  # at them

    @classmethod
    def read(cls, tiles: WorkTiles, tile: int) -> _Border:
        arrays = tiles.space.get(tiles.key("border", tile))
        piece = Piece(*(arrays[each.name] for each in fields(Piece)))
        observations = _observations_in(arrays)
        return cls(piece, piece.keys[: len(observations.value)], observations)


@dataclass(frozen=True)
class _Wiring:
    neighbours: list[list[int]]
    layers: int  # of each tile's halo


@dataclass(frozen=True)
class WiredLevel:
    """A mesh that is ready for the Adam loop."""

    tiles: WorkTiles
    neighbours: list[list[int]]
    layers: int
    is_streamed: bool  # whether it is too large to stay in the workers' memory

    @property
    def steps_per_exchange(self) -> int:
        return self.layers // 2

    @property
    def sites(self) -> int:
        return self.tiles.layout.total("vertex")


def _share_border(tile: int, tiles: WorkTiles, layers: int) -> None:
    tiles.prefetch(tile, "sites", "mesh", "observations")
    mesh = tiles.mesh(tile)
    inwards = Layers(mesh.simplices, len(mesh.points))
    frontier = np.arange(mesh.own, len(mesh.points))
    is_near = np.arange(len(mesh.points)) >= mesh.own
    for _ in range(layers):
        corners = inwards.take_around(frontier)
        frontier = distinct(corners[~is_near[corners]])
        is_near[frontier] = True
    rows = np.flatnonzero(inwards.is_taken)
    rows = rows[mesh.simplices[rows].min(axis=1) < mesh.own]
    piece = Piece(mesh.ids, mesh.points, mesh.simplices, mesh.hull).take(rows)
    observations = read_observations(tiles, tile).take(np.flatnonzero(is_near[: mesh.own]))
    tiles.space.put(tiles.key("border", tile), **vars(piece), **observations.arrays())


def _grow(tiles: WorkTiles, mesh: TileMesh, first_ring: Array, layers: int) -> tuple[Piece, dict[int, _Border]]:
    """The simplices of layers 2 and up, each once, with the points of the first ring; and their tiles' borders."""
    borders: dict[int, _Border] = {}
    outwards: dict[int, Layers] = {}
    inner = frontier = mesh.halo[first_ring - mesh.own]
    pieces = [Piece(frontier, mesh.points[first_ring], mesh.simplices[:0], mesh.hull[:0])]

    def is_own(ids: Array) -> Array:
        return (ids >= mesh.first) & (ids < mesh.first + mesh.own)

    def by_owner(ids: Array) -> dict[int, Array]:
        owned = groups(tiles.layout.owner(ids), len(tiles.layout.tiles))
        unread = [other for other in owned if other not in borders]
        borders.update(zip(unread, tiles.map(lambda other: _Border.read(tiles, other), unread), strict=True))
        return owned

    for _ in range(layers - 1):
        found = [frontier]
        for other, rows in by_owner(frontier).items():
            piece = borders[other].piece
            if other not in outwards:
                outwards[other] = Layers(piece.simplices, len(piece.keys))
            corners = outwards[other].take_around(np.searchsorted(borders[other].vertices, frontier[rows]))
            found.append(piece.keys[corners])
        # The neighbours of one ring are in it, or in the one before, or in the next.
        inner, frontier = frontier, without(np.concatenate(found), np.concatenate([inner, frontier]))
        frontier = frontier[~is_own(frontier)]
    by_owner(frontier)
    for other, taken in outwards.items():
        piece = borders[other].piece.take(np.flatnonzero(taken.is_taken))
        pieces.append(piece.take(np.flatnonzero(~touching(piece.simplices, is_own(piece.keys)))))
    outer = Piece.merge(pieces)
    rows = np.sort(outer.simplices, axis=1)
    once = find_rows(rows, rows) == np.arange(len(rows))
    return Piece(outer.keys, outer.points, rows[once], outer.hull[once]), borders


def _wire(tile: int, tiles: WorkTiles, layers: int) -> list[int]:
    """Store a tile's problem, and return the tiles that its halo reads."""
    layout = tiles.layout
    tiles.prefetch(tile, "sites", "mesh", "observations", *(["border"] if len(layout.tiles) > 1 else []))
    mesh = tiles.mesh(tile)
    observations = [read_observations(tiles, tile)]
    points = mesh.points
    simplices = mesh.simplices
    own = mesh.own
    numbers = np.arange(len(points))  # of the vertices that the simplices name, among the points
    imported: dict[int, tuple[Array, Array]] = {}
    border = np.empty(0, np.int64)
    if len(layout.tiles) > 1:
        others = simplices[mesh.owned :]
        stars = [simplices[: mesh.owned], others[others.min(axis=1) < own]]  # a simplex's owner has a corner of it
        first_ring = distinct(np.concatenate([each[each >= own] for each in stars]))
        outer, borders = _grow(tiles, mesh, first_ring, layers)
        simplices = np.concatenate([*stars, outer.simplices + np.int32(len(points))])
        points = np.concatenate([points[:own], outer.points])
        numbers[own:] = 0  # no star names those beyond the first ring
        numbers[first_ring] = own + np.searchsorted(outer.keys, mesh.halo[first_ring - own])
        numbers = np.concatenate([numbers, np.arange(own, len(points))])
        border = tiles.space.array(tiles.key("border", tile), "keys") - mesh.first
        border = border[(border >= 0) & (border < own)]
        for other, rows in groups(layout.owner(outer.keys), len(layout.tiles)).items():
            imported[other] = np.searchsorted(borders[other].vertices, outer.keys[rows]), own + rows
            observations.append(borders[other].observations.take(imported[other][0]))
        del borders, stars, others
    del mesh

    order = global_order(points, layout.box)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    points = points.take(order, axis=0)
    simplices = canonical_simplices(simplices, rank[numbers])
    local = Observations.concatenate(observations).take(order)
    imports = [(indices, rank[vertices]) for indices, vertices in imported.values()]
    TileProblem(points, simplices, local, rank[:own], border, imports).write(tiles, tile)
    return list(imported)


def wire_level(job: JobContext, tiles: WorkTiles, label: str | None = None) -> WiredLevel:
    """Store each tile's mesh, observations and halo wiring."""
    layout = tiles.layout
    count = len(layout.tiles)
    is_streamed = count > 1 and layout.total("simplex") > job.most_resident

    def stage() -> _Wiring:
        layers = halo_layers(job, layout, is_streamed)
        if count > 1:
            job.runner.each(None, _share_border, count, tiles, layers)
        return _Wiring(job.runner.each(label, _wire, count, tiles, layers), layers)

    wiring = job.once(f"{tiles.name}/wiring", _Wiring, stage)
    if count > 1:
        job.space.drop(f"{tiles.name}/border")
    return WiredLevel(tiles, wiring.neighbours, wiring.layers, is_streamed)
