"""Choose how simplices are bent, and calibrate the error bars, on held-out sites and held-out blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.choosing.scoring import Fold
from dtl_dist.choosing.trial import Trials
from dtl_dist.curved.bend import Curving, Regime
from dtl_dist.curved.calibrate import Residuals, calibrate
from dtl_dist.curved.error_bars import ErrorBars
from dtl_dist.curved.patches import Variogram
from dtl_dist.geometry.barycentric import differentiate
from dtl_dist.jit.compiled import Array

UNTESTED = Regime(Variogram(1.0, 0.03), 1.0)  # where there are too few sites to hold any out
_REACHES = (0.0, 0.3, 1.0, 3.0, 15.0, 200.0)
_NUGGETS = (0.0, 0.002, 0.03, 0.3)
_FIRST_NUGGET = 0.002  # with which the reaches are compared
_WORTH_BENDING = 0.9995  # of the flat surface's error: a smaller gain is chance
_LIMITED_OVERSHOOT = 0.1  # of the range of a patch's values
_ABOUT_AS_WELL = 1.01
_IN_WIDER_GAPS = 1.02
_VERY_SMOOTH = 0.25  # of the flat surface's error
_SHARES = [tenths / 10 for tenths in range(11)]
Predictions = list[Array]  # for each fold


@dataclass(frozen=True)
class Scored:
    """This is a regime with its held-out error."""

    regime: Regime
    error: float
    flat_error: float  # with no share of that bending
    site_errors: Array | None = None


def _lowest(candidates: list[Scored]) -> Scored:
    """The first of the best. Rounding must not choose, or the data's units would."""
    return min(candidates, key=lambda each: float(f"{each.error:.7g}"))


def _safest(candidates: list[Scored]) -> Scored:
    """The shortest reach that is about as good as the best: among the sites, within a standard error.

    A long one is a gamble where errors have heavy tails, and in gaps that are wider than the blocks.
    """
    best = _lowest(candidates)

    def is_as_good(other: Scored) -> bool:
        if other.site_errors is None or best.site_errors is None:
            return other.error <= _IN_WIDER_GAPS * best.error
        excess = other.site_errors - best.site_errors
        return bool(excess.mean() <= excess.std() / np.sqrt(len(excess)))

    as_good = [each for each in candidates if each is best or (each.regime.share and is_as_good(each))]
    shortest = min(each.regime.variogram.reach for each in as_good)
    return _lowest([each for each in as_good if each.regime.variogram.reach == shortest])


