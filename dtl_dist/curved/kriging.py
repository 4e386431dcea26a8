"""Patches with a sill: simple kriging. One solve gives a patch's bends, their gradients and its variances.

Each of eight lanes holds a patch, and in each turn every patch answers one of its queries.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dtl_dist.curved.located import Located, PatchBatch
from dtl_dist.curved.patches import (
    COEFFICIENTS,
    COLUMNS,
    FACTOR,
    FITTED,
    HALF_NUGGETS,
    MATCHES,
    OFFSETS,
    SITES,
    SLOPES,
    SPARE,
    TO_CORNERS,
    TO_FIRST,
    TO_QUERY,
    Bends,
    SiteValues,
    dot,
    factorise,
    gather_rises,
    in_lanes,
    scratch_for,
    squared_length,
    substitute_back,
    whiten,
)  # fmt: skip
from dtl_dist.curved.variogram import HALF_SILL, Variogram, gamma, gamma_slope, stretch
from dtl_dist.geometry.exact import dim_of
from dtl_dist.geometry.graph import LARGEST_PATCH, Members
from dtl_dist.geometry.rows import group_by
from dtl_dist.geometry.triangulate import MAX_DIMENSION
from dtl_dist.jit.compiled import Array, Dim, Pointer, for_kernel, helper, inlined, kernel, pointer, stack, widened
from dtl_dist.jit.lanes import WIDTH, Lanes, above, load, same, spread, store

_POINT_LANES = (MAX_DIMENSION + 1) * WIDTH  # for a point's coordinates, or a number for each corner
_BUSY_CLASSES = 3  # to each doubling of a patch's queries, so that up to five each count is a class of its own
ROUNDING = 1e-14  # of the variance before any site but the first is known: what is left is never less than this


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


@inlined
def _weighted(rows: Pointer, a: int, values: Pointer, b: int, n: int) -> Lanes:
    """The mean's row comes last, so that its place, which depends on the other lanes, changes no bit."""
    return dot(rows, a, values, b, n - 1) + load(rows, a + n - 1) * load(values, b + n - 1)


@helper
def _covariances(
    places: Pointer, rows: Pointer, origins: Pointer, n: int, spacing: float, terms: Pointer, scratch: Array,
    here: Pointer, out: Pointer, start: int, dim: Dim,
) -> Lanes:  # fmt: skip
    """Fill in the covariances of the n rows with one of the ``places`` for each lane. Returns half its variance.

    ``here`` gets those places' offsets from the first members, which are at ``origins``.
    """
    p = len(dim)
    offsets = pointer(scratch[OFFSETS])
    halves = pointer(scratch[HALF_NUGGETS])
    to_first = pointer(scratch[TO_FIRST])
    for axis in range(p):
        for lane in range(WIDTH):
            here[axis * WIDTH + lane] = places[rows[lane] * p + axis]
        store(here, axis, (load(here, axis) - load(origins, axis)) / spread(spacing))
    if p == 2:
        stretch(here, 0, WIDTH, WIDTH, terms)
    squared = spread(0.0)
    for axis in range(p):
        squared += load(here, axis) * load(here, axis)
    from_first = gamma(squared, terms) + load(halves, n)
    for i in range(n - 1):
        squared = spread(0.0)
        for axis in range(p):
            step = load(offsets, axis * n + i) - load(here, axis)
            squared += step * step
        store(out, start + i, from_first + load(to_first, i) - (gamma(squared, terms) + load(halves, i)))
    store(out, start + n - 1, from_first + load(to_first, n - 1) - spread(terms[HALF_SILL]))
    return from_first


@helper
def _differentiate(here: Pointer, n: int, terms: Pointer, scratch: Array, dim: Dim) -> None:
    """Fill in the gradients of those covariances, axis by axis, by the stretched offsets."""
    p = len(dim)
    offsets = pointer(scratch[OFFSETS])
    out = pointer(scratch[SLOPES])
    squared = spread(0.0)
    for axis in range(p):
        squared += load(here, axis) * load(here, axis)
    from_first = gamma_slope(squared, terms)
    for i in range(n):
        squared = spread(0.0)
        for axis in range(p):
            step = load(here, axis) - load(offsets, axis * n + i)
            squared += step * step
        slope = gamma_slope(squared, terms) if i < n - 1 else spread(0.0)
        for axis in range(p):
            step = load(here, axis) - load(offsets, axis * n + i)
            store(out, axis * n + i, from_first * load(here, axis) - slope * step)


