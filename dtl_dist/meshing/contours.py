"""Contours as the input: a level line says its height all along, and not only at its vertices."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.io.source import Batch, Batches, Source
from dtl_dist.jit.compiled import Array
from dtl_dist.meshing.survey import Survey
from dtl_dist.runtime.runner import Runner

_ROWS_ACROSS = 2  # rows along a contour, for each distance from one to the next
_FEWEST_ACROSS = 16  # such distances across the map, however few the contours are


def _level_segments(batch: Batch) -> Array:
    """The rows at which a segment of a level line begins."""
    if batch.lines is None or batch.y is None or not len(batch.X):
        return np.empty(0, np.int64)
    is_joined = batch.lines[1:] == batch.lines[:-1]
    sloping = batch.lines[1:][is_joined & (batch.y[1:] != batch.y[:-1]).any(axis=1)]
    return np.flatnonzero(is_joined & ~np.isin(batch.lines[1:], sloping))


def _lengths(batch: Batch, starts: Array, scale: list[float]) -> Array:
    return np.hypot(*((batch.X[starts + 1] - batch.X[starts]) / scale).T)


def _measure(_index: int, batches: Batches, scale: list[float]) -> tuple[float, int]:
    """The length of the level lines, and the number of their rows."""
    length, rows = 0.0, 0
    for batch in batches:
        starts = _level_segments(batch)
        length += float(_lengths(batch, starts, scale).sum())
        rows += len(np.union1d(starts, starts + 1))
    return length, rows


def distance_between(length: float, survey: Survey) -> float:
    """Return the usual distance between contours of this total length, in scaled coordinates."""
    sides = np.ptp(survey.box, axis=0) / survey.scale
    distance = min(float(sides.prod()) / length, float(sides.max()) / _FEWEST_ACROSS)
    return float(2 ** (round(4 * math.log2(distance)) / 4))  # the rounding hides the order of the sum


@dataclass(frozen=True)
class _Filled:
    """A part whose level lines have a row at every ``step`` at least."""

    part: Batches
    scale: list[float]
    step: float

    def __iter__(self) -> Iterator[Batch]:
        for batch in self.part:
            yield batch
            starts = _level_segments(batch)
            counts = np.maximum(np.ceil(_lengths(batch, starts, self.scale) / self.step), 1).astype(np.int64)
            if batch.y is not None and (counts > 1).any():
                rows = np.repeat(starts, counts - 1)
                whole = np.repeat(counts, counts - 1)[:, None]
                done = (np.arange(len(rows)) - np.searchsorted(rows, rows) + 1)[:, None]
                first, last = batch.X[rows], batch.X[rows + 1]
                # This has the same bits whichever way the line runs, and keeps a coordinate that does not change.
                places = np.where(first == last, first, (whole - done) / whole * first + done / whole * last)
                weight = None if batch.weight is None else np.minimum(batch.weight[rows], batch.weight[rows + 1])
                yield Batch(places, batch.y[rows], weight)


def fill_contours(runner: Runner, source: Source, survey: Survey) -> tuple[Source, float] | None:
    """Add rows along the contours of a 2-D input, and return it with the distance between them.

    Returns None unless most of its rows are on level lines.
    """
    length, rows = np.sum(runner.map(None, _measure, source.parts, survey.scale, graph=source.graph), axis=0)
    if not length or 2 * rows <= survey.rows:
        return None
    distance = distance_between(length, survey)
    step = distance / _ROWS_ACROSS
    parts = [_Filled(part, survey.scale, step) if isinstance(part, Iterable) else part for part in source.parts]
    return replace(source, parts=list(parts)), distance
