"""Open rasters and vector layers with GDAL, here or behind a URL. Remote bytes come through fsspec, as all do."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dtl_dist.errors import InputError, require
from dtl_dist.store.location import Location, file_system

if TYPE_CHECKING:
    from rasterio import DatasetReader

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


@contextmanager
def open_raster(path: str) -> Iterator[DatasetReader]:
    """Of a NetCDF file with several variables, the first."""
    rasterio = require("rasterio", "geotiff")
    if Location(path).is_local:
        raster = rasterio.open(path)
    else:
        fs, inner = file_system(path)
        raster = rasterio.open(inner, opener=fs)
    with raster:
        if raster.count or not raster.subdatasets:
            yield raster
        else:
            with rasterio.open(raster.subdatasets[0]) as variable:
                yield variable


@contextmanager
def on_this_machine(path: str) -> Iterator[str]:
    """The path of a vector file, or of a copy of it and of the parts of a shapefile."""
    if Location(path).is_local:
        yield path
        return
    stem, suffix = os.path.splitext(path)
    with tempfile.TemporaryDirectory() as folder:
        for ending in (suffix, *(_SHAPEFILE_PARTS if suffix.lower() == ".shp" else ())):
            if Location(stem + ending).is_file():
                fs, inner = file_system(stem + ending)
                fs.get_file(inner, os.path.join(folder, f"layer{ending}"))
        yield os.path.join(folder, f"layer{suffix}")


def only_layer(local: str, path: str, kind: str) -> str:
    """The name of the one layer that may hold geometries of this kind, such as "Point"."""
    layers = require("pyogrio", "vector").list_layers(local).tolist()
    names = [name for name, geometry in layers if kind in (geometry or "")]
    names = names or [name for name, geometry in layers if (geometry or "").startswith(("Unknown", "Geometry"))]
    if len(names) != 1:
        found = ", ".join(f"{name} ({geometry or 'no geometry'})" for name, geometry in layers) or "none"
        raise InputError(f"{path} must have one layer of {kind.lower()}s; its layers are {found}")
    return str(names[0])
