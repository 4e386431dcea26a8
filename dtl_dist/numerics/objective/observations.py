"""What the loss needs to know of the rows at each site."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.numerics.geometry.rows import spans
from dtl_dist.numerics.jit.compiled import Array

# The bits of a role: on a line the surface may crease, and be held; and a height that a line adds is no reading.
CREASED, HELD, ADDED = 1, 2, 4


@dataclass
class Observations:
    """The readings at some sites.

    A *subset* is a choice of training sites: all of them, or all but one held-out fold.

    ``value`` (sites, subsets, k) minimises each site's own loss, and ``weight`` (sites, subsets) is its total
    weight. That settles squared and exponential loss. Absolute loss also needs the ``rows`` (rows, k), of
    which each site has ``counts``, and each row's ``shares`` of its site's weight. A site of a coarse level
    stands for ``members`` sites of the data. Where rows lack some of the targets, each field has a
    ``field_weight`` (sites, subsets, k) of its own, and the value is NaN where it has no reading.
    ``repeats`` (sites, k, 2) has the number of rows beyond a site's first, and their weighted squares about its value.
    Where there are breaklines, each site has a ``role``; and where there are groups, the least of its rows' ``group``.
    """

    value: Array
    weight: Array
    members: Array | None = None
    counts: Array | None = None
    rows: Array | None = None
    shares: Array | None = None
    field_weight: Array | None = None
    repeats: Array | None = None
    role: Array | None = None
    group: Array | None = None

    @property
    def is_creased(self) -> Array | None:
        """At which sites the surface may crease, or None if it may at none."""
        is_creased = None if self.role is None else self.role & CREASED > 0
        return is_creased if is_creased is not None and is_creased.any() else None

    @property
    def by_field(self) -> Array:
        """The weights, as (sites, subsets, k) or (sites, subsets, 1)."""
        return self.weight[:, :, None] if self.field_weight is None else self.field_weight

    def arrays(self) -> dict[str, Array]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def take(self, sites: Array) -> Observations:
        rows = sites if self.counts is None else spans(np.r_[0, np.cumsum(self.counts)], sites)
        arrays = self.arrays().items()
        return Observations(**{k: v.take(rows if k in ("rows", "shares") else sites, axis=0) for k, v in arrays})

    def of_fields(self, fields: list[int]) -> Observations:
        """Return the observations of these fields. Where one is blank, the others must not lend it their weight."""
        rows = None if self.rows is None else self.rows[:, fields]
        some = replace(self, value=self.value[:, :, fields], rows=rows)
        if self.field_weight is None:
            return some
        return replace(
            some, field_weight=self.field_weight[:, :, fields], weight=self.field_weight[:, :, fields].max(2)
        )

    @classmethod
    def concatenate(cls, parts: list[Observations]) -> Observations:
        return cls(**{name: np.concatenate([getattr(x, name) for x in parts]) for name in parts[0].arrays()})

    def holding_out(self, held: Array) -> Observations:
        """Make a subset for each column of ``held`` (sites, subsets), in which those sites have no weight."""
        return replace(
            self,
            value=np.repeat(self.value, held.shape[1], axis=1),
            weight=np.where(held, 0, self.weight),
            field_weight=None if self.field_weight is None else np.where(held[:, :, None], 0, self.field_weight),
        )


def _labels(starts: Array) -> Array:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def _shares(weight: Array, starts: Array) -> tuple[Array, Array]:
    """Each group's total, and each row's share of it. Rows of a weightless group share equally."""
    total = np.add.reduceat(weight, starts[:-1])
    label = _labels(starts)
    weightless = total[label] == 0
    return total, np.where(weightless, 1 / np.diff(starts)[label], weight / np.where(weightless, 1, total[label]))


def _mean(values: Array, shares: Array, starts: Array) -> Array:
    """Average each run of values, such that equal ones give that value back exactly."""
    first = values[starts[:-1]]
    return first + np.add.reduceat((values - first[_labels(starts)]) * shares[:, None], starts[:-1])


def _median(values: Array, shares: Array, starts: Array) -> Array:
    label = _labels(starts)
    medians = []
    quanta = np.round(shares * 2**30).astype(np.int64)  # integer sums do not depend on the other groups
    for column in values.T:
        order = np.lexsort((column, label))
        reached = np.cumsum(quanta[order])
        ends = np.r_[0, reached[starts[1:] - 1]]
        middle = ends[:-1] + ends[1:]
        rounding = np.diff(starts)  # of the quanta, which must not break an exact tie
        low = np.searchsorted(2 * reached, middle - rounding, "left")
        high = np.searchsorted(2 * reached, middle + rounding, "right")
        medians.append(0.5 * column[order[low]] + 0.5 * column[order[high]])
    return np.stack(medians, axis=1)


def _without_weightless(weight: Array, order: Array, starts: Array) -> tuple[Array, Array]:
    """A row of weight 0 must not be chosen over one that has weight."""
    counts = weight[order] > 0
    kept = counts | ~np.logical_or.reduceat(counts, starts[:-1])[_labels(starts)]
    return order[kept], np.r_[0, np.cumsum(kept)][starts]


ONE_ROW = ("first", "last", "min", "max")  # the policies by which one row of a repeated site counts


def counted_rows(sites: Array, values: Array, policy: str, ties: Array) -> Array:
    """Pick the row of each site that such a policy keeps, among rows in input order. ``ties`` rank equal values."""
    places = np.arange(len(sites))
    order = np.lexsort((ties, {"first": places, "last": -places, "min": values, "max": -values}[policy], sites))
    return order[np.unique(sites[order], return_index=True)[1]]


def observe(y: Array, weight: Array | None, order: Array, starts: Array, policy: str, absolute: bool) -> Observations:
    """Reduce the rows ``order[starts[i]:starts[i + 1]]``, which are in input order, to site i."""
    if weight is not None and policy != "all":
        order, starts = _without_weightless(weight, order, starts)
    counts = np.diff(starts)
    y = y.take(order, axis=0)
    weight = np.ones(len(order)) if weight is None else weight[order]
    chosen = starts[1:] - 1 if policy == "last" else starts[:-1]
    value = y.take(chosen, axis=0)
    total = weight[chosen]
    shares = np.ones(len(y))
    repeats = None
    repeated = np.flatnonzero(counts > 1)
    if len(repeated) and policy not in ("first", "last"):
        rows = spans(starts, repeated)
        edges = np.r_[0, np.cumsum(counts[repeated])]
        by_value = rows[np.lexsort((weight[rows], *y[rows].T[::-1], _labels(edges)))]
        y[rows] = y[by_value]
        weight[rows] = weight[by_value]
        if policy == "all":
            total[repeated], shares[rows] = _shares(weight[rows], edges)
            value[repeated] = (_median if absolute else _mean)(y[rows], shares[rows], edges)
            repeats = np.zeros((*value.shape, 2))
            repeats[repeated, :, 0] = np.maximum(np.add.reduceat(weight[rows] > 0, edges[:-1], dtype=int) - 1, 0)[
                :, None
            ]
            with np.errstate(over="ignore", invalid="ignore"):
                squares = weight[rows, None] * (y[rows] - value[repeated][_labels(edges)]) ** 2
            repeats[repeated, :, 1] = np.add.reduceat(squares, edges[:-1])
        else:
            value[repeated] = (np.minimum if policy == "min" else np.maximum).reduceat(y[rows], edges[:-1])
            total[repeated] = weight[rows[edges[:-1] if policy == "min" else edges[1:] - 1]]
    observations = Observations(value[:, None], total[:, None], repeats=repeats)
    if absolute and policy == "all":
        return replace(observations, counts=counts, rows=y, shares=shares)
    return observations


def _side_by_side(fields: list[Observations]) -> Observations:
    field_weight = np.stack([each.weight for each in fields], axis=2)
    value = np.where(field_weight > 0, np.concatenate([each.value for each in fields], axis=2), np.nan)
    repeats = [each.repeats for each in fields if each.repeats is not None]
    joined = np.concatenate(repeats, axis=1) if repeats else None
    return Observations(value, field_weight.max(axis=2), fields[0].members, field_weight=field_weight, repeats=joined)


def observe_with_blanks(
    y: Array, weight: Array | None, order: Array, starts: Array, policy: str, absolute: bool
) -> Observations:
    """Reduce rows as ``observe`` does, field by field.

    Absolute loss then sees a repeated site's median, not each of its rows.
    """
    fields = []
    for column in y.T:
        weights = np.where(np.isnan(column), 0.0, 1.0 if weight is None else weight)
        fields.append(observe(np.nan_to_num(column)[:, None], weights, order, starts, policy, absolute))
    return _side_by_side(fields)


def _on_lines(
    points: Array, observations: Observations, starts: Array, centroids: Array, pooled: Observations
) -> tuple[Array, Observations]:
    """Move the pooled sites of runs with a crease onto it: a hinge that is not straight could not bend."""
    assert observations.role is not None
    roles = np.where(observations.role & CREASED, observations.role & (CREASED | HELD), 0).astype(np.uint8)
    role = np.bitwise_or.reduceat(roles, starts[:-1])
    shares = _shares((roles == role[_labels(starts)]).astype(float), starts)[1]
    held = np.flatnonzero(role & HELD)
    pooled.value[held] = _mean(np.nan_to_num(observations.value[:, 0]), shares, starts)[held, None]
    role[held] |= ADDED
    return np.where(role[:, None] > 0, _mean(points, shares, starts), centroids), replace(pooled, role=role)


def pool(points: Array, observations: Observations, starts: Array, clip: Array | None) -> tuple[Array, Observations]:
    """Merge runs of sites into their centroids, with summed weights.

    With ``clip`` (k,), values are first pulled to within that distance of their run's median, or within
    three median deviations if that is more, so that outliers do not reach coarse levels.
    """
    centroids = _mean(points, _shares(observations.weight[:, 0], starts)[1], starts)
    pooled = _pooled(observations, starts, clip)
    if observations.role is not None:
        centroids, pooled = _on_lines(points, observations, starts, centroids, pooled)
    # Rounding must not carry a centroid out of its cell.
    low, high = (extreme.reduceat(points, starts[:-1]) for extreme in (np.minimum, np.maximum))
    return np.clip(centroids, low, high), pooled


def _pooled(observations: Observations, starts: Array, clip: Array | None) -> Observations:
    members = np.ones(len(observations.value)) if observations.members is None else observations.members
    if observations.field_weight is not None:
        fields = []
        for j in range(observations.value.shape[2]):
            alone = Observations(
                np.nan_to_num(observations.value[:, :, [j]]), observations.field_weight[:, :, j], members
            )
            fields.append(_pooled(alone, starts, None if clip is None else clip[[j]]))
        return _side_by_side(fields)
    values = []
    weights = []
    for subset in range(observations.weight.shape[1]):
        total, shares = _shares(observations.weight[:, subset], starts)
        value = observations.value[:, subset]
        if clip is not None:
            label = _labels(starts)
            middle = _median(value, shares, starts)[label]
            limit = np.maximum(clip, 3 * _median(np.abs(value - middle), shares, starts))[label]
            value = np.clip(value, middle - limit, middle + limit)
        values.append(_mean(value, shares, starts))
        weights.append(total)
    return Observations(np.stack(values, 1), np.stack(weights, 1), np.add.reduceat(members, starts[:-1]))
