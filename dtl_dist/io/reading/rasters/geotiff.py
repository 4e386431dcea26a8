"""A GeoTIFF, as a row of x, y and each band for the centre of each cell, from the top row down."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dtl_dist.errors import InputError
from dtl_dist.io.geo.axes import Georeference
from dtl_dist.io.geo.gdal import opened
from dtl_dist.io.reading import table
from dtl_dist.io.reading.rasters.gdal import gdal_bands
from dtl_dist.io.reading.table import Chunk, Table, fold, row_pieces, to_arrow


class RasterTable(Table):
    """Reads a GeoTIFF as a row for each cell."""

    def __init__(self, path: str) -> None:
        self._bands = gdal_bands(path)
        self._cells = self._bands[0].cells
        self._height, self._width = self._cells.shape
        names = [band.name or f"band_{band.number}" for band in self._bands]
        super().__init__(path, ["x", "y", *(["z"] if names == ["band_1"] else names)])

    def find(self, wanted: str) -> int:
        """A band also goes by its number, and the first by z."""
        aliases = {"z": 2} | {f"band_{i - 1}": i for i in range(2, len(self.names))}
        is_alias = fold(wanted) in aliases and fold(wanted) not in map(fold, self.names)
        return aliases[fold(wanted)] if is_alias else super().find(wanted)

    def default_features(self, taken: list[int]) -> list[int]:
        return [0, 1]

    def unit(self, column: int) -> str | None:
        return self._bands[column - 2].meaning.unit if column > 1 else None

    def attributes(self, column: int) -> dict[str, str]:
        return dict(self._bands[column - 2].meaning.attributes) if column > 1 else {}

    def georeference(self, features: list[int], targets: list[int]) -> Georeference:
        if self._bands[0].has_control_points and min(features) < 2:
            raise InputError(
                f"{self.path} does not say where its cells are, but for some control points; warp it, as by gdalwarp"
            )
        by_name = super().georeference(features, targets)
        return by_name if by_name.axes is None else replace(self._cells.reference, axes=by_name.axes)

    def pieces(self, columns: list[int]) -> list[tuple[int, int]]:
        """Return runs of rows, of whole blocks where those are not too large."""
        rows = max(1, table.CHUNK_ROWS // self._width)
        block = self._bands[0].block_rows if self._bands[0].block_rows <= 8 * rows else 1
        return row_pieces(self._height, block * max(1, rows // block))

    def read(self, piece: tuple[int, int], columns: list[int]) -> Iterator[Chunk]:
        row, column = np.indices((piece[1] - piece[0], self._width)).reshape(2, -1) + [[piece[0] + 0.5], [0.5]]
        arrays = {}
        with opened(self.path) as raster:
            for i in columns:
                if i < 2:
                    across, down, origin = self._cells.transform[3 * i : 3 * i + 3]
                    arrays[i] = pa.array(origin + column * across + row * down)
                    continue
                values, is_missing = self._bands[i - 2].read_from(raster, (slice(*piece), slice(0, self._width)))
                arrays[i] = to_arrow(values.ravel(), self.names[i], self.path, is_missing.ravel())
        yield Chunk(arrays, self, piece[0] * self._width)
