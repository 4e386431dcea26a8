"""Water: a dam where two meet, and the level of one that states none."""

from dataclasses import dataclass

import numpy as np
import shapely

from dtl_dist.numerics.geometry.lines.given import Breaklines
from dtl_dist.numerics.geometry.lines.near import components
from dtl_dist.numerics.geometry.lines.network import Network, filled
from dtl_dist.numerics.geometry.lines.pieces import Gauge
from dtl_dist.numerics.geometry.lines.tuning import Water
from dtl_dist.numerics.geometry.rows import groups
from dtl_dist.numerics.jit.compiled import Array


def _dam_width(gauge: Gauge) -> float:
    return float(max(Water.dam * gauge.spacing, 16 * gauge.on_other_line) * gauge.scale.max())


def _touching(areas: Array, distance: float) -> Array:
    """The pairs (2, n) of areas that are within a distance, both ways round."""
    pairs = shapely.STRtree(areas).query(areas, "dwithin", distance)
    return np.asarray(pairs[:, pairs[0] != pairs[1]])


def with_dams(given: Breaklines, gauge: Gauge) -> Breaklines:
    """Part waters that touch by a thin strip, unless they state one level, so that the surface can step there.

    One without heights gives way to one with, and otherwise the larger does.
    """
    areas, width = given.areas, _dam_width(gauge)
    one, other = _touching(areas, width)
    sizes = shapely.area(areas)
    ranks = np.argsort(np.lexsort((given.levels, *shapely.bounds(areas).T, sizes, ~given.has_heights)))
    gives_way = (ranks[one] > ranks[other]) & (given.levels[one] != given.levels[other])
    one, other = one[gives_way], other[gives_way]
    # Stated heights that really overlap contradict each other, which is found once the lines are cut.
    shared = shapely.area(shapely.intersection(areas[one], areas[other]))
    is_dam = ~given.has_heights[one] | (shared <= Water.sloppy * sizes[other])
    if not is_dam.any():
        return given
    parted = areas.copy()
    for row in np.flatnonzero(is_dam)[np.argsort(ranks[other[is_dam]])]:
        parted[one[row]] = parted[one[row]].difference(areas[other[row]].buffer(width, join_style="mitre"))
    return given.with_areas(parted)


@dataclass(frozen=True)
class Levelled:
    """The heights of the vertices once all water has its own, and counts of how those were found."""

    heights: Array
    found: int  # waters whose one level was found
    rivers: int  # and those that were found to fall


def _even_fall(points: Array, heights: Array, at: Array) -> Array:
    """At some places: the line through the low side of some banks, along their longest direction."""
    centre = points.mean(axis=0)
    along = np.linalg.eigh((points - centre).T @ (points - centre))[1][:, -1]
    ways = (points - centre) @ along
    slope = ways @ (heights - heights[0]) / (ways @ ways + np.finfo(float).tiny)
    reached = np.clip((at - centre) @ along, ways.min(), ways.max())
    return np.asarray(np.quantile(heights - slope * ways, Water.low) + slope * reached)


def _falling(points: Array, heights: Array, reach: float) -> Array:
    """A river's level at its banks' vertices. Overlapping squares each have an even fall, and are blended."""
    cells, ways = np.divmod((points - points.min(axis=0)) / (reach / 2), 1)
    total, weights = np.zeros((2, len(points)))
    corners = np.array(list(np.ndindex(2, 2)))
    nodes = np.unique((cells[:, None] + corners).reshape(-1, 2), axis=0, return_inverse=True)[1].ravel()
    shares = (1 - np.abs(ways[:, None] - corners)).prod(axis=2).ravel()
    for entries in groups(nodes, nodes.max() + 1).values():
        rows = entries // len(corners)
        weight = shares[entries] * len(rows) ** 2  # a square that only grazes the river says little
        total[rows] += weight * _even_fall(points[rows], heights[rows], points[rows])
        weights[rows] += weight
    return np.asarray(total / weights)


