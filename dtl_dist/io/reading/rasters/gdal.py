"""The rasters that GDAL reads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.io.geo.axes import Georeference
from dtl_dist.io.geo.gdal import opened
from dtl_dist.io.geo.prj import of_prj
from dtl_dist.io.meanings import Meaning
from dtl_dist.io.reading.rasters.band import Band, Cells, Window
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store.location import Location

if TYPE_CHECKING:
    from rasterio import DatasetReader


@dataclass(frozen=True)
class GdalBand(Band):
    """A band of a GeoTIFF, or of another file that GDAL places by a transform."""

    driver: str
    block_rows: int
    has_control_points: bool  # or a sensor model, in place of a transform

    def read(self, windows: Iterable[Window]) -> Iterator[tuple[Array, Array]]:
        with opened(self.path) as raster:
            for window in windows:
                yield self.read_from(raster, window)

    def read_from(self, raster: DatasetReader, window: Window) -> tuple[Array, Array]:
        """Read one window from the open file. Its bands may share their blocks, which GDAL then decodes once."""
        scale, offset = raster.scales[self.number - 1], raster.offsets[self.number - 1]
        stored = raster.read(self.number, window=tuple((each.start, each.stop) for each in window), masked=True)
        values = stored.data if (scale, offset) == (1, 0) else stored.data.astype(float) * scale + offset
        return values, np.ma.getmaskarray(stored)


def gdal_bands(path: str) -> list[GdalBand]:
    from dtl_dist.io.geo.geokeys import of_wkt

    with opened(path) as raster:
        reference = of_wkt(raster.crs.to_wkt(), "its CRS") if raster.crs else Georeference()
        if not raster.crs and not Location(path).is_local:  # there, GDAL may not find it
            reference = of_prj(path)
        cells = Cells(raster.shape, raster.transform[:6], reference, raster.tags().get("AREA_OR_POINT") == "Point")
        has_control_points = bool(raster.transform.is_identity and (raster.gcps[0] or raster.rpcs))
        bands = []
        for i, number in enumerate(raster.indexes):
            tags = raster.tags(number)
            meaning = Meaning(raster.units[i] or None, {key: tags[key] for key in tags.keys() & {"positive"}})
            is_masked_by_value = [flag.name for flag in raster.mask_flag_enums[i]] == ["nodata"]
            nodata = raster.nodatavals[i] if is_masked_by_value else None
            own = raster.driver, raster.block_shapes[i][0], has_control_points
            bands.append(GdalBand(path, raster.descriptions[i], number, cells, meaning, nodata, *own))
    return bands
