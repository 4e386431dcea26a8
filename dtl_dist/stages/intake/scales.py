"""The sample from which ``anisotropy="auto"`` learns its scales. It is drawn during the survey."""

import numpy as np

from dtl_dist.io.source import Batch
from dtl_dist.numerics.learning.anisotropy import learn_scales
from dtl_dist.numerics.learning.tuning import ScaleSearch
from dtl_dist.numerics.objective.observations import ONE_ROW, counted_rows
from dtl_dist.numerics.sampling import Draw

_DRAW = Draw(ScaleSearch.sites)


def drawn(batches: list[Batch]) -> Batch:
    """Draw the sample of some batches, which may be samples themselves."""
    X = np.concatenate([batch.X for batch in batches])
    y = [
        batch.y[:, : ScaleSearch.most_fields] if batch.y.ndim == 2 else batch.y.astype(str)
        for batch in batches
        if batch.y is not None
    ]
    values = np.concatenate(y)
    rows = np.arange(len(X)) if values.ndim == 1 else np.flatnonzero(~np.isnan(values).all(axis=1))
    rows = rows[_DRAW.rows(X[rows])]
    return Batch(X[rows], values[rows])


def scales_from(sample: Batch, duplicates: str) -> list[float]:
    """Learn a scale for each feature, from the mean at each site of the rows that count by the policy."""
    y = np.array(sample.y)
    if y.ndim == 1:
        y = (y[:, None] == np.unique(y)[: ScaleSearch.most_fields]).astype(float)
    ranks = _DRAW.keys(sample.X)
    for column in y.T if duplicates in ONE_ROW else ():
        read = np.flatnonzero(~np.isnan(column))
        column[np.delete(read, counted_rows(ranks[read], column[read], duplicates, read))] = np.nan
    order = np.lexsort((*y.T, ranks))
    firsts = np.unique(ranks[order], return_index=True)[1]
    counts = np.add.reduceat(~np.isnan(y[order]), firsts, dtype=int)
    means = np.add.reduceat(np.nan_to_num(y[order]), firsts) / np.where(counts, counts, np.nan)
    return learn_scales(sample.X[order[firsts]], means).tolist()
