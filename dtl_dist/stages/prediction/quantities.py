"""What can be asked of a model at a query. Each quantity names its columns, and gives (queries, columns) floats."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from dtl_dist.errors import DataWarning, InputError
from dtl_dist.model.header import Fit, Header
from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.barycentric import differentiate, interpolate, weight_gradients
from dtl_dist.numerics.geometry.nearest import FARTHEST
from dtl_dist.numerics.geometry.rows import groups
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.leeway import LevelBand
from dtl_dist.numerics.kriging.located import Located
from dtl_dist.stages.prediction.drift import with_drift, with_slope_errors
from dtl_dist.stages.prediction.surfaces.bays import DIFFERENCE, Bays
from dtl_dist.stages.prediction.surfaces.beyond import Blend, extrapolate
from dtl_dist.stages.prediction.surfaces.nearest import nearest_sites
from dtl_dist.stages.prediction.surfaces.tile import TileQueries, open_tile

_FEWEST_FOR_BARS = 20  # readings: fewer cannot tell noise from signal
_STEP = 1e-5  # of a simplex's least height, for the gradient between contours


@dataclass(frozen=True)
class Column:
    """One column of a result holds some quantity of one field."""

    name: str  # as output calls it
    quantity: str  # such as "prediction" or "std"
    field: int = 0


def _of_each_field(quantity: str, header: Header) -> list[Column]:
    if header.fit.fields == 1:
        return [Column(quantity, quantity)]
    names = header.fit.classes.values if header.fit.classes else header.fit.targets
    return [Column(f"{quantity}_{name}", quantity, field) for field, name in enumerate(names)]


class Quantity(ABC):
    """A quantity is evaluated at queries that are in the scaled coordinates of the mesh, and in curve order."""

    is_of_values = True  # and not of the mesh alone
    is_defined_at_sites = False  # then ``max_edge`` leaves the sites alone

    def __init__(self, gpu: bool = False, is_limited: bool = True) -> None:
        self.gpu = gpu  # whether its queries are located, and their patches solved, on a GPU
        self.is_limited = is_limited  # whether the model's ``value_range`` applies

    def _limited(self, values: Array, fit: Fit) -> Array:
        limits = fit.limit_array if self.is_limited else None
        return values if limits is None else np.clip(values, *limits, out=values)

    @abstractmethod
    def columns(self, header: Header) -> list[Column]:
        """List the columns of the result, in order."""

    @abstractmethod
    def inside(self, model: TiledModel, here: TileQueries) -> Array:
        """Evaluate at the queries that are inside the hull. The other rows may hold anything."""

    @abstractmethod
    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        """Evaluate at queries that are outside the hull, by the ``outside`` policy."""

    def with_covariates(self, model: TiledModel, results: Array, queries: Array, covariates: Array) -> Array:
        """Add what the covariates contribute to results. Here the queries are in the features' own units."""
        return results


def _inside_anywhere(quantity: Quantity, model: TiledModel, points: Array) -> Array:
    """Evaluate at scaled points of the hull, whichever tiles they are in."""
    values = np.empty((len(points), len(quantity.columns(model.header))))
    for tile, rows in model.layout.tiling.rows_by_tile(points).items():
        values[rows] = quantity.inside(model, open_tile(model, tile).find(points[rows], gpu=False))
    return values


def _flat(here: TileQueries) -> Array:
    """Ψ interpolated linearly, in an array that the caller may change."""
    tile = here.tile
    if here.flat is not None:
        return here.flat.copy()
    if tile.fit.interpolation == "linear":
        return interpolate(tile.mesh.points, tile.mesh.simplices, tile.psi, here.queries, here.found)
    values = np.full((len(here.queries), tile.fit.fields), np.nan)
    values[here.rows] = here.located.interpolate(tile.psi)
    return values


def _by_corners(here: TileQueries) -> Array:
    """The surface that each query's own simplex and its corners' patches give."""
    values = _flat(here)
    for fields, curving, known in here.tile.curvings(here.gpu) if len(here.rows) else ():
        values[here.cells(fields)] += curving.bend(here.tile.graph, known, here.located)
    return values


def _values(here: TileQueries, bays: Bays | None) -> Array:
    """The whole surface, before any bound or limit."""
    values = _by_corners(here)
    if bays:
        bays.mix(values, bays.blend.values())
    return values


def _std(here: TileQueries, bays: Bays | None) -> Array:
    """Its error bars."""
    tile = here.tile
    std = np.full((len(here.queries), tile.fit.fields), np.nan)
    if tile.fit.error_bars is not None:
        std[here.rows] = tile.fit.error_bars.std(tile.graph, tile.observed_with_rings, here.located)
    for surface, known in tile.surfaces(with_readings=True, gpu=here.gpu):
        std[here.cells(surface.fields)] = np.sqrt(surface.variances(tile.graph, known, here.located))
    if bays:
        bays.mix(std, np.sqrt(bays.blend.variances()))
    return std


