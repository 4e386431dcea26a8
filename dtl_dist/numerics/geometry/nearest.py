"""The nearest sites, from a tree of tight boxes over runs of sites in curve order.

Tight boxes keep queries far outside the data cheap, where a k-d tree's unbounded cells do not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.corners import point_at, precedes
from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.jit.compiled import Array, Dim, Point, Pointer, inlined, kernel, pointer, stack

_RUN = 8  # sites in a leaf, which fill two cache lines in a plane
FARTHEST = 1e150  # a query is brought this near, as squared distances must not overflow


@dataclass(frozen=True)
class Closest:
    """The nearest sites found so far, nearest first. Of equally near ones, the lexicographically first."""

    squares: Array  # (queries, count): of their distances
    points: Array  # (queries, count, p)
    sites: Array  # (queries, count): their numbers

    @classmethod
    def none(cls, queries: Array, count: int = 1) -> Closest:
        shape = len(queries), count
        return cls(np.full(shape, np.inf), np.full((*shape, queries.shape[1]), np.inf), np.full(shape, -1))


class SiteTree:
    """A tree that finds nearest sites.

    Node i has children 2i and 2i + 1; the second half of the nodes are runs of sites.
    """

    def __init__(self, sites: Array) -> None:
        self.sites = sites
        starts = np.arange(0, len(sites), _RUN)
        width = 1 << (len(starts) - 1).bit_length()
        self.low, self.high = (np.full((2 * width, sites.shape[1]), edge) for edge in (np.inf, -np.inf))
        for box, combine in ((self.low, np.minimum), (self.high, np.maximum)):
            box[width : width + len(starts)] = combine.reduceat(sites, starts)
            for level in reversed(range(width.bit_length() - 1)):
                first = 1 << level
                box[first : 2 * first] = combine(box[2 * first : 4 * first : 2], box[2 * first + 1 : 4 * first : 2])

    def improve(self, queries: Array, rows: Array, closest: Closest, first: int = 0) -> None:
        """Offer the tree's sites, numbered from ``first``, to these rows of the queries."""
        found = closest.squares, closest.points, closest.sites
        _improve(self.sites, first, self.low, self.high, queries, rows, *found, dim_of(queries))

    def nearest(self, queries: Array) -> Closest:
        closest = Closest.none(queries)
        self.improve(queries, np.arange(len(queries)), closest)
        return closest


@inlined
def _offer(point: Point, number: int, square: float, squares: Pointer, best: Pointer, taken: Pointer, count: int,
           dim: Dim) -> bool:  # fmt: skip
    """Put a site in its place among the nearest. Returns whether it is the first."""
    p = len(dim)
    rank = count
    while rank and square <= squares[rank - 1]:
        if square == squares[rank - 1] and not precedes(point, point_at(best, rank - 1, dim)):
            break
        rank -= 1
    for i in range(count - 1, rank - 1, -1):
        squares[i] = squares[i - 1] if i > rank else square
        taken[i] = taken[i - 1] if i > rank else number
        for j in range(p):
            best[i * p + j] = best[(i - 1) * p + j] if i > rank else point[j]
    return rank == 0


@kernel
def _improve(
    sites: Array, first: int, low: Array, high: Array, queries: Array, rows: Array, squares: Array, best: Array,
    taken: Array, dim: Dim,
) -> None:  # fmt: skip
    count = squares.shape[1]
    nodes = stack(64, np.int64)
    clearances = stack(64, np.float64)
    width = len(low) // 2
    previous = width
    for i in rows:
        query = point_at(pointer(queries), i, dim)
        least, points, numbers = pointer(squares[i]), pointer(best[i]), pointer(taken[i])
        # The last query's run goes first: it usually holds the answer, which prunes the rest.
        nodes[0] = 1
        nodes[1] = start = previous
        clearances[0] = 0.0
        clearances[1] = 0.0
        depth = 2
        is_started = False
        while depth:
            depth -= 1
            node = nodes[depth]
            if clearances[depth] > least[count - 1] or (node == start and is_started):
                continue
            is_started = True
            if node >= width:
                for site in range((node - width) * _RUN, min((node - width + 1) * _RUN, len(sites))):
                    point = point_at(pointer(sites), site, dim)
                    distance = 0.0
                    for j in range(len(dim)):
                        distance += (point[j] - query[j]) ** 2
                    if _offer(point, first + site, distance, least, points, numbers, count, dim):
                        previous = node
                continue
            left = right = 0.0
            for j in range(len(dim)):
                left += max(low[2 * node, j] - query[j], query[j] - high[2 * node, j], 0.0) ** 2
                right += max(low[2 * node + 1, j] - query[j], query[j] - high[2 * node + 1, j], 0.0) ** 2
            nodes[depth] = 2 * node + (left <= right)
            nodes[depth + 1] = 2 * node + (left > right)
            clearances[depth] = max(left, right)
            clearances[depth + 1] = min(left, right)
            depth += 2
