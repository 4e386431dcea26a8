"""What can be asked of a model at a query. Each quantity gives (queries, width) floats."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dtl_dist.geometry.barycentric import differentiate, interpolate
from dtl_dist.jit.compiled import Array
from dtl_dist.model.tiled import TiledModel
from dtl_dist.prediction.nearest import nearest_sites
from dtl_dist.prediction.tile import OpenTile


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
        return interpolate(tile.patch.points, tile.patch.simplices, tile.psi, queries, found)

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        if policy == "nan":
            return np.full((len(queries), self.width(model)), np.nan)
        return nearest_sites(model, tile, queries).read(model, "psi" if policy == "nearest" else "observed")

    def locate_and_evaluate(self, tile: OpenTile, queries: Array) -> tuple[Array, Array]:
        if self.gpu:
            return tile.on_device.sample(queries, tile.anchors)
        return super().locate_and_evaluate(tile, queries)


class Gradients(Quantity):
    """The p slopes of each field in turn, in the features' own units."""

    def width(self, model: TiledModel) -> int:
        return model.header.fit.fields * model.layout.p

    def inside(self, tile: OpenTile, queries: Array, found: Array) -> Array:
        slopes = differentiate(tile.patch.points, tile.patch.simplices, tile.psi, found)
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
