"""The variogram of a patch: γ(r) = (1 + c + q) r² / (r + c + q r²), with r in spacings, so that γ(1) is 1.

It is a cubic spline's well within the *reach* c, linear beyond, and levels off at a *sill*, half of which it has at the
*range*. With q = 0 it has no sill: call that g. As a mixture of the variograms r - c + c exp(-r / c), g is valid in
every dimension, and so is g / (1 + q g), as a Bernstein function of it (Schoenberg 1938).
"""

import math
from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.jit.compiled import Array, Pointer, inlined
from dtl_dist.numerics.jit.lanes import Lanes, root, spread

TINY = 1e-150  # keeps 0 / 0 out of the variogram
# The indices of a variogram's terms, as kernels take them.
TOP, REACH, LEVELLING, HALF_SILL, XX, XY, YY = range(7)


@dataclass(frozen=True)
class Variogram:
    """The parameters of a patch: its variogram's, and the limit on its overshoot."""

    reach: float
    nugget: float  # of a site of usual weight, in units of γ(1)
    overshoot: float = 1.0  # how far a patch may pass the range of its values, as a share of that range
    range: float | None = None  # None for no sill: the patch then has a linear trend, in place of a known mean
    ratio: float = 1.0  # in 2-D: how many times further the field is alike along its direction than across
    angle: float = 0.0  # of that direction, in radians from the first axis towards the second

    @property
    def levelling(self) -> float:
        return 0.0 if self.range is None else (self.range + self.reach) / self.range**2

    @property
    def sill(self) -> float:
        return math.inf if self.range is None else (1 + self.reach + self.levelling) / self.levelling

    def terms(self) -> Array:
        """Return the numbers that kernels take. The last three are a symmetric matrix that stretches offsets."""
        along = self.ratio**-0.5
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        excess = along - 1 / along
        matrix = [1 / along + excess * cos * cos, excess * cos * sin, 1 / along + excess * sin * sin]
        half_sill = 0.0 if self.range is None else self.sill / 2
        return np.array([1 + self.reach + self.levelling, self.reach + TINY, self.levelling, half_sill, *matrix])

    def stretched(self, offsets: Array) -> Array:
        """Turn offsets (..., p) into those whose length the variogram is a function of."""
        if self.ratio == 1:
            return offsets
        xx, xy, yy = self.terms()[XX:]
        x, y = offsets[..., 0], offsets[..., 1]
        return np.stack([xx * x + xy * y, xy * x + yy * y], axis=-1)

    def at(self, r: Array) -> Array:
        """Evaluate γ, without the nugget, at stretched distances."""
        return (1 + self.reach + self.levelling) * r * r / (r + self.reach + TINY + self.levelling * r * r)

    def gradient(self, steps: Array) -> Array:
        r = np.sqrt((steps * steps).sum(axis=-1, keepdims=True))
        below = r + self.reach + TINY + self.levelling * r * r
        return np.asarray((1 + self.reach + self.levelling) * (r + 2 * self.reach) / below**2 * self.stretched(steps))

    def __str__(self) -> str:
        shown = {"reach": self.reach, "nugget": self.nugget, "overshoot": self.overshoot, "range": self.range}
        return ", ".join(f"{name} {value:.3g}" for name, value in shown.items() if value is not None)


@dataclass(frozen=True)
class NewGroups:
    """What an error bar gains at a new group. A query names no group, so its kriging variance must tell."""

    variance: float  # in units of the variogram's factor
    near: float  # the kriging variance up to which none of that is added
    far: float  # and from which all is

    def at(self, unknown: Array) -> Array:
        """Return the variance to add, at these kriging variances."""
        if self.far <= self.near:
            return np.where(unknown >= self.far, self.variance, 0.0)
        return np.asarray(self.variance * np.clip((unknown - self.near) / (self.far - self.near), 0, 1))


@dataclass(frozen=True)
class Described:
    """One field's variogram in the data's own units. A range is where it reaches half its sill."""

    noise: float  # the standard deviation of a reading of usual weight about the field
    sill: float  # the variance of the field, without that noise
    mean: float
    ranges: list[float]  # along each feature, in its own unit
    range: float | None = None  # the longest; None where the features were scaled differently, and so share no unit
    direction: float | None = None  # of that, if any, in degrees from the first feature towards the second
    ratio: float = 1.0  # of the longest range to the shortest


@inlined
def gamma(squared: Lanes, terms: Pointer) -> Lanes:
    """Evaluate the variogram at squared distances, stretched and in spacings."""
    below = root(squared) + spread(terms[REACH]) + squared * spread(terms[LEVELLING])
    return squared * spread(terms[TOP]) / below


@inlined
def gamma_slope(squared: Lanes, terms: Pointer) -> Lanes:
    """Evaluate the variogram's derivative over the distance, which turns an offset into a gradient."""
    r = root(squared)
    below = r + spread(terms[REACH]) + squared * spread(terms[LEVELLING])
    return spread(terms[TOP]) * (r + spread(2 * terms[REACH])) / (below * below)


@inlined
def stretch(offsets: Pointer, x: int, y: int, count: int, terms: Pointer) -> None:
    """Stretch ``count`` offsets in a plane, whose coordinates run on from the indices x and y."""
    for i in range(count):
        along_x = offsets[x + i]
        along_y = offsets[y + i]
        offsets[x + i] = terms[XX] * along_x + terms[XY] * along_y
        offsets[y + i] = terms[XY] * along_x + terms[YY] * along_y
