"""A patch is the kriging interpolant of the values at a vertex's two rings, with a linear trend and a nugget.

Its variogram is γ(r) = (1 + c) r² / (r + c), with r in spacings. That is a cubic spline's well within the *reach* c,
and linear beyond. It is a mixture of the variograms r - c + c exp(-r / c), so it is valid in every dimension.

Taking differences from the vertex itself makes the system positive definite. Eight patches are solved at once, a
lane each; a short one is padded with rows of the identity, which changes none of its bits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.geometry.exact import dim_of
from dtl_dist.geometry.graph import Members
from dtl_dist.jit.compiled import Array, Dim, Pointer, aligned, for_kernel, helper, inlined, kernel, pointer
from dtl_dist.jit.lanes import WIDTH, Lanes, inverse_root_above, load, root, spread, store

TINY = 1e-150  # keeps 0 / 0 out of the variogram
_LOST_PIVOT = 1e-11  # of its diagonal entry: the site adds nothing that rounding has not swamped, and is left out
_LOST_DIRECTION = 1e-20  # likewise, of an axis of the trend


@dataclass(frozen=True)
class Variogram:
    """These are the parameters of a patch: its variogram's, and the limit on its overshoot."""

    reach: float
    nugget: float  # in units of γ(1)
    overshoot: float = 1.0  # how far a patch may pass the range of its values, as a share of that range


@dataclass(frozen=True)
class Patches:
    """Patch i is a linear function minus the sum of ``coefficients[i, :, s]`` times γ at the distance to member s."""

    coefficients: Array  # (patches, fields, most members)
    limits: Array  # (patches, fields, 2): the range of the members' values, widened by the overshoot
    roughness: Array  # (patches, fields): the factor of γ that makes those values likeliest


@inlined
def gamma(squared: Lanes, reach: float) -> Lanes:
    """Evaluate the variogram at squared distances, in spacings."""
    return squared * spread(1 + reach) / (root(squared) + spread(reach + TINY))


@inlined
def _dot(left: Pointer, a: int, right: Pointer, b: int, count: int) -> Lanes:
    """Of ``count`` lanes from index a and from index b. Two sums, so that each need not wait for the other."""
    even = spread(0.0)
    odd = spread(0.0)
    for k in range(0, count - 1, 2):
        even += load(left, a + k) * load(right, b + k)
        odd += load(left, a + k + 1) * load(right, b + k + 1)
    if count & 1:
        even += load(left, a + count - 1) * load(right, b + count - 1)
    return even + odd


@helper
def _factorise(offsets: Pointer, present: Pointer, n: int, reach: float, nugget: float, factor: Pointer,
               to_vertex: Pointer, dim: Dim) -> None:  # fmt: skip
    """Cholesky's factor, row by row in an n x n table, with the inverses of its diagonal."""
    p = len(dim)
    for i in range(n):
        squared = spread(0.0)
        for axis in range(p):
            squared += load(offsets, axis * n + i) * load(offsets, axis * n + i)
        store(to_vertex, i, gamma(squared, reach) + spread(nugget))
    for j in range(n):
        # Down a column no entry waits for another.
        for i in range(j, n):
            squared = spread(0.0)
            for axis in range(p):
                step = load(offsets, axis * n + i) - load(offsets, axis * n + j)
                squared += step * step
            between = gamma(squared, reach) + spread(nugget if i > j else 0.0)
            entry = (load(to_vertex, i) + load(to_vertex, j) - between) * load(present, i)
            store(factor, i * n + j, entry - _dot(factor, i * n, factor, j * n, j))
        inverse = inverse_root_above(load(factor, j * n + j), load(to_vertex, j) * spread(_LOST_PIVOT))
        store(factor, j * n + j, inverse)
        for i in range(j + 1, n):
            store(factor, i * n + j, load(factor, i * n + j) * inverse)


@helper
def _whiten(factor: Pointer, n: int, columns: Pointer, column: int) -> Lanes:
    """Solve with the factor, and take out what the orthonormal columns before it explain. Returns its first length."""
    start = column * n
    for i in range(n):
        rest = load(columns, start + i) - _dot(factor, i * n, columns, start, i)
        store(columns, start + i, rest * load(factor, i * n + i))
    before = _length(columns, start, n)
    for earlier in range(column):
        share = spread(0.0)
        for i in range(n):
            share += load(columns, earlier * n + i) * load(columns, start + i)
        for i in range(n):
            store(columns, start + i, load(columns, start + i) - share * load(columns, earlier * n + i))
    return before


