"""An Excel workbook's table as CSV, so that titles, units and totals are told from rows as in any text."""

from __future__ import annotations

import csv
import io
import warnings
import zipfile
from typing import IO

from dtl_dist.errors import DataWarning, InputError, require
from dtl_dist.store.location import Location


def is_workbook(path: str) -> bool:
    with Location(path).open() as file:
        return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()


def as_csv(path: str) -> bytes:
    """Of the first visible sheet with cells. A sheet has a million rows at most, so it fits in memory."""
    file: IO[bytes] = io.BytesIO(Location(path).read(0, Location(path).size()))
    book = require("openpyxl", "xlsx").load_workbook(file, read_only=True, data_only=True)
    sheets = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state a wrong size, and the rows beyond it would be lost
        if sheet.sheet_state == "visible" and any(cell is not None for row in sheet.values for cell in row):
            sheets.append(sheet)
    if not sheets:
        raise InputError(f"{path} has no visible sheet with cells")
    if len(sheets) > 1:
        others = ", ".join(repr(sheet.title) for sheet in sheets[1:])
        warnings.warn(f"{path}: only the sheet {sheets[0].title!r} is read, not {others}", DataWarning, stacklevel=2)
    rows = [["" if cell is None else str(cell) for cell in row] for row in sheets[0].values]
    filled = [j for row in rows for j in (_first_filled(row), len(row) - 1 - _first_filled(row[::-1])) if any(row)]
    first = min(filled)
    stop = max(filled) + 1
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows((row + [""] * stop)[first:stop] if any(row) else [] for row in rows)
    return text.getvalue().encode()


def _first_filled(row: list[str]) -> int:
    return next((j for j, cell in enumerate(row) if cell), 0)
