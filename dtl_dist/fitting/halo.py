"""Give each tile the layers of simplices around it that several Adam steps need between exchanges.

A step at a vertex reads two layers, so 2k layers buy k exact steps. Any short path into another tile runs
near that tile's edge, so each tile shares its *border*, and its neighbours grow their layers from those.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dtl_dist.geometry.ordering import global_order
from dtl_dist.geometry.rows import find_rows, touching
from dtl_dist.geometry.seams import Piece
from dtl_dist.geometry.tile_mesh import TileMesh
from dtl_dist.jit.compiled import Array
from dtl_dist.objective.observations import Observations
from dtl_dist.objective.scales import EDGE, Histogram, histogram, quantiles
from dtl_dist.objective.stencil import canonical_simplices
from dtl_dist.runtime.job import Job
from dtl_dist.store.tiles import Layout, WorkTiles


class BorderPart(IntEnum):
    """The parts of the bundle that a tile shares with its neighbours."""

    SIMPLICES = 0
    OBSERVATIONS = 1
    SITES = 2  # the tile's own sites among the border's points


class ProblemPart(IntEnum):
    """These are the parts of the bundle from which the Adam loop sets up a tile."""

    MESH = 0  # the stencil is twice its size, so it is worked out where it is used
    OBSERVATIONS = 1
    WIRING = 2


@dataclass(frozen=True)
class _PreparedTile:
    neighbours: list[int]
    histogram: Histogram
    exports: int
    depth: int


@dataclass
class Level:
    """A level is a mesh that is ready for the Adam loop."""

    tiles: WorkTiles
    neighbours: list[list[int]]
    steps_per_exchange: int
    medians: Array  # see objective.scales
    crowding: float  # the median edge over one of the shortest
    halo_values: int  # vertices that tiles export, in all

    @property
    def sites(self) -> int:
        """The level has so many sites."""
        return self.tiles.layout.total("vertex")


def read_observations(
    tiles: WorkTiles, tile: int, with_repeats: bool = False, sites: Array | None = None
) -> Observations:
    """Read the observations at a tile's own sites, or at some of them. Only a tile with repeats stores those."""
    observations = Observations(**tiles.space.get(tiles.key("observations", tile)))
    if not with_repeats:
        observations.repeats = None
    if sites is not None:
        observations = observations.take(sites)
    if with_repeats and observations.repeats is None:
        observations.repeats = np.zeros((len(observations.value), observations.value.shape[2], 2))
    return observations


def _stars(mesh: TileMesh) -> Piece:
    """The simplices around the tile's own vertices, which stay first among its points."""
    whole = Piece(mesh.ids, mesh.points, mesh.simplices, mesh.hull)
    around = touching(mesh.simplices, np.arange(len(mesh.points)) < mesh.own)
    return whole if around.all() else whole.take(np.flatnonzero(around))


def _share_border(tile: int, tiles: WorkTiles, depth: int) -> None:
    mesh = tiles.mesh(tile)
    stars = _stars(mesh)
    near = np.arange(len(stars.keys)) >= mesh.own
    for _ in range(depth):
        rows = np.flatnonzero(touching(stars.simplices, near))
        near[stars.simplices[rows]] = True
    exports = np.flatnonzero(near[: mesh.own])
    tiles.space.put_parts(
        tiles.key("border", tile),
        {
            BorderPart.SIMPLICES: vars(stars.take(rows)),
            BorderPart.OBSERVATIONS: read_observations(tiles, tile).take(exports).arrays(),
            BorderPart.SITES: {"sites": exports},
        },
    )


def _grow(tiles: WorkTiles, stars: Piece, mesh: TileMesh, depth: int) -> Piece:
    """The simplices of layers 2 and up, each once. Its points include the foreign ones of layer 1."""
    borders: dict[int, Piece] = {}
    taken: dict[int, Array] = {}
    reached = frontier = stars.keys[mesh.own :]

    def is_own(ids: Array) -> Array:
        return (ids >= mesh.first) & (ids < mesh.first + mesh.own)

    for _ in range(depth - 1):
        owners = tiles.layout.owner(frontier)
        found = [frontier]
        for other in np.unique(owners).tolist():
            if other not in borders:
                borders[other] = Piece(**tiles.space.get_part(tiles.key("border", other), BorderPart.SIMPLICES))
                taken[other] = np.zeros(len(borders[other].simplices), bool)
            border = borders[other]
            rows = touching(border.simplices, np.isin(border.keys, frontier[owners == other]))
            found.append(border.keys[border.simplices[rows & ~taken[other]]].ravel())
            taken[other] |= rows
        frontier = np.setdiff1d(np.concatenate(found), reached)
        frontier = frontier[~is_own(frontier)]
        reached = np.concatenate([reached, frontier])
    pieces = [
        border.take(taken[other] & ~touching(border.simplices, is_own(border.keys)))
        for other, border in borders.items()
    ]
    first_layer = Piece(stars.keys[mesh.own :], stars.points[mesh.own :], stars.simplices[:0], stars.hull[:0])
    outer = Piece.merge([first_layer, *pieces])
    rows = np.sort(outer.simplices, axis=1)
    once = find_rows(rows, rows) == np.arange(len(rows))
    return Piece(outer.keys, outer.points, rows[once], outer.hull[once])


