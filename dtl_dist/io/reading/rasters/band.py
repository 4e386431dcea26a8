"""One band of a raster of any format: where its cells are, and what they hold."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dtl_dist.io.geo.axes import Georeference
from dtl_dist.io.meanings import Meaning
from dtl_dist.numerics.jit.compiled import Array

Window = tuple[slice, ...]  # along each axis of an array: of a raster, rows and then columns
_DIGESTED_CELLS = 1 << 22  # at a time


def _along(centres: Array, places: Array) -> Array:
    """Places in cells from the outer edge of the first, among ascending centres. Beyond the last edge they go on."""
    after = np.clip(np.searchsorted(centres, places), 1, len(centres) - 1)
    return np.asarray(after - 0.5 + (places - centres[after - 1]) / (centres[after] - centres[after - 1]))


@dataclass(frozen=True)
class Cells:
    """Where the cells of a raster are."""

    shape: tuple[int, int]
    transform: tuple[float, ...]  # affine, in rasterio's order
    reference: Georeference
    is_of_points: bool = False  # whether the values stand for points, not for areas
    centres: tuple[Array, Array] | None = None  # east, ascending, and north, descending, where the file lists them
    is_even: bool = True  # whether the transform agrees with those

    @property
    def in_degrees(self) -> bool:
        """Whether the axes say that they are longitude and latitude."""
        return self.reference.axes is not None and self.reference.axes.in_degrees

    def of_places(self, east: Array, north: Array, turn: float | None) -> tuple[Array, Array]:
        """Return the rows and the columns of some places, with their fractions. Longitudes may differ by a ``turn``."""
        a, b, left, d, e, top = self.transform
        if turn is not None:
            middle = left + (a * self.shape[1] + b * self.shape[0]) / 2
            east = east - turn * np.round((east - middle) / turn)
        if self.centres is not None:
            return _along(-self.centres[1], -north), _along(self.centres[0], east)
        area = a * e - b * d
        return (a * (north - top) - d * (east - left)) / area, (e * (east - left) - b * (north - top)) / area

    def goes_round(self, turn: float | None) -> bool:
        """Tell whether the first column is the neighbour of the last, as on a map of the world."""
        step = abs(self.transform[0])
        return turn is not None and abs(step * self.shape[1] - turn) < step / 10


@dataclass(frozen=True)
class Band(ABC):
    """A band of a file that GDAL reads, or one map of a variable in NetCDF or Zarr."""

    path: str
    name: str | None
    number: int  # from 1, among those of its file
    cells: Cells
    meaning: Meaning
    nodata: float | None  # as it is stored

    @abstractmethod
    def read(self, windows: Iterable[Window]) -> Iterator[tuple[Array, Array]]:
        """Yield the unpacked values in each window, and which of its cells have no data."""

    @property
    def is_auxiliary(self) -> bool:
        """Whether it only goes with other bands, and so is read only by its name."""
        return False

    @property
    def label(self) -> str:
        """What a user may call it."""
        return self.name or str(self.number)

    def digest(self, window: Window | None = None) -> str:
        """Digest what is read from a window or the whole, and where it is. So every file that has a say counts."""
        cells = self.cells
        rows, columns = window or (slice(0, cells.shape[0]), slice(0, cells.shape[1]))
        digest = hashlib.sha256(repr((cells.shape, cells.transform, cells.reference.crs, self.nodata)).encode())
        for centres in cells.centres or ():
            digest.update(centres.tobytes())
        step = max(1, _DIGESTED_CELLS // max(columns.stop - columns.start, 1))
        strips = [(slice(row, min(row + step, rows.stop)), columns) for row in range(rows.start, rows.stop, step)]
        for arrays in self.read(strips):
            for array in arrays:
                digest.update(array.tobytes())
        return digest.hexdigest()