def _river(points: Array, heights: Array, area: shapely.Geometry, step: float) -> Array | None:
    """The level at each of these vertices of a water's shore, if it is a river that falls."""
    width = float(_width(area))
    if np.hypot(*np.ptp(points, axis=0)) < Water.slender * width or np.ptp(heights) < Water.least_fall:
        return None
    levels = _falling(points, heights, max(Water.reach * width, Water.fewest_in_a_reach * step))
    fall = np.ptp(np.quantile(levels, [Water.low, 1 - Water.low]))
    return levels if fall > max(Water.least_fall, Water.clear_fall * float(np.std(heights - levels))) else None


def _width(areas: Array | shapely.Geometry) -> Array:
    return np.asarray(2 * shapely.area(areas) / shapely.length(areas))


def _are_one(network: Network, areas: Array, shores: list[Array], draped: Array) -> bool:
    """Whether two waters that touch show no step: as one level, or as one river whose banks go on where they meet."""
    if not all(map(len, shores)):  # one that has no shore of its own joins any other
        return True
    lows, middles, highs = np.transpose(
        [np.quantile(draped[shore], [Water.low, 0.5, 1 - Water.low]) for shore in shores]
    )
    if lows.max() <= middles.min() and middles.max() <= highs.min():
        return True
    meeting = []
    for shore, other in zip(shores, areas[::-1], strict=True):
        nearest = np.argsort(shapely.distance(shapely.points(network.places[shore]), other), kind="stable")
        meeting.append(np.quantile(draped[shore[nearest[: Water.fewest_in_a_reach]]], [0.25, 0.5, 0.75]))
    lower, middle, upper = np.transpose(meeting)
    return bool(
        _width(areas).max() < Water.wider * _width(areas).min() and np.ptp(middle) <= Water.even * (upper - lower).min()
    )


def _bodies(network: Network, waters: Array, shores: dict[int, Array], draped: Array) -> Array:
    """Number some waters so that those share a number which touch, and show no step between them."""
    areas = network.given.areas[waters]
    pairs = _touching(areas, 2 * _dam_width(network.gauge)).T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    is_one = [_are_one(network, areas[pair], [shores[water] for water in waters[pair]], draped) for pair in pairs]
    return components(pairs[np.array(is_one, bool)], len(waters))


def _level(draped: Array, lowest_beside: Array) -> float:
    """The low side of a shore. On a steep bank the lowest drapes overshoot, so it takes most to pass all readings."""
    low, middle = np.quantile(draped, [Water.low, 0.5])
    return float(max(low, np.fmin.reduce(lowest_beside, initial=middle)))


def levelled(network: Network, links: Array, heights: Array, is_seen: Array, lowest_beside: Array) -> Levelled:
    """Level the water that states no heights, and bring to each water's surface the lines that enter it.

    A shore's vertex ``is_seen`` if it was draped on readings, and ``lowest_beside`` is the lowest that it shares an
    edge with. The ``links`` are the mesh's edges between vertices.
    """
    given = network.given
    out = heights.copy()
    owners, vertices = network.shores
    shores = {water: vertices[rows] for water, rows in groups(owners, given.numbers).items()}
    seen = {water: rows[is_seen[rows]] for water, rows in shores.items()}
    waters = np.array([water for water in shores if not given.has_heights[water]], np.int64)
    levels = given.levels.copy()
    out[network.flooded[1][~np.isin(network.flooded[1], vertices)]] = np.nan
    found = rivers = 0
    for members in groups(_bodies(network, waters, seen, heights), len(waters)).values():
        body = waters[members]
        whole = np.unique(np.concatenate([shores[water] for water in body]))
        shore = whole[is_seen[whole]] if is_seen[whole].any() else whole
        area = shapely.union_all(shapely.buffer(given.areas[body], _dam_width(network.gauge)))
        step = area.length / len(whole)
        falling = _river(network.places[shore], heights[shore], area, step)
        if falling is None:
            levels[body] = _level(heights[shore], lowest_beside[shore])
            found += len(body)
        else:
            out[whole] = np.nan
            out[shore] = falling
            rivers += len(body)
    for owners, vertices in (network.flooded, network.shores):
        is_level = np.isfinite(levels[owners])
        out[vertices[is_level]] = levels[owners[is_level]]
    out = filled(network.points, links, out)
    return Levelled(np.where(np.isnan(out), heights, out), found, rivers)
