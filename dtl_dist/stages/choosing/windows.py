"""The sites on which a fit's settings are chosen: all of a small level, or windows spread over a large one.

A window is the sites nearest to a centre, and centres are drawn by a hash of their place. So windows follow the
data's density, have a fixed size, and do not depend on tiles, row order or units. Windows hold no long distances,
so a thin sample of the whole level goes with them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.rows import hash_rows
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import lengths
from dtl_dist.numerics.learning.sites import Sites
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.runtime.job import Job
from dtl_dist.stages.fitting.halo import Level, read_observations
from dtl_dist.store.tiles import WorkTiles
from dtl_dist.store.workspace import Workspace

# By dimension: the most sites that are taken whole, and else the number and the size of the windows.
_WHOLE = {1: 200_000, 2: 200_000, 3: 60_000, 4: 20_000, 5: 6_000, 6: 2_000}
_WINDOWS = {1: (32, 1500), 2: (12, 3500), 3: (4, 8000), 4: (2, 8000), 5: (1, 5000), 6: (1, 2000)}
_SCORED = 0.8  # the share of a window's sites that are far enough from its rim
_THIN = 4000  # sites of the whole level: enough that their spacing is about a window's width or less
_OF_EACH_FIELD = 1000  # sites at least, where fields have gaps: a rare one could otherwise be missed
_FINER = 1024  # times finer than the cell is the lattice that ranks sites, so that each has a rank of its own


def _is_thin(ranks: Array, observations: Observations, below: int) -> Array:
    """Which sites are in the thin sample. Of a tile, this takes all that the whole level would, and perhaps more."""
    is_thin = ranks < below
    if observations.field_weight is not None:
        for has_reading in (observations.field_weight[:, 0] > 0).T:
            own = ranks[has_reading]
            last = np.partition(own, _OF_EACH_FIELD)[_OF_EACH_FIELD] if len(own) > _OF_EACH_FIELD else 2**63 - 1
            is_thin |= has_reading & (ranks <= last)
    return is_thin


@dataclass(frozen=True)
class Sample:
    """A sample names the bundles of a workspace that hold its sites, and for windows some more."""

    space: Workspace
    keys: list[str]
    centres: list[list[float]]  # none if the sample is a whole level
    thin_below: int  # the sites of lower rank are the thin sample

    def read(self) -> Sites:
        """Read the sites, in an order that does not depend on the tiles."""
        bundles = self.space.map(self.space.get, self.keys)
        points = np.concatenate([bundle.pop("points") for bundle in bundles])
        ranks = np.concatenate([bundle.pop("ranks") for bundle in bundles])
        observations = Observations.concatenate([Observations(**bundle) for bundle in bundles])
        order = np.lexsort(points.T)
        is_in_window = np.full(len(order), not self.centres)
        is_scored = is_in_window.copy()
        size = _WINDOWS[points.shape[1]][1]
        for centre in self.centres:
            nearest = np.argsort(lengths(points[order] - centre), kind="stable")
            is_in_window[nearest[:size]] = True
            is_scored[nearest[: int(_SCORED * size)]] = True
        is_kept = is_in_window | _is_thin(ranks, observations, self.thin_below)[order]
        rows = order[is_kept]
        return Sites(points[rows], observations.take(rows), ranks[rows], is_in_window[is_kept], is_scored[is_kept])


@dataclass(frozen=True)
class _Centre:
    point: list[float]
    radius: float  # that holds a window's worth of its own tile's sites


def _ranks(points: Array, tiles: WorkTiles, cell: float) -> Array:
    """The lattice is shifted, so that the sites of a grid are not on its lines, where rounding would decide."""
    return hash_rows(np.floor((points - tiles.layout.box[0]) / cell + 0.2360679775))


def _candidates(tile: int, tiles: WorkTiles, cell: float) -> list[tuple[int, list[float]]]:
    """The lowest hashes in the tile, each with the first site that has it."""
    points = tiles.sites(tile)
    count = _WINDOWS[tiles.layout.p][0]
    ranks = _ranks(points, tiles, cell)
    lowest = np.unique(np.partition(ranks, min(100 * count, len(ranks) - 1))[: 100 * count + 1])[:count]
    return [(rank, min(points[ranks == rank].tolist())) for rank in lowest.tolist()]


def _with_radius(_index: int, point: list[float], tiles: WorkTiles) -> _Centre:
    points = tiles.sites(int(tiles.layout.tiling.tile_of(np.array([point]))[0]))
    size = _WINDOWS[tiles.layout.p][1]
    return _Centre(point, float(np.partition(lengths(points - point), size)[size]) if len(points) > size else np.inf)


def _offer(tile: int, tiles: WorkTiles, centres: list[_Centre], cell: float, thin_below: int, folder: str) -> None:
    """Store the tile's sites that may be in a window, or are in the thin sample."""
    box = np.array(tiles.layout.bounds[tile])
    tiles.prefetch(tile, "sites", "observations")
    points = tiles.sites(tile)
    observations = read_observations(tiles, tile, with_repeats=True)
    ranks = _ranks(points, tiles, cell / _FINER)
    is_offered = _is_thin(ranks, observations, thin_below) | (not centres)
    for centre in centres:
        if lengths(np.clip(centre.point, box[0], box[1]) - centre.point) <= centre.radius:
            is_offered |= lengths(points - centre.point) <= centre.radius
    rows = np.flatnonzero(is_offered)
    observations = observations.take(rows)
    if observations.repeats is None:  # only a tile with repeats stores those
        observations.repeats = np.zeros((len(rows), observations.value.shape[2], 2))
    tiles.space.put(f"{folder}/{tile}", points=points[rows], ranks=ranks[rows], **observations.arrays())


def take_sample(job: Job, level: Level, cell: float, folder: str) -> Sample:
    """Have each tile store its sites of the sample. ``cell`` is a length well below the spacing of the sites."""
    tiles = level.tiles
    count = len(tiles.layout.tiles)
    centres: list[_Centre] = []
    if level.sites > _WHOLE[tiles.layout.p]:
        found = [centre for some in job.runner.each(None, _candidates, count, tiles, cell) for centre in some]
        by_rank = dict(sorted(found, reverse=True))
        chosen = [by_rank[rank] for rank in sorted(by_rank)[: _WINDOWS[tiles.layout.p][0]]]
        centres = job.runner.map(None, _with_radius, chosen, tiles)
    thin_below = min(2**63 * _THIN // level.sites, 2**63 - 1)
    job.runner.each(None, _offer, count, tiles, centres, cell, thin_below, folder)
    keys = [f"{folder}/{tile}" for tile in range(count)]
    return Sample(job.space, keys, [centre.point for centre in centres], thin_below)