@helper
def _fit_members(field: int, n: int, scratch: Array) -> None:
    """Solve for a field's coefficients, and turn its rises into the patch's own at its members.

    A patch misses a member's value by the nugget times the coefficient. The first member takes the mean's row.
    """
    halves = pointer(scratch[HALF_NUGGETS])
    coefficients = pointer(scratch[COEFFICIENTS])
    fitted = pointer(scratch[FITTED])
    start = field * n
    for i in range(start, start + n):
        store(coefficients, i, load(pointer(scratch[COLUMNS]), i))
    first = substitute_back(pointer(scratch[FACTOR]), n, coefficients, start)
    for i in range(n - 1):
        missed = spread(2.0) * load(halves, i) * load(coefficients, start + i)
        store(fitted, start + i, load(fitted, start + i) - missed)
    store(fitted, start + n - 1, spread(-2.0) * load(halves, n) * first)


@helper
def _name_members(members: Array, some: Pointer, n: int, scratch: Array) -> None:
    """List the sites at which ``_fit_members`` holds, with -1 for the rows that are absent or were left out."""
    sites = pointer(scratch[SITES])
    factor = pointer(scratch[FACTOR])
    for lane in range(WIDTH):
        for i in range(n - 1):
            sites[i * WIDTH + lane] = members[some[lane], i + 1]
        sites[(n - 1) * WIDTH + lane] = members[some[lane], 0]
    for i in range(n - 1):
        is_kept = above(load(factor, i * n + i), spread(0.0))
        store(sites, i, (load(sites, i) + spread(1.0)) * is_kept - spread(1.0))


@helper
def _match(vertices: Pointer, n: int, scratch: Array, start: int, unmatched: Pointer) -> bool:
    """Mark the row at which each lane has its vertex. Returns whether all do; ``unmatched`` is 1 where not."""
    sites = pointer(scratch[SITES])
    matches = pointer(scratch[MATCHES])
    for lane in range(WIDTH):
        unmatched[lane] = vertices[lane]
    wanted = load(unmatched, 0)
    left = spread(1.0)
    for i in range(n):
        store(matches, start + i, same(load(sites, i), wanted))
        left -= load(matches, start + i)
    store(unmatched, 0, left)
    total = 0.0
    for lane in range(WIDTH):
        total += unmatched[lane]
    return total == 0


