"""The area that a grid is clipped to, in the grid's own coordinates."""

from __future__ import annotations

import os
import warnings
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.errors import DataWarning, InputError, require
from dtl_dist.io.formats.detect import blaming
from dtl_dist.io.geo.gdal import on_this_machine, only_layer
from dtl_dist.store.location import Location

if TYPE_CHECKING:
    from shapely import Geometry

_PIECES = 2000  # across the area: an edge is straight in the file's system, and a curve in another


def _read(path: str) -> tuple[list[Geometry], str | None]:
    if not Location(path).exists():
        raise InputError(f"{path} does not exist")
    with blaming(path), on_this_machine(path) as local:
        layer = only_layer(local, path, "Polygon")
        meta, _, shapes, _ = require("pyogrio.raw", "vector").read(local, layer=layer, columns=[], force_2d=True)
        return list(require("shapely", "vector").from_wkb(shapes)), meta["crs"]


def _moved(polygons: list[Geometry], source: str, target: str, middle_east: float, path: str) -> list[Geometry]:
    import shapely
    from pyproj import CRS

    from dtl_dist.io.geo import placement
    from dtl_dist.io.geo.axes import MapAxes

    frame = placement.ModelFrame(target, MapAxes(), None, middle_east)
    way = placement.checked(placement.Reprojection(CRS(source).to_wkt(), MapAxes(), frame, 1.0))
    size = np.ptp(shapely.total_bounds(polygons).reshape(2, 2), axis=0).max()
    moved = shapely.transform(shapely.segmentize(polygons, size / _PIECES), way)
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(f"{path}: its polygons cannot be reprojected from {CRS(source).name} to {CRS(target).name}")
    return list(moved)


def clip_area(clip: str | os.PathLike[str] | Geometry, crs: str | None, middle_east: float) -> Geometry:
    """From a file of polygons, or from a Shapely geometry that is in those coordinates already."""
    shapely = require("shapely", "vector")
    path = "clip" if isinstance(clip, shapely.Geometry) else Location.of(clip).url
    shapes, stated = ([clip], None) if isinstance(clip, shapely.Geometry) else _read(path)

    def polygons_of(shapes: list[Geometry]) -> list[Geometry]:
        parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapes)))
        return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]

    polygons = polygons_of(shapes)
    if not polygons:
        raise InputError(f"{path} holds no polygon to clip by")
    if stated is not None and crs is not None:
        polygons = polygons_of(_moved(polygons, stated, crs, middle_east, path))
    elif (stated or crs) and not isinstance(clip, shapely.Geometry):
        lacking = "the grid" if stated else path
        warnings.warn(f"{lacking} has no coordinate system, so the polygons are taken as they are", DataWarning, 3)
    return shapely.union_all(polygons)
