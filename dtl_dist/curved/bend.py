"""How far the curved surface is from the flat one.

A patch *bends* a simplex by its own distance from the plane through its values at the corners. The bends of the
corners' patches are blended by the barycentric weights. So the surface is continuous, and passes through Ψ.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dtl_dist.curved.patches import NOISIEST, Patches, SiteValues, solve
from dtl_dist.curved.variogram import TINY, Variogram, gamma, stretch
from dtl_dist.geometry.barycentric import corner_weights
from dtl_dist.geometry.exact import dim_of
from dtl_dist.geometry.graph import LARGEST_PATCH, TWO_RINGS, Graph, Members, PatchSize
from dtl_dist.geometry.triangulate import MAX_DIMENSION
from dtl_dist.jit.compiled import Array, Dim, kernel, pointer, stack
from dtl_dist.jit.lanes import WIDTH, load, spread, store

_BATCH = 1 << 16  # queries times fields, whose patches are held at a time
_MOST_OFFSETS = MAX_DIMENSION * LARGEST_PATCH
_MOST_STEPS = MAX_DIMENSION * (MAX_DIMENSION + 1)
# In spacings from the corners: up to the first a query is among the sites, and from the second on in a gap.
_NEAR = 1.25
_FAR = 3.5


@dataclass(frozen=True)
class Located:
    """This holds queries in their simplices.

    Corners are in the order of their coordinates, so sums do not depend on tiles.
    """

    queries: Array
    corners: Array  # (queries, p + 1)
    weights: Array  # (queries, p + 1)

    @classmethod
    def of(cls, points: Array, simplices: Array, queries: Array, found: Array) -> Located:
        """Work out the corners and weights of queries, given the simplices that they were ``found`` in."""
        corners, weights = corner_weights(points, simplices, queries, found)
        return cls(queries, corners, weights)

    @classmethod
    def at_sites(cls, queries: Array, sites: Array) -> Located:
        """Give each query one site as its only corner, as those outside the hull have."""
        return cls(queries, sites[:, None], np.ones((len(queries), 1)))

    def take(self, rows: Array | slice) -> Located:
        """Return these rows."""
        return Located(self.queries[rows], self.corners[rows], self.weights[rows])

    def blend(self, values: Array) -> Array:
        """Blend values at each query's corners, (queries, p + 1, ...), into (queries, ...)."""
        weights = np.expand_dims(self.weights, tuple(range(2, values.ndim)))
        return reduce(np.add, (weights[:, k] * values[:, k] for k in range(weights.shape[1])))

    def interpolate(self, values: Array) -> Array:
        """Interpolate values at the mesh's points linearly, giving (queries, fields)."""
        return self.blend(values.take(self.corners, axis=0))

    def distances(self, points: Array) -> Array:
        """Measure the distances (queries, p + 1) to the corners."""
        return lengths(points.take(self.corners, axis=0) - self.queries[:, None])

    def mean_distance(self, points: Array) -> Array:
        """Blend the distances to the corners. This is 0 at a site, and continuous from one simplex to the next."""
        return self.blend(self.distances(points))


def lengths(vectors: Array) -> Array:
    """Measure vectors along the last axis. The sum runs in one order, so its bits do not depend on the shape."""
    return np.sqrt(reduce(np.add, (vectors[..., axis] ** 2 for axis in range(vectors.shape[-1]))))


@dataclass(frozen=True)
class PatchBatch:
    """This holds some of the queries, and the patches that they need."""

    graph: Graph
    rows: slice
    located: Located
    members: Members  # of the patches
    slots: Array  # (queries, corners): where each corner's patch is among those


