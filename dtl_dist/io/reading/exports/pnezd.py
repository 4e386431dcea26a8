"""Surveyors' point files, such as PNEZD: numbers, then a description that may be absent or hold separators."""

import re
from collections import Counter

from dtl_dist.io.reading.text.dialect import DELIMITERS, find_dialect, given_delimiter
from dtl_dist.io.reading.text.file import Head
from dtl_dist.io.reading.text.table import TextTable
from dtl_dist.io.reading.text.words import COMMENT, is_value, split

_LONGEST_LINE = 1000


class PointTable(TextTable):
    def fit_row(self, cells: list[str]) -> list[str] | None:
        fixed = len(self.names) - 1
        words = cells[fixed:]
        while words and not words[-1].strip():
            words.pop()
        if len(cells) < fixed:
            return None
        # A number at the start of several words may be the height, pushed along by a stray separator.
        if len(words) > 1 and is_value(words[0].strip()):
            is_a_size = self.dialect.delimiter == " " and words[0].isdecimal() and not cells[fixed - 1].isdecimal()
            if not is_a_size:  # as in "12 IN OAK"
                return None
        return [*cells[:fixed], self.dialect.delimiter.join(words)]


def _leading(cells: list[str]) -> int:
    """How many cells come before the description. The first, a point's name, may be anything."""
    return next((i for i, cell in enumerate(cells) if i and not is_value(cell)), len(cells))


def _fixed_columns(rows: list[list[str]], delimiter: str) -> int | None:
    """The number of columns before the description, if these are rows with one."""
    described = Counter(_leading(row) for row in rows if 3 <= _leading(row) < len(row) and row[_leading(row)])
    if not described:
        return None
    fixed = described.most_common(1)[0][0]
    data = [row for row in rows if _leading(row) >= fixed]
    longer = [row for row in data if any(row[fixed:])]
    if fixed > 4 or 2 * len(data) < len(rows) or 2 * described[fixed] <= len(longer):
        return None
    # More columns are more than a description, if every row has them or a header names them.
    widths = {len(row) for row in data}
    above = rows[: rows.index(data[0])]
    if len(widths) == 1 and min(widths) > fixed + 1:
        return None
    if any(sum(map(bool, row)) > fixed + 1 and (delimiter != " " or len(row) in widths) for row in above[-1:]):
        return None
    return fixed


def open_points(head: Head) -> PointTable | None:
    """Open a surveyor's list of points whose descriptions are ragged, or return None for any other file."""
    lines = [line for line in head.filled if not re.match(COMMENT, line)][:200]
    if not lines or max(map(len, lines)) > _LONGEST_LINE:
        return None
    for delimiter in given_delimiter(head.options) or DELIMITERS:
        fixed = _fixed_columns([split(line, delimiter) for line in lines], delimiter)
        if fixed is not None:
            break
    else:
        return None
    # The general rules settle the rest, on rows whose descriptions are one word each.
    evened = []
    for line in head.lines[:2000]:
        cells = split(line, delimiter)
        is_row = _leading(cells) >= fixed and not re.match(COMMENT, line) and line.count('"') % 2 == 0
        quoted = [f'"{cell}"' if delimiter in cell else cell for cell in cells[:fixed]]
        evened.append(delimiter.join([*quoted, "text"]) if is_row else line)
    dialect = find_dialect("\n".join(evened), head.options, head.file.path)
    is_as_expected = dialect.delimiter == delimiter and len(dialect.numeric) == fixed + 1
    return PointTable(head.file, dialect) if is_as_expected else None
