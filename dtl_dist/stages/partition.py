"""The shuffle of rows into tiles, and the distinct sites of each tile."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtl_dist.compiled import Array
from dtl_dist.errors import FlatInputError, InputError
from dtl_dist.geometry.ordering import bounds, distinct_sites
from dtl_dist.geometry.tiling import Tiling
from dtl_dist.io.source import Batch, Part, Source
from dtl_dist.learn.observations import Observations, observe
from dtl_dist.stages.job import Job, senders_of
from dtl_dist.stages.survey import Survey, survey
from dtl_dist.store.tiles import scaled
from dtl_dist.store.workspace import Bundle, Workspace

_SMALLEST_TILE = 2000  # of the meshes that the fit makes for itself, where less would be all overhead
_CHANGED = "the input changed between two readings; it must stay the same during a job"
Reducer = Callable[[Bundle, Array, Array], Observations | None]


def by_tile(arrays: Bundle, points: Array, tiling: Tiling) -> dict[int, Bundle]:
    """Letters that keep the rows in their order."""
    if len(tiling) == 1:
        return {0: arrays} if len(points) else {}
    routes = tiling.rows_by_tile(points).items()
    return {tile: {name: array.take(rows, axis=0) for name, array in arrays.items()} for tile, rows in routes}


def _scatter(
    index: int,
    part: Part,
    space: Workspace,
    name: str,
    tiling: Tiling,
    scale: list[float],
    classes: Array | None,
    drops_weightless: bool,
) -> tuple[int, dict[str, list[int]]]:
    receivers, rows = {}, 0
    for number, batch in enumerate(part):
        if drops_weightless:
            batch = batch.without_weightless()
        y = batch.y
        if classes is not None and y is not None:  # +1 for the class and -1 for the rest; one column for two
            columns = np.arange(len(classes) == 2, len(classes))
            y = np.where(np.searchsorted(classes, y)[:, None] == columns, 1.0, -1.0)
        arrays = {key: a for key, a in (("X", batch.X), ("y", y), ("weight", batch.weight)) if a is not None}
        letters, key = by_tile(arrays, scaled(batch.X, scale), tiling), f"{name}/shuffle/{index}-{number}"
        space.post(key, letters)
        receivers[key] = list(letters)
        rows += len(batch.X)
    return rows, receivers


def shuffle(job: Job, name: str, source: Source, seen: Survey, label: str | None) -> list[list[str]]:
    """Send each row to its tile. Returns the bundles that each tile must read, in input order."""

    def stage() -> list[list[str]]:
        runner = job.runner.here() if source.in_memory else job.runner
        shared = job.space, name, seen.tiling, seen.scale, seen.classes, source.drops_weightless
        sent = runner.map(label, _scatter, source.parts, *shared, graph=source.graph)
        senders = senders_of({k: v for _, receivers in sent for k, v in receivers.items()}, len(seen.tiling))
        if sum(rows for rows, _ in sent) != seen.rows:
            raise InputError(_CHANGED)
        return senders

    return job.once(f"{name}/shuffle", stage)


@dataclass(frozen=True)
class _Stored:
    space: Workspace
    key: str

    def __iter__(self) -> Iterator[Batch]:
        yield Batch(self.space.array(self.key, "X"))


def _forward(index: int, key: str, space: Workspace, name: str, tiling: Tiling) -> list[int]:
    arrays = space.get(key)
    letters = by_tile(arrays, arrays["X"], tiling)
    space.post(f"{name}/shuffle/{index}", letters)
    return list(letters)


def reshuffle(job: Job, name: str, keys: list[str], p: int, tile_size: int) -> dict[str, Any] | None:
    """Tile the points ``X`` of some bundles afresh. Returns ``splits`` and ``senders``, or None if they are flat."""
    source = Source([_Stored(job.space, key) for key in keys], [str(j) for j in range(p)])
    try:
        tiling = survey(job.runner, source, False, max(tile_size, _SMALLEST_TILE), label=None).tiling
    except FlatInputError:
        return None
    receivers = job.runner.map(None, _forward, keys, job.space, name, tiling)
    senders = senders_of({f"{name}/shuffle/{i}": tiles for i, tiles in enumerate(receivers)}, len(tiling))
    return {"splits": tiling.splits, "senders": senders}


@dataclass(frozen=True)
class RowReducer:
    """Turns the user's rows into observations, by the ``duplicates`` policy."""

    policy: str = "all"
    absolute: bool = False

    def __call__(self, rows: Bundle, order: Array, starts: Array) -> Observations | None:
        if self.policy == "error" and len(starts) <= len(order):
            site = int(np.argmax(np.diff(starts)))
            raise InputError(
                f"the site {rows['X'][order[starts[site]]].tolist()} is repeated in "
                f"{starts[site + 1] - starts[site]} rows, and duplicates='error'"
            )
        if "y" not in rows:
            return None
        return observe(rows["y"], rows.get("weight"), order, starts, self.policy, self.absolute)


def settle_sites(
    space: Workspace, name: str, tile: int, senders: list[str], scale: list[float], reducer: Reducer
) -> tuple[Array, dict[str, Any]]:
    """Store a tile's distinct sites and what was seen there. Returns them scaled, and the tile's record."""
    if not senders:  # each tile was cut around some rows of the first reading
        raise InputError(_CHANGED)
    rows = space.collect(senders, tile)
    points = scaled(rows["X"], scale)
    sites, order, starts = distinct_sites(points)
    # Scaling can round two sites into one: the least coordinates stand for both, whatever the row order.
    given = sites if points is rows["X"] else np.minimum.reduceat(rows["X"][order], starts[:-1])
    space.put(f"{name}/sites/{tile}", points=given)
    seen = reducer(rows, order, starts)
    record = {"sites": len(sites), "bounds": bounds(sites).tolist(), "weightless": 0}
    if seen is not None:
        space.put(f"{name}/seen/{tile}", **seen.arrays())
        record["weightless"] = int((seen.weight[:, 0] == 0).sum())
    return sites, record
