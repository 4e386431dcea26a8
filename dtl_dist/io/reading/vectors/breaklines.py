"""Breaklines from a file or from Shapely's geometries, in the coordinates of a fit."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import shapely
from pyproj import CRS

from dtl_dist.errors import DataWarning, InputError, blaming, require
from dtl_dist.io.geo import crs as systems
from dtl_dist.io.geo.axes import MapAxes, are_degrees
from dtl_dist.io.geo.frames import Frame, height_factor
from dtl_dist.io.geo.polygons import Clip
from dtl_dist.io.reading.vectors.opening import choose_layer, on_this_machine
from dtl_dist.io.reading.vectors.shapes import is_geoparquet, read_shapes
from dtl_dist.io.source import Source
from dtl_dist.jit.compiled import Array
from dtl_dist.lines.given import Breaklines
from dtl_dist.store.location import Location

_FLAG = "--breaklines-layer"
_STEPS_ACROSS = 256  # of the surroundings: so short a segment stays straight when it is reprojected
_LATTICE = 17  # places along a side of the surroundings, by which they are found in another system


@dataclass(frozen=True)
class _Layer:
    lines: Breaklines
    crs: str | None


def _column(names: Iterable[str], targets: list[str]) -> str | None:
    """That which is named as the target."""
    return next((name for name in names if [name.casefold()] == [each.casefold() for each in targets]), None)


def _as_heights(cells: Array, column: str, path: str) -> Array:
    try:
        return np.array([np.nan if cell is None else cell for cell in cells], float)
    except (TypeError, ValueError):
        raise InputError(
            f"{path}: its column {column!r} gives the lines their heights, and must hold numbers"
        ) from None


def _parquet_heights(path: str, targets: list[str]) -> Array | None:
    import pyarrow.parquet as pq

    with Location(path).open() as file:
        parquet = pq.ParquetFile(file)
        column = _column(parquet.schema_arrow.names, targets)
        return None if column is None else _as_heights(parquet.read([column]).column(0).to_pylist(), column, path)


def _layer_heights(path: str, layer: str | None, targets: list[str]) -> dict[str | None, Array | None]:
    """For each layer to read, its column of heights if it has one."""
    pyogrio = require("pyogrio", "vector")
    found: dict[str | None, Array | None] = {}
    with on_this_machine(path) as local:
        names = [name for name, kind in pyogrio.list_layers(local) if re.search("Line|Polygon", kind or "")]
        if layer is not None or not names:
            names = [choose_layer(local, path, layer, ["LineString", "Polygon"], _FLAG)]
        for name in names:
            found[name] = None
            if column := _column(pyogrio.read_info(local, layer=name)["fields"], targets):
                cells = pyogrio.raw.read(local, layer=name, columns=[column], read_geometry=False)[3][0]
                found[name] = _as_heights(cells, column, path)
    return found


def _of_file(path: str, layer: str | None, targets: list[str]) -> list[_Layer]:
    """Without a ``layer``, all those of lines and of polygons are read."""
    if not Location(path).exists():
        raise InputError(f"{path} does not exist")
    with blaming(path):
        columns = {layer: _parquet_heights(path, targets)} if is_geoparquet(path) else None
        columns = columns or _layer_heights(path, layer, targets)
    layers = []
    for name, heights in columns.items():
        shapes, crs = read_shapes(path, name, "LineString", _FLAG)
        if len(shapes) or len(columns) == 1:
            lines = Breaklines.of(shapes, np.full(len(shapes), np.nan) if heights is None else heights, path)
            layers.append(_Layer(lines, crs))
    if not layers:
        raise InputError(f"{path} holds no line and no polygon")
    return layers


def _of_geometries(given: object, targets: list[str]) -> _Layer:
    cells = getattr(given, "geometry", given)
    shapes = np.fromiter(cells if isinstance(cells, Iterable) else [cells], object)
    if not all(shape is None or isinstance(shape, shapely.Geometry) for shape in shapes):
        raise InputError("breaklines must be a path, or Shapely's lines and polygons")
    column = _column(map(str, getattr(given, "columns", ())), targets)
    heights = np.full(len(shapes), np.nan)
    if column is not None:
        heights = _as_heights(given[column], column, "breaklines")  # type: ignore[index]
    return _Layer(Breaklines.of(shapes, heights, "breaklines"), None)


def _placed(layer: _Layer, name: str, source: Source, box: Array) -> Breaklines:
    """Bring a layer into the fit's system. Both it and the ``box`` have east first."""
    lines = layer.lines
    if source.files and (layer.crs is None) != (source.crs is None):
        lacking = "the input" if layer.crs else name
        warnings.warn(f"{lacking} has no coordinate system, so that of the other is assumed", DataWarning, 5)
    stated = layer.crs or source.input_crs
    if stated is None or source.crs is None:
        return lines
    way = Frame(source.crs, MapAxes(), box, source.input_crs, source.operations).way_from(stated, name)
    places = lines.ends[:, :, :2].reshape(-1, 2)
    if way.legs and systems.turn_of(CRS(stated)) and not are_degrees(np.array([places.min(0), places.max(0)])):
        raise InputError(f"{name} is labelled {CRS(stated).name}, but its coordinates are not degrees")
    if np.isfinite(lines.ends[:, :, 2]).any():
        way = replace(
            way, height=2, height_factor=height_factor(CRS(stated), CRS(source.input_crs or source.crs), name)
        )
    if not way.legs:
        return lines.moved(way)
    # What is far away is cut off first: the fit's system may not hold it.
    lattice = np.meshgrid(*np.linspace(box[0], box[1], _LATTICE).T)
    around = Clip(shapely.Polygon(), None, way).surroundings(*lattice)
    if around is None:
        moved = lines.moved(way)
    else:
        moved = lines.cut_to(around).moved(way, float(np.ptp(around, axis=0).max()) / _STEPS_ACROSS)
    if not np.isfinite(moved.ends[:, :, :2]).all():
        raise InputError(f"{name} has lines that cannot be reprojected to the input's system; check their own")
    return moved


def read_breaklines(given: object, layer: str | None, source: Source, box: Array) -> Breaklines:
    """Read breaklines, with their coordinates in the order of the features. The ``box`` has all that will be used.

    A line with no heights of its own takes that in a column which is named as the target.
    """
    is_file = isinstance(given, str | os.PathLike)
    name = Location.of(given).url if isinstance(given, str | os.PathLike) else "breaklines"
    layers = _of_file(name, layer, source.targets) if is_file else [_of_geometries(given, source.targets)]
    axes = source.axes or MapAxes()
    order = [axes.east, axes.north]
    tables = [np.empty((0, 8))]
    for each in layers:
        table = _placed(each, name, source, box[:, order]).table()
        numbers = table[:, 6:]
        numbers[numbers >= 0] += tables[-1][:, 6].max(initial=-1) + 1
        tables.append(np.concatenate([tables[-1], table]))
    return Breaklines.of_table(tables[-1]).moved(lambda rows: rows[:, [*order, 2]])
