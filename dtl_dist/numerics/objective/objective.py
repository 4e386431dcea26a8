"""The objective in the units that the optimiser works in: each field in units of its own noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.numerics.sampling import Ranking, shares_of

NOISE_TILT = 1.0  # how far noise across a typical simplex tilts it; less blurs cliffs
_FOLD_SHIFT = 0.3819660113  # of the folds' lattice: another than the windows', so that the two are unrelated


def probability(psi: Array, log_odds: bool) -> Array:
    """Return the probability of one class against the rest. Ψ is half the log-odds, or else a mean of the labels ±1."""
    return 1 / (1 + np.exp(-2 * psi)) if log_odds else np.clip(0.5 + 0.5 * psi, 0, 1)


@dataclass(frozen=True)
class HoldOut:
    """Each fold holds out a share of a lattice's cells, by a hash, so units, tiles and row order play no part."""

    origin: Array
    cell: float = 1.0
    share: float = 1.0
    folds: int = 0
    group_folds: int = 0  # more, which hold out whole groups

    def held(self, points: Array, group_fold: Array | None) -> Array:
        """Tell, as (sites, subsets), whether each subset leaves the site out.

        Subset 0 has all; then comes one for each fold. In a trial, a site's group is the number of its fold.
        """
        ranks = Ranking(self.origin, self.cell, _FOLD_SHIFT).ranks(points)
        fold = (shares_of(ranks) / self.share).astype(np.int64)
        held = fold[:, None] == np.arange(-1, self.folds)
        return held if group_fold is None else np.hstack([held, group_fold[:, None] == np.arange(self.group_folds)])


@dataclass(frozen=True)
class Objective:
    """What is minimised, and in which units."""

    loss: str
    classify: bool
    weighted: bool
    centre: Array  # (k,): a field is (y - centre) / noise
    noise: Array
    spread: Array  # the range of each field, in noise units
    height: float  # of a typical simplex
    hold_out: HoldOut

    @property
    def tilt(self) -> Array:
        """The factor that turns the gradient of a field in noise units into the slope of a normal."""
        return np.full(len(self.noise), NOISE_TILT * self.height) if self.weighted else self.noise

    @property
    def loss_unit(self) -> Array:
        """The unit of each field's loss.

        The paper's objective is in the data's units; the weighted one has none.
        """
        return np.ones(len(self.noise)) if self.weighted else self.noise ** (1 if self.loss == "absolute" else 2)

    def of_fields(self, fields: list[int]) -> Objective:
        return replace(self, centre=self.centre[fields], noise=self.noise[fields], spread=self.spread[fields])

    def normalised(self, values: Array) -> Array:
        """Put values in noise units. A blank, which has no weight, becomes 0."""
        normalised = (values - self.centre) / self.noise
        normalised[np.isnan(normalised)] = 0
        return normalised

    def in_subsets(self, observations: Observations, points: Array) -> Observations:
        """Give the observations a subset for each fold. Coarse levels have them already."""
        if not self.hold_out.folds or observations.weight.shape[1] > 1:
            return observations
        return observations.holding_out(self.hold_out.held(points, observations.group))

    def held_out_losses(self, psi: Array, value: Array, fitted: bool) -> Array:
        """Return the validation error of each site and field. Classes are scored by Brier's rule."""
        if self.classify:
            return (probability(psi, fitted and self.loss == "exponential") - 0.5 - 0.5 * value) ** 2
        return np.abs(psi - self.normalised(value)) ** (1 if self.loss == "absolute" else 2)
