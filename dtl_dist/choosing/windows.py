"""The sites on which a fit's settings are chosen: all of a small level, or windows spread over a large one.

A window is the sites nearest to a centre, and centres are drawn by a hash of their place. So windows follow the
data's density, have a fixed size, and do not depend on tiles, row order or units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.curved.bend import lengths
from dtl_dist.fitting.halo import Level, read_observations
from dtl_dist.geometry.rows import hash_rows
from dtl_dist.jit.compiled import Array
from dtl_dist.objective.observations import Observations
from dtl_dist.runtime.job import Job
from dtl_dist.store.tiles import WorkTiles
from dtl_dist.store.workspace import Workspace

# By dimension: the most sites that are taken whole, and else the number and the size of the windows.
_WHOLE = {1: 200_000, 2: 200_000, 3: 60_000, 4: 20_000, 5: 6_000, 6: 2_000}
_WINDOWS = {1: (32, 1500), 2: (12, 3500), 3: (4, 8000), 4: (2, 8000), 5: (1, 5000), 6: (1, 2000)}
_SCORED = 0.8  # the share of a window's sites that are far enough from its rim


@dataclass(frozen=True)
class Sites:
    """These are the sites of a sample, with their observations. Those near a window's rim are not scored."""

    points: Array
    observations: Observations
    is_scored: Array


@dataclass(frozen=True)
class Sample:
    """A sample names the bundles of a workspace that hold its sites, and for windows some more."""

    space: Workspace
    keys: list[str]
    centres: list[list[float]]  # none if the sample is a whole level

    def read(self) -> Sites:
        """Read the sites, in an order that does not depend on the tiles."""
        bundles = [dict(self.space.get(key)) for key in self.keys]
        points = np.concatenate([bundle.pop("points") for bundle in bundles])
        observations = Observations.concatenate([Observations(**bundle) for bundle in bundles])
        order = np.lexsort(points.T)
        is_kept = np.full(len(order), not self.centres)
        is_scored = is_kept.copy()
        size = _WINDOWS[points.shape[1]][1]
        for centre in self.centres:
            nearest = np.argsort(lengths(points[order] - centre), kind="stable")
            is_kept[nearest[:size]] = True
            is_scored[nearest[: int(_SCORED * size)]] = True
        return Sites(points[order[is_kept]], observations.take(order[is_kept]), is_scored[is_kept])


@dataclass(frozen=True)
class _Centre:
    point: list[float]
    radius: float  # that holds a window's worth of its own tile's sites


def _candidates(tile: int, tiles: WorkTiles, cell: float) -> list[tuple[int, list[float]]]:
    """The lowest hashes in the tile, each with the first site that has it."""
    points = tiles.sites(tile)
    count = _WINDOWS[tiles.layout.p][0]
    ranks = hash_rows(np.floor((points - tiles.layout.box[0]) / cell + 0.2360679775))
    lowest = np.unique(np.partition(ranks, min(100 * count, len(ranks) - 1))[: 100 * count + 1])[:count]
    return [(rank, min(points[ranks == rank].tolist())) for rank in lowest.tolist()]


def _with_radius(_index: int, point: list[float], tiles: WorkTiles) -> _Centre:
    points = tiles.sites(int(tiles.layout.tiling.tile_of(np.array([point]))[0]))
    size = _WINDOWS[tiles.layout.p][1]
    return _Centre(point, float(np.partition(lengths(points - point), size)[size]) if len(points) > size else np.inf)


def _offer(tile: int, tiles: WorkTiles, centres: list[_Centre], folder: str) -> bool:
    """Store the tile's sites that may be in a window. Returns whether there are any."""
    box = np.array(tiles.layout.bounds[tile])
    near = [each for each in centres if lengths(np.clip(each.point, box[0], box[1]) - each.point) <= each.radius]
    if centres and not near:
        return False
    points = tiles.sites(tile)
    is_offered = np.full(len(points), not centres)
    for centre in near:
        is_offered |= lengths(points - centre.point) <= centre.radius
    rows = np.flatnonzero(is_offered)
    tiles.space.put(f"{folder}/{tile}", points=points[rows], **read_observations(tiles, tile).take(rows).arrays())
    return True


def is_taken_whole(level: Level) -> bool:
    return level.sites <= _WHOLE[level.tiles.layout.p]


def take_sample(job: Job, level: Level, cell: float, folder: str) -> Sample:
    """Have each tile store its sites of the sample. ``cell`` is a length well below the spacing of the sites."""
    tiles = level.tiles
    count = len(tiles.layout.tiles)
    centres: list[_Centre] = []
    if not is_taken_whole(level):
        found = [centre for some in job.runner.each(None, _candidates, count, tiles, cell) for centre in some]
        by_rank = dict(sorted(found, reverse=True))
        chosen = [by_rank[rank] for rank in sorted(by_rank)[: _WINDOWS[tiles.layout.p][0]]]
        centres = job.runner.map(None, _with_radius, chosen, tiles)
    offered = job.runner.each(None, _offer, count, tiles, centres, folder)
    keys = [f"{folder}/{tile}" for tile in np.flatnonzero(offered)]
    return Sample(job.space, keys, [centre.point for centre in centres])
