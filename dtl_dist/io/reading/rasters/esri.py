"""Esri ASCII grids, as a row of x, y and z for the centre of each cell, from the top row down."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dtl_dist.errors import InputError
from dtl_dist.io.geo.axes import Georeference
from dtl_dist.io.geo.prj import of_prj
from dtl_dist.io.reading.findings import is_nodata
from dtl_dist.io.reading.table import Chunk, Table
from dtl_dist.io.reading.text.file import Head, TextFile
from dtl_dist.io.reading.text.stream import numbers_in

_KEYWORD = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|dx|dy|nodata_value|nodata)\s+(\S+)\s*", re.IGNORECASE
)


_WORDS = re.compile(r"^[ \t]*(?!nan|inf)[a-z#]", re.IGNORECASE | re.MULTILINE)  # a line that starts with no number


class EsriGrid(Table):
    def __init__(self, file: TextFile, facts: dict[str, float], header_lines: int) -> None:
        super().__init__(file.path, ["x", "y", "z"])
        self._file = file
        self._header_lines = header_lines
        self._nodata = [facts[key] for key in ("nodata_value", "nodata") if key in facts]
        self._shape = int(facts["nrows"]), int(facts["ncols"])
        self._step = [facts[f"d{axis}"] if f"d{axis}" in facts else facts["cellsize"] for axis in "xy"]
        if min(*self._shape, *self._step) <= 0:
            raise InputError(f"{file.path}: the size of an Esri grid and of its cells must be positive")
        # The centre of the lower left cell.
        self._origin = [
            facts[f"{axis}llcenter"] if f"{axis}llcenter" in facts else facts[f"{axis}llcorner"] + step / 2
            for axis, step in zip("xy", self._step, strict=True)
        ]

    def georeference(self, features: list[int], targets: list[int]) -> Georeference:
        axes = super().georeference(features, targets).axes
        return replace(of_prj(self.path), axes=axes) if axes else Georeference()

    def pieces(self, columns: list[int]) -> list[None]:
        return [None]

    def read(self, piece: None, columns: list[int]) -> Iterator[Chunk]:
        rows, width = self._shape
        first = 0
        for block in self._file.blocks(None, self._header_lines):
            text = block.text.replace(",", ".")
            trailer = _WORDS.search(text)  # after the last cell, such as a projection; before it, an error
            values = numbers_in(replace(block, text=text[: trailer.start()] if trailer else text), self._file)
            if trailer and first + len(values) != rows * width:
                numbers_in(replace(block, text=text), self._file)
            row, column = np.divmod(first + np.arange(len(values)), width)
            arrays = [
                pa.array(self._origin[0] + column * self._step[0]),
                pa.array(self._origin[1] + (rows - 1 - row) * self._step[1]),
                pa.array(values, mask=is_nodata(values, self._nodata)),
            ]
            yield Chunk({i: arrays[i] for i in columns}, self, first)
            first += len(values)
            if trailer:
                break
        if first != rows * width:
            raise InputError(
                f"{self.path}: its header promises {rows:,} x {width:,} cells, but it has {first:,} values"
            )


def open_grid(head: Head) -> EsriGrid | None:
    facts = {}
    header_lines = 0
    for number, line in enumerate(head.lines[:50]):
        if match := _KEYWORD.fullmatch(line):
            facts[match[1].lower().replace("centre", "center")] = match[2]
            header_lines = number + 1
    if not {"ncols", "nrows"} <= facts.keys():
        return None
    try:
        numbers = {key: float(text.replace(",", ".")) for key, text in facts.items()}
    except ValueError as error:
        raise InputError(f"{head.file.path}: the header of this Esri grid is spoilt: {error}") from None
    try:
        return EsriGrid(head.file, numbers, header_lines)
    except KeyError as error:
        raise InputError(f"{head.file.path}: the header of this Esri grid lacks {error}") from None
