"""Users' files as a source of rows: find them, tell their format, and pick the columns."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dtl_dist.compiled import Array
from dtl_dist.errors import InputError
from dtl_dist.io.binary import LidarTable, NpyTable, ParquetTable
from dtl_dist.io.source import Batch, Source
from dtl_dist.io.table import Chunk, ReadOptions, Table, fold
from dtl_dist.io.text import TextTable
from dtl_dist.io.variables import DatasetTable, open_zarr
from dtl_dist.store.location import Location, checked_path, file_system, is_url
from dtl_dist.store.transaction import WORK, read_header

_ZARR_MARKS = {"zarr.json", ".zarray", ".zgroup"}


def _natural(path: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))]


def find_files(patterns: Sequence[str]) -> list[str]:
    """The matches of each pattern, with part-2 before part-10. A plain folder stands for the files in it."""
    paths = []
    for pattern in map(checked_path, patterns):
        found = [pattern] if Location(pattern).exists() else []
        if not found and glob.has_magic(pattern):
            fs, path = file_system(pattern)
            found = sorted((fs.unstrip_protocol(f) if is_url(pattern) else f for f in fs.glob(path)), key=_natural)
        if not found:
            raise InputError(f"no file matches {pattern}" if glob.has_magic(pattern) else f"{pattern} does not exist")
        for path in found:
            names = [] if Location(path).is_file() else Location(path).names()
            if WORK in names and "zarr.json" not in names:
                read_header(Location(path))
            if Location(path).is_file() or _ZARR_MARKS & set(names):
                paths.append(path)
                continue
            inside = sorted((f"{path}/{name}" for name in names if not name.startswith((".", "_"))), key=_natural)
            if not inside:
                raise InputError(f"the folder {path} is empty")
            paths += find_files(inside)
    return paths


@contextmanager
def _blaming(path: str) -> Iterator[None]:
    """Each library has its own errors for a broken file."""
    try:
        yield
    except (InputError, MemoryError, ConnectionError, TimeoutError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {path}: {type(error).__name__}: {error}") from error


def open_table(path: str, options: ReadOptions) -> Table:
    """The format is told by the contents, whatever the name says."""
    with _blaming(path):
        magic = Location(path).read(0, 8) if Location(path).is_file() else None
        if magic is not None and magic.startswith(b"LASF"):
            return LidarTable(path, options)
        if options.classes is not None:
            raise InputError(f"--classes picks lidar points, but {path} is not a LAS or LAZ file")
        if magic is None:
            return open_zarr(path)
        if magic.startswith(b"PAR1"):
            return ParquetTable(path)
        if magic.startswith(b"\x93NUMPY"):
            return NpyTable(path)
        if magic.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
            return DatasetTable(path, False)
        return TextTable(path, options)


def _label_array(labels: Any) -> tuple[Array, Array]:
    """Which cells hold a label, and those labels. Whole numbers become integers."""
    present = np.asarray(labels.is_valid().to_numpy(zero_copy_only=False))
    if pa.types.is_floating(labels.type):
        present = present & ~np.isnan(labels.to_numpy(zero_copy_only=False))
    values = labels.filter(pa.array(present)).to_numpy(zero_copy_only=False)
    if values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values == np.round(values)).all():
        values = values.astype(np.int64)
    return present, values.astype(str) if values.dtype == object else values


@dataclass(frozen=True)
class _FilePart:
    table: Table
    piece: Any
    features: list[int]
    targets: list[int]
    weight: list[int]
    labels: bool
    kept: list[int] | None  # for queries, which keep every row and these columns

    def __iter__(self) -> Iterator[Batch]:
        columns = sorted({*self.features, *self.targets, *self.weight, *(self.kept or [])})
        with _blaming(self.table.path):
            for chunk in self.table.read(self.piece, columns):
                yield self._training(chunk) if self.kept is None else self._queries(chunk, self.kept)

    def _queries(self, chunk: Chunk, kept: list[int]) -> Batch:
        table = pa.table([chunk.kept(i) for i in kept], [self.table.names[i] for i in kept]) if kept else None
        if table is not None and isinstance(self.table, TextTable):
            table = table.replace_schema_metadata({"text": "yes"})
        return Batch(np.column_stack([chunk.numbers(i) for i in self.features]), table=table)

    def _training(self, chunk: Chunk) -> Batch:
        columns = self.features + self.weight + ([] if self.labels else self.targets)
        numbers = {i: chunk.numbers(i) for i in columns}
        full = np.ones(len(numbers[columns[0]]), bool)
        for i, values in numbers.items():
            bad = np.isinf(values) | (values < 0) if i in self.weight else np.isinf(values)
            if bad.any():
                row = int(np.argmax(bad))
                fault = "infinite" if np.isinf(values[row]) else "a negative weight"
                raise InputError(f"{chunk.place(row, i)}: {values[row]} is {fault}")
            full &= ~np.isnan(values)
        y = None
        if self.labels:
            present, y = _label_array(chunk.labels(self.targets[0]))
            y, full = y[full[present]], full & present

        def matrix(chosen: list[int]) -> Array:
            return np.column_stack([numbers[i] if full.all() else numbers[i][full] for i in chosen])

        if self.targets and not self.labels:
            y = matrix(self.targets)
        weight = matrix(self.weight)[:, 0] if self.weight else None
        return Batch(matrix(self.features), y, weight, int((~full).sum()))


def _source(tables: list[Table], parts: list[_FilePart], features: list[int], targets: list[int]) -> Source:
    first, names = tables[0], [tables[0].names[i] for i in features]
    systems = {table.crs: table.path for table in tables if table.crs}
    if len(systems) > 1:
        from pyproj import CRS

        for crs, path in systems.items():
            if CRS(crs) != CRS(next(iter(systems))):
                raise InputError(f"{path} and {next(iter(systems.values()))} have different coordinate systems")
    horizontal = names[:2] == ["x", "y"] or not isinstance(first, LidarTable)
    return Source(
        parts,
        names,
        [first.names[i] for i in targets],
        named=first.named,
        vector=len(targets) == 1,
        files=[table.path for table in tables],
        crs=next(iter(systems), None) if horizontal else None,
    )


def training_source(
    patterns: Sequence[str], options: ReadOptions, features: Sequence[str] | None, targets: Sequence[str],
    weight: str | None = None, labels: bool = False,
) -> Source:  # fmt: skip
    """Without ``features``: x and y of lidar, and otherwise every column that has no other use."""
    weights = [] if weight is None else [weight]
    options = replace(options, wanted=(*(features or ()), *targets, *weights))
    if labels and len(targets) != 1:
        raise InputError("a classifier takes one target column")
    tables, parts, chosen = [open_table(path, options) for path in find_files(patterns)], [], []
    for table in tables:
        y, w = [table.find(name) for name in targets], [table.find(name) for name in weights]
        if features is None:
            rest = [name for i, name in enumerate(table.names) if i not in y + w]
            features = ["x", "y"] if isinstance(table, LidarTable) else rest
        x = [table.find(name) for name in features]
        if not x:
            raise InputError(f"{table.path} has no column left to be a feature")
        if len(set(x + y)) < len(x + y):
            raise InputError(f"a column is chosen twice among the features {list(features)} and target {list(targets)}")
        parts += [_FilePart(table, piece, x, y, w, labels, None) for piece in table.pieces(x + y + w)]
        chosen.append((x, y))
    return _source(tables, parts, *chosen[0])


def query_source(
    patterns: Sequence[str], options: ReadOptions, features: Sequence[str] | None, fitted: list[str], named: bool
) -> Source:
    """Without ``features``: the ``fitted`` columns or, if one side has no names and the count fits, all in order."""
    options = replace(options, wanted=tuple(features or fitted))
    tables, parts, chosen = [open_table(path, options) for path in find_files(patterns)], [], []
    if features is not None and len(features) != len(fitted):
        raise InputError(f"the model has {len(fitted)} features {fitted}, but {len(features)} were given")
    for table in tables:
        try:
            x = [table.find(name) for name in features or fitted]
        except InputError as error:
            if features is not None or len(table.names) != len(fitted) or (named and table.named):
                raise InputError(f"{error}. Choose the columns for {fitted} with --features") from None
            x = list(range(len(fitted)))
        kept = table.others(x)
        chosen.append((x, [table.names[i] for i in kept]))
        if list(map(fold, chosen[-1][1])) != list(map(fold, chosen[0][1])):
            raise InputError(f"{table.path} and {tables[0].path} have different columns; predict them separately")
        parts += [_FilePart(table, piece, x, [], [], False, kept) for piece in table.pieces(x)]
    return _source(tables, parts, chosen[0][0], [])
