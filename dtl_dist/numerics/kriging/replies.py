"""What patches are asked, and what they answer, on the CPU or a GPU."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dtl_dist.numerics.jit.compiled import Array, for_kernel
from dtl_dist.numerics.kriging.located import PatchBatch
from dtl_dist.numerics.kriging.variogram import Variogram


@dataclass(frozen=True)
class Bends:
    """How each corner's patch bends the simplex of each query, before any limit."""

    values: Array  # (queries, corners, fields)
    limits: Array  # (patches, fields, 2): the range of the members' values, widened by the overshoot
    gradients: Array | None = None  # (queries, corners, fields, p), if they were asked for
    at_corners: Array | None = None  # as the values: each patch's value at its own vertex, if it has a sill


@dataclass(frozen=True)
class Kriged:
    values: Array  # (queries, fields), with no limit on the overshoot
    variance: Array  # (queries,): of the field there, without a reading's noise, in units of γ(1)
    mean_weight: Array  # (queries,): the share of the mean in the value
    limits: Array  # (queries, fields, 2): see Bends
    roughness: Array  # (queries, fields)

    @property
    def limited(self) -> Array:
        """The values within their patch's limits."""
        return np.clip(self.values, self.limits[:, :, 0], self.limits[:, :, 1])


@dataclass(frozen=True)
class Wanted:
    """What patches are asked for."""

    variances: bool = False
    bends: bool = False
    slopes: Array | None = None  # (queries, corners, p): those of the weights, for the gradients of the bends

    @property
    def slopes_array(self) -> Array:
        return np.empty((0, 0, 0)) if self.slopes is None else for_kernel(self.slopes)


class Replies(NamedTuple):
    """The outputs of the kernels, with no rows where they were not wanted: see Kriged and Bends."""

    limits: Array  # these two have a row for each patch, and the rest for each pair
    roughness: Array
    estimates: Array
    variance: Array
    mean_weight: Array
    bends: Array
    at_corners: Array
    gradients: Array

    @staticmethod
    def shapes(pairs: int, patches: int, fields: int, p: int, wanted: Wanted) -> list[tuple[int, ...]]:
        kriged, bent, sloped = (pairs * flag for flag in (wanted.variances, wanted.bends, wanted.slopes is not None))
        of_patches = [(patches, fields, 2), (patches, fields)]
        of_kriged = [(kriged, fields), (kriged,), (kriged,)]
        return [*of_patches, *of_kriged, (bent, fields), (bent, fields), (sloped, fields, p)]

    def kriged(self, slots: Array) -> Kriged:
        """Return the variances and what goes with them, with a row for each pair."""
        limits, roughness = (each.take(slots.ravel(), axis=0) for each in (self.limits, self.roughness))
        return Kriged(self.estimates, self.variance, self.mean_weight, limits, roughness)

    def bent(self, slots: Array) -> Bends:
        values, at_corners, gradients = (
            each.reshape(-1, slots.shape[1], *each.shape[1:]) for each in (self.bends, self.at_corners, self.gradients)
        )
        return Bends(values, self.limits, gradients if len(gradients) else None, at_corners)


class Solver(Protocol):
    """Answers for the patches of some values, elsewhere than on the CPU."""

    @property
    def batch_size(self) -> int:
        """The most queries times fields of a batch."""

    def answer(self, batch: PatchBatch, spacing: float, variogram: Variogram, wanted: Wanted) -> Replies:
        """Do what ``ask`` does."""

    def fit_tangents(self, vertices: Array, spacing: float) -> Array:
        """Do what the function of that name does, on two rings."""
