"""Leave out the spikes, tile by tile, before the mesh is made. Each tile reads the sites of those beside it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.numerics.geometry.nearest import SiteTree
from dtl_dist.numerics.geometry.rows import find_points, groups
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning import spikes
from dtl_dist.numerics.learning.spikes import Near, SpikeFacts, judged_readings
from dtl_dist.numerics.neighbours import nearest_in_tiles
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.intake.survey import Survey, field_ranges
from dtl_dist.stages.meshing.partition import Reducer, TileSites, settle_sites
from dtl_dist.store.tiles import FINEST, scaled
from dtl_dist.store.workspace import Part, Workspace, by_reader

_FOLDER = f"{FINEST}/unsifted"


class _Searchable(NamedTuple):
    tree: SiteTree
    values: Array  # (sites, fields), with NaN where there is no reading to judge or to judge by


@dataclass
class _Neighbourhood:
    """The tiles' sites, each read when it is first needed."""

    space: Workspace
    records: list[TileSites]
    scale: list[float]
    _open: dict[int, _Searchable] = field(default_factory=dict, init=False)

    def open(self, tile: int) -> _Searchable:
        if tile not in self._open:
            points = scaled(self.space.array(f"{_FOLDER}/sites/{tile}", "points"), self.scale)
            observations = Observations(**self.space.get(f"{_FOLDER}/observations/{tile}"))
            self._open[tile] = _Searchable(SiteTree(points), judged_readings(observations, 0.0))
        return self._open[tile]

    def around(self, home: int, column: int, places: Array, count: int) -> Near:
        boxes = np.array([each.bounds for each in self.records])
        starts = np.cumsum([0, *(each.count for each in self.records)])
        closest = nearest_in_tiles(boxes, starts, lambda tile: self.open(tile).tree, places, count, home)
        sites = closest.sites.ravel()
        values = self.open(home).values[:, column].take(sites - starts[home], mode="clip")
        foreign = np.flatnonzero((sites < starts[home]) | (sites >= starts[home + 1]))
        for tile, rows in groups(np.searchsorted(starts, sites[foreign], "right") - 1, len(self.records)).items():
            values[foreign[rows]] = self.open(tile).values[sites[foreign[rows]] - starts[tile], column]
        return Near(closest.points, values.reshape(closest.sites.shape))


def _settle(tile: int, parts: list[Part], space: Workspace, scale: list[float], reducer: Reducer) -> TileSites:
    return settle_sites(space, _FOLDER, tile, parts, scale, reducer)[1]


def _measure(tile: int, tiles: _Neighbourhood, box: Array) -> list[Array]:
    tiles = replace(tiles)  # so that what it opens is forgotten with the task
    tree, values = tiles.open(tile)
    sampled = spikes.is_sampled(tree.sites, box, sum(each.count for each in tiles.records))
    columns = enumerate(values[sampled].T)
    return [spikes.measured(tree.sites[sampled], each, partial(tiles.around, tile, j)) for j, each in columns]


@dataclass(frozen=True)
class _SiftedTile:
    parts: list[Part]
    rows: int
    outliers: int
    facts: list[SpikeFacts]  # of each field
    ranges: list[list[float | None]]  # (2, fields), of the readings that are left
    has_blanks: bool


def _sift(tile: int, parts: list[Part], tiles: _Neighbourhood, limits: list[spikes.Limit]) -> _SiftedTile:
    """Store the tile's spikes, and its rows without them. A row stays while it has a reading that is none."""
    tiles, space = replace(tiles), tiles.space
    tree, values = tiles.open(tile)
    heights = [
        spikes.spike_heights(tree.sites, values[:, j], partial(tiles.around, tile, j), each)
        for j, each in enumerate(limits)
    ]
    is_spike = np.column_stack(heights) != 0
    outliers = np.flatnonzero(is_spike.any(axis=1))
    points = space.array(f"{_FOLDER}/sites/{tile}", "points")
    space.put(f"{FINEST}/outliers/{tile}", outliers=points[outliers])
    rows = space.collect(parts)
    if len(outliers):
        which = find_points(scaled(rows["X"], tiles.scale), tree.sites[outliers])
        y = rows["y"].copy()
        y[which >= 0] = np.where(is_spike[outliers[which[which >= 0]]], np.nan, y[which >= 0])
        kept = np.flatnonzero(~np.isnan(y).all(axis=1))
        if not len(kept):
            raise InputError("one tile holds nothing but spikes; raise tile_size")
        rows = {name: array.take(kept, axis=0) for name, array in (rows | {"y": y}).items()}
        (parts,) = by_reader([space.put_parts(f"{FINEST}/shuffle/sifted/{tile}", {0: rows})], 1)
    facts = [SpikeFacts.of(j, points, each) for j, each in enumerate(heights)]
    ranges = [[None if np.isnan(end) else end for end in ends] for ends in field_ranges(rows["y"]).tolist()]
    return _SiftedTile(parts, len(rows["y"]), len(outliers), facts, ranges, bool(np.isnan(rows["y"]).any()))


class Sifted(NamedTuple):
    """The shuffled rows, less their spikes."""

    parts: list[list[Part]]
    survey: Survey  # as it is of the rows that are left
    outliers: list[int]  # the sites that each tile has listed
    facts: list[SpikeFacts]


def drop_spikes(job: JobContext, parts: list[list[Part]], survey: Survey, reducer: Reducer) -> Sifted:
    def stage() -> list[_SiftedTile]:
        records = job.runner.map(None, _settle, parts, job.space, survey.scale, reducer)
        tiles = _Neighbourhood(job.space, records, survey.scale)
        samples = job.runner.each(None, _measure, len(parts), tiles, survey.box / survey.scale)
        limits = [spikes.limit_from(np.concatenate(each), is_dropping=True) for each in zip(*samples, strict=True)]
        return job.runner.map("spikes", _sift, parts, tiles, limits)

    sifted = job.once(f"{FINEST}/spikes", list[_SiftedTile], stage)
    job.space.drop(_FOLDER)
    left = field_ranges(np.concatenate([np.array(each.ranges, float) for each in sifted]))
    assert survey.target_range is not None and survey.counted_range is not None
    has_blanks = any(each.has_blanks for each in sifted)
    survey = replace(
        survey,
        rows=sum(each.rows for each in sifted),
        target_range=np.clip(survey.target_range, *left),
        counted_range=np.clip(survey.counted_range, *left),
        has_blanks=has_blanks or survey.has_blanks,
        least_weight=0.0 if has_blanks else survey.least_weight,
    )
    facts = [reduce(add, each) for each in zip(*(tile.facts for tile in sifted), strict=True)]
    return Sifted([each.parts for each in sifted], survey, [each.outliers for each in sifted], facts)
