"""Batch prediction from files to a store or a table, in input order and out of core.

Queries are shuffled to their tiles, so each tile is opened once or a few times whatever the input order.
The answers are posted back to the batch that they came from.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dtl_dist.compiled import Array
from dtl_dist.errors import DataWarning
from dtl_dist.io import results
from dtl_dist.io.output import draft_of, refuse_existing, suffix_of, work_beside
from dtl_dist.io.source import Part, Source
from dtl_dist.stages import outputs, preflight
from dtl_dist.stages.job import senders_of
from dtl_dist.stages.publish import output_store
from dtl_dist.stages.runner import Runner
from dtl_dist.stages.sample import Sampler
from dtl_dist.store import arrays
from dtl_dist.store.lease import Claim
from dtl_dist.store.location import Location
from dtl_dist.store.workspace import Workspace

_QUERIES_PER_TASK = 2_000_000
_CHUNK_ROWS = 1 << 18
_CHUNKS_PER_TASK = 8


def _route(index: int, part: Part, space: Workspace, sampler: Sampler) -> list[dict[str, Any]]:
    records = []
    for number, batch in enumerate(part):
        key, routes = f"{index}-{number}", sampler.route(batch.X)
        space.post(
            f"queries/{key}",
            {t: {"X": batch.X.take(r, axis=0), "rows": r.astype(np.int32)} for t, r in routes.items()},
        )
        columns = []
        if batch.table is not None:
            is_text = bool(batch.table.schema.metadata)
            kinds = [
                results.narrowest_type(cells) if is_text and cells.type == pa.string() else cells.type
                for cells in batch.table.columns
            ]
            columns = list(zip(batch.table.column_names, kinds, batch.table.columns, strict=True))
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.table.schema) as stream:
                stream.write_table(batch.table)
            space.put(f"tables/{key}", stream=np.frombuffer(sink.getvalue(), np.uint8))
        records.append({
            "key": key,
            "rows": len(batch.X),
            "tiles": np.array([list(routes), list(map(len, routes.values()))], np.int32).T,
            "columns": [(name, kind, cells.null_count > 0) for name, kind, cells in columns],
        })  # fmt: skip
    return records


def _evaluate(index: int, work: tuple[int, list[tuple[int, str]]], space: Workspace, sampler: Sampler) -> int:
    """Returns how many queries have no answer."""
    tile, batches = work
    letters = [space.fetch(f"queries/{key}", tile) for _, key in batches]
    values = sampler.in_tile(tile, np.concatenate([letter["X"] for letter in letters]))
    pieces = np.split(values, np.cumsum([len(letter["rows"]) for letter in letters[:-1]], dtype=int))
    answers = zip(batches, letters, pieces, strict=True)
    space.post(f"answers/{index}", {batch: {"rows": x["rows"], "values": piece} for (batch, _), x, piece in answers})
    return int(np.isnan(values[:, 0]).sum())


@dataclass(frozen=True)
class _Answers:
    """Everything that a writer needs but the list of batches."""

    space: Workspace
    sampler: Sampler
    kept: list[tuple[str, Any, bool]]  # each input column's name, type and whether it has gaps
    has_gaps: bool

    def predictions(self, values: Array) -> dict[str, Any]:
        surface, header = self.sampler.surface, self.sampler.surface.header
        if header["kind"] == "regressor":
            return dict(zip(outputs.field_names(header), map(pa.array, values.T), strict=True))
        classes = pa.array(surface.classes.tolist())
        best = pa.array(outputs.likeliest(values), mask=np.isnan(values[:, 0]))
        chances = outputs.probabilities(values, header).T
        return {"prediction": classes.take(best)} | dict(
            zip(outputs.class_names(header), map(pa.array, chances), strict=True)
        )

    def table(self, batch: tuple[int, str, int, list[str]] | None, typed: bool = True) -> Any:
        """A batch's rows with their predictions; for None, no rows."""
        number, key, rows, senders = batch or (0, "", 0, [])
        values = np.full((rows, self.sampler.width), np.nan)
        for sender in senders:
            letter = self.space.fetch(sender, number)
            values[letter["rows"]] = letter["values"]
        added = self.predictions(values)
        columns = [pa.array([], kind) for _, kind, _ in self.kept]
        if batch and self.kept:
            columns = pa.ipc.open_stream(pa.py_buffer(self.space.array(f"tables/{key}", "stream"))).read_all().columns
        names: list[str] = []
        for name, _, _ in self.kept:
            while name in added or name in names:
                name += "_input"
            names.append(name)
        if typed:
            columns = [cells.cast(kind) for cells, (_, kind, _) in zip(columns, self.kept, strict=True)]
        return pa.table([*columns, *added.values()], [*names, *added])

    def arrays(self, table: Any) -> dict[str, Array]:
        """The table as Zarr holds it: no nulls, and several fields side by side."""
        gaps = [gap for *_, gap in self.kept] + [self.has_gaps] * (table.num_columns - len(self.kept))
        found: dict[str, Array] = {}
        for name, cells, gap in zip(table.column_names, table.columns, gaps, strict=True):
            if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_boolean(cells.type):
                values = (cells.cast(pa.float64()) if gap else cells).to_numpy()
            else:
                values = np.array(["" if x is None else str(x) for x in cells.to_pylist()], np.dtypes.StringDType())
            found[outputs.safe_name(name, found)] = values
        header = self.sampler.surface.header
        if header["kind"] == "regressor" and header["fields"] > 1:
            fields = [found.pop(name) for name in list(found)[-header["fields"] :]]
            if "prediction" in found:
                found[outputs.safe_name("prediction_input", found)] = found["prediction"]
            found["prediction"] = np.column_stack(fields)
        return found


