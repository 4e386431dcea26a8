"""The quadratic bend, which needs only a gradient at each vertex and no patch.

A corner x with gradient g bends the simplex at q by half of what its tangent plane has there over the flat surface.
Blended by the barycentric weights b, that is ½ Σ b g·(q − x), which is exact for a quadratic (Farin 1986).
The gradient is that of a weighted least-squares quadratic through the vertex and its two rings (Renka 1988).
"""

import numpy as np

from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.geometry.graph import Graph, Members
from dtl_dist.numerics.jit.compiled import Array, Dim, aligned, for_kernel, kernel, pointer, widened
from dtl_dist.numerics.jit.lanes import WIDTH, inverse_root_above, load, spread, store
from dtl_dist.numerics.kriging.located import PatchBatch
from dtl_dist.numerics.kriging.patches import LOST_PIVOT, SiteValues, dot, substitute_back, whiten
from dtl_dist.numerics.kriging.replies import Bends
from dtl_dist.numerics.kriging.tuning import Quadratics

_TERMS, _WEIGHTED, _FACTOR, _RISES, _SOLVED = range(5)  # the rows of the scratch space


@kernel
def _fit_tangents(
    points: Array, values: Array, members: Array, counts: Array, spacing: float, ridge: float, scratch: Array,
    out: Array, dim: Dim,
) -> None:  # fmt: skip
    """Fit eight vertices at once, a lane each. A short one is padded with the vertex itself, which adds only zeros."""
    p = len(dim)
    size = widened(p * (p + 3) // 2)
    terms = pointer(scratch[_TERMS])  # (size, n): the steps to the members, and then their products
    weighted = pointer(scratch[_WEIGHTED])
    factor = pointer(scratch[_FACTOR])
    rises = pointer(scratch[_RISES])
    solved = pointer(scratch[_SOLVED])
    data = pointer(points)
    for first in range(0, len(counts), WIDTH):
        lanes = min(WIDTH, len(counts) - first)
        n = 0
        for lane in range(lanes):
            n = max(n, counts[first + lane] - 1)
        for lane in range(lanes):
            sites = pointer(members[first + lane])
            for i in range(n):
                for axis in range(p):
                    terms[(axis * n + i) * WIDTH + lane] = data[sites[i + 1] * p + axis] - data[sites[0] * p + axis]
        for i in range(n):
            squared = spread(1.0)
            for axis in range(p):
                step = load(terms, axis * n + i) / spread(spacing)
                store(terms, axis * n + i, step)
                squared += step * step
            term = p
            for axis in range(p):
                for other in range(axis + 1):
                    store(terms, term * n + i, load(terms, axis * n + i) * load(terms, other * n + i))
                    term += 1
            weight = spread(1.0) / squared
            for term in range(size):
                store(weighted, term * n + i, weight * load(terms, term * n + i))
        for j in range(size):
            diagonal = dot(weighted, j * n, terms, j * n, n) + spread(ridge if j >= p else 0.0)
            pivot = diagonal - dot(factor, j * size, factor, j * size, j)
            inverse = inverse_root_above(pivot, diagonal * spread(LOST_PIVOT))
            store(factor, j * size + j, inverse)
            for i in range(j + 1, size):
                entry = dot(weighted, i * n, terms, j * n, n) - dot(factor, i * size, factor, j * size, j)
                store(factor, i * size + j, entry * inverse)
        for field in range(values.shape[1]):
            for lane in range(lanes):
                sites = pointer(members[first + lane])
                own = low = high = values[sites[0], field]
                for i in range(n):
                    value = values[np.uint32(sites[i + 1]), field]
                    rises[i * WIDTH + lane] = value - own
                    low = min(low, value)
                    high = max(high, value)
                out[first + lane, field, p] = low
                out[first + lane, field, p + 1] = high
            for term in range(size):
                store(solved, term, dot(weighted, term * n, rises, widened(0), n))
            whiten(factor, size, solved, widened(0))
            substitute_back(factor, size, solved, widened(0))
            for lane in range(lanes):
                for axis in range(p):
                    out[first + lane, field, axis] = solved[axis * WIDTH + lane] / spacing


def fit_tangents(points: Array, values: Array, members: Members, spacing: float) -> Array:
    """Work out (vertices, fields, p + 2): each one's gradient, and the least and the greatest value of its members."""
    p = points.shape[1]
    size = p * (p + 3) // 2
    scratch = aligned((_SOLVED + 1) * size * max(size, members.sites.shape[1]) * WIDTH).reshape(_SOLVED + 1, -1)
    scratch[:] = 0  # spare lanes are computed too, and are slow if they hold subnormal numbers
    out = np.empty((len(members.counts), values.shape[1], p + 2))
    arguments = members.sites, members.counts, spacing, Quadratics.ridge, scratch, out
    _fit_tangents(points, for_kernel(values), *arguments, dim_of(points))
    return out


class Tangents:
    """What ``fit_tangents`` gives for some values on a graph. Each vertex is fitted when it is first needed."""

    def __init__(self, graph: Graph, sites: SiteValues, spacing: float) -> None:
        self._graph = graph
        self._sites = sites
        self._spacing = spacing
        self._is_known = np.zeros(len(graph.points), bool)
        self._known = np.empty((*sites.values.shape, graph.points.shape[1] + 2))

    def at(self, vertices: Array) -> Array:
        """Return the rows of some distinct vertices. Threads that race for one write the same bits."""
        graph, sites = self._graph, self._sites
        if len(new := vertices[~self._is_known.take(vertices)]):
            if sites.device is None:
                self._known[new] = fit_tangents(graph.points, sites.values, graph.members(new), self._spacing)
            else:
                self._known[new] = sites.device.fit_tangents(new, self._spacing)
            self._is_known[new] = True
        return self._known.take(vertices, axis=0)


@kernel
def _fill_bends(
    points: Array, values: Array, tangents: Array, queries: Array, corners: Array, slots: Array, flat: Array,
    out: Array, dim: Dim,
) -> None:  # fmt: skip
    for row in range(len(corners)):
        for k in range(len(dim) + 1):
            corner = np.uint32(corners[row, k])
            slot = np.uint32(slots[row, k])
            for field in range(values.shape[1]):
                rise = 0.0
                for axis in range(len(dim)):
                    rise += tangents[slot, field, axis] * (queries[row, axis] - points[corner, axis])
                out[row, k, field] = 0.5 * (rise - (flat[row, field] - values[corner, field]))


def quadratic_bends(batch: PatchBatch, psi: Array, tangents: Tangents, overshoot: float, slopes: Array | None) -> Bends:
    """Work out how each corner bends a batch's queries. ``slopes`` are those of the weights, for the gradients."""
    some, points = batch.located, batch.graph.points
    known = tangents.at(batch.vertices)
    values = np.empty((*some.corners.shape, psi.shape[1]))
    where = for_kernel(some.queries), some.corners, batch.slots
    _fill_bends(points, for_kernel(psi), known, *where, some.interpolate(psi), values, dim_of(points))
    low, high = known[:, :, -2], known[:, :, -1]
    margin = overshoot * (high - low)
    limits = np.stack([low - margin, high + margin], axis=-1)
    if slopes is None:
        return Bends(values, limits)
    return Bends(values, limits, 0.5 * (known[batch.slots, :, :-2] - some.flat_gradients(psi, slopes)[:, None]))
