"""The vertices of a PLY file, in text or binary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.io.reading.datasets.npy import PackedTable
from dtl_dist.io.reading.text.dialect import Dialect, dialect_under
from dtl_dist.io.reading.text.file import Block, Head, Span, TextFile
from dtl_dist.io.reading.text.table import TextTable
from dtl_dist.store.location import Location

_HEADER_BYTES = 1 << 18
_OLD_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4"}


@dataclass
class _Element:
    name: str
    count: int
    properties: dict[str, str] = field(default_factory=dict)  # the type of each; "list" for a list

    def dtype(self, order: Literal["<", ">", "="], path: str) -> np.dtype:
        if "list" in self.properties.values():
            raise InputError(f"{path}: its {self.name} element has a list, which is supported only after the vertices")
        types = {name: np.dtype(_OLD_TYPES.get(kind, kind)) for name, kind in self.properties.items()}
        return np.dtype([(name, dtype.newbyteorder(order)) for name, dtype in types.items()])


def _elements(header: list[str], path: str) -> tuple[list[_Element], int]:
    """The elements in their order, and which of them is the vertices."""
    elements: list[_Element] = []
    for words in map(str.split, header):
        if words[:1] == ["element"]:
            elements.append(_Element(words[1], int(words[2])))
        elif words[:1] == ["property"]:
            elements[-1].properties[words[-1]] = words[1]
    names = [element.name for element in elements]
    if "vertex" not in names:
        raise InputError(f"{path} is a PLY file with no vertices")
    return elements, names.index("vertex")


class PlyTable(TextTable):
    """Each item of each element is a line. All are counted, so that a lost vertex does not let a face in."""

    def __init__(self, file: TextFile, dialect: Dialect, counts: list[int], vertices: int) -> None:
        super().__init__(file, dialect, keeps_numbers=True)
        self._first = sum(counts[:vertices])
        self._stop = self._first + counts[vertices]
        self._items = sum(counts)

    def pieces(self, columns: list[int]) -> list[Span | None]:
        return [None]

    def blocks(self, span: Span | None) -> Iterator[Block]:
        items = 0
        for block in super().blocks(span):
            lines = []
            for line in block.text.split("\n"):
                lines.append(line if self._first <= items < self._stop else "")
                items += bool(line.strip())
            yield replace(block, text="\n".join(lines))
        if items != self._items:
            raise InputError(f"{self.path}: its header promises {self._items:,} lines of data, but it has {items:,}")


def open_ascii(head: Head) -> PlyTable | None:
    if head.filled[:1] != ["ply"]:
        return None
    path = head.file.path
    trimmed = [line.strip() for line in head.lines]
    if "end_header" not in trimmed:
        raise InputError(f"{path} is a PLY file whose header has no end")
    start = trimmed.index("end_header") + 1
    elements, vertices = _elements(trimmed[:start], path)
    names = list(elements[vertices].dtype("=", path).names or ())
    counts = [element.count for element in elements]
    rows = [line for line in trimmed[start:] if line][sum(counts[:vertices]) :][: counts[vertices]]
    dialect = dialect_under(names, [""] * start + rows, start, head.options, path)
    return PlyTable(head.file, dialect, counts, vertices)


def open_binary(path: str, magic: bytes) -> PackedTable | None:
    if not magic.startswith((b"ply\n", b"ply\r\n")):
        return None
    data = Location(path).read(0, _HEADER_BYTES)
    order = re.search(rb"\nformat binary_(little|big)_endian", data)
    end = re.search(rb"\nend_header\r?\n", data)
    if order is None or end is None:
        return None
    elements, vertices = _elements(data[: end.end()].decode("latin-1").splitlines(), path)
    dtypes = [element.dtype("<" if order[1] == b"little" else ">", path) for element in elements[: vertices + 1]]
    offset = end.end() + sum(elements[i].count * dtypes[i].itemsize for i in range(vertices))
    return PackedTable(path, offset, dtypes[vertices], (elements[vertices].count,))