def _between_contours(model: TiledModel, here: TileQueries) -> tuple[Array, Array]:
    """What the one field's surface adds to the flat one, and its error bars, once contours have bounded both."""
    bays = Bays.of(model, here)
    bends, std = _values(here, bays) - _flat(here), _std(here, bays)
    band, free = (
        LevelBand(here.tile.mesh.points, here.tile.leeway, here.tile.fit.surfaces[0], here.located),
        (bends[here.rows, 0], std[here.rows, 0]),
    )
    std[here.rows, 0] = band.std(*free)
    if here.tile.fit.interpolation == "smooth":
        bends[here.rows, 0] = band.bends(*free)
    return bends, std


def _is_bounded(here: TileQueries) -> bool:
    return here.tile.fit.stores_leeway and len(here.rows) > 0


def _slopes_between_contours(model: TiledModel, here: TileQueries) -> Array:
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
        low, high = (_between_contours(model, TileQueries(here.tile, end, here.found[here.rows]))[0] for end in ends)
        slopes[:, axis] = (high - low)[:, 0] / (ends[1] - ends[0])[:, axis]
    return slopes


class Predictions(Quantity):
    """This is the surface of each field."""

    is_defined_at_sites = True

    def columns(self, header: Header) -> list[Column]:
        return _of_each_field("prediction", header)

    def inside(self, model: TiledModel, here: TileQueries) -> Array:
        fit = here.tile.fit
        if _is_bounded(here) and fit.interpolation == "smooth":
            return self._limited(_flat(here) + _between_contours(model, here)[0], fit)
        return self._limited(_values(here, Bays.of(model, here)), fit)

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        if policy == "nan":
            return np.full((len(queries), model.header.fit.fields), np.nan)
        if policy == "extrapolate":

            def blended(blend: Blend) -> Array:
                return self._limited(blend.beyond_the_hull(), model.header.fit)

            inside = partial(_inside_anywhere, Predictions(is_limited=self.is_limited), model)
            values = extrapolate(model, queries, blended, inside)
        else:
            values = nearest_sites(model, tile, queries).read(model, "psi" if policy == "nearest" else "observed")
        return self._limited(values, model.header.fit)

    def with_covariates(self, model: TiledModel, results: Array, queries: Array, covariates: Array) -> Array:
        return with_drift(model, results, covariates, self.is_limited)


class Std(Quantity):
    """This is the standard deviation of a new reading of each field."""

    def columns(self, header: Header) -> list[Column]:
        return _of_each_field("std", header)

    def inside(self, model: TiledModel, here: TileQueries) -> Array:
        return _between_contours(model, here)[1] if _is_bounded(here) else _std(here, Bays.of(model, here))

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        fit = model.header.fit
        std = np.full((len(queries), fit.fields), np.nan)
        if policy == "nan":
            return std
        if fit.error_bars is not None:
            nearest = nearest_sites(model, tile, queries)
            for other, rows in groups(nearest.tiles, len(model.layout.tiles)).items():
                opened = open_tile(model, other)
                located = Located.at_sites(np.clip(queries[rows], -FARTHEST, FARTHEST), nearest.sites[rows])
                std[rows] = fit.error_bars.std(opened.graph, opened.observed_with_rings, located)
            return std
        if policy != "extrapolate":
            return Blend.of(model, queries).std_of(Predictions().outside(model, tile, queries, policy))

        def logarithm(std: Array) -> Array:  # in which the two are made to meet, so that the result stays positive
            return np.asarray(np.log(std + np.finfo(float).tiny))

        def inside(points: Array) -> Array:
            return logarithm(_inside_anywhere(self, model, points))

        def blended(blend: Blend) -> Array:
            return logarithm(blend.std_of(self._limited(blend.beyond_the_hull(), fit)))

        return np.asarray(np.exp(extrapolate(model, queries, blended, inside)))

    def with_covariates(self, model: TiledModel, results: Array, queries: Array, covariates: Array) -> Array:
        return with_slope_errors(model, results, queries, covariates)


