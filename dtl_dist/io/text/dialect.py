"""Work out from the first lines of a text file how it was saved, or say what is ambiguous."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass

from dtl_dist.errors import InputError
from dtl_dist.io.table import ReadOptions, fold

EMPTY = ("", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>")
COMMENT = r"[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|//|%|>)"  # but not a spreadsheet's error, such as #DIV/0!
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*\d|\d|\d*[.,]\d+|\d+\.)([eEdD][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def grouped(mark: str) -> str:
    """The pattern of a whole number with ``mark`` between its thousands."""
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # a space stands for any run of blanks
    decimal: str
    thousands: bool  # whether the other mark may group thousands
    names: list[str] | None
    numeric: list[bool]  # of each column
    skipped_lines: int
    multiline: bool  # whether a quoted cell holds a line break


def find_encoding(head: bytes, given: str | None, path: str) -> str:
    """Without a mark, UTF-8: digits are the same in every legacy code page, and other text is checked later."""
    if given is not None:
        try:
            name = codecs.lookup(given).name
        except LookupError:
            raise InputError(f"--encoding {given!r} is not known; examples are utf-8, cp1252 and shift_jis") from None
        return "utf-8-sig" if name == "utf-8" else name
    for name, marks in _MARKS.items():
        if head.startswith(marks):
            return name
    for name, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        if head[start::2].count(0) > len(head) / 4 > 2 * head[1 - start :: 2].count(0):
            return name
    if b"\0" in head:
        raise InputError(f"{path} is not a text table, nor Parquet, .npy, NetCDF, Zarr or LAS/LAZ")
    return "utf-8-sig"


def split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line.replace("\n", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _records(text: str) -> list[tuple[int, str]]:
    """Lines that are not blank, with their numbers from 0. A quoted cell may join several."""
    lines, number = text.split("\n"), 0
    records: list[tuple[int, str]] = []
    while number < len(lines) and len(records) < 1000:
        stop = number + 1
        if lines[number].count('"') % 2 and re.search(r'(^|[,;\t|])"', lines[number]):
            stop = next((i + 1 for i in range(stop, min(stop + 50, len(lines))) if lines[i].count('"') % 2), stop)
        if lines[number].strip(" \x1a"):
            records.append((number, "\n".join(lines[number:stop])))
        number = stop
    return records


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _numeric_rows(lines: list[str], delimiter: str) -> tuple[int, list[list[str]]]:
    """The usual number of cells among lines that hold a number, and those lines."""
    rows = [row for row in (split(line, delimiter) for line in lines) if any(map(_is_number, row))]
    widths = Counter(map(len, reversed(rows)))
    width = widths.most_common(1)[0][0] if rows else 0
    return width, [row for row in rows if len(row) == width]


def _find_delimiter(lines: list[str]) -> str:
    scores = {}
    for delimiter in "\t;|, ":
        width, rows = _numeric_rows(lines[-200:], delimiter)
        cells = [cell for row in rows for cell in row if cell]
        scores[delimiter] = len(rows), width > 1, sum(map(_is_number, cells)) / max(len(cells), 1)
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


def _is_row(cells: list[str], numeric: list[bool], after_header: bool) -> bool:
    """A row with a gap or a slip in it is data, to be counted or reported. A title or a count of rows is not."""
    counted = [cell for cell, is_numeric in zip(cells, numeric, strict=False) if is_numeric and fold(cell) not in EMPTY]
    numbers = sum(map(_is_number, counted))
    words = len(counted) - numbers
    if len(cells) != len(numeric):
        return not words and numbers > (not after_header)
    if not words:
        return bool(numbers) or (any(cells) and after_header)
    return numbers > 0 if after_header else numbers >= max(words, 2)


def _find_header(
    records: list[tuple[int, str]], delimiter: str, numeric: list[bool], options: ReadOptions, path: str
) -> tuple[list[str] | None, int]:
    """The column names, and the number of lines before the data."""
    width, wanted = len(numeric), {fold(name) for name in options.wanted if not name.strip().isdecimal()}
    candidates: list[list[str]] = []
    commented: list[list[str]] = []
    start, misfit = records[-1][0] + 1, None
    for number, line in records:
        comment = re.match(COMMENT, line)
        cells = split(line[comment.end() :] if comment else line, delimiter)
        if comment and len(cells) != width and len(split(line, delimiter)) == width:
            cells = split(line, delimiter)
        while len(cells) > width and not cells[-1]:
            cells.pop()
        named = bool(wanted) and wanted <= set(map(fold, cells))
        forced = options.header and not candidates and len(cells) == width and not comment
        marked_row = not numeric[0] and len(cells) == width  # as in "#12,1.5,2.5"
        if _is_row(cells, numeric, bool(candidates)) and not (named or forced) and (not comment or marked_row):
            start = number
            break
        filled = sum(map(bool, cells))
        if len(cells) == width - 1 and named:  # R leaves out the name of its row names; others, a last empty cell
            cells = ["", *cells] if numeric[-1] else [*cells, ""]
        if len(cells) == width and (2 * filled > width or named):
            (commented if comment else candidates).append(cells)
        elif not comment:
            misfit = (number, len(cells)) if filled == len(cells) > 1 and delimiter != " " else None
    if options.header is False:
        return None, start
    if not candidates and misfit and not wanted:
        raise InputError(
            f"{path}, line {misfit[0] + 1}: this looks like a header of {misfit[1]} columns, but the rows have "
            f"{width}; pass --delimiter, or --no-header if it is a title"
        )
    best = [cells for cells in candidates + commented if wanted and wanted <= set(map(fold, cells))]
    distinct = [cells for cells in candidates if len(set(cells)) == width]
    return next(iter(best or distinct[::-1] or candidates or commented[::-1]), None), start


def find_dialect(text: str, options: ReadOptions, path: str) -> Dialect:
    records = _records(text)
    lines = [line for _, line in records if not re.match(COMMENT, line)]
    if len(lines) < 2:  # rows may start with such a mark, as in "#12,1.5,2.5"
        lines = [line for _, line in records]
    delimiter = _DELIMITERS.get(options.delimiter or "", options.delimiter) or _find_delimiter(lines)
    if len(delimiter) != 1 or options.decimal not in (None, ".", ","):
        raise InputError("--delimiter takes one character, 'tab' or 'space'; --decimal takes '.' or ','")
    width, rows = _numeric_rows(lines, delimiter)
    if not rows:
        raise InputError(f"{path} has no rows of numbers; if its cells are separated oddly, pass --delimiter")
    columns = [[cell for cell in column if fold(cell) not in EMPTY] for column in zip(*rows, strict=True)]
    numeric = [2 * sum(map(_is_number, column)) > len(column) for column in columns]
    names, start = _find_header(records, delimiter, numeric, options, path)

    cells = [cell for column, flag in zip(columns, numeric, strict=True) if flag for cell in column if _is_number(cell)]
    counting = rows[0] in ([str(i + first) for i in range(width)] for first in (0, 1))
    if names is None and options.header is None and counting and width > 1 and not all(map(str.isdecimal, rows[-1])):
        raise InputError(f"{path}: its first row, {rows[0]}, may be names or data; pass --header or --no-header")
    decimal, thousands = (options.decimal, True) if options.decimal else _find_decimal(cells, delimiter, path)
    return Dialect(delimiter, decimal, thousands, names, numeric, start, any("\n" in line for line in lines))
