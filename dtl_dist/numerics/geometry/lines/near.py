"""What is near what, among the points and the pieces of lines."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dtl_dist.numerics.geometry.nearest import Closest, SiteTree
from dtl_dist.numerics.geometry.ordering import curve_order
from dtl_dist.numerics.jit.compiled import Array, for_kernel


class PointIndex:
    """Finds the nearest of some points, which may be in any order, or none at all.

    More can be added. They are kept in trees of falling size (Bentley and Saxe 1980), so there are few to search.
    """

    def __init__(self, points: Array) -> None:
        self._trees: list[tuple[int, SiteTree]] = []  # each with its first place in ``_numbers``
        self._numbers = Growing(np.empty(0, np.int64))
        self._points = Growing(points[:0])
        self.add(points)

    @property
    def points(self) -> Array:
        return self._points.rows

    def add(self, points: Array) -> None:
        """Add points, which are numbered on from the others."""
        if not len(points):
            return
        first = len(self.points)
        self._points.add(points)
        self._numbers.add(np.empty(len(points), np.int64))
        while self._trees and first - self._trees[-1][0] < 4 * (len(self.points) - first):
            first = self._trees.pop()[0]
        order = first + curve_order(for_kernel(self.points[first:]))
        self._numbers.rows[first:] = order
        self._trees.append((first, SiteTree(self.points.take(order, axis=0))))

    def within(self, queries: Array, radii: Array | float, count: int = 1) -> Array:
        """Return the nearest points (queries, count) that are within the radii, nearest first; and -1 for the rest."""
        if not self._trees or not len(queries):
            return np.full((len(queries), count), -1)
        queries = for_kernel(queries)
        closest = Closest.none(queries, count)
        closest.squares[:] = np.reshape(radii, (-1, 1)) ** 2
        order = curve_order(queries)
        for first, tree in self._trees:
            tree.improve(queries, order, closest, first)
        return np.where(closest.sites >= 0, self._numbers.rows[closest.sites], -1)


class Growing:
    """An array to which rows are added, at a cost that follows their number."""

    def __init__(self, rows: Array) -> None:
        self._room = rows.copy()
        self.rows = self._room

    def add(self, rows: Array) -> None:
        count = len(self.rows)
        if count + len(rows) > len(self._room):
            self._room = np.empty((2 * count + len(rows), *self._room.shape[1:]), self._room.dtype)
            self._room[:count] = self.rows
        self.rows = self._room[: count + len(rows)]
        self.rows[count:] = rows


def components(pairs: Array, count: int) -> Array:
    """Number some things so that the two of each pair (n, 2) share a number."""
    links = coo_array((np.ones(len(pairs)), pairs.T), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def clumps(points: Array, distance: float) -> Array:
    """Number the points so that those within a distance of one another share a number."""
    index = PointIndex(points)
    crowded = np.flatnonzero(index.within(points, distance, 2)[:, 1] >= 0)
    return components(crowded[KDTree(points[crowded]).query_pairs(distance, output_type="ndarray")], len(points))
