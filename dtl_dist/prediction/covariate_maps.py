"""The covariates of a grid's cells: each is a raster in any system, or one number."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.errors import DataWarning, InputError, blaming, suggestion
from dtl_dist.geometry.rows import groups
from dtl_dist.io.geo.gdal import is_placed_by_points, open_raster, read_band, system_of
from dtl_dist.io.meanings import Meaning, conflict
from dtl_dist.io.reading.table import fold
from dtl_dist.jit.compiled import Array
from dtl_dist.model.tiled import TiledModel
from dtl_dist.option import split_raster
from dtl_dist.prediction.grids.filling import digest_of_file
from dtl_dist.prediction.grids.grid import Grid
from dtl_dist.store.location import Location

if TYPE_CHECKING:
    from rasterio import DatasetReader

    from dtl_dist.io.geo.frames import Reprojection

_BLOCK = 1024  # cells along the side of what is read at once, however fine the raster is
_AT_A_CENTRE = 1e-6  # cells: a place that is so near to a cell's centre has that cell's own value


def _bilinear(values: Array, columns: Array, rows: Array) -> Array:
    """Interpolate between the centres of cells that have data. A place in a cell without any has NaN."""
    sides = []
    for places, count in zip((rows, columns), values.shape, strict=True):
        places = np.clip(places - 0.5, 0, count - 1)
        places = np.where(np.abs(places - np.round(places)) < _AT_A_CENTRE, np.round(places), places)
        first = places.astype(np.int64)
        sides.append([(first, 1 - (places - first)), (np.minimum(first + 1, count - 1), places - first)])
    own = values[rows.astype(np.int64), columns.astype(np.int64)]
    rise, total = np.zeros((2, len(own)))
    for row, down in sides[0]:
        for column, across in sides[1]:
            step = values[row, column] - own
            weights = down * across * ~np.isnan(step)
            rise += weights * np.nan_to_num(step)
            total += weights
    return np.asarray(own + rise / np.maximum(total, 0.25))  # its own cell weighs that much


@dataclass(frozen=True)
class RasterMap:
    """This is one band of a raster, as a covariate."""

    path: str
    variable: str | None  # of a NetCDF file that has several
    band: int
    way: Reprojection | None  # from its system to the model's; None if it is in the grid's
    turn: float | None  # a whole turn, if its columns are longitudes

    def digest(self) -> str:
        """Return a digest of the file, and of what is read from it."""
        return digest_of_file(self.path, (self.variable, self.band))

    def _cells(self, raster: DatasetReader, east: Array, north: Array) -> tuple[Array, Array]:
        a, b, left, d, e, top = raster.transform[:6]
        if self.turn is not None:
            middle = left + (a * raster.width + b * raster.height) / 2
            east = east - self.turn * np.round((east - middle) / self.turn)
        area = a * e - b * d
        return (e * (east - left) - b * (north - top)) / area, (a * (north - top) - d * (east - left)) / area

    def values(self, in_grid: list[Array], in_model: list[Array]) -> Array:
        """Sample it at places, whose east and north are given in both systems. Beyond it they have NaN."""
        out = np.full(len(in_grid[0]), np.nan)
        with blaming(self.path), open_raster(self.path, self.variable) as raster, np.errstate(invalid="ignore"):
            columns, rows = self._cells(raster, *(in_grid if self.way is None else self.way.backwards(*in_model)))
            height, width = raster.shape
            inside = np.flatnonzero((columns >= 0) & (columns <= width) & (rows >= 0) & (rows <= height))
            columns = np.minimum(columns[inside], width - _AT_A_CENTRE)
            rows = np.minimum(rows[inside], height - _AT_A_CENTRE)
            across = -(-width // _BLOCK)
            blocks = (rows // _BLOCK * across + columns // _BLOCK).astype(np.int32)
            for some in groups(blocks, across * -(-height // _BLOCK)).values():
                window = tuple(
                    (max(int(places.min()) - 1, 0), min(int(places.max()) + 2, count))
                    for places, count in ((rows[some], height), (columns[some], width))
                )
                values, is_missing = read_band(raster, self.band, window)
                values = np.where(is_missing | ~np.isfinite(values), np.nan, values.astype(float))
                out[inside[some]] = _bilinear(values, columns[some] - window[1][0], rows[some] - window[0][0])
        return out


def _choose(offered: list[str], wanted: str | None, name: str, path: str) -> int:
    """The variable or band that is asked for, or else the only one, or that which is named as the covariate."""
    if wanted is None and len(offered) == 1:
        return 0
    for index, each in enumerate(offered):
        if fold(wanted or name) in (fold(each), str(index + 1) if wanted else None):
            return index
    raise InputError(
        f"{path} holds {', '.join(offered)}, and nothing named {wanted or name!r}; "
        f"choose as in --covariate {name}={os.path.basename(path)}:{offered[0]}"
    )


def _system(raster: DatasetReader) -> str | None:
    """NetCDF files in longitude and latitude seldom state their datum."""
    stated = system_of(raster).crs
    if stated is None and any(value.startswith("degrees_e") for value in map(str.lower, raster.tags().values())):
        from pyproj import CRS

        return CRS(4326).to_wkt()
    return stated


def _placing(wkt: str | None, path: str, model: TiledModel, grid: Grid) -> tuple[Reprojection | None, float | None]:
    if wkt is None or grid.crs is None:
        if wkt or grid.crs:
            lacking = "the model" if wkt else path
            warnings.warn(f"{lacking} has no coordinate system, so that of the other is assumed", DataWarning, 5)
        return None, None
    from pyproj import CRS

    from dtl_dist.io.geo import crs as systems

    turn = systems.turn_of(CRS(wkt))
    if systems.same_horizontal(CRS(wkt), CRS(grid.crs)):
        return None, turn
    return grid.frame(model).way_from(wkt, path), turn


def _raster_map(name: str, given: str, model: TiledModel, grid: Grid) -> RasterMap:
    path, wanted = split_raster(given)
    path = Location.of(path).url
    if not Location(path).exists():
        raise InputError(f"{path} does not exist; a covariate is a raster or a number")
    if model.layout.p < 2 or not grid.is_map:
        raise InputError(f"a raster can give {name!r} only to a model whose first two features are east and north")
    with blaming(path):
        with open_raster(path, whole=True) as file:
            variables = [] if file.count else [each.rpartition(":")[2] for each in file.subdatasets]
        variable = variables[_choose(variables, wanted, name, path)] if variables else None
        with open_raster(path, variable) as raster:
            if raster.transform.is_identity or is_placed_by_points(raster):
                raise InputError(f"{path} does not say where its cells are")
            own = raster.tags(1).get("NETCDF_VARNAME") if raster.count == 1 else None
            bands = [own or text or str(band) for band, text in zip(raster.indexes, raster.descriptions, strict=True)]
            band = 1 + _choose(bands, None if variables else wanted, name, path)
            unit, wkt = raster.units[band - 1], _system(raster)
    if found := conflict(Meaning(unit or None), model.header.meaning(name), with_lengths=True):
        raise InputError(f"{path} counts {name!r} {found[0]}, but the model {found[1]}")
    return RasterMap(path, variable, band, *_placing(wkt, path, model, grid))


def maps_of(given: Mapping[str, object] | None, model: TiledModel, grid: Grid) -> list[RasterMap | float]:
    """Check that each of a model's covariates is given, and nothing else. Returns them in the model's order."""
    names = model.header.drift.names if model.header.drift else []
    by_name: dict[str, object] = {}
    for key, value in (given or {}).items():
        name = model.header.covariate_named(key)
        if name is None:
            hint = suggestion(key, names) if names else "it was fitted with none"
            raise InputError(f"the model has no covariate {key!r}; {hint}")
        if name in by_name:
            raise InputError(f"the covariate {name!r} is given twice")
        by_name[name] = value
    maps: list[RasterMap | float] = []
    for name in names:
        value = by_name.get(name)
        if isinstance(value, str | os.PathLike):
            maps.append(_raster_map(name, os.fspath(value), model, grid))
        elif isinstance(value, Real) and math.isfinite(value):
            maps.append(float(value))
        else:
            raise InputError(
                f"the grid needs the covariate {name!r}, as a raster or a finite number: "
                f"give --covariate {name}=FILE or --covariate {name}=NUMBER; in Python, covariates={{{name!r}: ...}}"
            )
    return maps
