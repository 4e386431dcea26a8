"""Learn a variogram from conditionals, as continuous parameters of the greatest likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.learning.conditionals import Conditionals
from dtl_dist.numerics.learning.minimise import ByDifferences, Misfit, Prior, minimise
from dtl_dist.numerics.learning.tuning import Likelihood, Overshoot
from dtl_dist.numerics.threads import Mapper

ISOTROPIC = 3  # parameters; a direction has two more
MisfitOf = Callable[[Conditionals, Variogram], Misfit]


class Parameters(NamedTuple):
    """A variogram, in the logarithms that a search moves in. Lengths are in steps, and the nugget is over γ at one."""

    range: float
    reach: float
    nugget: float
    cosine: float = 0.0  # a direction: the logarithm of its ratio, times the cosine and the sine of twice its angle
    sine: float = 0.0

    @property
    def isotropic(self) -> Array:
        """The parameters that are searched where the direction is held."""
        return np.array([self.range, self.reach, self.nugget], float)

    def with_isotropic(self, at: Array) -> Parameters:
        return self._replace(**dict(zip(("range", "reach", "nugget"), at, strict=True)))


@dataclass(frozen=True)
class Family:
    """The variograms that suit some distances."""

    step: float  # a usual distance between neighbours, in spacings
    extent: float  # of the map, likewise

    def variogram(self, at: Parameters) -> Variogram:
        shape = Variogram(self.step * math.exp(at.reach), 0.0, Overshoot.free, self.step * math.exp(at.range))
        shape = replace(shape, nugget=math.exp(at.nugget) * float(shape.at(np.array(self.step))))
        if not (at.cosine or at.sine):
            return shape
        angle = math.atan2(at.sine, at.cosine) / 2 % math.pi
        return replace(shape, ratio=math.exp(math.hypot(at.cosine, at.sine)), angle=angle)

    def parameters_of(self, variogram: Variogram) -> Parameters:
        assert variogram.range is not None
        nugget = variogram.nugget / float(variogram.at(np.array(self.step)))
        turn = math.log(variogram.ratio) * np.array([math.cos(2 * variogram.angle), math.sin(2 * variogram.angle)])
        return Parameters(*np.log([variogram.range / self.step, variogram.reach / self.step, nugget]), *turn)

    @property
    def expected(self) -> Parameters:
        """A field is expected to be alike over a quarter of the map."""
        return Parameters(range=round(math.log(self.extent / self.step)) - 1.5, reach=0, nugget=-1)

    @cached_property
    def prior(self) -> Prior:
        """Anything within e³ of the expected range is usual, and less is known of the rest."""
        longest = round(math.log(self.extent / self.step)) + round(math.log(Likelihood.longest_range))
        ratio = round(math.log(Likelihood.most_ratio))
        width = Parameters(range=3, reach=4, nugget=5, cosine=2, sine=2)
        # A range or a reach far below a step looks like a nugget, or like none. A reach may dwarf the range.
        low = Parameters(
            range=-1, reach=-5, nugget=round(math.log(Likelihood.least_nugget)), cosine=-ratio, sine=-ratio
        )
        high = Parameters(range=longest, reach=longest + 8, nugget=14, cosine=ratio, sine=ratio)
        return Prior(*np.array([self.expected, width, low, high], float))

    @cached_property
    def starts(self) -> list[Parameters]:
        """Variograms that span the family: short and long, rough and smooth, clean and noisy."""
        ranges = (min(1.5, self.expected.range - 1), self.expected.range)
        smooth = [Parameters(each, reach=each + 3, nugget=nugget) for each, nugget in product(ranges, (-12, -4, 3))]
        return smooth + [Parameters(each, reach=-2, nugget=nugget) for each, nugget in product(ranges, (-3, 1))]


def plain_misfit(conditionals: Conditionals, variogram: Variogram) -> Misfit:
    """Return the misfit of the first field, with no drift."""
    misfit = conditionals.predict(variogram).misfit
    return Misfit(misfit.errors[:, 0], misfit.variances[:, 0])


def likeliest(
    conditionals: Conditionals, family: Family, each: Mapper, misfit_of: MisfitOf = plain_misfit
) -> Parameters:
    """Find the likeliest parameters for the conditionals of one field. A direction is kept only if it gains clearly."""

    if not conditionals.sites.values[:, 0].any():  # readings that are all equal say nothing
        return family.expected

    def misfit(at: Array) -> Misfit:
        return misfit_of(conditionals, family.variogram(Parameters(*at)))

    criterion = ByDifferences(misfit, family.prior.first(ISOTROPIC), each)
    best = minimise(criterion, [start.isotropic for start in family.starts], Likelihood.rounds, each)
    if conditionals.points.shape[1] != 2:
        return Parameters(*best.at)
    turns = math.log(Likelihood.tried_ratio) * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    starts = [np.r_[best.at, turn] for turn in turns]
    turned = minimise(replace(criterion, prior=family.prior), starts, Likelihood.rounds, each)
    return Parameters(*(turned if turned.deviance < best.deviance - Likelihood.clear_gain else best).at)


def _by_doubling(conditionals: Conditionals, errors: Array) -> Misfit:
    """Give each doubling a variance of its own, so that only squared errors count, and each scale's alike."""
    errors = errors / np.sqrt(np.maximum(conditionals.noise[:, 0], 1))
    counts = np.bincount(conditionals.doublings)
    # The coarsest few go together.
    doublings = np.maximum(conditionals.doublings, np.argmax(counts >= counts.max() / 4))
    squares = np.bincount(doublings, errors**2)[doublings] / np.bincount(doublings)[doublings]
    return Misfit(errors, squares + np.finfo(float).eps ** 2)


def with_overshoot(conditionals: Conditionals, variogram: Variogram) -> Variogram:
    """Limit the overshoot of a variogram's patches, unless the conditionals show that their peaks are real."""
    limited = replace(variogram, overshoot=Overshoot.limited)
    found = conditionals.predict(limited)
    truth = conditionals.sites.values[conditionals.tested, 0]
    errors = found.misfit.errors[:, 0]
    cut_short = truth - np.clip(truth - errors, *found.kriged.limits[:, 0].T)
    loss = _by_doubling(conditionals, cut_short).deviance - _by_doubling(conditionals, errors).deviance
    return variogram if loss > Likelihood.chance_gain else limited


def signatures(conditionals: Conditionals) -> Array:
    """Tell how likely each field is under each of the starts, as (fields, starts). Like fields have like ones."""
    family = Family(conditionals.step, conditionals.extent)
    deviances = np.array([conditionals.predict(family.variogram(start)).misfit.deviance for start in family.starts]).T
    return np.asarray((deviances - deviances.min(axis=1, keepdims=True)) / len(conditionals.tested))
