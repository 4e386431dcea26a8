"""The surface between contours, and its error bars.

A site on a contour is given away by its neighbours, so neither the likelihood nor scattered held-out sites can judge
the ground between two. Every other level is held out instead.
"""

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
from dtl_dist.numerics.learning.tuning import WholeLevels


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
        """The folds that hold out the odd levels and the even ones, as long as two remain."""
        _, levels, counts = np.unique(self.readings.values[:, 0], return_inverse=True, return_counts=True)
        is_level = counts >= WholeLevels.fewest_on_a_level
        rungs = np.cumsum(is_level)
        folds = []
        for parity in (0, 1):
            is_held = (is_level & (rungs % 2 == parity))[levels]
            if np.count_nonzero(is_level & (rungs % 2 != parity)) >= 2:
                held = np.flatnonzero(is_held & self.is_scored)
                folds.append(Fold.of(self.points, 0, np.flatnonzero(~is_held), held, self.is_creased))
        return [fold.thinned(WholeLevels.most_scored) for fold in folds if fold and len(fold.inside.queries)]

    @cached_property
    def _interval(self) -> float:
        levels, counts = np.unique(self.readings.values[:, 0], return_counts=True)
        steps = np.diff(levels[counts >= WholeLevels.fewest_on_a_level])
        return float(np.median(steps) if len(steps) else np.ptp(levels))

    def _predicted(self, fold: Fold, variogram: Variogram) -> Array:
        values = self.readings.values
        found = fold.flat(values)
        if self.is_curved:
            found += fold.bends(values, self.readings.means, self.spacing, Regime(variogram, 1.0, WIDE_PATCH))
        return found[:, 0]

    def _errors(self, variogram: Variogram) -> Array:
        """Return a variogram's errors at the held-out sites that are inside the hull of the rest."""
        errors = []
        for fold in self.folds:
            missed = self._predicted(fold, variogram) - self.readings.values[fold.held, 0]
            errors.append(missed[: len(fold.inside.queries)])
        return np.concatenate(errors)

    def variogram(self, likeliest: Variogram) -> Variogram:
        """Choose the spline for rough ground, unless a smoother variogram foretells whole contours clearly better."""
        unit = self.distance / self.spacing
        splines = [
            replace(each, reach=each.reach * unit, range=(each.range or 0) * unit) for each in WholeLevels.splines
        ]
        if not self.folds:
            return splines[0]
        candidates = [*splines, likeliest]
        errors = np.array([float(f"{np.median(np.abs(self._errors(each))):.7g}") for each in candidates])
        errors[0] = min(WholeLevels.clear_gain * errors[0], WholeLevels.foretold * self._interval)
        return candidates[int(np.argmin(errors))]

    def within_the_levels(self, fold: Fold, likeliest: Variogram) -> Array:
        """Predict a fold's queries from all these sites, no further than an interval from the flat surface."""
        flat = fold.flat(self.readings.values)[:, 0]
        return flat + softly_within(self._predicted(fold, self.variogram(likeliest)) - flat, np.array(self._interval))

    def calibrated(self, surface: LearntSurface, unit: float) -> LearntSurface:
        """Scale a surface's error bars by its errors at the held-out contours. The readings are in this unit."""
        shaped = [
            replace(each, floor=1 - WholeLevels.own_roughness, gain=WholeLevels.own_roughness)
            for each in surface.scales
        ]
        factor = self._factor(replace(surface, fields=surface.fields[:1], scales=shaped[:1]), unit)
        return replace(surface, scales=[_times(each, factor) for each in shaped])

    def _factor(self, surface: LearntSurface, unit: float) -> float:
        variances = []
        for fold in self.folds:
            offsets = (self.readings.values[fold.kept] - self.readings.means) * unit
            sites = SiteValues(offsets, np.zeros(1))
            variances.append(surface.variances(fold.graph, FieldValues(sites, sites), fold.inside)[:, 0])
        if not variances:
            return WholeLevels.wider
        ratios = (unit * self._errors(surface.variogram)) ** 2 / (np.concatenate(variances) + np.finfo(float).tiny)
        # Even slopes foretell their contours, but not a floor or a summit, so the bars are never made narrower.
        return WholeLevels.wider * float(
            max(np.median(ratios) / WholeLevels.median_error**2, 1) ** WholeLevels.held_out_share
        )


def _times(scale: FieldScale, factor: float) -> FieldScale:
    return replace(scale, floor=scale.floor * factor, gain=scale.gain * factor, gap_gain=factor)
