"""Work out from the first lines of a text file how it was saved, or say what is ambiguous."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace

from dtl_dist.errors import InputError, TooLargeError
from dtl_dist.io.geo.axes import Direction
from dtl_dist.io.table import ReadOptions, fold
from dtl_dist.io.text.angles import HEMISPHERES, direction_of_angles, is_angle
from dtl_dist.io.text.header import find_header
from dtl_dist.io.text.words import COMMENT, EMPTY, grouped, is_number, is_value, split

MOST_COLUMNS = 50_000
DELIMITERS = "\t;|, "
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # a space stands for any run of blanks
    decimal: str
    thousands: bool  # whether the other mark may group thousands
    names: list[str] | None
    numeric: list[bool]  # of each column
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


def _numeric_rows(lines: list[str], delimiter: str) -> tuple[int, list[list[str]]]:
    """The usual number of cells among lines that hold a number, and those lines."""
    rows = [row for row in (split(line, delimiter) for line in lines) if any(map(is_value, row))]
    widths = Counter(map(len, reversed(rows)))
    width = widths.most_common(1)[0][0] if rows else 0
    return width, [row for row in rows if len(row) == width]


def _find_delimiter(lines: list[str]) -> str:
    scores = {}
    for delimiter in DELIMITERS:
        width, rows = _numeric_rows(lines[-200:], delimiter)
        cells = [cell for row in rows for cell in row if cell]
        scores[delimiter] = len(rows), width > 1, sum(map(is_value, cells)) / max(len(cells), 1)
    most = max(rows for rows, *_ in scores.values())
    fair = [mark for mark, (rows, wide, _) in scores.items() if wide and rows >= 0.6 * most]
    if "\t" in fair and (" " not in fair or scores["\t"][2] >= scores[" "][2] - 0.2):
        return "\t"
    for mark in ";|":  # these are never part of a number, so they are believed before commas and blanks
        if mark in fair:
            return mark
    return max(fair, key=lambda mark: scores[mark][2], default=",")


def _find_decimal(cells: list[str], delimiter: str, path: str) -> tuple[str, bool]:
    for cell in cells:
        if "," in cell and "." in cell:
            return max(",.", key=cell.rfind), True
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    certain = [mark for mark in ".," if any(not re.fullmatch(grouped(mark), cell) for cell in marked[mark])]
    if certain:
        return max(certain, key=lambda mark: len(marked[mark])), False
    usual, other = ",." if delimiter == ";" else ".,"
    if marked[other]:
        raise InputError(
            f"{path}: in {marked[other][0]!r}, {other!r} may mark decimals or thousands; "
            "pass --decimal . or --decimal , to say which is the decimal mark"
        )
    return usual, False


def given_delimiter(options: ReadOptions) -> str | None:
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


def find_dialect(text: str, options: ReadOptions, path: str) -> Dialect:
    records = _records(text)
    _refuse_too_wide(records, path)
    lines = [line for _, line in records if not re.match(COMMENT, line)]
    if len(lines) < 2:  # rows may start with such a mark, as in "#12,1.5,2.5"
        lines = [line for _, line in records]
    delimiter = given_delimiter(options) or _find_delimiter(lines)
    width, rows = _numeric_rows(lines, delimiter)
    if not rows:
        raise InputError(f"{path} has no rows of numbers; if its cells are separated oddly, pass --delimiter")
    columns = [[cell for cell in column if fold(cell) not in EMPTY] for column in zip(*rows, strict=True)]
    numeric = [2 * sum(map(is_value, column)) > len(column) for column in columns]
    names, start = find_header(records, delimiter, columns, numeric, options, path)

    cells = [cell for column, flag in zip(columns, numeric, strict=True) if flag for cell in column if is_number(cell)]
    counting = rows[0] in ([str(i + first) for i in range(width)] for first in (0, 1))
    if names is None and options.header is None and counting and width > 1 and not all(map(str.isdecimal, rows[-1])):
        raise InputError(f"{path}: its first row, {rows[0]}, may be names or data; pass --header or --no-header")
    decimal, thousands = (options.decimal, True) if options.decimal else _find_decimal(cells, delimiter, path)
    angles = {
        i: direction_of_angles(column)
        for i, column in enumerate(columns)
        if 2 * sum(map(is_angle, column)) > len(column)
    }
    return Dialect(
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        names=names,
        numeric=numeric,
        skipped_lines=start,
        multiline=any("\n" in line for line in lines),
        angles=angles,
        loose_hemispheres=_loose_hemispheres(angles, columns),
        has_fractions=any(decimal in cell for cell in rows[0]),
    )


def dialect_under(names: list[str], lines: list[str], start: int, options: ReadOptions, path: str) -> Dialect:
    """Of the rows from line ``start`` on, in a format whose own header gives their ``names``."""
    rows = "\n" * start + "\n".join(lines[start:])
    dialect = find_dialect(rows, replace(options, header=False, wanted=()), path)
    if len(dialect.numeric) != len(names):
        raise InputError(f"{path}: its header names {len(names)} columns, but its rows have {len(dialect.numeric)}")
    return replace(dialect, names=names, skipped_lines=start)
