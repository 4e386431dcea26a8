"""An Excel workbook's table as CSV, so that titles, units and totals are told from rows as in any text."""

from __future__ import annotations

import csv
import datetime
import io
import re
import zipfile
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dtl_dist.errors import InputError, require, warn
from dtl_dist.io.reading.table import ReadOptions, fold
from dtl_dist.io.reading.text.marks import Marks, find_marks
from dtl_dist.io.reading.text.words import grouped, is_number, is_value, ungrouped
from dtl_dist.io.reading.times import is_date
from dtl_dist.store.location import Location

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

UNCOMPUTED = "=(not computed)"  # in place of a formula that has no value
UNCOMPUTED_CAUSE = "a formula has no saved value; open the workbook in a spreadsheet program, and save it"
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
Rows = list[list[object]]


@dataclass(frozen=True)
class Sheet:
    """A sheet as CSV in UTF-8, whose numbers have a decimal point and no grouping."""

    text: bytes
    clock_columns: set[int]  # which hold times of day or durations


def is_workbook(path: str) -> bool:
    with Location(path).open() as file:
        return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()


def _sheets(content: bytes, with_values: bool) -> dict[str, ReadOnlyWorksheet]:
    book = require("openpyxl", "xlsx").load_workbook(io.BytesIO(content), read_only=True, data_only=with_values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state a wrong size, and the rows beyond it would be lost
    return {sheet.title: sheet for sheet in book.worksheets}


def _choose(sheets: dict[str, ReadOnlyWorksheet], options: ReadOptions, path: str) -> list[str]:
    """The name of the sheet to read, and then those of the others that might be meant."""
    if options.sheet is not None:
        names = [name for name in sheets if fold(name) == fold(options.sheet)]
        if not names:
            raise InputError(f"{path} has no sheet {options.sheet!r}; it has {', '.join(map(repr, sheets))}")
        return names[:1]
    visible = {name: sheet for name, sheet in sheets.items() if sheet.sheet_state == "visible"}
    names = [name for name, sheet in visible.items() if any(cell is not None for row in sheet.values for cell in row)]
    if not names:
        raise InputError(f"{path} has no visible sheet with cells")
    return names


def _mark_uncomputed(rows: Rows, sheet: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet, is_stale: bool) -> None:
    """Programs that write formulas compute none. They save no value, or 0 and a request to compute them all."""
    found = {
        (i, j): cell
        for i, (cells, written) in enumerate(zip(sheet.rows, formulas.rows, strict=True))
        for j, (cell, formula) in enumerate(zip(cells, written, strict=True))
        if formula.data_type == "f"
    }
    is_stale &= not any(cell.value for cell in found.values())
    for (i, j), cell in found.items():
        if is_stale or (cell.value is None and cell.data_type == "n"):  # a computed "" has the type of text
            rows[i][j] = UNCOMPUTED


def _fill_merged(rows: Rows, ranges: list[bytes]) -> None:
    """A cell that is merged downwards holds for each of its rows, in a header as in the data."""
    for reference in ranges:
        left, top, _, bottom = require("openpyxl.utils", "xlsx").range_boundaries(reference.decode())
        if top <= len(rows) and left <= len(rows[0]):
            for row in rows[top:bottom]:
                row[left - 1] = rows[top - 1][left - 1]


def _is_datum(cell: object) -> bool:
    if not isinstance(cell, str):
        return cell is not None
    return is_value(ungrouped(cell.strip(), spaces=True)) or is_date(cell.strip())


def _as_text(cell: object, marks: Marks, path: str) -> str:
    """A number that was typed as text gets the form of a true one."""
    if isinstance(cell, datetime.timedelta) and cell.days >= 0:
        minutes, seconds = divmod(cell.days * 86_400 + cell.seconds, 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{cell.microseconds:06}"
    if not isinstance(cell, str) or not is_number(number := ungrouped(cell.strip(), spaces=True)):
        return "" if cell is None else str(cell)
    if marks.thousands and re.fullmatch(rf"{grouped(marks.other)}([{marks.decimal}]\d*)?", number):
        number = number.replace(marks.other, "")
    if marks.decimal is not None and marks.other not in number:
        return number.replace(marks.decimal, ".")
    if re.fullmatch(grouped("."), number):  # left as it is, it would pass for a true number
        raise InputError(f"{path}: in the text {cell!r}, '.' may mark decimals or thousands; pass --decimal")
    return cell


def _as_sheet(rows: Rows, options: ReadOptions, path: str) -> Sheet:
    columns = list(zip(*rows, strict=True))
    filled = [j for j, column in enumerate(columns) if any(cell not in (None, "") for cell in column)]
    columns = columns[min(filled, default=0) : max(filled, default=-1) + 1]
    texts = [[ungrouped(cell.strip(), spaces=True) for cell in column if isinstance(cell, str)] for column in columns]
    marks = find_marks([list(filter(is_number, column)) for column in texts], options.decimal, ".")
    cells = [[_as_text(cell, each, path) for cell in column] for column, each in zip(columns, marks, strict=True)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row if any(row) else [] for row in zip(*cells, strict=True))
    kinds = datetime.time | datetime.timedelta
    clocks = {j for j, column in enumerate(columns) if any(isinstance(cell, kinds) for cell in column)}
    return Sheet(text.getvalue().encode(), clocks)


def read_sheet(path: str, options: ReadOptions) -> Sheet:
    """Read ``--sheet``, or else the first visible one with cells. A million rows at most fit in memory."""
    content = Location(path).read()
    sheets = _sheets(content, with_values=True)
    name, *others = _choose(sheets, options, path)
    rows = [list(row) for row in sheets[name].values]
    width = max(map(len, rows), default=0)
    rows = [row + [None] * (width - len(row)) for row in rows]
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        xml = archive.read(sheets[name]._worksheet_path)  # openpyxl's quick reader does not tell of merged cells
        is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    if _FORMULA.search(xml):
        _mark_uncomputed(rows, sheets[name], _sheets(content, with_values=False)[name], is_stale)
    _fill_merged(rows, _MERGED.findall(xml))
    has_data = any(_is_datum(cell) for row in rows for cell in row)
    if not has_data and any(UNCOMPUTED in row for row in rows):
        raise InputError(f"{path}: {UNCOMPUTED_CAUSE}")
    listed = ", ".join(map(repr, others))
    if others and not has_data:
        raise InputError(f"{path}: the sheet {name!r} has no numbers; choose one of {listed} with --sheet")
    if others:
        warn(f"{path}: only the sheet {name!r} is read, not {listed}; --sheet chooses")
    return _as_sheet(rows, options, path)
