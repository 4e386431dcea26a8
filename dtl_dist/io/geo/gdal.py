"""Open rasters with GDAL, here or behind a URL. Remote bytes come through fsspec, as all do."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.errors import InputError, require
from dtl_dist.io.geo.axes import Georeference
from dtl_dist.jit.compiled import Array
from dtl_dist.store.location import Location, file_system

if TYPE_CHECKING:
    from rasterio import DatasetReader


@contextmanager
def open_raster(path: str, variable: str | None = None, whole: bool = False) -> Iterator[DatasetReader]:
    """Open a raster. Of a NetCDF file with several variables, that is the one named, or else the first.

    With ``whole`` it is the file itself, which lists them.
    """
    rasterio = require("rasterio", "geotiff")
    if Location(path).is_local:
        raster = rasterio.open(path)
    else:
        fs, inner = file_system(path)
        raster = rasterio.open(inner, opener=fs)
    with raster:
        if whole or raster.count or not raster.subdatasets:
            yield raster
            return
        names = {name.rpartition(":")[2]: name for name in raster.subdatasets}
        if variable is not None and variable not in names:
            raise InputError(f"{path} has no variable {variable!r}; it has {', '.join(names)}")
        with rasterio.open(names[variable or next(iter(names))]) as chosen:
            yield chosen


def read_band(raster: DatasetReader, band: int, window: tuple[tuple[int, int], ...]) -> tuple[Array, Array]:
    """Read some rows and columns of a band, with its scale and offset applied; and tell which cells have no data."""
    stored = raster.read(band, window=window, masked=True)
    scale = raster.scales[band - 1]
    offset = raster.offsets[band - 1]
    values = stored.data if (scale, offset) == (1, 0) else stored.data.astype(float) * scale + offset
    return values, np.ma.getmaskarray(stored)


def system_of(raster: DatasetReader) -> Georeference:
    """Return the coordinate system that an open raster states."""
    from dtl_dist.io.geo.geokeys import of_wkt

    return of_wkt(raster.crs.to_wkt(), "its CRS") if raster.crs else Georeference()


def is_placed_by_points(raster: DatasetReader) -> bool:
    """Tell whether a raster has control points or a sensor model in place of a regular grid."""
    return bool(raster.transform.is_identity and (raster.gcps[0] or raster.rpcs))
