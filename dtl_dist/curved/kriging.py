"""The value of a patch at a query, with its variance: simple kriging, under a variogram with a sill."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.curved.patches import (
    COLUMNS,
    FACTOR,
    HALF_NUGGETS,
    OFFSETS,
    SPARE,
    TO_FIRST,
    SiteValues,
    dot,
    factorise,
    gather_rises,
    in_lanes,
    scratch_for,
    squared_length,
    whiten,
)  # fmt: skip
from dtl_dist.curved.variogram import HALF_SILL, Variogram, gamma, stretch
from dtl_dist.geometry.exact import dim_of
from dtl_dist.geometry.graph import LARGEST_PATCH, Members
from dtl_dist.geometry.rows import group_by
from dtl_dist.geometry.triangulate import MAX_DIMENSION
from dtl_dist.jit.compiled import Array, Dim, for_kernel, kernel, pointer, stack
from dtl_dist.jit.lanes import WIDTH, load, spread, store

_QUERY_LANES = MAX_DIMENSION * WIDTH
_ROUNDING = 1e-14  # of the variance before any site but the first is known: what is left is never less than this


@dataclass(frozen=True)
class Kriged:
    """This holds what one patch says of each query."""

    values: Array  # (queries, fields), with no limit on the overshoot
    variance: Array  # (queries,): of the field there, without a reading's noise, in units of γ(1)
    mean_weight: Array  # (queries,): the share of the mean in the value
    limits: Array  # (queries, fields, 2): see Patches
    roughness: Array  # (queries, fields)

    @property
    def limited(self) -> Array:
        """These are the values within their patch's limits."""
        return np.clip(self.values, self.limits[:, :, 0], self.limits[:, :, 1])


@kernel
def _krige(
    points: Array, values: Array, means: Array, noise: Array, members: Array, counts: Array, order: Array,
    queries: Array, rows: Array, starts: Array, spacing: float, nugget: float, overshoot: float, terms: Array,
    scratch: Array, estimates: Array, variance: Array, mean_weight: Array, limits: Array, roughness: Array, dim: Dim,
) -> None:  # fmt: skip
    """Patch i is asked about the queries ``rows[starts[i]:starts[i + 1]]``, of which it has one at least."""
    p = len(dim)
    shape = pointer(terms)
    factor = pointer(scratch[FACTOR])
    offsets = pointer(scratch[OFFSETS])
    halves = pointer(scratch[HALF_NUGGETS])
    to_first = pointer(scratch[TO_FIRST])
    columns = pointer(scratch[COLUMNS])  # each field's values, whitened
    spare = pointer(scratch[SPARE])  # the query's covariances, whitened; and then results
    here = stack(_QUERY_LANES, np.float64)
    asked = stack(WIDTH, np.int64)
    for first in range(0, len(order), WIDTH):
        some = pointer(order[first:])
        n = factorise(points, noise, members, counts, some, spacing, nugget, shape, scratch, dim)
        for field in range(values.shape[1]):
            gather_rises(values, means, field, members, some, n, terms[HALF_SILL] > 0, overshoot, columns, field * n,
                         limits)  # fmt: skip
            whiten(factor, n, columns, field * n)
            store(spare, 0, squared_length(columns, field * n, n))
            for lane in range(WIDTH):
                roughness[some[lane], field] = spare[lane] / counts[some[lane]]

        turns = 0
        for lane in range(WIDTH):
            turns = max(turns, starts[some[lane] + 1] - starts[some[lane]])
        for turn in range(turns):
            for lane in range(WIDTH):
                patch = some[lane]
                asked[lane] = rows[min(starts[patch] + turn, starts[patch + 1] - 1)]
                for axis in range(p):
                    here[axis * WIDTH + lane] = (queries[asked[lane], axis] - points[members[patch, 0], axis]) / spacing
            if p == 2:
                stretch(here, 0, WIDTH, WIDTH, shape)
            squared = spread(0.0)
            for axis in range(p):
                squared += load(here, axis) * load(here, axis)
            from_first = gamma(squared, shape) + load(halves, n)
            for i in range(n):
                squared = spread(0.0)
                for axis in range(p):
                    step = load(offsets, axis * n + i) - load(here, axis)
                    squared += step * step
                between = gamma(squared, shape) + load(halves, i) if i < n - 1 else spread(terms[HALF_SILL])
                store(spare, i, from_first + load(to_first, i) - between)
            whiten(factor, n, spare, 0)
            store(spare, n, from_first + from_first)
            store(spare, n + 1, squared_length(spare, 0, n))
            store(spare, n + 2, load(spare, n - 1) * load(factor, n * n - 1))
            for lane in range(WIDTH):
                before = spare[n * WIDTH + lane]
                variance[asked[lane]] = max(before - spare[(n + 1) * WIDTH + lane], _ROUNDING * before)
                mean_weight[asked[lane]] = spare[(n + 2) * WIDTH + lane]
            for field in range(values.shape[1]):
                store(spare, n, dot(spare, 0, columns, field * n, n - 1)
                      + load(spare, n - 1) * load(columns, field * n + n - 1))  # fmt: skip
                for lane in range(WIDTH):
                    estimates[asked[lane], field] = values[members[some[lane], 0], field] + spare[n * WIDTH + lane]


def krige(
    points: Array, sites: SiteValues, members: Members, spacing: float, variogram: Variogram, queries: Array,
    slots: Array,
) -> Kriged:  # fmt: skip
    """Ask patch ``slots[i]`` about query i. Every patch must be asked, and its members be ``usable``."""
    count = len(members.counts)
    fields = sites.values.shape[1]
    rows, starts = group_by(for_kernel(slots, np.int32), count)
    # Lanes wait for the patch with the most queries, so those with about as many go together.
    busy = (2 * np.log2(np.diff(starts))).astype(np.int64)
    estimates = np.empty((len(queries), fields))
    variance, mean_weight = np.empty((2, len(queries)))
    limits = np.empty((count, fields, 2))
    roughness = np.empty((count, fields))
    _krige(
        points, *sites.for_kernel(), members.sites, members.counts,
        in_lanes(busy * (LARGEST_PATCH + 1) + members.counts), for_kernel(queries), rows, starts, spacing,
        float(variogram.nugget), float(variogram.overshoot), variogram.terms(), scratch_for(members, fields),
        estimates, variance, mean_weight, limits, roughness, dim_of(points),
    )  # fmt: skip
    return Kriged(estimates, variance, mean_weight, limits.take(slots, axis=0), roughness.take(slots, axis=0))
