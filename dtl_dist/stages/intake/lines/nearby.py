"""Gather on the client the readings that lines need: those near them and, where those are few, the nearest ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dtl_dist.io.source import Batch, Batches, Source
from dtl_dist.numerics.geometry.lines.near import PointIndex
from dtl_dist.numerics.geometry.lines.pieces import Gauge
from dtl_dist.numerics.geometry.lines.tuning import Reach
from dtl_dist.numerics.geometry.ordering import distinct_sites
from dtl_dist.numerics.geometry.rows import find_rows
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.drift import Drift
from dtl_dist.stages.intake.lines.vertices import dry_rows
from dtl_dist.stages.intake.reader import Reader
from dtl_dist.stages.intake.survey import Survey, in_tiling_sample

_ALL_NEAR = 50_000  # rows: so few are gathered whole, which spares a second pass
_AROUND = np.array(list(np.ndindex(3, 3))) - 1
_PARTS_A_WAVE = 16  # whose nearest readings the client holds at once
# The columns of a table of rows.
PLACE, WEIGHT, VALUES = slice(2), 2, slice(3, None)


@dataclass(frozen=True)
class Nearby:
    rows: Array  # a table; each site's are in the input's order. The values are the targets, and then any drifts
    sample: Array  # of all the rows, which the tiles are cut from
    hull: Array  # the corners of that of the rows that have weight
    flooded: int
    readings: Array  # (2, values): how many each column has on water, and in all


@dataclass(frozen=True)
class _Sought:
    gauge: Gauge
    blocks: Array | None  # None for all
    water: bytes | None  # as WKB
    drift: Drift | None
    drops_weightless: bool
    tile_size: int

    def tables(self, batches: Batches) -> Iterator[tuple[Array, Array]]:
        for batch in batches:
            batch = batch.without_weightless() if self.drops_weightless else batch
            yield _table(batch, self.drift), dry_rows(batch.X, self.water)

    def is_near(self, table: Array) -> Array:
        if self.blocks is None:
            return np.ones(len(table), bool)
        return np.asarray(find_rows(_blocks(table[:, PLACE], self.gauge), self.blocks) >= 0)


def _table(batch: Batch, drift: Drift | None) -> Array:
    columns = [batch.X, np.ones(len(batch.X)) if batch.weight is None else batch.weight]
    if batch.y is not None:
        columns.append(batch.y)
    if drift is not None and batch.covariates is not None:
        columns.append(drift.at(batch.covariates))
    return np.column_stack(columns)


def _blocks(places: Array, gauge: Gauge) -> Array:
    return np.floor(places / (gauge.scale * Reach.block * gauge.spacing)).astype(np.int64)


def _each_once(cells: Array) -> Array:
    return np.flatnonzero(find_rows(cells, cells) == np.arange(len(cells)))


def _hull(places: Array) -> Array:
    if len(places) < 3:
        return places
    return np.unique(shapely.get_coordinates(shapely.linestrings(places).convex_hull), axis=0)


def _joined(some: list[Nearby]) -> Nearby:
    rows, sample, hull = (np.concatenate([getattr(each, name) for each in some]) for name in ("rows", "sample", "hull"))
    return Nearby(
        rows, sample, _hull(hull), sum(each.flooded for each in some), np.sum([each.readings for each in some], axis=0)
    )


def _seek_near(_index: int, batches: Batches, sought: _Sought) -> list[Nearby]:
    found = []
    for table, is_dry in sought.tables(batches):
        places = table[:, PLACE]
        sample = places[is_dry & in_tiling_sample(places, sought.tile_size)]
        hull = _hull(places[table[:, WEIGHT] > 0])
        is_read = (table[:, [WEIGHT]] > 0) & ~np.isnan(table[:, VALUES])
        readings = np.array([is_read[~is_dry].sum(axis=0), is_read.sum(axis=0)])
        found.append(Nearby(table[is_dry & sought.is_near(table)], sample, hull, int((~is_dry).sum()), readings))
    return found


def _has_reading(table: Array, column: int) -> Array:
    return np.asarray((table[:, WEIGHT] > 0) & ~np.isnan(table[:, VALUES][:, column]))


def _nearest_rows(table: Array, probes: dict[int, Array], gauge: Gauge) -> Array:
    """The rows that are at the nearest sites to the probes of a field. That of a union is that of these, joined."""
    is_kept = np.zeros(len(table), bool)
    for field, places in probes.items():
        rows = np.flatnonzero(_has_reading(table, field))
        if len(rows):
            sites, order, starts = distinct_sites(table[rows, PLACE] / gauge.scale)
            is_found = np.zeros(len(sites) + 1, bool)
            is_found[PointIndex(sites).within(places / gauge.scale, np.inf, Reach.nearest)] = True
            is_kept[rows[order[np.repeat(is_found[:-1], np.diff(starts))]]] = True
    return table[is_kept]


def _seek_nearest(_index: int, batches: Batches, sought: _Sought, probes: dict[int, Array]) -> list[Array]:
    kept: list[Array] = []
    for table, is_dry in sought.tables(batches):
        kept = [_nearest_rows(np.concatenate([*kept, table[is_dry & ~sought.is_near(table)]]), probes, sought.gauge)]
    return kept


def _probes(places: Array, readings: Array, gauge: Gauge) -> Array:
    """Some of those places that have few of the readings near them, evenly spread."""
    places = places[_each_once(_blocks(places, gauge))]
    blocks = _blocks(places, gauge)
    around = (blocks[:, None] + _AROUND).reshape(-1, 2)
    counts = np.bincount(find_rows(_blocks(readings, gauge), around) + 1, minlength=len(around) + 1)[1:]
    is_lonely = counts[find_rows(around, around)].reshape(len(blocks), -1).sum(axis=1) < Reach.fewest
    places, blocks = places[is_lonely], blocks[is_lonely]
    while len(places) > Reach.most_probes:
        rows = _each_once(blocks >> 1)
        places, blocks = places[rows], blocks[rows] >> 1
    return places


def gather(
    reader: Reader, source: Source, survey: Survey, gauge: Gauge, middles: Array, needs_readings: Array,
    water: bytes | None, drift: Drift | None,
) -> Nearby:  # fmt: skip
    """Read the rows near the middles of some pieces. Read again for those that need readings, and have too few."""
    blocks = None
    if survey.rows > _ALL_NEAR:
        blocks = _blocks(middles, gauge)
        blocks = (blocks[_each_once(blocks), None] + _AROUND).reshape(-1, 2)
        blocks = blocks[_each_once(blocks)]
    sought = _Sought(gauge, blocks, water, drift, source.drops_weightless, survey.tile_size)
    by_part = reader.map("near the lines", source, _seek_near, sought)
    found = _joined([each for some in by_part for each in some])
    if len(found.rows) + found.flooded == survey.rows or not needs_readings.any():
        return found

    probes: dict[int, Array] = {}
    for field in range(len(source.targets) if survey.has_blanks else min(len(source.targets), 1)):
        places = _probes(middles[needs_readings], found.rows[_has_reading(found.rows, field), PLACE], gauge)
        probes |= {field: places} if len(places) else {}
    nearest = found.rows[:0]
    for wave in (
        reader.waves("nearest to the lines", source, _PARTS_A_WAVE, _seek_nearest, sought, probes) if probes else ()
    ):
        nearest = _nearest_rows(np.concatenate([nearest, *(each for some in wave for each in some)]), probes, gauge)
    return replace(found, rows=np.concatenate([found.rows, nearest]))
