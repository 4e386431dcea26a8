"""Vecchia's (1988) conditionals: sites in a random order, each predicted from its nearest earlier ones.

Early sites have distant neighbours and late ones close ones, so taking equally many from each doubling of the rank
tests every distance, from the spacing to the whole map (Guinness 2018).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.graph import LARGEST_PATCH, Graph, Members, PatchSize
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import lengths
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.replies import Kriged
from dtl_dist.numerics.kriging.simple import krige
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.learning.minimise import Misfit
from dtl_dist.numerics.learning.sites import Sites
from dtl_dist.numerics.learning.tuning import Likelihood
from dtl_dist.numerics.weights import is_usable, usual_weight

WIDE_PATCH = PatchSize(4, LARGEST_PATCH)  # in a plane, so many rings fill it


def _quota(sizes: Array, most: int) -> int:
    """The most conditionals that each doubling may give, so that all give no more than are wanted."""
    quotas = np.arange(1, most + 1)
    return int(quotas[np.minimum(quotas[:, None], sizes).sum(axis=1) <= most].max(initial=1))


def _earlier_neighbours(points: Array, doublings: Array, cell: float, most: int) -> tuple[Array, Members]:
    """Choose the sites to test, from points in their random order, and find the members of each one's patch."""
    from scipy.spatial import KDTree

    ends = np.r_[np.flatnonzero(np.diff(doublings)) + 1, len(points)]
    starts = np.r_[1, ends[:-1]]
    quota = _quota(ends - starts, most)
    tested, neighbours = [], []
    for start, end in zip(starts[starts < ends], ends[starts < ends], strict=True):
        some = start + np.arange(min(quota, end - start)) * (end - start) // min(quota, end - start)
        near = KDTree(points[:end], balanced_tree=False).query(points[some], range(1, Likelihood.sought + 1))[1]
        near = np.take_along_axis(near, np.argsort(near >= some[:, None], axis=1, kind="stable"), axis=1)
        tested.append(some)
        neighbours.append(near[:, : Likelihood.neighbours])
    sites, near = np.concatenate(tested), np.concatenate(neighbours)
    is_earlier = near < sites[:, None]
    near = np.where(is_earlier, near, np.where(is_earlier[:, :1], near[:, :1], 0)).astype(np.int32)
    # A site far closer to another than is usual may be its copy, which would say that there is no noise.
    is_apart = lengths(points[near[:, 0]] - points[sites]) > cell
    kept = is_apart if is_apart.any() else ~is_apart
    return sites[kept], Members(near[kept], np.maximum(is_earlier[kept].sum(axis=1), 1).astype(np.int32))


def _earlier_in_rings(graph: Graph, order: Array, cell: float, most: int) -> tuple[Array, Members]:
    """Choose the sites to test and their members among the rings of a graph's sites, in this order. Rings hold no long
    distances, and cross no line.
    """
    count = min(len(order), most)
    tested = np.arange(count) * len(order) // count
    ranks = np.full(len(graph.points), len(order), np.int32)
    ranks[order] = np.arange(len(order))
    near = ranks[graph.members(order[tested], WIDE_PATCH).sites]
    distances = np.where(
        near < tested[:, None],
        lengths(graph.points[order[near % len(order)]] - graph.points[order[tested], None]),
        np.inf,
    )
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : Likelihood.neighbours]
    near, distances = (np.take_along_axis(each, nearest, axis=1) for each in (near, distances))
    is_earlier = np.isfinite(distances)
    kept = is_earlier[:, 0] & (distances[:, 0] > cell)
    return tested[kept], Members(
        np.where(is_earlier, near, near[:, :1])[kept], is_earlier[kept].sum(axis=1, dtype=np.int32)
    )


@dataclass(frozen=True)
class Predicted:
    """The conditionals as one variogram predicts them, with each field's likeliest mean."""

    misfit: Misfit  # (conditionals, fields)
    means: Array
    kriged: Kriged  # with means of 0


