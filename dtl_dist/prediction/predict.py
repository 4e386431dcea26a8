"""Batch prediction from files to a store or a table, in input order and out of core.

Queries are shuffled to their tiles, so each tile is opened once or a few times whatever the input order.
The answers are sent back to the batch that they came from.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dtl_dist.errors import DataWarning
from dtl_dist.io.geo.axes import warn_of_unplaced
from dtl_dist.io.meanings import Meaning
from dtl_dist.io.reading.table import Geometries
from dtl_dist.io.reading.vectors import geometry
from dtl_dist.io.source import Part, Source
from dtl_dist.io.writing import results
from dtl_dist.io.writing.output import draft_of, refuse_existing, suffix_of, work_beside
from dtl_dist.jit.compiled import Array
from dtl_dist.model.publish import output_store
from dtl_dist.prediction import outputs
from dtl_dist.prediction.evaluate import Evaluator
from dtl_dist.prediction.labels import bands_of
from dtl_dist.runtime import preflight
from dtl_dist.runtime.job import senders_of
from dtl_dist.runtime.runner import Runner
from dtl_dist.store import arrays
from dtl_dist.store.lease import Claim
from dtl_dist.store.location import Location
from dtl_dist.store.workspace import Workspace

if TYPE_CHECKING:
    from dtl_dist.io.writing.clouds import Cloud

_QUERIES_PER_TASK = 2_000_000
_CHUNK_ROWS = 1 << 18
_CHUNKS_PER_TASK = 8
CLOUDS = (".las", ".laz")


@dataclass(frozen=True)
class _KeptColumn:
    """One that the output repeats from the input."""

    name: str
    type: pa.DataType
    has_gaps: bool
    meaning: Meaning = Meaning()


@dataclass(frozen=True)
class _Routed:
    """A batch of queries, once they are on their way to their tiles."""

    key: str
    rows: int
    counts: Array  # (tiles, 2): each tile that gets some, and how many
    columns: list[_KeptColumn]
    unplaced: int  # rows that cannot be reprojected


@dataclass(frozen=True)
class _Answered:
    number: int  # of the batch, in input order
    key: str
    rows: int
    senders: list[str]  # the bundles that hold its answers


@dataclass(frozen=True)
class _TileWork:
    tile: int
    batches: dict[int, str]  # the key of each number


@dataclass(frozen=True)
class _Chunks:
    """Whole chunks of the output store, and the batches that they span."""

    start: int
    stop: int
    first_row: int  # of the first batch
    batches: list[_Answered]


def _keep_columns(space: Workspace, key: str, table: pa.Table) -> list[_KeptColumn]:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    space.put(f"tables/{key}", stream=np.frombuffer(sink.getvalue(), np.uint8))
    columns = []
    for name, cells in zip(table.column_names, table.columns, strict=True):
        is_text = bool(table.schema.metadata) and cells.type == pa.string()
        columns.append(
            _KeptColumn(name, results.narrowest_type(cells) if is_text else cells.type, cells.null_count > 0)
        )
    return columns


def _route(index: int, part: Part, space: Workspace, evaluator: Evaluator) -> list[_Routed]:
    records = []
    for number, batch in enumerate(part):
        key = f"{index}-{number}"
        routes = evaluator.route(batch.X)
        parts = {
            tile: {"X": batch.X.take(rows, axis=0), "rows": rows.astype(np.int32)} for tile, rows in routes.items()
        }
        space.put_parts(f"queries/{key}", parts)
        counts = np.array([list(routes), list(map(len, routes.values()))], np.int32).T
        columns = [] if batch.table is None else _keep_columns(space, key, batch.table)
        if batch.y is not None:
            space.put(f"observed/{key}", y=batch.y)
        records.append(_Routed(key, len(batch.X), counts, columns, batch.tally.unplaced))
    return records


def _evaluate(index: int, work: _TileWork, space: Workspace, evaluator: Evaluator) -> int:
    """Returns how many queries have no answer."""
    parts = [space.get_part(f"queries/{key}", work.tile) for key in work.batches.values()]
    values = evaluator.in_tile(work.tile, np.concatenate([part["X"] for part in parts]))[0]
    pieces = np.split(values, np.cumsum([len(part["rows"]) for part in parts[:-1]], dtype=int))
    answers = zip(work.batches, parts, pieces, strict=True)
    space.put_parts(f"answers/{index}", {n: {"rows": part["rows"], "values": piece} for n, part, piece in answers})
    return int(np.isnan(values[:, 0]).sum())


def _predictions(evaluator: Evaluator, values: Array) -> dict[str, pa.Array]:
    """The columns that output gains."""
    header = evaluator.model.header
    if header.kind == "regressor":
        return {column.name: pa.array(cells) for column, cells in zip(evaluator.columns, values.T, strict=True)}
    classes = pa.array(outputs.class_labels(header).tolist())
    best = pa.array(outputs.likeliest(values), mask=np.isnan(values[:, 0]))
    chances = map(pa.array, outputs.probabilities(values, header).T)
    return {"prediction": classes.take(best)} | dict(zip(outputs.class_names(header), chances, strict=True))


@dataclass(frozen=True)
class _Answers:
    """Everything that a writer needs but the list of batches."""

    space: Workspace
    evaluator: Evaluator
    kept: list[_KeptColumn]
    has_gaps: bool
    geometries: Geometries | None
    crs: str | None  # of the queries, if all state the same
    residual: str | None  # the name of a column for the observed value less the prediction

    def attributes(self) -> dict[str, dict[str, str]]:
        """The unit, calendar and direction of each column of ``table``. Times that keep their type need none."""
        names = self.table(None).column_names
        is_plain = [pa.types.is_integer(column.type) or pa.types.is_floating(column.type) for column in self.kept]
        kept = [
            column.meaning.as_attributes() if flag else {} for column, flag in zip(self.kept, is_plain, strict=True)
        ]
        added = [band.attributes for band in bands_of(self.evaluator.model.header, self.evaluator.columns)]
        keys = "units", "calendar", "positive", "gps_time"
        return {
            name: {k: v for k, v in each.items() if k in keys} for name, each in zip(names, kept + added, strict=False)
        }

    def table(self, batch: _Answered | None, typed: bool = True) -> pa.Table:
        """A batch's rows with their predictions; for None, no rows."""
        batch = batch or _Answered(0, "", 0, [])
        values = np.full((batch.rows, self.evaluator.width), np.nan)
        for sender in batch.senders:
            part = self.space.get_part(sender, batch.number)
            values[part["rows"]] = part["values"]
        added = _predictions(self.evaluator, values)
        if self.residual is not None:
            observed = self.space.array(f"observed/{batch.key}", "y") if batch.key else values
            added[self.residual] = pa.array(observed[:, 0] - values[:, 0])
        columns = [pa.array([], column.type) for column in self.kept]
        if batch.key and self.kept:
            stream = pa.py_buffer(self.space.array(f"tables/{batch.key}", "stream"))
            columns = pa.ipc.open_stream(stream).read_all().columns
        names: list[str] = []
        for name in (column.name for column in self.kept):
            while name in added or name in names:
                name += "_input"
            names.append(name)
        if typed:
            columns = [cells.cast(column.type) for cells, column in zip(columns, self.kept, strict=True)]
        return pa.table([*columns, *added.values()], [*names, *added])

    def with_text_geometry(self, table: pa.Table) -> pa.Table:
        for name, facts in self.geometries.columns.items() if self.geometries and self.kept else ():
            text = geometry.as_text(table[name], str(facts["encoding"]))
            table = table.set_column(table.column_names.index(name), name, text)
        return table

    def arrays(self, table: pa.Table) -> dict[str, Array]:
        """The table as Zarr holds it: no nulls, and several fields side by side."""
        gaps = [column.has_gaps for column in self.kept] + [self.has_gaps] * (table.num_columns - len(self.kept))
        found: dict[str, Array] = {}
        table = self.with_text_geometry(table)
        for name, cells, gap in zip(table.column_names, table.columns, gaps, strict=True):
            if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_boolean(cells.type):
                values = (cells.cast(pa.float64()) if gap else cells).to_numpy()
            else:
                values = np.array(["" if x is None else str(x) for x in cells.to_pylist()], np.dtypes.StringDType())
            found[outputs.safe_name(name, found)] = values
        header = self.evaluator.model.header
        if header.kind == "regressor" and header.fit.fields > 1:
            blocks: dict[str, list[Array]] = {}
            for column, name in zip(self.evaluator.columns, list(found)[len(self.kept) :], strict=True):
                blocks.setdefault(column.quantity, []).append(found.pop(name))
            for name, block in blocks.items():
                if name in found:
                    found[outputs.safe_name(f"{name}_input", found)] = found[name]
                found[name] = np.column_stack(block)
        return found


