"""How far the curved surface is from the flat one.

A patch *bends* a simplex by its own distance from the plane through its values at the corners. The bends of the
corners' patches are blended by the barycentric weights. So the surface is continuous, passes through Ψ, and leaves
planes alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from dtl_dist.curved.patches import TINY, Patches, Variogram, gamma, solve
from dtl_dist.geometry.barycentric import corner_weights
from dtl_dist.geometry.exact import dim_of
from dtl_dist.geometry.graph import LARGEST_PATCH, MOST_MEMBERS, Graph, Members
from dtl_dist.jit.compiled import Array, Dim, kernel, pointer, stack
from dtl_dist.jit.lanes import WIDTH, load, spread, store

_BATCH = 1 << 16  # queries times fields, whose patches are held at a time
_MOST_OFFSETS = max(p * most for p, most in MOST_MEMBERS.items())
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


def lengths(vectors: Array) -> Array:
    """Measure vectors along the last axis. The sum runs in one order, so its bits do not depend on the shape."""
    return np.sqrt(reduce(np.add, (vectors[..., axis] ** 2 for axis in range(vectors.shape[-1]))))


@dataclass(frozen=True)
class PatchBatch:
    """This holds some of the queries, and the vertices whose patches they need."""

    graph: Graph
    rows: slice
    located: Located
    vertices: Array
    slots: Array  # (queries, p + 1): where each corner is among those vertices

    @cached_property
    def members(self) -> Members:
        """These sites make up the batch's patches."""
        return self.graph.members(self.vertices)


