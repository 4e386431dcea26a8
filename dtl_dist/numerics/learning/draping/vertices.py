"""Settle each vertex of the cut lines: its values, whether it is held at them, and whether the ground creases there."""

from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import warn
from dtl_dist.numerics.geometry.lines.contours import Contouring
from dtl_dist.numerics.geometry.lines.heights import stated_heights
from dtl_dist.numerics.geometry.lines.network import Network, distinct_pairs
from dtl_dist.numerics.geometry.lines.pieces import name_place
from dtl_dist.numerics.geometry.lines.tuning import Contours, Draping
from dtl_dist.numerics.geometry.lines.uphill import enclosed, leeway_on_contours, with_neighbours
from dtl_dist.numerics.geometry.lines.water import levelled
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.leeway import Leeway
from dtl_dist.numerics.learning.draping.among import among_contours
from dtl_dist.numerics.learning.draping.checks import Beside
from dtl_dist.numerics.learning.draping.drape import Draped, drape
from dtl_dist.numerics.learning.draping.ground import Ground
from dtl_dist.numerics.objective.observations import ADDED, CREASED, HELD

_ROUNDING = 1e-9  # of a height


@dataclass(frozen=True)
class Statements:
    """What the lines say of their heights, and how that is to be taken."""

    fields: int
    contouring: Contouring | None
    levels: Array  # (lines, fields): of each contour
    is_input: Array  # by the line's number: whether its drawn vertices are rows of the input
    is_zero: Array  # likewise: whether its Z may be a placeholder
    is_trusted: bool
    tolerance: float | None
    smooths_input: bool  # whether the user gave a λ, which is then for the input's contours too


@dataclass(frozen=True)
class Settled:
    values: Array  # (vertices, fields), less any drift
    weights: Array
    roles: Array
    is_replaced: Array  # whether those values take the place of any readings there
    is_stated: Array  # and whether they are a line's own
    leeway: Leeway | None
    tolerance: float
    found_levels: int = 0
    found_rivers: int = 0


def _contour_levels(network: Network, is_contour: Array, levels: Array) -> Array:
    """The values (vertices, fields) of these pieces' vertices, or NaN. Contours that meet, as on a cliff, share one."""
    low, high = np.full((2, len(network.places), levels.shape[1]), np.nan)
    for extremes, extreme in ((low, np.fmin), (high, np.fmax)):
        extreme.at(extremes, network.numbers[is_contour], levels[network.lines[is_contour], None])
    met = np.flatnonzero((low < high).any(axis=1))
    if len(met):
        message = (
            f"contours of different levels cross or meet at {len(met):,} vertices, such as "
            f"{name_place(network.places[met[0]])}; those get the mean of the levels"
        )
        warn(message)
    return np.asarray(0.5 * low + 0.5 * high)


def _leeway(ground: Ground, is_contour: Array, levels: Array, heights: Array, ladder: Array) -> Leeway | None:
    """A contour bounds the ground only where it has its own level: not on water, or where another line crosses it."""
    network = ground.network
    is_level = heights == levels
    edges = distinct_pairs(network.numbers[is_contour & is_level[network.numbers].all(axis=1)])
    if not len(edges):
        return None
    readings = np.where(ground.observations.weight[:, 0] > 0, ground.observations.value[:, 0, 0], np.nan)
    values = np.r_[heights, readings[ground.vertices :]]
    leeway = leeway_on_contours(ground.points, values, edges, ground.beside(edges), ladder)
    pairs = ground.whole.edges_from(np.unique(edges))
    leeway = np.hstack([with_neighbours(leeway, values, pairs), enclosed(leeway, ground.points, values, pairs, edges)])
    is_known = np.isfinite(leeway[:, 0])
    free = Contours.free * (np.nanmax(values) - np.nanmin(values))
    return Leeway(ground.points[is_known], leeway[is_known], np.array([free, free, 0, 0, 0, 0]))


def _stated(ground: Ground, said: Statements, is_contour: Array, levels: Array, whole: float) -> tuple[Array, float]:
    """The heights that lines other than contours state, which have passed the checks; and the tolerance."""
    network = ground.network
    given = network.given
    is_checked = network.touched(given.has_heights[network.lines] & ~said.is_input[network.lines])
    if not is_checked.any():
        return np.full(ground.vertices, np.nan), said.tolerance or 0.0
    read = np.flatnonzero(ground.observations.weight[:, 0] > 0)
    readings = ground.observations.value[read, 0].sum(axis=1)  # of the one target, with its drift
    beside = Beside.of(network, is_checked, ground.points[read], readings, whole)
    tolerance = beside.tolerance if said.tolerance is None else said.tolerance
    # A placeholder also disagrees with the lines that it meets, and is the more useful to be told of.
    heights = stated_heights(network, ~is_contour, np.inf)
    beside.check(network, np.where(np.isnan(heights), levels, heights), said.is_zero, said.is_trusted)
    return stated_heights(network, ~is_contour, tolerance), tolerance


