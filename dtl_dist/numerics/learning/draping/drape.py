"""Give heights to the vertices of lines that state none, and tell where the ground creases along them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.lines.near import PointIndex, components
from dtl_dist.numerics.geometry.lines.network import filled, smoothed
from dtl_dist.numerics.geometry.lines.tuning import Draping
from dtl_dist.numerics.geometry.rows import find_rows
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning.draping.ground import Estimates, Field, Ground

_ROUNDING = 1e-18  # of the readings' variance: a smaller squared difference is no evidence


@dataclass(frozen=True)
class Draped:
    """One field at all the vertices. What was not asked for may hold anything."""

    heights: Array
    weights: Array  # as a share of a usual reading's
    is_creased: Array
    is_held: Array
    is_seen: Array  # whether a side of it has readings

    @classmethod
    def unasked(cls, stated: Array) -> Draped:
        """Leave the vertices at the heights that they all have."""
        never = np.zeros(len(stated), bool)
        return cls(stated, np.ones(len(stated)), never, ~never, never)


def _ramp(misfits: Array) -> Array:
    return np.clip((misfits - Draping.smooth) / (Draping.creased - Draping.smooth), 0, 1)


def _means(groups: Array, values: Array, count: int, weights: Array | None = None) -> Array:
    """Average the values of each group, with NaN for one that is empty."""
    weights = np.ones(len(groups)) if weights is None else weights
    with np.errstate(invalid="ignore"):
        return np.asarray(np.bincount(groups, weights * values, count) / np.bincount(groups, weights, count))


@dataclass(frozen=True)
class _Sides:
    """What the sides of each vertex say together. All is NaN where no side has readings."""

    values: Array
    variances: Array
    misfits: Array  # with the patch across the line, or with a reading on it


def _sides(ground: Ground, field: Field, is_wanted: Array, across: Estimates) -> _Sides:
    count = ground.vertices
    vertices, each = ground.from_sides(field, is_wanted)
    factors = (each.roughness + field.factor) / 2 + _ROUNDING
    variances = each.variances * factors
    apart = np.maximum(each.variances - across.variances[vertices], 0) + Draping.shared * each.variances
    least = Draping.flattening * each.scatter + _ROUNDING
    misfits = (each.values - across.values[vertices]) ** 2 / (apart * factors + least)
    shots = np.flatnonzero(field.is_read[vertices])
    noise = field.variogram.nugget * field.noise[vertices[shots]] * factors[shots]
    misses = each.values[shots] - field.values[vertices[shots]]
    misfits[shots] = np.maximum(misfits[shots], misses**2 / (variances[shots] + noise + least[shots]))
    return _Sides(
        _means(vertices, each.values, count, 1 / variances),
        1 / _means(vertices, 1 / variances, count),
        _means(vertices, np.minimum(misfits, Draping.most_misfit), count, 1 / each.variances),
    )


def _between_shots(ground: Ground, is_shot: Array, is_open: Array) -> tuple[Array, Array]:
    """The pieces that lead from one shot to the next along a line without heights, and the stretch of each."""
    network = ground.network
    rows = np.flatnonzero(~network.given.has_heights[network.lines] & is_open[network.numbers].any(axis=1))
    ends = network.numbers[rows]
    stops = np.column_stack([np.repeat(network.lines[rows], 2), ends.ravel()])
    firsts = find_rows(stops, stops)
    is_passed = ~is_shot[ends.ravel()]
    stretches = components(np.column_stack([np.arange(len(stops)), firsts])[is_passed] // 2, len(rows))
    is_loose = is_passed & (np.bincount(firsts, minlength=len(stops))[firsts] == 1)
    is_tied = np.isin(stretches, stretches[is_shot[ends].any(axis=1)])
    is_tied &= ~np.isin(stretches, stretches[np.flatnonzero(is_loose) // 2])
    return rows[is_tied], np.unique(stretches[is_tied], return_inverse=True)[1]


def _straightened(ground: Ground, field: Field, stated: Array, sides: _Sides, shares: Array, is_open: Array) -> Array:
    """The heights between readings that lie on a line, where it is to run straight from one to the next; or NaN.

    So it does where a surveyor drew it from shot to shot, and wherever the readings beside do not show smooth ground.
    A long stretch still follows the ups and downs that its sides clearly show.
    """
    network, count = ground.network, ground.vertices
    is_shot = field.is_read[:count]
    rows, stretches = _between_shots(ground, is_shot, is_open)
    if not len(rows):
        return np.full(count, np.nan)
    ends, number = network.numbers[rows], stretches.max() + 1
    by_end = np.repeat(stretches, 2)

    def mean_of(values: Array, weights: Array | None = None) -> Array:
        return _means(by_end, values[ends.ravel()], number, None if weights is None else weights[ends.ravel()])

    beside = np.column_stack([by_end, ground.beside(ends).ravel()])
    beside = np.unique(beside[beside[:, 1] >= count], axis=0)
    is_short = np.bincount(beside[:, 0], minlength=number) <= Draping.few_beside
    drawn = PointIndex(network.given.ends[:, :, :2].reshape(-1, 2) / network.gauge.scale)
    is_drawn = drawn.within(network.points, network.gauge.on_line)[:, 0] >= 0
    lines = np.empty(number, np.int64)
    lines[stretches] = network.lines[rows]
    is_surveyed = is_short & (mean_of(is_drawn, is_shot) == 1)
    is_surveyed &= np.bincount(lines, is_surveyed)[lines] >= Draping.fewest_surveyed
    stands_out = mean_of(sides.misfits > Draping.most_misfit / 4, is_shot) == 1
    is_straight = is_surveyed | ~(mean_of(shares) <= 0.5) | (stands_out & (mean_of(is_drawn, is_shot) == 1))
    links = ends[is_straight[stretches]]
    known = np.where(is_shot & np.isnan(stated), field.values[:count], stated)
    straight = filled(network.points, links, known)

    profile = filled(network.points, links, sides.values)
    swerves = np.nan_to_num(profile - filled(network.points, links, np.where(np.isnan(known), np.nan, profile)))
    misfits = mean_of(np.nan_to_num(swerves**2 / sides.variances))
    followed = np.zeros(count)
    np.maximum.at(followed, ends.ravel(), np.where(is_short, 0, _ramp(misfits))[by_end])
    return np.where(np.bincount(links.ravel(), minlength=count) > 0, straight + followed * swerves, np.nan)


def drape(ground: Ground, column: int, stated: Array, is_wanted: Array, on_contour: Array) -> Draped:
    """Drape some vertices on one column of the readings. Those with a ``stated`` height keep it.

    Where the two sides agree with a patch across the line, the ground is smooth, and that patch is the surer.
    """
    count, points = ground.vertices, ground.network.points
    field = ground.field(column)
    wanted = np.flatnonzero(is_wanted)
    across = Estimates.zeros(count)
    for whole, some in zip(vars(across).values(), vars(ground.across(field, wanted)).values(), strict=True):
        whole[wanted] = some
    sides = _sides(ground, field, is_wanted, across)
    is_seen = np.isfinite(sides.values)
    shares = _ramp(smoothed(points, ground.network.edges, sides.misfits, Draping.stretch * field.spacing))
    # Until its sides say otherwise, a contour is no crease, and any other line with heights is one. A vertex of
    # neither that sees no reading is as those beside it are.
    shares = filled(points, ground.links, np.select([on_contour, is_wanted], [np.nan_to_num(shares), shares], 1))

    known = (stated - field.centre) / field.spread
    straight = _straightened(ground, field, known, sides, shares, is_wanted & np.isnan(stated))
    shares = np.where(np.isfinite(straight), 1, np.nan_to_num(shares))
    is_shot = field.is_read[:count]
    on_creases = sides.values.copy()
    for given in (np.where(is_shot, field.values[:count], np.nan), straight, known):
        np.copyto(on_creases, given, where=np.isfinite(given))
    on_creases = filled(points, ground.links, on_creases, across.slopes)
    heights = across.values + shares * np.nan_to_num(on_creases - across.values)

    variances = across.variances * field.factor
    variances = np.where(is_seen, variances + shares * (sides.variances - variances), variances)
    worth = field.variogram.nugget * field.factor / (variances + _ROUNDING)
    is_given = np.isfinite(stated) | np.isfinite(straight)
    is_creased = shares > 0.5
    is_held = is_given | is_creased | (worth < Draping.mere_mean)
    weights = np.select([is_given, is_held], [1, np.clip(worth, Draping.least_weight, 1)], Draping.light)
    heights = np.where(np.isnan(stated), field.centre + field.spread * heights, stated)
    return Draped(heights, weights, is_creased, is_held, is_seen)