@dataclass(frozen=True)
class SurfaceSearch:
    """This tries variograms on the trials' folds."""

    trials: Trials
    may_be_flat: bool

    def _bends(
        self, folds: list[Fold], psi: list[Array], variograms: list[Variogram], in_gaps: bool = False
    ) -> list[Predictions]:
        """For each variogram, each fold's bends. Threads share the variograms."""
        runner = self.trials.fitter.job.runner
        shares = [variograms[i :: runner.threads] for i in range(min(runner.threads, len(variograms)))]

        def bend(_index: int, some: list[Variogram]) -> dict[Variogram, Predictions]:
            found = [
                fold.bends(values, self.trials.spacing, some, in_gaps) for fold, values in zip(folds, psi, strict=True)
            ]
            return {variogram: [each[i] for each in found] for i, variogram in enumerate(some)}

        by_variogram = {variogram: bent for part in runner.map(None, bend, shares) for variogram, bent in part.items()}
        return [by_variogram[variogram] for variogram in variograms]

    def _best_share(self, variogram: Variogram, error_at: Callable[[float], float]) -> Scored:
        errors = [error_at(share) for share in _SHARES]
        flat, *bent = (Scored(Regime(variogram, s), e, errors[0]) for s, e in zip(_SHARES, errors, strict=True))
        best = _lowest(bent)
        return flat if self.may_be_flat and best.error + 1e-20 > _WORTH_BENDING * flat.error else best

    def _best_variogram(self, score: Callable[[list[Variogram]], list[Scored]]) -> Scored:
        """The reach first, and then the nugget with the two best reaches. Patches may overshoot only if it pays."""
        first = score([Variogram(reach, _FIRST_NUGGET) for reach in _REACHES])
        reaches = [
            each.regime.variogram.reach for each in sorted(first, key=lambda each: float(f"{each.error:.7g}"))[:2]
        ]
        more = [Variogram(reach, nugget) for reach in reaches for nugget in _NUGGETS if nugget != _FIRST_NUGGET]
        best = _safest(first + score(more))
        if best.error < _VERY_SMOOTH * best.flat_error:  # its peaks are real, though few held-out sites are on them
            return best
        (limited,) = score([replace(best.regime.variogram, overshoot=_LIMITED_OVERSHOOT)])
        return limited if limited.error <= _ABOUT_AS_WELL * best.error else best

    def score_near(self, psi: list[Array], fitted: bool, variograms: list[Variogram]) -> list[Scored]:
        """Score each variogram at its best share, on the scattered sites."""
        folds = self.trials.scattered
        flat = np.concatenate([fold.flat(values) for fold, values in zip(folds, psi, strict=True)])
        scored = []
        for variogram, bent in zip(variograms, map(np.concatenate, self._bends(folds, psi, variograms)), strict=True):

            def error_at(share: float, bent: Array = bent) -> float:
                return self.trials.error(folds, [flat + share * bent], fitted)

            best = self._best_share(variogram, error_at)
            site_errors = self.trials.site_errors(folds, [flat + best.regime.share * bent], fitted)
            scored.append(replace(best, site_errors=site_errors))
        return scored

    def near(self, psi: list[Array], fitted: bool) -> Scored:
        """Choose the regime among the sites."""
        return self._best_variogram(lambda variograms: self.score_near(psi, fitted, variograms))

    def far(self, near: Regime, psi: list[Array], fitted: bool) -> Regime:
        """Choose the regime across gaps.

        ``psi`` is for the scattered folds and then the blocks, whose errors count equally.
        """
        trials = self.trials
        folds = trials.scattered + trials.blocks
        gaps = [fold.gap_shares(trials.spacing)[:, None] for fold in folds]
        if sum(gap.sum() for gap in gaps) < 30:
            return near
        (near_bends,) = self._bends(folds, psi, [near.variogram])
        fixed = [
            fold.flat(values) + near.share * (1 - gap) * bent
            for fold, values, gap, bent in zip(folds, psi, gaps, near_bends, strict=True)
        ]

        def errors(predictions: Predictions) -> Array:
            return np.array(
                [trials.error([fold], [each], fitted) for fold, each in zip(folds, predictions, strict=True)]
            )

        baseline = errors(fixed) + 1e-20

        def score(variograms: list[Variogram]) -> list[Scored]:
            scored = []
            for variogram, bends in zip(variograms, self._bends(folds, psi, variograms, in_gaps=True), strict=True):

                def error_at(share: float, bends: Predictions = bends) -> float:
                    moved = [base + share * gap * bent for base, gap, bent in zip(fixed, gaps, bends, strict=True)]
                    return float(np.mean(errors(moved) / baseline))

                scored.append(self._best_share(variogram, error_at))
            return scored

        return self._best_variogram(score).regime


def predict(fold: Fold, psi: Array, curving: Curving | None) -> Array:
    """Predict a fold's held-out sites as a model would."""
    values = fold.flat(psi)
    if curving is not None:
        values[: len(fold.inside.queries)] += curving.bend(fold.graph, psi[fold.kept], fold.inside)
    return values


def error_bars(trials: Trials, psi: list[Array], predictions: Predictions) -> ErrorBars:
    """Calibrate error bars in the fields' own units. The lists are for the scattered folds and then the blocks."""
    noise = trials.objective.noise
    observed = trials.observed * noise
    folds = trials.scattered + trials.blocks

    def measure(index: int, fold: Fold) -> Residuals:
        predicted = np.where(trials.has_reading[fold.held], predictions[index] * noise, np.nan)
        return fold.residuals(observed, predicted, trials.spacing)

    residuals = trials.fitter.job.runner.map(None, measure, folds)
    mesh = folds[0].mesh
    some = np.arange(0, len(mesh.simplices), 1 + len(mesh.simplices) // 2000, dtype=np.int32)
    gradients = differentiate(mesh.points, mesh.simplices, psi[0][folds[0].kept] * noise, some)
    slopes = np.quantile(np.abs(gradients), 0.68, axis=(0, 2)) * trials.spacing
    count = len(trials.scattered)
    spreads = np.ma.array(observed, mask=~trials.has_reading).var(axis=0).filled(0)
    return calibrate(Residuals.concatenate(residuals[:count]), residuals[count:], trials.spacing, slopes, spreads)
