"""The dual simplex method (Lemke 1954) for the convex weights w that give a query q, and minimise Σ w ‖x − q‖².

A basis is a Delaunay simplex of the sites in a *working set*, and a pivot steps across one of its facets towards the
query. The first basis has only the nearest site, and an artificial column along each axis. One of those stays for
as long as the query is already in the span of the rest, so flat sites need no special case.

Ties are broken as in the mesh: each site's cost is raised a little, that of the lexicographically last most. Sites are
numbered in that order. Every step then gains something, so the walk ends.
"""

from typing import NamedTuple

import numpy as np

from dtl_dist.numerics.jit.compiled import Array, helper, inlined, pointer

ARTIFICIAL = -1
FOUND, STALLED = -1, -2  # any other result is the corner whose facet has no site beyond it
TIE = 1e-11  # of the terms of a sum: pivots leave errors of up to a thousand roundings
_ON_A_FACET = 1e-13  # likewise, for a weight, which is worked out afresh
_FRESH_EVERY = 64  # pivots, after which the inverse is computed again
_MOST_PIVOTS = 400  # for each corner; ten are usual


class Tableau(NamedTuple):
    """The room in which a query is solved, as a linear programme. Its rows stand for the coordinates and the sum of the
    weights.
    """

    columns: Array  # (p + 1, sites): the working set's offsets from the query, and then ones
    sites: Array  # the number of each
    costs: Array  # its squared distance
    reduced: Array  # how far it is outside the basis's sphere, in that unit
    beyond: Array  # how far it is beyond the facet that is being crossed
    tied: Array
    basis: Array  # (p + 1): a place in the working set, or ARTIFICIAL
    inverse: Array  # row k gives corner k's weight at an offset; its last entry is that at the query
    square: Array  # scratch, as large as the inverse
    entering: Array  # (p + 1)
    reach: Array  # (p + 1): the largest size of each row of the columns
    roundings: Array  # (p + 1): of each coordinate, within which the hull is closed

    @classmethod
    def of(cls, count: int, roundings: Array) -> "Tableau":
        """Make room for all the sites. Only the pages that are used take memory."""
        size = len(roundings)
        numbers, tied = np.empty((2, count), np.int64)
        costs, reduced, beyond = np.empty((3, count))
        inverse, square = np.empty((2, size, size))
        entering, reach = np.empty((2, size))
        working = np.empty((size, count)), numbers, costs, reduced, beyond, tied
        return cls(*working, np.empty(size, np.int64), inverse, square, entering, reach, roundings)


@inlined
def margin(row: Array, reach: Array, share: float, roundings: Array) -> float:
    """Bound the rounding of a row of the inverse times a column."""
    total = 0.0
    for i in range(len(row)):
        total += abs(row[i]) * (share * reach[i] + roundings[i])
    return total


@inlined
def _weight(t: Tableau, corner: int, place: int) -> float:
    total = 0.0
    for i in range(len(t.basis)):
        total += t.inverse[corner, i] * t.columns[i, place]
    return total


@helper
def _combine(columns: Array, row: Array, factor: float, count: int, out: Array) -> None:
    """Add a combination of the rows of the columns."""
    sums = pointer(out)
    for i in range(len(row)):
        entries = pointer(columns[i])
        multiple = factor * row[i]
        for j in range(count):
            sums[j] += multiple * entries[j]


@helper
def _eliminate(matrix: Array, row: int, column: Array) -> None:
    """Do to the matrix the row operations that turn the column into that row's unit vector."""
    pivot = pointer(matrix[row])
    for i in range(len(column)):
        pivot[i] /= column[row]
    for k in range(len(column)):
        entries = pointer(matrix[k])
        factor = 0.0 if k == row else column[k]
        for i in range(len(column) if factor else 0):
            entries[i] -= factor * pivot[i]


@helper
def fill_sphere(t: Tableau, out: Array) -> float:
    """Fill in the linear function that meets the cost at each corner. Returns the greatest of those costs."""
    most = 0.0
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(out)):
        cost = 0.0 if t.basis[k] == ARTIFICIAL else t.costs[t.basis[k]]
        most = max(most, cost)
        for i in range(len(out)):
            out[i] += cost * t.inverse[k, i]
    return most


@helper
def _refresh(t: Tableau, count: int) -> None:
    """Invert the basis by Gauss and Jordan, on its transpose, so that the features' units do not choose the pivots."""
    size = len(t.basis)
    for k in range(size):
        for i in range(size):
            t.square[k, i] = (i == k) * 1.0 if t.basis[k] == ARTIFICIAL else t.columns[i, t.basis[k]]
            t.inverse[k, i] = (i == k) * 1.0
    for i in range(size):
        best = i
        for k in range(i, size):
            best = k if abs(t.square[k, i]) > abs(t.square[best, i]) else best
        for j in range(size):
            t.square[i, j], t.square[best, j] = t.square[best, j], t.square[i, j]
            t.inverse[i, j], t.inverse[best, j] = t.inverse[best, j], t.inverse[i, j]
        for k in range(size):
            t.entering[k] = t.square[k, i]
        _eliminate(t.square, i, t.entering)
        _eliminate(t.inverse, i, t.entering)
    for k in range(size):
        for i in range(k):
            t.inverse[k, i], t.inverse[i, k] = t.inverse[i, k], t.inverse[k, i]
    fill_sphere(t, t.entering)
    for j in range(count):
        t.reduced[j] = t.costs[j]
    _combine(t.columns, t.entering, -1.0, count, t.reduced)


