"""Learn the drift of an input, and take it off the readings as they are read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import Task

from dtl_dist.io.source import Batch, Batches, Source
from dtl_dist.numerics.geometry.ordering import bounds
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.drift import Drift
from dtl_dist.numerics.learning.sites import SampledRows
from dtl_dist.numerics.learning.slopes import LearntSlopes, learn_slopes
from dtl_dist.stages.intake.drift.sample import sample_rows
from dtl_dist.stages.intake.reader import Reader
from dtl_dist.stages.intake.survey import Survey


@dataclass(frozen=True)
class LearntDrift:
    """A drift, with the sites that its error bars need."""

    drift: Drift
    sites: Array  # rows of a field's number, a site's noise, its scaled coordinates and its covariates
    target_range: Array | None  # of the readings themselves
    doubts: list[str]  # warnings about it


def _learn(field: int, sample: SampledRows, names: list[str], targets: list[str]) -> LearntSlopes:
    return learn_slopes(sample, names, targets[field])


def learn_drift(reader: Reader, source: Source, survey: Survey, duplicates: str) -> LearntDrift:
    """Learn each target's slopes from its own sample, of the rows that count by the ``duplicates`` policy."""
    samples = sample_rows(reader, source, survey, duplicates)
    found = reader.runner.map("slopes", _learn, samples, source.covariates, source.targets)
    sites = np.concatenate([np.insert(each.sites, 0, field, axis=1) for field, each in enumerate(found)])
    centres = np.median(sites[:, -len(source.covariates) :], axis=0).tolist()
    fields = [each.drift for each in found]
    span = bounds(np.concatenate([each.span for each in fields])).tolist()
    drift = Drift(source.covariates, source.covariate_columns, centres, span, survey.scale, fields)
    doubts = [
        f"{target!r} is clearly not linear in the covariate {name!r}: with a slope that changes along it, the error "
        f"would be {gain:.0%} less. Predictions and bars may be far off where it is high or low. Add its square, or "
        'its excess over some level, as another covariate; or make it a feature, with anisotropy="auto"'
        for target, each in zip(source.targets, found, strict=True)
        for name, gain in each.nonlinear.items()
    ]
    return LearntDrift(drift, sites, survey.counted_range, doubts)


@dataclass(frozen=True)
class _Residuals:
    """A part whose targets are what the drift leaves."""

    part: Batches
    drift: Drift

    def __iter__(self) -> Iterator[Batch]:
        for batch in self.part:
            assert batch.y is not None and batch.covariates is not None
            residuals = batch.y - self.drift.at(batch.covariates)
            yield replace(batch, y=residuals, lines=None)


def less_drift(source: Source, drift: Drift) -> Source:
    parts: list[Batches | Task] = [
        _Residuals(part, drift) if isinstance(part, Iterable) else Task(None, _Residuals, part, drift)
        for part in source.parts
    ]
    return replace(source, parts=parts)
