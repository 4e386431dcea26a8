"""Choose how simplices are bent, and calibrate the error bars, on held-out sites and held-out blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtl_dist.curved.bend import Bending, Curving
from dtl_dist.curved.calibrate import Residuals, calibrate
from dtl_dist.curved.errors import ErrorBars
from dtl_dist.curved.patches import Kernel
from dtl_dist.fitting.scoring import Fold
from dtl_dist.fitting.trial import Trials
from dtl_dist.geometry.barycentric import differentiate
from dtl_dist.jit.compiled import Array

UNTESTED = Bending(Kernel(1.0, 0.03), 1.0)  # where there are too few sites to hold any out
_REACHES = (0.0, 0.3, 1.0, 3.0, 15.0, 200.0)
_NUGGETS = (0.0, 0.002, 0.03, 0.3)
_FIRST_NUGGET = 0.002  # with which the reaches are compared
_WORTH_BENDING = 0.9995  # of the flat surface's error: a smaller gain is chance
_SHARES = np.linspace(0, 1, 11)
Predictions = list[Array]  # for each fold


@dataclass(frozen=True)
class Scored:
    bending: Bending
    error: float


def _lowest(candidates: list[Scored]) -> Scored:
    """The first of the best. Rounding must not choose, or the data's units would."""
    return min(candidates, key=lambda each: float(f"{each.error:.7g}") + 1e-20)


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
        shares = _SHARES if self.may_be_flat else _SHARES[1:]
        scored = [Scored(Bending(kernel, round(float(share), 1)), error_at(share)) for share in shares]
        best = _lowest(scored)
        return scored[0] if self.may_be_flat and best.error > _WORTH_BENDING * scored[0].error else best

    def _best_kernel(self, score: Callable[[list[Kernel]], list[Scored]]) -> Scored:
        """The reach first, and then the nugget with the two best reaches."""
        first = score([Kernel(reach, _FIRST_NUGGET) for reach in _REACHES])
        reaches = [each.bending.kernel.reach for each in sorted(first, key=lambda each: float(f"{each.error:.7g}"))[:2]]
        more = [Kernel(reach, nugget) for reach in reaches for nugget in _NUGGETS if nugget != _FIRST_NUGGET]
        return _lowest(first + score(more))

    def score_near(self, psi: list[Array], fitted: bool, kernels: list[Kernel]) -> list[Scored]:
        """Each kernel at its best share, on the scattered sites."""
        folds = self.trials.scattered
        flat = np.concatenate([fold.flat(values) for fold, values in zip(folds, psi, strict=True)])
        scored = []
        for kernel, bent in zip(kernels, map(np.concatenate, self._bends(folds, psi, kernels)), strict=True):

            def error_at(share: float, bent: Array = bent) -> float:
                return self.trials.error(folds, [flat + share * bent], fitted)

            scored.append(self._best_share(kernel, error_at))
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
