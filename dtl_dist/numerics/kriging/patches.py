"""A patch is the kriging interpolant of the values in the rings around a vertex (Matheron 1969).

Under a variogram with a sill, the mean is known: it enters as one more member, which is infinitely far from the rest.
Without a sill, the patch has a linear trend.

Taking differences from the first member makes the system positive definite. Eight patches are solved at once, a
lane each; a short one is padded with rows of the identity, which changes none of its bits.
"""

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.graph import Members
from dtl_dist.numerics.jit.compiled import Array, Dim, Pointer, aligned, for_kernel, helper, inlined, pointer
from dtl_dist.numerics.jit.lanes import WIDTH, Lanes, inverse_root_above, load, spread, store
from dtl_dist.numerics.kriging.replies import Solver
from dtl_dist.numerics.kriging.variogram import HALF_SILL, gamma, stretch

LOST_PIVOT = 1e-11  # of its diagonal entry: the site adds nothing that rounding has not swamped, and is left out
NOISIEST = 1e6  # times the usual noise: such a reading says nothing, whatever its value, and is left out
# The rows of a kernel's scratch space.
FACTOR, OFFSETS, PRESENT, HALF_NUGGETS, TO_FIRST, COLUMNS, COEFFICIENTS, FITTED, SITES, MATCHES = range(10)
TO_CORNERS, TO_QUERY, SLOPES, SPARE = range(10, 14)


@dataclass(frozen=True)
class SiteValues:
    """The values that patches interpolate."""

    values: Array  # (points, fields)
    means: Array  # (fields,): what a patch with a sill fades to
    noise: Array | None = None  # (points,): the usual weight over the site's own, if weights differ
    device: Solver | None = None  # holds a copy of them, and solves their patches in place of the CPU

    def usable(self, members: Members) -> Members:
        """Leave out the members that say nothing, and put first the least noisy, from which differences are taken."""
        if self.noise is None:
            return members
        slots = np.arange(members.sites.shape[1])
        noise = np.where(slots < members.counts[:, None], self.noise[members.sites], np.inf)
        is_left_out = noise >= NOISIEST
        ranks = np.where(slots == noise.argmin(axis=1)[:, None], 0, 1 + is_left_out).astype(np.int8)
        sites = np.take_along_axis(members.sites, np.argsort(ranks, axis=1, kind="stable"), axis=1)
        counts = np.maximum(len(slots) - is_left_out.sum(axis=1), 1).astype(np.int32)
        return Members(np.where(slots < counts[:, None], sites, sites[:, :1]), counts)

    def for_kernel(self) -> tuple[Array, Array, Array]:
        """Return the three arrays as kernels take them. An empty ``noise`` stands for equal weights."""
        noise = np.empty(0) if self.noise is None else self.noise
        return for_kernel(self.values), for_kernel(self.means, float), for_kernel(noise)


@inlined
def dot(left: Pointer, a: int, right: Pointer, b: int, count: int) -> Lanes:
    """Multiply ``count`` lanes from index a by those from b, in two sums that need not wait for each other."""
    even = spread(0.0)
    odd = spread(0.0)
    for k in range(0, count - 1, 2):
        even += load(left, a + k) * load(right, b + k)
        odd += load(left, a + k + 1) * load(right, b + k + 1)
    if count & 1:
        even += load(left, a + count - 1) * load(right, b + count - 1)
    return even + odd


@inlined
def _eliminate_four(factor: Pointer, n: int, i: int, j: int, inverse: Lanes) -> None:
    """Finish column j in rows i to i + 3, as ``dot`` would, with one load of row j for all four."""
    a, b, c, d = i * n, (i + 1) * n, (i + 2) * n, (i + 3) * n
    even_a = even_b = even_c = even_d = odd_a = odd_b = odd_c = odd_d = spread(0.0)
    for k in range(0, j, 2):
        shared = load(factor, j * n + k)
        even_a += load(factor, a + k) * shared
        even_b += load(factor, b + k) * shared
        even_c += load(factor, c + k) * shared
        even_d += load(factor, d + k) * shared
        if k + 1 < j:
            shared = load(factor, j * n + k + 1)
            odd_a += load(factor, a + k + 1) * shared
            odd_b += load(factor, b + k + 1) * shared
            odd_c += load(factor, c + k + 1) * shared
            odd_d += load(factor, d + k + 1) * shared
    store(factor, a + j, (load(factor, a + j) - (even_a + odd_a)) * inverse)
    store(factor, b + j, (load(factor, b + j) - (even_b + odd_b)) * inverse)
    store(factor, c + j, (load(factor, c + j) - (even_c + odd_c)) * inverse)
    store(factor, d + j, (load(factor, d + j) - (even_d + odd_d)) * inverse)


