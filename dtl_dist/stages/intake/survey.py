"""The first pass over the input. It writes nothing, so bad input is refused before any store is touched."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Literal

import numpy as np
from dask.task_spec import Task

from dtl_dist.errors import FlatInputError, InputError
from dtl_dist.io.reading.findings import Findings
from dtl_dist.io.source import Batch, Batches, Source
from dtl_dist.numerics.geometry.flatness import refuse_flat, spanning_points
from dtl_dist.numerics.geometry.ordering import bounds
from dtl_dist.numerics.geometry.rows import hash_rows
from dtl_dist.numerics.geometry.tiling import Tiling
from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.runtime.plan import choose_tile_size, tile_count
from dtl_dist.runtime.runner import Graph, Runner, unique
from dtl_dist.store.bundles import checksum
from dtl_dist.store.tiles import scaled

SAMPLES_PER_TILE = 1024  # rows, from which the tiles are cut
Scaling = list[float] | Literal["range"] | None  # what each feature is divided by
_BITS = 18  # of a weight that are summed at a time: float64 holds the sum of 2³⁵ such
_NO_WEIGHT = "every sample_weight is zero; at least one must be positive"


@dataclass
class _BatchSummary:
    """What one batch showed."""

    rows: int
    findings: Findings
    problem: tuple[int, str] | None = None
    box: Array | None = None
    witnesses: Array | None = None
    sample: Array | None = None
    targets: Array | None = None  # the least and greatest of each field, or the labels
    counted: Array | None = None  # likewise, of the rows that have weight
    weight: Fraction = Fraction()
    least_weight: float = 1.0
    has_gaps: bool = False
    has_lines: bool = False
    checksums: list[int] = field(default_factory=list)


@dataclass
class Survey:
    """A survey holds what the first pass found out about the input, and the tiling that was cut for it."""

    rows: int
    findings: Findings
    box: Array
    scale: list[float]
    target_range: Array | None  # (2, k)
    classes: Array | None
    mean_weight: float
    least_weight: float  # 0 if it has gaps
    has_gaps: bool  # whether a row lacks some of the targets
    digest: str
    tile_size: int
    tiling: Tiling
    has_lines: bool  # whether some rows are the vertices of lines
    counted_range: Array | None  # as target_range, of the rows that have weight


def hash_bound(share: float) -> int:
    """Return the hash that this share of all rows do not pass."""
    return min(int(share * 2**63), 2**63 - 1)


def _first_problem(batch: Batch) -> tuple[int, str] | None:
    named = ("X", batch.X), ("a covariate", batch.covariates), ("y", batch.y), ("sample_weight", batch.weight)
    for name, values in named:
        if values is not None and values.dtype.kind in "fO":
            if values.dtype == object:
                import pandas as pd

                good = ~pd.isna(values)
            else:
                good = np.isfinite(values)
            if name == "y" and values.shape[1:] > (1,):  # one of several targets may have a gap
                good |= np.isnan(values) & good.any(axis=1, keepdims=True)
            if not good.all():
                return int(np.argwhere(~good)[0, 0]), f"{name} contains NaN or infinity"
    if batch.weight is not None and (batch.weight < 0).any():
        return int(np.argmax(batch.weight < 0)), "sample_weight is negative"
    return None


def _range(y: Array) -> Array:
    """(2, k), NaN for a field with no reading."""
    return np.array([[np.fmin.reduce(field), np.fmax.reduce(field)] for field in y.T]).T


def _exact_sum(values: Array) -> Fraction:
    """A sum without rounding, which is the same in any order."""
    mantissas, exponents = np.frexp(values)
    least = int(exponents.min())
    total = 0
    digits = (mantissas * 2.0**53).astype(np.int64)
    for shift in range(0, 53, _BITS):
        sums = np.bincount(exponents - least, (digits >> shift) & ((1 << _BITS) - 1))
        total += sum(int(sums[step]) << (int(step) + shift) for step in np.flatnonzero(sums))
    return total * Fraction(2) ** (least - 53)


def _labels(y: Array) -> Array:
    if y.dtype.kind == "f" and (y != np.round(y)).any():
        raise InputError("Unknown label type: continuous. Class labels that are numbers must be whole")
    try:
        return np.unique(y)
    except TypeError:
        raise InputError("Unknown label type: the labels mix types that cannot be sorted together") from None


def _summarise(
    part: Batches, rate: float | None, fingerprint: bool, inspect: Callable[[Batch], Findings] | None,
    drops_weightless: bool,
) -> list[_BatchSummary]:  # fmt: skip
    """``rate`` is the share of the rows that tiles are cut from, or None if there is to be no mesh."""
    summaries = []
    for batch in part:
        problem = _first_problem(batch)
        if drops_weightless:
            batch = batch.without_weightless()
        summary = _BatchSummary(len(batch.X), inspect(batch) if inspect else Findings(batch.tally), problem)
        summaries.append(summary)
        if summary.problem or not summary.rows:
            continue
        summary.has_lines = batch.lines is not None
        summary.box = bounds(batch.X)
        if rate is not None:
            summary.witnesses = spanning_points(batch.X, summary.box)
            summary.sample = batch.X[hash_rows(batch.X) <= hash_bound(rate)]
        summary.weight = Fraction(summary.rows) if batch.weight is None else _exact_sum(batch.weight)
        summary.least_weight = 1.0 if batch.weight is None else float(batch.weight.min())
        values = [batch.X, batch.weight, batch.y, batch.covariates]
        if batch.y is not None:
            summary.has_gaps = batch.y.ndim == 2 and bool(np.isnan(batch.y).any())
            summary.targets = _range(batch.y) if batch.y.ndim == 2 else _labels(batch.y)
            summary.counted = summary.targets
            if batch.y.ndim == 2 and batch.weight is not None:
                summary.counted = _range(np.where(batch.weight[:, None] > 0, batch.y, np.nan))
            values[2] = batch.y if batch.y.ndim == 2 else np.searchsorted(summary.targets, batch.y)
        if fingerprint:
            summary.checksums = [checksum(a.reshape(-1).view(np.uint8)) for a in values if a is not None]
            summary.checksums.append(
                checksum(repr(None if summary.targets is None else summary.targets.tolist()).encode())
            )
    return summaries


def _combine(
    features: list[str], scaling: Scaling, tile_size: int | None, memory: int, *parts: list[_BatchSummary]
) -> Survey:
    summaries = [summary for part in parts for summary in part]
    rows = 0
    findings = Findings()
    for summary in summaries:
        if summary.problem:
            raise InputError(f"{summary.problem[1]} in row {rows + findings.tally.weightless + summary.problem[0]}")
        rows += summary.rows
        findings.add(summary.findings)
    if not rows and findings.tally.weightless:
        raise InputError(_NO_WEIGHT)
    if not rows:
        reason = "".join(f"; {message}" for message in findings.about_rows())
        raise FlatInputError(f"too few points: there are no rows to fit (0 samples){reason}")

    def joined(name: str) -> Array:
        arrays = [getattr(summary, name) for summary in summaries if summary.rows]
        return np.concatenate(arrays)

    box = bounds(joined("box"))
    targets = joined("targets") if any(summary.targets is not None for summary in summaries) else None
    for_mesh = any(summary.witnesses is not None for summary in summaries)
    if for_mesh:
        refuse_flat(joined("witnesses"), box, rows, features)
    weight = sum(summary.weight for summary in summaries)
    if weight == 0:
        raise InputError(_NO_WEIGHT)
    scale = (box[1] - box[0]).tolist() if scaling == "range" else list(scaling or [1.0] * len(features))
    tile_size = (tile_size or choose_tile_size(rows, len(features), memory)) if for_mesh else rows
    tiling = Tiling([])
    if for_mesh:
        sample = joined("sample") if len(joined("sample")) else joined("witnesses")
        tiling = Tiling.from_sample(scaled(sample, scale), tile_count(rows, tile_size))
    target_range = _range(targets) if targets is not None and targets.ndim == 2 else None
    if target_range is not None and np.isnan(target_range).any():
        raise InputError(f"target {np.argmax(np.isnan(target_range[0]))}, counted from 0, has no reading in any row")
    has_gaps = any(summary.has_gaps for summary in summaries)
    return Survey(
        rows,
        findings,
        box,
        scale,
        target_range,
        _labels(targets) if targets is not None and targets.ndim == 1 else None,
        float(weight / rows),
        0.0 if has_gaps else min(summary.least_weight for summary in summaries if summary.rows),
        has_gaps,
        hashlib.sha256(repr([(summary.rows, summary.checksums) for summary in summaries]).encode()).hexdigest(),
        tile_size,
        tiling,
        any(summary.has_lines for summary in summaries),
        None if target_range is None else _range(joined("counted")),
    )


def take_survey(
    runner: Runner, source: Source, scaling: Scaling, tile_size: int | None, fingerprint: bool = False,
    device_memory: int | None = None, label: str | None = "read", for_mesh: bool = True,
) -> Survey:  # fmt: skip
    """Read the source once, check it, and cut its tiles. With ``fingerprint``, its digest covers every value."""
    p = len(source.features)
    memory = min(runner.memory().task, device_memory or 2**62)
    if for_mesh and p > MAX_DIMENSION:
        raise InputError(f"too many dimensions: X has {p} features, and a mesh can have at most {MAX_DIMENSION}")
    rate = SAMPLES_PER_TILE / (tile_size or choose_tile_size(0, p, memory)) if for_mesh else None
    name = unique("survey")
    inspect = partial(Findings.of, longitude=source.longitude) if source.files else None
    tasks: Graph = {
        (name, i): Task((name, i), _summarise, part, rate, fingerprint, inspect, source.drops_weightless)
        for i, part in enumerate(source.parts)
    }
    runner = runner.here() if source.in_memory else runner
    summaries = runner.persist(source.graph | tasks, list(tasks), label) if tasks else []
    combine = Task(name, _combine, source.features, scaling, tile_size, memory, *summaries)
    try:
        return runner.compute({name: combine}, [name])[0]
    finally:
        runner.release(summaries)
