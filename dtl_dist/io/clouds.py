"""Lidar points written again as LAS or LAZ, each record byte for byte, with extra dimensions after it."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain

import laspy
import numpy as np
import pyarrow as pa

from dtl_dist.errors import InputError
from dtl_dist.io.formats.lidar import RECORD, read_header
from dtl_dist.io.output import Draft
from dtl_dist.store.workspace import checksum

_LONGEST_NAME = 32  # bytes


def _header_with(template: str, names: list[str]) -> laspy.LasHeader:
    header = read_header(template)
    # The index of a COPC file would point at the wrong bytes.
    for records in (header.vlrs, header.evlrs or []):
        records[:] = [record for record in records if record.user_id not in ("copc", "laszip encoded")]
    earlier = list(header.point_format.extra_dimensions)
    taken = {*names, *header.point_format.dimension_names}
    kept = []
    for each in earlier if any(each.name in names for each in earlier) else ():
        name = each.name
        while each.name in names and name in taken:
            name += "_input"
        kept.append(laspy.ExtraBytesParams(name, each.type_str(), each.description, each.offsets, each.scales))
    if kept:
        header.remove_extra_dims([each.name for each in earlier])
    header.add_extra_dims(kept + [laspy.ExtraBytesParams(name, "f8") for name in names])
    return header


def write_cloud(draft: Draft, template: str, tables: Iterable[pa.Table]) -> None:
    """Each table has the column of records, and then those to add. There is at least one."""
    tables = iter(tables)
    first = next(tables)
    names = [name for name in first.column_names if name != RECORD]
    for name in names:
        if len(name.encode()) > _LONGEST_NAME or pa.types.is_string(first[name].type):
            raise InputError(f"LAS holds numbers under names of up to {_LONGEST_NAME} bytes, and so not {name!r}")
    header = _header_with(template, names)
    written = []
    with laspy.open(draft.path, "w", header=header, do_compress=draft.path.endswith(".laz")) as writer:
        for table in filter(len, chain([first], tables)):
            records = table[RECORD].combine_chunks()
            raw = np.frombuffer(records.buffers()[1], np.uint8).reshape(-1, records.type.byte_width)
            added = np.column_stack([table[name].cast(pa.float64()).to_numpy() for name in names])
            rows = np.hstack([raw[records.offset :][: len(table)], added.astype("<f8").view(np.uint8)]).ravel()
            writer.write_points(laspy.PackedPointRecord(rows.view(header.point_format.dtype()), header.point_format))
            written.append((len(table), checksum(rows)))
        if header.evlrs:
            writer.write_evlrs(header.evlrs)

    def is_whole() -> bool:
        with laspy.open(draft.path) as reader:
            found = [(count, checksum(reader.read_points(count).array.view(np.uint8))) for count, _ in written]
            is_counted = reader.header.point_count == sum(count for count, _ in written)
            return found == written and is_counted and len(reader.evlrs or []) == len(header.evlrs or [])

    draft.is_whole = is_whole