@inlined
def is_nothing(t: Tableau, corner: int) -> bool:
    """Tell whether a corner's weight is 0 to within rounding."""
    return bool(
        abs(t.inverse[corner, len(t.basis) - 1]) <= margin(t.inverse[corner], t.reach, _ON_A_FACET, t.roundings)
    )


@helper
def _leaving(t: Tableau) -> int:
    """The corner whose facet the query is furthest beyond."""
    p = len(t.basis) - 1
    worst = FOUND
    furthest = 0.0
    for k in range(p + 1):
        weight = t.inverse[k, p]
        if (weight < 0 or t.basis[k] == ARTIFICIAL) and not is_nothing(t, k):
            steepness = 0.0
            for i in range(p):
                steepness += t.inverse[k, i] ** 2
            if weight * weight / steepness >= furthest:
                worst = k
                furthest = weight * weight / steepness
    return worst


@helper
def last_corner(t: Tableau, below: int) -> int:
    """Find the corner with the last site before this one, or -1."""
    found = -1
    last = -1
    for k in range(len(t.basis)):
        if t.basis[k] != ARTIFICIAL and last < t.sites[t.basis[k]] < below:
            found = k
            last = t.sites[t.basis[k]]
    return found


@helper
def _break_tie(t: Tableau, count: int) -> int:
    """Of the first tied places, that which the sphere meets first once the costs are raised."""
    below = 2**62
    while True:
        first = t.tied[0]
        for i in range(count):
            first = t.tied[i] if t.sites[t.tied[i]] < t.sites[first] else first
        corner = last_corner(t, below)
        if count == 1 or corner < 0 or t.sites[first] > t.sites[t.basis[corner]]:
            return int(first)
        below = int(t.sites[t.basis[corner]])
        doubt = margin(t.inverse[corner], t.reach, TIE, t.roundings)
        most = -np.inf
        for i in range(count):
            if t.sites[t.tied[i]] < below:
                most = max(most, (_weight(t, corner, t.tied[i]) - doubt) / t.beyond[t.tied[i]])
        kept = 0
        for i in range(count):
            place = t.tied[i]
            if t.sites[place] < below and (_weight(t, corner, place) + doubt) / t.beyond[place] >= most:
                t.tied[kept] = place
                kept += 1
        count = max(kept, 1)


@helper
def _entering(t: Tableau, corner: int, count: int, tie: float) -> int:
    """The place that the sphere meets first as it is pushed through the corner's facet, or -1."""
    row = t.inverse[corner]
    beyond, reduced, costs = pointer(t.beyond), pointer(t.reduced), pointer(t.costs)
    for j in range(count):
        beyond[j] = 0.0
    _combine(t.columns, row, 1.0 if row[len(row) - 1] > 0 else -1.0, count, t.beyond)
    least = margin(row, t.reach, TIE, t.roundings)
    step = np.inf
    for j in range(count):
        if (beyond[j] > least) & (reduced[j] < step * beyond[j]):
            step = max(reduced[j], 0.0) / beyond[j]
    if step == np.inf:
        return -1
    scale = 0.0
    for k in range(len(row)):
        scale = max(scale, 0.0 if t.basis[k] == ARTIFICIAL else costs[t.basis[k]])
    tied = 0
    for j in range(count):
        if (beyond[j] > least) & (reduced[j] - step * beyond[j] <= tie * (costs[j] + scale) + 1e-15 * reduced[j]):
            t.tied[tied] = j
            tied += 1
    return int(_break_tie(t, tied)) if tied else -1


@helper
def walk(t: Tableau, count: int, tie: float) -> int:
    """Walk to the query among the first places of the working set. Costs that differ by ``tie`` count as equal."""
    p = len(t.basis) - 1
    first = 0
    for j in range(count):
        first = j if t.costs[j] < t.costs[first] else first
    least = t.costs[first] * (1 + tie)
    for j in range(count):
        first = j if t.costs[j] <= least and t.sites[j] < t.sites[first] else first
    for k in range(p):
        t.basis[k] = ARTIFICIAL
    t.basis[p] = first
    stale = _FRESH_EVERY
    for _ in range(_MOST_PIVOTS * (p + 1)):
        if stale == _FRESH_EVERY:
            _refresh(t, count)
            stale = 0
        corner = _leaving(t)
        place = -1 if corner == FOUND else _entering(t, corner, count, tie)
        if place < 0 and stale == 0:
            return int(corner)
        if place < 0:  # an answer is given only from a fresh inverse
            stale = _FRESH_EVERY
            continue
        step = t.reduced[place] / t.beyond[place]
        beyond, reduced = pointer(t.beyond), pointer(t.reduced)
        for j in range(count):
            reduced[j] -= step * beyond[j]
        for k in range(p + 1):
            t.entering[k] = _weight(t, k, place)
        _eliminate(t.inverse, corner, t.entering)
        t.basis[corner] = place
        stale += 1
    return STALLED
