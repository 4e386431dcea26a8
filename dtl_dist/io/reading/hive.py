"""The columns that Hive, Spark, Dask and pandas keep in the names of folders, such as ``line=12/``."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dtl_dist.io.geo.axes import Georeference
from dtl_dist.io.reading.paths import InputFile
from dtl_dist.io.reading.table import Chunk, Table, is_text
from dtl_dist.io.source import Geometries
from dtl_dist.numerics.jit.compiled import Array

_NULL = "__HIVE_DEFAULT_PARTITION__"
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")  # codes such as 007 stay text


@dataclass
class _PartitionChunk(Chunk):
    """A file's own chunk, with the constant columns in ``columns``."""

    inner: Chunk | None = None

    def __len__(self) -> int:
        return len(self.inner) if self.inner is not None else 0

    def _holder(self, column: int) -> Chunk:
        return Chunk(self.columns, self.table) if column in self.columns or self.inner is None else self.inner

    def where(self, row: int, column: int) -> str:
        return self._holder(column).where(row, column)

    def blank(self, column: int, words: list[str]) -> Array:
        return self._holder(column).blank(column, words)

    def text(self, column: int) -> pa.Array:
        return self._holder(column).text(column)

    def numbers(self, column: int) -> Array:
        return self._holder(column).numbers(column)

    def labels(self, column: int) -> pa.Array:
        return self._holder(column).labels(column)

    def kept(self, column: int) -> pa.Array:
        return self._holder(column).kept(column)


class PartitionTable(Table):
    """A file's columns, and after them those of its folders."""

    def __init__(self, inner: Table, constants: dict[str, pa.Scalar]) -> None:
        super().__init__(inner.path, inner.names + list(constants), inner.named, inner.is_text, inner.keeps_numbers)
        self._inner = inner
        self.time_formats = inner.time_formats  # its chunks look them up there
        self._constants = dict(enumerate(constants.values(), len(inner.names)))

    def _own(self, columns: list[int]) -> list[int]:
        return [i for i in columns if i not in self._constants]

    def pieces(self, columns: list[int]) -> list[Any]:
        return self._inner.pieces(self._own(columns) or [0])

    def read(self, piece: Any, columns: list[int]) -> Iterator[Chunk]:
        for chunk in self._inner.read(piece, self._own(columns) or [0]):
            constants = {i: pa.repeat(value, len(chunk)) for i, value in self._constants.items() if i in columns}
            yield _PartitionChunk(constants, self, chunk.first_row, chunk.withheld, chunk.noise, inner=chunk)

    def others(self, columns: list[int]) -> list[int]:
        return self._inner.others(self._own(columns) or [0]) + list(self._constants)

    def plain_columns(self) -> list[int]:
        return self._inner.plain_columns()

    def default_features(self, taken: list[int]) -> list[int]:
        return self._inner.default_features(taken)

    def georeference(self, features: list[int], targets: list[int]) -> Georeference:
        own = self._own(features)
        if own != features[: len(own)]:
            return super().georeference(features, targets)
        return self._inner.georeference(own, self._own(targets))

    def unit(self, column: int) -> str | None:
        return None if column in self._constants else self._inner.unit(column)

    def attributes(self, column: int) -> dict[str, str]:
        return {} if column in self._constants else self._inner.attributes(column)

    def may_hold_times(self, column: int, as_numbers: bool) -> bool:
        if column in self._constants:
            return as_numbers != is_text(self._constants[column].type)
        return self._inner.may_hold_times(column, as_numbers)

    def holds_clock_times(self, column: int) -> bool:
        return self._inner.holds_clock_times(column)

    def geometries(self, features: list[int], crs: str | None) -> Geometries | None:
        return self._inner.geometries(self._own(features), crs)

    def nominal_crs(self) -> str | None:
        return self._inner.nominal_crs()


def with_partitions(tables: list[Table], files: list[InputFile]) -> list[Table]:
    """Give the tables the columns that their folders name.

    A key has one type in all the files: whole numbers if every value is one, and otherwise text.
    """
    partitions = []
    for file in files:
        pairs = [folder.split("=", 1) for folder in file.folders if "=" in folder[1:]]
        partitions.append({unquote(key): None if value == _NULL else unquote(value) for key, value in pairs})
    textual = {key for each in partitions for key, value in each.items() if not _WHOLE_NUMBER.fullmatch(value or "0")}
    wrapped = []
    for table, partition in zip(tables, partitions, strict=True):
        constants = {
            key: pa.scalar(value or None, pa.string()).cast(pa.string() if key in textual else pa.int64())
            for key, value in partition.items()
            if key not in table.names
        }
        wrapped.append(PartitionTable(table, constants) if constants else table)
    return wrapped
