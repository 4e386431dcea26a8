"""Hilbert-curve order, which keeps points that are near in space near in memory."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dtl_dist.numerics.geometry.corners import point_at, precedes
from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.jit.compiled import Array, Dim, kernel, pointer

_SHORT_RUN = 24


@cache
def _curve_table(p: int) -> tuple[Array, int]:
    """The curve as a state machine (Hamilton, "Compact Hilbert Indices") that reads several levels at once.

    An entry is indexed by state and then by the next bits of each axis. It holds the next state above the
    same number of bits of the key.
    """
    levels = max(1, 9 // p)
    full = (1 << p) - 1
    ranks = np.arange(1 << p)
    gray = ranks ^ (ranks >> 1)
    rank_of = np.argsort(gray)
    entry_of = gray[np.maximum(ranks - 1, 0) & ~1]
    odd = np.where(ranks & 1, ranks, np.maximum(ranks - 1, 0))
    turn_of = (np.bitwise_count(odd ^ (odd + 1)).astype(int) - 1) % p

    index = np.arange((p << p) << (p * levels))
    turn, entry = np.divmod(index >> (p * levels), 1 << p)
    key = np.zeros_like(index)
    for level in reversed(range(levels)):
        octant = sum(((index >> (axis * levels + level)) & 1) << axis for axis in range(p)) ^ entry
        by = (turn + 1) % p
        rank = rank_of[((octant >> by) | (octant << (p - by))) & full]
        entry = entry ^ (((entry_of[rank] << by) | (entry_of[rank] >> (p - by))) & full)
        turn = (turn + turn_of[rank] + 1) % p
        key = (key << p) | rank
    return ((((turn << p) | entry) << (p * levels)) | key).astype(np.int32), levels


@kernel
def _fill_keys(
    points: Array, low: Array, scale: float, table: Array, lookups: int, shift: int, keys: Array, dim: Dim
) -> None:
    p = len(dim)
    levels = max(1, 9 // p)
    mask = (1 << (p * levels)) - 1
    last = float((1 << (lookups * levels)) - 1)
    entries = pointer(table)
    for i in range(len(points)):
        key = state = 0
        for lookup in range(lookups - 1, -1, -1):
            for j in range(p):
                cell = int(min(last, max(0.0, (0.5 * points[i, j] - 0.5 * low[j]) * scale)))
                state |= ((cell >> (lookup * levels)) & ((1 << levels) - 1)) << (j * levels)
            key = (key << (p * levels)) | (entries[state] & mask)
            state = entries[state] & ~mask
        keys[i] = (key << shift) | (i if shift else 0)


@kernel
def _fill_bounds(points: Array, box: Array) -> None:
    for j in range(points.shape[1]):
        low = np.inf
        high = -np.inf
        for i in range(len(points)):
            low = min(low, points[i, j])
            high = max(high, points[i, j])
        box[0, j] = low
        box[1, j] = high


def bounds(points: Array) -> Array:
    """Return the least and the greatest coordinate on each axis, as (2, p)."""
    box = np.empty((2, points.shape[1]))
    _fill_bounds(points, box)
    return box


def ranges(points: Array) -> Array:
    """Return the extent along each axis, with 1 in place of 0, so that it can be divided by."""
    spans = np.ptp(points, axis=0)
    return np.where(spans > 0, spans, 1.0)


def _keys(points: Array, box: Array, index_bits: int) -> Array:
    p = points.shape[1]
    table, levels = _curve_table(p)
    lookups = min(63 - index_bits, 45) // (levels * p)
    half_extent = max(float((0.5 * box[1] - 0.5 * box[0]).max()), 1e-290)
    keys = np.empty(len(points), np.int64)
    scale = 2.0 ** (lookups * levels) / half_extent
    _fill_keys(points, box[0], scale, table, lookups, index_bits, keys, dim_of(points))
    return keys


@kernel
def _settle_ties(points: Array, keys: Array, shift: int, long_runs: Array, dim: Dim) -> int:
    """Strip sorted keys to row numbers, order short runs of one key, and list the long unsorted runs."""
    data = pointer(points)
    mask = (1 << shift) - 1
    start = count = 0
    while start < len(keys):
        key = keys[start] >> shift
        stop = start + 1
        keys[start] &= mask
        while stop < len(keys) and keys[stop] >> shift == key:
            keys[stop] &= mask
            stop += 1
        for i in range(start + 1, stop):
            row = keys[i]
            index = i
            while index > start and precedes(point_at(data, row, dim), point_at(data, keys[index - 1], dim)):
                keys[index] = keys[index - 1]
                index -= 1
            keys[index] = row
            if index < i and stop - start > _SHORT_RUN:
                long_runs[count, 0] = start
                long_runs[count, 1] = stop
                count += 1
                break
        start = stop
    return count


def curve_order(points: Array) -> Array:
    """Return the permutation along a curve that is refined where points crowd. Equal points end up adjacent."""
    shift = max(1, len(points).bit_length())
    order = _keys(points, bounds(points), shift)
    order.sort()
    long_runs = np.empty((len(points) // _SHORT_RUN + 1, 2), np.int64)
    for start, stop in long_runs[: _settle_ties(points, order, shift, long_runs, dim_of(points))]:
        rows = order[start:stop]
        crowd = points[rows]
        rows[:] = rows[np.lexsort(crowd.T[::-1]) if len(rows) == len(points) else curve_order(crowd)]
    return order


def global_order(points: Array, box: Array) -> Array:
    """Return an order along the curve through ``box`` on which every subset of the points agrees."""
    keys = _keys(points, box, 0)
    order = np.argsort(keys)
    same = np.diff(keys[order]) == 0
    tied = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    rows = order[tied]
    order[tied] = rows[np.lexsort((*points[rows].T[::-1], keys[rows]))]
    return order


@kernel
def _gather_distinct(points: Array, order: Array, sites: Array, starts: Array, dim: Dim) -> int:
    count = 0
    for i in range(len(order)):
        for j in range(len(dim)):
            sites[i, j] = points[order[i], j]
    for i in range(len(order)):
        repeated = count > 0
        for j in range(len(dim)):
            repeated = repeated and sites[i, j] == sites[count - 1, j]
        for j in range(len(dim)):
            if not repeated:
                sites[count, j] = sites[i, j]
            elif sites[i, j] == 0:
                sites[count - 1, j] += sites[i, j]  # 0.0 beats -0.0, whichever row came first
        if not repeated:
            starts[count] = i
            count += 1
    starts[count] = len(order)
    return count


class Distinct(NamedTuple):
    """The distinct sites of some rows. Site i is that of the rows ``order[starts[i]:starts[i + 1]]``."""

    sites: Array
    order: Array
    starts: Array


def distinct_sites(points: Array) -> Distinct:
    """Find the distinct sites, in curve order."""
    order = curve_order(points)
    sites = np.empty_like(points)
    starts = np.empty(len(points) + 1, np.int64)
    count = _gather_distinct(points, order, sites, starts, dim_of(points))
    return Distinct(sites[:count], order, starts[: count + 1])
