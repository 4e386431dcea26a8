"""Patches with a linear trend in place of a sill: those of format 2, of a plane, and of very few readings."""

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.geometry.graph import LARGEST_PATCH, Members
from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION
from dtl_dist.numerics.jit.compiled import Array, Dim, Pointer, helper, kernel, pointer, stack
from dtl_dist.numerics.jit.lanes import WIDTH, inverse_root_above, load, spread, store
from dtl_dist.numerics.kriging.located import PatchBatch, lengths
from dtl_dist.numerics.kriging.patches import (
    FACTOR,
    OFFSETS,
    SPARE,
    SiteValues,
    factorise,
    gather_rises,
    in_lanes,
    scratch_for,
    squared_length,
    substitute_back,
    whiten,
)
from dtl_dist.numerics.kriging.replies import Bends
from dtl_dist.numerics.kriging.variogram import HALF_SILL, TINY, Variogram, gamma, stretch

_LOST_DIRECTION = 1e-20  # of its squared length: the members do not spread along that axis of the trend
_MOST_OFFSETS = MAX_DIMENSION * LARGEST_PATCH
_MOST_STEPS = MAX_DIMENSION * (MAX_DIMENSION + 1)


@dataclass(frozen=True)
class Patches:
    """Patch i is a linear function minus the sum of ``coefficients[i, :, s]`` times γ at the distance to member s."""

    members: Members
    coefficients: Array  # (patches, fields, most members)
    limits: Array  # (patches, fields, 2): the range of the members' values, widened by the overshoot
    roughness: Array  # (patches, fields): the factor of γ that makes those values likeliest


@helper
def _orthogonalise(n: int, columns: Pointer, column: int) -> None:
    """Take out of a column what the orthonormal ones before it explain."""
    start = column * n
    for earlier in range(column):
        share = spread(0.0)
        for i in range(n):
            share += load(columns, earlier * n + i) * load(columns, start + i)
        for i in range(n):
            store(columns, start + i, load(columns, start + i) - share * load(columns, earlier * n + i))


@kernel
def _solve(
    points: Array, values: Array, means: Array, noise: Array, members: Array, counts: Array, order: Array,
    spacing: float, nugget: float, overshoot: float, terms: Array, scratch: Array, coefficients: Array, limits: Array,
    roughness: Array, dim: Dim,
) -> None:  # fmt: skip
    """Solve the patches in ``order``, which lists them by size, and is a multiple of the lanes long."""
    trends = len(dim)
    factor = pointer(scratch[FACTOR])
    columns = pointer(scratch[OFFSETS])  # the axes of the trend, and then one field's values
    spare = pointer(scratch[SPARE])
    for first in range(0, len(order), WIDTH):
        patches = pointer(order[first:])
        n = factorise(points, noise, members, counts, patches, spacing, nugget, pointer(terms), scratch, dim)
        for axis in range(trends):
            whiten(factor, n, columns, axis * n)
            before = squared_length(columns, axis * n, n)
            _orthogonalise(n, columns, axis)
            scale = inverse_root_above(squared_length(columns, axis * n, n), before * spread(_LOST_DIRECTION))
            for i in range(axis * n, axis * n + n):
                store(columns, i, load(columns, i) * scale)

        start = trends * n
        for field in range(values.shape[1]):
            gather_rises(
                values, means, field, members, patches, n, terms[HALF_SILL] > 0, overshoot, columns, start, limits
            )
            whiten(factor, n, columns, start)
            _orthogonalise(n, columns, trends)
            store(spare, 0, squared_length(columns, start, n))
            store(spare, 1, substitute_back(factor, n, columns, start))
            for lane in range(WIDTH):
                patch = patches[lane]
                roughness[patch, field] = spare[lane] / max(counts[patch] - 1 - trends, 1)
                coefficients[patch, field, 0] = spare[WIDTH + lane]
                for i in range(1, counts[patch]):
                    coefficients[patch, field, i] = columns[(start + i - 1) * WIDTH + lane]


def solve(points: Array, sites: SiteValues, members: Members, spacing: float, variogram: Variogram) -> Patches:
    members = sites.usable(members)
    count, most = members.sites.shape
    shape = count, sites.values.shape[1]
    patches = Patches(members, np.zeros((*shape, most)), np.empty((*shape, 2)), np.empty(shape))
    _solve(
        points, *sites.for_kernel(), members.sites, members.counts, in_lanes(members.counts), spacing,
        float(variogram.nugget), float(variogram.overshoot), variogram.terms(), scratch_for(members),
        patches.coefficients, patches.limits, patches.roughness, dim_of(points),
    )  # fmt: skip
    return patches


@kernel
def _fill_bends(
    points: Array, members: Array, counts: Array, coefficients: Array, queries: Array, corners: Array, weights: Array,
    slots: Array, spacing: float, terms: Array, out: Array, dim: Dim,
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
            for field in range(out.shape[2]):
                factors = pointer(coefficients[patch, field])
                bend = 0.0
                for i in range(count):
                    bend += factors[i] * shares[i]
                out[row, corner, field] = bend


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


def _gradients(batch: PatchBatch, patches: Patches, slopes: Array, spacing: float, variogram: Variogram) -> Array:
    some = batch.located
    gradients = []
    for corner in range(some.corners.shape[1]):
        here, gradient = _patch_at(batch, patches, corner, some.queries, spacing, variogram)
        for k, vertices in enumerate(some.corners.T):
            there = _patch_at(batch, patches, corner, batch.graph.points[vertices], spacing, variogram)[0]
            gradient -= (there - here)[:, :, None] * slopes[:, None, k]
        gradients.append(gradient)
    return np.stack(gradients, axis=1)


def bends_with_trend(
    batch: PatchBatch, sites: SiteValues, spacing: float, variogram: Variogram, slopes: Array | None = None
) -> Bends:
    """Solve a batch's patches, and work out their bends; with the ``slopes`` of the weights, their gradients too."""
    some = batch.located
    patches = solve(batch.graph.points, sites, batch.members, spacing, variogram)
    values = np.empty((*some.corners.shape, sites.values.shape[1]))
    _fill_bends(
        batch.graph.points, patches.members.sites, patches.members.counts, patches.coefficients, some.queries,
        some.corners, some.weights, batch.slots, spacing, variogram.terms(), values, dim_of(some.queries),
    )  # fmt: skip
    gradients = None if slopes is None else _gradients(batch, patches, slopes, spacing, variogram)
    return Bends(values, patches.limits, gradients)
