"""Learn a scale for each feature, the variogram and a linear trend, by the error of sites predicted from the others.

Each round finds new neighbours under the scales so far, fits the trend to their errors, and takes a few of Levenberg's
steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.meshless.neighbours import WideTree
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.kriging.wide import Warp, WideField, WideSurface, warped
from dtl_dist.numerics.kriging.wide_patches import PatchAnswers, WidePatches
from dtl_dist.numerics.learning.products import column_products
from dtl_dist.numerics.learning.scales import floor_and_gain
from dtl_dist.numerics.learning.tuning import WideSearch
from dtl_dist.numerics.sampling import lowest, number_ranks
from dtl_dist.numerics.threads import Mapper
from dtl_dist.numerics.weights import usual_weight
from dtl_dist.settings import Settings

_ROWS_A_TASK = 250
_ROUNDING = 1e-28  # a squared error of values near 1


def _ridge(design: Array, values: Array) -> Array:
    """Coefficients (columns, fields) under the normal prior that makes each field likeliest."""
    sizes, axes = np.linalg.eigh(column_products(design, design))
    sizes = np.maximum(sizes, 0)
    along = column_products(axes, column_products(design, values))
    ridges = WideSearch.ridges[:, None] * len(design)
    whole = (values**2).sum(axis=0)
    left = np.maximum(whole - column_products(1 / (sizes + ridges).T, along**2), 1e-14 * whole) + _ROUNDING
    deviances = len(design) * np.log(left) + np.log1p(sizes / ridges).sum(axis=1)[:, None]
    return column_products(axes.T, along / (sizes[:, None] + ridges[deviances.argmin(axis=0), 0]))


class _Standardised(NamedTuple):
    columns: Array
    means: Array
    spreads: Array  # standard deviations, which are 0 for a constant column


def _standardised(columns: Array, shares: Array | None = None) -> _Standardised:
    shares = np.ones((len(columns), 1)) if shares is None else shares
    ranges = np.ptp(columns / 2, axis=0)
    within = (columns / 2 - columns[0] / 2) / np.where(ranges > 0, ranges, 1)  # so that squares cannot overflow
    middles = (shares * within).sum(axis=0) / shares.sum()
    spreads = np.sqrt((shares * (within - middles) ** 2).sum(axis=0) / shares.sum())
    standard = (within - middles) / np.where(spreads > 0, spreads, 1)
    return _Standardised(standard, columns[0] + 2 * middles * ranges, 2 * spreads * ranges)


class _Logarithms(NamedTuple):
    """The parameters of the search, or anything that each of them has."""

    factors: Array  # one for each standardised feature
    reach: float
    nugget: float

    @classmethod
    def of(cls, vector: Array) -> _Logarithms:
        *factors, reach, nugget = vector
        return cls(np.array(factors), reach, nugget)

    @property
    def vector(self) -> Array:
        return np.r_[self.factors, self.reach, self.nugget]

    @property
    def variogram(self) -> Variogram:
        return Variogram(reach=math.exp(self.reach), nugget=math.exp(self.nugget), range=1.0)


class _Missed(NamedTuple):
    errors: Array  # (tested sites, fields)
    patches: PatchAnswers


@dataclass(frozen=True)
class _LeftOut:
    """The sites, standardised, with the present trend and neighbours."""

    points: Array
    values: Array
    noise: Array
    tested: Array
    each: Mapper
    are_margins: bool  # of classes: a prediction beyond ±1 is then no error
    coefficients: Array  # of the trend: (1 + p, fields)
    members: Array
    evidence: float  # how many sites with normal errors these are worth

    @property
    def roots(self) -> Array:
        """The roots of the tested sites' weights. One that is heavier than usual counts as usual."""
        return np.asarray(np.maximum(self.noise[self.tested, None], 1) ** -0.5)

    @cached_property
    def _used(self) -> tuple[Array, Array]:
        """The sites that are tested or are members; and among those, each tested site and then its members."""
        used, slots = np.unique(np.column_stack([self.tested, self.members]), return_inverse=True)
        return used, slots.reshape(len(self.tested), -1)

    def _in_pieces(self, function: Callable[[slice], tuple[Array, ...]]) -> list[Array]:
        pieces = [slice(first, first + _ROWS_A_TASK) for first in range(0, len(self.tested), _ROWS_A_TASK)]
        return list(map(np.concatenate, zip(*self.each(function, pieces), strict=True)))

    def _is_counted(self, errors: Array) -> Array:
        return np.asarray((errors * self.values[self.tested] > 0) | (not self.are_margins))

    def with_members(self, at: _Logarithms, count: int) -> _LeftOut:
        points = self.points * np.exp(at.factors)
        tree = WideTree(points)
        (members,) = self._in_pieces(lambda rows: (tree.nearest(points[self.tested[rows]], count, self.tested[rows]),))
        return replace(self, members=members)

    def missed(self, at: _Logarithms, weights: bool = False, derivatives: bool = False) -> _Missed:
        used, slots = self._used
        left = self.values[used] - self.coefficients[0] - column_products(self.points[used].T, self.coefficients[1:])
        points = self.points[used] * np.exp(at.factors)
        patches = WidePatches(points, SiteValues(left, np.zeros(left.shape[1]), self.noise[used]), at.variogram)

        def answer(rows: slice) -> PatchAnswers:
            return patches.answer(points[slots[rows, 0]], slots[rows, 1:], weights, derivatives=derivatives)

        found = PatchAnswers(*self._in_pieces(answer))
        errors = left[slots[:, 0]] - found.estimates
        is_counted = self._is_counted(errors)
        if derivatives:
            found.derivatives[~is_counted] = 0
        return _Missed(errors * is_counted, found)

    def with_trend(self, at: _Logarithms) -> _LeftOut:
        """Fit the trend to what the patches miss of the values, by what they miss of each feature."""
        weights = self.missed(at, weights=True).patches.weights
        columns = np.column_stack([np.ones(len(self.points)), self.points, self.values])
        missed = columns[self.tested]
        for members, weight in zip(self.members.T, weights.T, strict=True):
            missed -= weight[:, None] * columns[members]
        design, values = np.hsplit(missed * self.roots, [len(self.coefficients)])
        coefficients = _ridge(design, values)
        errors = values - column_products(design.T, coefficients)
        squares = (errors**2 * self._is_counted(errors)).mean(axis=1) + _ROUNDING
        # Where a few sites have most of the error, as in a classifier, their mean square is worth less.
        scatter = max(float(np.var(squares / squares.mean())) / 2, 1)
        return replace(self, coefficients=coefficients, evidence=float((self.roots**2).sum()) / scatter)

    def deviance(self, errors: Array) -> float:
        return float(self.evidence * np.log(np.mean((errors * self.roots) ** 2) + _ROUNDING))


