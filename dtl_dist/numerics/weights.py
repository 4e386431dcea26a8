"""The usual weight of a reading, and which fields have the same weights."""

import itertools
from collections.abc import Iterable

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.patches import NOISIEST

MOST_COHORTS = 8  # of fields, each with a variogram of its own: learning one costs about ten fits of one field


def usual_weight(weights: Array) -> float:
    """Return the median of the weights that are above 0, which is one of them; or 0 if there is none."""
    weights = weights[weights > 0]
    return float(np.quantile(weights, 0.5, method="higher")) if len(weights) else 0.0


def is_usable(weights: Array, usual: float) -> Array:
    """Tell which readings are heavy enough to say anything beside one of usual weight."""
    return np.asarray(weights * NOISIEST > usual)


def noise_of(weights: Array, usual: float) -> Array:
    """Return each reading's share of the nugget, which is infinite where it has no weight."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(usual / weights)


def fields_alike(columns: Iterable[Array], fields: Iterable[int] | None = None) -> list[list[int]]:
    """Group fields, by default 0, 1 and so on, whose columns are equal. Cohorts are in the order of their first."""
    cohorts: dict[bytes, list[int]] = {}
    for field, column in zip(itertools.count() if fields is None else fields, columns, strict=False):
        cohorts.setdefault(column.tobytes(), []).append(field)
    return list(cohorts.values())
