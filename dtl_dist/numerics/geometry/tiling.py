"""The k-d tree that splits space into tiles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.rows import groups
from dtl_dist.numerics.jit.compiled import Array, kernel

Split = tuple[int, float, int, int]


@dataclass(frozen=True)
class Tiling:
    """A k-d tree (Bentley 1975).

    Each split is (axis, value, lower child, upper child), root first. Child ``~t`` is tile t.

    A point belongs to the lower child when its coordinate is below the value.
    """

    splits: list[Split]

    @classmethod
    def from_sample(cls, sample: Array, tiles: int) -> Tiling:
        """Cut up to ``tiles`` tiles with equal shares of the sample, and none without a point of it."""
        splits: list[Split] = []
        leaves = 0

        def divide(points: Array, wanted: int) -> int:
            nonlocal leaves
            extent = 0.5 * points.max(axis=0) - 0.5 * points.min(axis=0)
            if wanted <= 1 or not extent.any():
                leaves += 1
                return ~(leaves - 1)
            axis, value = _balanced_cut(points, extent, (wanted // 2) / wanted)
            below = points[:, axis] < value
            share = min(max(round(wanted * below.mean()), 1), wanted - 1)
            node = len(splits)
            splits.append((0, 0.0, 0, 0))
            splits[node] = (axis, value, divide(points[below], share), divide(points[~below], wanted - share))
            return node

        divide(sample, tiles)
        return cls(splits)

    def __len__(self) -> int:
        return len(self.splits) + 1

    @property
    def root(self) -> int:
        """The first node, or ``~0`` if there is one tile."""
        return 0 if self.splits else ~0

    def boxes(self, p: int) -> Iterator[tuple[int, Array]]:
        """Yield each node and tile with its (2, p) box. Outer faces are at infinity."""
        waiting = [(self.root, np.array([[-np.inf] * p, [np.inf] * p]))]
        while waiting:
            node, box = waiting.pop()
            yield node, box
            if node >= 0:
                axis, value, lower, upper = self.splits[node]
                below = box.copy()
                above = box.copy()
                below[1, axis] = above[0, axis] = value
                waiting += [(lower, below), (upper, above)]

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        table = np.array(self.splits, np.float64).reshape(-1, 4)
        return np.ascontiguousarray(table[:, [0, 2, 3]], np.int64), table[:, 1].copy()

    def tile_of(self, points: Array) -> Array:
        tiles = np.zeros(len(points), np.int32)
        if self.splits:
            _descend(points, *self._arrays, tiles)
        return tiles

    def rows_by_tile(self, points: Array) -> dict[int, Array]:
        return groups(self.tile_of(points), len(self))

    def boxes_by_tile(self, low: Array, high: Array) -> dict[int, Array]:
        """For each tile, find the rows whose closed box from ``low`` to ``high`` meets the tile's."""
        found = {}
        waiting = [(self.root, np.arange(len(low)))]
        while waiting:
            node, rows = waiting.pop()
            if len(rows) and node < 0:
                found[~node] = rows
            elif len(rows):
                axis, value, lower, upper = self.splits[node]
                waiting += [(lower, rows[low[rows, axis] <= value]), (upper, rows[high[rows, axis] >= value])]
        return found


def _balanced_cut(points: Array, extent: Array, fraction: float) -> tuple[int, float]:
    """Cut the widest axis on which repeated coordinates allow a fair split."""
    cuts = []
    for axis in np.argsort(-extent, kind="stable")[: np.count_nonzero(extent)]:
        column = np.sort(points[:, axis])
        changes = np.flatnonzero(column[1:] != column[:-1]) + 1
        cut = changes[np.argmin(np.abs(changes - fraction * len(column)))]
        middle = 0.5 * column[cut - 1] + 0.5 * column[cut]
        miss = abs(cut / len(column) - fraction)
        cuts.append((miss, int(axis), float(middle if middle > column[cut - 1] else column[cut])))
        if miss < 0.03:
            break
    return min(cuts)[1:]


@kernel
def _descend(points: Array, nodes: Array, values: Array, tiles: Array) -> None:
    for i in range(len(points)):
        node = 0
        while node >= 0:
            node = nodes[node, 1 + (points[i, nodes[node, 0]] >= values[node])]
        tiles[i] = ~node
