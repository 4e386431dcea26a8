"""The nearest sites, where those are in several tiles."""

from collections.abc import Callable

import numpy as np

from dtl_dist.numerics.geometry.nearest import Closest, SiteTree
from dtl_dist.numerics.geometry.ordering import bounds
from dtl_dist.numerics.jit.compiled import Array, for_kernel

_ROUNDING = 1 + 1e-12


def _squared_distances(low: Array, high: Array, box: Array) -> Array:
    clearances = np.maximum(np.maximum(box[0] - high, low - box[1]), 0)
    return np.einsum("ij,ij->i", clearances, clearances)


def nearest_in_tiles(
    boxes: Array, starts: Array, tree_of: Callable[[int], SiteTree], queries: Array, count: int, home: int | None
) -> Closest:
    """Find so many nearest sites of each query, or all if there are fewer. Each tile's are numbered from its start.

    They may be in any tile whose box comes closer than the last so far. The ``home`` tile is searched first.
    """
    queries = for_kernel(queries)
    closest = Closest.none(queries, min(count, int(starts[-1])))
    last = closest.squares[:, -1]
    clearances = _squared_distances(boxes[:, 0], boxes[:, 1], bounds(queries))
    if home is not None:
        clearances[home] = -1
    for tile in np.argsort(clearances).tolist():
        if clearances[tile] > last.max() * _ROUNDING:
            break
        rows = np.flatnonzero(_squared_distances(queries, queries, boxes[tile]) <= last * _ROUNDING)
        if len(rows):
            tree_of(tile).improve(queries, rows, closest, int(starts[tile]))
    return closest
