"""The nearest site of a whole model, for queries outside its hull."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from dtl_dist.geometry.nearest import SiteTree
from dtl_dist.geometry.ordering import bounds
from dtl_dist.jit.compiled import Array
from dtl_dist.model.tiled import TiledModel

_ROUNDING = 1 + 1e-12
FARTHEST = 1e150  # squared distances must not overflow


@dataclass(frozen=True)
class Nearest:
    tiles: Array
    sites: Array  # within those tiles
    squared_distances: Array

    def read(self, model: TiledModel, name: str) -> Array:
        """The rows of a vertex array, such as "psi", at these sites."""
        values = np.empty((len(self.sites), model.header.fit.fields))
        for tile in np.flatnonzero(np.bincount(self.tiles)).tolist():
            size = 8 * values.shape[1] * model.layout.counts["vertex"][tile]
            known = model.cached(name, tile, partial(model.tiles.read, name, tile), size)
            rows = self.tiles == tile
            values[rows] = known[self.sites[rows]]
        return values


def _squared_gaps(low: Array, high: Array, box: Array) -> Array:
    gaps = np.maximum(np.maximum(box[0] - high, low - box[1]), 0)
    return np.einsum("ij,ij->i", gaps, gaps)


def _tree(model: TiledModel, tile: int) -> SiteTree:
    size = 16 * model.layout.p * model.layout.counts["vertex"][tile]
    return model.cached("tree", tile, lambda: SiteTree(model.tiles.sites(tile)), size)


def nearest_sites(model: TiledModel, tile: int, queries: Array) -> Nearest:
    """Of queries in this tile's box. The site may be in any tile whose sites come closer than the best so far."""
    boxes = np.array(model.layout.bounds)
    queries = np.clip(queries, -FARTHEST, FARTHEST)
    count = len(queries)
    nearest = Nearest(np.full(count, tile), np.zeros(count, np.int64), np.full(count, np.inf))
    points = np.full(queries.shape, np.inf)  # of the best so far, which settle ties
    gaps = _squared_gaps(boxes[:, 0], boxes[:, 1], bounds(queries))
    gaps[tile] = -1
    for other in np.argsort(gaps).tolist():
        if gaps[other] > nearest.squared_distances.max() * _ROUNDING:
            break
        rows = np.flatnonzero(_squared_gaps(queries, queries, boxes[other]) <= nearest.squared_distances * _ROUNDING)
        if not len(rows):
            continue
        distances = nearest.squared_distances[rows]
        best = points[rows]
        taken = _tree(model, other).improve(queries[rows], distances, best)
        nearest.squared_distances[rows] = distances
        points[rows] = best
        nearest.tiles[rows[taken >= 0]] = other
        nearest.sites[rows[taken >= 0]] = taken[taken >= 0]
    return nearest
