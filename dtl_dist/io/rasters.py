"""Grids written window by window to GeoTIFF and NetCDF."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from dtl_dist.compiled import Array
from dtl_dist.errors import require
from dtl_dist.io.formats.variables import NETCDF_LOCK

Windows = Iterable[tuple[tuple[slice, ...], Array]]  # where, and the values (bands, *window)


def write_geotiff(path: str, dataset: Any, transform: tuple[float, ...], crs: str | None, windows: Windows) -> None:
    rasterio = require("rasterio", "geotiff")
    names = list(dataset.data_vars)
    height, width = dataset[names[0]].shape
    options = {"tiled": True, "blockxsize": 256, "blockysize": 256, "compress": "deflate", "predictor": 3}
    with rasterio.open(
        path, "w", "GTiff", width, height, len(names), crs, rasterio.Affine(*transform), "float64", np.nan,
        bigtiff="if_safer", zlevel=1, **options,
    ) as file:  # fmt: skip
        file.descriptions = names
        file.update_tags(**{k: v for k, v in dataset[names[0]].attrs.items() if k == "classes"})
        for where, values in windows:
            file.write(values, window=rasterio.windows.Window.from_slices(*where))


def write_netcdf(path: str, dataset: Any, windows: Windows) -> None:
    netcdf = require("netCDF4", "netcdf")
    with NETCDF_LOCK:
        dataset.drop_vars(list(dataset.data_vars)).reset_coords().to_netcdf(
            path, engine="netcdf4", encoding={name: {"_FillValue": None} for name in dataset.dims}
        )
        with netcdf.Dataset(path, "a") as file:
            bands = []
            for name, band in dataset.data_vars.items():
                chunks = band.data.chunksize
                bands.append(
                    file.createVariable(name, "f8", band.dims, "zlib", 1, chunksizes=chunks, fill_value=np.nan)
                )
                bands[-1].setncatts(band.attrs | ({"coordinates": "spatial_ref"} if "spatial_ref" in dataset else {}))
            for where, values in windows:
                for band, window in zip(bands, values, strict=True):
                    band[where] = window
