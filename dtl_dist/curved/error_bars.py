"""Error bars: how rough the readings are around a query, times how far it is from them.

*Remoteness* is the variance of the interpolation error under the variogram γ(r) = r, with r in spacings.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dtl_dist.curved.bend import Places, batches, lengths
from dtl_dist.curved.patches import TINY, Kernel, solve
from dtl_dist.geometry.graph import Graph
from dtl_dist.jit.compiled import Array


def remoteness(graph: Graph, places: Places, spacing: float) -> Array:
    total = places.blend(places.distances(graph.points))
    for a, b in combinations(range(places.corners.shape[1]), 2):
        edge = lengths(graph.points[places.corners[:, a]] - graph.points[places.corners[:, b]])
        total -= places.weights[:, a] * places.weights[:, b] * edge
    return 2 * np.maximum(total, 0) / spacing


def roughness(graph: Graph, observed: Array, places: Places, spacing: float, nuggets: list[float]) -> Array:
    """(nuggets, queries, fields): that of the corners' patches, blended."""
    out = np.empty((len(nuggets), len(places.queries), observed.shape[1]))
    for batch in batches(graph, places, observed.shape[1]):
        for nugget, blended in zip(nuggets, out, strict=True):
            patches = solve(graph.points, observed, batch.members, spacing, Kernel(0, nugget))
            blended[batch.rows] = batch.places.blend(patches.roughness[batch.slots])
    return out


def beyond_the_hull(queries: Array, nearest: Array) -> Places:
    """Such a query has one corner, its nearest site."""
    return Places(queries, nearest[:, None], np.ones((len(queries), 1)))


@dataclass(frozen=True)
class FieldErrors:
    """The variance is ``gain * (roughness + floor) * (nugget + remoteness)``, up to the usual remoteness."""

    floor: float
    gain: float
    gap_gain: float  # beyond that, remoteness counts this much
    gap_power: float  # and to this power
    slope: float  # the usual one, a spacing, which the constant surface outside the hull ignores
    ceiling: float  # on the variance that distance adds: far from all sites, only the field's spread is known


@dataclass(frozen=True)
class ErrorBars:
    spacing: float
    nugget: float
    usual_remoteness: float  # most held-out sites have less
    fields: list[FieldErrors]

    def near_part(self, remote: Array) -> Array:
        return self.nugget + np.minimum(remote, self.usual_remoteness)

    def gap_part(self, remote: Array, power: float) -> Array:
        return self.usual_remoteness * (np.maximum(remote / self.usual_remoteness, 1) ** power - 1)

    def variances(self, rough: Array, remote: Array, is_outside: Array | bool) -> Array:
        """(queries, fields), from the roughness (queries, fields) and the remoteness."""
        out = np.empty_like(rough)
        for j, field in enumerate(self.fields):
            scale = field.gain * (rough[:, j] + field.floor)
            with np.errstate(over="ignore"):
                added = scale * field.gap_gain * self.gap_part(remote, field.gap_power)
                added += np.where(is_outside, (0.5 * remote * field.slope) ** 2, 0)
            # Towards the ceiling, and never quite there, so that the bars go on widening.
            added = field.ceiling - field.ceiling**2 / (field.ceiling + added + TINY)
            out[:, j] = scale * self.near_part(remote) + np.maximum(added, 0)
        return out

    def std(self, graph: Graph, observed: Array, places: Places) -> Array:
        rough = roughness(graph, observed, places, self.spacing, [self.nugget])[0]
        remote = np.minimum(remoteness(graph, places, self.spacing), 1e100)
        return np.sqrt(self.variances(rough, remote, places.corners.shape[1] == 1))
