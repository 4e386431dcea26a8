"""Learn a variogram from rows, as continuous parameters of the greatest likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.learning.conditionals import Rows
from dtl_dist.numerics.learning.minimise import Misfit, Prior, minimise
from dtl_dist.numerics.threads import Mapper

ISOTROPIC = 3  # parameters; a direction has two more
_ROUNDS = 12  # most searches settle in 6
_LONGEST_RANGE = 30  # times the map's extent: beyond that, a patch cannot tell it from no sill
_LEAST_NUGGET = 1e-10  # of γ at the usual step; with less, rounding decides a smooth patch
_MOST_RATIO = 100
_CLEAR_GAIN = 14  # of deviance, for a direction: chance gains this much once in a thousand times
_TRIED_RATIO = 3  # with which four directions are tried as starts
LIMITED, FREE = 0.1, 1.0  # overshoots
_CHANCE_GAIN = 1  # of deviance, for one choice
MisfitOf = Callable[[Rows, Variogram], Misfit]


@dataclass(frozen=True)
class Family:
    """The parameters are the logarithms of the range and the reach, in steps, and of the nugget over γ at one step.

    A direction adds the logarithm of its ratio, times the cosine and the sine of twice its angle.
    """

    step: float  # a usual distance between neighbours, in spacings
    extent: float  # of the map, likewise

    def variogram(self, at: Array) -> Variogram:
        """Return the variogram that has these parameters."""
        shape = Variogram(self.step * math.exp(at[1]), 0.0, FREE, self.step * math.exp(at[0]))
        shape = replace(shape, nugget=math.exp(at[2]) * float(shape.at(np.array(self.step))))
        if not at[ISOTROPIC:].any():
            return shape
        return replace(shape, ratio=math.exp(math.hypot(at[3], at[4])), angle=math.atan2(at[4], at[3]) / 2 % math.pi)

    def parameters_of(self, variogram: Variogram) -> Array:
        """Return the parameters of one of the family's variograms."""
        assert variogram.range is not None
        nugget = variogram.nugget / float(variogram.at(np.array(self.step)))
        turn = math.log(variogram.ratio) * np.array([math.cos(2 * variogram.angle), math.sin(2 * variogram.angle)])
        return np.r_[np.log([variogram.range / self.step, variogram.reach / self.step, nugget]), turn]

    @cached_property
    def prior(self) -> Prior:
        """A field is expected to be alike over a quarter of the map, and anything within e³ of that is usual."""
        across = round(math.log(self.extent / self.step))
        longest = across + round(math.log(_LONGEST_RANGE))
        ratio = round(math.log(_MOST_RATIO))
        return Prior(
            centre=np.array([across - 1.5, 0, -1, 0, 0]),
            width=np.array([3.0, 4, 5, 2, 2]),
            # A range or a reach far below a step looks like a nugget, or like none. A reach may dwarf the range.
            low=np.array([-1.0, -5, round(math.log(_LEAST_NUGGET)), -ratio, -ratio]),
            high=np.array([longest, longest + 8.0, 14, ratio, ratio]),
        )

    @cached_property
    def starts(self) -> list[Array]:
        """These span the family: short and long, rough and smooth, clean and noisy."""
        ranges = (min(1.5, self.prior.centre[0] - 1), self.prior.centre[0])
        smooth = [np.array([each, each + 3, nugget]) for each, nugget in product(ranges, (-12, -4, 3))]
        return smooth + [np.array([each, -2, nugget]) for each, nugget in product(ranges, (-3, 1))]


def _misfit(rows: Rows, variogram: Variogram) -> Misfit:
    misfit = rows.predict(variogram).misfit
    return Misfit(misfit.errors[:, 0], misfit.variances[:, 0])


def likeliest(rows: Rows, family: Family, each: Mapper, misfit_of: MisfitOf | None = None) -> Array:
    """Find the likeliest parameters for the rows of one field. A direction is kept only if it gains clearly."""

    def misfit(at: Array) -> Misfit:
        return (misfit_of or _misfit)(rows, family.variogram(at))

    best = minimise(misfit, family.starts, family.prior.first(ISOTROPIC), _ROUNDS, each)
    if rows.points.shape[1] != 2:
        return best.at
    turns = math.log(_TRIED_RATIO) * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    turned = minimise(misfit, [np.r_[best.at, turn] for turn in turns], family.prior, _ROUNDS, each)
    return turned.at if turned.deviance < best.deviance - _CLEAR_GAIN else best.at


def _by_doubling(rows: Rows, errors: Array) -> Misfit:
    """Give each doubling a variance of its own, so that only squared errors count, and each scale's alike."""
    errors = errors / np.sqrt(np.maximum(rows.noise[:, 0], 1))
    counts = np.bincount(rows.doublings)
    doublings = np.maximum(rows.doublings, np.argmax(counts >= counts.max() / 4))  # the coarsest few go together
    squares = np.bincount(doublings, errors**2)[doublings] / np.bincount(doublings)[doublings]
    return Misfit(errors, squares + np.finfo(float).eps ** 2)


def with_overshoot(rows: Rows, variogram: Variogram) -> Variogram:
    """Limit the overshoot of a variogram's patches, unless the rows show that their peaks are real."""
    limited = replace(variogram, overshoot=LIMITED)
    found = rows.predict(limited)
    truth = rows.sites.values[rows.tested, 0]
    errors = found.misfit.errors[:, 0]
    cut_short = truth - np.clip(truth - errors, *found.kriged.limits[:, 0].T)
    loss = _by_doubling(rows, cut_short).deviance - _by_doubling(rows, errors).deviance
    return variogram if loss > _CHANCE_GAIN else limited


def signatures(rows: Rows) -> Array:
    """Tell how likely each field is under each of the starts, as (fields, starts). Like fields have like ones."""
    family = Family(rows.step, rows.extent)
    deviances = np.array([rows.predict(family.variogram(start)).misfit.deviance for start in family.starts]).T
    return np.asarray((deviances - deviances.min(axis=1, keepdims=True)) / len(rows.tested))
