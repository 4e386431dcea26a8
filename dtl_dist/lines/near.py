"""What is near what, among the points and the pieces of lines."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dtl_dist.geometry.nearest import Closest, SiteTree
from dtl_dist.geometry.ordering import curve_order
from dtl_dist.jit.compiled import Array, for_kernel

_LENGTH_CLASS = 4  # pieces whose lengths are within this factor are paired in one search


class PointIndex:
    """This finds the nearest of some points, which may be in any order, or none at all."""

    def __init__(self, points: Array) -> None:
        self.points = points
        self._order = curve_order(for_kernel(points)) if len(points) else np.empty(0, np.int64)
        self._tree = SiteTree(points.take(self._order, axis=0)) if len(points) else None

    def within(self, queries: Array, radii: Array | float, count: int = 1) -> Array:
        """Return the nearest points (queries, count) that are within the radii, nearest first; and -1 for the rest."""
        if self._tree is None or not len(queries):
            return np.full((len(queries), count), -1)
        queries = for_kernel(queries)
        closest = Closest.none(queries, count)
        closest.squares[:] = np.reshape(radii, (-1, 1)) ** 2
        self._tree.improve(queries, curve_order(queries), closest)
        return np.where(closest.sites >= 0, self._order[closest.sites], -1)


def clumps(points: Array, distance: float) -> Array:
    """Number the points so that those within a distance of one another share a number."""
    index = PointIndex(points)
    crowded = np.flatnonzero(index.within(points, distance, 2)[:, 1] >= 0)
    pairs = crowded[KDTree(points[crowded]).query_pairs(distance, output_type="ndarray")]
    links = coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2)
    return np.asarray(connected_components(links, directed=False)[1])


def near_pairs(middles: Array, radii: Array) -> Array:
    """Return the pairs (2, n) of circles that meet, each once and in order."""
    classes = np.floor(np.log(radii.max() / radii) / np.log(_LENGTH_CLASS))
    found = []
    for each in np.unique(classes):
        own, smaller = np.flatnonzero(classes == each), np.flatnonzero(classes > each)
        tree = KDTree(middles[own], balanced_tree=False)
        found.append(own[tree.query_pairs(2 * radii[own].max(), output_type="ndarray")].T)
        if len(smaller):
            others = KDTree(middles[smaller], balanced_tree=False)
            near = tree.sparse_distance_matrix(others, radii[own].max() + radii[smaller].max(), output_type="ndarray")
            found.append(np.sort([own[near["i"]], smaller[near["j"]]], axis=0))
    one, other = np.concatenate(found, axis=1)
    is_met = np.hypot(*(middles[one] - middles[other]).T) <= radii[one] + radii[other]
    return np.stack(np.divmod(np.sort(one[is_met] * len(radii) + other[is_met]), len(radii)))
