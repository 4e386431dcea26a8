"""Choose how simplices are bent, and calibrate the error bars, on held-out sites and held-out blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.choosing.scoring import Fold
from dtl_dist.choosing.trial import Trials
from dtl_dist.curved.bend import Bending, Curving
from dtl_dist.curved.calibrate import Residuals, calibrate
from dtl_dist.curved.error_bars import ErrorBars
from dtl_dist.curved.patches import Kernel
from dtl_dist.geometry.barycentric import differentiate
from dtl_dist.jit.compiled import Array

UNTESTED = Bending(Kernel(1.0, 0.03), 1.0)  # where there are too few sites to hold any out
_REACHES = (0.0, 0.3, 1.0, 3.0, 15.0, 200.0)
_NUGGETS = (0.0, 0.002, 0.03, 0.3)
_FIRST_NUGGET = 0.002  # with which the reaches are compared
_WORTH_BENDING = 0.9995  # of the flat surface's error: a smaller gain is chance
_TAME = 0.1  # an overshoot
_ABOUT_AS_WELL = 1.01
_IN_WIDER_GAPS = 1.02
_VERY_SMOOTH = 0.25  # of the flat surface's error
_SHARES = [tenths / 10 for tenths in range(11)]
Predictions = list[Array]  # for each fold


@dataclass(frozen=True)
class Scored:
    bending: Bending
    error: float
    flat_error: float  # with no share of that bending
    site_errors: Array | None = None


def _lowest(candidates: list[Scored]) -> Scored:
    """The first of the best. Rounding must not choose, or the data's units would."""
    return min(candidates, key=lambda each: float(f"{each.error:.7g}") + 1e-20)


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

    as_good = [each for each in candidates if each is best or (each.bending.share and is_as_good(each))]
    shortest = min(each.bending.kernel.reach for each in as_good)
    return _lowest([each for each in as_good if each.bending.kernel.reach == shortest])


