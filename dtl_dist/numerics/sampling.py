"""The one sampler. Each place has a *rank*, which is a hash of it, and a sample is the places of lowest rank.

So a sample of a union is the sample of its parts' samples, whatever the tiles, the batches or the order of the rows.
A *window* is drawn the same way, with the distance from a centre in place of the rank.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.rows import hash_rows
from dtl_dist.numerics.jit.compiled import Array

_RANKS = 2**63  # ranks are evenly spread below this
_FINEST = 2.0**30  # cells along a box: so many that sites have one each, and so few that rounding seldom moves one


@dataclass(frozen=True)
class Ranking:
    """Ranks places by their cells in a lattice, and so does not depend on the unit or the origin of the coordinates."""

    origin: Array
    cell: Array | float
    shift: float = 0.2360679775  # in cells, so that the sites of a grid are not on its lines, where rounding decides

    @classmethod
    def finest(cls, box: Array) -> Ranking:
        return cls(box[0], np.where(box[1] > box[0], box[1] - box[0], 1) / _FINEST)

    def ranks(self, points: Array) -> Array:
        return hash_rows(np.floor((points - self.origin) / self.cell + self.shift))


def exact_ranks(points: Array) -> Array:
    """Rank places by the bits of their coordinates, where their box is not yet known."""
    return hash_rows(points + 0.0)  # with no negative zero


def number_ranks(numbers: Array) -> Array:
    """Rank things that are numbered in an order which does not depend on the input's."""
    return hash_rows(numbers[:, None])


def shares_of(ranks: Array) -> Array:
    """Turn ranks into numbers that are evenly spread from 0 to 1."""
    return np.asarray(ranks / float(_RANKS))


def in_share(ranks: Array, share: float) -> Array:
    """Tell which ranks are in the lowest ``share`` of all that there can be."""
    return np.asarray(ranks <= min(int(share * _RANKS), _RANKS - 1))


def lowest(keys: Array, most: int) -> Array:
    """Return the rows, ascending, whose keys are among the ``most`` lowest. Equal keys count once."""
    count = most
    while count < len(keys):
        least = np.unique(np.partition(keys, count)[:count])
        if len(least) >= most:
            return np.flatnonzero(keys <= least[most - 1])
        count *= 4
    return np.flatnonzero(keys <= np.unique(keys)[:most].max(initial=0))


@dataclass(frozen=True)
class Draw:
    """A number of sites: those of lowest rank or, for a window, those nearest to its centre."""

    most: int
    ranking: Ranking | None = None  # None for exact ranks
    centre: Array | None = None
    scale: list[float] | float = 1.0  # what offsets from the centre are divided by

    def keys(self, points: Array) -> Array:
        """Return each point's rank, or its squared distance from the centre."""
        if self.centre is not None:
            return np.asarray((((points - self.centre) / self.scale) ** 2).sum(axis=1))
        return exact_ranks(points) if self.ranking is None else self.ranking.ranks(points)

    def rows(self, points: Array) -> Array:
        return lowest(self.keys(points), self.most)

    def firsts(self, points: Array) -> Array:
        """Return one point for each key that is drawn, lowest first. Of those that share a key, it is the least."""
        points = points[self.rows(points)]
        points = points[np.lexsort(points.T[::-1])]
        return np.asarray(points[np.unique(self.keys(points), return_index=True)[1]])
