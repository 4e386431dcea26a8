"""Refine the regime among the sites of a large set, by the error of the real surface at held-out sites."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtl_dist.numerics.geometry.graph import MOST_MEMBERS, TWO_RINGS, PatchSize
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.bend import Regime
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.learning.likelihood import FREE, ISOTROPIC, LIMITED, Family
from dtl_dist.numerics.learning.minimise import Misfit, minimise
from dtl_dist.stages.choosing.trial import Trials

_ROUNDS = 2  # each costs four passes over the held-out sites
_MOST_SCORED = {1: 8000, 2: 3500}  # held-out sites, by dimension
_FEWER_SCORED = 1000  # from 3-D on, where each costs ten times as much
_WORTH_BENDING = 0.9995  # of the flat surface's error: a smaller gain is chance
_VERY_SMOOTH = 0.25  # of the flat surface's error: such a field's peaks are real, though few sites are on them
_WORTH_OVERSHOOTING = 1.01  # times the error: a smaller gain does not pay for the risk of a spike
_SMALLER = (3 / 8, 1 / 2)  # of the most members. Beyond these, two rings in a plane are hardly cut short
_HOPELESS = 1.05  # times the error: no variogram makes up so much for a smaller patch
_NEARLY_THE_ERROR = 1.02  # which is 1% of an RMSE
_SURE_SHARE = 0.5  # of the error beyond the nugget that is surely the surface's, as the nugget is only an estimate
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

    def is_nearly(self, best: Scored, noise: float) -> bool:
        """Tell whether this is nearly as good as the best. ``noise`` is the part of an error that nothing can mend."""
        slack = _NEARLY_THE_ERROR - 1
        excess = self.site_errors - best.site_errors
        doubt = 2 * excess.std() / np.sqrt(len(excess))
        # On clean data a few sites at the hull have nearly all the error, so the usual site is asked too.
        moved = np.median((np.sqrt(self.site_errors) - np.sqrt(best.site_errors)) ** 2)
        is_close = excess.mean() + doubt <= slack * best.error and moved <= slack * np.median(best.site_errors)
        return bool(is_close and excess.mean() <= slack * _SURE_SHARE * (best.error - noise))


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

    def _misfit(self, psi: list[Array], fitted: bool, direction: Array, at: Array) -> Misfit:
        most = _MOST_SCORED.get(self.trials.points.shape[1], _FEWER_SCORED)
        variogram = self.family.variogram(np.r_[at, direction])
        errors = replace(self, may_be_flat=False).score(psi, fitted, variogram, most).site_errors
        return Misfit(np.sqrt(errors), np.ones(len(errors)))

    def _descend(self, psi: list[Array], fitted: bool, starts: list[Array], direction: Array) -> Variogram:
        prior = replace(self.family.prior.first(ISOTROPIC), centre=starts[0])
        best = minimise(
            partial(self._misfit, psi, fitted, direction),
            starts,
            prior,
            _ROUNDS,
            self.trials.fitter.job.runner.on_threads,
        )
        return self.family.variogram(np.r_[best.at, direction])

    def refine(self, psi: list[Array], fitted: bool, learnt: Array) -> Scored:
        """Find the best regime, starting from the parameters that were learnt from the readings."""
        starts = [learnt[:ISOTROPIC], learnt[:ISOTROPIC] + _LESS_NOISE, np.r_[learnt[0], _SPLINE]]
        direction = learnt[ISOTROPIC:]
        if len(direction):  # one that holds over the whole map need not hold among the sites
            misfits = [self._misfit(psi, fitted, each, starts[0]).deviance for each in (np.empty(0), direction)]
            direction = direction if misfits[1] < misfits[0] else np.empty(0)
        variogram = self._descend(psi, fitted, starts, direction)
        free, limited = (self.score(psi, fitted, replace(variogram, overshoot=each)) for each in (FREE, LIMITED))
        is_worth_it = free.error < _VERY_SMOOTH * free.flat_error or limited.error > _WORTH_OVERSHOOTING * free.error
        # Where errors have heavy tails, a few sites may have led the search astray.
        plain = self.score(psi, fitted, replace(self.family.variogram(starts[-1]), overshoot=LIMITED))
        return min(free if is_worth_it else limited, plain, key=lambda each: float(f"{each.error:.7g}"))

    def shrink(self, psi: list[Array], fitted: bool, best: Scored, noise: float) -> Regime:
        """Take the smallest patches that do nearly as well, with a variogram of their own. Cost is cubic in size."""
        p = self.trials.points.shape[1]
        variogram = best.regime.variogram
        at = self.family.parameters_of(variogram)
        for share in _SMALLER if best.regime.share and p > 1 else ():
            among = replace(self, size=PatchSize(2, round(share * MOST_MEMBERS[p])))
            if among.score(psi, fitted, variogram).error > _HOPELESS * best.error:
                continue
            own = among._descend(psi, fitted, [at[:ISOTROPIC]], at[ISOTROPIC:])
            smaller = among.score(psi, fitted, replace(own, overshoot=variogram.overshoot))
            if smaller.is_nearly(best, noise):
                return smaller.regime
        return best.regime
