"""The sample from which a mesh's scales are learnt. It is drawn during the survey."""

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.io.source import Batch
from dtl_dist.numerics.geometry.meshless.simplex import distinct_rows
from dtl_dist.numerics.learning.features.for_mesh import Study, study
from dtl_dist.numerics.learning.features.readings import Readings
from dtl_dist.numerics.learning.tuning import ScaleSearch
from dtl_dist.numerics.sampling import Draw
from dtl_dist.numerics.weights import is_usable, noise_of, usual_weight
from dtl_dist.runtime.runner import Runner
from dtl_dist.stages.intake.repeats import RowReducer, as_rows

_DRAW = Draw(ScaleSearch.sites)


@dataclass(frozen=True)
class ToLearn:
    """How the scales are to be learnt."""

    is_asked: bool  # or else they are kept only if they clearly pay
    plane: list[int]  # the features of a map, which keep one scale
    duplicates: str
    threads: int


def _joined(batches: list[Batch]) -> Batch:
    columns = zip(*((batch.y, batch.weight, batch.groups) for batch in batches), strict=True)
    y, weight, groups = (None if arrays[0] is None else np.concatenate(arrays) for arrays in columns)
    return Batch(np.concatenate([batch.X for batch in batches]), y, weight, groups=groups)


def drawn(sample: list[Batch], batch: Batch) -> Batch:
    """Draw from the sample so far and one more batch."""
    assert batch.y is not None
    y = batch.y[:, : ScaleSearch.most_fields] if batch.y.ndim == 2 else batch.y
    batch = replace(batch, y=y)
    if y.ndim == 2 and (is_blank := np.isnan(y).all(axis=1)).any():
        batch = batch.take(np.flatnonzero(~is_blank))
    both = _joined([*sample, batch.take(_DRAW.rows(batch.X))])
    return both.take(_DRAW.rows(both.X))


def study_of(samples: list[Batch], to_learn: ToLearn) -> Study:
    """Learn from the rows that count at each site of the parts' samples, which are in the input's order."""
    batch = drawn([], _joined(samples))
    assert batch.y is not None
    classes = None
    if batch.y.ndim == 1:
        labels, counts = np.unique(batch.y, return_counts=True)
        classes = labels[np.argsort(-counts, kind="stable")[: ScaleSearch.most_fields]]
    points, order, starts = distinct_rows(batch.X)
    policy = "all" if to_learn.duplicates == "error" else to_learn.duplicates  # which is raised with the whole input
    observations = RowReducer(policy, has_blanks=True)(as_rows(batch, classes), order, starts)
    assert observations is not None
    weights = observations.weight[:, 0]
    usual = usual_weight(weights)
    sites = Readings(
        points, observations.value[:, 0], noise_of(weights, usual), observations.group, classes is not None
    )
    usable = sites.take(np.flatnonzero(is_usable(weights, usual)))
    return study(usable, to_learn.is_asked, to_learn.plane, Runner(n_jobs=to_learn.threads).on_threads)
