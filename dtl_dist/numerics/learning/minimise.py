"""The one search for scales and variograms: Fisher's method of scoring, with Levenberg's damping."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning.tuning import FisherScoring
from dtl_dist.numerics.threads import Mapper

_LEAST_SQUARE = 1e-28  # errors are of values near 1, so less than this is rounding


@dataclass(frozen=True)
class Misfit:
    """Errors (sites, ...), with variances that are known up to one factor."""

    errors: Array
    variances: Array

    @property
    def factor(self) -> Array:
        return np.asarray(np.mean(self.errors**2 / self.variances, axis=0) + _LEAST_SQUARE)

    @property
    def deviance(self) -> Array:
        """Minus twice the log-likelihood with that factor, up to a constant."""
        return np.asarray(len(self.errors) * np.log(self.factor) + np.log(self.variances).sum(axis=0))


@dataclass(frozen=True)
class Prior:
    """Bounds on each parameter, and a centre that it is weakly drawn to where the data say little."""

    centre: Array
    width: Array  # a standard deviation
    low: Array
    high: Array

    def deviance(self, at: Array) -> float:
        return float((((at - self.centre) / self.width) ** 2).sum())

    def first(self, count: int) -> Prior:
        return Prior(*(array[:count] for array in vars(self).values()))


@dataclass(frozen=True)
class Minimum:
    """The best parameters that were found."""

    at: Array
    misfit: Misfit
    deviance: float  # with the prior's


class Quadratic(NamedTuple):
    """A deviance near some parameters."""

    gradient: Array
    information: Array  # its expected second derivatives


class Criterion(Protocol):
    """What a search minimises, within bounds on its parameters."""

    @property
    def low(self) -> Array: ...

    @property
    def high(self) -> Array: ...

    def tried(self, at: Array) -> Minimum: ...

    def around(self, best: Minimum) -> Quadratic | None:
        """Approximate the deviance, or return None where it is not finite."""


def _step(at: Array, shape: Quadratic, criterion: Criterion) -> Array:
    gradient, information = shape
    is_free = np.where(gradient > 0, at > criterion.low, at < criterion.high)
    # Damping, as Levenberg's, shortens the step along what the data leave open, and not along the rest.
    step = np.zeros(len(gradient))
    damping = 0.0
    while is_free.any():
        damped = information[is_free][:, is_free] + damping * np.eye(is_free.sum())
        step[is_free] = -np.linalg.lstsq(damped, gradient[is_free], rcond=None)[0]
        if not np.abs(step).max() > FisherScoring.longest_step:
            break
        damping = max(2 * damping, 1 / FisherScoring.longest_step**2)
    return step


def minimise(criterion: Criterion, starts: list[Array], rounds: int, each: Mapper) -> Minimum:
    """Go downhill from the best of the starts, for so many rounds at most. ``each`` maps a function over a list."""

    def tried(at: Array) -> Minimum:
        rounded = np.round(at / FisherScoring.grain) * FisherScoring.grain
        return criterion.tried(np.clip(rounded, criterion.low, criterion.high))

    best = min(each(tried, starts), key=lambda found: round(found.deviance, 3))
    for _ in range(rounds):
        if (shape := criterion.around(best)) is None:
            break
        step = _step(best.at, shape, criterion)
        shorter = (tried(best.at + step / 3**shrinking) for shrinking in range(FisherScoring.shrinkings))
        better = next((found for found in shorter if found.deviance < best.deviance - FisherScoring.settled), None)
        if better is None:
            break
        best = better
    return best


@dataclass(frozen=True)
class ByDifferences:
    """The deviance of a misfit under a normal prior, whose derivatives are taken by differences."""

    misfit: Callable[[Array], Misfit]
    prior: Prior
    each: Mapper

    @property
    def low(self) -> Array:
        return self.prior.low

    @property
    def high(self) -> Array:
        return self.prior.high

    def tried(self, at: Array) -> Minimum:
        found = self.misfit(at)
        deviance = float(found.deviance) + self.prior.deviance(at)
        return Minimum(at, found, deviance if np.isfinite(deviance) else np.inf)

    def around(self, best: Minimum) -> Quadratic | None:
        moved = self.each(self.tried, list(best.at + FisherScoring.difference * np.eye(len(best.at))))
        if not np.isfinite([found.deviance for found in (best, *moved)]).all():
            return None
        errors, variances = best.misfit.errors, best.misfit.variances * best.misfit.factor
        of_errors = np.array([each.misfit.errors - errors for each in moved]) / FisherScoring.difference
        of_logs = np.log([each.misfit.variances / best.misfit.variances for each in moved]) / FisherScoring.difference
        of_logs -= of_logs.mean(axis=1, keepdims=True)
        gradient = (2 * of_errors * errors / variances - of_logs * errors**2 / variances).sum(axis=1)
        gradient += 2 * (best.at - self.prior.centre) / self.prior.width**2
        information = np.einsum("ir,jr->ij", 2 * of_errors / variances, of_errors)
        information += np.einsum("ir,jr->ij", of_logs, of_logs)
        return Quadratic(gradient, information + np.diag(2 / self.prior.width**2))