@dataclass(frozen=True)
class SurfaceSearch:
    trials: Trials
    may_be_flat: bool

    def _bends(
        self, folds: list[Fold], psi: list[Array], kernels: list[Kernel], in_gaps: bool = False
    ) -> list[Predictions]:
        """For each kernel, each fold's bends. Threads share the kernels."""
        runner = self.trials.fitter.job.runner
        shares = [kernels[i :: runner.threads] for i in range(min(runner.threads, len(kernels)))]

        def bend(_index: int, some: list[Kernel]) -> dict[Kernel, Predictions]:
            found = [
                fold.bends(values, self.trials.spacing, some, in_gaps) for fold, values in zip(folds, psi, strict=True)
            ]
            return {kernel: [each[i] for each in found] for i, kernel in enumerate(some)}

        by_kernel = {kernel: bent for part in runner.map(None, bend, shares) for kernel, bent in part.items()}
        return [by_kernel[kernel] for kernel in kernels]

    def _best_share(self, kernel: Kernel, error_at: Callable[[float], float]) -> Scored:
        errors = [error_at(share) for share in _SHARES]
        flat, *bent = (Scored(Bending(kernel, s), e, errors[0]) for s, e in zip(_SHARES, errors, strict=True))
        best = _lowest(bent)
        return flat if self.may_be_flat and best.error + 1e-20 > _WORTH_BENDING * flat.error else best

    def _best_kernel(self, score: Callable[[list[Kernel]], list[Scored]]) -> Scored:
        """The reach first, and then the nugget with the two best reaches. Patches may overshoot only if it pays."""
        first = score([Kernel(reach, _FIRST_NUGGET) for reach in _REACHES])
        reaches = [each.bending.kernel.reach for each in sorted(first, key=lambda each: float(f"{each.error:.7g}"))[:2]]
        more = [Kernel(reach, nugget) for reach in reaches for nugget in _NUGGETS if nugget != _FIRST_NUGGET]
        best = _safest(first + score(more))
        if best.error < _VERY_SMOOTH * best.flat_error:  # its peaks are real, though few held-out sites are on them
            return best
        (tame,) = score([replace(best.bending.kernel, overshoot=_TAME)])
        return tame if tame.error <= _ABOUT_AS_WELL * best.error else best

    def score_near(self, psi: list[Array], fitted: bool, kernels: list[Kernel]) -> list[Scored]:
        """Each kernel at its best share, on the scattered sites."""
        folds = self.trials.scattered
        flat = np.concatenate([fold.flat(values) for fold, values in zip(folds, psi, strict=True)])
        scored = []
        for kernel, bent in zip(kernels, map(np.concatenate, self._bends(folds, psi, kernels)), strict=True):

            def error_at(share: float, bent: Array = bent) -> float:
                return self.trials.error(folds, [flat + share * bent], fitted)

            best = self._best_share(kernel, error_at)
            site_errors = self.trials.site_errors(folds, [flat + best.bending.share * bent], fitted)
            scored.append(replace(best, site_errors=site_errors))
        return scored

    def near(self, psi: list[Array], fitted: bool) -> Scored:
        return self._best_kernel(lambda kernels: self.score_near(psi, fitted, kernels))

    def far(self, near: Bending, psi: list[Array], fitted: bool) -> Bending:
        """Across gaps. ``psi`` is for the scattered folds and then the blocks, whose errors count equally."""
        trials = self.trials
        folds = trials.scattered + trials.blocks
        gaps = [fold.gap_shares(trials.spacing)[:, None] for fold in folds]
        if sum(gap.sum() for gap in gaps) < 30:
            return near
        (near_bends,) = self._bends(folds, psi, [near.kernel])
        fixed = [
            fold.flat(values) + near.share * (1 - gap) * bent
            for fold, values, gap, bent in zip(folds, psi, gaps, near_bends, strict=True)
        ]

        def errors(predictions: Predictions) -> Array:
            return np.array(
                [trials.error([fold], [each], fitted) for fold, each in zip(folds, predictions, strict=True)]
            )

        baseline = errors(fixed) + 1e-20

        def score(kernels: list[Kernel]) -> list[Scored]:
            scored = []
            for kernel, bends in zip(kernels, self._bends(folds, psi, kernels, in_gaps=True), strict=True):

                def error_at(share: float, bends: Predictions = bends) -> float:
                    moved = [base + share * gap * bent for base, gap, bent in zip(fixed, gaps, bends, strict=True)]
                    return float(np.mean(errors(moved) / baseline))

                scored.append(self._best_share(kernel, error_at))
            return scored

        return self._best_kernel(score).bending


def predict(fold: Fold, psi: Array, curving: Curving | None) -> Array:
    values = fold.flat(psi)
    if curving is not None:
        values[: len(fold.inside.queries)] += curving.bend(fold.graph, psi[fold.kept], fold.inside)
    return values


def error_bars(trials: Trials, psi: list[Array], predictions: Predictions) -> ErrorBars:
    """In the fields' own units. The lists are for the scattered folds and then the blocks."""
    noise = trials.objective.noise
    observed = trials.observed * noise
    folds = trials.scattered + trials.blocks

    def measure(index: int, fold: Fold) -> Residuals:
        predicted = np.where(trials.has_reading[fold.held], predictions[index] * noise, np.nan)
        return fold.residuals(observed, predicted, trials.spacing)

    residuals = trials.fitter.job.runner.map(None, measure, folds)
    patch = folds[0].patch
    some = np.arange(0, len(patch.simplices), 1 + len(patch.simplices) // 2000, dtype=np.int32)
    gradients = differentiate(patch.points, patch.simplices, psi[0][folds[0].kept] * noise, some)
    slopes = np.quantile(np.abs(gradients), 0.68, axis=(0, 2)) * trials.spacing
    count = len(trials.scattered)
    spreads = np.ma.array(observed, mask=~trials.has_reading).var(axis=0).filled(0)
    return calibrate(Residuals.concatenate(residuals[:count]), residuals[count:], trials.spacing, slopes, spreads)