@dataclass(frozen=True)
class Conditionals:
    """The conditionals of some fields whose readings have the same weights, and two sites at least."""

    points: Array
    sites: SiteValues  # less ``centres``, over ``spreads``
    centres: Array
    spreads: Array  # the standard deviation of each field's readings, or 1 if they are all equal
    weight: float  # of a usual site
    spacing: float
    tested: Array  # the site of each conditional
    members: Members
    doublings: Array  # of each conditional, numbered from the coarsest

    @classmethod
    def of(
        cls, sample: Sites, fields: list[int], spacing: float, cell: float, most: int = Likelihood.most_conditionals
    ) -> Conditionals | None:
        """Make the conditionals of these fields, or None if too few sites have a reading."""
        weights = sample.weights(fields[0])
        if np.count_nonzero(weights) < 2:
            return None
        usual = usual_weight(weights)
        order = np.argsort(sample.ranks, kind="stable")
        order = order[is_usable(weights[order], usual)]
        if len(order) < 2:
            return None
        points = sample.points[order]
        values = sample.observations.value[order, 0][:, fields]
        shares = np.minimum(weights[order], usual)[:, None] / np.minimum(weights[order], usual).sum()
        centres = values[0] + (shares * (values - values[0])).sum(axis=0)
        spreads = np.ptp(values, axis=0) + (np.ptp(values, axis=0) == 0)  # first, so that squares cannot overflow
        spreads = spreads * np.sqrt((shares * ((values - centres) / spreads) ** 2).sum(axis=0))
        spreads = np.where(spreads > 0, spreads, 1.0)
        noise = None if (weights[order] == usual).all() else usual / weights[order]
        sites = SiteValues((values - centres) / spreads, np.zeros(len(fields)), noise)
        doublings = np.frexp(sample.ranks[order].astype(float))[1]
        found = None if sample.graph is None else _earlier_in_rings(sample.graph, order, cell, most)
        if found is None or len(found[0]) < Likelihood.fewest_in_rings:
            found = _earlier_neighbours(points, doublings, cell, most)
        tested, members = found
        numbers = np.unique(doublings[tested], return_inverse=True)[1]
        return cls(points, sites, centres, spreads, usual, spacing, tested, sites.usable(members), numbers)

    def first_field(self) -> Conditionals:
        sites = SiteValues(self.sites.values[:, :1].copy(), self.sites.means[:1], self.sites.noise)
        return replace(self, sites=sites, centres=self.centres[:1], spreads=self.spreads[:1])

    @cached_property
    def extent(self) -> float:
        """The diagonal of the sites' box, in spacings."""
        return float(lengths(np.ptp(self.points, axis=0))) / self.spacing

    @cached_property
    def steps(self) -> Array:
        """The distances from the tested sites to their first neighbours, in spacings."""
        return lengths(self.points[self.members.sites[:, 0]] - self.points[self.tested]) / self.spacing

    @property
    def step(self) -> float:
        return float(np.median(self.steps[self.doublings >= self.doublings.max() - 1]))

    @cached_property
    def noise(self) -> Array:
        """Each tested site's share of the nugget, as (conditionals, 1)."""
        return np.ones((len(self.tested), 1)) if self.sites.noise is None else self.sites.noise[self.tested, None]

    def predict(self, variogram: Variogram) -> Predicted:
        """Predict each tested site from its neighbours. The means are those of generalised least squares."""
        slots = np.arange(len(self.tested))
        kriged = krige(self.points, self.sites, self.members, self.spacing, variogram, self.points[self.tested], slots)
        variances = kriged.variance[:, None] + variogram.nugget * self.noise
        errors = self.sites.values[self.tested] - kriged.values
        share = kriged.mean_weight[:, None]
        information = (share**2 / variances).sum() + Misfit(errors, variances).factor / Likelihood.mean_in_doubt
        means = (share * errors / variances).sum(axis=0) / information
        return Predicted(Misfit(errors - share * means, variances), means, kriged)
