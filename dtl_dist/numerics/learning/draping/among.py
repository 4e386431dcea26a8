"""Lines without heights, where the readings are mostly contours.

The nearest readings are then all on one contour, and show neither a slope nor a crease. A line adds something only
where it is known to run straight from one height to the next. Anywhere else its vertices would only crowd the patches.
"""

from dataclasses import replace

import numpy as np

from dtl_dist.errors import warn
from dtl_dist.numerics.geometry.lines.given import DRY, Breaklines
from dtl_dist.numerics.geometry.lines.near import PointIndex, components
from dtl_dist.numerics.geometry.lines.network import Network, distinct_pairs, filled
from dtl_dist.numerics.geometry.lines.tuning import Contours
from dtl_dist.numerics.geometry.ordering import curve_order
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.learning.between import Between
from dtl_dist.numerics.learning.draping.drape import Draped
from dtl_dist.numerics.learning.draping.ground import Ground
from dtl_dist.numerics.learning.folds import Fold


def _fold(ground: Ground, heights: Array, is_asked: Array) -> Fold | None:
    """Some vertices, in the mesh of the points that have heights."""
    order = curve_order(ground.points)
    return Fold.of(ground.points, 0, order[np.isfinite(heights[order])], np.flatnonzero(is_asked), None)


def _with_readings(ground: Ground, column: int, stated: Array) -> Array:
    """The height of each point: what a line states, or else its reading, or else NaN."""
    observations = ground.observations
    heights = np.where(observations.by_field[:, 0, column] > 0, observations.value[:, 0, column], np.nan)
    np.copyto(heights[: ground.vertices], stated, where=np.isfinite(stated))
    return heights


def _lengths(network: Network) -> Array:
    return np.hypot(*(network.points[network.numbers[:, 0]] - network.points[network.numbers[:, 1]]).T)


def _in_bends(ground: Ground, heights: Array, is_open: Array) -> Array:
    """Which open vertices have one contour on both hands, about equally far."""
    found = np.zeros(ground.vertices, bool)
    if fold := _fold(ground, heights, is_open):
        inside = fold.inside
        distances = inside.distances(fold.graph.points)
        is_middle = distances.min(axis=1) > Contours.middle * distances.max(axis=1)
        found[fold.held[: len(is_middle)]] = is_middle & (np.ptp(heights[fold.kept[inside.corners]], axis=1) == 0)
    return found


def _on_axes(ground: Ground, heights: Array, is_open: Array) -> Array:
    """Which pieces lead from one level to another, on lines that follow the bends of the contours as a stream does."""
    network, count = ground.network, ground.vertices
    in_bends = _in_bends(ground, heights, is_open)[network.numbers].mean(axis=1)
    is_axis = (np.bincount(network.lines, (in_bends - Contours.often) * _lengths(network)) > 0)[network.lines]
    edges = network.numbers[is_axis]
    stretches = components(edges[is_open[edges].all(axis=1)], count)
    vertices, others = np.concatenate([edges, edges[:, ::-1]]).T
    low, high = np.full((2, count), np.nan)
    np.fmin.at(low, stretches[vertices], heights[others])
    np.fmax.at(high, stretches[vertices], heights[others])
    return np.asarray(is_axis & (is_open & (low < high)[stretches])[network.numbers].any(axis=1))


def _are_surveyed(network: Network, is_known: Array) -> Array:
    """Which lines were drawn from reading to reading throughout."""
    given = network.given
    drawn = given.ends[:, :, :2].reshape(-1, 2) / network.gauge.scale
    vertices = PointIndex(network.points).within(drawn, network.gauge.on_line)[:, 0]
    return np.bincount(np.repeat(given.lines, 2), (vertices < 0) | ~is_known[vertices], given.numbers) == 0


def _without_loose_ends(network: Network, is_kept: Array, is_known: Array) -> Array:
    """Trim the pieces that lead to no height."""
    is_kept = is_kept.copy()
    rows = np.flatnonzero(is_kept & ~is_known[network.numbers].all(axis=1))
    while True:
        ends = network.numbers[rows]
        degrees = np.bincount(distinct_pairs(ends).ravel(), minlength=len(is_known))
        is_loose = ((degrees[ends] == 1) & ~is_known[ends]).any(axis=1)
        if not is_loose.any():
            return is_kept
        is_kept[rows[is_loose]] = False
        rows = rows[~is_loose]


def without_idle_pieces(ground: Ground) -> Breaklines:
    """Keep of the lines without heights only shores, surveyed lines, and the axes of valleys and ridges."""
    network, count = ground.network, ground.vertices
    given = network.given
    has_heights = given.has_heights[network.lines]
    is_sure = has_heights | (given.waters[network.pieces.segments] != DRY)
    stated = np.full(count, np.nan)
    np.fmax.at(stated, network.numbers[has_heights], given.ends[network.pieces.segments[has_heights], :, 2])
    heights = _with_readings(ground, 0, stated)
    is_known = np.isfinite(heights[:count])
    is_open = ~is_known & ~network.touched(is_sure)
    is_kept = is_sure | _are_surveyed(network, is_known)[network.lines]
    is_kept |= _on_axes(ground, heights, is_open)
    is_kept = _without_loose_ends(network, is_kept, ~is_open)
    if is_kept.all():
        return given
    lengths = _lengths(network)
    message = (
        f"among contours, a line without heights is used only where it follows a valley or a ridge from one level to "
        f"the next: {lengths[~is_kept].sum() / lengths[~is_sure].sum():.0%} of their length is left out"
    )
    warn(message)
    is_whole = np.bincount(network.pieces.segments, ~is_kept, len(given.ends)) == 0
    pieces = network.pieces.take(np.flatnonzero(is_kept & ~is_whole[network.pieces.segments]))
    parts = replace(
        given.take(pieces.segments), ends=np.pad(pieces.ends, [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
    )
    return Breaklines.of_table(np.concatenate([given.take(is_whole).table(), parts.table()])).in_order()


def _on_the_surface(ground: Ground, column: int, heights: Array, is_asked: Array, distance: float) -> Array:
    """The heights of the vertices, with some put on the surface that the contours make without them."""
    out = heights[: ground.vertices].copy()
    fold = _fold(ground, heights, is_asked) if is_asked.any() else None
    if fold is None:
        return np.where(is_asked, np.nanmin(heights), out)
    field = ground.field(column)
    readings = SiteValues(heights[fold.kept, None], np.array([field.centre]))
    between = Between(fold.graph.points, readings, np.ones(len(fold.kept), bool), None, field.spacing, distance, True)
    out[fold.held] = between.within_the_levels(replace(fold, kept=np.arange(len(fold.kept))), field.variogram)
    return out


def among_contours(ground: Ground, column: int, others: Draped, is_open: Array, distance: float) -> Draped:
    """Drape the open vertices that are left, beside the ``others``. The contours are so far apart.

    Such a line is no crease: few valleys are as sharp as two facets would make them.
    """
    network = ground.network
    heights = _with_readings(ground, column, np.where(is_open, np.nan, others.heights))
    is_shore = np.bincount(network.shores[1], minlength=ground.vertices) > 0
    known = _on_the_surface(ground, column, heights, is_open & is_shore, distance)
    straight = filled(network.points, network.edges, known)
    return Draped(
        filled(network.points, ground.links, straight),
        np.where(is_open, 1, others.weights),
        others.is_creased & ~is_open,
        others.is_held | is_open,
        others.is_seen | is_open,
    )
