"""Coarser and coarser meshes, whose fits start the finer ones: the nested iteration of multigrid (Brandt 1977).

A coarse site is the centroid of the sites in one cell of a global lattice, with their summed weight.
Dense regions, where the penalty is stiffest, are thinned first.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.numerics.geometry.ordering import distinct_sites
from dtl_dist.numerics.geometry.rows import find_rows, group_by
from dtl_dist.numerics.geometry.tiling import Tiling
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.objective import Objective
from dtl_dist.numerics.objective.observations import Observations, pool
from dtl_dist.numerics.objective.scales import EDGE
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.fitting.level import Level, measure_level, read_observations
from dtl_dist.stages.fitting.tuning import Coarsening
from dtl_dist.stages.meshing.partition import Shuffled, by_tile, reshuffle
from dtl_dist.stages.meshing.stitch import stitch
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.tiles import WorkTiles
from dtl_dist.store.workspace import Part, Sent, Workspace, by_reader


@dataclass(frozen=True)
class Lattice:
    origin: Array
    cell: Array

    def cells(self, points: Array) -> Array:
        # The odd offset keeps gridded data off the cell walls, where a change of units could move it across.
        return np.floor((points - self.origin) / self.cell + 0.0137035999)

    def centres(self, points: Array) -> Array:
        return self.origin + (self.cells(points) + 0.5) * self.cell


def _send_to_cells(tile: int, fine: WorkTiles, folder: str, lattice: Lattice, objective: Objective) -> Sent:
    fine.prefetch(tile, "sites", "observations")
    points = fine.sites(tile)
    observations = objective.in_subsets(read_observations(fine, tile), points)
    arrays = replace(observations, counts=None, rows=None, shares=None).arrays() | {"X": points}
    return fine.space.put_parts(f"{folder}/cells/{tile}", by_tile(arrays, lattice.centres(points), fine.layout.tiling))


def _pool_cells(
    tile: int, parts: list[Part], space: Workspace, folder: str, lattice: Lattice, objective: Objective
) -> int:
    if not parts:
        return 0
    arrays = space.collect(parts)
    points = arrays.pop("X")
    _, order, starts = distinct_sites(lattice.cells(points))
    order = _by_coordinates(points, order, starts)
    clip = 2 * objective.noise if objective.loss == "absolute" else None
    centroids, observations = pool(points.take(order, axis=0), Observations(**arrays).take(order), starts, clip)
    space.put(f"{folder}/pooled/{tile}", X=centroids, **observations.arrays())
    return len(centroids)


def _by_coordinates(points: Array, order: Array, starts: Array) -> Array:
    """Sort each cell's sites, so that its sums do not depend on which tiles they came from."""
    first = np.argsort(points[:, 0])
    if (np.diff(points[first, 0]) == 0).any():
        first = np.lexsort(points.T[::-1])
    cell = np.empty(len(order), np.int32)
    cell[order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return first[group_by(cell[first], len(starts) - 1)[0]]


def _already_pooled(rows: Bundle, order: Array, _starts: Array) -> Observations:
    return Observations(**{name: array for name, array in rows.items() if name != "X"}).take(order)


@dataclass(frozen=True)
class _Thinned:
    cell: list[float]
    centroids: Shuffled | None = None  # None if no coarser mesh exists


def _thin(job: JobContext, fine: Level, name: str, objective: Objective, tile_size: int) -> _Thinned:
    """Pool the sites of each cell, and shuffle the centroids into tiles of their own."""
    layout = fine.tiles.layout
    count = len(fine.tiles.layout.tiles)
    extent = np.ptp(layout.box, axis=0)
    widest = extent / (Coarsening.fewest_cells - 0.02)
    size = fine.medians[EDGE] * extent.max() * Coarsening.thinning ** (1 / layout.p) / (1 + 0.1 * layout.p)
    for attempt in itertools.count():
        folder = f"{name}/thinning/{attempt}"
        lattice = Lattice(layout.box[0], np.minimum(np.maximum(size, extent * 1e-15), widest))
        sent = job.runner.each(None, _send_to_cells, count, fine.tiles, folder, lattice, objective)
        sizes = job.runner.map(None, _pool_cells, by_reader(sent, count), job.space, folder, lattice, objective)
        if sum(sizes) * Coarsening.least_thinning <= fine.sites:
            break
        if size >= widest.max():
            return _Thinned(lattice.cell.tolist())
        size *= (Coarsening.thinning * sum(sizes) / fine.sites) ** (1 / layout.p)
        job.space.drop(folder)
    keys = [f"{folder}/pooled/{tile}" for tile in np.flatnonzero(sizes)]
    return _Thinned(lattice.cell.tolist(), reshuffle(job, name, keys, layout.p, tile_size))


def _link(tile: int, fine: WorkTiles, coarse: WorkTiles, lattice: Lattice) -> None:
    """Store the coarse site of each site's cell, and the offset from it."""
    points = fine.sites(tile)
    margin = 1.01 * lattice.cell
    low, high = np.array(fine.layout.bounds[tile])
    near = sorted(coarse.layout.tiling.boxes_by_tile((low - margin)[None], (high + margin)[None]))
    centroids = np.concatenate(coarse.map(coarse.sites, near))
    ids = np.concatenate([np.arange(*coarse.layout.starts["vertex"][other : other + 2]) for other in near])
    close = np.flatnonzero(((centroids >= low - margin) & (centroids <= high + margin)).all(axis=1))
    parents = close[find_rows(lattice.cells(points), lattice.cells(centroids[close]))]
    fine.space.put(fine.key("parents", tile), ids=ids[parents], offsets=points - centroids[parents])


def _coarsen(job: JobContext, fine: Level, name: str, objective: Objective, tile_size: int) -> Level | None:
    thinned = job.once(f"{name}/thin", _Thinned, lambda: _thin(job, fine, name, objective, tile_size))
    job.space.drop(f"{name}/thinning")
    if thinned.centroids is None:
        return None
    layout = fine.tiles.layout
    tiling = Tiling(thinned.centroids.splits)
    tiles = stitch(job, name, thinned.centroids.parts, tiling, [1.0] * layout.p, _already_pooled, show=False).tiles
    lattice = Lattice(layout.box[0], np.array(thinned.cell))
    job.step(f"{name}/link", lambda: job.runner.each(None, _link, len(layout.tiles), fine.tiles, tiles, lattice))
    return measure_level(job, tiles, np.empty(0))


@dataclass
class Pyramid:
    """The levels, finest first. Each is made when it is first needed."""

    job: JobContext
    levels: list[Level]
    objective: Objective
    tile_size: int
    is_complete: bool = False

    def has_level(self, depth: int) -> bool:
        """Tell whether there is a level of this depth, making those up to it."""
        while len(self.levels) <= depth and not self.is_complete:
            coarser = None
            if self.levels[-1].sites > Coarsening.smallest_level:
                coarser = _coarsen(
                    self.job, self.levels[-1], f"level{len(self.levels)}", self.objective, self.tile_size
                )
            if coarser is None:
                self.is_complete = True
            else:
                self.levels.append(coarser)
        return depth < len(self.levels)

    def complete(self) -> list[Level]:
        while self.has_level(len(self.levels)):
            pass
        return self.levels
