"""The type of a grid's values, and what stands for a blank cell in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.settings import WHOLE_TYPES


@dataclass(frozen=True)
class CellType:
    """A type of floats, whose blank is NaN, or of whole numbers, of which one may be set aside for blanks."""

    dtype: str = "float64"
    nodata: float | None = np.nan

    @classmethod
    def of(cls, dtype: str) -> CellType:
        """Whole numbers give up their least value for blanks, or their greatest if they have no sign."""
        if dtype not in WHOLE_TYPES:
            return cls(dtype)
        return cls(dtype, np.iinfo(dtype).min or np.iinfo(dtype).max)

    @property
    def is_whole(self) -> bool:
        return self.dtype in WHOLE_TYPES

    def holds(self, values: Array) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            stored = values.astype(self.dtype)
            return bool(((stored.astype(values.dtype) == values) & (stored == values) & (values != self.nodata)).all())

    def nearest(self, values: Array) -> tuple[Array, int]:
        """Move values to the nearest that the type holds, and count those that were beyond its range. NaN stays."""
        if not self.is_whole:
            if self.dtype != "float64" and (np.abs(values) > np.finfo(self.dtype).max).any():
                raise InputError(f"the values are too large for {self.dtype}; use float64")
            return values, 0
        least, most = np.iinfo(self.dtype).min, np.iinfo(self.dtype).max
        least, most = least + (self.nodata == least), most - (self.nodata == most)
        rounded = np.round(values)
        kept = np.clip(rounded, least, most)
        kept += (kept == self.nodata) * np.where(values < kept, -1, 1)
        return kept, int(((rounded < least) | (rounded > most)).any(axis=-1).sum())

    def stored(self, values: Array) -> Array:
        """Convert values that the type holds, with NaN for a blank."""
        if self.is_whole and np.isnan(values).any():
            if self.nodata is None:
                raise InputError("some cells stay blank, and the raster has no nodata value; use --dtype float32")
            values = np.where(np.isnan(values), self.nodata, values)
        return values.astype(self.dtype, copy=False)
