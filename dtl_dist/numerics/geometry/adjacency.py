"""The neighbours of each simplex, worked out from the simplices alone."""

import numpy as np

from dtl_dist.numerics.geometry.cavity import same_facet
from dtl_dist.numerics.jit.compiled import Array, Dim, inlined, kernel, pointer, stack, widened

HULL = -1  # nothing lies across this facet
CUT = -2  # whatever lies across is not among these simplices


@inlined
def _two_lowest(simplices: Array, row: int, dim: Dim) -> tuple[int, int]:
    lowest = second = widened(2**31)
    for k in range(len(dim) + 1):
        second = min(second, max(lowest, simplices[row, k]))
        lowest = min(lowest, simplices[row, k])
    return lowest, second


@kernel
def _count_facets(simplices: Array, starts: Array, dim: Dim) -> None:
    for row in range(len(simplices)):
        lowest, second = _two_lowest(simplices, row, dim)
        starts[lowest + 2] += len(dim)
        starts[second + 2] += 1


@kernel
def _match_facets(simplices: Array, starts: Array, facets: Array, table: Array, neighbours: Array, dim: Dim) -> int:
    """Bucket facets by their lowest vertex and pair them there. Returns a simplex on a crowded facet, or -1."""
    size = len(dim) + 1
    ids = pointer(simplices)
    across = pointer(neighbours)
    hashes = stack(8, np.int64)
    for row in range(len(simplices)):
        lowest, second = _two_lowest(simplices, row, dim)
        total = 0
        for k in range(size):
            mixed = ids[row * size + k] * 0x9E3779B1
            hashes[k] = (mixed ^ (mixed >> 15)) * 0x2C1B3C6D >> 20
            total += hashes[k]
        for k in range(size):
            bucket = (second if ids[row * size + k] == lowest else lowest) + 1
            facets[starts[bucket]] = ((total - hashes[k]) & 0x7FFFFFFF) << 32 | row << 3 | k
            starts[bucket] += 1
    for bucket in range(len(starts) - 2):
        first = starts[bucket]
        stop = starts[bucket + 1]
        mask = 63
        while mask < 2 * (stop - first):
            mask = 2 * mask + 1
        for i in range(first, stop):
            facet = facets[i]
            row = (facet & 0xFFFFFFFF) >> 3
            slot = facet & 7
            entry = (facet >> 32) & mask
            while table[entry] >= first:  # entries of earlier buckets count as empty
                twin = facets[table[entry]]
                other = (twin & 0xFFFFFFFF) >> 3
                other_slot = twin & 7
                if twin >> 32 == facet >> 32 and same_facet(ids, row * size, slot, other * size, other_slot, dim):
                    if across[other * size + other_slot] != CUT:
                        return row
                    across[row * size + slot] = other
                    across[other * size + other_slot] = row
                    break
                entry = (entry + 1) & mask
            else:
                table[entry] = i
    return -1


def match_facets(simplices: Array, vertex_count: int) -> tuple[Array, int]:
    """Return the simplex opposite each corner, or CUT; and a simplex that is third on some facet, or -1."""
    dim = (0,) * (simplices.shape[1] - 1)
    starts = np.zeros(vertex_count + 2, np.int64)
    _count_facets(simplices, starts, dim)
    table = np.full(4 * int(starts.max()) + 64, -1, np.int64)
    neighbours = np.full(simplices.shape, CUT, np.int32)
    crowded = _match_facets(simplices, starts.cumsum(), np.empty(simplices.size, np.int64), table, neighbours, dim)
    return neighbours, crowded


def hull_facets(hull: Array, size: int) -> tuple[Array, Array]:
    """Return the (simplex, slot) of every bit that is set in ``hull``."""
    rows = np.flatnonzero(hull)
    which, slots = np.nonzero((hull[rows, None] >> np.arange(size)) & 1)
    return rows[which], slots


def neighbours_of(simplices: Array, hull: Array, vertex_count: int) -> Array:
    """Return the simplex opposite each corner, or HULL or CUT."""
    neighbours, _ = match_facets(simplices, vertex_count)
    neighbours[hull_facets(hull, simplices.shape[1])] = HULL
    return neighbours
