"""The row whose site is nearest. This needs no mesh, so flat points will do."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.nearest import FARTHEST, SiteTree
from dtl_dist.numerics.geometry.ordering import curve_order, distinct_sites
from dtl_dist.numerics.geometry.rows import spans
from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION
from dtl_dist.numerics.jit.compiled import Array

if TYPE_CHECKING:
    from scipy.spatial import cKDTree


class NearestRows:
    """Finds the row of the input whose site is nearest to a query."""

    def __init__(self, points: Array, tree_options: dict[str, object]) -> None:
        self._tree_options = tree_options
        self._tree = None
        if points.shape[1] <= MAX_DIMENSION:
            self._sites, self._order, self._starts = distinct_sites(points)
            if tree_options.get("boxsize") is None:
                self._tree = SiteTree(self._sites)
        else:
            self._sites = points
            self._order = np.arange(len(points))
            self._starts = np.arange(len(points) + 1)

    @cached_property
    def _scipy_tree(self) -> cKDTree:
        """SciPy's tree, for other norms, periodic boxes and many dimensions."""
        from scipy.spatial import cKDTree

        return cKDTree(self._sites, **self._tree_options)

    def rows(self, values: Array) -> Array:
        """Choose each site's row with the least value, so that the order of the rows plays no part."""
        chosen = self._order[self._starts[:-1]]
        counts = np.diff(self._starts)
        repeated = np.flatnonzero(counts > 1)
        rows = self._order[spans(self._starts, repeated)]
        with suppress(TypeError):  # values that have no order keep the first
            keys = values[rows].reshape(len(rows), values[:1].size).T[::-1]
            rows = rows[np.lexsort((*keys, np.repeat(repeated, counts[repeated])))]
            chosen[repeated] = rows[np.cumsum(counts[repeated]) - counts[repeated]]
        return chosen

    def sites(self, queries: Array, p: float, distance_upper_bound: float) -> Array:
        """Find the site nearest to each query, or -1."""
        found = np.full(len(queries), -1)
        rows = np.flatnonzero(np.isfinite(queries).all(axis=1))
        if self._tree is None or p != 2:
            distances, sites = self._scipy_tree.query(queries[rows], p=p, distance_upper_bound=distance_upper_bound)
        else:
            rows = rows[curve_order(queries[rows])]
            closest = self._tree.nearest(np.clip(queries[rows], -FARTHEST, FARTHEST))
            distances, sites = np.sqrt(closest.squares[:, 0]), closest.sites[:, 0]
        found[rows] = np.where(distances < distance_upper_bound, sites, -1)
        return found
