"""Part of a remote file in NetCDF's classic formats, which no library reads by ranges through fsspec.

The header says where each variable's bytes are. Those that are wanted go to their place in a sparse local file.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import IO

from dtl_dist.errors import InputError
from dtl_dist.store.location import Location

_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}  # by the code of the type


@dataclass(frozen=True)
class Slab:
    """A range of one dimension of some variables."""

    variables: list[str]
    dimension: Hashable
    start: int
    stop: int


@dataclass(frozen=True)
class _StoredVariable:
    leading: str | None  # its first dimension
    length: int  # along that; 0 for the unlimited dimension, along which all variables take turns
    row_bytes: int  # of one step along it
    offset: int


def _padded(size: int) -> int:
    return size + -size % 4


class _ClassicHeader:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        version = file.read(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self.records = self._count()
        dimensions = [(self._name(), self._count()) for _ in self._list()]
        self._skip_attributes()
        self.variables = {}
        for _ in self._list():
            name = self._name()
            shape = [dimensions[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            row_bytes = _ITEM_BYTES[self._number(4)] * math.prod(length for _, length in shape[1:])
            self._count()  # its size, which overflows in large files
            leading, length = shape[0] if shape else (None, 1)
            self.variables[name] = _StoredVariable(leading, length, row_bytes, self._number(4 if version == 1 else 8))
        self.size = file.tell()

    def _number(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) != size:
            raise EOFError("the header is cut short")
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _list(self) -> range:
        self._number(4)  # what it is a list of
        return range(self._count())

    def _name(self) -> str:
        size = self._count()
        return self._file.read(_padded(size))[:size].decode()

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._name()
            item_bytes = _ITEM_BYTES[self._number(4)]
            self._file.read(_padded(item_bytes * self._count()))

    def span(self, name: str, slab: Slab) -> tuple[int, int]:
        """Where the variable's part of the slab starts and stops."""
        variable = self.variables[name]
        in_records = [each.row_bytes for each in self.variables.values() if each.length == 0]
        stride = variable.row_bytes
        if variable.length == 0 and len(in_records) > 1:
            stride = sum(map(_padded, in_records))
        start = slab.start
        stop = slab.stop
        if variable.leading != slab.dimension:
            start = 0
            stop = variable.length or self.records
        return variable.offset + start * stride, variable.offset + (stop - 1) * stride + variable.row_bytes


def copy_sparsely(source: Location, slab: Slab | None, path: str) -> None:
    """Fetch the header and the slab of a remote classic NetCDF file into a sparse local one."""
    with source.open(ahead=1 << 12) as file:
        header = _ClassicHeader(file)
    spans = sorted(header.span(name, slab) for name in slab.variables) if slab else []
    with open(path, "wb") as copy:
        copy.truncate(source.size())
        done = 0
        for start, stop in [(0, header.size), *spans]:
            start = max(start, done)
            if start < stop:
                copy.seek(start)
                if copy.write(source.read(start, stop - start)) != stop - start:
                    raise InputError(f"{source} is cut short")
                done = stop
