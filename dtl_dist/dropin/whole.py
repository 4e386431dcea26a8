"""A triangulation in one piece, ours or SciPy's, and where queries fall in it."""

from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dtl_dist.dropin import walk
from dtl_dist.dropin.slivers import without_slivers
from dtl_dist.errors import FlatInputError, InputError
from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.barycentric import corner_weights
from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.geometry.flatness import refuse_flat, spanning_points
from dtl_dist.numerics.geometry.hull import Hull
from dtl_dist.numerics.geometry.ordering import bounds, curve_order, distinct_sites
from dtl_dist.numerics.geometry.rows import spans
from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION, delaunay
from dtl_dist.numerics.jit.compiled import Array, Dim, for_kernel
from dtl_dist.numerics.objective.observations import observe

_FEWEST_SORTED = 200  # queries; and sites, below which every walk is short
_MOST_REMEMBERED = 1 << 22  # queries
_QUERIES_A_THREAD = 100_000


@dataclass(slots=True)
class Found:
    """Queries in their simplices, in an order of their own.

    Where ``found`` is -1, the rest may hold anything.
    """

    found: Array
    corners: Array  # (queries, p + 1), in the order of their coordinates
    weights: Array
    order: Array | None = None  # the row of each, if they were sorted

    def unsorted(self, results: Array) -> Array:
        """Put results back in the order in which the queries were given."""
        if self.order is None:
            return results
        out = np.empty_like(results)
        out[self.order] = results
        return out


class WholeMesh(ABC):
    """A mesh in this process's memory, in one piece, which knows the row of the input that each site came from."""

    sites: Array
    simplices: Array
    neighbours: Array  # -1 across the hull
    rows: Array  # of the input: the first that has each site
    sources: Array  # of each site's value: its row, or for a repeated site ``~`` its row of ``means``

    def __init__(self) -> None:
        self._latest: tuple[Array, float, Found] | None = None

    @cached_property
    def dim(self) -> Dim:
        return dim_of(self.sites)

    @abstractmethod
    def _locate(self, queries: Array, tolerance: float) -> Found: ...

    def means(self, columns: Array) -> Array:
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

    def locate(self, queries: Array, tolerance: float = 1.0) -> Found:
        """Find each query's simplex and weights.

        The latest queries are remembered, as new values are mostly wanted in the same places.
        """
        if len(queries) < _FEWEST_SORTED:
            return self._locate(queries, tolerance)
        latest = self._latest
        if latest is not None and latest[1] == tolerance and np.array_equal(latest[0], queries):
            return latest[2]
        if len(self.sites) < _FEWEST_SORTED or self._are_in_order(queries):
            located = self._locate(queries, tolerance)
        else:
            is_finite = np.isfinite(queries)
            order = curve_order(queries if is_finite.all() else np.where(is_finite, queries, self.sites[0]))
            located = self._locate(queries.take(order, axis=0), tolerance)
            located.order = order
        if len(queries) <= _MOST_REMEMBERED:
            self._latest = queries.copy(), tolerance, located
        return located


class OfRows(WholeMesh):
    """The rows of each site: those of site i are ``order[starts[i]:starts[i + 1]]``."""

    def __init__(self, sites: Array, order: Array, starts: Array) -> None:
        self.sites, self.order, self.starts = sites, order, starts
        super().__init__()
        self._latest_means: tuple[Array, Array] | None = None  # the repeated sites' readings, and their means
        self.repeats = len(order) - len(sites)
        self.rows = (order[starts[:-1]] if self.repeats else order).astype(np.int32)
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
        """The rows of the repeated sites end to end, and where each site's begin."""
        counts = np.diff(self.starts)[self.repeated]
        return self.order[spans(self.starts, self.repeated)], np.r_[0, np.cumsum(counts)]

    def means(self, columns: Array) -> Array:
        if not self.repeats:
            return columns[:0]
        rows, starts = self.repeated_rows
        readings = columns.take(rows, axis=0)  # users may change them in place
        latest = self._latest_means
        if latest is None or not np.array_equal(latest[0], readings):
            with np.errstate(invalid="ignore"):
                latest = readings, for_kernel(observe(columns, None, rows, starts, "all", False).value[:, 0])
            self._latest_means = latest
        return latest[1]


