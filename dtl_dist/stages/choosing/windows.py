"""The sites on which a fit's settings are chosen: all of a small level, or windows spread over a large one.

A window is the sites nearest to a centre, and centres are drawn by a hash of their place. So windows follow the
data's density, have a fixed size, and do not depend on tiles, row order or units. Windows hold no long distances,
so a thin sample of the whole level goes with them.
"""

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import lengths
from dtl_dist.numerics.learning.sites import Sites
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.numerics.sampling import Draw, Ranking, in_share, lowest
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.choosing.tuning import Sampling
from dtl_dist.stages.fitting.level import Level, read_observations
from dtl_dist.store.tiles import WorkTiles
from dtl_dist.store.workspace import Workspace


def _is_thin(ranks: Array, observations: Observations, share: float) -> Array:
    """Which sites are in the thin sample. Of a tile, this takes all that the whole level would, and perhaps more."""
    is_thin = in_share(ranks, share)
    for weights in () if observations.field_weight is None else observations.field_weight[:, 0].T:
        read = np.flatnonzero(weights)
        is_thin[read[lowest(ranks[read], Sampling.of_each_field)]] = True
    return is_thin


@dataclass(frozen=True)
class Sample:
    """The names of the workspace's bundles that hold a sample's sites, and for windows some more."""

    space: Workspace
    keys: list[str]
    centres: list[Array]  # none if the sample is a whole level
    thin_share: float  # of all the sites, that are in the thin sample

    def read(self) -> Sites:
        """Read the sites, in an order that does not depend on the tiles."""
        bundles = self.space.map(self.space.get, self.keys)
        points = np.concatenate([bundle.pop("points") for bundle in bundles])
        ranks = np.concatenate([bundle.pop("ranks") for bundle in bundles])
        observations = Observations.concatenate([Observations(**bundle) for bundle in bundles])
        order = np.lexsort(points.T)
        is_in_window = np.full(len(order), not self.centres)
        is_scored = is_in_window.copy()
        size = Sampling.count_and_size[points.shape[1]][1]
        for centre in self.centres:
            nearest = np.argsort(lengths(points[order] - centre), kind="stable")
            is_in_window[nearest[:size]] = True
            is_scored[nearest[: int(Sampling.scored * size)]] = True
        is_kept = is_in_window | _is_thin(ranks, observations, self.thin_share)[order]
        rows = order[is_kept]
        return Sites(points[rows], observations.take(rows), ranks[rows], is_in_window[is_kept], is_scored[is_kept])


@dataclass(frozen=True)
class _Window:
    centre: Array
    radius: float  # that holds a window's worth of its own tile's sites


def _candidates(tile: int, tiles: WorkTiles, draw: Draw) -> Array:
    return draw.firsts(tiles.sites(tile))


def _window_at(_index: int, centre: Array, tiles: WorkTiles) -> _Window:
    points = tiles.sites(int(tiles.layout.tiling.tile_of(centre[None])[0]))
    size = Sampling.count_and_size[tiles.layout.p][1]
    return _Window(centre, float(np.partition(lengths(points - centre), size)[size]) if len(points) > size else np.inf)


def _offer(tile: int, tiles: WorkTiles, windows: list[_Window], ranking: Ranking, share: float, folder: str) -> None:
    """Store the tile's sites that may be in a window, or are in the thin sample."""
    box = np.array(tiles.layout.bounds[tile])
    tiles.prefetch(tile, "sites", "observations")
    points = tiles.sites(tile)
    observations = read_observations(tiles, tile, with_repeats=True)
    ranks = ranking.ranks(points)
    is_offered = _is_thin(ranks, observations, share) | (not windows)
    for window in windows:
        if lengths(np.clip(window.centre, box[0], box[1]) - window.centre) <= window.radius:
            is_offered |= lengths(points - window.centre) <= window.radius
    rows = np.flatnonzero(is_offered)
    observations = observations.take(rows)
    if observations.repeats is None:  # only a tile with repeats stores those
        observations.repeats = np.zeros((len(rows), observations.value.shape[2], 2))
    tiles.space.put(f"{folder}/{tile}", points=points[rows], ranks=ranks[rows], **observations.arrays())


def take_sample(job: JobContext, level: Level, cell: float, folder: str) -> Sample:
    """Have each tile store its sites of the sample. ``cell`` is a length well below the spacing of the sites."""
    tiles, layout = level.tiles, level.tiles.layout
    windows: list[_Window] = []
    if level.sites > Sampling.whole[layout.p]:
        draw = Draw(Sampling.count_and_size[layout.p][0], Ranking(layout.box[0], cell))
        centres = draw.firsts(np.concatenate(job.runner.each(None, _candidates, len(layout.tiles), tiles, draw)))
        windows = job.runner.map(None, _window_at, centres, tiles)
    share = Sampling.thin / level.sites
    job.runner.each(
        None, _offer, len(layout.tiles), tiles, windows, Ranking(layout.box[0], cell / Sampling.finer), share, folder
    )
    return Sample(job.space, [f"{folder}/{tile}" for tile in layout.tiles], [each.centre for each in windows], share)
