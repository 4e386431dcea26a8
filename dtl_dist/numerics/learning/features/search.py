"""Learn a scale for each feature and a variogram, by the squared error of sites that are kriged from the others.

Each round finds new neighbours under the scales so far, fits any trend to their errors, and takes a few steps downhill.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.wide.surface import Warp, groups_by, warped
from dtl_dist.numerics.learning.features.left_out import ROUNDING, LeftOut, Logarithms
from dtl_dist.numerics.learning.features.readings import Readings, standardised
from dtl_dist.numerics.learning.minimise import Minimum, Misfit, Quadratic, minimise
from dtl_dist.numerics.learning.tuning import Effort, Grouping, ScaleSearch
from dtl_dist.numerics.products import column_products
from dtl_dist.numerics.sampling import lowest, number_ranks
from dtl_dist.numerics.threads import Mapper, in_turn


class _Pull(NamedTuple):
    """What the prior adds to a deviance, with half its gradient and half a bound on its second derivatives."""

    deviance: float
    gradient: Array
    curvature: Array


def _prior(at: Logarithms, start: Logarithms, spread: float) -> _Pull:
    p = len(at.factors)
    moved = Logarithms.of(at.vector - start.vector)
    apart = moved.factors - moved.factors.mean()
    pulls = (ScaleSearch.freedom + 1) / (ScaleSearch.freedom * spread**2 + apart**2)
    centring = np.eye(p) - 1 / p
    curvature = np.eye(len(at.vector)) / ScaleSearch.width**2
    curvature[:p, :p] = column_products(centring * pulls[:, None], centring) + 1 / (p * ScaleSearch.width) ** 2
    deviance = (ScaleSearch.freedom + 1) * np.log1p(apart**2 / (ScaleSearch.freedom * spread**2)).sum()
    deviance += (moved.factors.mean() ** 2 + moved.reach**2 + moved.nugget**2 + moved.effect**2) / ScaleSearch.width**2
    return _Pull(float(deviance), (curvature * moved.vector).sum(axis=1), curvature)


def _deviance(sites: LeftOut, squares: Array, at: Logarithms, start: Logarithms, effort: Effort) -> float:
    deviance = sites.evidence * math.log(squares.mean() + ROUNDING) + _prior(at, start, effort.spread).deviance
    return deviance if np.isfinite(deviance) else np.inf


@dataclass(frozen=True)
class _SquaredError:
    """The criterion of one round. Its parameters are moves from ``origin``, along some directions."""

    sites: LeftOut
    start: Logarithms  # the prior's centre
    origin: Array
    directions: Array  # (logarithms, moves), of zeros and ones. Each logarithm follows one move at most
    effort: Effort

    def _bounds(self, end: int) -> Array:
        limits = [ScaleSearch.factors] * len(self.start.factors) + [self.effort.reaches, *[ScaleSearch.nuggets] * 2]
        room = np.abs(np.log(limits)[:, end] - np.clip(self.origin, *np.log(limits).T))
        return np.asarray(np.where(self.directions > 0, room[:, None], np.inf).min(axis=0))

    @cached_property
    def low(self) -> Array:
        return -self._bounds(0)

    @cached_property
    def high(self) -> Array:
        return self._bounds(1)

    def logarithms(self, moves: Array) -> Logarithms:
        return Logarithms.of(self.origin + (self.directions * moves).sum(axis=1))

    def tried(self, at: Array) -> Minimum:
        squares = self.sites.squares(self.logarithms(at))
        deviance = _deviance(self.sites, squares, self.logarithms(at), self.start, self.effort)
        return Minimum(at, Misfit(np.sqrt(squares), np.ones(1)), deviance)

    def around(self, best: Minimum) -> Quadratic | None:
        at, sites = self.logarithms(best.at), self.sites
        errors, _, patches = sites.missed(at, derivatives=True)
        prior = _prior(at, self.start, self.effort.spread)
        weighted = (errors * sites.roots).reshape(-1, 1)
        slopes = (patches.derivatives * sites.roots[:, :, None]).reshape(len(weighted), -1)
        precision = sites.evidence / ((weighted**2).sum() + ROUNDING * len(weighted))
        gradient = prior.gradient[:, None] - precision * column_products(slopes, weighted)
        information = precision * column_products(slopes, slopes) + prior.curvature
        along = column_products(self.directions, column_products(information, self.directions))
        shape = Quadratic(2 * column_products(self.directions, gradient)[:, 0], 2 * along)
        return shape if np.isfinite(along).all() else None


def _best_start(sites: LeftOut, factors: Array, effort: Effort, shapes: Iterable[tuple[float, float]]) -> Logarithms:
    """Choose among some variograms, whose factors have these ratios."""
    diameter = 2 * math.sqrt(np.exp(2 * factors).sum())
    starts = [
        Logarithms(factors - math.log(length * diameter), *np.log([reach, nugget, nugget]))
        for length, (reach, nugget) in product(effort.ranges, shapes)
    ]
    return min(starts, key=lambda at: float(f"{sites.squares(at).mean():.7g}"))


@dataclass(frozen=True)
class Attempt:
    """A search, with one choice of warps."""

    warps: list[Warp]
    centres: Array
    spreads: Array  # of the warped features. One that is constant has 0, and no part in the search
    sites: LeftOut
    effort: Effort
    start: Logarithms
    at: Logarithms
    ties: Array  # a number for each varying feature. Those that share one keep the ratio of their scales
    keys: list[int]  # the features that tell a group, if groups have an effect
    group_feature: int | None = None  # whose values are the groups, if those were found
    is_grouped: bool = True  # whether any groups had a part in the search, and not only in its tests since

    @classmethod
    def of(
        cls, readings: Readings, effort: Effort, each: Mapper, warps: Sequence[Warp] = (),
        scales: Array | None = None, ties: Array | None = None,
    ) -> Attempt:  # fmt: skip
        """Begin at the best of some variograms, with these ``scales`` or else the standard deviations."""
        standard, centres, spreads = standardised(warped(readings.points, list(warps)), readings.shares)
        is_varying = spreads > 0
        tested = lowest(number_ranks(np.arange(len(standard))), effort.most_tested)
        copies = readings.copies(tested)
        plain = replace(readings, points=np.ascontiguousarray(standard[:, is_varying]))
        sites = with_groups(LeftOut.of(plain, copies, tested, each), readings.groups, effort)
        keys = [] if effort.is_for_a_mesh or sites.readings.groups is None else readings.keys()
        sites = sites if effort.is_for_a_mesh else replace(sites.with_plane(), keyed=groups_by(readings.points, keys))
        shape = np.zeros(is_varying.sum()) if scales is None else np.log((spreads / scales)[is_varying])
        shape -= shape.max()
        sites = sites.with_members(Logarithms(shape, reach=0, nugget=0), effort.first_rounds[0])
        start = _best_start(sites, shape, effort, effort.shapes)
        ties = np.arange(len(spreads)) if ties is None else ties
        return cls(list(warps), centres, spreads, sites, effort, start, start, ties[is_varying], keys)

    @property
    def _directions(self) -> Array:
        """A column for each move: of the features that are tied, the reach, the nugget and any effect."""
        moves = np.unique(self.ties, return_inverse=True)[1]
        return np.eye(moves.max() + 4)[[*moves, -3, -2, -1], : None if self.keys else -1]

    def leapt(self, count: int) -> Logarithms:
        """Leap along each feature while that pays. Steps see only the present neighbours, and miss what others give."""
        axes = self._directions[: len(self.ties), : len(set(self.ties.tolist()))].T
        if len(axes) < 2 or not self.effort.leaps:
            return self.at
        sites = self.sites.with_members(self.at, count).with_evidence(self.at)
        usual = sites.usual_distance(self.at)

        def tried(factors: Array) -> tuple[float, Logarithms]:
            at = self.at._replace(factors=factors)
            moved = sites.with_members(at, count)
            # Neighbours stay as far as they were, so that the range and the nugget still suit them.
            at = at._replace(factors=factors + round(math.log(usual / moved.usual_distance(at)), 3))
            return round(_deviance(moved, moved.squares(at), at, self.start, self.effort), 3), at

        least, best = round(_deviance(sites, sites.squares(self.at), self.at, self.start, self.effort), 3), self.at
        for leap, axis in product(self.effort.leaps, axes):
            while np.ptp(factors := best.factors + leap * axis) < math.log(ScaleSearch.farthest_leap):
                deviance, at = tried(factors)
                if not deviance < least - ScaleSearch.clear_leap:
                    break
                least, best = deviance, at
        return best

    def _round(self, count: int) -> Attempt:
        at, directions = self.leapt(count), self._directions
        sites = self.sites.with_members(at, count)
        sites = sites.with_evidence(at) if self.effort.is_for_a_mesh else sites.with_trend(at)
        criterion = _SquaredError(sites, self.start, at.vector, directions, self.effort)
        # A nugget that is far too small has no slope in its logarithm, so a sizeable one is tried beside it.
        sizeable = math.log(
            ScaleSearch.sizeable * float(at.variogram.at(np.array(sites.usual_distance(at)))) + ROUNDING
        )
        noisier = at._replace(nugget=max(at.nugget, sizeable), effect=max(at.effect, sizeable))
        move = column_products(directions, (noisier.vector - at.vector)[:, None])[:, 0]
        best = minimise(criterion, [0 * move, move] if move.any() else [move], ScaleSearch.steps, in_turn)
        return replace(self, sites=sites, at=criterion.logarithms(best.at))

    def after(self, rounds: tuple[int, ...]) -> Attempt:
        """Go on for some rounds, whose patches have so many members."""
        return reduce(Attempt._round, rounds, self)

    def or_smoother(self) -> Attempt:
        """Try a smooth variogram in place of a rough one, which suits poor scales best and is then hard to leave."""
        shapes = [shape for shape in self.effort.shapes if shape[0] >= 1]
        if self.at.reach >= 0 or not shapes:
            return self
        start = _best_start(self.sites, self.at.factors, self.effort, shapes)
        other = replace(self, at=start).after(self.effort.first_rounds)
        return other if other.squares.mean() < self.squares.mean() else self

    def optimism_apart(self) -> float:
        """Estimate how many times too small the squared errors at new groups look, as the search has fitted them.

        It is run again on each half of the groups, and scored on the other. By Akaike's argument, the logarithm of
        what that shows is half as large again as the truth.
        """
        sites = self.sites
        among, apart = sites.tested[~sites.is_apart], sites.tested[sites.is_apart]
        _, firsts, groups = np.unique(np.asarray(sites.readings.groups)[apart], return_index=True, return_inverse=True)
        if not self.is_grouped or not 4 <= len(firsts) <= Grouping.most_overfitted:
            return 1.0
        is_odd = np.argsort(np.argsort(firsts))[groups] % 2 == 1
        unseen = 0.0
        for half in (is_odd, ~is_odd):
            some = sites.testing(among[::2], apart[half], sites.readings.groups).with_plane()
            again = replace(self, sites=some, at=self.start).after(self.effort.first_rounds * 2)
            others = again.sites.testing(among[:0], apart[~half], sites.readings.groups)
            unseen += others.with_members(again.at, sites.members.shape[1]).squares(again.at).sum()
        return float(max(unseen / (self.squares[sites.is_apart].sum() + ROUNDING), 1) ** (2 / 3))

    @cached_property
    def squares(self) -> Array:
        return self.sites.with_members(self.at, self.sites.members.shape[1]).squares(self.at)

    @property
    def factors(self) -> Array:
        """One over the variogram's range along each warped feature; 0 for one that is constant."""
        factors = np.zeros(len(self.spreads))
        factors[self.spreads > 0] = np.exp(self.at.factors) / self.spreads[self.spreads > 0]
        return factors


def with_groups(sites: LeftOut, groups: Array | None, effort: Effort) -> LeftOut:
    """Test half of the sites apart from their own group; or all of them both ways, where they are few."""
    if groups is None:
        return sites
    _, numbers, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    # All patches have as many members as the one with the fewest, so a group that is nearly everything stays.
    has_others = len(groups) - sizes[numbers] >= min(Grouping.members, len(groups) / 3)
    tested = sites.tested
    is_few = 2 * len(tested) <= effort.most_tested
    is_apart = has_others[tested] & (is_few or np.arange(len(tested)) % 2 == 1)
    if len(set(numbers[tested[is_apart]])) < 2:
        return sites.testing(tested, tested[:0], None)
    return sites.testing(tested[is_few | ~is_apart], tested[is_apart], groups)
