"""CSV, TSV and space-aligned tables. Arrow splits the cells and parses the numbers."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.csv

from dtl_dist.errors import InputError
from dtl_dist.io.geo.axes import Direction
from dtl_dist.io.reading.table import Chunk, Table
from dtl_dist.io.reading.text.cells import TextChunk, single_spaces
from dtl_dist.io.reading.text.dialect import Dialect
from dtl_dist.io.reading.text.file import Block, Span, TextFile
from dtl_dist.io.reading.text.footer import refuse_totals, refuse_triangles
from dtl_dist.io.reading.text.words import COMMENT, split


def blanked(block: Block, pattern: re.Pattern[str]) -> Block:
    """Put empty lines in place of those that match, so that the others keep their numbers."""
    return replace(block, text=pattern.sub("", block.text))


class TextTable(Table):
    """Reads a delimited table.

    A special format overrides ``blocks`` to leave out its other lines, or ``fit_row`` to mend rows.
    """

    def __init__(self, file: TextFile, dialect: Dialect, keeps_numbers: bool = False) -> None:
        names = dialect.names or [str(i) for i in range(len(dialect.numeric))]
        super().__init__(file.path, names, dialect.names is not None, is_text=True, keeps_numbers=keeps_numbers)
        self.file = file
        self.dialect = dialect

    @property
    def odd_header(self) -> bool:
        return self.file.is_legacy and not "".join(self.names).isascii()

    def may_hold_times(self, column: int, as_numbers: bool) -> bool:
        return as_numbers == (self.dialect.numeric[column] and column not in self.dialect.angles)

    def direction(self, column: int) -> Direction | None:
        return self.dialect.angles.get(column) or super().direction(column)

    def others(self, columns: list[int]) -> list[int]:
        if any(self.file.is_legacy and not name.isascii() for i, name in enumerate(self.names) if i not in columns):
            raise InputError(
                f"{self.path}: its header is not UTF-8; name its code page with --encoding, such as cp1252"
            )
        return [i for i, name in enumerate(self.names) if name or self.dialect.numeric[i] or i + 1 < len(self.names)]

    def pieces(self, columns: list[int]) -> list[Span | None]:
        return [None] if self.dialect.multiline else self.file.spans()

    def blocks(self, span: Span | None) -> Iterator[Block]:
        return self.file.blocks(span, self.dialect.skipped_lines, self.dialect.multiline)

    def fit_row(self, cells: list[str]) -> list[str] | None:
        """A cell for each column, or None if the row does not fit the table."""
        width = len(self.names)
        return None if len(cells) < width or any(cell.strip() for cell in cells[width:]) else cells

    def read(self, piece: Span | None, columns: list[int]) -> Iterator[Chunk]:
        for block in self.blocks(piece):
            chunk = TextChunk(self, self.file, self.dialect, replace(block, text=self._without_comments(block.text)))
            refuse_totals(chunk)
            refuse_triangles(chunk)
            chunk.columns = self._cells(chunk, columns)
            yield chunk

    def _without_comments(self, text: str) -> str:
        """Put blank lines in place of the comments, so that lines keep their numbers."""
        if not any(mark in text for mark in "#/%>"):
            return text

        def blank(match: re.Match[str]) -> str:
            is_row = not self.dialect.numeric[0] and len(split(match[0], self.dialect.delimiter)) == len(self.names)
            return match[0] if is_row else ""

        return re.sub(rf"(?m)^{COMMENT}.*$", blank, text)

    def _cells(self, chunk: TextChunk, columns: list[int]) -> dict[int, pa.Array]:
        names = [str(i) for i in range(len(self.names))]
        delimiter = self.dialect.delimiter
        data = single_spaces(chunk.block.text.encode()) if delimiter == " " else chunk.block.text.encode()
        # Arrow would keep quotes after a blank, and let an unclosed one swallow the rest of the block.
        if b'"' not in data or (data.count(b'"') % 2 == 0 and f'{delimiter} "'.encode() not in data):
            with suppress(pa.ArrowInvalid):
                table = pyarrow.csv.read_csv(
                    pa.BufferReader(data),
                    pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                    pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                    pyarrow.csv.ConvertOptions(
                        column_types=dict.fromkeys(names, pa.string()), include_columns=list(map(str, columns))
                    ),
                )
                if self.dialect.multiline or b'"' not in data or len(table) == len(re.findall(rb"[^\n]+", data)):
                    return {i: table[str(i)].combine_chunks() for i in columns}
        rows = []
        for line, cells in chunk.records():
            row = self.fit_row(cells)
            if row is None:
                where = chunk.where_line(line)
                shown = [cell[:40] for cell in cells[:8]]
                raise InputError(f"{where}: found {len(cells)} cells where the table has {len(names)}: {shown}")
            if any("\n" in cell and cell.count(delimiter) >= len(names) - 1 for cell in cells):
                raise InputError(f"{chunk.where_line(line)}: a quote that opens here swallows later rows")
            rows.append(row)
        return {i: pa.array([cells[i] for cells in rows], pa.string()) for i in columns}


class SheetTable(TextTable):
    choice = "sheet"

    def holds_clock_times(self, column: int) -> bool:
        return self.file.sheet is not None and column in self.file.sheet.clock_columns