@helper
def factorise(points: Array, noise: Array, members: Array, counts: Array, patches: Pointer, spacing: float,
              nugget: float, terms: Pointer, scratch: Array, dim: Dim) -> int:  # fmt: skip
    """Work out Cholesky's factor for eight patches, row by row in an n x n table, with the inverses of its diagonal.

    Returns n. Row i is for member i + 1, and with a sill the last row is for the mean.
    """
    p = len(dim)
    factor = pointer(scratch[FACTOR])
    offsets = pointer(scratch[OFFSETS])
    present = pointer(scratch[PRESENT])
    halves = pointer(scratch[HALF_NUGGETS])  # of the rows, and then of the first member
    to_first = pointer(scratch[TO_FIRST])
    sites = 0
    for lane in range(WIDTH):
        sites = max(sites, counts[patches[lane]] - 1)
    n = sites + (terms[HALF_SILL] > 0)
    for lane in range(WIDTH):
        patch = patches[lane]
        first = members[patch, 0]
        halves[n * WIDTH + lane] = 0.5 * nugget * (min(noise[first], NOISIEST) if len(noise) else 1.0)
        for i in range(n):
            site = members[patch, i + 1] if i < sites else first
            present[i * WIDTH + lane] = 1.0 if i + 1 < counts[patch] or i == sites else 0.0
            half = 0.5 * nugget * (min(noise[site], NOISIEST) if len(noise) else 1.0)
            halves[i * WIDTH + lane] = half if i < sites else 0.0
            for axis in range(p):
                offsets[(axis * n + i) * WIDTH + lane] = points[site, axis] - points[first, axis]
    for i in range(p * n):
        store(offsets, i, load(offsets, i) / spread(spacing))
    if p == 2:
        stretch(offsets, 0, n * WIDTH, n * WIDTH, terms)

    for i in range(n):
        squared = spread(0.0)
        for axis in range(p):
            squared += load(offsets, axis * n + i) * load(offsets, axis * n + i)
        apart = gamma(squared, terms) if i < sites else spread(terms[HALF_SILL])
        store(to_first, i, apart + (load(halves, i) + load(halves, n)))
    for j in range(n):
        to_column = load(to_first, j)
        pivot = (to_column + to_column) * load(present, j) - dot(factor, j * n, factor, j * n, j)
        inverse = inverse_root_above(pivot, to_column * spread(LOST_PIVOT))
        store(factor, j * n + j, inverse)
        for i in range(j + 1, n):  # in a loop of their own, the entries keep the divider busy
            squared = spread(0.0)
            for axis in range(p):
                step = load(offsets, axis * n + i) - load(offsets, axis * n + j)
                squared += step * step
            between = gamma(squared, terms) if i < sites else spread(terms[HALF_SILL])
            between += load(halves, i) + load(halves, j)
            store(factor, i * n + j, (load(to_first, i) + to_column - between) * load(present, i))
        rest = j + 1 + (n - j - 1) % 4
        for i in range(j + 1, rest):
            store(factor, i * n + j, (load(factor, i * n + j) - dot(factor, i * n, factor, j * n, j)) * inverse)
        for i in range(rest, n, 4):
            _eliminate_four(factor, n, i, j, inverse)
    return n


@helper
def whiten(factor: Pointer, n: int, columns: Pointer, start: int) -> None:
    """Solve with the factor, in the n lanes from ``start``."""
    for i in range(n):
        rest = load(columns, start + i) - dot(factor, i * n, columns, start, i)
        store(columns, start + i, rest * load(factor, i * n + i))


@inlined
def squared_length(columns: Pointer, start: int, n: int) -> Lanes:
    """Add up the squares of n lanes from ``start``."""
    total = spread(0.0)
    for i in range(start, start + n):
        total += load(columns, i) * load(columns, i)
    return total


@helper
def gather_rises(values: Array, means: Array, field: int, members: Array, patches: Pointer, n: int, has_sill: bool,
                 overshoot: float, columns: Pointer, start: int, limits: Array) -> None:  # fmt: skip
    """Put each row's rise from the first member in the n lanes from ``start``, and fill in the patches' limits."""
    for lane in range(WIDTH):
        patch = patches[lane]
        first = values[members[patch, 0], field]
        low = high = 0.0
        for i in range(n - has_sill):
            rise = values[members[patch, i + 1], field] - first
            columns[(start + i) * WIDTH + lane] = rise
            low = min(low, rise)
            high = max(high, rise)
        limits[patch, field, 0] = first + (low - overshoot * (high - low))
        limits[patch, field, 1] = first + (high + overshoot * (high - low))
        if has_sill:
            columns[(start + n - 1) * WIDTH + lane] = means[field] - first
            limits[patch, field, 0] = min(limits[patch, field, 0], means[field])
            limits[patch, field, 1] = max(limits[patch, field, 1], means[field])


@helper
def substitute_back(factor: Pointer, n: int, column: Pointer, start: int) -> Lanes:
    """Turn the whitened values from ``start`` into the rows' coefficients. Returns the first member's.

    That makes their sum 0.
    """
    total = spread(0.0)
    for i in range(n - 1, -1, -1):
        solved = load(column, start + i) * load(factor, i * n + i)
        store(column, start + i, solved)
        total -= solved
        for k in range(i):
            store(column, start + k, load(column, start + k) - solved * load(factor, i * n + k))
    return total


def in_lanes(keys: Array) -> Array:
    """Sort patches by small whole keys, so that like ones are solved together. The last fills any spare lanes."""
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    return np.concatenate([order, np.repeat(order[-1:], -len(order) % WIDTH)])


def scratch_for(members: Members, fields: int = 1) -> Array:
    """Allocate the scratch space of a kernel that holds so many fields' values at once."""
    most = max(members.sites.shape[1], WIDTH) + 1
    return aligned((SPARE + 1) * most * max(most, fields) * WIDTH).reshape(SPARE + 1, -1)
