"""CSV, TSV and space-aligned tables, compressed or not. Arrow splits the cells and parses the numbers."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dtl_dist.compiled import Array
from dtl_dist.errors import InputError
from dtl_dist.io.dialect import COMMENT, EMPTY, find_dialect, find_encoding, grouped, split
from dtl_dist.io.table import Chunk, ReadOptions, Table, first_failure
from dtl_dist.store.location import Location, file_system

_HEAD_BYTES = 1 << 18
BLOCK_BYTES = 1 << 24
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ": "xz",
    b"PK\x03\x04": "zip",
    b"\x28\xb5\x2f\xfd": "zstd",
}
_TOTAL = re.compile(r"(grand )?(totals?|sum|average):?", re.IGNORECASE)
_UNDECODED = "\ufffd"


def _single_spaces(data: bytes) -> bytes:
    """Each run of blanks as one space, and none at the ends of lines."""
    text = np.frombuffer(data.replace(b"\t", b" ") + b"\n", np.uint8)
    text = text[(text != 32) | np.r_[False, (text[:-1] != 32) & (text[:-1] != 10)]]
    return text[(text != 32) | np.r_[text[1:] != 10, False]].tobytes()


@dataclass
class TextChunk(Chunk):
    table: TextTable
    text: str = ""
    first_byte: int = 0  # ``first_row`` counts lines from here

    def line(self, within: int) -> int:
        return self.table.lines_before(self.first_byte) + self.first_row + within

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """The slow way through the block: each row's cells, and its line within the block."""
        text, delimiter = self.text, self.table.dialect.delimiter
        if delimiter == " ":
            text = _single_spaces(text.encode()).decode()
        reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
        for cells in reader:
            if len(cells) > 1 or (cells and cells[0].strip()) or (cells and len(self.table.names) == 1):
                yield line, cells
            line = reader.line_num + 1

    def place(self, row: int, column: int) -> str:
        line, _ = next(islice(self.records(), row, None))
        return f"{self.table.path}, line {self.line(line)}, column {self.table.names[column]!r}"

    def _trimmed(self, column: int) -> Any:
        cells = pc.utf8_trim_whitespace(self.columns[column])
        return pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(EMPTY)), None, cells)

    def _plain_numbers(self, column: int) -> Any:
        """The cells with a decimal point and no grouping. Those with a stray mark are spoilt on purpose."""
        cells, dialect = self._trimmed(column), self.table.dialect
        other = "." if dialect.decimal == "," else ","
        if dialect.thousands:
            regular = pc.match_substring_regex(cells, rf"^{grouped(other)}([{dialect.decimal}]\d*)?$")
            cells = pc.if_else(regular, pc.replace_substring(cells, other, ""), cells)
        cells = pc.replace_substring(pc.replace_substring(cells, other, "?"), dialect.decimal, ".")
        return pc.replace_substring_regex(pc.replace_substring(cells, "−", "-"), r"(\d)[dD]([-+]?\d+)$", r"\1e\2")

    def numbers(self, column: int) -> Array:
        if self.table.dialect.decimal == ".":
            with suppress(pa.ArrowInvalid):
                return np.asarray(self.columns[column].cast(pa.float64()).to_numpy(zero_copy_only=False))
        cells = self._plain_numbers(column)
        try:
            return np.asarray(cells.cast(pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowInvalid:
            row = first_failure(cells)
            cell = self.columns[column][row].as_py().strip()
            hint = "; if its marks are meant, pass --decimal" if re.fullmatch(r"[-+]?\d*([.,]\d+)+", cell) else ""
            raise InputError(f"{self.place(row, column)}: {cell!r} is not a number{hint}") from None

    def _decoded(self, column: int) -> None:
        row = pc.index(pc.match_substring(self.columns[column], _UNDECODED), True).as_py()
        if row >= 0:
            raise InputError(
                f"{self.place(row, column)}: this text is not {self.table.encoding.removesuffix('-sig')}; "
                "name the file's code page with --encoding, such as cp1252"
            )

    def labels(self, column: int) -> Any:
        if self.table.dialect.numeric[column]:
            return pa.array(self.numbers(column), from_pandas=True)
        self._decoded(column)
        cells = pc.utf8_trim_whitespace(self.columns[column])  # "none" and "NA" are fair names for a class
        return pc.if_else(pc.equal(cells, ""), None, cells)

    def kept(self, column: int) -> Any:
        self._decoded(column)
        if self.table.dialect.numeric[column]:
            cells = self._plain_numbers(column)
            with suppress(pa.ArrowInvalid):
                cells.cast(pa.float64())
                return cells
        return self.columns[column]


class TextTable(Table):
    def __init__(self, path: str, options: ReadOptions) -> None:
        super().__init__(path)
        magic = Location(path).read(0, 8)
        self.compression = next((name for start, name in _COMPRESSIONS.items() if magic.startswith(start)), None)
        with self._bytes() as file:
            head = file.read(_HEAD_BYTES)
        self.encoding = find_encoding(head, options.encoding, path)
        text = io.TextIOWrapper(io.BytesIO(head), self.encoding, "replace").read().lstrip("\ufeff")
        self._legacy = options.encoding is None and self.encoding == "utf-8-sig" and _UNDECODED in text
        if self._legacy:  # a guess that serves only to match column names
            text = io.TextIOWrapper(io.BytesIO(head), "cp1252", "replace").read()
        self.dialect = find_dialect(text if len(head) < _HEAD_BYTES else text.rpartition("\n")[0], options, path)
        self.named = self.dialect.names is not None
        self.names = self.dialect.names or [str(i) for i in range(len(self.dialect.numeric))]
        self._splittable = (
            not (self.compression or self.dialect.multiline) and self.encoding == "utf-8-sig" and b"\n" in head
        )

    @property
    def odd_header(self) -> bool:
        return self._legacy and not "".join(self.names).isascii()

    def others(self, columns: list[int]) -> list[int]:
        if any(self._legacy and not name.isascii() for i, name in enumerate(self.names) if i not in columns):
            raise InputError(
                f"{self.path}: its header is not UTF-8; name its code page with --encoding, such as cp1252"
            )
        return [i for i, name in enumerate(self.names) if name or self.dialect.numeric[i] or i + 1 < len(self.names)]

    @contextmanager
    def _bytes(self) -> Iterator[Any]:
        with fsspec.open(self.path, "rb", expand=False) as raw:
            if self.compression == "zip":
                archive = zipfile.ZipFile(raw)
                members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
                if len(members) != 1 or members[0].endswith(".npy"):
                    raise InputError(f"{self.path} is an archive or a workbook, not one table; save the table as CSV")
                yield archive.open(members[0])
            elif self.compression == "zstd":
                yield pa.CompressedInputStream(raw, "zstd")
            else:
                yield fsspec.compression.compr[self.compression](raw, mode="rb")

    def lines_before(self, byte: int) -> int:
        file = Location(self.path)
        return sum(file.read(at, min(BLOCK_BYTES, byte - at)).count(b"\n") for at in range(0, byte, BLOCK_BYTES))

    def pieces(self, columns: list[int]) -> list[Any]:
        fs, path = file_system(self.path)
        size = fs.size(path) if self._splittable else 0
        return (
            [None]
            if size <= 2 * BLOCK_BYTES
            else [(at, at + 2 * BLOCK_BYTES) for at in range(0, size, 2 * BLOCK_BYTES)]
        )

    def read(self, piece: Any, columns: list[int]) -> Iterator[Chunk]:
        with self._bytes() as file:
            first_byte = 0
            if piece is not None:  # a piece holds the lines that begin in its range
                if piece[0]:
                    file.seek(piece[0] - 1)
                    first_byte = piece[0] - 1 + len(file.readline())
                data = file.read(max(piece[1] - first_byte, 0))
                file = io.BytesIO(data + (file.readline() if data and not data.endswith(b"\n") else b""))
            stream = io.TextIOWrapper(file, self.encoding, "replace")
            lines = 0 if first_byte else self.dialect.skipped_lines
            for _ in range(lines):
                stream.readline()
            while text := stream.read(BLOCK_BYTES) + stream.readline():
                open_quote = text.count('"') % 2
                while open_quote and self.dialect.multiline and (more := stream.readline()):
                    text, open_quote = text + more, (open_quote + more.count('"')) % 2
                chunk = TextChunk(
                    {}, self, lines, self._without_comments(text.lstrip("\ufeff").rstrip("\x1a")), first_byte
                )
                self._refuse_totals(chunk)
                chunk.columns = self._cells(chunk, columns)
                yield chunk
                lines += text.count("\n")

    def _refuse_totals(self, chunk: TextChunk) -> None:
        """A spreadsheet's row of totals would pass for a far-off point."""
        end = len(chunk.text.rstrip(f"\n \t{self.dialect.delimiter}"))
        start = chunk.text.rfind("\n", 0, end) + 1
        for cell in split(chunk.text[start:end], self.dialect.delimiter):
            if _TOTAL.fullmatch(cell) and cell not in chunk.text[:start]:
                line = chunk.line(chunk.text.count("\n", 0, start) + 1)
                raise InputError(f"{self.path}, line {line}: {cell!r} marks a row of totals, not a point; remove it")

    def _without_comments(self, text: str) -> str:
        """Blank lines take their place, so that lines keep their numbers."""
        if not any(mark in text for mark in "#/%>"):
            return text

        def blank(match: re.Match[str]) -> str:
            is_row = not self.dialect.numeric[0] and len(split(match[0], self.dialect.delimiter)) == len(self.names)
            return match[0] if is_row else ""

        return re.sub(rf"(?m)^{COMMENT}.*$", blank, text)

    def _cells(self, chunk: TextChunk, columns: list[int]) -> dict[int, Any]:
        names, delimiter = [str(i) for i in range(len(self.names))], self.dialect.delimiter
        data = _single_spaces(chunk.text.encode()) if delimiter == " " else chunk.text.encode()
        # Arrow would keep quotes after a blank, and let an unclosed one swallow the rest of the block.
        if b'"' not in data or (data.count(b'"') % 2 == 0 and f'{delimiter} "'.encode() not in data):
            with suppress(pa.ArrowInvalid):
                table = pyarrow.csv.read_csv(
                    pa.BufferReader(data),
                    pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                    pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                    pyarrow.csv.ConvertOptions(
                        column_types=dict.fromkeys(names, pa.string()),
                        include_columns=list(map(str, columns)),
                    ),
                )
                if self.dialect.multiline or b'"' not in data or len(table) == len(re.findall(rb"[^\n]+", data)):
                    return {i: table[str(i)].combine_chunks() for i in columns}
        rows = []
        for line, cells in chunk.records():
            if len(cells) < len(names) or any(cell.strip() for cell in cells[len(names) :]):
                where = f"{self.path}, line {chunk.line(line)}"
                raise InputError(f"{where}: found {len(cells)} cells where the table has {len(names)}: {cells[:8]}")
            if any("\n" in cell and cell.count(delimiter) >= len(names) - 1 for cell in cells):
                raise InputError(f"{self.path}, line {chunk.line(line)}: a quote that opens here swallows later rows")
            rows.append(cells)
        return {i: pa.array([cells[i] for cells in rows], pa.string()) for i in columns}