class _Pull(NamedTuple):
    """What the prior adds to a deviance, with half its gradient and half a bound on its second derivatives."""

    deviance: float
    gradient: Array
    curvature: Array


def _prior(at: _Logarithms, start: _Logarithms) -> _Pull:
    p = len(at.factors)
    moved = _Logarithms.of(at.vector - start.vector)
    apart = moved.factors - moved.factors.mean()
    pulls = (WideSearch.freedom + 1) / (WideSearch.freedom * WideSearch.usual_spread**2 + apart**2)
    centring = np.eye(p) - 1 / p
    curvature = np.eye(p + 2) / WideSearch.width**2
    curvature[:p, :p] = column_products(centring * pulls[:, None], centring) + 1 / (p * WideSearch.width) ** 2
    deviance = (WideSearch.freedom + 1) * np.log1p(apart**2 / (WideSearch.freedom * WideSearch.usual_spread**2)).sum()
    deviance += (moved.factors.mean() ** 2 + (moved.reach**2 + moved.nugget**2)) / WideSearch.width**2
    return _Pull(float(deviance), (curvature * moved.vector).sum(axis=1), curvature)


def _descend(search: _LeftOut, at: _Logarithms, start: _Logarithms, directions: Array) -> _Logarithms:
    """Take some steps, along combinations of the ``directions`` (parameters, count)."""
    low, high = np.log([*[WideSearch.factors] * len(at.factors), WideSearch.reaches, WideSearch.nuggets]).T
    for _ in range(WideSearch.steps):
        errors, found = search.missed(at, derivatives=True)
        prior = _prior(at, start)
        best = search.deviance(errors) + prior.deviance
        weighted = (errors * search.roots).reshape(-1, 1)
        slopes = (found.derivatives * search.roots[:, :, None]).reshape(len(weighted), -1)
        precision = search.evidence / ((weighted**2).sum() + _ROUNDING * len(weighted))
        downhill = precision * column_products(slopes, weighted) - prior.gradient[:, None]
        is_free = ~(((at.vector <= low) & (downhill[:, 0] < 0)) | ((at.vector >= high) & (downhill[:, 0] > 0)))
        ways = directions * is_free[:, None]
        information = column_products(
            ways, column_products(precision * column_products(slopes, slopes) + prior.curvature, ways)
        )
        for damping in 10.0 ** np.arange(-1, 4):
            solved = np.linalg.solve(information + damping * np.eye(len(information)), column_products(ways, downhill))
            step = column_products(ways.T, solved)[:, 0]
            if np.abs(step).max() > WideSearch.longest_step:
                continue
            tried = _Logarithms.of(np.clip(at.vector + step, low, high))
            deviance = search.deviance(search.missed(tried).errors) + _prior(tried, start).deviance
            if deviance < best:
                break
        else:
            break
        at = tried
        if deviance > best - WideSearch.settled:
            break
    return at


