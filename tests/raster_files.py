"""Rasters for the tests to read."""

import numpy as np
import rasterio


def write_geotiff(path, cells, transform, crs=None, nodata=None):
    cells = np.reshape(cells, (-1, *np.shape(cells)[-2:]))
    count, height, width = cells.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, rasterio.Affine(*transform), cells.dtype, nodata
    ) as file:
        file.write(cells)
    return path
