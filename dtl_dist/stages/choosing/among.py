"""Refine the regime among the sites of a large set, by the error of the real surface at held-out sites."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.numerics.geometry.graph import MOST_MEMBERS, TWO_RINGS, PatchSize
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.bend import Regime, gap_shares
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.learning.folds import Fold
from dtl_dist.numerics.learning.likelihood import ISOTROPIC, Family, Parameters
from dtl_dist.numerics.learning.minimise import ByDifferences, Misfit, minimise
from dtl_dist.numerics.learning.tuning import Overshoot
from dtl_dist.stages.choosing.trial import Trials
from dtl_dist.stages.choosing.tuning import AmongSites


@dataclass(frozen=True)
class Scored:
    regime: Regime
    site_errors: Array
    flat_error: float  # with no share of its bend

    @property
    def error(self) -> float:
        return float(self.site_errors.mean())

    def at(self, rows: Array) -> Scored:
        return replace(self, site_errors=self.site_errors[rows])

    def is_nearly(self, best: Scored, noise: float) -> bool:
        """Tell whether this regime is nearly as good as the best. ``noise`` is the part of an error that nothing can
        mend.
        """
        slack = AmongSites.nearly_the_error - 1
        excess = self.site_errors - best.site_errors
        doubt = 2 * excess.std() / np.sqrt(len(excess))
        # On clean data a few sites at the hull have nearly all the error, so the usual site is asked too.
        moved = np.median((np.sqrt(self.site_errors) - np.sqrt(best.site_errors)) ** 2)
        is_close = excess.mean() + doubt <= slack * best.error and moved <= slack * np.median(best.site_errors)
        return bool(is_close and excess.mean() <= slack * AmongSites.sure_share * (best.error - noise))


@dataclass(frozen=True)
class Among:
    """Tries variograms on the trials' folds."""

    trials: Trials
    family: Family
    means: Array  # of the fields, in noise units
    may_be_flat: bool
    size: PatchSize = TWO_RINGS
    is_quadratic: bool = False

    def score(self, psi: list[Array], fitted: bool, variogram: Variogram, most: int | None = None) -> Scored:
        """Score a variogram at its best share, on so many of the held-out sites at most."""
        trials = self.trials
        folds = trials.folds if most is None else trials.thinned(most)
        pairs = list(zip(folds, psi, strict=True))
        flat = np.concatenate([fold.flat(values) for fold, values in pairs])
        regime = Regime(variogram, 1.0, self.size, is_quadratic=self.is_quadratic)
        bent = np.concatenate([fold.bends(values, self.means, trials.spacing, regime) for fold, values in pairs])
        errors = [trials.site_errors(folds, flat + share * bent, fitted) for share in AmongSites.shares]
        means = [float(f"{each.mean():.7g}") for each in errors]  # rounding must not choose, or the data's units would
        best = 1 + int(np.argmin(means[1:]))
        if self.may_be_flat and means[best] + 1e-20 > AmongSites.worth_bending * means[0]:
            best = 0
        return Scored(replace(regime, share=float(AmongSites.shares[best])), errors[best], means[0])

    def _misfit(self, psi: list[Array], fitted: bool, at: Parameters) -> Misfit:
        most = AmongSites.most_scored.get(self.trials.points.shape[1], AmongSites.fewer_scored)
        errors = replace(self, may_be_flat=False).score(psi, fitted, self.family.variogram(at), most).site_errors
        return Misfit(np.sqrt(errors), np.ones(len(errors)))

    def _descend(self, psi: list[Array], fitted: bool, first: Parameters, *others: Parameters) -> Variogram:
        """Search downhill from some variograms. The direction stays that of the first."""

        def misfit(at: Array) -> Misfit:
            return self._misfit(psi, fitted, first.with_isotropic(at))

        prior = replace(self.family.prior.first(ISOTROPIC), centre=first.isotropic)
        starts = [start.isotropic for start in (first, *others)]
        each = self.trials.fitter.job.runner.on_threads
        best = minimise(ByDifferences(misfit, prior, each), starts, AmongSites.rounds, each)
        return self.family.variogram(first.with_isotropic(best.at))

    def refine(self, psi: list[Array], fitted: bool, learnt: Parameters) -> Scored:
        """Find the best regime, starting from the parameters that were learnt from the readings."""
        unturned = learnt._replace(cosine=0, sine=0)
        if learnt != unturned:  # a direction that holds over the whole map need not hold among the sites
            learnt = min(unturned, learnt, key=lambda each: float(self._misfit(psi, fitted, each).deviance))
        spline = Parameters(learnt.range, AmongSites.spline_reach, AmongSites.spline_nugget)
        variogram = self._descend(
            psi, fitted, learnt, learnt._replace(nugget=learnt.nugget - AmongSites.less_noise), spline
        )
        free, limited = (
            self.score(psi, fitted, replace(variogram, overshoot=each)) for each in (Overshoot.free, Overshoot.limited)
        )
        is_worth_it = (
            free.error < AmongSites.very_smooth * free.flat_error
            or limited.error > AmongSites.worth_overshooting * free.error
        )
        # Where errors have heavy tails, a few sites may have led the search astray.
        plain = self.score(psi, fitted, replace(self.family.variogram(spline), overshoot=Overshoot.limited))
        return min(free if is_worth_it else limited, plain, key=lambda each: float(f"{each.error:.7g}"))

    def _served(self) -> Array:
        """Tell which held-out sites the regime among the sites predicts alone. A regressor has another in gaps."""
        trials = self.trials
        is_one = trials.terms.settings.classify

        def of_fold(fold: Fold) -> Array:
            is_served = is_one | (gap_shares(fold.graph, fold.inside, trials.spacing) == 0)
            return fold.padded(is_served[:, None])[:, 0]

        return np.concatenate([of_fold(fold) for fold in trials.folds])

    def cheapest(self, psi: list[Array], fitted: bool, best: Scored, noise: float) -> Regime:
        """Take the cheapest regime that does nearly as well.

        That is the quadratic bend, or else smaller patches with a variogram of their own: their cost is cubic in size.
        """
        if not best.regime.share:
            return best.regime
        p = self.trials.points.shape[1]
        variogram = best.regime.variogram
        served = self._served()
        # With groups, a held-out site is either given away by its own or far from all, and neither tests a gradient.
        if self.trials.groups is None and served.mean() >= AmongSites.least_served:
            quadratic = replace(self, is_quadratic=True).score(psi, fitted, variogram)
            if quadratic.at(served).is_nearly(best.at(served), noise):
                return replace(quadratic.regime, is_quadratic=quadratic.regime.share > 0)
        at = self.family.parameters_of(variogram)
        for share in AmongSites.smaller if p > 1 else ():
            among = replace(self, size=PatchSize(2, round(share * MOST_MEMBERS[p])))
            if among.score(psi, fitted, variogram).error > AmongSites.hopeless * best.error:
                continue
            own = among._descend(psi, fitted, at)
            smaller = among.score(psi, fitted, replace(own, overshoot=variogram.overshoot))
            if smaller.is_nearly(best, noise):
                return smaller.regime
        return best.regime
