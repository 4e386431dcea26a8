"""How far the curved surface is from the flat one.

A patch *bends* a simplex by its own distance from the plane through its values at the corners. The bends of the
corners' patches are blended by the barycentric weights. So the surface is continuous, and passes through Ψ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from dtl_dist.numerics.geometry.graph import TWO_RINGS, Graph, PatchSize
from dtl_dist.numerics.jit.compiled import Array, kernel
from dtl_dist.numerics.kriging.located import Located, PatchBatch, lengths
from dtl_dist.numerics.kriging.patches import NOISIEST, SiteValues
from dtl_dist.numerics.kriging.quadratic import Tangents, quadratic_bends
from dtl_dist.numerics.kriging.replies import Bends, Kriged, Wanted
from dtl_dist.numerics.kriging.simple import ask, batches
from dtl_dist.numerics.kriging.trend import bends_with_trend
from dtl_dist.numerics.kriging.tuning import Gaps
from dtl_dist.numerics.kriging.variogram import TINY, Variogram


@kernel
def _limit(bends: Array, limits: Array, slots: Array, flat: Array, out: Array) -> None:
    for row in range(len(bends)):
        for corner in range(bends.shape[1]):
            for column in range(bends.shape[2]):
                low = min(limits[slots[row, corner], column, 0] - flat[row, column], 0.0)
                high = max(limits[slots[row, corner], column, 1] - flat[row, column], 0.0)
                bend = bends[row, corner, column]
                out[row, corner, column] = min(max(bend, low), high) if np.isfinite(bend) else 0.0


def _limited(batch: PatchBatch, bends: Bends, psi: Array) -> Array:
    """Two close sites that disagree could throw a patch far beyond anything that was observed."""
    out = np.empty_like(bends.values)
    _limit(bends.values, bends.limits, batch.slots, batch.located.interpolate(psi), out)
    return out


def _straight_at_creases(batch: PatchBatch, bends: Bends) -> Bends:
    """The patch of a vertex on a crease has members on both sides, so it does not bend."""
    if batch.graph.is_creased is not None:
        is_creased = batch.graph.is_creased[batch.located.corners]
        bends.values[is_creased] = 0
        if bends.gradients is not None:
            bends.gradients[is_creased] = 0
    return bends


@dataclass(frozen=True)
class FieldValues:
    psi: SiteValues
    readings: SiteValues | None = None  # only where a regime reads them
    _tangents: dict[float, Tangents] = field(default_factory=dict, init=False, repr=False)

    def tangents(self, graph: Graph, spacing: float) -> Tangents:
        """Return those of Ψ on its graph, which are kept for later queries."""
        if spacing not in self._tangents:
            self._tangents[spacing] = Tangents(graph, self.psi, spacing)
        return self._tangents[spacing]


@dataclass(frozen=True)
class _Faded:
    excess: Array  # (..., fields): what Ψ has there beyond the corner's own patch
    steps: Array  # (..., p): from it to the query, stretched and in spacings
    lost: Array  # the share of that excess which does not reach the query


@dataclass(frozen=True)
class Regime:
    """How patches are made, and how much of their bend is used."""

    variogram: Variogram
    share: float  # of its bend that is used, from 0 to 1
    size: PatchSize = TWO_RINGS
    of_readings: bool = False  # whether the patches krige the readings, and not Ψ
    # What Ψ has beyond its own patch at a corner is halved where γ reaches this. With None it spans the simplex.
    fading: float | None = None
    is_quadratic: bool = False  # whether the quadratic bend stands in for the patches. It keeps only their overshoot

    def __str__(self) -> str:
        if not self.share:
            return "share 0, flat"
        if self.is_quadratic:
            return f"share {self.share:g}, quadratic, overshoot {self.variogram.overshoot:.3g}"
        members = f", {self.size.most} members" if self.size.most else ""
        return f"share {self.share:g}, {self.variogram}{members}"

    def source(self, fields: FieldValues) -> SiteValues:
        return (fields.readings if self.of_readings else None) or fields.psi

    def _solved(self, batch: PatchBatch, fields: FieldValues, spacing: float, slopes: Array | None = None) -> Bends:
        source = self.source(fields)
        if self.is_quadratic:
            tangents = fields.tangents(batch.graph, spacing)
            bends = quadratic_bends(batch, fields.psi.values, tangents, self.variogram.overshoot, slopes)
        elif self.variogram.range is None:
            bends = bends_with_trend(batch, source, spacing, self.variogram, slopes)
        else:
            bends = ask(batch, source, spacing, self.variogram, Wanted(bends=True, slopes=slopes)).bent(batch.slots)
        return _straight_at_creases(batch, bends)

    def _faded(self, batch: PatchBatch, bends: Bends, fields: FieldValues, spacing: float) -> _Faded:
        assert self.fading is not None and bends.at_corners is not None
        some = batch.located
        excess = fields.psi.values[some.corners] - bends.at_corners
        if (noise := self.source(fields).noise) is not None:
            excess[noise[some.corners] >= NOISIEST] = 0  # such a site is no member of its own patch
        if batch.graph.is_creased is not None:  # whose patches do not bend
            excess[batch.graph.is_creased[some.corners]] = 0
        steps = self.variogram.stretched((some.queries[:, None] - batch.graph.points[some.corners]) / spacing)
        apart = self.variogram.at(lengths(steps))
        return _Faded(excess, steps, apart / (apart + self.fading))

    def _blended(self, batch: PatchBatch, bends: Bends, fields: FieldValues, spacing: float) -> Array:
        out = batch.located.blend(_limited(batch, bends, fields.psi.values))
        if self.fading is not None:
            faded = self._faded(batch, bends, fields, spacing)
            out -= batch.located.blend(faded.excess * faded.lost[:, :, None])
        return out

    def bend_batch(self, batch: PatchBatch, fields: FieldValues, spacing: float) -> Array:
        """Work out the whole bends (queries, fields) of one batch."""
        return self._blended(batch, self._solved(batch, fields, spacing), fields, spacing)

    def bend_and_krige(self, batch: PatchBatch, fields: FieldValues, spacing: float) -> tuple[Array, Kriged]:
        """Work out one batch's whole bends, and from the same solve the variances. The variogram must have a sill."""
        replies = ask(batch, self.source(fields), spacing, self.variogram, Wanted(variances=True, bends=True))
        bends = _straight_at_creases(batch, replies.bent(batch.slots))
        return self._blended(batch, bends, fields, spacing), replies.kriged(batch.slots)

    def bends(self, graph: Graph, fields: FieldValues, located: Located, spacing: float) -> Array:
        """Work out the whole bends (queries, fields), whatever the share."""
        out = np.empty((len(located.queries), fields.psi.values.shape[1]))
        for batch in batches(graph, located, self.source(fields), self.size):
            out[batch.rows] = self.bend_batch(batch, fields, spacing)
        return out

    def _gradients(self, batch: PatchBatch, bends: Bends, fields: FieldValues, slopes: Array, spacing: float) -> Array:
        assert bends.gradients is not None
        some = batch.located
        corners = range(some.corners.shape[1])
        flat_gradient = some.flat_gradients(fields.psi.values, slopes)
        limited = _limited(batch, bends, fields.psi.values)[..., None]
        at_limit = -flat_gradient[:, None] * (limited != 0)
        out = some.blend(np.where(limited == bends.values[..., None], bends.gradients, at_limit))
        out += reduce(np.add, (limited[:, k] * slopes[:, None, k] for k in corners))
        if self.fading is not None:
            faded = self._faded(batch, bends, fields, spacing)
            growth = (1 - faded.lost[:, :, None]) ** 2 / self.fading * self.variogram.gradient(faded.steps) / spacing
            each = faded.lost[:, :, None] * slopes + some.weights[:, :, None] * growth
            out -= reduce(np.add, (faded.excess[:, k, :, None] * each[:, None, k] for k in corners))
        return out

    def bend_gradients(
        self, graph: Graph, fields: FieldValues, located: Located, slopes: Array, spacing: float
    ) -> tuple[Array, Array]:
        """Work out the whole bends and their gradients (queries, fields, p). ``slopes`` are those of the weights."""
        gradients = np.empty((len(located.queries), fields.psi.values.shape[1], graph.points.shape[1]))
        bent = np.empty(gradients.shape[:2])
        for batch in batches(graph, located, self.source(fields), self.size):
            bends = self._solved(batch, fields, spacing, slopes[batch.rows])
            bent[batch.rows] = self._blended(batch, bends, fields, spacing)
            gradients[batch.rows] = self._gradients(batch, bends, fields, slopes[batch.rows], spacing)
        return bent, gradients