@kernel
def _ask(
    points: Array, values: Array, means: Array, noise: Array, members: Array, counts: Array, order: Array,
    queries: Array, pairs: Array, starts: Array, corners: Array, weights: Array, slopes: Array, spacing: float,
    nugget: float, overshoot: float, terms: Array, scratch: Array, limits: Array, roughness: Array, estimates: Array,
    variance: Array, mean_weight: Array, bends: Array, at_corners: Array, gradients: Array, dim: Dim,
) -> None:  # fmt: skip
    """Patch i is asked ``pairs[starts[i]:starts[i + 1]]``, of which it has one at least.

    A pair is a query and one of its corners, as an index into the flat ``corners``. Empty outputs are not wanted.
    """
    p = len(dim)
    size = corners.shape[1]
    shape = pointer(terms)
    factor = pointer(scratch[FACTOR])
    columns = pointer(scratch[COLUMNS])  # each field's rises, whitened
    coefficients = pointer(scratch[COEFFICIENTS])
    fitted = pointer(scratch[FITTED])
    to_query = pointer(scratch[TO_QUERY])
    to_corners = pointer(scratch[TO_CORNERS])
    spare = pointer(scratch[SPARE])  # results, on their way out of the lanes
    origins = stack(_POINT_LANES, np.float64)
    here = stack(_POINT_LANES, np.float64)
    there = stack(_POINT_LANES, np.float64)
    shares = stack(_POINT_LANES, np.float64)  # the corners' weights
    unmatched = stack(_POINT_LANES, np.float64)
    asked = stack(WIDTH, np.int64)  # pairs
    rows = stack(WIDTH, np.int64)  # their queries
    vertices = stack(WIDTH, np.int64)
    for first in range(0, len(order), WIDTH):
        some = pointer(order[first:])
        n = factorise(points, noise, members, counts, some, spacing, nugget, shape, scratch, dim)
        for field in range(values.shape[1]):
            gather_rises(values, means, field, members, some, n, terms[HALF_SILL] > 0, overshoot, columns, field * n,
                         limits)  # fmt: skip
            for i in range(field * n, field * n + n):
                store(fitted, i, load(columns, i))
            whiten(factor, n, columns, field * n)
            if len(variance):
                store(spare, 0, squared_length(columns, field * n, n))
                for lane in range(WIDTH):
                    roughness[some[lane], field] = spare[lane] / counts[some[lane]]
            if len(bends):
                _fit_members(field, n, scratch)
        if len(bends):
            _name_members(members, some, n, scratch)

        turns = 0
        for lane in range(WIDTH):
            turns = max(turns, starts[some[lane] + 1] - starts[some[lane]])
            for axis in range(p):
                origins[axis * WIDTH + lane] = points[members[some[lane], 0], axis]
        for turn in range(turns):
            for lane in range(WIDTH):
                asked[lane] = pairs[min(starts[some[lane]] + turn, starts[some[lane] + 1] - 1)]
                rows[lane] = np.uint32(asked[lane]) // np.uint32(size)
            half = _covariances(
                pointer(queries), rows, origins, n, spacing, shape, scratch, here, to_query, widened(0), dim
            )

            evaluated = 0  # a bit for each corner that some patch lacks among its members
            for k in range(size if len(bends) else 0):
                for lane in range(WIDTH):
                    vertices[lane] = corners[rows[lane], k]
                    shares[k * WIDTH + lane] = weights[rows[lane], k]
                if not _match(vertices, n, scratch, k * n, spare):
                    _covariances(
                        pointer(points), vertices, origins, n, spacing, shape, scratch, there, to_corners, k * n, dim
                    )
                    evaluated |= 1 << k
                store(unmatched, k, load(spare, 0))
            if len(gradients):
                _differentiate(here, n, shape, scratch, dim)
            for field in range(values.shape[1] if len(bends) else 0):
                at_query = _weighted(to_query, 0, coefficients, field * n, n)
                bend = spread(0.0)
                for k in range(size):
                    at_corner = dot(pointer(scratch[MATCHES]), k * n, fitted, field * n, n)
                    if evaluated >> k & 1:
                        at_corner += load(unmatched, k) * _weighted(to_corners, k * n, coefficients, field * n, n)
                    store(spare, 1 + k, at_corner)
                    bend += load(shares, k) * (at_query - at_corner)
                store(spare, 0, bend)
                for lane in range(WIDTH):
                    # At its own site a patch bends nothing, whatever the solve's rounding.
                    bends[asked[lane], field] = 0.0 if pointer(weights)[asked[lane]] == 1 else spare[lane]
                    rise = spare[(1 + asked[lane] - rows[lane] * size) * WIDTH + lane]
                    at_corners[asked[lane], field] = values[members[some[lane], 0], field] + rise
                if len(gradients):
                    store(spare, 0, at_query)
                    for axis in range(p):
                        slope = _weighted(pointer(scratch[SLOPES]), axis * n, coefficients, field * n, n)
                        store(there, axis, slope / spread(spacing))
                    if p == 2:
                        stretch(there, 0, WIDTH, WIDTH, shape)
                    for lane in range(WIDTH):
                        for axis in range(p):
                            total = there[axis * WIDTH + lane]
                            for k in range(size):
                                total += (spare[lane] - spare[(1 + k) * WIDTH + lane]) * slopes[rows[lane], k, axis]
                            gradients[asked[lane], field, axis] = total

            if len(variance):
                whiten(factor, n, to_query, widened(0))
                store(spare, 0, half + half)
                store(spare, 1, squared_length(to_query, 0, n))
                store(spare, 2, load(to_query, n - 1) * load(factor, n * n - 1))
                for lane in range(WIDTH):
                    variance[asked[lane]] = max(spare[lane] - spare[WIDTH + lane], ROUNDING * spare[lane])
                    mean_weight[asked[lane]] = spare[2 * WIDTH + lane]
                for field in range(values.shape[1]):
                    store(spare, 0, _weighted(to_query, 0, columns, field * n, n))
                    for lane in range(WIDTH):
                        estimates[asked[lane], field] = values[members[some[lane], 0], field] + spare[lane]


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
        return [
            *of_patches,
            (kriged, fields),
            (kriged,),
            (kriged,),
            (bent, fields),
            (bent, fields),
            (sloped, fields, p),
        ]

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


def _answer(
    points: Array, sites: SiteValues, members: Members, spacing: float, variogram: Variogram, located: Located,
    slots: Array, wanted: Wanted,
) -> Replies:  # fmt: skip
    count = len(members.counts)
    fields = sites.values.shape[1]
    pairs, starts = group_by(slots.ravel(), count)
    # Lanes wait for the patch with the most queries, so those with about as many go together.
    busy = (_BUSY_CLASSES * np.log2(np.diff(starts))).astype(np.int32)
    order = in_lanes(busy * (LARGEST_PATCH + 1) + members.counts)
    out = Replies(*map(np.empty, Replies.shapes(slots.size, count, fields, points.shape[1], wanted)))
    _ask(
        points, *sites.for_kernel(), members.sites, members.counts, order, for_kernel(located.queries), pairs, starts,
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
