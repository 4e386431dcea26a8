"""Which fields share their choices. Each of a few has its own, and many are put in cohorts of like ones."""

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning.conditionals import Conditionals
from dtl_dist.numerics.learning.likelihood import signatures
from dtl_dist.numerics.learning.sites import Sites
from dtl_dist.numerics.weights import MOST_COHORTS, fields_alike


def by_weights(sample: Sites, fields: list[int]) -> list[list[int]]:
    """Split fields into those whose readings have the same weights."""
    if sample.observations.field_weight is None:
        return [fields]
    return fields_alike(map(sample.weights, fields), fields)


def cohorts_of(sample: Sites, spacing: float, cell: float) -> list[list[int]]:
    """Return the fields of each cohort. The first of each is the one to learn from.

    Those are picked farthest first (Gonzalez 1985), so that an odd field gets a cohort to itself.
    """
    fields = list(range(sample.observations.value.shape[2]))
    if len(fields) <= MOST_COHORTS:
        return [[field] for field in fields]
    known: dict[int, Array] = {}
    for some in by_weights(sample, fields):
        if conditionals := Conditionals.of(sample, some, spacing, cell):
            known |= zip(some, np.sqrt(signatures(conditionals)), strict=True)  # the root stresses the likelier starts
    cohorts = [[field] for field in fields if field not in known]
    if not known:
        return cohorts
    numbers = np.array(sorted(known))
    places = np.array([known[field] for field in numbers])

    def distances(place: Array) -> Array:
        return np.asarray(((places - place) ** 2).sum(axis=1).round(9))

    leaders = [int(distances(places.mean(axis=0)).argmin())]
    apart = [distances(places[leaders[0]])]
    while len(leaders) < MOST_COHORTS and np.min(apart, axis=0).any():
        leaders.append(int(np.min(apart, axis=0).argmax()))
        apart.append(distances(places[leaders[-1]]))
    nearest = np.argmin(apart, axis=0)
    for index in range(len(leaders)):
        members = np.flatnonzero(nearest == index)
        cohorts.append(
            numbers[members[np.argsort(distances(places[members].mean(axis=0))[members], kind="stable")]].tolist()
        )
    return cohorts
