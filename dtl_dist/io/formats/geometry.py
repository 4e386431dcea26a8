"""A column of geometries, in WKB or as GeoArrow's points: its coordinates, and its text."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dtl_dist.errors import InputError, require

AXES = ("x", "y", "z")
_POINT, _MULTIPOINT = 0, 4  # shapely's codes


def plain(cells: pa.Array) -> pa.Array:
    """Without the extension type that GeoArrow may wrap it in."""
    return cells.storage if isinstance(cells, pa.ExtensionArray) else cells


def coordinates_of(cells: pa.Array, path: str, first_row: int) -> dict[str, pa.Array]:
    """x, y and z. They are null or NaN where a point is missing, empty or flat."""
    cells = plain(cells)
    if pa.types.is_struct(cells.type):
        fields = {field.name for field in cells.type}
        return {a: pc.struct_field(cells, a) if a in fields else pa.nulls(len(cells), pa.float64()) for a in AXES}
    if pa.types.is_nested(cells.type):
        raise InputError(f"{path} holds lines or polygons; only points can be rows")
    shapely = require("shapely", "vector")
    shapes = shapely.from_wkb(cells.to_numpy(zero_copy_only=False))
    shapes[shapely.is_empty(shapes)] = None
    is_single = (shapely.get_type_id(shapes) == _MULTIPOINT) & (shapely.get_num_geometries(shapes) == 1)
    shapes[is_single] = shapely.get_geometry(shapes[is_single], 0)
    others = np.flatnonzero(shapely.get_type_id(shapes) > _POINT)
    if len(others):
        kind = shapes[others[0]].geom_type
        raise InputError(f"{path}, row {first_row + others[0]}: a {kind} is not one point; only points can be rows")
    return {axis: pa.array(getattr(shapely, f"get_{axis}")(shapes)) for axis in AXES}


def has_heights(first_cells: pa.Array, path: str) -> bool:
    """False also for what is no point."""
    try:
        heights = coordinates_of(first_cells, path, 0)["z"]
    except InputError:
        return False
    return bool(np.isfinite(heights.to_numpy(zero_copy_only=False)).any())


def as_text(cells: pa.ChunkedArray) -> pa.Array:
    """WKT with every digit."""
    cells = plain(cells.combine_chunks())
    if pa.types.is_struct(cells.type):
        axes = [axis for axis in AXES if cells.type.get_field_index(axis) >= 0]
        numbers = pc.binary_join_element_wise(*(pc.struct_field(cells, a).cast(pa.string()) for a in axes), " ")
        return pc.binary_join_element_wise("POINT Z (" if "z" in axes else "POINT (", numbers, ")", "")
    if pa.types.is_nested(cells.type):
        return cells
    shapely = require("shapely", "vector")
    shapes = shapely.from_wkb(cells.to_numpy(zero_copy_only=False))
    return pa.array(shapely.to_wkt(shapes, rounding_precision=-1), pa.string())
