"""``--fill``: the cells of a raster that keep their own values, while the model fills the holes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.io.meanings import conflict
from dtl_dist.io.reading.rasters.band import Band, Window
from dtl_dist.io.reading.rasters.gdal import GdalBand
from dtl_dist.io.reading.rasters.opening import Raster, open_raster
from dtl_dist.io.reading.table import fold
from dtl_dist.model.header import Header
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.settings import WHOLE_TYPES
from dtl_dist.stages.prediction import outputs
from dtl_dist.stages.prediction.grids.cell_types import CellType


def _bands_for(targets: list[str], raster: Raster) -> list[Band]:
    """Each target's band: by its name, by such as band_2, or else in order."""
    bands = [raster.named] if raster.named else raster.main
    aliases = {f"band_{band.number}": band for band in bands}
    if isinstance(bands[0], GdalBand):  # as in the input
        aliases["z"] = bands[0]
    found = [] if raster.named else [raster.find(name) or aliases.get(fold(name)) for name in targets]
    if found and None not in found:
        return [band for band in found if band]
    if len(targets) != len(bands):
        if len(targets) == 1:
            raise raster.refusal(targets[0], "--fill ")
        raise InputError(f"--fill: {raster.path} has {len(bands)} band(s), and none is named for each of {targets}")
    return bands


@dataclass(frozen=True)
class Original:
    """A raster whose valid cells are kept."""

    bands: list[Band]  # one for each target
    dtype: np.dtype  # of their values

    @classmethod
    def of(cls, given: str, header: Header) -> Original:
        if header.kind == "classifier" and not outputs.has_numeric_labels(header):
            raise InputError("--fill keeps a raster's numbers, but this classifier's labels are text")
        bands = _bands_for(header.fit.targets, open_raster(given))
        for name, band in zip(header.fit.targets, bands, strict=True):
            if found := conflict(band.meaning, header.meaning(name), with_lengths=True):
                raise InputError(f"--fill: {band.path} counts {name!r} {found[0]}, but the model {found[1]}")
            if (band.cells.shape, band.cells.transform) != (bands[0].cells.shape, bands[0].cells.transform):
                raise InputError(f"--fill: {band.label} and {bands[0].label} of {band.path} are on different grids")
        corners = [values for band in bands for values, _ in band.read([(slice(0, 1), slice(0, 1))])]
        return cls(bands, np.result_type(*corners))

    def cell_type(self, asked: str | None, needs_floats: bool, needs_mark: bool) -> CellType:
        """Choose the type of the filled raster: by default its own, if that can hold all that is to be written."""
        nodata = self.bands[0].nodata
        has_mark = nodata is not None and all(band.nodata == nodata for band in self.bands)
        may_stay_whole = self.dtype.name in WHOLE_TYPES and (has_mark or not needs_mark)
        is_own = (may_stay_whole and not needs_floats) or self.dtype == np.float32
        dtype = asked or (self.dtype.name if is_own else "float64")
        if dtype == self.dtype.name and may_stay_whole:
            return CellType(dtype, nodata if has_mark else None)
        return CellType.of(dtype)

    def values(self, window: Window, cell_type: CellType) -> Array:
        """Return the window's values as (targets, cells), with NaN in the holes."""
        kept = []
        for band in self.bands:
            ((values, is_missing),) = band.read([window])
            is_missing = is_missing | np.isnan(values)
            if not cell_type.holds(values[~is_missing]):
                fault = f"{cell_type.dtype} would round them, or take one for nodata"
                raise InputError(f"--fill keeps the valid cells of {band.path} as they are, and {fault}")
            kept.append(np.where(is_missing, np.nan, values.astype(float)).ravel())
        return np.array(kept)
