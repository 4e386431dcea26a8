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


def _covered(numbers: Array, learnt: int) -> float:
    """Return the quantile that the bars are to reach. Each learnt number can bring in one wild error."""
    cover = min(Calibration.cover + learnt / len(numbers), Calibration.most_cover)
    return float(np.quantile(numbers, cover, method="higher"))


def optimism(count: int, learnt: int) -> float:
    """Return how many times too small some squared errors look, once so many numbers were learnt from them (Akaike)."""
    return (count + learnt) / max(count - learnt, count / 4)


def covering_factor(ratios: Array, learnt: int = 0) -> float:
    """Return the factor of the variances with which 95% of the errors are within 1.96 bars.

    The ``ratios`` are the squared errors over their variances.
    """
    return (_covered(ratios, learnt) / Calibration.bars**2 or float(ratios.mean())) * optimism(len(ratios), learnt)


def calibrate(squares: Array, variances: Array, roughness: Array, learnt: int, with_constant: bool = False) -> Bars:
    """Calibrate bars on the squared errors of some sites.

    A variogram that was chosen for its predictions, and not by its likelihood, may be too sure beside a site. Its bars
    need the constant.
    """
    lines = Calibration.shrinkages[:, None] + (1 - Calibration.shrinkages[:, None]) * roughness
    shrinkage = Calibration.shrinkages[_likeliest(squares, variances * lines + _TINY)]
    local = Bars(shrinkage, 1 - shrinkage, _TINY).variances(variances, roughness)
    shares = Calibration.constant_shares[: None if with_constant else 1, None]
    mixed = (1 - shares) * local + shares * local.mean()
    best = _likeliest(squares, mixed)
    factor, share = covering_factor(squares / mixed[best], learnt), shares[best, 0]
    return Bars(
        *(factor * np.array([shrinkage * (1 - share), (1 - shrinkage) * (1 - share), share * local.mean()])).tolist()
    )


def for_new_groups(squares: Array, variances: Array, unknown: Array, unknown_among: Array) -> NewGroups | None:
    """Find what the bars lack at sites that were predicted apart from their groups, if anything.

    Those have these squared errors, calibrated variances and kriging variances. Sites that were predicted among
    their groups have the last.
    """
    far = float(np.quantile(unknown, Calibration.nearest_apart))
    ramp = NewGroups(1.0, min(float(np.median(unknown_among)), far), far)
    shares = ramp.at(unknown)
    lacking = (squares / Calibration.bars**2 - variances)[shares == 1]
    variance = _covered(lacking, len(lacking))
    return replace(ramp, variance=variance) if variance > 0 else None


def repeat_variance(weights: Array, repeats: Array, usual: float) -> float:
    """Work out how much more one reading of usual weight varies than the mean of a usual site's readings."""
    extra, squares = repeats[weights > 0].T
    if not extra.any():
        return 0.0
    of_a_reading = usual_weight(weights[weights > 0] / (extra + 1))
    return float(squares.sum() / extra.sum() * max(1 / of_a_reading - 1 / usual, 0))