def _way_out(graph: Graph, located: Located, spacing: float, gaps_from: float) -> Array:
    """From 0 among the sites to 1 in a gap."""
    return np.clip((located.mean_distance(graph.points) / spacing - gaps_from) / (Gaps.full - gaps_from), 0, 1)


def gap_shares(graph: Graph, located: Located, spacing: float, gaps_from: float = Gaps.begin) -> Array:
    """Tell how far each query is into a gap: from 0 among the sites, smoothly up to 1."""
    way = _way_out(graph, located, spacing, gaps_from)
    return way * way * (3 - 2 * way)


class _Bent(NamedTuple):
    regime: Regime
    rows: Array
    shares: Array  # of its bend, at those
    growth: float  # of that share, with the share of the gap


@dataclass(frozen=True)
class Curving:
    """How a model's simplices are bent: by one regime among the sites, and by another across gaps."""

    spacing: float
    near: Regime
    far: Regime | None = None  # None if the first serves everywhere
    gaps_from: float = Gaps.begin

    def __str__(self) -> str:
        return str(self.near) if self.far is None else f"among the sites, {self.near}; in gaps, {self.far}"

    @property
    def regimes(self) -> list[Regime]:
        """The one or two regimes, that among the sites first."""
        return [self.near] if self.far is None else [self.near, self.far]

    def _parts(self, graph: Graph, located: Located) -> Iterator[_Bent]:
        is_one = self.far is None
        far = np.zeros(len(located.queries)) if is_one else gap_shares(graph, located, self.spacing, self.gaps_from)
        for regime, shares, sign in zip(self.regimes, (1 - far, far), (0 if is_one else -1, 1), strict=False):
            rows = np.flatnonzero(shares)
            if regime.share and len(rows):
                yield _Bent(regime, rows, regime.share * shares[rows], sign * regime.share)

    def bend(self, graph: Graph, fields: FieldValues, located: Located) -> Array:
        """Work out what to add to the flat surface, as (queries, fields)."""
        out = np.zeros((len(located.queries), fields.psi.values.shape[1]))
        for regime, rows, shares, _ in self._parts(graph, located):
            some = located if len(rows) == len(out) else located.take(rows)
            out[rows] += shares[:, None] * regime.bends(graph, fields, some, self.spacing)
        return out

    def bend_gradients(self, graph: Graph, fields: FieldValues, located: Located, slopes: Array) -> tuple[Array, Array]:
        """Work out what ``bend`` does, and its gradients (queries, fields, p).

        ``slopes`` (queries, p + 1, p) are those of the weights.
        """
        distances = located.distances(graph.points)[:, :, None]
        directions = (located.queries[:, None] - graph.points[located.corners]) / (distances + TINY)
        outwards = located.blend(directions) + reduce(np.add, (distances * slopes).transpose(1, 0, 2))
        way = _way_out(graph, located, self.spacing, self.gaps_from)
        gap_gradients = (6 * way * (1 - way) / (self.spacing * (Gaps.full - self.gaps_from)))[:, None] * outwards
        out = np.zeros((len(located.queries), fields.psi.values.shape[1], graph.points.shape[1]))
        bend = np.zeros(out.shape[:2])
        for regime, rows, shares, growth in self._parts(graph, located):
            bent, gradients = regime.bend_gradients(graph, fields, located.take(rows), slopes[rows], self.spacing)
            bend[rows] += shares[:, None] * bent
            out[rows] += shares[:, None, None] * gradients
            out[rows] += growth * bent[:, :, None] * gap_gradients[rows, None]
        return bend, out
