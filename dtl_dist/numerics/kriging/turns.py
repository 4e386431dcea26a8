"""The CPU's kernel for patches with a sill. Each of eight lanes holds a patch, which in each *turn* answers one pair.

A *pair* is a query and one of its corners, as an index into the flat ``corners``.
"""

import numpy as np

from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION
from dtl_dist.numerics.jit.compiled import Array, Dim, Pointer, helper, inlined, kernel, pointer, stack, widened
from dtl_dist.numerics.jit.lanes import WIDTH, Lanes, above, load, same, spread, store
from dtl_dist.numerics.kriging.patches import (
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
    dot,
    factorise,
    gather_rises,
    squared_length,
    substitute_back,
    whiten,
)  # fmt: skip
from dtl_dist.numerics.kriging.variogram import HALF_SILL, gamma, gamma_slope, stretch

_POINT_LANES = (MAX_DIMENSION + 1) * WIDTH  # for a point's coordinates, or a number for each corner
ROUNDING = 1e-14  # of the variance before any site but the first is known: what is left is never less than this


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


@helper
def _find_corners(
    points: Array, corners: Array, rows: Pointer, origins: Pointer, n: int, spacing: float, terms: Pointer,
    scratch: Array, unmatched: Pointer, dim: Dim,
) -> int:  # fmt: skip
    """Match the queries' corners to members. Returns a bit for each corner at which some patch must be evaluated."""
    vertices = stack(WIDTH, np.int64)
    there = stack(_POINT_LANES, np.float64)
    to_corners = pointer(scratch[TO_CORNERS])
    evaluated = 0
    for k in range(corners.shape[1]):
        for lane in range(WIDTH):
            vertices[lane] = corners[rows[lane], k]
        if not _match(vertices, n, scratch, k * n, there):
            evaluated |= 1 << k
        store(unmatched, k, load(there, 0))
        if evaluated >> k & 1:
            _covariances(pointer(points), vertices, origins, n, spacing, terms, scratch, there, to_corners, k * n, dim)
    return evaluated


@helper
def _fill_rises(
    field: int, n: int, size: int, evaluated: int, unmatched: Pointer, scratch: Array, out: Pointer
) -> None:
    """Fill in the patches' rises from their first members: to each corner, and then to the query."""
    coefficients = pointer(scratch[COEFFICIENTS])
    for k in range(size):
        rise = dot(pointer(scratch[MATCHES]), k * n, pointer(scratch[FITTED]), field * n, n)
        if evaluated >> k & 1:
            rise += load(unmatched, k) * _weighted(pointer(scratch[TO_CORNERS]), k * n, coefficients, field * n, n)
        store(out, k, rise)
    store(out, size, _weighted(pointer(scratch[TO_QUERY]), 0, coefficients, field * n, n))


@inlined
def _write_bends(
    field: int, rises: Pointer, values: Array, firsts: Pointer, asked: Pointer, rows: Pointer, weights: Array,
    bends: Array, at_corners: Array,
) -> None:  # fmt: skip
    size = weights.shape[1]
    shares = pointer(weights)
    for lane in range(WIDTH):
        bend = 0.0
        for k in range(size):
            bend += shares[rows[lane] * size + k] * (rises[size * WIDTH + lane] - rises[k * WIDTH + lane])
        # At its own site a patch bends nothing, whatever the solve's rounding.
        bends[asked[lane], field] = 0.0 if shares[asked[lane]] == 1 else bend
        own = asked[lane] - rows[lane] * size
        at_corners[asked[lane], field] = values[firsts[lane], field] + rises[own * WIDTH + lane]


@helper
def _write_gradients(
    field: int, n: int, rises: Pointer, asked: Pointer, rows: Pointer, slopes: Array, spacing: float, terms: Pointer,
    scratch: Array, gradients: Array, dim: Dim,
) -> None:  # fmt: skip
    p = len(dim)
    own = stack(_POINT_LANES, np.float64)  # the patches' own gradients
    for axis in range(p):
        slope = _weighted(pointer(scratch[SLOPES]), axis * n, pointer(scratch[COEFFICIENTS]), field * n, n)
        store(own, axis, slope / spread(spacing))
    if p == 2:
        stretch(own, 0, WIDTH, WIDTH, terms)
    for lane in range(WIDTH):
        for axis in range(p):
            total = own[axis * WIDTH + lane]
            for k in range(p + 1):
                total += (rises[(p + 1) * WIDTH + lane] - rises[k * WIDTH + lane]) * slopes[rows[lane], k, axis]
            gradients[asked[lane], field, axis] = total