def _tile_work(records: list[_Routed]) -> list[_TileWork]:
    """Each tile's queries, in tasks of a bounded size."""
    tasks: list[_TileWork] = []
    latest: dict[int, _TileWork] = {}
    queries: dict[int, int] = {}  # in each tile's latest task
    for number, record in enumerate(records):
        for tile, count in record.counts.tolist():
            if tile not in latest or queries[tile] + count > _QUERIES_PER_TASK:
                latest[tile] = _TileWork(tile, {})
                queries[tile] = 0
                tasks.append(latest[tile])
            latest[tile].batches[number] = record.key
            queries[tile] += count
    return sorted(tasks, key=lambda task: task.tile)


def _answer(
    runner: Runner, space: Workspace, source: Source, evaluator: Evaluator, residual: str | None
) -> tuple[_Answers, list[_Answered]]:
    routed = runner.map("route queries", _route, source.parts, space, evaluator, graph=source.graph)
    records = [record for part in routed for record in part]
    warn_of_unplaced(sum(record.unplaced for record in records), "queries")
    work = _tile_work(records)
    missing = replace(runner, gpu=evaluator.gpu).map("predict", _evaluate, work, space, evaluator)
    space.drop("queries")

    senders = senders_of({f"answers/{i}": list(task.batches) for i, task in enumerate(work)}, len(records))
    kept = []
    for alike in zip(*(record.columns for record in records), strict=True):
        common = results.common_type([column.type for column in alike])
        meaning = source.meanings.get(alike[0].name, Meaning())
        kept.append(_KeptColumn(alike[0].name, common, any(column.has_gaps for column in alike), meaning))
    unrouted = sum(record.rows - int(record.counts[:, 1].sum()) for record in records)
    batches = [_Answered(n, record.key, record.rows, senders[n]) for n, record in enumerate(records)]
    return _Answers(
        space, evaluator, kept, unrouted + sum(missing) > 0, source.geometries, source.crs, residual
    ), batches


