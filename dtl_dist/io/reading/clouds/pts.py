"""Leica PTS: each scan is a line with its number of points, and then those points."""

import re
from collections.abc import Iterator

from dtl_dist.errors import InputError
from dtl_dist.io.reading.text.dialect import find_dialect
from dtl_dist.io.reading.text.file import Block, Head, Span
from dtl_dist.io.reading.text.table import TextTable, blanked
from dtl_dist.io.reading.text.words import COMMENT

_COUNT = re.compile(r"^[ \t]*(\d+)[ \t,;]*$", re.MULTILINE)
_NO_ROW = re.compile(rf"\n(?=[ \t,;]*\n|{COMMENT})")


def _rows_in(text: str) -> int:
    text = f"\n{text}\n"
    return text.count("\n") - 1 - len(_NO_ROW.findall(text))


class PtsTable(TextTable):
    """Read from its start, so that a row that has lost all but one cell cannot pass for a count."""

    def pieces(self, columns: list[int]) -> list[Span | None]:
        return [None]

    def blocks(self, span: Span | None) -> Iterator[Block]:
        scans = 0
        promised = 0
        found = 0
        for block in self.file.blocks(span):
            start = 0
            for count in _COUNT.finditer(block.text):
                found += _rows_in(block.text[start : count.start()])
                if scans and found != promised:
                    where = self.file.where(block, block.text.count("\n", 0, count.start()))
                    raise InputError(f"{where}: found 1 cell, after {found:,} points of a scan of {promised:,}")
                scans += 1
                promised = int(count[1])
                found = 0
                start = count.end()
            found += _rows_in(block.text[start:])
            yield blanked(block, _COUNT)
        if scans > 1 and found != promised:  # above a single table, the number may be a title or out of date
            raise InputError(f"{self.path}: its last scan has {found:,} points, but should have {promised:,}")


def open_scans(head: Head) -> PtsTable | None:
    first = next((line for line in head.filled if not re.match(COMMENT, line)), "")
    rows = _COUNT.sub("", head.text)
    if not _COUNT.fullmatch(first) or not rows.strip():
        return None
    dialect = find_dialect(rows, head.options, head.file.path)
    is_bare = not any(
        line.strip() and not re.match(COMMENT, line) for line in rows.split("\n")[: dialect.skipped_lines]
    )
    return PtsTable(head.file, dialect) if len(dialect.numeric) >= 3 and is_bare else None
