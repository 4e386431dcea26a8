"""The rows of a batch prediction: the columns that are kept from the input, and those that the model adds."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dtl_dist.io.reading.vectors import geometry
from dtl_dist.io.source import Geometries
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.stages.prediction import outputs
from dtl_dist.stages.prediction.evaluate import Evaluator
from dtl_dist.stages.prediction.labels import bands_of
from dtl_dist.stages.prediction.quantities import gives_classes
from dtl_dist.stages.prediction.tables.routing import AnsweredBatch, KeptColumn
from dtl_dist.store.workspace import Workspace


def added_columns(evaluator: Evaluator, values: Array) -> dict[str, pa.Array]:
    header = evaluator.model.header
    if not gives_classes(header, evaluator.columns):
        return {column.name: pa.array(cells) for column, cells in zip(evaluator.columns, values.T, strict=True)}
    classes = pa.array(outputs.class_labels(header).tolist())
    best = pa.array(outputs.likeliest(values), mask=np.isnan(values[:, 0]))
    chances = map(pa.array, outputs.probabilities(values, header).T)
    return {"prediction": classes.take(best)} | dict(zip(outputs.class_names(header), chances, strict=True))


@dataclass(frozen=True)
class Answers:
    """Everything that a writer needs but the list of batches."""

    space: Workspace
    evaluator: Evaluator
    kept: list[KeptColumn]
    has_blanks: bool
    geometries: Geometries | None
    crs: str | None  # of the queries, if all state the same
    residual: str | None  # the name of a column for the observed value less the prediction

    def attributes(self) -> dict[str, dict[str, str]]:
        """Return the unit, calendar and direction of each column of ``table``. Times that keep their type need none."""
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

    def table(self, batch: AnsweredBatch | None, typed: bool = True) -> pa.Table:
        """Return a batch's rows with their predictions; for None, no rows."""
        batch = batch or AnsweredBatch("", 0, [])
        values = np.full((batch.rows, self.evaluator.width), np.nan)
        for part in self.space.read(batch.answers):
            values[part["rows"]] = part["values"]
        added = added_columns(self.evaluator, values)
        has_kept = batch.key and (self.kept or self.residual is not None)
        kept = self.space.get(f"kept/{batch.key}") if has_kept else {}
        if self.residual is not None:
            added[self.residual] = pa.array(kept.get("observed", values)[:, 0] - values[:, 0])
        columns = [pa.array([], column.type) for column in self.kept]
        if "table" in kept:
            columns = pa.ipc.open_stream(pa.py_buffer(kept["table"])).read_all().columns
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
        """Return the table as Zarr holds it: no nulls, and several fields side by side."""
        blanks = [column.has_blanks for column in self.kept] + [self.has_blanks] * (table.num_columns - len(self.kept))
        found: dict[str, Array] = {}
        table = self.with_text_geometry(table)
        for name, cells, blank in zip(table.column_names, table.columns, blanks, strict=True):
            if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_boolean(cells.type):
                values = (cells.cast(pa.float64()) if blank else cells).to_numpy()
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
