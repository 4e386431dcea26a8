"""A triangulation in one piece, ours or SciPy's, and where queries fall in it."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.dropin import walk
from dtl_dist.errors import FlatInputError, InputError
from dtl_dist.geometry.barycentric import corner_weights
from dtl_dist.geometry.exact import dim_of
from dtl_dist.geometry.flatness import refuse_flat, spanning_points
from dtl_dist.geometry.locate import anchors_of
from dtl_dist.geometry.ordering import bounds, curve_order, distinct_sites
from dtl_dist.geometry.rows import spans
from dtl_dist.geometry.triangulate import MAX_DIMENSION, delaunay
from dtl_dist.jit.compiled import Array, for_kernel
from dtl_dist.learn.observations import observe

if TYPE_CHECKING:
    from scipy.spatial import Delaunay

_FEWEST_SORTED = 200  # queries; and sites, below which every walk is short
_MOST_REMEMBERED = 1 << 22  # queries
_QUERIES_A_THREAD = 100_000


@dataclass(slots=True)
class Placed:
    """Queries in their simplices, in an order of their own. Where ``found`` is -1, the rest may hold anything."""

    found: Array
    corners: Array  # (queries, p + 1), in the order of their coordinates
    weights: Array
    order: Array | None = None  # the row of each, if they were sorted

    def unsorted(self, results: Array) -> Array:
        if self.order is None:
            return results
        out = np.empty_like(results)
        out[self.order] = results
        return out


class WholeMesh(ABC):
    sites: Array
    simplices: Array
    neighbours: Array  # -1 across the hull
    rows: Array  # of the input: the first that has each site
    sources: Array  # of each site's value: its row, or for a repeated site ``~`` its row of ``means``

    def __init__(self) -> None:
        self.dim = dim_of(self.sites)
        self._latest: tuple[Array, float, Placed] | None = None

    @abstractmethod
    def _place(self, queries: Array, tolerance: float) -> Placed: ...

    def means(self, columns: Array) -> Array:
        """Of the rows of each repeated site."""
        return columns[:0]

    def _are_in_order(self, queries: Array) -> bool:
        """Whether each is about a simplex from the last, as on a grid: then sorting costs more than it saves."""
        stride = len(queries) // 97
        extent = np.ptp(self.sites[:: len(self.sites) // 97], axis=0) + 1e-300
        with np.errstate(all="ignore"):
            steps = np.abs(queries[1::stride] - queries[:-1:stride]) / extent
        return bool(steps.sum(axis=1).mean() * len(self.sites) ** (1 / len(extent)) < 4)

    def forget(self) -> None:
        self._latest = None

    def place(self, queries: Array, tolerance: float = 1.0) -> Placed:
        """The latest queries are remembered, as new values are mostly wanted in the same places."""
        if len(queries) < _FEWEST_SORTED:
            return self._place(queries, tolerance)
        latest = self._latest
        if latest is not None and latest[1] == tolerance and np.array_equal(latest[0], queries):
            return latest[2]
        if len(self.sites) < _FEWEST_SORTED or self._are_in_order(queries):
            placed = self._place(queries, tolerance)
        else:
            is_finite = np.isfinite(queries)
            order = curve_order(queries if is_finite.all() else np.where(is_finite, queries, self.sites[0]))
            placed = self._place(queries.take(order, axis=0), tolerance)
            placed.order = order
        if len(queries) <= _MOST_REMEMBERED:
            self._latest = queries.copy(), tolerance, placed
        return placed


class OwnMesh(WholeMesh):
    def __init__(self, points: Array) -> None:
        count, p = points.shape
        if p > MAX_DIMENSION:
            raise InputError(f"too many dimensions: the points have {p}, and at most {MAX_DIMENSION} are supported")
        box = bounds(points)
        witnesses = spanning_points(points, box, pad=False)
        if len(witnesses) <= p:
            refuse_flat(spanning_points(points, box), box, count, [f"x{j}" for j in range(p)])
        self.sites, self.order, self.starts = distinct_sites(points)
        super().__init__()
        cells = delaunay(self.sites)
        if cells is None:
            raise FlatInputError("the input is flat: its points span fewer dimensions than it has features")
        simplices, neighbours = np.empty((2, len(cells.vertices), p + 1), np.int32)
        on_hull = np.zeros(len(self.sites), bool)
        numbers = np.empty(len(simplices), np.int32)
        kept = walk.compact(cells.vertices, cells.links, numbers, simplices, neighbours, on_hull, self.dim)
        self.simplices = simplices[:kept]
        self.neighbours = neighbours[:kept]
        self._anchors, self._slack = anchors_of(self.sites[on_hull])
        self._start = 0  # of the next walk, which plays no part in its result
        self.repeats = count - len(self.sites)
        self.rows = (self.order[self.starts[:-1]] if self.repeats else self.order).astype(np.int32)
        self.sources = self.rows
        if self.repeats:
            self.sources = self.rows.copy()
            self.sources[self.repeated] = ~np.arange(len(self.repeated))

    @cached_property
    def repeated(self) -> Array:
        """The sites that several rows have."""
        return np.flatnonzero(np.diff(self.starts) > 1)

    @cached_property
    def repeated_rows(self) -> tuple[Array, Array]:
        """Those sites' rows end to end, and where each site's begin."""
        counts = np.diff(self.starts)[self.repeated]
        return self.order[spans(self.starts, self.repeated)], np.r_[0, np.cumsum(counts)]

    def means(self, columns: Array) -> Array:
        if not self.repeats:
            return columns[:0]
        rows, starts = self.repeated_rows
        with np.errstate(invalid="ignore"):
            return for_kernel(observe(columns, None, rows, starts, "all", False).value[:, 0])

    def _place(self, queries: Array, tolerance: float) -> Placed:
        count, p = queries.shape
        found = np.empty(count, np.int32)
        corners = np.empty((count, p + 1), np.int32)
        weights = np.empty((count, p + 1))
        mesh = self.sites, self.simplices, self.neighbours, self._anchors, min(tolerance * self._slack, 0.5)
        if count < 2 * _QUERIES_A_THREAD:
            self._start = walk.place(*mesh, self._start, queries, found, corners, weights, self.dim)
            return Placed(found, corners, weights)

        def place_some(first: int) -> None:
            some = slice(first, first + _QUERIES_A_THREAD)
            walk.place(*mesh, 0, queries[some], found[some], corners[some], weights[some], self.dim)

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(place_some, range(0, count, _QUERIES_A_THREAD)))
        return Placed(found, corners, weights)


class QhullMesh(WholeMesh):
    """SciPy's may hold flat simplices, on which an exact walk could go round for ever: it finds its own."""

    def __init__(self, triangulation: Delaunay) -> None:
        self._triangulation = triangulation
        self.sites = for_kernel(triangulation.points, np.float64)
        if self.sites.shape[1] > MAX_DIMENSION:
            raise InputError(f"too many dimensions: at most {MAX_DIMENSION} are supported")
        self.simplices = for_kernel(triangulation.simplices, np.int32)
        self.neighbours = for_kernel(triangulation.neighbors, np.int32)
        self.rows = self.sources = np.arange(len(self.sites), dtype=np.int32)
        super().__init__()

    def _place(self, queries: Array, tolerance: float) -> Placed:
        found = self._triangulation.find_simplex(queries, tol=100 * np.finfo(float).eps * tolerance).astype(np.int32)
        found[~np.isfinite(queries).all(axis=1)] = -1
        corners = np.empty((len(queries), self.simplices.shape[1]), np.int32)
        weights = np.empty(corners.shape)
        inside = np.flatnonzero(found >= 0)
        corners[inside], weights[inside] = corner_weights(self.sites, self.simplices, queries[inside], found[inside])
        return Placed(found, corners, weights)