class OwnMesh(OfRows):
    """The exact mesh, less the slivers on its hull. Walks need the convex whole."""

    def __init__(self, points: Array) -> None:
        count, p = points.shape
        if p > MAX_DIMENSION:
            raise InputError(f"too many dimensions: the points have {p}, and a mesh can have at most {MAX_DIMENSION}")
        box = bounds(points)
        witnesses = spanning_points(points, box, pad=False)
        if len(witnesses) <= p:
            refuse_flat(spanning_points(points, box), box, count, [f"x{j}" for j in range(p)])
        super().__init__(*distinct_sites(points))
        cells = delaunay(self.sites)
        if cells is None:
            raise FlatInputError("the input is flat: its points span fewer dimensions than it has features")
        simplices, neighbours = np.empty((2, len(cells.vertices), p + 1), np.int32)
        on_hull = np.zeros(len(self.sites), bool)
        numbers = np.empty(len(simplices), np.int32)
        kept = walk.compact(cells.vertices, cells.links, numbers, simplices, neighbours, on_hull, self.dim)
        self.simplices = simplices[:kept]
        self.neighbours = neighbours[:kept]
        self.hull = Hull.of(self.sites[on_hull])
        self._exact = self.sites, self.simplices, self.neighbours, self.hull.anchors
        self._numbers: Array | None = None  # of each exact simplex among those that are kept, or -1
        is_kept = without_slivers(self.sites, self.simplices, self.neighbours, self.hull)
        if not is_kept.all():
            self._numbers = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1).astype(np.int32)
            self.simplices = self.simplices[is_kept]
            self.neighbours = self._numbers[self.neighbours[is_kept]]
        self._start = 0  # of the next walk, which plays no part in its result

    @cached_property
    def simplex_at(self) -> Array:
        """For each site, a simplex that has it as a corner."""
        found = np.empty(len(self.sites), np.int32)
        found[self.simplices] = np.arange(len(self.simplices), dtype=np.int32)[:, None]
        return found

    def _walk(self, queries: Array) -> tuple[Found, Array | None]:
        """Find the queries' simplices in the exact mesh; and where each stands, unless all are clear."""
        count, p = queries.shape
        located = Found(np.empty(count, np.int32), np.empty((count, p + 1), np.int32), np.empty((count, p + 1)))
        standing = np.empty(count, np.int8)
        rows = queries, located.found, located.corners, located.weights, standing
        if count < 2 * _QUERIES_A_THREAD:
            self._start, unsettled = walk.locate(*self._exact, self._start, *rows, self.dim)
            return located, standing if unsettled else None
        from dask.system import cpu_count  # it knows of affinity and of a container's quota

        def locate_some(first: int) -> None:
            walk.locate(*self._exact, 0, *(each[first : first + _QUERIES_A_THREAD] for each in rows), self.dim)

        with ThreadPoolExecutor(cpu_count()) as pool:
            list(pool.map(locate_some, range(0, count, _QUERIES_A_THREAD)))
        return located, standing

    def _standing_of(self, points: Array) -> Array:
        standing = self._walk(points)[1]
        return np.zeros(len(points), np.int8) if standing is None else standing

    def _locate(self, queries: Array, tolerance: float) -> Found:
        located, standing = self._walk(queries)
        if standing is not None:
            rows, places = self.hull.settle(queries, standing, self._standing_of, tolerance)
            if len(rows):
                moved = self._walk(places)[0]
                located.found[rows] = moved.found
                located.corners[rows] = moved.corners
                located.weights[rows] = moved.weights
        if self._numbers is not None:
            self._renumber(located, self._numbers)
        return located

    def _renumber(self, located: Found, numbers: Array) -> None:
        """A query that is still in a peeled sliver is at one of its corners, and goes to a kept simplex there."""
        rows = np.flatnonzero((located.found >= 0) & (numbers[located.found] < 0))
        located.found = numbers[located.found]
        sites = located.corners[rows, located.weights[rows].argmax(axis=1)]
        found = self.simplex_at[sites]
        located.found[rows] = found
        located.corners[rows], located.weights[rows] = corner_weights(
            self.sites, self.simplices, self.sites[sites], found
        )


class DelaunayLike(Protocol):
    """What is used of a ``Delaunay``, SciPy's or ours."""

    points: Array
    simplices: Array

    @property
    def neighbors(self) -> Array: ...

    def find_simplex(self, xi: Array, *, tol: float) -> Array: ...


class ForeignMesh(WholeMesh):
    """SciPy's mesh, or ours with other simplices assigned.

    An exact walk could go round for ever, so it finds its own.
    """

    def __init__(self, triangulation: DelaunayLike) -> None:
        self._triangulation = triangulation
        self.sites = for_kernel(triangulation.points, np.float64)
        if self.sites.shape[1] > MAX_DIMENSION:
            raise InputError(f"too many dimensions: at most {MAX_DIMENSION} are supported")
        self.simplices = for_kernel(triangulation.simplices, np.int32)
        self.neighbours = for_kernel(triangulation.neighbors, np.int32)
        self.rows = self.sources = np.arange(len(self.sites), dtype=np.int32)
        super().__init__()

    def _locate(self, queries: Array, tolerance: float) -> Found:
        found = self._triangulation.find_simplex(queries, tol=100 * np.finfo(float).eps * tolerance).astype(np.int32)
        found[~np.isfinite(queries).all(axis=1)] = -1
        corners = np.empty((len(queries), self.simplices.shape[1]), np.int32)
        weights = np.empty(corners.shape)
        inside = np.flatnonzero(found >= 0)
        corners[inside], weights[inside] = corner_weights(self.sites, self.simplices, queries[inside], found[inside])
        return Found(found, corners, weights)
