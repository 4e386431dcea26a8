"""The rows from which slopes are learnt: those of a thin sample of the sites and, in a large set, of some windows.

Each target has its own, as it may lack some rows. They depend on neither the order of the rows nor their batches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.io.source import Batch, Batches, Source
from dtl_dist.numerics.geometry.rows import hash_rows
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning.sites import SampledRows
from dtl_dist.numerics.objective.observations import ONE_ROW, counted_rows
from dtl_dist.numerics.sampling import ranks_of
from dtl_dist.runtime.runner import Runner
from dtl_dist.stages.intake.survey import Survey

THIN = 4000  # sites: a slope's error then adds a few parts in ten thousand to the model's variance
_WINDOWS, _WINDOW_SITES = 6, 1500  # a covariate that changes from site to site is best judged between neighbours
_ROWS_A_SITE = 32
_PARTS_A_WAVE = 64  # whose picks the client holds at once


@dataclass(frozen=True)
class _Pick:
    """The first sites of one field: by their rank, or by their distance from a centre."""

    field: int
    box: Array
    scale: list[float]
    duplicates: str
    centre: Array | None = None

    def keys(self, table: Array) -> Array:
        points = table[:, : len(self.scale)]
        if self.centre is None:
            return ranks_of(points, self.box)
        return np.asarray((((points - self.centre) / self.scale) ** 2).sum(axis=1))

    def first(self, tables: list[Array]) -> Array:
        """Merge tables that are in the input's order, of which the first has been through this before."""
        most = THIN if self.centre is None else _WINDOW_SITES
        table = np.concatenate(tables)
        keys = self.keys(table)
        known = np.unique(keys[: len(tables[0])])
        last = (known if len(known) == most else np.unique(keys)[:most]).max(initial=0)
        table, keys = table[keys <= last], keys[keys <= last]
        table = table[keys <= np.unique(keys)[:most].max(initial=0)]
        sites = hash_rows(table[:, : len(self.scale)])
        if self.duplicates in ONE_ROW:
            return table[counted_rows(sites, table[:, len(self.scale) + 1], self.duplicates, hash_rows(table))]
        order = np.lexsort((hash_rows(table), sites))
        return table[order[np.arange(len(order)) - np.searchsorted(sites[order], sites[order]) < _ROWS_A_SITE]]


def _table(batch: Batch, field: int) -> Array:
    assert batch.y is not None and batch.covariates is not None
    weight = np.ones(len(batch.X)) if batch.weight is None else batch.weight
    table = np.column_stack([batch.X, weight, batch.y[:, field], batch.covariates]) + 0.0
    return table[(weight > 0) & ~np.isnan(batch.y[:, field])]


def _pick(_index: int, batches: Batches, picks: list[_Pick], width: int) -> list[Array]:
    kept = [np.empty((0, width))] * len(picks)
    for batch in batches:
        field, table = None, kept[0]
        for i, pick in enumerate(picks):
            if pick.field != field:
                field, table = pick.field, _table(batch, pick.field)
            kept[i] = pick.first([kept[i], table])
    return kept


def _gather(runner: Runner, source: Source, picks: list[_Pick]) -> list[Array]:
    width = len(source.features) + 2 + len(source.covariates)
    kept = [np.empty((0, width))] * len(picks)
    for start in range(0, len(source.parts) if picks else 0, _PARTS_A_WAVE):
        found = runner.map(None, _pick, source.parts[start : start + _PARTS_A_WAVE], picks, width, graph=source.graph)
        kept = [pick.first([kept[i], *(each[i] for each in found)]) for i, pick in enumerate(picks)]
    return kept


def sample_rows(runner: Runner, source: Source, survey: Survey, duplicates: str) -> list[SampledRows]:
    """Read the input for each target's sample: once, and again if it has more sites than the thin one holds."""
    runner = runner.here() if source.in_memory else runner
    p = len(source.features)
    fields = range(len(source.targets))
    picks = [_Pick(field, survey.box, survey.scale, duplicates) for field in fields]
    tables = [[each] for each in _gather(runner, source, picks)]
    windows = []
    for field, (thin,) in enumerate(tables):
        firsts = np.unique(ranks_of(thin[:, :p], survey.box), return_index=True)[1]
        if len(firsts) == THIN:
            windows += [replace(picks[field], centre=centre) for centre in thin[firsts[:_WINDOWS], :p]]
    for pick, table in zip(windows, _gather(runner, source, windows), strict=True):
        tables[pick.field].append(table)
    return [SampledRows.of(each, survey.box, survey.scale) for each in tables]
