"""Work out from the first lines of a text file how it was saved, or say what is ambiguous."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from dtl_dist.errors import InputError, TooLargeError
from dtl_dist.io.geo.axes import Direction
from dtl_dist.io.reading.table import ReadOptions, fold
from dtl_dist.io.reading.text.angles import HEMISPHERES, direction_of_angles, is_angle
from dtl_dist.io.reading.text.header import find_header
from dtl_dist.io.reading.text.marks import Marks, find_marks
from dtl_dist.io.reading.text.words import COMMENT, EMPTY, is_number, is_value, split
from dtl_dist.io.reading.times import is_date

MOST_COLUMNS = 50_000
DELIMITERS = "\t;|, "
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Dialect:
    """How a text table is written."""

    delimiter: str  # a space stands for any run of blanks
    marks: list[Marks]  # of each column
    names: list[str] | None
    numeric: list[bool]  # of each column: whether it holds numbers or angles
    skipped_lines: int
    multiline: bool  # whether a quoted cell holds a line break
    angles: dict[int, Direction | None]  # the columns of degrees, minutes and seconds
    loose_hemispheres: set[int]  # those of them whose N, S, E or W is a cell of its own
    has_fractions: bool  # whether the first row has a number that is not whole


def _records(text: str) -> list[tuple[int, str]]:
    """Lines that are not blank, with their numbers from 0. A quoted cell may join several."""
    lines = text.split("\n")
    number = 0
    records: list[tuple[int, str]] = []
    while number < len(lines) and len(records) < 1000:
        stop = number + 1
        if lines[number].count('"') % 2 and re.search(r'(^|[,;\t|])"', lines[number]):
            stop = next((i + 1 for i in range(stop, min(stop + 50, len(lines))) if lines[i].count('"') % 2), stop)
        if lines[number].strip(" \x1a"):
            records.append((number, "\n".join(lines[number:stop])))
        number = stop
    return records


def _is_datum(cell: str) -> bool:
    return is_value(cell) or is_date(cell)


def _numeric_rows(lines: list[str], delimiter: str) -> tuple[int, list[list[str]]]:
    """The usual number of cells among lines that hold a number or a date, and those lines."""
    rows = [row for row in (split(line, delimiter) for line in lines) if any(map(_is_datum, row))]
    widths = Counter(map(len, reversed(rows)))
    width = widths.most_common(1)[0][0] if rows else 0
    return width, [row for row in rows if len(row) == width]


def _find_delimiter(lines: list[str]) -> str:
    # One column of dates, which may hold blanks and commas.
    if all(is_date(line.strip(' "')) and not re.search(r",\d", line) for line in lines[1:][-200:] or [""]):
        return "\t"
    scores = {}
    for delimiter in DELIMITERS:
        width, rows = _numeric_rows(lines[-200:], delimiter)
        cells = [cell for row in rows for cell in row if cell]
        scores[delimiter] = len(rows), width > 1, sum(map(_is_datum, cells)) / max(len(cells), 1)
    most = max(rows for rows, *_ in scores.values())
    fair = [mark for mark, (rows, wide, _) in scores.items() if wide and rows >= 0.6 * most]
    if "\t" in fair and (" " not in fair or scores["\t"][2] >= scores[" "][2] - 0.2):
        return "\t"
    for mark in ";|":  # these are never part of a number, so they are believed before commas and blanks
        if mark in fair:
            return mark
    return max(fair, key=lambda mark: scores[mark][2], default=",")


def given_delimiter(options: ReadOptions) -> str | None:
    """Return the delimiter that the user has named, after checking it and the decimal mark."""
    delimiter = _NAMED_DELIMITERS.get(options.delimiter or "", options.delimiter) or None
    if (delimiter and len(delimiter) != 1) or options.decimal not in (None, ".", ","):
        raise InputError("--delimiter takes one character, 'tab' or 'space'; --decimal takes '.' or ','")
    return delimiter


def _refuse_too_wide(records: list[tuple[int, str]], path: str) -> None:
    for number, line in records:
        if len(line) > MOST_COLUMNS:
            columns = max(len(line.split()), *(line.count(mark) + 1 for mark in DELIMITERS.strip(" ")))
            if columns > MOST_COLUMNS:
                raise TooLargeError(
                    f"{path}, line {number + 1} has {columns:,} columns, over the limit of {MOST_COLUMNS:,}; "
                    "a table has a row for each point"
                )


def _loose_hemispheres(angles: dict[int, Direction | None], columns: list[list[str]]) -> set[int]:
    letters = {i for i, column in enumerate(columns) if column and {c.upper() for c in column} <= HEMISPHERES.keys()}
    return {i for i, direction in angles.items() if direction is None and letters & {i - 1, i + 1}}


def find_dialect(text: str, options: ReadOptions, path: str, is_plain: bool = False) -> Dialect:
    """Work out how a table is written. ``is_plain`` says that its numbers have a decimal point and no grouping."""
    records = _records(text)
    _refuse_too_wide(records, path)
    lines = [line for _, line in records if not re.match(COMMENT, line)]
    if len(lines) < 2:  # rows may start with such a mark, as in "#12,1.5,2.5"
        lines = [line for _, line in records]
    delimiter = given_delimiter(options) or _find_delimiter(lines)
    width, rows = _numeric_rows(lines, delimiter)
    if not rows:
        raise InputError(f"{path} has no rows of numbers; if its cells are separated oddly, pass --delimiter")
    missing = {*EMPTY, *map(fold, options.nodata_words)}
    columns = [[cell for cell in column if fold(cell) not in missing] for column in zip(*rows, strict=True)]
    numeric = [2 * sum(map(is_value, column)) > len(column) for column in columns]
    names, start = find_header(records, delimiter, columns, numeric, options, path)

    counting = rows[0] in ([str(i + first) for i in range(width)] for first in (0, 1))
    if names is None and options.header is None and counting and width > 1 and not all(map(str.isdecimal, rows[-1])):
        raise InputError(f"{path}: its first row, {rows[0]}, may be names or data; pass --header or --no-header")
    numbers = [list(filter(is_number, column)) if flag else [] for column, flag in zip(columns, numeric, strict=True)]
    marks = [Marks(".")] * width if is_plain else find_marks(numbers, options.decimal, "," if delimiter == ";" else ".")
    angles = {
        i: direction_of_angles(column)
        for i, column in enumerate(columns)
        if 2 * sum(map(is_angle, column)) > len(column)
    }
    return Dialect(
        delimiter=delimiter,
        marks=marks,
        names=names,
        numeric=numeric,
        skipped_lines=start,
        multiline=any("\n" in line for line in lines),
        angles=angles,
        loose_hemispheres=_loose_hemispheres(angles, columns),
        has_fractions=any((each.decimal or ".") in cell for cell, each in zip(rows[0], marks, strict=True)),
    )


def dialect_under(names: list[str], lines: list[str], start: int, options: ReadOptions, path: str) -> Dialect:
    """Find the dialect of the rows from line ``start`` on, in a format whose own header gives their ``names``."""
    rows = "\n" * start + "\n".join(lines[start:])
    dialect = find_dialect(rows, replace(options, header=False, wanted=()), path)
    if len(dialect.numeric) != len(names):
        raise InputError(f"{path}: its header names {len(names)} columns, but its rows have {len(dialect.numeric)}")
    return replace(dialect, names=names, skipped_lines=start)
