"""The surface between contours, and its error bars.

A site on a contour is given away by its neighbours, so neither the likelihood nor scattered held-out sites can judge
the ground between two. Every other level is held out instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.bend import FieldValues, Regime
from dtl_dist.numerics.kriging.leeway import softly_within
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.surface import FieldScale, LearntSurface
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.learning.conditionals import WIDE_PATCH
from dtl_dist.numerics.learning.folds import Fold

# Reaches and ranges are in distances between contours. The first suits rough ground, and the second very smooth.
_SPLINES = Variogram(reach=10.0, nugget=0.015, range=30.0), Variogram(reach=3000.0, nugget=1e-4, range=10.0)
_CLEAR_GAIN = 0.9  # of the first's median error: a smoother surface risks more where the contours are far apart
_FORETOLD = 0.3  # of the interval: with a larger median error, no variogram has shown that it foretells the ground
_FEWEST_ON_A_LEVEL = 8  # sites with one value: fewer are spot heights
_MOST_SCORED = 1500  # held-out sites of a fold
_OWN_ROUGHNESS = 0.5  # the share of the variance that follows a patch's own readings: a smooth contour proves little
_MEDIAN_ERROR = 0.6  # in error bars. A normal one has 0.67, and errors between contours have longer tails
# Held-out levels are twice as far apart as the real ones, and the likelihood judges only along them. The truth is
# between the two, and this is the weight of the first, in logarithms.
_HELD_OUT_SHARE = 2 / 3
_WIDER = 1.3  # times the variance, to make up for what the interval then takes off every bar


@dataclass(frozen=True)
class Between:
    """Sites of which most are on contours, with the readings of one field."""

    points: Array  # in curve order
    readings: SiteValues
    is_scored: Array
    is_creased: Array | None
    spacing: float
    distance: float  # from one contour to the next
    is_curved: bool  # whether the surface will be

    @cached_property
    def folds(self) -> list[Fold]:
        """These hold out the odd levels and the even ones, as long as two remain."""
        _, levels, counts = np.unique(self.readings.values[:, 0], return_inverse=True, return_counts=True)
        is_level = counts >= _FEWEST_ON_A_LEVEL
        rungs = np.cumsum(is_level)
        folds = []
        for parity in (0, 1):
            is_held = (is_level & (rungs % 2 == parity))[levels]
            if np.count_nonzero(is_level & (rungs % 2 != parity)) >= 2:
                held = np.flatnonzero(is_held & self.is_scored)
                folds.append(Fold.of(self.points, 0, np.flatnonzero(~is_held), held, self.is_creased))
        return [fold.thinned(_MOST_SCORED) for fold in folds if fold and len(fold.inside.queries)]

    @cached_property
    def _interval(self) -> float:
        levels, counts = np.unique(self.readings.values[:, 0], return_counts=True)
        steps = np.diff(levels[counts >= _FEWEST_ON_A_LEVEL])
        return float(np.median(steps) if len(steps) else np.ptp(levels))

    def _predicted(self, fold: Fold, variogram: Variogram) -> Array:
        values = self.readings.values
        found = fold.flat(values)
        if self.is_curved:
            found += fold.bends(values, self.readings.means, self.spacing, Regime(variogram, 1.0, WIDE_PATCH))
        return found[:, 0]

    def _errors(self, variogram: Variogram) -> Array:
        """At the held-out sites that are inside the hull of the rest."""
        errors = []
        for fold in self.folds:
            missed = self._predicted(fold, variogram) - self.readings.values[fold.held, 0]
            errors.append(missed[: len(fold.inside.queries)])
        return np.concatenate(errors)

    def variogram(self, likeliest: Variogram) -> Variogram:
        """Choose the spline for rough ground, unless a smoother variogram foretells whole contours clearly better."""
        unit = self.distance / self.spacing
        splines = [replace(each, reach=each.reach * unit, range=(each.range or 0) * unit) for each in _SPLINES]
        if not self.folds:
            return splines[0]
        candidates = [*splines, likeliest]
        errors = np.array([float(f"{np.median(np.abs(self._errors(each))):.7g}") for each in candidates])
        errors[0] = min(_CLEAR_GAIN * errors[0], _FORETOLD * self._interval)
        return candidates[int(np.argmin(errors))]

    def within_the_levels(self, fold: Fold, likeliest: Variogram) -> Array:
        """Predict a fold's queries from all these sites, no further than an interval from the flat surface."""
        flat = fold.flat(self.readings.values)[:, 0]
        return flat + softly_within(self._predicted(fold, self.variogram(likeliest)) - flat, np.array(self._interval))

    def calibrated(self, surface: LearntSurface, unit: float) -> LearntSurface:
        """Scale a surface's error bars by its errors at the held-out contours. The readings are in this unit."""
        shaped = [replace(each, floor=1 - _OWN_ROUGHNESS, gain=_OWN_ROUGHNESS) for each in surface.scales]
        factor = self._factor(replace(surface, fields=surface.fields[:1], scales=shaped[:1]), unit)
        return replace(surface, scales=[_times(each, factor) for each in shaped])

    def _factor(self, surface: LearntSurface, unit: float) -> float:
        variances = []
        for fold in self.folds:
            offsets = (self.readings.values[fold.kept] - self.readings.means) * unit
            sites = SiteValues(offsets, np.zeros(1))
            variances.append(surface.variances(fold.graph, FieldValues(sites, sites), fold.inside)[:, 0])
        if not variances:
            return _WIDER
        ratios = (unit * self._errors(surface.variogram)) ** 2 / (np.concatenate(variances) + np.finfo(float).tiny)
        # Even slopes foretell their contours, but not a floor or a summit, so the bars are never made narrower.
        return _WIDER * float(max(np.median(ratios) / _MEDIAN_ERROR**2, 1) ** _HELD_OUT_SHARE)


def _times(scale: FieldScale, factor: float) -> FieldScale:
    return replace(scale, floor=scale.floor * factor, gain=scale.gain * factor, gap_gain=factor)
