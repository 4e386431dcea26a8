"""NumPy's .npy files."""

from collections.abc import Iterator

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.io.reading.table import Chunk, Table, row_pieces, to_arrow
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store.location import Location


class PackedTable(Table):
    """Reads items of one type end to end, from an offset in a file: a matrix, a vector or records."""

    def __init__(self, path: str, offset: int, dtype: np.dtype, shape: tuple[int, ...], by_column: bool = False):
        self._offset = offset
        self._dtype = dtype
        self._rows = shape[0]
        self._width = shape[1] if len(shape) == 2 else 1
        self._by_column = by_column
        super().__init__(path, list(dtype.names or map(str, range(self._width))), bool(dtype.names))

    def pieces(self, columns: list[int]) -> list[tuple[int, int]]:
        return row_pieces(self._rows)

    def _items(self, start: int, count: int) -> Array:
        data = Location(self.path).read_array(self._offset + start * self._dtype.itemsize, count * self._dtype.itemsize)
        if len(data) != count * self._dtype.itemsize:
            raise InputError(f"{self.path} is cut short")
        return data.view(self._dtype)

    def read(self, piece: tuple[int, int], columns: list[int]) -> Iterator[Chunk]:
        start, stop = piece
        if self._by_column and not self.named:
            arrays = [self._items(i * self._rows + start, stop - start) for i in columns]
        else:
            block = self._items(start * self._width, (stop - start) * self._width)
            arrays = [block[self.names[i]] if self.named else block[i :: self._width] for i in columns]
        yield Chunk(
            {i: to_arrow(a, self.names[i], self.path) for i, a in zip(columns, arrays, strict=True)}, self, start
        )


def open_npy(path: str) -> Table:
    with Location(path).open() as file:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read(file)
        offset = file.tell()
    if dtype.hasobject or len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise InputError(f"{path} holds {dtype} of shape {shape}; a table is (rows, columns) of numbers")
    return PackedTable(path, offset, dtype, shape, by_column)
