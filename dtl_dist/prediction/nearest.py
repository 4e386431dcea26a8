"""The nearest sites of a whole model, for queries outside its hull."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.curved.located import lengths
from dtl_dist.geometry.nearest import FARTHEST, SiteTree
from dtl_dist.geometry.ordering import bounds
from dtl_dist.geometry.rows import groups
from dtl_dist.jit.compiled import Array
from dtl_dist.model.tiled import TiledModel

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_RUN = 64
_ROUNDING = 1 + 1e-12
_SPARE = 2  # sites that a tree gives beyond those wanted, in case its rounding or its ties differ from ours


@dataclass(frozen=True)
class Nearest:
    """These are the nearest sites of some queries: one each, or a row of several."""

    tiles: Array
    sites: Array  # within those tiles

    def read(self, model: TiledModel, name: str) -> Array:
        """Return the rows of a vertex array, such as "psi", at these sites."""
        values = np.empty((len(self.sites), model.header.fit.fields))
        for tile, rows in groups(self.tiles, len(model.layout.tiles)).items():
            size = 8 * values.shape[1] * model.layout.counts["vertex"][tile]
            known = model.cached(name, tile, partial(model.tiles.read, name, tile), size)
            values[rows] = known.take(self.sites[rows], axis=0)
        return values


def _squared_gaps(low: Array, high: Array, box: Array) -> Array:
    gaps = np.maximum(np.maximum(box[0] - high, low - box[1]), 0)
    return np.einsum("ij,ij->i", gaps, gaps)


def _tree(model: TiledModel, tile: int) -> SiteTree:
    size = 16 * model.layout.p * model.layout.counts["vertex"][tile]
    return model.cached("tree", tile, lambda: SiteTree(model.tiles.sites(tile)), size)


def _search(model: TiledModel, tile: int, queries: Array) -> Nearest:
    """The site may be in any tile whose sites come closer than the best so far."""
    boxes = np.array(model.layout.bounds)
    count = len(queries)
    nearest = Nearest(np.full(count, tile), np.zeros(count, np.int64))
    least = np.full(count, np.inf)  # squared distances
    points = np.full(queries.shape, np.inf)  # of the best so far, which settle ties
    gaps = _squared_gaps(boxes[:, 0], boxes[:, 1], bounds(queries))
    gaps[tile] = -1
    for other in np.argsort(gaps).tolist():
        if gaps[other] > least.max() * _ROUNDING:
            break
        rows = np.flatnonzero(_squared_gaps(queries, queries, boxes[other]) <= least * _ROUNDING)
        if not len(rows):
            continue
        distances = least[rows]
        best = points[rows]
        taken = _tree(model, other).improve(queries[rows], distances, best)
        least[rows] = distances
        points[rows] = best
        nearest.tiles[rows[taken >= 0]] = other
        nearest.sites[rows[taken >= 0]] = taken[taken >= 0]
    return nearest


def nearest_sites(model: TiledModel, tile: int, queries: Array) -> Nearest:
    """Find the nearest sites of queries in this tile's box, which are best in curve order.

    A site's Voronoi cell is convex: if it holds the corners of the box around a run of queries, it holds the run.
    """
    queries = np.clip(queries, -FARTHEST, FARTHEST)
    count, p = queries.shape
    if p > 3 or count < 16 * _RUN:
        return _search(model, tile, queries)
    starts = np.arange(0, count, _RUN)
    boxes = np.stack([extreme.reduceat(queries, starts) for extreme in (np.minimum, np.maximum)], axis=1)
    corners = boxes[:, np.array(list(product((0, 1), repeat=p))), np.arange(p)]
    found = _search(model, tile, np.ascontiguousarray(corners.reshape(-1, p)))
    tiles = found.tiles.reshape(len(starts), -1)
    sites = found.sites.reshape(len(starts), -1)
    is_mixed = ((tiles != tiles[:, :1]) | (sites != sites[:, :1])).any(axis=1)
    nearest = Nearest(tiles[:, 0].repeat(_RUN)[:count], sites[:, 0].repeat(_RUN)[:count])
    rows = np.flatnonzero(is_mixed.repeat(_RUN)[:count])
    if len(rows):
        found = _search(model, tile, queries.take(rows, axis=0))
        nearest.tiles[rows] = found.tiles
        nearest.sites[rows] = found.sites
    return nearest


def _kd_tree(model: TiledModel, tile: int) -> KDTree:
    from scipy.spatial import KDTree

    size = 24 * model.layout.p * model.layout.counts["vertex"][tile]
    return model.cached("kd", tile, lambda: KDTree(model.tiles.sites(tile), balanced_tree=False), size)


def several_nearest(model: TiledModel, queries: Array, count: int) -> tuple[Nearest, Array]:
    """Find so many nearest sites of each query, or all if there are fewer, and their distances.

    They are nearest first, and ties go by coordinates.
    """
    boxes = np.array(model.layout.bounds)
    shape = len(queries), min(count, model.layout.total("vertex"))
    tiles, sites = np.zeros((2, *shape), np.int64)
    distances = np.full(shape, np.inf)
    points = np.zeros((*shape, queries.shape[1]))
    gaps = _squared_gaps(boxes[:, 0], boxes[:, 1], bounds(queries))
    for tile in np.argsort(gaps).tolist():
        if gaps[tile] > distances.max() ** 2 * _ROUNDING:
            break
        rows = np.flatnonzero(_squared_gaps(queries, queries, boxes[tile]) <= distances[:, -1] ** 2 * _ROUNDING)
        if not len(rows):
            continue
        tree = _kd_tree(model, tile)
        near = tree.query(queries[rows], range(1, min(count + _SPARE, tree.n) + 1))[1]
        places = np.hstack([points[rows], tree.data[near]])
        apart = np.hstack([distances[rows], lengths(tree.data[near] - queries[rows, None])])
        order = np.lexsort((*places.transpose(2, 0, 1), apart))[:, : shape[1]]
        points[rows] = np.take_along_axis(places, order[:, :, None], axis=1)
        distances[rows] = np.take_along_axis(apart, order, axis=1)
        tiles[rows] = np.take_along_axis(np.hstack([tiles[rows], np.full_like(near, tile)]), order, axis=1)
        sites[rows] = np.take_along_axis(np.hstack([sites[rows], near]), order, axis=1)
    return Nearest(tiles, sites), distances
