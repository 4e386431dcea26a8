"""The surface inside the hull, put together once: flat simplices, the patches' bends, bays, contours and limits."""

import numpy as np

from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.barycentric import differentiate, interpolate, weight_gradients
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.leeway import LevelBand
from dtl_dist.stages.prediction.surfaces.bays import Bays
from dtl_dist.stages.prediction.surfaces.interface import Asked, Evaluated
from dtl_dist.stages.prediction.surfaces.tile import TileQueries

_STEP = 1e-5  # of a simplex's least height, for the gradient between contours


def _flat(here: TileQueries, asked: Asked) -> Evaluated:
    """Ψ interpolated linearly, in arrays that the caller may change. Gradients are in scaled coordinates."""
    tile, count = here.tile, len(here.queries)
    points, simplices = tile.mesh.points, tile.mesh.simplices
    if not asked.values:
        values = np.empty((count, 0))
    elif here.flat is not None:
        values = here.flat.copy()
    elif tile.fit.interpolation == "linear":
        values = interpolate(points, simplices, tile.psi, here.queries, here.found)
    else:
        values = np.full((count, tile.fit.fields), np.nan)
        values[here.rows] = here.located.interpolate(tile.psi)
    gradients = np.empty((count, 0, tile.layout.p))
    if asked.gradients:
        gradients = differentiate(points, simplices, tile.psi, here.found)
    return Evaluated(values, np.full((count, tile.fit.fields * asked.std), np.nan), gradients, here.found >= 0)


def _add_bends(found: Evaluated, here: TileQueries, asked: Asked) -> None:
    tile = here.tile
    for fields, curving, known in tile.curvings(here.gpu):
        if asked.gradients:
            of_weights = weight_gradients(tile.mesh.points, here.located.corners)
            bend, gradients = curving.bend_gradients(tile.graph, known, here.located, of_weights)
            found.gradients[here.cells(fields)] += gradients
        else:
            bend = curving.bend(tile.graph, known, here.located)
        found.values[here.cells(fields)] += bend


def _add_patches(found: Evaluated, here: TileQueries, asked: Asked) -> None:
    """Add what the patches of each query's own corners give. One solve may give both the bends and the bars."""
    tile = here.tile
    bars_bend = asked.std and not asked.gradients and bool(tile.fit.surfaces) and tile.fit.interpolation == "smooth"
    if not bars_bend:
        _add_bends(found, here, asked)
    if not asked.std:
        return
    if tile.fit.error_bars is not None:
        found.std[here.rows] = tile.fit.error_bars.std(tile.graph, tile.observed_with_rings, here.located)
    for surface, known in tile.surfaces(with_readings=True, gpu=here.gpu):
        if bars_bend:
            bend, variances = surface.bend_and_variances(tile.graph, known, here.located)
            found.values[here.cells(surface.fields)] += bend
        else:
            variances = surface.variances(tile.graph, known, here.located)
        found.std[here.cells(surface.fields)] = np.sqrt(variances)


def _unbounded(model: TiledModel, here: TileQueries, asked: Asked) -> Evaluated:
    """The surface before contours or limits bound it."""
    found = _flat(here, asked)
    _add_patches(found, here, asked)
    if bays := Bays.of(model, here):
        if asked.gradients:
            bays.mix_gradients(found.gradients, found.values[bays.rows])
        bays.mix(found.values, bays.blend.values())
        if asked.std:
            bays.mix(found.std, np.sqrt(bays.blend.variances()))
    return found


def _contour_bends(model: TiledModel, here: TileQueries) -> Evaluated:
    """What the one field's surface adds to the flat one, and its error bars, once contours have bounded both."""
    tile = here.tile
    found = _unbounded(model, here, Asked(std=True))
    found.values -= _flat(here, Asked()).values
    band = LevelBand(tile.mesh.points, tile.leeway, tile.fit.surfaces[0], here.located)
    bends, std = found.values[here.rows, 0], found.std[here.rows, 0]
    found.std[here.rows, 0] = band.std(bends, std)
    if tile.fit.interpolation == "smooth":
        found.values[here.rows, 0] = band.bends(bends, std)
    return found


def _contour_slopes(model: TiledModel, here: TileQueries) -> Array:
    """The gradients (rows, 2) of those bends, by central differences that stay in each query's simplex."""
    points, located = here.tile.mesh.points, here.located
    inwards = (points[located.corners] - located.queries[:, None]).sum(axis=1)
    is_on_facet = located.weights.min(axis=1, keepdims=True) < 2 * _STEP
    middles = located.queries + 2 * _STEP * is_on_facet * inwards
    steps = _STEP / np.abs(weight_gradients(points, located.corners)).max(axis=(1, 2))
    steps = np.maximum(steps, 4 * np.spacing(np.abs(middles)).max(axis=1))
    slopes = np.empty_like(middles)
    for axis, unit in enumerate(np.eye(2)):
        ends = [middles + sign * steps[:, None] * unit for sign in (-1, 1)]
        low, high = (_contour_bends(model, TileQueries(here.tile, end, here.found[here.rows])).values for end in ends)
        slopes[:, axis] = (high - low)[:, 0] / (ends[1] - ends[0])[:, axis]
    return slopes


def _between_contours(model: TiledModel, here: TileQueries, asked: Asked) -> Evaluated:
    found, bent = _flat(here, asked), _contour_bends(model, here)
    found.values += bent.values
    if asked.std:
        found.std = bent.std
    if asked.gradients and here.tile.fit.interpolation == "smooth":
        found.gradients[here.rows, 0] += _contour_slopes(model, here)
    return found


def inside_hull(model: TiledModel, here: TileQueries, asked: Asked) -> Evaluated:
    """Evaluate at the located queries that are inside the hull. The others' rows may hold anything."""
    fit = here.tile.fit
    is_smooth = fit.interpolation == "smooth"
    if not (asked.values and len(here.rows) and (is_smooth or asked.std)):
        found = _flat(here, asked)
    else:
        found = (_between_contours if fit.stores_leeway else _unbounded)(model, here, asked)
    if asked.values and asked.is_limited and (limits := fit.limit_array) is not None:
        np.clip(found.values, *limits, out=found.values)
        if asked.gradients and is_smooth:  # Ψ is within the limits, so flat simplices are too
            found.gradients[(found.values == limits[0]) | (found.values == limits[1])] = 0
    found.gradients /= model.layout.scale
    return found