def _write_chunks(_index: int, work: _Chunks, answers: _Answers, target: Location) -> None:
    table = pa.concat_tables([answers.table(batch) for batch in work.batches])
    table = table.slice(work.start - work.first_row, work.stop - work.start)
    for name, values in answers.arrays(table).items():
        arrays.write(target / name, slice(work.start, work.stop), values)


def _write_store(runner: Runner, answers: _Answers, batches: list[_Answered], target: Location) -> int:
    starts = np.cumsum([0, *(batch.rows for batch in batches)])
    total = int(starts[-1])
    work = []
    chunk = max(1, min(total, _CHUNK_ROWS // answers.evaluator.width))
    attributes = {outputs.safe_name(name, ()): each for name, each in answers.attributes().items()}
    for name, empty in answers.arrays(answers.table(None)).items():
        shape = (total, *empty.shape[1:])
        dimensions = ("row", "field")[: len(shape)]
        stated = attributes.get(name) if len(shape) == 1 else None
        arrays.create(target / name, shape, empty.dtype, dimensions, stated, (chunk, *shape[1:]))
    for start in range(0, total, chunk * _CHUNKS_PER_TASK):
        stop = min(start + chunk * _CHUNKS_PER_TASK, total)
        first = np.searchsorted(starts, start, "right") - 1
        last = np.searchsorted(starts, stop)
        work.append(_Chunks(start, stop, int(starts[first]), batches[first:last]))
    runner.map("write", _write_chunks, work, answers, target)
    return total


def _write_table(
    _index: int, batches: list[_Answered], answers: _Answers, output: Location, claim: Claim, cloud: Cloud | None
) -> int:
    suffix = suffix_of(output)
    tables = (answers.table(batch, typed=suffix != ".csv") for batch in batches) if batches else [answers.table(None)]
    with draft_of(output, claim) as draft:
        if suffix == ".csv":
            return results.write_csv(draft, map(answers.with_text_geometry, tables))
        if cloud is not None:
            from dtl_dist.io.writing.clouds import write_cloud

            write_cloud(draft, cloud, tables)
        else:
            results.write_parquet(draft, tables, answers.geometries, answers.crs, answers.attributes())
    return 0


def _plan_cloud(evaluator: Evaluator, source: Source, residual: str | None) -> Cloud:
    from dtl_dist.io.writing.clouds import Cloud

    added = _predictions(evaluator, np.empty((0, evaluator.width)))
    if residual is not None:
        added[residual] = pa.array([], pa.float64())
    return Cloud.checked(source.files, source.crs, pa.table(added).schema)


def predict_to(
    runner: Runner, evaluator: Evaluator, source: Source, output: Location, overwrite: bool, residual: str | None = None
) -> int:
    """Write a Zarr store, or the file that the output's suffix names. Returns the number of rows."""
    preflight.check_inputs(runner, source.files)
    if suffix_of(output) in (".csv", ".parquet", *CLOUDS):
        refuse_existing(output, overwrite)
        cloud = _plan_cloud(evaluator, source, residual) if suffix_of(output) in CLOUDS else None
        with work_beside(output) as (space, claim):
            preflight.check_shared(runner, space.folder, output)
            answers, batches = _answer(runner, space, source, evaluator, residual)
            (marked,) = runner.map("write", _write_table, [batches], answers, output, claim, cloud)
        if marked:
            message = f"{marked:,} cells of text begin like a formula; {output} has an apostrophe before each"
            warnings.warn(message, DataWarning, stacklevel=2)
        return sum(batch.rows for batch in batches)
    with output_store(runner, output, overwrite) as transaction:
        total = _write_store(
            runner, *_answer(runner, transaction.space, source, evaluator, residual), transaction.target
        )
        header = {"kind": "predictions", "rows": total, "model": evaluator.model.header.id}
        transaction.commit(header, {"crs_wkt": source.crs} if source.crs else {})
    return total
