"""The error bars of format 2: how rough the readings are around a query, times how far it is from them.

*Linear variance* is the variance of the interpolation error under the variogram γ(r) = r, with r in spacings.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import Located, lengths
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.simple import batches
from dtl_dist.numerics.kriging.trend import solve
from dtl_dist.numerics.kriging.variogram import TINY, Variogram


def linear_variance(graph: Graph, located: Located, spacing: float) -> Array:
    """Work out the variance of linear interpolation at each query, under the variogram γ(r) = r."""
    total = located.mean_distance(graph.points)
    for a, b in combinations(range(located.corners.shape[1]), 2):
        edge = lengths(graph.points[located.corners[:, a]] - graph.points[located.corners[:, b]])
        total -= located.weights[:, a] * located.weights[:, b] * edge
    return 2 * np.maximum(total, 0) / spacing


def _roughness(graph: Graph, observed: Array, located: Located, spacing: float, nugget: float) -> Array:
    """Blend the roughness of the corners' patches, as (queries, fields)."""
    out = np.empty((len(located.queries), observed.shape[1]))
    sites = SiteValues(observed, np.zeros(observed.shape[1]))
    for batch in batches(graph, located, sites):
        patches = solve(graph.points, sites, batch.members, spacing, Variogram(0, nugget))
        out[batch.rows] = batch.located.blend(patches.roughness[batch.slots])
    return out


@dataclass(frozen=True)
class FieldBars:
    """The variance is ``gain * (roughness + floor) * (nugget + linear_variance)``, up to the usual one."""

    floor: float
    gain: float
    gap_gain: float  # beyond that, the linear variance counts this much
    gap_power: float  # and to this power
    slope: float  # the usual one, a spacing, which the constant surface outside the hull ignores
    ceiling: float  # on the variance that distance adds: far from all sites, only the field's spread is known


@dataclass(frozen=True)
class CalibratedBars:
    """The calibrated parameters from which a model's ``std`` is worked out."""

    spacing: float
    nugget: float
    usual_linear_variance: float  # most held-out sites have less
    fields: list[FieldBars]

    def near_part(self, variance: Array) -> Array:
        return self.nugget + np.minimum(variance, self.usual_linear_variance)

    def gap_part(self, variance: Array, power: float) -> Array:
        return self.usual_linear_variance * (np.maximum(variance / self.usual_linear_variance, 1) ** power - 1)

    def variances(self, rough: Array, variance: Array, is_outside: Array | bool) -> Array:
        """Work out the variances (queries, fields) from the roughness (queries, fields) and the linear variance."""
        out = np.empty_like(rough)
        for j, field in enumerate(self.fields):
            scale = field.gain * (rough[:, j] + field.floor)
            with np.errstate(over="ignore"):
                added = scale * field.gap_gain * self.gap_part(variance, field.gap_power)
                added += np.where(is_outside, (0.5 * variance * field.slope) ** 2, 0)
            # Towards the ceiling, and never quite there, so that the bars go on widening.
            added = field.ceiling - field.ceiling**2 / (field.ceiling + added + TINY)
            out[:, j] = scale * self.near_part(variance) + np.maximum(added, 0)
        return out

    def std(self, graph: Graph, observed: Array, located: Located) -> Array:
        """Work out the standard deviation (queries, fields) of a new reading."""
        rough = _roughness(graph, observed, located, self.spacing, self.nugget)
        variance = np.minimum(linear_variance(graph, located, self.spacing), 1e100)
        return np.sqrt(self.variances(rough, variance, located.corners.shape[1] == 1))
