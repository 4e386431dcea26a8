"""The shuffle of rows into tiles, and the distinct sites of each tile."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import FlatInputError, InputError
from dtl_dist.io.source import Batch, Batches, Source
from dtl_dist.numerics.geometry.ordering import bounds, distinct_sites
from dtl_dist.numerics.geometry.tiling import Split, Tiling
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.numerics.sampling import exact_ranks
from dtl_dist.runtime.exchange import deliver
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.intake.lines.vertices import LineVertices
from dtl_dist.stages.intake.reader import Reader
from dtl_dist.stages.intake.repeats import as_rows
from dtl_dist.stages.intake.survey import Cutting, Survey, take_survey
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.tiles import scaled
from dtl_dist.store.workspace import Part, Sent, Workspace, by_reader

_SMALLEST_TILE = 2000  # of the meshes that the fit makes for itself, where less would be all overhead
SHUFFLE = "partition"  # the purpose of the last pass over the input
_CHANGED = "the input changed between two readings; it must stay the same during a job"
Reducer = Callable[[Bundle, Array, Array], Observations | None]


def by_tile(arrays: Bundle, points: Array, tiling: Tiling) -> dict[int, Bundle]:
    """Split arrays into a part for each tile, keeping the rows in their order."""
    if len(tiling) == 1:
        return {0: arrays} if len(points) else {}
    routes = tiling.rows_by_tile(points).items()
    return {tile: {name: array.take(rows, axis=0) for name, array in arrays.items()} for tile, rows in routes}


def _scatter(
    index: int, batches: Batches, space: Workspace, name: str, tiling: Tiling, scale: list[float],
    classes: Array | None, group_feature: int | None, drops_weightless: bool, lines: LineVertices | None,
) -> list[Sent]:  # fmt: skip
    sent = []
    for number, batch in enumerate(batches):
        if drops_weightless:
            batch = batch.without_weightless()
        arrays = as_rows(batch, classes)
        if group_feature is not None:
            arrays["group"] = exact_ranks(batch.X[:, [group_feature]])
        arrays = arrays if lines is None else lines.sift(arrays)
        parts = by_tile(arrays, scaled(arrays["X"], scale), tiling)
        sent.append(space.put_parts(f"{name}/shuffle/{index}-{number}", parts))
    return sent


def shuffle(
    job: JobContext, name: str, source: Source, survey: Survey, lines: LineVertices | None = None
) -> list[list[Part]]:
    """Send each row to its tile. Returns the parts that each tile must read, in input order."""

    def stage() -> list[list[Part]]:
        cuts = survey.tiling, survey.scale
        shared = job.space, name, *cuts, survey.classes, survey.study.group_feature, source.drops_weightless, lines
        sent = [each for some in Reader(job.runner).map(SHUFFLE, source, _scatter, *shared) for each in some]
        if lines is not None:
            rows = lines.rows(survey.mean_weight)
            if source.groups is not None or survey.study.group_feature is not None:
                rows["group"] = exact_ranks(rows["X"])
            parts = by_tile(rows, scaled(rows["X"], survey.scale), survey.tiling)
            sent.append(job.space.put_parts(f"{name}/shuffle/lines", parts))
        if sum(each.rows for each in sent) != survey.rows:
            raise InputError(_CHANGED)
        return deliver(job, f"{name}/shuffle", sent, len(survey.tiling))

    return job.once(f"{name}/shuffle", list[list[Part]], stage)


@dataclass(frozen=True)
class _Stored:
    space: Workspace
    key: str

    def __iter__(self) -> Iterator[Batch]:
        yield Batch(self.space.array(self.key, "X"))


def _forward(index: int, key: str, space: Workspace, name: str, tiling: Tiling) -> Sent:
    arrays = space.get(key)
    return space.put_parts(f"{name}/shuffle/{index}", by_tile(arrays, arrays["X"], tiling))


@dataclass(frozen=True)
class Shuffled:
    splits: list[Split]
    parts: list[list[Part]]  # that each tile must read


def reshuffle(job: JobContext, name: str, keys: list[str], p: int, tile_size: int) -> Shuffled | None:
    """Tile the points ``X`` of some bundles afresh. None if they are flat."""
    source = Source([_Stored(job.space, key) for key in keys], [str(j) for j in range(p)])
    try:
        tiling = take_survey(
            Reader(job.runner), source, Cutting(tile_size=max(tile_size, _SMALLEST_TILE)), show=False
        ).tiling
    except FlatInputError:
        return None
    sent = job.runner.map(None, _forward, keys, job.space, name, tiling)
    return Shuffled(tiling.splits, by_reader(sent, len(tiling)))


@dataclass(frozen=True)
class TileSites:
    """The small record of a tile's sites that the client keeps."""

    count: int
    bounds: list[list[float]]
    weightless: int  # sites that have no weight, in some field


def settle_sites(
    space: Workspace, name: str, tile: int, parts: list[Part], scale: list[float], reducer: Reducer
) -> tuple[Array, TileSites]:
    """Store a tile's distinct sites and their observations. Returns them scaled, and the tile's record."""
    if not parts:  # each tile was cut around some rows of the first reading
        raise InputError(_CHANGED)
    rows = space.collect(parts)
    points = scaled(rows["X"], scale)
    sites, order, starts = distinct_sites(points)
    # Scaling can round two sites into one: the least coordinates stand for both, whatever the row order.
    given = sites if points is rows["X"] else np.minimum.reduceat(rows["X"][order], starts[:-1])
    stored = {"sites": {"points": given}}
    observations = reducer(rows, order, starts)
    weightless = 0
    if observations is not None:
        stored["observations"] = observations.arrays()
        weightless = int((observations.by_field[:, 0] == 0).any(axis=1).sum())
    space.map(lambda kind: space.put(f"{name}/{kind}/{tile}", **stored[kind]), stored)
    return sites, TileSites(len(sites), bounds(sites).tolist(), weightless)
