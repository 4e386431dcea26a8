"""Learn a scale for each feature, with no mesh: the scales under which sites are best predicted by their neighbours.

The predictor is ordinary kriging with a linear variogram and a nugget, on each site's nearest others.
"""

import numpy as np

from dtl_dist.numerics.geometry import ordering
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning.tuning import ScaleSearch
from dtl_dist.numerics.weights import fields_alike


def _error(points: Array, values: Array, most: int, nugget: float) -> float:
    from scipy.spatial import KDTree

    scored = np.arange(min(len(points), most))
    count = min(ScaleSearch.neighbours, len(points) - 1)
    distances, near = KDTree(points).query(points[scored], np.arange(2, count + 2))
    unit = np.median(distances[:, 0]) or 1.0
    offsets = (points[near] - points[scored, None]) / unit
    system = np.ones((len(scored), count + 1, count + 1))
    squares = sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in offsets.transpose(2, 0, 1))
    system[:, :count, :count] = np.sqrt(squares) - nugget * np.eye(count)
    system[:, count, count] = 0
    right = np.column_stack([distances / unit, np.ones(len(scored))])
    weights = np.linalg.solve(system, right[:, :, None])[:, :count]
    return float(np.mean(((weights * values[near]).sum(axis=1) - values[scored]) ** 2))


def learn_scales(points: Array, values: Array) -> Array:
    """Learn the scales from distinct sites in random order. Their geometric mean is that of the ranges.

    A value is NaN where its field has no reading, and each field is scored on its own sites.
    """
    ranges = ordering.ranges(points)  # flat input is refused later, with its own message
    p = len(ranges)
    points = (points - points.min(axis=0)) / ranges
    parts = []  # of fields that have the same sites: those, and the standardised values there
    for fields in fields_alike(np.isnan(values.T)):
        has_reading = ~np.isnan(values[:, fields[0]])
        if has_reading.sum() >= 2 * ScaleSearch.neighbours:
            known = values[has_reading][:, fields]
            spreads = known.std(axis=0)
            parts.append((points[has_reading], (known - known.mean(axis=0)) / np.where(spreads > 0, spreads, 1)))
    if p == 1 or not parts:
        return ranges

    def error(logarithms: Array) -> float:  # of the scales, and then of the nugget
        scales, nugget = np.exp(logarithms[:p]), ScaleSearch.first_nugget * np.exp(logarithms[p])
        return sum(
            known.shape[1] * _error(sites / scales, known, ScaleSearch.most_scored // len(parts), nugget)
            for sites, known in parts
        )

    # The pattern search of Hooke and Jeeves (1961): go along each axis while that helps, in ever shorter steps.
    best = np.zeros(p + 1)
    least = error(best)
    for step in ScaleSearch.steps:
        for axis in np.tile(np.eye(p + 1), (2, 1)):
            for direction in (step * axis, -step * axis):
                start = best
                while (
                    np.abs(best + direction).max() <= ScaleSearch.widest
                    and (found := error(best + direction)) < ScaleSearch.worthwhile * least
                ):
                    best = best + direction
                    least = found
                if best is not start:
                    break
    return np.asarray(ranges * np.exp(best[:p] - best[:p].mean()))