def batches(graph: Graph, located: Located, fields: int, size: PatchSize = TWO_RINGS) -> Iterator[PatchBatch]:
    """Cut the queries into batches. Queries in curve order share their patches, so each is solved about once."""
    count = max(64, _BATCH // fields)
    slot_of = np.empty(len(graph.points), np.int32)
    for start in range(0, len(located.queries), count):
        rows = slice(start, start + count)
        some = located.take(rows)
        is_needed = np.zeros(len(graph.points), bool)
        is_needed[some.corners] = True
        vertices = np.flatnonzero(is_needed)
        slot_of[vertices] = np.arange(len(vertices))
        yield PatchBatch(graph, rows, some, graph.members(vertices, size), slot_of.take(some.corners))


@kernel
def _add_bends(
    points: Array, members: Array, counts: Array, coefficients: Array, limits: Array, flat: Array, queries: Array,
    corners: Array, weights: Array, slots: Array, spacing: float, terms: Array, out: Array, dim: Dim,
) -> None:  # fmt: skip
    """The lanes are a patch's members, of which there is room for a multiple of their number."""
    data = pointer(points)
    p = len(dim)
    most = members.shape[1]
    offsets = stack(_MOST_OFFSETS, np.float64)  # (p, most): of the members from the query, in spacings
    shares = stack(LARGEST_PATCH, np.float64)  # of each member's coefficient in the bend
    steps = stack(_MOST_STEPS, np.float64)  # (p, p + 1): likewise, of the corners
    shape = pointer(terms)
    shrink = 1 / spacing
    for row in range(len(queries)):
        for axis in range(p):
            for k in range(p + 1):
                steps[axis * (p + 1) + k] = (data[corners[row, k] * p + axis] - queries[row, axis]) * shrink
        if p == 2:
            stretch(steps, 0, p + 1, p + 1, shape)
        for corner in range(p + 1):
            patch = slots[row, corner]
            count = counts[patch]
            groups = (count + WIDTH - 1) // WIDTH
            sites = pointer(members[patch])
            for axis in range(p):
                here = queries[row, axis]
                for i in range(groups * WIDTH):
                    offsets[axis * most + i] = (data[sites[i] * p + axis] - here) * shrink
            if p == 2:
                stretch(offsets, 0, most, groups * WIDTH, shape)
            for group in range(groups):
                total = spread(0.0)
                for k in range(p + 2):  # the corners, and then the query
                    squared = spread(0.0)
                    for axis in range(p):
                        step = load(offsets, axis * most // WIDTH + group)
                        if k <= p:
                            step -= spread(steps[axis * (p + 1) + k])
                        squared += step * step
                    total += spread(weights[row, k] if k <= p else -1.0) * gamma(squared, shape)
                store(shares, group, total)
            for field in range(out.shape[1]):
                factors = pointer(coefficients[patch, field])
                bend = 0.0
                for i in range(count):
                    bend += factors[i] * shares[i]
                # Two close sites that disagree could throw the patch far beyond anything that was observed.
                low = min(limits[patch, field, 0] - flat[row, field], 0.0)
                high = max(limits[patch, field, 1] - flat[row, field], 0.0)
                out[row, field] += weights[row, corner] * (min(max(bend, low), high) if np.isfinite(bend) else 0.0)


def bend_batch(batch: PatchBatch, patches: Patches, flat: Array, spacing: float, variogram: Variogram) -> Array:
    """Work out the bends (queries, fields) of a batch's solved patches, given the flat surface there."""
    out = np.zeros_like(flat)
    some = batch.located
    members = patches.members
    _add_bends(
        batch.graph.points, members.sites, members.counts, patches.coefficients, patches.limits, flat, some.queries,
        some.corners, some.weights, batch.slots, spacing, variogram.terms(), out, dim_of(some.queries),
    )  # fmt: skip
    return out


def _patch_at(
    batch: PatchBatch, patches: Patches, corner: int, at: Array, spacing: float, variogram: Variogram
) -> tuple[Array, Array]:
    """Without its linear part: the value (queries, fields) of a corner's patch, and its gradient (..., p)."""
    slots = batch.slots[:, corner]
    value = np.zeros((len(slots), patches.limits.shape[1]))
    gradient = np.zeros((*value.shape, at.shape[1]))
    reach = variogram.reach
    for member in range(patches.members.counts.max()):
        steps = variogram.stretched((at - batch.graph.points[patches.members.sites[slots, member]]) / spacing)
        r = lengths(steps)
        below = r + reach + TINY + variogram.levelling * r * r
        factors = (1 + reach + variogram.levelling) * patches.coefficients[slots, :, member]
        value -= factors * (r * r / below)[:, None]
        slope = np.where(r > 0, (r + 2 * reach) / below**2, 0) / spacing
        gradient -= factors[:, :, None] * (slope[:, None] * variogram.stretched(steps))[:, None]
    return value, gradient


@dataclass(frozen=True)
class FieldValues:
    """These are some fields at the points of a graph."""

    psi: SiteValues
    readings: SiteValues | None = None  # only where a regime reads them


@dataclass(frozen=True)
class _Faded:
    """For each corner of each query:"""

    excess: Array  # (..., fields): what Ψ has there beyond the corner's own patch
    steps: Array  # (..., p): from it to the query, stretched and in spacings
    lost: Array  # the share of that excess which does not reach the query


@dataclass(frozen=True)
class Regime:
    """A regime says how patches are made, and how much of their bend is used."""

    variogram: Variogram
    share: float  # of its bend that is used, from 0 to 1
    size: PatchSize = TWO_RINGS
    of_readings: bool = False  # whether the patches krige the readings, and not Ψ
    # What Ψ has beyond its own patch at a corner is halved where γ reaches this. With None it spans the simplex.
    fading: float | None = None

    def __str__(self) -> str:
        return f"share {self.share:g}, {self.variogram}"

    def source(self, fields: FieldValues) -> SiteValues:
        """Return the values that the patches interpolate."""
        return (fields.readings if self.of_readings else None) or fields.psi

    def _solved(
        self, graph: Graph, fields: FieldValues, located: Located, spacing: float
    ) -> Iterator[tuple[PatchBatch, Patches]]:
        for batch in batches(graph, located, fields.psi.values.shape[1], self.size):
            yield batch, solve(graph.points, self.source(fields), batch.members, spacing, self.variogram)

    def _faded(self, batch: PatchBatch, patches: Patches, fields: FieldValues, spacing: float) -> _Faded:
        assert self.fading is not None
        source = self.source(fields)
        vertices = batch.members.sites[:, 0]
        # A patch misses a member's value by its nugget times its coefficient.
        slots = (patches.members.sites == vertices[:, None]).argmax(axis=1)
        is_member = patches.members.sites[np.arange(len(slots)), slots] == vertices
        nuggets = self.variogram.nugget * (
            1 if source.noise is None else np.minimum(source.noise[vertices, None], NOISIEST)
        )
        misses = nuggets * patches.coefficients[np.arange(len(slots)), :, slots]
        excess = np.where(is_member[:, None], fields.psi.values[vertices] - source.values[vertices] + misses, 0)
        some = batch.located
        steps = self.variogram.stretched((some.queries[:, None] - batch.graph.points[some.corners]) / spacing)
        apart = self.variogram.at(lengths(steps))
        return _Faded(excess[batch.slots], steps, apart / (apart + self.fading))

    def bends(self, graph: Graph, fields: FieldValues, located: Located, spacing: float) -> Array:
        """Work out the whole bends (queries, fields), whatever the share."""
        out = np.zeros((len(located.queries), fields.psi.values.shape[1]))
        for batch, patches in self._solved(graph, fields, located, spacing):
            flat = batch.located.interpolate(fields.psi.values)
            out[batch.rows] = bend_batch(batch, patches, flat, spacing, self.variogram)
            if self.fading is not None:
                faded = self._faded(batch, patches, fields, spacing)
                out[batch.rows] -= batch.located.blend(faded.excess * faded.lost[:, :, None])
        return out

    def bend_gradients(
        self, graph: Graph, fields: FieldValues, located: Located, slopes: Array, spacing: float
    ) -> tuple[Array, Array]:
        """Work out the whole bends and their gradients (queries, fields, p). ``slopes`` are those of the weights."""
        psi = fields.psi.values
        out = np.zeros((len(located.queries), psi.shape[1], graph.points.shape[1]))
        bent = np.empty(out.shape[:2])
        size = located.corners.shape[1]
        for batch, patches in self._solved(graph, fields, located, spacing):
            some = batch.located
            at_corners = psi.take(some.corners, axis=0)
            flat = some.blend(at_corners)
            bent[batch.rows] = bend_batch(batch, patches, flat, spacing, self.variogram)
            rises = at_corners - at_corners[:, :1]
            flat_gradient = reduce(np.add, (rises[:, k, :, None] * slopes[batch.rows, None, k] for k in range(size)))
            for corner in range(size):
                bend, gradient = _patch_at(batch, patches, corner, some.queries, spacing, self.variogram)
                here = bend.copy()
                for k in range(size):
                    at = graph.points[some.corners[:, k]]
                    there = _patch_at(batch, patches, corner, at, spacing, self.variogram)[0]
                    bend -= some.weights[:, [k]] * there
                    gradient -= (there - here)[:, :, None] * slopes[batch.rows, None, k]
                limits = patches.limits[batch.slots[:, corner]]
                low = np.minimum(limits[:, :, 0] - flat, 0)
                high = np.maximum(limits[:, :, 1] - flat, 0)
                limited = np.where(np.isfinite(bend), np.clip(bend, low, high), 0)
                at_limit = -flat_gradient * (limited != 0)[:, :, None]
                gradient = np.where((limited == bend)[:, :, None], gradient, at_limit)
                out[batch.rows] += some.weights[:, corner, None, None] * gradient
                out[batch.rows] += limited[:, :, None] * slopes[batch.rows, None, corner]
            if self.fading is not None:
                faded = self._faded(batch, patches, fields, spacing)
                bent[batch.rows] -= some.blend(faded.excess * faded.lost[:, :, None])
                growth = (
                    (1 - faded.lost[:, :, None]) ** 2 / self.fading * self.variogram.gradient(faded.steps) / spacing
                )
                each = faded.lost[:, :, None] * slopes[batch.rows] + some.weights[:, :, None] * growth
                out[batch.rows] -= reduce(np.add, (faded.excess[:, k, :, None] * each[:, None, k] for k in range(size)))
        return bent, out


def _way_out(graph: Graph, located: Located, spacing: float) -> Array:
    """From 0 among the sites to 1 in a gap."""
    return np.clip((located.mean_distance(graph.points) / spacing - _NEAR) / (_FAR - _NEAR), 0, 1)


def gap_shares(graph: Graph, located: Located, spacing: float) -> Array:
    """Tell how far each query is into a gap: from 0 among the sites, smoothly up to 1."""
    way = _way_out(graph, located, spacing)
    return way * way * (3 - 2 * way)


@dataclass(frozen=True)
class Curving:
    """A curving says how a model's simplices are bent: by one regime among the sites, and by another across gaps."""

    spacing: float
    near: Regime
    far: Regime | None = None  # None if the first serves everywhere

    def __str__(self) -> str:
        return str(self.near) if self.far is None else f"among the sites, {self.near}; in gaps, {self.far}"

    @property
    def regimes(self) -> list[Regime]:
        """These are the one or two regimes, that among the sites first."""
        return [self.near] if self.far is None else [self.near, self.far]

    def _parts(self, graph: Graph, located: Located) -> Iterator[tuple[Regime, Array, Array, float]]:
        """Each regime, the rows that it bends, its share there, and how that grows with the share of the gap."""
        is_one = self.far is None
        far = np.zeros(len(located.queries)) if is_one else gap_shares(graph, located, self.spacing)
        for regime, shares, sign in zip(self.regimes, (1 - far, far), (0 if is_one else -1, 1), strict=False):
            rows = np.flatnonzero(shares)
            if regime.share and len(rows):
                yield regime, rows, regime.share * shares[rows], sign * regime.share

    def bend(self, graph: Graph, fields: FieldValues, located: Located) -> Array:
        """Work out what to add to the flat surface, as (queries, fields)."""
        out = np.zeros((len(located.queries), fields.psi.values.shape[1]))
        for regime, rows, shares, _ in self._parts(graph, located):
            some = located if len(rows) == len(out) else located.take(rows)
            out[rows] += shares[:, None] * regime.bends(graph, fields, some, self.spacing)
        return out

    def bend_gradients(self, graph: Graph, fields: FieldValues, located: Located, slopes: Array) -> Array:
        """Work out the gradients (queries, fields, p) of ``bend``.

        ``slopes`` (queries, p + 1, p) are those of the weights.
        """
        distances = located.distances(graph.points)[:, :, None]
        directions = (located.queries[:, None] - graph.points[located.corners]) / (distances + TINY)
        outwards = located.blend(directions) + reduce(np.add, (distances * slopes).transpose(1, 0, 2))
        way = _way_out(graph, located, self.spacing)
        gap_gradients = (6 * way * (1 - way) / (self.spacing * (_FAR - _NEAR)))[:, None] * outwards
        out = np.zeros((len(located.queries), fields.psi.values.shape[1], graph.points.shape[1]))
        for regime, rows, shares, growth in self._parts(graph, located):
            bent, gradients = regime.bend_gradients(graph, fields, located.take(rows), slopes[rows], self.spacing)
            out[rows] += shares[:, None, None] * gradients
            out[rows] += growth * bent[:, :, None] * gap_gradients[rows, None]
        return out
