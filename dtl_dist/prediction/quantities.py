"""What can be asked of a model at a query. Each quantity names its columns, and gives (queries, columns) floats."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dtl_dist.curved.error_bars import beyond_the_hull
from dtl_dist.errors import InputError
from dtl_dist.geometry.barycentric import differentiate, interpolate, weight_gradients
from dtl_dist.geometry.nearest import FARTHEST
from dtl_dist.geometry.rows import groups
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import Header
from dtl_dist.model.tiled import TiledModel
from dtl_dist.prediction.nearest import nearest_sites
from dtl_dist.prediction.tile import TileQueries, open_tile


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

    gpu = False  # whether its queries are located on a GPU
    is_defined_at_sites = False  # then ``max_edge`` leaves the sites alone

    @abstractmethod
    def columns(self, header: Header) -> list[Column]:
        """List the columns of the result, in order."""

    @abstractmethod
    def inside(self, here: TileQueries) -> Array:
        """Evaluate at the queries that are inside the hull. The other rows may hold anything."""

    @abstractmethod
    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        """Evaluate at queries that are outside the hull, by the ``outside`` policy."""


class Predictions(Quantity):
    """This is the surface of each field."""

    is_defined_at_sites = True

    def __init__(self, gpu: bool = False) -> None:
        self.gpu = gpu

    def columns(self, header: Header) -> list[Column]:
        return _of_each_field("prediction", header)

    def inside(self, here: TileQueries) -> Array:
        tile = here.tile
        values = here.flat
        if tile.fit.curving is None or not len(here.rows):
            if values is None:
                values = interpolate(tile.mesh.points, tile.mesh.simplices, tile.psi, here.queries, here.found)
            return values
        if values is None:
            values = np.full((len(here.queries), tile.fit.fields), np.nan)
            values[here.rows] = here.located.interpolate(tile.psi)
        values[here.rows] += tile.fit.curving.bend(tile.graph, tile.psi_with_rings, here.located)
        return values

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        if policy == "nan":
            return np.full((len(queries), model.header.fit.fields), np.nan)
        return nearest_sites(model, tile, queries).read(model, "psi" if policy == "nearest" else "observed")


class PredictionsAndStd(Predictions):
    """This is the surface of each field, and then the standard deviation of each."""

    def __init__(self, model: TiledModel, gpu: bool = False) -> None:
        if model.header.fit.error_bars is None:
            raise InputError(
                "this model has no error bars: they come from a regressor that held sites out, "
                'so fit it with lam="auto" or interpolation="smooth", on enough sites'
            )
        super().__init__(gpu)
        self._bars = model.header.fit.error_bars

    def columns(self, header: Header) -> list[Column]:
        return super().columns(header) + _of_each_field("std", header)

    def inside(self, here: TileQueries) -> Array:
        std = np.full((len(here.queries), here.tile.fit.fields), np.nan)
        std[here.rows] = self._bars.std(here.tile.graph, here.tile.observed_with_rings, here.located)
        return np.hstack([super().inside(here), std])

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        if policy == "nan":
            return np.full((len(queries), 2 * model.header.fit.fields), np.nan)
        nearest = nearest_sites(model, tile, queries)
        values = nearest.read(model, "psi" if policy == "nearest" else "observed")
        std = np.empty_like(values)
        for other, rows in groups(nearest.tiles, len(model.layout.tiles)).items():
            opened = open_tile(model, other)
            located = beyond_the_hull(np.clip(queries[rows], -FARTHEST, FARTHEST), nearest.sites[rows])
            std[rows] = self._bars.std(opened.graph, opened.observed_with_rings, located)
        return np.hstack([values, std])


class Gradients(Quantity):
    """These are the p slopes of each field in turn, in the features' own units."""

    def columns(self, header: Header) -> list[Column]:
        slopes = _of_each_field("slope", header)
        return [Column(f"{each.name}_{name}", "slope", each.field) for each in slopes for name in header.features]

    def inside(self, here: TileQueries) -> Array:
        tile = here.tile
        slopes = differentiate(tile.mesh.points, tile.mesh.simplices, tile.psi, here.found)
        if tile.fit.curving is not None and len(here.rows):
            of_weights = weight_gradients(tile.mesh.points, here.located.corners)
            slopes[here.rows] += tile.fit.curving.bend_gradients(
                tile.graph, tile.psi_with_rings, here.located, of_weights
            )
        return (slopes / tile.layout.scale).reshape(len(slopes), -1)

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        return np.full((len(queries), len(self.columns(model.header))), np.nan if policy == "nan" else 0.0)


class Containment(Quantity):
    """This is 1 in the hull, and 0 outside."""

    def columns(self, header: Header) -> list[Column]:
        return [Column("inside", "inside")]

    def inside(self, here: TileQueries) -> Array:
        return np.ones((len(here.queries), 1))

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        return np.zeros((len(queries), 1))
