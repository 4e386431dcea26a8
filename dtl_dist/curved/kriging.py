"""Patches with a sill: simple kriging. One solve gives a patch's bends, their gradients and its variances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dtl_dist.curved.located import Located, PatchBatch
from dtl_dist.curved.patches import Bends, SiteValues, in_lanes, scratch_for
from dtl_dist.curved.turns import answer_pairs
from dtl_dist.curved.variogram import Variogram
from dtl_dist.geometry.exact import dim_of
from dtl_dist.geometry.graph import LARGEST_PATCH, Members
from dtl_dist.geometry.rows import group_by
from dtl_dist.jit.compiled import Array, for_kernel

_BUSY_CLASSES = 3  # to each doubling of a lane's pairs, so that up to five each count is a class of its own
_NEAREST = 32  # members of a patch that has no mesh to find them by, as many as two rings in a plane may have
_MOST_PAIRS = 1024  # of one lane. A patch with more is solved in several, which costs a tenth of their turns at most


@dataclass(frozen=True)
class Kriged:
    """This holds what one patch says of each query."""

    values: Array  # (queries, fields), with no limit on the overshoot
    variance: Array  # (queries,): of the field there, without a reading's noise, in units of γ(1)
    mean_weight: Array  # (queries,): the share of the mean in the value
    limits: Array  # (queries, fields, 2): see Bends
    roughness: Array  # (queries, fields)

    @property
    def limited(self) -> Array:
        """These are the values within their patch's limits."""
        return np.clip(self.values, self.limits[:, :, 0], self.limits[:, :, 1])


@dataclass(frozen=True)
class Wanted:
    """This says what patches are asked for."""

    variances: bool = False
    bends: bool = False
    slopes: Array | None = None  # (queries, corners, p): those of the weights, for the gradients of the bends

    @property
    def slopes_array(self) -> Array:
        """These are the slopes as kernels take them."""
        return np.empty((0, 0, 0)) if self.slopes is None else for_kernel(self.slopes)


class Replies(NamedTuple):
    """These are the outputs of the kernels, with no rows where they were not wanted: see Kriged and Bends."""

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
        """List the shape of each."""
        kriged, bent, sloped = (pairs * flag for flag in (wanted.variances, wanted.bends, wanted.slopes is not None))
        of_patches = [(patches, fields, 2), (patches, fields)]
        of_kriged = [(kriged, fields), (kriged,), (kriged,)]
        return [*of_patches, *of_kriged, (bent, fields), (bent, fields), (sloped, fields, p)]

    def kriged(self, slots: Array) -> Kriged:
        """Return the variances and what goes with them, with a row for each pair."""
        limits, roughness = (each.take(slots.ravel(), axis=0) for each in (self.limits, self.roughness))
        return Kriged(self.estimates, self.variance, self.mean_weight, limits, roughness)

    def bent(self, slots: Array) -> Bends:
        """Return the bends and what goes with them."""
        values, at_corners, gradients = (
            each.reshape(-1, slots.shape[1], *each.shape[1:]) for each in (self.bends, self.at_corners, self.gradients)
        )
        return Bends(values, self.limits, gradients if len(gradients) else None, at_corners)


class Solver(Protocol):
    """A solver answers for the patches of some values, elsewhere than on the CPU."""

    batch_size: int  # queries times fields

    def answer(self, batch: PatchBatch, spacing: float, variogram: Variogram, wanted: Wanted) -> Replies:
        """Do what ``ask`` does."""


def _lanes(starts: Array, counts: Array) -> tuple[Array, Array]:
    """The patch of each lane, and the start and stop of its pairs."""
    repeats = -(-np.diff(starts) // _MOST_PAIRS)
    patches = np.repeat(np.arange(len(counts)), repeats)
    firsts = starts[patches] + _MOST_PAIRS * (np.arange(len(patches)) - (np.cumsum(repeats) - repeats)[patches])
    edges = np.append(firsts, starts[-1])
    # Lanes wait for the one with the most pairs, so those with about as many go together.
    busy = (_BUSY_CLASSES * np.log2(np.diff(edges))).astype(np.int32)
    order = in_lanes(busy * (LARGEST_PATCH + 1) + counts[patches])
    return patches[order], np.column_stack([edges[order], edges[order + 1]])


def _answer(
    points: Array, sites: SiteValues, members: Members, spacing: float, variogram: Variogram, located: Located,
    slots: Array, wanted: Wanted,
) -> Replies:  # fmt: skip
    count = len(members.counts)
    fields = sites.values.shape[1]
    pairs, starts = group_by(slots.ravel(), count)
    order, runs = _lanes(starts, members.counts)
    out = Replies(*map(np.empty, Replies.shapes(slots.size, count, fields, points.shape[1], wanted)))
    answer_pairs(
        points, *sites.for_kernel(), members.sites, members.counts, order, for_kernel(located.queries), pairs, runs,
        located.corners, located.weights, wanted.slopes_array, spacing, float(variogram.nugget),
        float(variogram.overshoot), variogram.terms(), scratch_for(members, fields), *out, dim_of(points),
    )  # fmt: skip
    return out


def ask(batch: PatchBatch, sites: SiteValues, spacing: float, variogram: Variogram, wanted: Wanted) -> Replies:
    """Solve a batch's patches, and ask each about its queries."""
    if sites.device is not None:
        return sites.device.answer(batch, spacing, variogram, wanted)
    members = sites.usable(batch.members)
    return _answer(batch.graph.points, sites, members, spacing, variogram, batch.located, batch.slots, wanted)


def krige(
    points: Array, sites: SiteValues, members: Members, spacing: float, variogram: Variogram, queries: Array,
    slots: Array,
) -> Kriged:  # fmt: skip
    """Ask patch ``slots[i]`` about query i. Every patch must be asked, and its members be ``usable``."""
    located = Located.at_sites(queries, members.sites[slots, 0])
    return _answer(points, sites, members, spacing, variogram, located, slots, Wanted(variances=True)).kriged(slots)


def nearest_members(points: Array, sites: Array, with_itself: bool) -> Members:
    """Make a patch for each of some of the points, from those nearest to it."""
    from scipy.spatial import KDTree

    ranks = range(1 if with_itself else 2, min(_NEAREST, len(points)) + 1)
    near = KDTree(points, balanced_tree=False).query(points[sites], ranks)[1].astype(np.int32)
    return Members(near, np.full(len(near), len(ranks), np.int32))
