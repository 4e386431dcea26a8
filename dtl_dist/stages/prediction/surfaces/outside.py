"""The surface outside the hull, by each ``outside`` policy. Queries are in scaled coordinates."""

from dataclasses import replace

import numpy as np

from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.hull import BEYOND
from dtl_dist.numerics.geometry.nearest import FARTHEST
from dtl_dist.numerics.geometry.rows import groups
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import Located, lengths
from dtl_dist.numerics.kriging.tuning import Blending
from dtl_dist.stages.prediction.surfaces.bays import DIFFERENCE
from dtl_dist.stages.prediction.surfaces.blend import Blend, eased
from dtl_dist.stages.prediction.surfaces.inside import inside_hull
from dtl_dist.stages.prediction.surfaces.interface import Asked, Evaluated
from dtl_dist.stages.prediction.surfaces.nearest import Nearest, nearest_sites
from dtl_dist.stages.prediction.surfaces.tile import open_tile, standing_in

_HALVINGS = 46  # of the way to the hull, which leaves rounding
_LEAST_STD = np.finfo(float).tiny  # which has a logarithm


def _crossings(model: TiledModel, queries: Array, within: Array) -> tuple[Array, Array]:
    """The rows whose way to the hull's centre enters the hull ``within`` that distance, and where it does."""
    ways = model.layout.hull.anchors[0] - queries
    inner = queries + ways * np.minimum(within / np.maximum(lengths(ways), within), 1)[:, None]
    rows = np.flatnonzero(standing_in(model, inner) != BEYOND)
    outer, inner = queries[rows], inner[rows]
    for _ in range(_HALVINGS if len(rows) else 0):
        middle = 0.5 * outer + 0.5 * inner
        is_inside = (standing_in(model, middle) != BEYOND)[:, None]
        inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
    return rows, inner


def _limited(model: TiledModel, values: Array, asked: Asked) -> Array:
    limits = model.header.fit.limit_array if asked.is_limited else None
    return values if limits is None else np.clip(values, *limits)


def _blended(blend: Blend, asked: Asked) -> Array:
    """The values, and then the logarithms of any error bars, which so stay positive whatever is added to them."""
    values = _limited(blend.model, blend.beyond_the_hull(), asked)
    return np.hstack([values, np.log(blend.std_of(values) + _LEAST_STD)]) if asked.std else values


def _on_hull(model: TiledModel, points: Array, asked: Asked) -> Array:
    """What the surface inside has at points of the hull, in the columns of ``_blended``."""
    found = Evaluated.blank(model, asked, len(points))
    for tile, rows in model.layout.tiling.rows_by_tile(points).items():
        found.put(rows, inside_hull(model, open_tile(model, tile).find(points[rows], gpu=False), asked))
    return np.hstack([found.values, np.log(found.std + _LEAST_STD)])


def _extrapolated(model: TiledModel, queries: Array, asked: Asked) -> Evaluated:
    """The blend of the nearest sites' patches. Near the hull, it gains what it lacks there of the surface inside."""
    blend = Blend.of(model, queries)
    columns = _blended(blend, asked)
    within = Blending.meeting * blend.distances[:, -1]
    rows, on_hull = _crossings(model, blend.queries, within)
    if len(rows):
        share = eased(lengths(blend.queries[rows] - on_hull) / within[rows])
        columns[rows] += share[:, None] * (_on_hull(model, on_hull, asked) - _blended(Blend.of(model, on_hull), asked))
    values, log_std = np.hsplit(columns, [model.header.fit.fields])
    blank = Evaluated.blank(model, asked, len(queries))
    return replace(blank, values=_limited(model, values, asked), std=np.exp(log_std))


def _extrapolated_gradients(model: TiledModel, queries: Array, asked: Asked) -> Array:
    """Central differences, as there is no formula for where the way to the hull enters it."""
    step = DIFFERENCE * model.header.fit.surfaces[0].spacing
    slopes = []
    for axis, unit in enumerate(np.eye(queries.shape[1])):
        ends = [queries + sign * unit * np.maximum(step, 4 * np.spacing(np.abs(queries))) for sign in (-1, 1)]
        low, high = np.split(_extrapolated(model, np.vstack(ends), Asked(is_limited=asked.is_limited)).values, 2)
        slopes.append((high - low) / (ends[1] - ends[0])[:, [axis]] / model.layout.scale[axis])
    return np.stack(slopes, axis=2)


def _std_beside(model: TiledModel, queries: Array, nearest: Nearest, values: Array) -> Array:
    """The error bars of values that were taken from the nearest sites."""
    bars = model.header.fit.error_bars
    if bars is None:
        return Blend.of(model, queries).std_of(values)
    std = np.empty_like(values)
    for tile, rows in groups(nearest.tiles, len(model.layout.tiles)).items():
        opened = open_tile(model, tile)
        located = Located.at_sites(np.clip(queries[rows], -FARTHEST, FARTHEST), nearest.sites[rows])
        std[rows] = bars.std(opened.graph, opened.observed_with_rings, located)
    return std


def outside_hull(model: TiledModel, tile: int, queries: Array, asked: Asked, policy: str) -> Evaluated:
    found = Evaluated.blank(model, asked, len(queries))
    if policy == "nan" or not asked.values:
        return found
    if policy == "extrapolate":
        gradients = _extrapolated_gradients(model, queries, asked) if asked.gradients else found.gradients
        return replace(_extrapolated(model, queries, replace(asked, gradients=False)), gradients=gradients)
    found.gradients[:] = 0
    if not (asked.uses_values or asked.std or model.header.drift):  # whose limits ask for the values
        return found
    nearest = nearest_sites(model, tile, queries)
    found.values = _limited(model, nearest.read(model, "psi" if policy == "nearest" else "observed"), asked)
    if asked.std:
        found.std = _std_beside(model, queries, nearest, found.values)
    return found