def _prepare(tile: int, tiles: WorkTiles, depth: int, ranges: Array) -> _PreparedTile:
    mesh = tiles.mesh(tile)
    layout = tiles.layout
    space = tiles.space
    stars = _stars(mesh)
    observations = [read_observations(tiles, tile)]
    points = stars.points
    simplices = stars.simplices
    own = mesh.own
    neighbours: list[int] = []
    indices = []
    exports = np.empty(0, np.int64)
    if len(layout.tiles) > 1:
        outer = _grow(tiles, stars, mesh, depth)
        renumber = np.r_[np.arange(own), own + np.searchsorted(outer.keys, stars.keys[own:])].astype(np.int32)
        points = np.concatenate([points[:own], outer.points])
        simplices = np.concatenate([renumber[simplices], outer.simplices + np.int32(own)])
        owners = layout.owner(outer.keys)
        neighbours = np.unique(owners).tolist()
        exports = space.get_part(tiles.key("border", tile), BorderPart.SITES)["sites"]
        for other in neighbours:
            offered = (
                space.get_part(tiles.key("border", other), BorderPart.SITES)["sites"] + layout.starts["vertex"][other]
            )
            indices.append(np.searchsorted(offered, outer.keys[owners == other]))
            observations.append(
                Observations(**space.get_part(tiles.key("border", other), BorderPart.OBSERVATIONS)).take(indices[-1])
            )
    del mesh, stars

    order = global_order(points, layout.box)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    points = points.take(order, axis=0)
    simplices = canonical_simplices(simplices, rank)
    local = Observations.concatenate(observations).take(order)
    wiring = {"own": rank[:own], "exports": rank[exports], "imported": rank[own:]}
    wiring |= {f"indices{i}": array for i, array in enumerate(indices)}
    space.put_parts(
        tiles.key("problem", tile),
        {
            ProblemPart.MESH: {"points": points, "simplices": simplices},
            ProblemPart.OBSERVATIONS: local.arrays(),
            ProblemPart.WIRING: wiring,
        },
    )
    extent = float(np.ptp(layout.box, axis=0).max())
    sizes = histogram(points, simplices, order < own, local.value, local.weight, extent, ranges)
    return _PreparedTile(neighbours, sizes, len(exports), depth)


def _steps_per_exchange(job: Job, layout: Layout) -> int:
    """A deep halo saves tasks, which are dear on a cluster, and costs a share of a tile that shrinks with its size."""
    if len(layout.tiles) == 1:
        return 1000
    if layout.p != 2:
        return 20 if layout.p == 1 else 1
    if job.runner.client is None:
        return 2
    return 10 if layout.total("vertex") > 1_500_000 * len(layout.tiles) else 5


def prepare_level(job: Job, tiles: WorkTiles, ranges: Array, label: str | None = None) -> Level:
    """Store each tile's mesh, observations and halo wiring. ``ranges`` are those of the fields to measure."""
    count = len(tiles.layout.tiles)

    def stage() -> list[_PreparedTile]:
        depth = 2 * _steps_per_exchange(job, tiles.layout)
        if count > 1:
            job.runner.each(None, _share_border, count, tiles, depth)
        return job.runner.each(label, _prepare, count, tiles, depth, ranges)

    records = job.once(f"{tiles.name}/prepare", list[_PreparedTile], stage)
    job.space.drop(f"{tiles.name}/border")
    medians, shortest = (quantiles([each.histogram for each in records], len(ranges), share) for share in (0.5, 0.003))
    return Level(
        tiles=tiles,
        neighbours=[record.neighbours for record in records],
        steps_per_exchange=records[0].depth // 2,
        medians=medians,
        crowding=float(medians[EDGE] / shortest[EDGE]),
        halo_values=sum(record.exports for record in records),
    )
