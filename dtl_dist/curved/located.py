"""Queries in their simplices, and batches of them with the patches that they need."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dtl_dist.curved.patches import SiteValues
from dtl_dist.geometry.barycentric import corner_weights
from dtl_dist.geometry.graph import TWO_RINGS, Graph, Members, PatchSize
from dtl_dist.jit.compiled import Array, for_kernel, kernel
from dtl_dist.lazy import cached_property

_BATCH_QUERIES = 1 << 14  # their patches stay in cache, and few are solved twice
_BATCH_VALUES = 1 << 16  # queries times fields, which bounds the memory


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


@kernel
def _number_vertices(corners: Array, slot_of: Array, vertices: Array, slots: Array) -> int:
    """Number the distinct corners as they come. ``slot_of`` is all -1, before and after."""
    count = 0
    for i in range(len(corners)):
        is_new = slot_of[corners[i]] < 0
        slots[i] = count if is_new else slot_of[corners[i]]
        slot_of[corners[i]] = slots[i]
        vertices[count] = corners[i]
        count += is_new
    for i in range(count):
        slot_of[vertices[i]] = -1
    return count


@dataclass(frozen=True)
class Located:
    """This holds queries in their simplices.

    Corners are in the order of their coordinates, so sums do not depend on tiles.
    """

    queries: Array
    corners: Array  # (queries, p + 1)
    weights: Array  # (queries, p + 1)

    @classmethod
    def of(cls, points: Array, simplices: Array, queries: Array, found: Array) -> Located:
        """Work out the corners and weights of queries, given the simplices that they were ``found`` in."""
        corners, weights = corner_weights(points, simplices, queries, found)
        return cls(queries, corners, weights)

    @classmethod
    def at_sites(cls, queries: Array, sites: Array) -> Located:
        """Give each query one site as its only corner, as those outside the hull have."""
        return cls(for_kernel(queries), for_kernel(sites[:, None], np.int32), np.ones((len(queries), 1)))

    def take(self, rows: Array | slice) -> Located:
        """Return these rows."""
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
    """This holds some of the queries, and the patches that they need."""

    graph: Graph
    rows: slice
    located: Located
    vertices: Array  # of the patches
    size: PatchSize
    slots: Array  # (queries, corners): where each corner's patch is among those

    @cached_property
    def members(self) -> Members:
        """These are the members of the patches."""
        return self.graph.members(self.vertices, self.size)


def batches(graph: Graph, located: Located, sites: SiteValues, size: PatchSize = TWO_RINGS) -> Iterator[PatchBatch]:
    """Cut the queries into batches. Queries in curve order share their patches, so each is solved about once."""
    fields = sites.values.shape[1]
    count = max(64, sites.device.batch_size // fields if sites.device else min(_BATCH_QUERIES, _BATCH_VALUES // fields))
    slot_of = np.full(len(graph.points), -1, np.int32)
    for start in range(0, len(located.queries), count):
        rows = slice(start, start + count)
        some = located.take(rows)
        vertices = np.empty(some.corners.size, np.int64)
        slots = np.empty(some.corners.shape, np.int32)
        needed = _number_vertices(some.corners.ravel(), slot_of, vertices, slots.ravel())
        yield PatchBatch(graph, rows, some, vertices[:needed], size, slots)
