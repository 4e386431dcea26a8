"""Tables of predictions, written as CSV or Parquet."""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress

import pyarrow as pa
import pyarrow.compute as pc

from dtl_dist.io.source import Geometries
from dtl_dist.io.writing.output import Draft

_FORMULA = r"^[\s]*[=+\-@]|^[\t\r]"
_NUMBER = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$"


def narrowest_type(cells: pa.Array) -> pa.DataType:
    """Find a numeric type for a column that was read as text, if that loses nothing. Codes such as 007 stay text."""
    if cells.null_count == len(cells):
        return pa.null()
    if not pc.any(pc.match_substring_regex(cells, r"^[-+]?0[\dxX]")).as_py():
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.int64()).type
        if not pc.any(pc.match_substring_regex(cells, r"^[-+]?\d{16,}$")).as_py():
            with suppress(pa.ArrowInvalid):
                return cells.cast(pa.float64()).type
    return pa.string()


def common_type(kinds: list[pa.DataType]) -> pa.DataType:
    known = {kind for kind in kinds if kind != pa.null()}
    if len(known) == 1:
        return known.pop()
    return pa.float64() if all(pa.types.is_integer(k) or pa.types.is_floating(k) for k in known) else pa.string()


def _as_text(cells: pa.Array) -> tuple[pa.Array, int]:
    """An apostrophe keeps a spreadsheet from running a cell as a formula. Returns how many got one."""
    risky = pc.and_(pc.match_substring_regex(cells, _FORMULA), pc.invert(pc.match_substring_regex(cells, _NUMBER)))
    marked = pc.binary_join_element_wise("'", cells.cast(pa.string()), "")
    return pc.if_else(risky, marked, cells.cast(pa.string())), pc.sum(risky).as_py() or 0


def _bytes_as_text(cell: bytes | None) -> str | None:
    try:
        return None if cell is None else cell.decode()
    except UnicodeDecodeError as error:
        return error.object.hex()


def _quoted(cells: pa.Array) -> pa.Array:
    wrapped = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(cells, r'[",;\t\r\n]'), wrapped, cells).fill_null("")


def write_csv(draft: Draft, tables: Iterable[pa.Table]) -> int:
    """Write CSV in UTF-8, with an empty cell for NaN. Returns the number of cells that were marked as text."""
    marked = 0
    first = True
    with open(draft.path, "w", encoding="utf-8", newline="") as file:
        for table in tables:
            if first:
                names, marked = _as_text(pa.array(table.column_names))
                file.write(",".join(_quoted(names).to_pylist()) + "\n")
                first = False
            columns = []
            for cells in table.columns:
                if pa.types.is_floating(cells.type):
                    cells = pc.if_else(pc.is_nan(cells), None, cells)
                if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
                    columns.append(cells.cast(pa.string()).fill_null(""))
                    continue
                if pa.types.is_binary(cells.type) or pa.types.is_large_binary(cells.type):
                    cells = pa.array([_bytes_as_text(cell) for cell in cells.to_pylist()], pa.string())
                if pa.types.is_nested(cells.type):
                    cells = pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())
                cells, count = _as_text(cells.cast(pa.string()))
                columns.append(_quoted(cells))
                marked += count
            lines = pc.binary_join_element_wise(*columns, ",").to_pylist()
            file.writelines((line or '""') + "\n" for line in lines)  # a blank line would not count as a row
        size = file.tell()
    draft.is_whole = lambda: os.path.getsize(draft.path) == size
    return marked


def write_parquet(
    draft: Draft, tables: Iterable[pa.Table], geometries: Geometries | None = None, crs: str | None = None,
    attributes: Mapping[str, dict[str, str]] | None = None,
) -> None:  # fmt: skip
    """Write GeoParquet if there are geometries. ``attributes``, such as units, go in the metadata of their columns."""
    import pyarrow.parquet as pq

    rows = 0
    with ExitStack() as stack:
        writer = None
        for table in tables:
            fields = [field.with_metadata((attributes or {}).get(field.name, {})) for field in table.schema]
            table = pa.table(table.columns, schema=pa.schema(fields, {"crs_wkt": crs} if crs else None))
            if geometries is not None:
                geo = {"version": "1.1.0", "primary_column": geometries.primary, "columns": geometries.columns}
                table = table.replace_schema_metadata({"geo": json.dumps(geo)})
            writer = writer or stack.enter_context(pq.ParquetWriter(draft.path, table.schema))
            writer.write_table(table)
            rows += len(table)
    draft.is_whole = lambda: pq.read_metadata(draft.path).num_rows == rows
