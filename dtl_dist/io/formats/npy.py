"""Parquet, .npy and LAS/LAZ/COPC files."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import fsspec
import numpy as np
import pyarrow as pa

from dtl_dist.compiled import Array
from dtl_dist.errors import InputError
from dtl_dist.io.table import CHUNK_ROWS, Chunk, ReadOptions, Table
from dtl_dist.store.location import Location


def to_arrow(values: Array, name: str, path: str) -> Any:
    if values.dtype.kind == "c":
        raise InputError(f"{path}, column {name!r}: complex values are not supported")
    if values.dtype.kind in "TU":
        return pa.array(values.tolist(), pa.string())
    return pa.array(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))


def row_pieces(rows: int, step: int = CHUNK_ROWS) -> list[tuple[int, int]]:
    return [(start, min(start + step, rows)) for start in range(0, rows, step)]


class ParquetTable(Table):
    def __init__(self, path: str) -> None:
        import pyarrow.parquet as pq

        with fsspec.open(path, expand=False) as file:
            parquet = pq.ParquetFile(file)
            self._sizes = [parquet.metadata.row_group(i).num_rows for i in range(parquet.num_row_groups)]
            super().__init__(path, parquet.schema_arrow.names)

    def pieces(self, columns: list[int]) -> list[Any]:
        """(first row, row groups), with small groups put together."""
        pieces: list[tuple[int, list[int]]] = []
        for group, first in enumerate(np.cumsum([0, *self._sizes])[:-1].tolist()):
            if not pieces or first - pieces[-1][0] >= CHUNK_ROWS // 2:
                pieces.append((first, []))
            pieces[-1][1].append(group)
        return pieces

    def read(self, piece: Any, columns: list[int]) -> Iterator[Chunk]:
        import pyarrow.parquet as pq

        first, groups = piece
        with fsspec.open(self.path, expand=False) as file:
            names = [self.names[i] for i in columns]
            for batch in pq.ParquetFile(file).iter_batches(CHUNK_ROWS, groups, names, use_threads=False):
                arrays = [
                    a.dictionary_decode() if pa.types.is_dictionary(a.type) else a for a in map(batch.column, names)
                ]
                yield Chunk(dict(zip(columns, arrays, strict=True)), self, first)
                first += len(batch)


class NpyTable(Table):
    """A matrix, a vector, or a vector of records."""

    def __init__(self, path: str) -> None:
        with fsspec.open(path, expand=False) as file:
            first_version = np.lib.format.read_magic(file) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
            shape, self._by_column, self._dtype = read(file)
            self._offset = file.tell()
        if self._dtype.hasobject or len(shape) not in ((1,) if self._dtype.names else (1, 2)):
            raise InputError(f"{path} holds {self._dtype} of shape {shape}; a table is (rows, columns) of numbers")
        self._rows, self._width = shape[0], shape[1] if len(shape) == 2 else 1
        super().__init__(path, list(self._dtype.names or map(str, range(self._width))), bool(self._dtype.names))

    def pieces(self, columns: list[int]) -> list[Any]:
        return row_pieces(self._rows)

    def _items(self, start: int, count: int) -> Array:
        data = Location(self.path).read_array(self._offset + start * self._dtype.itemsize, count * self._dtype.itemsize)
        if len(data) != count * self._dtype.itemsize:
            raise InputError(f"{self.path} is cut short")
        return data.view(self._dtype)

    def read(self, piece: Any, columns: list[int]) -> Iterator[Chunk]:
        start, stop = piece
        if self._by_column and not self.named:
            arrays = [self._items(i * self._rows + start, stop - start) for i in columns]
        else:
            block = self._items(start * self._width, (stop - start) * self._width)
            arrays = [block[self.names[i]] if self.named else block[i :: self._width] for i in columns]
        yield Chunk(
            {i: to_arrow(a, self.names[i], self.path) for i, a in zip(columns, arrays, strict=True)},
            self,
            start,
        )


class LidarTable(Table):
    def __init__(self, path: str, options: ReadOptions) -> None:
        import laspy

        with fsspec.open(path, expand=False) as file, laspy.open(file) as reader:
            header, self._classes = reader.header, options.classes
            names = [
                d.name.lower() if d.name in "XYZ" else d.name
                for d in header.point_format.dimensions
                if d.num_elements == 1
            ]
            crs, self._rows = header.parse_crs(), header.point_count
        super().__init__(path, names, True, crs and crs.to_wkt())

    def pieces(self, columns: list[int]) -> list[Any]:
        return row_pieces(self._rows)

    def read(self, piece: Any, columns: list[int]) -> Iterator[Chunk]:
        import laspy

        start, stop = piece
        with fsspec.open(self.path, expand=False) as file, laspy.open(file) as reader:
            if start:
                reader.seek(start)
            points = reader.read_points(stop - start)
        if len(points) != stop - start:
            raise InputError(f"{self.path} is cut short: its header promises {self._rows:,} points")
        kept = slice(None) if self._classes is None else np.isin(points.classification, self._classes)
        yield Chunk({i: pa.array(np.asarray(points[self.names[i]])[kept]) for i in columns}, self, start)
