"""The sites that scales are learnt from, and which of them give each other away."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtl_dist.numerics.geometry.lines.near import components
from dtl_dist.numerics.geometry.meshless.neighbours import WideTree
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import lengths
from dtl_dist.numerics.kriging.wide.surface import Warp
from dtl_dist.numerics.learning.tuning import Copies, Grouping, ScaleSearch


class Standardised(NamedTuple):
    columns: Array
    means: Array
    spreads: Array  # standard deviations, which are 0 for a constant column


def standardised(columns: Array, shares: Array | None = None) -> Standardised:
    shares = np.ones((len(columns), 1)) if shares is None else shares
    ranges = np.ptp(columns / 2, axis=0)
    within = (columns / 2 - columns[0] / 2) / np.where(ranges > 0, ranges, 1)  # so that squares cannot overflow
    middles = (shares * within).sum(axis=0) / shares.sum()
    spreads = np.sqrt((shares * (within - middles) ** 2).sum(axis=0) / shares.sum())
    standard = (within - middles) / np.where(spreads > 0, spreads, 1)
    return Standardised(standard, columns[0] + 2 * middles * ranges, 2 * spreads * ranges)


@dataclass(frozen=True)
class Readings:
    """Two distinct sites or more, in an order that does not depend on the input's, and some fields at them all."""

    points: Array
    values: Array
    noise: Array  # each one's share of the nugget
    groups: Array | None = None  # a number for each site
    are_margins: bool = False  # of classes: a prediction beyond ±1 is then no error

    @property
    def shares(self) -> Array:
        """The weights (sites, 1). One that is heavier than usual counts as usual."""
        return np.asarray(np.minimum(1 / self.noise, 1)[:, None])

    def take(self, sites: Array) -> Readings:
        groups = None if self.groups is None else self.groups[sites]
        return replace(
            self, points=self.points[sites], values=self.values[sites], noise=self.noise[sites], groups=groups
        )

    def keys(self) -> list[int]:
        """Find the features that are constant in each group, if they tell nearly all the groups apart."""
        if self.groups is None:
            return []
        _, firsts, groups = np.unique(self.groups, return_index=True, return_inverse=True)
        is_key = (self.points == self.points[firsts[groups]]).all(axis=0) & (np.ptp(self.points, axis=0) > 0)
        told = len(np.unique(self.points[firsts][:, is_key], axis=0)) if is_key.any() else 0
        return np.flatnonzero(is_key).tolist() if told >= Grouping.told_apart * len(firsts) else []

    def copies(self, tested: Array) -> Array:
        """Number the sites so that each tested one shares its number with its near copies.

        Those are far nearer to it than its other neighbours. Twins, which share a rare reading, may be less so.
        """
        points = standardised(self.points).columns
        near = WideTree(points).nearest(points[tested], Copies.neighbours + 1)
        distances = lengths(points[near] - points[tested, None])
        _, value, counts = np.unique(self.values[:, 0], return_inverse=True, return_counts=True)
        is_twin = (value[near] == value[tested, None]) & (counts[value[near]] <= Copies.most_twins)
        reach = distances.max(axis=1, keepdims=True) / np.where(is_twin, Copies.nearer_if_twins, Copies.nearer)
        row, slot = np.nonzero(distances <= reach)
        return components(np.column_stack([tested[row], near[row, slot]]), len(points))


def _skewness(columns: Array) -> Array:
    return np.asarray((standardised(columns).columns ** 3).mean(axis=0))


def warps_of(points: Array) -> list[Warp]:
    """For each skewed feature of more than two values, the mildest warp that makes it about as even as any can."""
    some = points[:: max(1, len(points) // ScaleSearch.most_warped)]
    spreads = standardised(some).spreads
    warps = []
    for feature, skewness in enumerate(_skewness(some)):
        if abs(skewness) > ScaleSearch.skewed and len(np.unique(some[:, feature])) > 2:
            end = float(some[:, feature].min() if skewness > 0 else some[:, feature].max())
            tried = [Warp(feature, end, float(width * spreads[feature])) for width in ScaleSearch.widths[::-1]]
            left = np.abs(_skewness(np.column_stack([each.of(some[:, feature]) for each in tried])))
            warps.append(tried[int(np.argmax(left < left.min() + ScaleSearch.skewed / 4))])
    return warps
