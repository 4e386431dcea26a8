"""The nearest sites of a whole model, for queries outside its hull."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.nearest import FARTHEST, SiteTree
from dtl_dist.numerics.geometry.rows import groups
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.neighbours import nearest_in_tiles

_RUN = 64


@dataclass(frozen=True)
class Nearest:
    """The nearest sites of some queries: one each, or a row of several."""

    tiles: Array
    sites: Array  # within those tiles

    def read(self, model: TiledModel, name: str) -> Array:
        values = np.empty((len(self.sites), model.header.fit.fields))
        for tile, rows in groups(self.tiles, len(model.layout.tiles)).items():
            size = 8 * values.shape[1] * model.layout.counts["vertex"][tile]
            known = model.cached(name, tile, partial(model.tiles.read, name, tile), size)
            values[rows] = known.take(self.sites[rows], axis=0)
        return values


def _tree(model: TiledModel, tile: int) -> SiteTree:
    size = 16 * model.layout.p * model.layout.counts["vertex"][tile]
    return model.cached("tree", tile, lambda: SiteTree(model.tiles.sites(tile)), size)


class Neighbours(NamedTuple):
    """The several nearest sites of each query, nearest first."""

    nearest: Nearest
    distances: Array


def several_nearest(model: TiledModel, queries: Array, count: int, home: int | None = None) -> Neighbours:
    """Find so many nearest sites of each query, or all if there are fewer, and their distances."""
    layout = model.layout
    boxes, starts = np.array(layout.bounds), layout.starts["vertex"]
    closest = nearest_in_tiles(boxes, starts, partial(_tree, model), queries, count, home)
    tiles = layout.owner(closest.sites.ravel()).reshape(closest.sites.shape)
    return Neighbours(Nearest(tiles, closest.sites - layout.starts["vertex"][tiles]), np.sqrt(closest.squares))


def _search(model: TiledModel, tile: int, queries: Array) -> Nearest:
    nearest = several_nearest(model, queries, 1, tile).nearest
    return Nearest(nearest.tiles[:, 0], nearest.sites[:, 0])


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