def _drifts(ground: Ground, fields: int) -> Array:
    """The drift (vertices, fields), kriged from that at the readings, whose columns follow the targets'."""
    columns = []
    for j in range(fields):
        drift = ground.field(fields + j)
        columns.append(drift.centre + drift.spread * ground.across(drift, np.arange(ground.vertices)).values)
    return np.column_stack(columns)


def _lowest_beside(ground: Ground, column: int, fields: int) -> Array:
    """The lowest reading, with its drift, that each vertex of a shore shares an edge with; or NaN."""
    observations = ground.observations
    readings = observations.value[:, 0, column::fields].sum(axis=1)
    readings[observations.by_field[:, 0, column] == 0] = np.nan
    vertices, others = ground.whole.edges_from(np.unique(ground.network.shores[1])).T
    lowest = np.full(ground.vertices, np.nan)
    np.fmin.at(lowest, vertices, readings[others])
    return lowest


def _warn_of_drowned(network: Network, stated: Array, levelled: Array, tolerance: float) -> None:
    drowned = np.flatnonzero(np.abs(levelled - stated) > max(tolerance, _ROUNDING * float(np.abs(levelled).max())))
    if len(drowned):
        first = drowned[0]
        message = (
            f"{len(drowned):,} vertices of lines are on water, and take its level in place of their own heights, such "
            f"as {levelled[first]:.6g} for {stated[first]:.6g} at {name_place(network.places[first])}"
        )
        warn(message)


def settle(ground: Ground, said: Statements, whole: float) -> Settled:
    """Give every vertex its values. ``whole`` is the range of the readings."""
    network, count, fields = ground.network, ground.vertices, said.fields
    contouring = said.contouring
    is_contour = np.zeros(len(network.lines), bool) if contouring is None else contouring.is_contour[network.lines]
    levels = _contour_levels(network, is_contour, said.levels)
    heights, tolerance = _stated(ground, said, is_contour, levels[:, 0], whole)
    is_wet = np.bincount(np.r_[network.shores[1], network.flooded[1]], minlength=count) > 0
    is_stated = np.isfinite(heights)
    on_contour = np.isfinite(levels[:, 0]) & ~is_stated & ~is_wet
    values = np.where(on_contour[:, None], levels, heights[:, None])
    is_open = np.isnan(values[:, 0])
    has_readings = ground.observations.by_field[:count, 0, :fields] > 0
    readings = ground.observations.value[:count, 0, :fields]

    has_drift = ground.observations.value.shape[2] > fields and not (is_open & ~is_wet).all()
    drifts = _drifts(ground, fields) if has_drift else np.zeros((count, fields))
    values -= drifts
    # Level lines with readings beside them may be the edges of terraces, and those show it.
    is_wanted = is_open | (
        on_contour & (np.count_nonzero(ground.observations.weight[count:]) >= Draping.fewest_on_a_side)
    )
    is_among = is_open & (contouring is not None and contouring.prevail)
    draped = [Draped.unasked(values[:, j]) for j in range(fields)]
    if is_wanted.any() and on_contour.any():
        ground = ground.with_readings(np.flatnonzero(on_contour), levels[on_contour])
    if (is_wanted & ~is_among).any():
        draped = [drape(ground, j, values[:, j], is_wanted & ~is_among, on_contour) for j in range(fields)]
    if contouring is not None and is_among.any():
        draped = [among_contours(ground, j, draped[j], is_among, contouring.distance) for j in range(fields)]
    values = np.column_stack([each.heights for each in draped])
    np.copyto(values, readings, where=has_readings & (is_open & ~is_wet)[:, None])
    waters = []
    for j in range(fields if is_wet.any() else 0):
        lowest = _lowest_beside(ground, j, fields)
        waters.append(levelled(network, ground.links, values[:, j] + drifts[:, j], draped[j].is_seen, lowest))
        values[is_wet, j] = (waters[j].heights - drifts[:, j])[is_wet]
    if waters:
        _warn_of_drowned(network, heights, waters[0].heights, tolerance)

    is_creased = is_stated | is_wet | np.any([each.is_creased & is_wanted for each in draped], axis=0)
    on_input = on_contour & network.touched(said.is_input[network.lines])
    is_replaced = ~(has_readings.all(axis=1) & ((is_open & ~is_wet) | on_input))
    is_held = is_creased | on_contour | (is_replaced & np.any([each.is_held for each in draped], axis=0))
    is_held &= ~(on_input & said.smooths_input)
    is_added = is_replaced & ~(on_contour & ~is_creased)  # a contour counts as readings
    roles = (CREASED * is_creased + HELD * is_held + ADDED * is_added).astype(np.uint8)
    weights = np.where(is_wet | has_readings.any(axis=1), 1, np.min([each.weights for each in draped], axis=0))
    leeway = None
    if contouring is not None and fields == 1 and not said.smooths_input:
        ladder = np.unique(said.levels[np.flatnonzero(contouring.is_contour), 0])
        leeway = _leeway(ground, is_contour, np.where(is_creased, np.nan, levels[:, 0]), values[:, 0], ladder)
    found = (waters[0].found, waters[0].rivers) if waters else (0, 0)
    return Settled(values, weights, roles, is_replaced, ~is_open, leeway, tolerance, *found)
