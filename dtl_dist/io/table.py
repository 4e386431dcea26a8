"""What every file reader offers: named columns, in chunks that tasks can read independently."""

from __future__ import annotations

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from dtl_dist.compiled import Array
from dtl_dist.errors import InputError, suggestion

CHUNK_ROWS = 1 << 20


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about the files. Whatever is None is worked out from each file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    classes: Sequence[int] | None = None
    wanted: tuple[str, ...] = ()  # the columns that will be asked for, which help to find a header


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass
class Chunk:
    """Consecutive rows. ``columns`` are Arrow arrays, by their number in the file."""

    columns: dict[int, Any]
    table: Table
    first_row: int = 0

    def place(self, row: int, column: int) -> str:
        return f"{self.table.path}, row {self.first_row + row}, column {self.table.names[column]!r}"

    def numbers(self, column: int) -> Array:
        """Float64, with NaN for an empty cell."""
        values = self.columns[column]
        try:
            return np.asarray(values.cast(pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowNotImplementedError:
            raise InputError(f"{self.place(0, column)}: values of type {values.type} are not numbers") from None
        except pa.ArrowInvalid:
            row = first_failure(values)
            raise InputError(
                f"{self.place(row, column)}: {values[row].as_py()!r} is not a number that float64 holds"
            ) from None

    def labels(self, column: int) -> Any:
        """An Arrow array, with null for an empty cell."""
        return self.columns[column]

    def kept(self, column: int) -> Any:
        """The column as output should repeat it."""
        return self.columns[column]


def first_failure(values: Any) -> int:
    """The first row that cannot become a float, by bisection."""
    low, high = 0, len(values)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            values[low:middle].cast(pa.float64())
            low = middle
        except pa.ArrowInvalid:
            high = middle
    return low


@dataclass
class Table(ABC):
    path: str
    names: list[str] = field(default_factory=list)
    named: bool = True  # False if the names are only the columns' numbers
    crs: str | None = None

    @abstractmethod
    def pieces(self, columns: list[int]) -> list[Any]:
        """Small descriptions of the independent parts of the file, in order."""

    @abstractmethod
    def read(self, piece: Any, columns: list[int]) -> Iterator[Chunk]: ...

    def others(self, columns: list[int]) -> list[int]:
        """The columns that output keeps for rows made of these."""
        return list(range(len(self.names)))

    def find(self, wanted: str) -> int:
        """A column by its name, by its name in any case and spacing, or by its number from 0."""
        for same in (str, fold):
            matches = [i for i, name in enumerate(self.names) if same(name) == same(wanted)]
            if len(matches) > 1:
                raise InputError(f"{self.path} has several columns named {wanted!r}; choose by number from {matches}")
            if matches:
                return matches[0]
        if wanted.strip().isdecimal() and int(wanted) < len(self.names):
            return int(wanted)
        if not self.named or wanted.strip().isdecimal():
            header = "" if self.named else "no column names; it has "
            raise InputError(f"{self.path} has {header}columns 0 to {len(self.names) - 1}, so {wanted!r} is not one")
        hint = ". Its header is not UTF-8: pass --encoding" if self.odd_header else ""
        raise InputError(f"{self.path} has no column {wanted!r}; {suggestion(wanted, self.names)}{hint}")

    @property
    def odd_header(self) -> bool:
        return False
