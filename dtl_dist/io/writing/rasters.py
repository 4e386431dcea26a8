"""Grids written window by window to GeoTIFF and NetCDF."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.errors import InputError, require
from dtl_dist.io.reading.datasets.opening import NETCDF_LOCK
from dtl_dist.io.writing.output import Draft
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store.bundles import checksum
from dtl_dist.store.location import Location

if TYPE_CHECKING:
    import xarray as xr

Windows = Iterable[tuple[tuple[slice, ...], Array]]  # where, and the values (bands, *window)
Attributes = dict[str, str]
_TILE = 256
_MOST_UNCOMPRESSED = 1 << 25  # values, in the file that a GeoTIFF is copied from
_PAM = ".aux.xml"  # where GDAL keeps a system that GeoTIFF's keys cannot hold; it overrides the keys
SIDECARS = (_PAM, ".ovr", ".msk")
_GDAL_SETTINGS = {"GDAL_CACHEMAX": 1 << 28, "GDAL_PAM_ENABLED": "YES"}


@dataclass
class Variable:
    """An axis or a band of a grid."""

    name: str
    attributes: Attributes
    title: str | None = None  # by which a GeoTIFF shows it, if not by its name


@dataclass(frozen=True)
class GeoTiff:
    bands: list[Variable]
    shape: tuple[int, ...]
    dtype: str
    nodata: float | None
    transform: tuple[float, ...]
    crs: str | None
    is_of_points: bool
    is_of_classes: bool
    is_sparse: bool  # whether some windows never come


def refuse_stale_sidecar(output: Location, overwrite: bool) -> None:
    """Raise if a file that an earlier raster left behind would place the new one."""
    sidecar = Location(output.url + _PAM)
    if not overwrite and sidecar.is_file() and re.search(rb"<SRS|<GeoTransform", sidecar.read()):
        raise InputError(f"{sidecar} would give {output} another raster's place; remove it, or use --overwrite")


class _Written:
    """A checksum of each window that passes, to compare the finished file with."""

    def __init__(self) -> None:
        self._checksums: list[tuple[tuple[slice, ...], int]] = []

    def noting(self, windows: Windows) -> Windows:
        for where, values in windows:
            self._checksums.append((where, _checksum(values)))
            yield where, values

    def matches(self, read: Callable[[tuple[slice, ...]], Array]) -> bool:
        return all(_checksum(read(where)) == expected for where, expected in self._checksums)


def _checksum(values: Array) -> int:
    """NaN has many forms, and a library may write one for another."""
    return checksum(np.ascontiguousarray(np.where(np.isnan(values), np.nan, values)).reshape(-1).view(np.uint8))


def _write_tiles(path: str, raster: GeoTiff, windows: Windows) -> None:
    rasterio = require("rasterio", "geotiff")
    height, width = raster.shape
    is_large = height * width * len(raster.bands) > _MOST_UNCOMPRESSED
    options = (
        {"compress": "deflate", "zlevel": 1, "predictor": 3 if raster.dtype.startswith("float") else 2}
        if is_large
        else {}
    )
    with rasterio.open(
        path, "w", "GTiff", width, height, len(raster.bands), raster.crs, rasterio.Affine(*raster.transform),
        raster.dtype, raster.nodata, bigtiff="if_safer", tiled=True, blockxsize=_TILE, blockysize=_TILE, sparse_ok=True,
        **options,
    ) as file:  # fmt: skip
        file.descriptions = [band.title or band.name for band in raster.bands]
        file.units = [band.attributes.get("units") for band in raster.bands]
        for number, band in enumerate(raster.bands, 1):
            file.update_tags(number, variable=band.name, **{k: v for k, v in band.attributes.items() if k != "units"})
        file.update_tags(**{k: v for k, v in raster.bands[0].attributes.items() if k == "classes"})
        file.update_tags(AREA_OR_POINT="Point" if raster.is_of_points else "Area")
        for where, values in windows:
            file.write(values, window=rasterio.windows.Window.from_slices(*where))


def write_geotiff(draft: Draft, raster: GeoTiff, windows: Windows, threads: int) -> None:
    """Write the windows as a GeoTIFF.

    A cloud-optimised one has its overviews first, so GDAL can make it only as a copy of a plain one.
    """
    rasterio = require("rasterio", "geotiff")
    written = _Written()
    plain = f"{draft.path}.tiles.tif"
    # Beside a registered datum, GDAL would leave a stated shift out.
    shift = {"GTIFF_EXPORT_TOWGS84": "YES"} if re.search("BOUNDCRS|TOWGS84", raster.crs or "") else {}
    with rasterio.Env(**_GDAL_SETTINGS, **shift):
        _write_tiles(plain, raster, written.noting(windows))
        require("rasterio.shutil", "geotiff").copy(
            plain, draft.path, driver="COG", blocksize=_TILE, compress="deflate", level=1, predictor="yes",
            bigtiff="if_safer", num_threads=threads, sparse_ok=raster.is_sparse,
            overview_resampling="nearest" if raster.is_of_classes else "average",
        )  # fmt: skip
    if os.path.exists(draft.path + _PAM):
        draft.sidecars.append(_PAM)

    def is_whole() -> bool:
        with rasterio.Env(**_GDAL_SETTINGS), rasterio.open(draft.path, num_threads=threads) as file:
            if raster.crs and not file.crs:
                return False
            return written.matches(lambda where: file.read(window=rasterio.windows.Window.from_slices(*where)))

    draft.is_whole = is_whole


def write_netcdf(draft: Draft, dataset: xr.Dataset, windows: Windows, nodata: float | None) -> None:
    """Write a dataset's axes and attributes as NetCDF, and then its bands from the windows."""
    netcdf = require("netCDF4", "netcdf")
    # The library composes the accents of a name, and would then not find it again.
    composed = {name: unicodedata.normalize("NFC", str(name)) for name in dataset.variables}
    dataset = dataset.rename({name: new for name, new in composed.items() if new != name})
    written = _Written()
    with NETCDF_LOCK:
        dataset.drop_vars(list(dataset.data_vars)).reset_coords().to_netcdf(
            draft.path, engine="netcdf4", encoding={name: {"_FillValue": None} for name in dataset.dims}
        )
        with netcdf.Dataset(draft.path, "a") as file:
            bands = []
            for name, band in dataset.data_vars.items():
                chunks, fill = band.data.chunksize, False if nodata is None else nodata
                bands.append(
                    file.createVariable(name, band.dtype, band.dims, "zlib", 1, chunksizes=chunks, fill_value=fill)
                )
                bands[-1].setncatts(band.attrs | ({"coordinates": "spatial_ref"} if "spatial_ref" in dataset else {}))
            for where, values in written.noting(windows):
                for band, window in zip(bands, values, strict=True):
                    band[where] = window

    def is_whole() -> bool:
        with NETCDF_LOCK, netcdf.Dataset(draft.path) as file:
            file.set_auto_mask(False)
            return written.matches(lambda where: np.stack([file[name][where] for name in dataset.data_vars]))

    draft.is_whole = is_whole