def _answer(runner: Runner, space: Workspace, source: Source, sampler: Sampler) -> tuple[_Answers, list[Any]]:
    routed = runner.map("route queries", _route, source.parts, space, sampler, graph=source.graph)
    records = [record for part in routed for record in part]
    work: list[tuple[int, list[tuple[int, str]]]] = []
    filling: dict[int, tuple[int, int]] = {}  # each tile's latest task, and its queries so far
    for number, record in enumerate(records):
        for tile, count in record["tiles"].tolist():
            task, queries = filling.get(tile, (0, _QUERIES_PER_TASK))
            if queries + count > _QUERIES_PER_TASK:
                task, queries = len(work), 0
                work.append((tile, []))
            work[task][1].append((number, record["key"]))
            filling[tile] = task, queries + count
    work.sort(key=lambda task: task[0])
    missing = replace(runner, gpu=sampler.gpu).map("predict", _evaluate, work, space, sampler)
    space.drop("queries")
    senders = senders_of({f"answers/{i}": [n for n, _ in batches] for i, (_, batches) in enumerate(work)}, len(records))
    columns = zip(*(record["columns"] for record in records), strict=True)
    kept = [(c[0][0], results.common_type([kind for _, kind, _ in c]), any(gap for *_, gap in c)) for c in columns]
    unrouted = sum(record["rows"] - int(record["tiles"][:, 1].sum()) for record in records)
    batches = [(n, record["key"], record["rows"], senders[n]) for n, record in enumerate(records)]
    return _Answers(space, sampler, kept, unrouted + sum(missing) > 0), batches


def _write_chunks(_index: int, work: tuple[int, int, int, list[Any]], answers: _Answers, target: Location) -> None:
    start, stop, first, batches = work
    table = pa.concat_tables([answers.table(batch) for batch in batches]).slice(start - first, stop - start)
    for name, values in answers.arrays(table).items():
        arrays.write(target / name, slice(start, stop), values)


def _write_store(runner: Runner, answers: _Answers, batches: list[Any], target: Location) -> int:
    starts = np.cumsum([0, *(rows for _, _, rows, _ in batches)])
    total, work = int(starts[-1]), []
    chunk = max(1, min(total, _CHUNK_ROWS // answers.sampler.width))
    for name, empty in answers.arrays(answers.table(None)).items():
        shape = (total, *empty.shape[1:])
        arrays.create(target / name, shape, empty.dtype, ("row", "field")[: len(shape)], chunks=(chunk, *shape[1:]))
    for start in range(0, total, chunk * _CHUNKS_PER_TASK):
        stop = min(start + chunk * _CHUNKS_PER_TASK, total)
        first, last = np.searchsorted(starts, start, "right") - 1, np.searchsorted(starts, stop)
        work.append((start, stop, int(starts[first]), batches[first:last]))
    runner.map("write", _write_chunks, work, answers, target)
    return total


def _write_table(_index: int, batches: list[Any], answers: _Answers, output: Location, claim: Claim) -> int:
    is_csv = suffix_of(output) == ".csv"
    tables = (answers.table(batch, typed=not is_csv) for batch in batches or [None])
    with draft_of(output, claim) as draft:
        if is_csv:
            return results.write_csv(draft, tables)
        results.write_parquet(draft, tables)
    return 0


def predict_to(runner: Runner, sampler: Sampler, source: Source, output: Location, overwrite: bool) -> int:
    """Write a Zarr store, or the table that the output's suffix names. Returns the number of rows."""
    for path in source.files[:1] + source.files[1:][-1:]:
        preflight.check_visible(runner, Location(path))
    if suffix_of(output) in (".csv", ".parquet"):
        refuse_existing(output, overwrite)
        with work_beside(output) as (space, claim):
            preflight.check_shared(runner, space.folder, output)
            answers, batches = _answer(runner, space, source, sampler)
            (marked,) = runner.map("write", _write_table, [batches], answers, output, claim)
        if marked:
            message = f"{marked:,} cells of text begin like a formula; {output} has an apostrophe before each"
            warnings.warn(message, DataWarning, stacklevel=2)
        return sum(rows for _, _, rows, _ in batches)
    with output_store(runner, output, overwrite) as transaction:
        total = _write_store(runner, *_answer(runner, transaction.space, source, sampler), transaction.target)
        transaction.commit({"kind": "predictions", "rows": total, "model": sampler.surface.header.get("id")})
    return total
