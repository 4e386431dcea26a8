"""Grids written window by window to GeoTIFF and NetCDF."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.errors import require
from dtl_dist.io.formats.datasets import NETCDF_LOCK
from dtl_dist.io.output import Draft
from dtl_dist.jit.compiled import Array
from dtl_dist.store.workspace import checksum

if TYPE_CHECKING:
    import xarray as xr

Windows = Iterable[tuple[tuple[slice, ...], Array]]  # where, and the values (bands, *window)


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


def write_geotiff(
    draft: Draft, dataset: xr.Dataset, transform: tuple[float, ...], crs: str | None, windows: Windows
) -> None:
    rasterio = require("rasterio", "geotiff")
    names = list(dataset.data_vars)
    height, width = dataset[names[0]].shape
    options = {"tiled": True, "blockxsize": 256, "blockysize": 256, "compress": "deflate", "predictor": 3}
    written = _Written()
    with rasterio.open(
        draft.path, "w", "GTiff", width, height, len(names), crs, rasterio.Affine(*transform), "float64", np.nan,
        bigtiff="if_safer", zlevel=1, **options,
    ) as file:  # fmt: skip
        file.descriptions = names
        file.update_tags(**{k: v for k, v in dataset[names[0]].attrs.items() if k == "classes"})
        for where, values in written.noting(windows):
            file.write(values, window=rasterio.windows.Window.from_slices(*where))

    def is_whole() -> bool:
        with rasterio.open(draft.path) as file:
            return written.matches(lambda where: file.read(window=rasterio.windows.Window.from_slices(*where)))

    draft.is_whole = is_whole


def write_netcdf(draft: Draft, dataset: xr.Dataset, windows: Windows) -> None:
    netcdf = require("netCDF4", "netcdf")
    written = _Written()
    with NETCDF_LOCK:
        dataset.drop_vars(list(dataset.data_vars)).reset_coords().to_netcdf(
            draft.path, engine="netcdf4", encoding={name: {"_FillValue": None} for name in dataset.dims}
        )
        with netcdf.Dataset(draft.path, "a") as file:
            bands = []
            for name, band in dataset.data_vars.items():
                chunks = band.data.chunksize
                bands.append(
                    file.createVariable(name, "f8", band.dims, "zlib", 1, chunksizes=chunks, fill_value=np.nan)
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
