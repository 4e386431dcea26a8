"""The one calibration of error bars: their shape by likelihood, and their size by the errors that they cover."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.variogram import NewGroups
from dtl_dist.numerics.learning.tuning import Calibration
from dtl_dist.numerics.weights import usual_weight

_TINY = np.finfo(float).tiny


class Bars(NamedTuple):
    """A variance v from kriging, where the patch's roughness is ρ, becomes v (floor + gain ρ) + constant."""

    floor: float
    gain: float
    constant: float

    def variances(self, kriged: Array, roughness: Array) -> Array:
        return np.asarray(kriged * (self.floor + self.gain * roughness) + self.constant)


def _likeliest(squares: Array, candidates: Array) -> int:
    """Find the row of variances (candidates, sites) that is likeliest, each with its own best factor."""
    deviances = np.log((squares / candidates).mean(axis=1) + _TINY) + np.log(candidates).mean(axis=1)
    return int(np.argmin(np.round(deviances, 9)))


def standard_error(numbers: Array, clusters: Array) -> float:
    """Return that of the mean of some numbers, of which those in one cluster may err together."""
    sums = np.bincount(np.unique(clusters, return_inverse=True)[1], numbers - numbers.mean())
    return float(np.sqrt((sums**2).sum()) / len(numbers))


def _covered(numbers: Array, margin: float) -> float:
    """Return the quantile that the bars are to reach, with a margin on its share."""
    return float(np.quantile(numbers, min(Calibration.cover + margin, Calibration.most_cover), method="higher"))


def optimism(count: int, learnt: int) -> float:
    """Return how many times too small some squared errors look, once so many numbers were learnt from them (Akaike)."""
    return (count + learnt) / max(count - learnt, count / 4)


def covering_factor(ratios: Array, learnt: int = 0, margin: float = 0.0) -> float:
    """Return the factor of the variances with which 95% of the errors are within 1.96 bars.

    The ``ratios`` are the squared errors over their variances.
    """
    factor = _covered(ratios, margin) / Calibration.bars**2
    return (factor or float(ratios.mean())) * optimism(len(ratios), learnt)


def calibrate(squares: Array, variances: Array, roughness: Array, learnt: int, by_errors: bool = False) -> Bars:
    """Calibrate bars on the squared errors of some sites.

    A variogram that was chosen ``by_errors``, and not by its likelihood, may be too sure beside a site, so its bars
    need the constant. And each of its ``learnt`` numbers may have brought in one wild error.
    """
    lines = Calibration.shrinkages[:, None] + (1 - Calibration.shrinkages[:, None]) * roughness
    shrinkage = Calibration.shrinkages[_likeliest(squares, variances * lines + _TINY)]
    local = Bars(shrinkage, 1 - shrinkage, _TINY).variances(variances, roughness)
    shares = Calibration.constant_shares[: None if by_errors else 1, None]
    mixed = (1 - shares) * local + shares * local.mean()
    best = _likeliest(squares, mixed)
    factor = covering_factor(squares / mixed[best], learnt, by_errors * learnt / len(squares))
    share = float(shares[best, 0])
    varying = factor * (1 - share)
    return Bars(varying * float(shrinkage), varying * float(1 - shrinkage), factor * share * float(local.mean()))


class Apart(NamedTuple):
    """Sites that were predicted apart from their groups."""

    squares: Array  # of their errors
    variances: Array  # as calibrated among groups
    unknown: Array  # their kriging variances
    groups: Array


def for_new_groups(sites: Apart, unknown_among: Array) -> NewGroups | None:
    """Find what the bars lack at new groups, if anything. Sites among their groups have these kriging variances."""
    far = float(np.quantile(sites.unknown, Calibration.nearest_apart))
    ramp = NewGroups(1.0, min(float(np.median(unknown_among)), far), far)
    is_far = ramp.at(sites.unknown) == 1
    lacking = (sites.squares / Calibration.bars**2 - sites.variances)[is_far]
    # Where a group's sites all err alike, a few dozen groups fix the cover only roughly.
    variance = _covered(lacking, standard_error(lacking > _covered(lacking, 0), sites.groups[is_far]))
    return replace(ramp, variance=variance) if variance > 0 else None


def repeat_variance(weights: Array, repeats: Array, usual: float) -> float:
    """Work out how much more one reading of usual weight varies than the mean of a usual site's readings."""
    extra, squares = repeats[weights > 0].T
    if not extra.any():
        return 0.0
    of_a_reading = usual_weight(weights[weights > 0] / (extra + 1))
    return float(squares.sum() / extra.sum() * max(1 / of_a_reading - 1 / usual, 0))
