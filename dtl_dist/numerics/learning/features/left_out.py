"""Sites that are each kriged from the others: never from a near copy and, if *apart*, not from their own group."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.meshless.neighbours import WideTree
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import lengths
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.kriging.wide.patches import PatchAnswers, WidePatches
from dtl_dist.numerics.learning.calibration import standard_error
from dtl_dist.numerics.learning.features.readings import Readings
from dtl_dist.numerics.learning.tuning import ScaleSearch
from dtl_dist.numerics.products import column_products
from dtl_dist.numerics.threads import Mapper

_SITES_A_TASK = 250  # which take some milliseconds
ROUNDING = 1e-28  # a squared error of values near 1
Result = TypeVar("Result")


def _ridge(design: Array, values: Array) -> Array:
    """Coefficients (columns, fields) under the normal prior that makes each field likeliest."""
    sizes, axes = np.linalg.eigh(column_products(design, design))
    sizes = np.maximum(sizes, 0)
    along = column_products(axes, column_products(design, values))
    ridges = ScaleSearch.ridges[:, None] * len(design)
    whole = (values**2).sum(axis=0)
    left = np.maximum(whole - column_products(1 / (sizes + ridges).T, along**2), 1e-14 * whole) + ROUNDING
    deviances = len(design) * np.log(left) + np.log1p(sizes / ridges).sum(axis=1)[:, None]
    return column_products(axes.T, along / (sizes[:, None] + ridges[deviances.argmin(axis=0), 0]))


class Logarithms(NamedTuple):
    """The parameters of the search, or anything that each of them has."""

    factors: Array  # one for each standardised feature
    reach: float
    nugget: float
    effect: float = 0.0  # of the groups, where they have one

    @classmethod
    def of(cls, vector: Array) -> Logarithms:
        *factors, reach, nugget, effect = vector
        return cls(np.array(factors), reach, nugget, effect)

    @property
    def vector(self) -> Array:
        return np.r_[self.factors, self.reach, self.nugget, self.effect]

    @property
    def variogram(self) -> Variogram:
        return Variogram(reach=math.exp(self.reach), nugget=math.exp(self.nugget), range=1.0)


class Missed(NamedTuple):
    errors: Array  # (tested sites, fields)
    estimates: Array
    patches: PatchAnswers


@dataclass(frozen=True)
class LeftOut:
    """The sites, standardised, with the present trend and neighbours."""

    readings: Readings
    copies: Array  # a number for each site, which near copies share
    tested: Array  # a site may be here twice: once apart, and once not
    is_apart: Array  # of each of those
    each: Mapper
    coefficients: Array  # of the trend: (1 + p, fields)
    members: Array
    evidence: float  # how many sites with normal errors these are worth
    keyed: Array | None = None  # each site's group as its features tell it, if groups have an effect

    @classmethod
    def of(cls, readings: Readings, copies: Array, tested: Array, each: Mapper) -> LeftOut:
        """Begin with no trend, no neighbours, and none of the sites apart."""
        flat = np.zeros((1 + readings.points.shape[1], readings.values.shape[1]))
        return cls(readings, copies, tested, np.zeros(len(tested), bool), each, flat, tested[:, None], len(tested))

    def testing(self, among: Array, apart: Array, groups: Array | None) -> LeftOut:
        """Test some sites among all the others, and some apart from their ``groups``. They have no members yet."""
        tested = np.concatenate([among, apart])
        is_apart = np.arange(len(tested)) >= len(among)
        readings = replace(self.readings, groups=groups)
        return replace(self, readings=readings, tested=tested, is_apart=is_apart, members=tested[:, None])

    @cached_property
    def roots(self) -> Array:
        """The roots (tested, 1) of the tested sites' weights."""
        return np.sqrt(self.readings.shares[self.tested])

    @cached_property
    def _used(self) -> tuple[Array, Array]:
        """The sites that are tested or are members; and among those, each tested site and then its members."""
        used, slots = np.unique(np.column_stack([self.tested, self.members]), return_inverse=True)
        return used, slots.reshape(len(self.tested), -1)

    def _in_pieces(self, function: Callable[[slice], Result]) -> list[Result]:
        pieces = [slice(first, first + _SITES_A_TASK) for first in range(0, len(self.tested), _SITES_A_TASK)]
        return self.each(function, pieces)

    def _is_counted(self, errors: Array) -> Array:
        return np.asarray((errors * self.readings.values[self.tested] > 0) | (not self.readings.are_margins))

    def with_members(self, at: Logarithms, count: int) -> LeftOut:
        points, groups = self.readings.points * np.exp(at.factors), self.readings.groups
        labels = np.column_stack([self.copies, self.copies if groups is None else groups])
        own = labels[self.tested]
        own[~self.is_apart, 1] = -1
        tree = WideTree(points)

        def nearest(most: int) -> list[Array]:
            return self._in_pieces(lambda rows: tree.nearest(points[self.tested[rows]], most, labels, own[rows]))

        found = nearest(count)
        widths = {members.shape[1] for members in found}
        return replace(self, members=np.concatenate(found if len(widths) == 1 else nearest(min(widths))))

    def missed(self, at: Logarithms, weights: bool = False, derivatives: bool = False) -> Missed:
        used, slots = self._used
        some = self.readings.take(used)
        left = some.values - self.coefficients[0] - column_products(some.points.T, self.coefficients[1:])
        points = some.points * np.exp(at.factors)
        keyed = None if self.keyed is None else self.keyed[used]
        effect = 0.0 if keyed is None else math.exp(at.effect)
        patches = WidePatches(
            points, SiteValues(left, np.zeros(left.shape[1]), some.noise), at.variogram, keyed, effect
        )

        def answer(rows: slice) -> PatchAnswers:
            own = None if keyed is None else keyed[slots[rows, 0]]
            return patches.answer(points[slots[rows, 0]], slots[rows, 1:], own, weights, derivatives=derivatives)

        found = PatchAnswers(*map(np.concatenate, zip(*self._in_pieces(answer), strict=True)))
        errors = left[slots[:, 0]] - found.estimates
        is_counted = self._is_counted(errors)
        if derivatives:
            found.derivatives[~is_counted] = 0
        return Missed(errors * is_counted, self.readings.values[self.tested] - errors, found)

    def usual_distance(self, at: Logarithms) -> float:
        """Return the median distance of a member, in ranges."""
        offsets = self.readings.points[self.members[:, ::4]] - self.readings.points[self.tested, None]
        return float(np.median(lengths(offsets * np.exp(at.factors)))) + ROUNDING if offsets.size else 1.0

    def with_plane(self) -> LeftOut:
        """Fit the trend to the readings themselves."""
        points, roots = self.readings.points, np.sqrt(self.readings.shares)
        design = np.column_stack([np.ones(len(points)), points])
        return replace(self, coefficients=_ridge(design * roots, self.readings.values * roots))

    def with_trend(self, at: Logarithms) -> LeftOut:
        """Fit the trend to what the patches miss of the values, by what they miss of each feature."""
        weights = self.missed(at, weights=True).patches.weights
        columns = np.column_stack([np.ones(len(self.copies)), self.readings.points, self.readings.values])
        missed = columns[self.tested]
        for members, weight in zip(self.members.T, weights.T, strict=True):
            missed -= weight[:, None] * columns[members]
        design, values = np.hsplit(missed * self.roots, [len(self.coefficients)])
        coefficients = _ridge(design, values)
        errors = values - column_products(design.T, coefficients)
        return replace(self, coefficients=coefficients)._weighing((errors**2 * self._is_counted(errors)).mean(axis=1))

    def with_evidence(self, at: Logarithms) -> LeftOut:
        return self._weighing(self.squares(at))

    def _weighing(self, squares: Array) -> LeftOut:
        """Where a few sites have most of the error, or many err together, their mean square is worth less."""
        scatter = len(squares) * self.doubt_of_mean((squares + ROUNDING) / (squares.mean() + ROUNDING)) ** 2 / 2
        return replace(self, evidence=float((self.roots**2).sum()) / max(scatter, 1))

    def doubt_of_mean(self, numbers: Array) -> float:
        """Return the standard error of a mean over the tested sites, of which copies and groups count as one."""
        clusters = self.copies[self.tested]
        if self.readings.groups is not None:
            clusters = np.where(self.is_apart, -1 - self.readings.groups[self.tested], clusters)
        return standard_error(numbers, clusters)

    def squares(self, at: Logarithms) -> Array:
        """Return each tested site's weighted squared error, as a mean over the fields."""
        return np.asarray(((self.missed(at).errors * self.roots) ** 2).mean(axis=1))
