"""Refine the regime among the sites of a large set, by the error of the real surface at held-out sites."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtl_dist.choosing.likelihood import FREE, ISOTROPIC, LIMITED, Family
from dtl_dist.choosing.minimise import Misfit, minimise
from dtl_dist.choosing.trial import Trials
from dtl_dist.curved.bend import Regime
from dtl_dist.curved.variogram import Variogram
from dtl_dist.geometry.graph import TWO_RINGS, PatchSize
from dtl_dist.jit.compiled import Array

_ROUNDS = 2  # each costs four passes over the held-out sites
_MOST_SCORED = {1: 8000, 2: 3500}  # held-out sites, by dimension
_FEWER_SCORED = 1000  # from 3-D on, where each costs ten times as much
_WORTH_BENDING = 0.9995  # of the flat surface's error: a smaller gain is chance
_VERY_SMOOTH = 0.25  # of the flat surface's error: such a field's peaks are real, though few sites are on them
_WORTH_OVERSHOOTING = 1.01  # times the error: a smaller gain does not pay for the risk of a spike
_SHARES = np.arange(11) / 10
_SPLINE = np.array([0.0, -3.5])  # the reach and the nugget of a start that suits most ground
_LESS_NOISE = np.array([0, 0, -4.0])  # Ψ has less than the readings


@dataclass(frozen=True)
class Scored:
    """This is a regime with its held-out errors."""

    regime: Regime
    site_errors: Array
    flat_error: float  # with no share of its bend

    @property
    def error(self) -> float:
        """This is the mean over the sites."""
        return float(self.site_errors.mean())


@dataclass(frozen=True)
class Among:
    """This tries variograms on the trials' folds."""

    trials: Trials
    family: Family
    means: Array  # of the fields, in noise units
    may_be_flat: bool
    size: PatchSize = TWO_RINGS

    def score(self, psi: list[Array], fitted: bool, variogram: Variogram, most: int | None = None) -> Scored:
        """Score a variogram at its best share, on so many of the held-out sites at most."""
        trials = self.trials
        folds = trials.folds if most is None else trials.thinned(most)
        pairs = list(zip(folds, psi, strict=True))
        flat = np.concatenate([fold.flat(values) for fold, values in pairs])
        regime = Regime(variogram, 1.0, self.size)
        bent = np.concatenate([fold.bends(values, self.means, trials.spacing, regime) for fold, values in pairs])
        errors = [trials.site_errors(folds, flat + share * bent, fitted) for share in _SHARES]
        means = [float(f"{each.mean():.7g}") for each in errors]  # rounding must not choose, or the data's units would
        best = 1 + int(np.argmin(means[1:]))
        if self.may_be_flat and means[best] + 1e-20 > _WORTH_BENDING * means[0]:
            best = 0
        return Scored(replace(regime, share=float(_SHARES[best])), errors[best], means[0])

    def refine(self, psi: list[Array], fitted: bool, learnt: Array) -> Scored:
        """Find the best regime, starting from the parameters that were learnt from the readings."""
        most = _MOST_SCORED.get(self.trials.points.shape[1], _FEWER_SCORED)
        bending = replace(self, may_be_flat=False)
        starts = [learnt[:ISOTROPIC], learnt[:ISOTROPIC] + _LESS_NOISE, np.r_[learnt[0], _SPLINE]]

        def misfit(direction: Array, at: Array) -> Misfit:
            errors = bending.score(psi, fitted, self.family.variogram(np.r_[at, direction]), most).site_errors
            return Misfit(np.sqrt(errors), np.ones(len(errors)))

        direction = learnt[ISOTROPIC:]
        if len(direction):  # one that holds over the whole map need not hold among the sites
            direction = min(np.empty(0), direction, key=lambda each: float(misfit(each, starts[0]).deviance))
        prior = replace(self.family.prior.first(ISOTROPIC), centre=starts[0])
        best = minimise(partial(misfit, direction), starts, prior, _ROUNDS, self.trials.each)
        variogram = self.family.variogram(np.r_[best.at, direction])
        free, limited = (self.score(psi, fitted, replace(variogram, overshoot=each)) for each in (FREE, LIMITED))
        is_worth_it = free.error < _VERY_SMOOTH * free.flat_error or limited.error > _WORTH_OVERSHOOTING * free.error
        # Where errors have heavy tails, a few sites may have led the search astray.
        plain = self.score(psi, fitted, replace(self.family.variogram(starts[-1]), overshoot=LIMITED))
        return min(free if is_worth_it else limited, plain, key=lambda each: float(f"{each.error:.7g}"))
