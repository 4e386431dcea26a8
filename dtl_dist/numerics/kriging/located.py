"""Queries in their simplices, and a batch of them with the patches that it needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.barycentric import corner_weights
from dtl_dist.numerics.geometry.graph import Graph, Members, PatchSize
from dtl_dist.numerics.jit.compiled import Array, for_kernel, kernel


@kernel
def _fill_blends(values: Array, corners: Array, weights: Array, out: Array) -> None:
    for row in range(len(corners)):
        for field in range(values.shape[1]):
            total = weights[row, 0] * values[corners[row, 0], field]
            for k in range(1, corners.shape[1]):
                total += weights[row, k] * values[corners[row, k], field]
            out[row, field] = total


@kernel
def _fill_mean_distances(points: Array, queries: Array, corners: Array, weights: Array, out: Array) -> None:
    for row in range(len(corners)):
        total = 0.0
        for k in range(corners.shape[1]):
            squared = 0.0
            for axis in range(points.shape[1]):
                step = points[corners[row, k], axis] - queries[row, axis]
                squared += step * step
            total += weights[row, k] * np.sqrt(squared)
        out[row] = total


@dataclass(frozen=True)
class Located:
    """Queries in their simplices.

    Corners are in the order of their coordinates, so sums do not depend on tiles.
    """

    queries: Array
    corners: Array  # (queries, p + 1)
    weights: Array  # (queries, p + 1)

    @classmethod
    def of(cls, points: Array, simplices: Array, queries: Array, found: Array) -> Located:
        corners, weights = corner_weights(points, simplices, queries, found)
        return cls(queries, corners, weights)

    @classmethod
    def at_sites(cls, queries: Array, sites: Array) -> Located:
        """Give each query one site as its only corner, as those outside the hull have."""
        return cls(for_kernel(queries), for_kernel(sites[:, None], np.int32), np.ones((len(queries), 1)))

    def take(self, rows: Array | slice) -> Located:
        arrays = self.queries, self.corners, self.weights
        return Located(*(each[rows] if isinstance(rows, slice) else each.take(rows, axis=0) for each in arrays))

    def blend(self, values: Array) -> Array:
        """Blend values at each query's corners, (queries, p + 1, ...), into (queries, ...)."""
        weights = np.expand_dims(self.weights, tuple(range(2, values.ndim)))
        return reduce(np.add, (weights[:, k] * values[:, k] for k in range(weights.shape[1])))

    def interpolate(self, values: Array) -> Array:
        """Interpolate values at the mesh's points linearly, giving (queries, fields)."""
        out = np.empty((len(self.queries), values.shape[1]))
        _fill_blends(for_kernel(values), self.corners, self.weights, out)
        return out

    def flat_gradients(self, values: Array, slopes: Array) -> Array:
        """Differentiate that into (queries, fields, p). ``slopes`` (queries, p + 1, p) are those of the weights."""
        at_corners = values.take(self.corners, axis=0)
        rises = at_corners - at_corners[:, :1]
        return reduce(np.add, (rises[:, k, :, None] * slopes[:, None, k] for k in range(self.corners.shape[1])))

    def distances(self, points: Array) -> Array:
        """Measure the distances (queries, p + 1) to the corners."""
        return lengths(points.take(self.corners, axis=0) - self.queries[:, None])

    def mean_distance(self, points: Array) -> Array:
        """Blend the distances to the corners. This is 0 at a site, and continuous from one simplex to the next."""
        out = np.empty(len(self.queries))
        _fill_mean_distances(points, for_kernel(self.queries), self.corners, self.weights, out)
        return out


def lengths(vectors: Array) -> Array:
    """Measure vectors along the last axis. The sum runs in one order, so its bits do not depend on the shape."""
    return np.sqrt(reduce(np.add, (vectors[..., axis] ** 2 for axis in range(vectors.shape[-1]))))


@dataclass(frozen=True)
class PatchBatch:
    """Some of the queries, and the patches that they need."""

    graph: Graph
    rows: slice
    located: Located
    vertices: Array  # of the patches
    size: PatchSize
    slots: Array  # (queries, corners): where each corner's patch is among those

    @cached_property
    def members(self) -> Members:
        return self.graph.members(self.vertices, self.size)
