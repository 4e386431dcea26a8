"""``--fill``: the cells of a raster that keep their own values, while the model fills the holes."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import InputError, blaming
from dtl_dist.io.geo.gdal import open_raster, read_band
from dtl_dist.io.reading.table import fold
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import Header
from dtl_dist.prediction import outputs
from dtl_dist.prediction.grids.grid import Window
from dtl_dist.store.location import Location

_READ_AHEAD = 16 << 20  # bytes: few requests to a bucket, and little memory


def digest_of_file(path: str, choice: object) -> str:
    """Return a digest of a file, and of what is chosen from it."""
    with Location(path).open(ahead=_READ_AHEAD) as file:
        digest = hashlib.sha256(repr(choice).encode())
        while block := file.read(_READ_AHEAD):
            digest.update(block)
    return digest.hexdigest()


def _bands_for(targets: list[str], descriptions: tuple[str | None, ...], path: str) -> list[int]:
    """Each target's band, from 1: by its description, by such as band_2, or else in order."""
    numbers = {"z": 1} | {f"band_{band}": band for band in range(1, len(descriptions) + 1)}
    numbers |= {fold(text): band for band, text in enumerate(descriptions, 1) if text}
    if all(fold(name) in numbers for name in targets):
        return [numbers[fold(name)] for name in targets]
    if len(targets) != len(descriptions):
        raise InputError(f"--fill: {path} has {len(descriptions)} band(s), and none is named for each of {targets}")
    return list(range(1, len(targets) + 1))


@dataclass(frozen=True)
class Original:
    """This is a raster whose valid cells are kept."""

    path: str
    sources: list[tuple[str | None, int]]  # of each target: its NetCDF variable, if there are several, and its band
    dtype: str  # the narrowest of ours that holds its values

    @classmethod
    def of(cls, path: str, header: Header) -> Original:
        """Find the band of each of the model's targets."""
        if header.kind == "classifier" and not outputs.has_numeric_labels(header):
            raise InputError("--fill keeps a raster's numbers, but this classifier's labels are text")
        targets = header.fit.targets
        with blaming(path), open_raster(path) as raster:
            is_variable = raster.name.lower().startswith("netcdf:")
            bands = [1] * len(targets) if is_variable else _bands_for(targets, raster.descriptions, path)
        sources = [(name if is_variable else None, band) for name, band in zip(targets, bands, strict=True)]
        corner = cls(path, sources, "float64")._read((slice(0, 1), slice(0, 1)))
        return cls(path, sources, "float32" if all(each.dtype == np.float32 for each, _ in corner) else "float64")

    def digest(self) -> str:
        """Return a digest of the raster's file, and of which bands are kept."""
        return digest_of_file(self.path, self.sources)

    def _read(self, window: Window) -> list[tuple[Array, Array]]:
        bands = []
        for variable, band in self.sources:
            with blaming(self.path), open_raster(self.path, variable) as raster:
                bands.append(read_band(raster, band, tuple((cells.start, cells.stop) for cells in window)))
        return bands

    def values(self, window: Window, dtype: str) -> Array:
        """Return the window's values as (targets, cells), with NaN in the holes."""
        kept = []
        for values, is_missing in self._read(window):
            with np.errstate(over="ignore", invalid="ignore"):
                converted = values.astype(dtype)
                is_changed = ~is_missing & ~np.isnan(converted) & (converted.astype(values.dtype) != values)
            if is_changed.any():
                raise InputError(
                    f"--fill keeps the valid cells of {self.path} as they are, and {dtype} would round them"
                )
            kept.append(np.where(is_missing, np.nan, converted).ravel())
        return np.array(kept, dtype)
