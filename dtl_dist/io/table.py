"""What every file reader offers: named columns, in chunks that tasks can read independently."""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from dtl_dist.errors import InputError, suggestion
from dtl_dist.io import times
from dtl_dist.io.geo.axes import Direction, Georeference, direction_of, map_axes
from dtl_dist.jit.compiled import Array

CHUNK_ROWS = 1 << 20
# Brackets also hold what is no unit, such as a datum or a year.
_SYMBOL = r"(?:[nµumchkMG]?(?:m|s|g|Pa|T|Gal|Hz|V|W|l|L)|K|°[CF]|degC|ft|feet|met(?:re|er)s?|h|min|deg|%|pp[mb]|dB|bar)"
_UNIT = re.compile(rf"[(\[]\s*({_SYMBOL}[23²³]?(?:/{_SYMBOL}[23²³]?)?)\s*[)\]]\s*$|_(m|km|ft|mGal|nT)$")
# What pandas, Dask and R call a column that only numbers the rows.
_ROW_LABELS = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|__null_dask_index__")


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about the files. Whatever is None is worked out from each file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    classes: Sequence[int] | None = None
    nodata: Sequence[float] = ()
    crs: str | None = None
    to_crs: str | None = None
    returns: str | None = None
    wanted: tuple[str, ...] = ()  # the columns that will be asked for, which help to find a header
    fitting: bool = True  # False for queries, which keep every row


@dataclass(frozen=True)
class Geometries:
    """What GeoParquet says about a table's columns of geometry."""

    primary: str
    columns: dict[str, dict[str, object]]


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def row_pieces(rows: int, step: int | None = None) -> list[tuple[int, int]]:
    """(start, stop) of each run of ``step`` rows, by default ``CHUNK_ROWS``."""
    step = step or CHUNK_ROWS
    return [(start, min(start + step, rows)) for start in range(0, rows, step)]


def to_arrow(values: Array, name: str, path: str, missing: Array | None = None) -> pa.Array:
    if values.dtype.kind == "c":
        raise InputError(f"{path}, column {name!r}: complex values are not supported")
    if values.dtype.kind in "TU":
        return pa.array(values.tolist(), pa.string())
    return pa.array(np.ascontiguousarray(values, values.dtype.newbyteorder("=")), mask=missing)


@dataclass
class Chunk:
    """Consecutive rows. ``columns`` are Arrow arrays, by their number in the file."""

    columns: dict[int, pa.Array]
    table: Table
    first_row: int = 0
    withheld: int = 0  # lidar points that were left out for that flag
    noise: int = 0  # lidar points of the noise classes that were kept

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def place(self, row: int, column: int) -> str:
        return f"{self.table.path}, row {self.first_row + row}, column {self.table.names[column]!r}"

    def numbers(self, column: int) -> Array:
        """Float64, with NaN for an empty cell."""
        values = self.columns[column]
        if times.is_time(values.type):
            return times.seconds(values)
        try:
            return np.asarray(values.cast(pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowNotImplementedError:
            raise InputError(f"{self.place(0, column)}: values of type {values.type} are not numbers") from None
        except pa.ArrowInvalid:
            dates = times.parse_dates(values)
            if dates is not None:
                return times.seconds(dates)
            row = first_failure(values)
            raise InputError(
                f"{self.place(row, column)}: {values[row].as_py()!r} is not a number that float64 holds"
            ) from None

    def labels(self, column: int) -> pa.Array:
        """An Arrow array, with null for an empty cell."""
        return self.columns[column]

    def kept(self, column: int) -> pa.Array:
        """The column as output should repeat it."""
        return self.columns[column]


def first_failure(values: pa.Array) -> int:
    """The first row that cannot become a float, by bisection."""
    low = 0
    high = len(values)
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
    is_text: bool = False  # whether kept cells are text whose type is still to be found
    # Whether a model that was fitted on columns by number knows them by number, though the file has names.
    keeps_numbers: bool = False

    @abstractmethod
    def pieces(self, columns: list[int]) -> list[Any]:
        """Small descriptions of the independent parts of the file, in order."""

    @abstractmethod
    def read(self, piece: Any, columns: list[int]) -> Iterator[Chunk]: ...

    def others(self, columns: list[int]) -> list[int]:
        """The columns that output keeps for rows made of these."""
        return list(range(len(self.names)))

    def plain_columns(self) -> list[int]:
        """The columns that may be features without being asked for."""
        return [i for i, name in enumerate(self.names) if not _ROW_LABELS.fullmatch(name)]

    def default_features(self, taken: list[int]) -> list[int]:
        free = [i for i in self.plain_columns() if i not in taken]
        # pandas names an index so when it makes a column of it. Alone, the name may well be a quantity's.
        return [i for i in free if self.names[i] not in ("index", "level_0")] or free

    def direction(self, column: int) -> Direction | None:
        return direction_of(self.names[column])

    def georeference(self, features: list[int], targets: list[int]) -> Georeference:
        """The coordinate system of these columns, which need not be that of the file's others."""
        return Georeference(axes=map_axes([self.direction(i) for i in features]))

    def unit(self, column: int) -> str | None:
        stated = _UNIT.search(self.names[column])
        return stated[1] or stated[2] if stated else None

    def geometries(self) -> Geometries | None:
        return None

    def nominal_crs(self) -> str | None:
        """The file's label, read without regard to units or columns. Models without ``map_axes`` hold that."""
        return None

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