@helper
def _write_kriged(
    values: Array, firsts: Pointer, half: Lanes, n: int, asked: Pointer, scratch: Array, estimates: Array,
    variance: Array, mean_weight: Array,
) -> None:  # fmt: skip
    """Write what the patches say of their queries. It whitens the queries' covariances, so it comes last in a turn."""
    factor = pointer(scratch[FACTOR])
    to_query = pointer(scratch[TO_QUERY])
    spare = pointer(scratch[SPARE])
    whiten(factor, n, to_query, widened(0))
    store(spare, 0, half + half)
    store(spare, 1, squared_length(to_query, 0, n))
    store(spare, 2, load(to_query, n - 1) * load(factor, n * n - 1))
    for lane in range(WIDTH):
        variance[asked[lane]] = max(spare[lane] - spare[WIDTH + lane], ROUNDING * spare[lane])
        mean_weight[asked[lane]] = spare[2 * WIDTH + lane]
    for field in range(values.shape[1]):
        store(spare, 0, _weighted(to_query, 0, pointer(scratch[COLUMNS]), field * n, n))
        for lane in range(WIDTH):
            estimates[asked[lane], field] = values[firsts[lane], field] + spare[lane]


@kernel
def answer_pairs(
    points: Array, values: Array, means: Array, noise: Array, members: Array, counts: Array, order: Array,
    queries: Array, pairs: Array, runs: Array, corners: Array, weights: Array, slopes: Array, spacing: float,
    nugget: float, overshoot: float, terms: Array, scratch: Array, limits: Array, roughness: Array, estimates: Array,
    variance: Array, mean_weight: Array, bends: Array, at_corners: Array, gradients: Array, dim: Dim,
) -> None:  # fmt: skip
    """Ask patch ``order[i]`` about ``pairs[runs[i, 0]:runs[i, 1]]``, one at least. Empty outputs are not wanted."""
    size = corners.shape[1]
    shape = pointer(terms)
    columns = pointer(scratch[COLUMNS])  # each field's rises, whitened
    to_query = pointer(scratch[TO_QUERY])
    spare = pointer(scratch[SPARE])  # results, on their way out of the lanes
    origins = stack(_POINT_LANES, np.float64)
    here = stack(_POINT_LANES, np.float64)
    unmatched = stack(_POINT_LANES, np.float64)
    firsts = stack(WIDTH, np.int64)  # members
    asked = stack(WIDTH, np.int64)  # pairs
    rows = stack(WIDTH, np.int64)  # their queries
    for start in range(0, len(order), WIDTH):
        some = pointer(order[start:])
        n = factorise(points, noise, members, counts, some, spacing, nugget, shape, scratch, dim)
        for field in range(values.shape[1]):
            gather_rises(values, means, field, members, some, n, terms[HALF_SILL] > 0, overshoot, columns, field * n,
                         limits)  # fmt: skip
            for i in range(field * n, field * n + n):
                store(pointer(scratch[FITTED]), i, load(columns, i))
            whiten(pointer(scratch[FACTOR]), n, columns, field * n)
            store(spare, 0, squared_length(columns, field * n, n))
            for lane in range(WIDTH):
                roughness[some[lane], field] = spare[lane] / counts[some[lane]]
            if len(bends):
                _fit_members(field, n, scratch)
        if len(bends):
            _name_members(members, some, n, scratch)
        turns = 0
        for lane in range(WIDTH):
            turns = max(turns, runs[start + lane, 1] - runs[start + lane, 0])
            firsts[lane] = members[some[lane], 0]
            for axis in range(len(dim)):
                origins[axis * WIDTH + lane] = points[firsts[lane], axis]

        for turn in range(turns):
            for lane in range(WIDTH):
                asked[lane] = pairs[min(runs[start + lane, 0] + turn, runs[start + lane, 1] - 1)]
                rows[lane] = np.uint32(asked[lane]) // np.uint32(size)
            places = pointer(queries)
            half = _covariances(places, rows, origins, n, spacing, shape, scratch, here, to_query, widened(0), dim)
            if len(gradients):
                _differentiate(here, n, shape, scratch, dim)
            if len(bends):
                evaluated = _find_corners(points, corners, rows, origins, n, spacing, shape, scratch, unmatched, dim)
                for field in range(values.shape[1]):
                    _fill_rises(field, n, size, evaluated, unmatched, scratch, spare)
                    _write_bends(field, spare, values, firsts, asked, rows, weights, bends, at_corners)
                    if len(gradients):
                        _write_gradients(field, n, spare, asked, rows, slopes, spacing, shape, scratch, gradients, dim)
            if len(variance):
                _write_kriged(values, firsts, half, n, asked, scratch, estimates, variance, mean_weight)
