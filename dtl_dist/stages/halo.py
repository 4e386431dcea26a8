"""Give each tile the rings of simplices around it that several Adam steps need between exchanges.

A step at a vertex reads two rings, so 2k rings buy k exact steps. Any short path into another tile runs
near that tile's edge, so each tile publishes its *rind*, and its neighbours grow their rings from those.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtl_dist.compiled import Array
from dtl_dist.geometry.ordering import global_order
from dtl_dist.geometry.patch import Patch
from dtl_dist.geometry.rows import find_rows, touching
from dtl_dist.geometry.seams import Piece
from dtl_dist.learn.observations import Observations
from dtl_dist.learn.scales import histogram, medians
from dtl_dist.learn.stencil import build_stencil, canonical_simplices
from dtl_dist.stages.job import Job
from dtl_dist.store.tiles import WorkTiles


@dataclass
class Level:
    """A mesh that is ready for the Adam loop."""

    tiles: WorkTiles
    neighbours: list[list[int]]
    steps_per_exchange: int
    medians: Array  # see learn.scales
    halo_values: int  # vertices that tiles export, in all

    @property
    def sites(self) -> int:
        return self.tiles.layout.total("vertex")


def observations(tiles: WorkTiles, tile: int) -> Observations:
    return Observations(**tiles.space.get(tiles.key("seen", tile)))


def _stars(patch: Patch) -> Piece:
    """The simplices around the tile's own vertices, which stay first among its points."""
    whole = Piece(patch.ids, patch.points, patch.simplices, patch.hull)
    around = touching(patch.simplices, np.arange(len(patch.points)) < patch.own)
    return whole if around.all() else whole.take(np.flatnonzero(around))


def _publish_rind(tile: int, tiles: WorkTiles, rings: int) -> None:
    patch = tiles.patch(tile)
    stars = _stars(patch)
    near = np.arange(len(stars.keys)) >= patch.own
    for _ in range(rings):
        rows = np.flatnonzero(touching(stars.simplices, near))
        near[stars.simplices[rows]] = True
    exports = np.flatnonzero(near[: patch.own])
    tiles.space.post(
        tiles.key("rind", tile),
        {
            0: vars(stars.take(rows)),
            1: observations(tiles, tile).take(exports).arrays(),
            2: {"sites": exports},
        },
    )


def _grow(tiles: WorkTiles, stars: Piece, patch: Patch, rings: int) -> Piece:
    """The simplices of rings 2 and up, each once. Its points include the foreign ones of ring 1."""
    rinds: dict[int, Piece] = {}
    taken: dict[int, Array] = {}
    reached = frontier = stars.keys[patch.own :]

    def is_own(ids: Array) -> Array:
        return (ids >= patch.first) & (ids < patch.first + patch.own)

    for _ in range(rings - 1):
        owners, found = tiles.layout.owner(frontier), [frontier]
        for other in np.unique(owners).tolist():
            if other not in rinds:
                rinds[other] = Piece(**tiles.space.fetch(tiles.key("rind", other), 0))
                taken[other] = np.zeros(len(rinds[other].simplices), bool)
            rind = rinds[other]
            rows = touching(rind.simplices, np.isin(rind.keys, frontier[owners == other]))
            found.append(rind.keys[rind.simplices[rows & ~taken[other]]].ravel())
            taken[other] |= rows
        frontier = np.setdiff1d(np.concatenate(found), reached)
        frontier = frontier[~is_own(frontier)]
        reached = np.concatenate([reached, frontier])
    pieces = [rind.take(taken[other] & ~touching(rind.simplices, is_own(rind.keys))) for other, rind in rinds.items()]
    first_ring = Piece(stars.keys[patch.own :], stars.points[patch.own :], stars.simplices[:0], stars.hull[:0])
    outer = Piece.merge([first_ring, *pieces])
    rows = np.sort(outer.simplices, axis=1)
    once = find_rows(rows, rows) == np.arange(len(rows))
    return Piece(outer.keys, outer.points, rows[once], outer.hull[once])


def _prepare(tile: int, tiles: WorkTiles, rings: int, weighted: bool, ranges: Array) -> dict[str, Any]:
    patch, layout, space = tiles.patch(tile), tiles.layout, tiles.space
    stars, seen = _stars(patch), [observations(tiles, tile)]
    points, simplices, own = stars.points, stars.simplices, patch.own
    neighbours: list[int] = []
    places, exports = [], np.empty(0, np.int64)
    if len(layout.tiles) > 1:
        outer = _grow(tiles, stars, patch, rings)
        renumber = np.r_[np.arange(own), own + np.searchsorted(outer.keys, stars.keys[own:])].astype(np.int32)
        points = np.concatenate([points[:own], outer.points])
        simplices = np.concatenate([renumber[simplices], outer.simplices + np.int32(own)])
        owners = layout.owner(outer.keys)
        neighbours, exports = np.unique(owners).tolist(), space.fetch(tiles.key("rind", tile), 2)["sites"]
        for other in neighbours:
            offered = space.fetch(tiles.key("rind", other), 2)["sites"] + layout.starts["vertex"][other]
            places.append(np.searchsorted(offered, outer.keys[owners == other]))
            seen.append(Observations(**space.fetch(tiles.key("rind", other), 1)).take(places[-1]))
    del patch, stars

    order = global_order(points, layout.box)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    points, simplices = points.take(order, axis=0), canonical_simplices(simplices, rank)
    local = Observations.concatenate(seen).take(order)
    stencil = build_stencil(points, simplices, weighted, local.members)
    wiring = {"own": rank[:own], "exports": rank[exports], "imported": rank[own:]}
    wiring |= {f"places{i}": array for i, array in enumerate(places)}
    geometry = vars(stencil) | {"ceiling": np.array([stencil.ceiling[rank[:own]].sum()])}
    space.post(tiles.key("problem", tile), {0: geometry, 1: local.arrays(), 2: wiring, 3: {"points": points}})
    extent = float(np.ptp(layout.box, axis=0).max())
    sizes = histogram(points, simplices, stencil.slopes, order < own, local.value, local.weight, extent, ranges)
    return {"neighbours": neighbours, "histogram": sizes, "exports": len(exports)}


def prepare_level(job: Job, tiles: WorkTiles, weighted: bool, ranges: Array, label: str | None = None) -> Level:
    """Store each tile's stencil, observations and halo wiring. ``ranges`` are those of the fields to measure."""
    count = len(tiles.layout.tiles)
    steps = 1000 if count == 1 else {1: 20, 2: 5}.get(tiles.layout.p, 1)

    def stage() -> list[dict[str, Any]]:
        if count > 1:
            job.runner.each(None, _publish_rind, count, tiles, 2 * steps)
        return job.runner.each(label, _prepare, count, tiles, 2 * steps, weighted, ranges)

    records = job.once(f"{tiles.name}/prepare", stage)
    job.space.drop(f"{tiles.name}/rind")
    typical = medians([record["histogram"] for record in records], len(ranges))
    neighbours = [record["neighbours"] for record in records]
    return Level(tiles, neighbours, steps, typical, sum(record["exports"] for record in records))
