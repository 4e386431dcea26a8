"""The Delaunay simplex of a query, without the mesh, as in Chang and others' DELAUNAYSPARSE (2020).

The walk runs on the nearest sites. One pass over all of them then finds those that it should have met, and it runs
again with those too, until there is none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.geometry.rows import hash_rows, scramble
from dtl_dist.jit.compiled import Array, for_kernel, helper, kernel, pointer
from dtl_dist.meshless.heap import offer
from dtl_dist.meshless.pivoting import (
    ARTIFICIAL,
    FOUND,
    STALLED,
    TIE,
    Tableau,
    fill_sphere,
    is_nothing,
    last_corner,
    margin,
    walk,
)

_NEAREST_A_CORNER = 28  # sites of the first working set. With fewer there are more passes, and with more, slower pivots
_ADDED_A_CORNER = 6  # by the first pass. Each later one may add half as many again
_BLOCK = 1024  # sites whose sums stay in the nearest cache
_STRIDE = 64  # of the sites that show about where a query is in their order
_HULL_ROUNDINGS = 16  # as for the mesh
_JITTERS = (0.0, 1e-9, 1e-6)  # of each cost, for a walk that rounding has sent round in a circle
_FARTHEST = 1e6  # extents: a query further out is drawn in, so that its squares cannot overflow
_NUDGE = 1e-7  # of the way to a point inside the hull, so that a query on a facet has the slopes of one simplex


class _Pass(NamedTuple):
    """The room for a pass over all the sites."""

    costs: Array
    keys: Array  # of the heap
    numbers: Array
    is_working: Array
    sums: Array  # (_BLOCK)
    row: Array  # (p + 1)
    reach: Array  # (p + 1): see Tableau. This is of all the sites


@helper
def _fill_costs(sites: Array, query: Array, jitter: float, costs: Array) -> None:
    for first in range(0, len(costs), _BLOCK):
        sums = pointer(costs[first:])
        count = min(_BLOCK, len(costs) - first)
        for j in range(count):
            sums[j] = 0.0
        for i in range(len(query)):
            entries, centre = pointer(sites[i][first:]), query[i]
            for j in range(count):
                sums[j] += (entries[j] - centre) ** 2
    for j in range(len(costs) if jitter else 0):
        costs[j] *= 1 + jitter * scramble(j) / 2.0**63


@helper
def _fill_sums(sites: Array, query: Array, row: Array, first: int, count: int, out: Array) -> None:
    """A linear function of the offsets from the query, at a block of sites."""
    sums = pointer(out)
    for j in range(count):
        sums[j] = row[len(query)]
    for i in range(len(query)):
        entries, centre, factor = pointer(sites[i][first:]), query[i], row[i]
        for j in range(count):
            sums[j] += factor * (entries[j] - centre)


@helper
def _wins_tie(sites: Array, query: Array, site: int, t: Tableau, s: _Pass) -> bool:
    """Whether a site on the sphere is inside it once the costs are raised."""
    corner = last_corner(t, 2**62)
    while corner >= 0 and t.sites[t.basis[corner]] > site:
        weight = t.inverse[corner, len(query)]
        for i in range(len(query)):
            weight += t.inverse[corner, i] * (sites[i, site] - query[i])
        if abs(weight) > margin(t.inverse[corner], s.reach, TIE, t.roundings):
            return bool(weight > 0)
        corner = last_corner(t, t.sites[t.basis[corner]])
    return False


@helper
def _seek_in_sphere(sites: Array, query: Array, t: Tableau, s: _Pass, most: int, tie: float) -> None:
    scale = fill_sphere(t, s.row)
    keys, numbers, sums = pointer(s.keys), pointer(s.numbers), pointer(s.sums)
    for first in range(0, len(s.costs), _BLOCK):
        count = min(_BLOCK, len(s.costs) - first)
        _fill_sums(sites, query, s.row, first, count, s.sums)
        costs = pointer(s.costs[first:])
        doubtful = 0
        for j in range(count):
            doubtful += costs[j] - sums[j] <= tie * (costs[j] + scale)
        for j in range(count if doubtful else 0):
            reduced, doubt = costs[j] - sums[j], tie * (costs[j] + scale)
            if reduced <= doubt and not s.is_working[first + j]:
                if reduced < -doubt:
                    offer(keys, numbers, most, reduced / costs[j], first + j)
                elif _wins_tie(sites, query, first + j, t, s):
                    offer(keys, numbers, most, 0.0, first + j)


@helper
def _seek_beyond(sites: Array, query: Array, row: Array, t: Tableau, s: _Pass, most: int) -> None:
    """Those that are furthest beyond a facet for their distance."""
    least = margin(row, s.reach, TIE, t.roundings)
    sign = 1.0 if row[len(query)] > 0 else -1.0
    keys, numbers, sums = pointer(s.keys), pointer(s.numbers), pointer(s.sums)
    for first in range(0, len(s.costs), _BLOCK):
        count = min(_BLOCK, len(s.costs) - first)
        _fill_sums(sites, query, row, first, count, s.sums)
        for j in range(count):
            if sign * sums[j] > least and not s.is_working[first + j]:
                offer(keys, numbers, most, -sign * sums[j] / s.costs[first + j], first + j)


@helper
def _empty_heap(s: _Pass, most: int) -> None:
    for j in range(most):
        s.keys[j] = np.inf
        s.numbers[j] = -1


@helper
def _add_to_working_set(sites: Array, query: Array, t: Tableau, s: _Pass, most: int, count: int) -> int:
    for site in s.numbers[:most]:
        if site >= 0:
            for i in range(len(query)):
                t.columns[i, count] = sites[i, site] - query[i]
                t.reach[i] = max(t.reach[i], abs(t.columns[i, count]))
            t.columns[len(query), count] = 1.0
            t.sites[count] = site
            t.costs[count] = s.costs[site]
            s.is_working[site] = True
            count += 1
    return count


@helper
def _solve(sites: Array, query: Array, t: Tableau, s: _Pass, jitter: float) -> int:
    p, total = sites.shape
    tie = 0.0 if jitter else TIE
    _fill_costs(sites, query, jitter, s.costs)
    most = min(_NEAREST_A_CORNER * (p + 1), total)
    _empty_heap(s, most)
    keys, numbers, costs = pointer(s.keys), pointer(s.numbers), pointer(s.costs)
    middle = 0  # from here outwards: in their own order, most sites would be nearer than those before them
    for j in range(0, total, _STRIDE):
        middle = j if sites[0, j] < query[0] else middle
    for step in range(max(middle, total - middle)):
        for j in (middle + step, middle - 1 - step):
            if 0 <= j < total and costs[j] <= keys[0]:
                offer(keys, numbers, most, costs[j], j)
    for i in range(p + 1):
        t.reach[i] = (i == p) * 1.0
    count = _add_to_working_set(sites, query, t, s, most, 0)
    most = _ADDED_A_CORNER * (p + 1)
    while True:
        result = walk(t, count, tie)
        most = min(most, total - count)
        if result == STALLED or not most:
            break
        _empty_heap(s, most)
        if result == FOUND:
            _seek_in_sphere(sites, query, t, s, most, tie)
        else:
            _seek_beyond(sites, query, t.inverse[result], t, s, most)
        before, count = count, _add_to_working_set(sites, query, t, s, most, count)
        if count == before:
            break
        most += most // 2
    for site in t.sites[:count]:
        s.is_working[site] = False
    return int(result)


@kernel
def _locate(
    sites: Array, box: Array, queries: Array, jitter: float, t: Tableau, s: _Pass, results: Array, nearest: Array,
    corners: Array, weights: Array, slopes: Array,
) -> None:  # fmt: skip
    p = len(sites)
    for row in range(len(queries)):
        query = queries[row]
        for i in range(p):
            s.reach[i] = max(query[i] - box[0, i], box[1, i] - query[i])
        s.reach[p] = 1.0
        results[row] = _solve(sites, query, t, s, jitter)
        first = 0
        for j in range(min(_NEAREST_A_CORNER * (p + 1), sites.shape[1])):
            first = j if (t.costs[j], t.sites[j]) < (t.costs[first], t.sites[first]) else first
        nearest[row] = t.sites[first]
        for k in range(p + 1 if results[row] == FOUND else 0):
            is_site = t.basis[k] != ARTIFICIAL
            corners[row, k] = t.sites[t.basis[k]] if is_site else nearest[row]
            weights[row, k] = t.inverse[k, p] if is_site and not is_nothing(t, k) else 0.0
            for i in range(p if len(slopes) else 0):
                slopes[row, k, i] = t.inverse[k, i] if is_site else 0.0


def distinct_rows(points: Array) -> tuple[Array, Array, Array]:
    """Return (sites, order, starts) in lexicographic order: site i is that of ``order[starts[i]:starts[i + 1]]``."""
    order = np.lexsort(points.T[::-1])
    points = points[order] + 0.0
    starts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1), True])
    return points[starts[:-1]], order, starts


@dataclass(frozen=True)
class Simplices:
    """These are the simplices of some queries. A query on a face may repeat a corner, with weight 0."""

    is_inside: Array  # the hull
    nearest: Array  # site
    corners: Array  # (queries, p + 1). Outside the hull, the first is the nearest site and has all the weight
    weights: Array
    slopes: Array  # (queries, p + 1, p): the gradients of the weights, if they were asked for


class SimplexFinder:
    """This finds simplices among distinct sites, which are in lexicographic order."""

    def __init__(self, sites: Array) -> None:
        self._box = np.array([sites.min(axis=0), sites.max(axis=0)])
        self._unit = 2.0 ** np.frexp(np.ptp(self._box / 2, axis=0).max())[1]  # which divides without rounding
        self._box /= self._unit
        self._sites = np.ascontiguousarray(sites.T / self._unit)

    def find(self, queries: Array, tolerance: float = 1.0, with_slopes: bool = False) -> Simplices:
        """Find the simplex of each finite query. ``tolerance`` multiplies how far outside the hull one may be."""
        p, count = self._sites.shape
        with np.errstate(over="ignore"):
            queries = np.clip(queries / self._unit, self._box[0] - _FARTHEST, self._box[1] + _FARTHEST)
        if with_slopes:
            some = self._sites[:, :: max(1, count // 1000)]
            shares = hash_rows(np.arange(some.shape[1])[:, None]) / 2.0**63
            queries = queries + _NUDGE * ((some * shares).sum(axis=1) / shares.sum() - queries)
        roundings = tolerance * _HULL_ROUNDINGS * 2.0**-53 * np.abs(self._box).max(axis=0)
        tableau = Tableau.of(count, np.r_[roundings, 0])
        heap = np.empty(count), np.empty(count, np.int64)
        room = _Pass(np.empty(count), *heap, np.zeros(count, bool), np.empty(_BLOCK), np.empty(p + 1), np.empty(p + 1))

        def solved(some: Array, jitter: float) -> list[Array]:
            size = len(some)
            numbers = [np.zeros(shape, np.int64) for shape in (size, size, (size, p + 1))]
            out = [*numbers, np.zeros((size, p + 1)), np.zeros((size * with_slopes, p + 1, p))]
            _locate(self._sites, self._box, for_kernel(some), jitter, tableau, room, *out)
            return out

        results, nearest, corners, weights, slopes = found = solved(queries, _JITTERS[0])
        for jitter in _JITTERS[1:]:
            rows = np.flatnonzero(results == STALLED)
            for whole, part in zip(found, solved(queries[rows], jitter), strict=True):
                whole[rows[: len(part)]] = part
        if (results == STALLED).any():
            place = (queries[np.argmax(results == STALLED)] * self._unit).tolist()
            raise InputError(f"the sites around {place} are too nearly flat to find its simplex; try rescale")
        is_inside = results == FOUND
        corners[~is_inside, 0], weights[~is_inside, 0] = nearest[~is_inside], 1
        return Simplices(is_inside, nearest, corners, weights / weights.sum(axis=1)[:, None], slopes / self._unit)
