"""Hashing and matching the rows of arrays."""

import numpy as np

from dtl_dist.numerics.jit.compiled import Array, for_kernel, inlined, kernel, widened


@inlined
def scramble(value: int) -> int:
    """Mix the bits of a number by the finaliser of SplitMix64 (Steele, Lea and Flood 2014), cut to 63 bits."""
    bits = np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return widened((bits ^ (bits >> np.uint64(31))) >> np.uint64(1))


@kernel
def _fill_hashes(rows: Array, hashes: Array) -> None:
    for i in range(len(rows)):
        value = 0
        for j in range(rows.shape[1]):
            value = scramble(value ^ rows[i, j])
        hashes[i] = value


def hash_rows(rows: Array) -> Array:
    """Return a hash in [0, 2^63) of each row of integers, or of the bits of each row of floats."""
    words = np.ascontiguousarray(rows).view(np.int64) if rows.dtype == np.float64 else rows
    hashes = np.empty(len(rows), np.int64)
    _fill_hashes(for_kernel(words, np.int64), hashes)
    return hashes


@kernel
def _probe(rows: Array, hashes: Array, known: Array, table: Array, insert: bool, found: Array) -> None:
    mask = len(table) - 1
    for i in range(len(rows)):
        slot = hashes[i] & mask
        while table[slot] >= 0:
            equal = True
            for j in range(rows.shape[1]):
                equal &= rows[i, j] == known[table[slot], j]
            if equal:
                break
            slot = (slot + 1) & mask
        if insert and table[slot] < 0:
            table[slot] = i
        found[i] = table[slot]


def find_rows(rows: Array, known: Array) -> Array:
    """For each row of integers, find the number of the first equal row in ``known``, or -1."""
    rows = for_kernel(rows, np.int64)
    known = for_kernel(known, np.int64)
    table = np.full(2 << len(known).bit_length(), -1, np.int32)
    found = np.empty(len(rows), np.int64)
    _probe(known, hash_rows(known), known, table, True, np.empty(len(known), np.int64))
    _probe(rows, hash_rows(rows), known, table, False, found)
    return found


@kernel
def _fill_groups(labels: Array, starts: Array, order: Array) -> None:
    for i in range(len(labels)):
        starts[labels[i] + 2] += 1
    for group in range(2, len(starts)):
        starts[group] += starts[group - 1]
    for i in range(len(labels)):
        order[starts[labels[i] + 1]] = i
        starts[labels[i] + 1] += 1


def group_by(labels: Array, count: int) -> tuple[Array, Array]:
    """Return (order, starts): the rows labelled g are ``order[starts[g]:starts[g + 1]]``, ascending."""
    starts = np.zeros(count + 2, np.int64)
    order = np.empty(len(labels), np.int64)
    _fill_groups(for_kernel(labels, np.int32), starts, order)
    return order, starts[:-1]


def groups(labels: Array, count: int) -> dict[int, Array]:
    """Return the rows of each label that occurs."""
    order, starts = group_by(labels, count)
    return {int(g): order[starts[g] : starts[g + 1]] for g in np.flatnonzero(np.diff(starts))}


def distinct(values: Array) -> Array:
    """Return each of some integers once, ascending. ``np.unique`` hashes them, which takes ten times as long."""
    values = np.sort(values, axis=None)
    return values[np.r_[True, values[1:] != values[:-1]][: len(values)]]


def without(values: Array, others: Array) -> Array:
    """Return the distinct integers that are not among ``others``, ascending."""
    values = distinct(values)
    return values[~np.isin(values, others, kind="sort")]


def spans(starts: Array, chosen: Array) -> Array:
    """Return the ranges ``starts[i]:starts[i + 1]`` of the chosen i, end to end."""
    lengths = starts[chosen + 1] - starts[chosen]
    return np.repeat(starts[chosen] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


@kernel
def _touching(simplices: Array, marked: Array, out: Array) -> None:
    for row in range(len(simplices)):
        hit = False
        for k in range(simplices.shape[1]):
            hit |= marked[simplices[row, k]]
        out[row] = hit


def touching(simplices: Array, marked: Array) -> Array:
    out = np.empty(len(simplices), bool)
    _touching(simplices, marked, out)
    return out


def find_points(points: Array, known: Array) -> Array:
    """For each point, find the number of the first equal one in ``known``, or -1. Zeros of either sign are equal."""
    return find_rows((points + 0.0).view(np.int64), (known + 0.0).view(np.int64))