def batches(graph: Graph, located: Located, fields: int) -> Iterator[PatchBatch]:
    """Cut the queries into batches. Queries in curve order share their patches, so each is solved about once."""
    size = max(64, _BATCH // fields)
    slot_of = np.empty(len(graph.points), np.int32)
    for start in range(0, len(located.queries), size):
        some = located.take(slice(start, start + size))
        is_needed = np.zeros(len(graph.points), bool)
        is_needed[some.corners] = True
        vertices = np.flatnonzero(is_needed)
        slot_of[vertices] = np.arange(len(vertices))
        yield PatchBatch(graph, slice(start, start + size), some, vertices, slot_of.take(some.corners))


@kernel
def _add_bends(
    points: Array, members: Array, counts: Array, coefficients: Array, limits: Array, flat: Array, queries: Array,
    corners: Array, weights: Array, slots: Array, spacing: float, reach: float, out: Array, dim: Dim,
) -> None:  # fmt: skip
    """The lanes are a patch's members, of which there is room for a multiple of their number."""
    data = pointer(points)
    p = len(dim)
    most = members.shape[1]
    offsets = stack(_MOST_OFFSETS, np.float64)  # (p, most): of the members from the query, in spacings
    shares = stack(LARGEST_PATCH, np.float64)  # of each member's coefficient in the bend
    shrink = 1 / spacing
    for row in range(len(queries)):
        for corner in range(p + 1):
            patch = slots[row, corner]
            count = counts[patch]
            groups = (count + WIDTH - 1) // WIDTH
            sites = pointer(members[patch])
            for axis in range(p):
                here = queries[row, axis]
                for i in range(groups * WIDTH):
                    offsets[axis * most + i] = (data[sites[i] * p + axis] - here) * shrink
            for group in range(groups):
                total = spread(0.0)
                for k in range(p + 2):  # the corners, and then the query
                    squared = spread(0.0)
                    for axis in range(p):
                        step = load(offsets, axis * most // WIDTH + group)
                        if k <= p:
                            step -= spread((data[corners[row, k] * p + axis] - queries[row, axis]) * shrink)
                        squared += step * step
                    total += spread(weights[row, k] if k <= p else -1.0) * gamma(squared, reach)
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


def _bend_batch(batch: PatchBatch, patches: Patches, flat: Array, spacing: float, reach: float) -> Array:
    out = np.zeros_like(flat)
    some = batch.located
    _add_bends(
        batch.graph.points, batch.members.sites, batch.members.counts, patches.coefficients, patches.limits, flat,
        some.queries, some.corners, some.weights, batch.slots, spacing, float(reach), out, dim_of(some.queries),
    )  # fmt: skip
    return out


def bends(graph: Graph, values: Array, located: Located, spacing: float, variograms: Sequence[Variogram]) -> Array:
    """Work out the bends (variograms, queries, fields) of the values at the graph's points."""
    out = np.zeros((len(variograms), len(located.queries), values.shape[1]))
    for batch in batches(graph, located, values.shape[1]):
        flat = batch.located.interpolate(values)
        for each, bent in zip(variograms, out, strict=True):
            patches = solve(graph.points, values, batch.members, spacing, each)
            bent[batch.rows] = _bend_batch(batch, patches, flat, spacing, each.reach)
    return out


def _patch_at(batch: PatchBatch, patches: Patches, corner: int, at: Array, spacing: float, reach: float) -> list[Array]:
    """Without its linear part: the value (queries, fields) of a corner's patch, and its gradient (..., p)."""
    slots = batch.slots[:, corner]
    value = np.zeros((len(slots), patches.limits.shape[1]))
    gradient = np.zeros((*value.shape, at.shape[1]))
    for member in range(batch.members.counts.max()):
        steps = (at - batch.graph.points[batch.members.sites[slots, member]]) / spacing
        r = lengths(steps)
        factors = (1 + reach) * patches.coefficients[slots, :, member]
        value -= factors * (r * r / (r + reach + TINY))[:, None]
        slope = np.where(r > 0, (r + 2 * reach) / (r + reach + TINY) ** 2, 0) / spacing
        gradient -= factors[:, :, None] * (slope[:, None] * steps)[:, None]
    return [value, gradient]


def _bend_gradients(
    graph: Graph, values: Array, located: Located, slopes: Array, spacing: float, each: Variogram
) -> tuple[Array, Array]:
    """The bends, and their gradients (queries, fields, p). ``slopes`` (queries, p + 1, p) are those of the weights."""
    out = np.zeros((len(located.queries), values.shape[1], graph.points.shape[1]))
    bent = np.empty(out.shape[:2])
    size = located.corners.shape[1]
    for batch in batches(graph, located, values.shape[1]):
        patches = solve(graph.points, values, batch.members, spacing, each)
        some = batch.located
        at_corners = values.take(some.corners, axis=0)
        flat = some.blend(at_corners)
        bent[batch.rows] = _bend_batch(batch, patches, flat, spacing, each.reach)
        rises = at_corners - at_corners[:, :1]
        flat_gradient = reduce(np.add, (rises[:, k, :, None] * slopes[batch.rows, None, k] for k in range(size)))
        for corner in range(size):
            bend, gradient = _patch_at(batch, patches, corner, some.queries, spacing, each.reach)
            here = bend.copy()
            for k in range(size):
                there = _patch_at(batch, patches, corner, graph.points[some.corners[:, k]], spacing, each.reach)[0]
                bend -= some.weights[:, [k]] * there
                gradient -= (there - here)[:, :, None] * slopes[batch.rows, None, k]
            limits = patches.limits[batch.slots[:, corner]]
            low = np.minimum(limits[:, :, 0] - flat, 0)
            high = np.maximum(limits[:, :, 1] - flat, 0)
            limited = np.where(np.isfinite(bend), np.clip(bend, low, high), 0)
            gradient = np.where((limited == bend)[:, :, None], gradient, -flat_gradient * (limited != 0)[:, :, None])
            out[batch.rows] += some.weights[:, corner, None, None] * gradient
            out[batch.rows] += limited[:, :, None] * slopes[batch.rows, None, corner]
    return bent, out


def _way_out(graph: Graph, located: Located, spacing: float) -> Array:
    """From 0 among the sites to 1 in a gap."""
    return np.clip((located.blend(located.distances(graph.points)) / spacing - _NEAR) / (_FAR - _NEAR), 0, 1)


def gap_shares(graph: Graph, located: Located, spacing: float) -> Array:
    """Tell how far each query is into a gap: from 0 among the sites, smoothly up to 1."""
    way = _way_out(graph, located, spacing)
    return way * way * (3 - 2 * way)


@dataclass(frozen=True)
class Regime:
    """A regime is a variogram, with the share of its bend that is used."""

    variogram: Variogram
    share: float  # of its bend that is used, from 0 to 1

    def __str__(self) -> str:
        return f"share {self.share:g}, " + ", ".join(
            f"{name} {value:g}" for name, value in vars(self.variogram).items()
        )


@dataclass(frozen=True)
class Curving:
    """A curving says how a model's simplices are bent: by one regime among the sites, and by another across gaps."""

    spacing: float
    near: Regime
    far: Regime

    def __str__(self) -> str:
        return f"among the sites, {self.near}; in gaps, {self.far}"

    def _parts(self, graph: Graph, located: Located) -> Iterator[tuple[Variogram, Array, Array, float]]:
        """Each variogram, the rows that it bends, its share there, and how that grows with the share of the gap."""
        far = gap_shares(graph, located, self.spacing)
        for regime, shares, sign in ((self.near, 1 - far, -1), (self.far, far, 1)):
            rows = np.flatnonzero(shares)
            if regime.share and len(rows):
                yield regime.variogram, rows, regime.share * shares[rows], sign * regime.share

    def bend(self, graph: Graph, values: Array, located: Located) -> Array:
        """Work out what to add to the flat surface, as (queries, fields)."""
        out = np.zeros((len(located.queries), values.shape[1]))
        for each, rows, shares, _ in self._parts(graph, located):
            some = located if len(rows) == len(out) else located.take(rows)
            out[rows] += shares[:, None] * bends(graph, values, some, self.spacing, [each])[0]
        return out

    def bend_gradients(self, graph: Graph, values: Array, located: Located, slopes: Array) -> Array:
        """Work out the gradients (queries, fields, p) of ``bend``.

        ``slopes`` (queries, p + 1, p) are those of the weights.
        """
        distances = located.distances(graph.points)[:, :, None]
        directions = (located.queries[:, None] - graph.points[located.corners]) / (distances + TINY)
        outwards = located.blend(directions) + reduce(np.add, (distances * slopes).transpose(1, 0, 2))
        way = _way_out(graph, located, self.spacing)
        gap_gradients = (6 * way * (1 - way) / (self.spacing * (_FAR - _NEAR)))[:, None] * outwards
        out = np.zeros((len(located.queries), values.shape[1], graph.points.shape[1]))
        for each, rows, shares, growth in self._parts(graph, located):
            bent, gradients = _bend_gradients(graph, values, located.take(rows), slopes[rows], self.spacing, each)
            out[rows] += shares[:, None, None] * gradients
            out[rows] += growth * bent[:, :, None] * gap_gradients[rows, None]
        return out
