"""Geosoft XYZ: comments start with a slash, "Line 10" or "Tie 900" starts a survey line, and * is missing."""

import re
from collections.abc import Iterator
from dataclasses import replace

from dtl_dist.io.reading.table import fold
from dtl_dist.io.reading.text.dialect import find_dialect
from dtl_dist.io.reading.text.file import Block, Head, Span
from dtl_dist.io.reading.text.table import TextTable, blanked
from dtl_dist.io.reading.text.words import is_number, split

_MARKER = r"(?:line|tie|base|test|trend|special|random)(?:[ \t,;]+[\w.:-]*\d[\w.:-]*)[ \t,;]*"
_NOT_ROWS = re.compile(rf"^[ \t]*(?:/.*|{_MARKER})$", re.IGNORECASE | re.MULTILINE)
_SIGNATURE = re.compile(rf"/(?!/).*|{_MARKER}", re.IGNORECASE)
_MISSING = re.compile(r"(?<![^\s,;])\*(?![^\s,;])")


def _rows_of(block: Block) -> Block:
    block = blanked(block, _NOT_ROWS)
    return replace(block, text=_MISSING.sub("NaN", block.text)) if "*" in block.text else block


class GeosoftTable(TextTable):
    def blocks(self, span: Span | None) -> Iterator[Block]:
        return map(_rows_of, super().blocks(span))


def _names(comments: list[str], width: int, delimiter: str, wanted: tuple[str, ...]) -> list[str] | None:
    """The comment that has the wanted names, or else the last that has a word for each column."""
    lines = [split(line.strip().lstrip("/"), mark) for line in reversed(comments) for mark in (delimiter, " ")]
    fitting = [cells for cells in lines if len(cells) == width]
    worded = [cells for cells in fitting if all(re.search(r"\w", cell) and not is_number(cell) for cell in cells)]
    asked = {fold(name) for name in wanted if not name.strip().isdecimal()}
    return next(iter([cells for cells in worded if asked <= set(map(fold, cells))] or worded), None)


def open_lines(head: Head) -> GeosoftTable | None:
    marks = [line for line in head.filled if _SIGNATURE.fullmatch(line)]
    if not marks or 4 * len(marks) > 3 * len(head.filled) > 300:  # then the rows themselves start with a path
        return None
    rows = _rows_of(Block(head.text, 0)).text
    if not re.search(r"\d", rows):
        return None
    dialect = find_dialect(rows, head.options, head.file.path)
    if dialect.names is not None or head.options.header is False:
        return GeosoftTable(head.file, dialect)
    comments = [line for line in head.lines[: dialect.skipped_lines] if line.lstrip().startswith("/")]
    names = _names(comments, len(dialect.numeric), dialect.delimiter, head.options.wanted)
    return GeosoftTable(head.file, replace(dialect, names=names), keeps_numbers=True)