class PredictionsAndStd(Predictions):
    """This is the surface of each field, and then the standard deviation of each."""

    def __init__(self, model: TiledModel, gpu: bool = False) -> None:
        fit = model.header.fit
        if not fit.has_error_bars:
            raise InputError(
                "this model has no error bars: they come from a regressor that learnt a variogram, "
                'so fit it with lam="auto" or interpolation="smooth"'
            )
        counts = [each.sites for each in fit.surfaces] + [each.sites for each in fit.wide]
        if (fewest := min(counts, default=_FEWEST_FOR_BARS)) < _FEWEST_FOR_BARS:
            message = f"the error bars rest on only {fewest} sites, and may be far too narrow"
            warnings.warn(message, DataWarning, stacklevel=3)
        super().__init__(gpu)

    def columns(self, header: Header) -> list[Column]:
        return super().columns(header) + Std().columns(header)

    def inside(self, model: TiledModel, here: TileQueries) -> Array:
        tile = here.tile
        if _is_bounded(here):
            bends, std = _between_contours(model, here)
            return np.hstack([self._limited(_flat(here) + bends, tile.fit), std])
        if not (len(here.rows) and tile.fit.surfaces and tile.fit.interpolation == "smooth"):
            return np.hstack([super().inside(model, here), Std().inside(model, here)])
        values = _flat(here)
        std = np.full_like(values, np.nan)
        for surface, known in tile.surfaces(with_readings=True, gpu=here.gpu):
            bend, variances = surface.bend_and_variances(tile.graph, known, here.located)
            values[here.cells(surface.fields)] += bend
            std[here.cells(surface.fields)] = np.sqrt(variances)
        if bays := Bays.of(model, here):
            bays.mix(values, bays.blend.values())
            bays.mix(std, np.sqrt(bays.blend.variances()))
        return np.hstack([self._limited(values, tile.fit), std])

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        return np.hstack([super().outside(model, tile, queries, policy), Std().outside(model, tile, queries, policy)])

    def with_covariates(self, model: TiledModel, results: Array, queries: Array, covariates: Array) -> Array:
        values, std = np.hsplit(results, 2)
        return np.hstack([with_drift(model, values, covariates), with_slope_errors(model, std, queries, covariates)])


def _add_bend_gradients(slopes: Array, model: TiledModel, here: TileQueries) -> Array:
    """Turn the flat surface's gradients into the whole surface's, and return its values."""
    tile = here.tile
    of_weights = weight_gradients(tile.mesh.points, here.located.corners)
    values = _flat(here)
    for fields, curving, known in tile.curvings(here.gpu):
        bend, gradients = curving.bend_gradients(tile.graph, known, here.located, of_weights)
        values[here.cells(fields)] += bend
        slopes[here.cells(fields)] += gradients
    if bays := Bays.of(model, here):
        bays.mix_gradients(slopes, values[bays.rows])
        bays.mix(values, bays.blend.values())
    return values


class Gradients(Quantity):
    """These are the p slopes of each field in turn, in the features' own units."""

    def columns(self, header: Header) -> list[Column]:
        slopes = _of_each_field("slope", header)
        return [Column(f"{each.name}_{name}", "slope", each.field) for each in slopes for name in header.features]

    def inside(self, model: TiledModel, here: TileQueries) -> Array:
        tile = here.tile
        slopes = differentiate(tile.mesh.points, tile.mesh.simplices, tile.psi, here.found)
        if tile.fit.interpolation == "smooth" and len(here.rows):
            values = None
            if _is_bounded(here):
                slopes[here.rows, 0] += _slopes_between_contours(model, here)
            else:
                values = _add_bend_gradients(slopes, model, here)
            if (limits := tile.fit.limit_array) is not None:
                values = Predictions().inside(model, here) if values is None else values
                slopes[(values <= limits[0]) | (values >= limits[1])] = 0
        return (slopes / tile.layout.scale).reshape(len(slopes), -1)

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        if policy != "extrapolate":
            return np.full((len(queries), len(self.columns(model.header))), np.nan if policy == "nan" else 0.0)
        # Where the way to the hull enters it has no formula, so these are central differences.
        step = DIFFERENCE * model.header.fit.surfaces[0].spacing
        slopes = []
        for axis, unit in enumerate(np.eye(queries.shape[1])):
            ends = [queries + sign * unit * np.maximum(step, 4 * np.spacing(np.abs(queries))) for sign in (-1, 1)]
            low, high = np.split(Predictions().outside(model, tile, np.vstack(ends), policy), 2)
            slopes.append((high - low) / (ends[1] - ends[0])[:, [axis]] / model.layout.scale[axis])
        return np.stack(slopes, axis=2).reshape(len(queries), -1)


class Containment(Quantity):
    """This is 1 in the hull, and 0 outside."""

    is_of_values = False

    def columns(self, header: Header) -> list[Column]:
        return [Column("inside", "inside")]

    def inside(self, model: TiledModel, here: TileQueries) -> Array:
        return np.ones((len(here.queries), 1))

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        return np.zeros((len(queries), 1))