@dataclass(frozen=True)
class _Attempt:
    warps: list[Warp]
    centres: Array
    spreads: Array
    search: _LeftOut
    start: _Logarithms
    at: _Logarithms
    directions: Array

    @classmethod
    def of(
        cls, points: Array, warps: list[Warp], readings: Array, noise: Array, settings: Settings, each: Mapper
    ) -> _Attempt:
        shares = np.minimum(1 / noise, 1)[:, None]
        standard, centres, spreads = _standardised(warped(points, warps), shares)
        standard = np.ascontiguousarray(standard[:, spreads > 0])
        p = standard.shape[1]
        tested = lowest(number_ranks(np.arange(len(points))), WideSearch.most_tested)
        design = np.column_stack([np.ones(len(points)), standard])
        coefficients = _ridge(design * np.sqrt(shares), readings * np.sqrt(shares))
        search = _LeftOut(
            standard,
            readings,
            noise,
            tested,
            each,
            settings.classify,
            coefficients,
            members=tested[:, None],
            evidence=len(tested),
        )

        scales = settings.anisotropy if isinstance(settings.anisotropy, list) else None
        shape = np.zeros(p) if scales is None else np.log((spreads / scales)[spreads > 0])
        shape -= shape.max()
        search = search.with_members(_Logarithms(shape, reach=0, nugget=0), WideSearch.first_rounds[0])
        diameter = 2 * math.sqrt(np.exp(2 * shape).sum())
        starts = [
            _Logarithms(shape - math.log(each * diameter), *np.log(pair))
            for each, pair in product(WideSearch.ranges, WideSearch.shapes)
        ]
        start = min(starts, key=lambda each: search.deviance(search.missed(each).errors))
        directions = np.eye(p + 2) if scales is None else np.eye(3)[[0] * p + [1, 2]]
        return cls(warps, centres, spreads, search, start, start, directions)

    def after(self, rounds: tuple[int, ...]) -> _Attempt:
        search, at = self.search, self.at
        for count in rounds:
            search = search.with_members(at, count).with_trend(at)
            at = _descend(search, at, self.start, self.directions)
        return replace(self, search=search, at=at)

    def error(self) -> float:
        return float(np.mean((self.search.missed(self.at).errors * self.search.roots) ** 2))


def _skewness(columns: Array) -> Array:
    return np.asarray((_standardised(columns).columns ** 3).mean(axis=0))


