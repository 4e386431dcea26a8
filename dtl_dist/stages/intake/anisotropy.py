"""A pass over the input before the survey, for a sample from which to learn the features' scales."""

from __future__ import annotations

import numpy as np
from dask.task_spec import Task

from dtl_dist.io.source import Batch, Batches, Source
from dtl_dist.numerics.geometry.rows import hash_rows
from dtl_dist.numerics.learning.anisotropy import learn_scales
from dtl_dist.numerics.objective.observations import ONE_ROW, counted_rows
from dtl_dist.runtime.runner import Graph, Runner, unique

_MOST_ROWS = 20_000
_MOST_FIELDS = 16


def _thinned(batches: list[Batch]) -> list[Batch]:
    """The rows of the sites with the lowest hashes, in that order, so the row order plays no part."""
    batches = [batch for batch in batches if len(batch.X)]
    if not batches:
        return []
    X = np.concatenate([batch.X for batch in batches])
    y = np.concatenate([batch.y for batch in batches if batch.y is not None])
    hashes = hash_rows(X + 0.0)
    rows = np.flatnonzero(hashes <= np.unique(hashes)[:_MOST_ROWS][-1])
    return [Batch(X[rows], y[rows])]


def _sample(part: Batches) -> list[Batch]:
    """Rows that are not finite are left for the survey to report."""
    kept: list[Batch] = []
    for batch in map(Batch.without_weightless, part):
        if batch.y is not None:
            y = batch.y[:, :_MOST_FIELDS] if batch.y.ndim == 2 else batch.y.astype(str)
            is_finite = np.isfinite(batch.X).all(axis=1)
            if y.ndim == 2:  # a row counts for the targets that it has
                is_finite &= np.isfinite(y).any(axis=1) & ~np.isinf(y).any(axis=1)
            kept = _thinned([*kept, Batch(batch.X[is_finite], y[is_finite])])
    return kept


def _learn(p: int, duplicates: str, *parts: list[Batch]) -> list[float]:
    for batch in _thinned([batch for part in parts for batch in part]):
        y = np.array(batch.y)
        if y.ndim == 1:
            y = (y[:, None] == np.unique(y)[:_MOST_FIELDS]).astype(float)
        hashes = hash_rows(batch.X + 0.0)
        for column in y.T if duplicates in ONE_ROW else ():
            read = np.flatnonzero(~np.isnan(column))
            column[np.delete(read, counted_rows(hashes[read], column[read], duplicates, read))] = np.nan
        order = np.lexsort((*y.T, hashes))
        firsts = np.unique(hashes[order], return_index=True)[1]
        counts = np.add.reduceat(~np.isnan(y[order]), firsts, dtype=int)
        means = np.add.reduceat(np.nan_to_num(y[order]), firsts) / np.where(counts, counts, np.nan)
        return learn_scales(batch.X[order[firsts]], means).tolist()
    return [1.0] * p


def learnt_scales(runner: Runner, source: Source, duplicates: str) -> list[float]:
    """Read the input once for a sample, and learn a scale for each feature from it."""
    runner = runner.here() if source.in_memory else runner
    name = unique("anisotropy")
    graph: Graph = {(name, i): Task((name, i), _sample, part) for i, part in enumerate(source.parts)}
    samples = runner.persist(source.graph | graph, list(graph), "sample for anisotropy") if graph else []
    try:
        return runner.compute({name: Task(name, _learn, len(source.features), duplicates, *samples)}, [name])[0]
    finally:
        runner.release(samples)
