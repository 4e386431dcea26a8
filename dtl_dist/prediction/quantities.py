"""What can be asked of a model at a query. Each quantity gives (queries, width) floats."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dtl_dist.curved.error_bars import beyond_the_hull
from dtl_dist.errors import InputError
from dtl_dist.geometry.barycentric import differentiate, interpolate, weight_gradients
from dtl_dist.geometry.rows import groups
from dtl_dist.jit.compiled import Array
from dtl_dist.model.tiled import TiledModel
from dtl_dist.prediction.nearest import FARTHEST, nearest_sites
from dtl_dist.prediction.tile import OpenTile, open_tile


class Quantity(ABC):
    """Queries are in the scaled coordinates of the mesh, and in curve order."""

    gpu = False  # whether it is worked out on a GPU
    is_defined_at_sites = False  # then ``max_edge`` leaves the sites alone

    @abstractmethod
    def width(self, model: TiledModel) -> int: ...

    @abstractmethod
    def inside(self, tile: OpenTile, queries: Array, found: Array) -> Array:
        """In the simplices ``found``. Where that is negative, the row may hold anything."""

    @abstractmethod
    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        """Outside the hull, by the ``outside`` policy."""

    def locate_and_evaluate(self, tile: OpenTile, queries: Array) -> tuple[Array, Array]:
        found = tile.locate(queries)
        return self.inside(tile, queries, found), found


class Values(Quantity):
    is_defined_at_sites = True

    def __init__(self, gpu: bool = False) -> None:
        self.gpu = gpu

    def width(self, model: TiledModel) -> int:
        return model.header.fit.fields

    def inside(self, tile: OpenTile, queries: Array, found: Array) -> Array:
        flat = interpolate(tile.patch.points, tile.patch.simplices, tile.psi, queries, found)
        return self._bent(tile, queries, found, flat)

    def _bent(self, tile: OpenTile, queries: Array, found: Array, values: Array) -> Array:
        if tile.fit.curving is not None and (found >= 0).any():
            rows, places = tile.places(queries, found)
            values[rows] += tile.fit.curving.bend(tile.graph, tile.psi_with_rings, places)
        return values

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        if policy == "nan":
            return np.full((len(queries), self.width(model)), np.nan)
        return nearest_sites(model, tile, queries).read(model, "psi" if policy == "nearest" else "observed")

    def locate_and_evaluate(self, tile: OpenTile, queries: Array) -> tuple[Array, Array]:
        if self.gpu:
            flat, found = tile.on_device.sample(queries, tile.layout.hull.anchors)
            return self._bent(tile, queries, found, flat), found
        return super().locate_and_evaluate(tile, queries)


class ValuesAndErrors(Quantity):
    """Each field's value, and then each one's standard deviation."""

    is_defined_at_sites = True

    def __init__(self, model: TiledModel, values: Values) -> None:
        if model.header.fit.error_bars is None:
            raise InputError(
                "this model has no error bars: they come from a regressor that held sites out, "
                'so fit it with lam="auto" or interpolation="smooth", on enough sites'
            )
        self._bars = model.header.fit.error_bars
        self._values = values
        self.gpu = values.gpu

    def width(self, model: TiledModel) -> int:
        return 2 * model.header.fit.fields

    def _std(self, tile: OpenTile, queries: Array, found: Array) -> Array:
        std = np.full((len(queries), tile.fit.fields), np.nan)
        rows, places = tile.places(queries, found)
        std[rows] = self._bars.std(tile.graph, tile.observed_with_rings, places)
        return std

    def inside(self, tile: OpenTile, queries: Array, found: Array) -> Array:
        return np.hstack([self._values.inside(tile, queries, found), self._std(tile, queries, found)])

    def locate_and_evaluate(self, tile: OpenTile, queries: Array) -> tuple[Array, Array]:
        values, found = self._values.locate_and_evaluate(tile, queries)
        return np.hstack([values, self._std(tile, queries, found)]), found

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        if policy == "nan":
            return np.full((len(queries), self.width(model)), np.nan)
        nearest = nearest_sites(model, tile, queries)
        values = nearest.read(model, "psi" if policy == "nearest" else "observed")
        std = np.empty_like(values)
        for other, rows in groups(nearest.tiles, len(model.layout.tiles)).items():
            opened = open_tile(model, other)
            places = beyond_the_hull(np.clip(queries[rows], -FARTHEST, FARTHEST), nearest.sites[rows])
            std[rows] = self._bars.std(opened.graph, opened.observed_with_rings, places)
        return np.hstack([values, std])


class Gradients(Quantity):
    """The p slopes of each field in turn, in the features' own units."""

    def width(self, model: TiledModel) -> int:
        return model.header.fit.fields * model.layout.p

    def inside(self, tile: OpenTile, queries: Array, found: Array) -> Array:
        slopes = differentiate(tile.patch.points, tile.patch.simplices, tile.psi, found)
        if tile.fit.curving is not None and (found >= 0).any():
            rows, places = tile.places(queries, found)
            of_weights = weight_gradients(tile.patch.points, places.corners)
            slopes[rows] += tile.fit.curving.bend_gradients(tile.graph, tile.psi_with_rings, places, of_weights)
        return (slopes / tile.layout.scale).reshape(len(found), -1)

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        return np.full((len(queries), self.width(model)), np.nan if policy == "nan" else 0.0)


class Containment(Quantity):
    """1 in the hull, and 0 outside."""

    def width(self, model: TiledModel) -> int:
        return 1

    def inside(self, tile: OpenTile, queries: Array, found: Array) -> Array:
        return np.ones((len(queries), 1))

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        return np.zeros((len(queries), 1))