@inlined
def _length(columns: Pointer, start: int, n: int) -> Lanes:
    """Squared."""
    total = spread(0.0)
    for i in range(start, start + n):
        total += load(columns, i) * load(columns, i)
    return total


@kernel
def _solve(
    points: Array, values: Array, members: Array, counts: Array, order: Array, spacing: float, reach: float,
    nugget: float, overshoot: float, scratch: Array, coefficients: Array, limits: Array, roughness: Array,
    dim: Dim,
) -> None:  # fmt: skip
    """``order`` lists the patches by size, and is a multiple of the lanes long."""
    p = len(dim)
    factor = pointer(scratch[0])
    columns = pointer(scratch[1])  # the p offsets, and then one field's values
    present = pointer(scratch[2])
    spare = pointer(scratch[3])
    for first in range(0, len(order), WIDTH):
        n = counts[order[first + WIDTH - 1]] - 1
        for lane in range(WIDTH):
            patch = order[first + lane]
            for i in range(n):
                present[i * WIDTH + lane] = 1.0 if i + 1 < counts[patch] else 0.0
                for axis in range(p):
                    offset = points[members[patch, i + 1], axis] - points[members[patch, 0], axis]
                    columns[(axis * n + i) * WIDTH + lane] = offset / spacing
        _factorise(columns, present, n, reach, nugget, factor, spare, dim)
        for axis in range(p):
            before = _whiten(factor, n, columns, axis)
            scale = inverse_root_above(_length(columns, axis * n, n), before * spread(_LOST_DIRECTION))
            for i in range(axis * n, axis * n + n):
                store(columns, i, load(columns, i) * scale)

        for field in range(values.shape[1]):
            for lane in range(WIDTH):
                patch = order[first + lane]
                low = high = 0.0
                for i in range(n):
                    rise = values[members[patch, i + 1], field] - values[members[patch, 0], field]
                    columns[(p * n + i) * WIDTH + lane] = rise
                    low = min(low, rise)
                    high = max(high, rise)
                limits[patch, field, 0] = values[members[patch, 0], field] + (low - overshoot * (high - low))
                limits[patch, field, 1] = values[members[patch, 0], field] + (high + overshoot * (high - low))
            _whiten(factor, n, columns, p)
            store(spare, 0, _length(columns, p * n, n))
            # Back-substitution. The vertex's own coefficient makes their sum 0.
            total = spread(0.0)
            for i in range(n - 1, -1, -1):
                solved = load(columns, p * n + i) * load(factor, i * n + i)
                store(spare, i + 2, solved)
                total -= solved
                for k in range(i):
                    store(columns, p * n + k, load(columns, p * n + k) - solved * load(factor, i * n + k))
            store(spare, 1, total)
            for lane in range(WIDTH):
                patch = order[first + lane]
                roughness[patch, field] = spare[lane] / max(counts[patch] - 1 - p, 1)
                for i in range(counts[patch]):
                    coefficients[patch, field, i] = spare[(i + 1) * WIDTH + lane]


def solve(points: Array, values: Array, members: Members, spacing: float, variogram: Variogram) -> Patches:
    """Solve the patches of the ``values`` at these members, by universal kriging (Matheron 1969)."""
    count, most = members.sites.shape
    fields = values.shape[1]
    order = np.argsort(members.counts.astype(np.uint16), kind="stable")
    order = np.concatenate([order, np.repeat(order[-1:], -count % WIDTH)])
    patches = Patches(np.zeros((count, fields, most)), np.empty((count, fields, 2)), np.empty((count, fields)))
    scratch = aligned(4 * most * most * WIDTH).reshape(4, -1)
    _solve(
        points, for_kernel(values), members.sites, members.counts, order, spacing, float(variogram.reach),
        float(variogram.nugget), float(variogram.overshoot), scratch, patches.coefficients, patches.limits,
        patches.roughness,
        dim_of(points),
    )  # fmt: skip
    return patches