def _warps(points: Array) -> list[Warp]:
    """For each skewed feature of more than two values, the mildest warp that makes it about as even as any can."""
    some = points[:: max(1, len(points) // WideSearch.most_tested)]
    spreads = _standardised(some).spreads
    warps = []
    for feature, skewness in enumerate(_skewness(some)):
        if abs(skewness) > WideSearch.skewed and len(np.unique(some[:, feature])) > 2:
            end = float(some[:, feature].min() if skewness > 0 else some[:, feature].max())
            tried = [Warp(feature, end, float(width * spreads[feature])) for width in WideSearch.widths[::-1]]
            left = np.abs(_skewness(np.column_stack([each.of(some[:, feature]) for each in tried])))
            warps.append(tried[int(np.argmax(left < left.min() + WideSearch.skewed / 4))])
    return warps


class _Bars(NamedTuple):
    """The parameters of one field's error bars: see ``WideField``."""

    floor: float
    gain: float
    constant: float


def _calibrated(squares: Array, variances: Array, roughness: Array, learnt: int) -> _Bars:
    """The bars with which 95% of the errors are within 1.96 of their bars.

    The constant is there because a variogram that was chosen for its predictions may be too sure beside a site.
    """
    floor, gain = floor_and_gain(squares / variances, roughness)
    local = variances * (floor + gain * roughness) + _ROUNDING
    mixed = (1 - WideSearch.constant_shares[:, None]) * local + WideSearch.constant_shares[:, None] * local.mean()
    best = np.argmin(np.log((squares / mixed).mean(axis=1) + _ROUNDING) + np.log(mixed).mean(axis=1))
    # Each learnt number can bring in one wild error.
    cover = min(WideSearch.cover + learnt / len(squares), WideSearch.most_cover)
    scale = float(np.quantile(squares / mixed[best], cover, method="higher")) / WideSearch.bars**2
    scale *= (len(squares) + learnt) / max(len(squares) - learnt, len(squares) / 4)
    share = float(WideSearch.constant_shares[best])
    return _Bars(floor * scale * (1 - share), gain * scale * (1 - share), float(local.mean()) * scale * share)


def learn_surface(
    points: Array, values: Array, weights: Array, fields: list[int], settings: Settings, each: Mapper
) -> WideSurface:
    """Learn from two distinct sites or more, all of some weight.

    With ``anisotropy`` no feature is warped, and scales that it gives keep their ratios.
    """
    usual = usual_weight(weights)
    readings, means, units = _standardised(values, np.minimum(weights / usual, 1)[:, None])
    warps = _warps(points) if settings.anisotropy is None else []
    terms = readings[:, : WideSearch.most_fields], usual / weights, settings, each
    attempts = [
        _Attempt.of(points, each, *terms).after(WideSearch.first_rounds) for each in ([[], warps] if warps else [warps])
    ]
    best = min(attempts, key=_Attempt.error).after(WideSearch.later_rounds)

    at, centres, spreads, tested = best.at, best.centres, best.spreads, best.search.tested
    varying = np.flatnonzero(spreads)
    whole = replace(best.search, values=readings, coefficients=np.zeros((1 + len(varying), len(fields))))
    whole = whole.with_members(at, WideSearch.members).with_trend(at)
    errors, found = whole.missed(at)
    variogram = at.variogram
    variances = found.variance + variogram.nugget * whole.noise[tested]
    # The errors themselves set these numbers and the mean, which makes them look small. Slopes are too shrunk to count.
    learnt = len(at.vector) + 2 * len(best.warps) + 1
    trends = []
    for j, (mean, unit) in enumerate(zip(means, units, strict=True)):
        slopes = np.zeros(len(spreads))
        slopes[varying] = whole.coefficients[1:, j] * unit / spreads[varying]
        factor = float(found.roughness[:, j].mean()) + _ROUNDING
        bars = _calibrated(errors[:, j] ** 2, factor * variances, found.roughness[:, j] / factor, learnt)
        error = unit * math.sqrt(np.average(errors[:, j] ** 2, weights=whole.roots[:, 0] ** 2))
        centre = mean + unit * whole.coefficients[0, j]
        trend = WideField(
            mean=float(centre),
            slopes=slopes.tolist(),
            factor=float(factor * unit**2),
            floor=bars.floor,
            gain=bars.gain,
            constant=float(bars.constant * unit**2),
            error=float(error),
        )
        trends.append(trend)
    factors = np.zeros(len(spreads))
    factors[varying] = np.exp(at.factors) / spreads[varying]
    return WideSurface(
        fields,
        best.warps,
        centres.tolist(),
        factors.tolist(),
        variogram,
        WideSearch.members,
        weight=usual,
        trends=trends,
        sites=len(tested),
    )
