"""Lidar points written again as LAS or LAZ, each record byte for byte, with extra dimensions after it."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import laspy
import numpy as np
import pyarrow as pa
from laspy.vlrs.geotiff import create_geotiff_projection_vlrs
from laspy.vlrs.vlrlist import VLRList
from pyproj import CRS
from pyproj.exceptions import ProjError

from dtl_dist.errors import InputError, warn
from dtl_dist.io.geo import crs as systems
from dtl_dist.io.geo import geokeys
from dtl_dist.io.reading.clouds import extra_bytes
from dtl_dist.io.reading.clouds.lidar import RECORD, has_waveforms, projection_of, read_header
from dtl_dist.io.writing.output import Draft
from dtl_dist.store.bundles import checksum
from dtl_dist.store.location import Location

_LONGEST_NAME = 32  # bytes
_WAVEFORMS = ("LASF_Spec", 65535)
_LAST_LEGACY_FORMAT = 5
# Where the header has what laspy leaves stale or at 0.
_LEGACY_COUNTS_AT = 107
_WAVEFORMS_AT = 227
_EXTENDED_RECORDS_AT = 235


@dataclass(frozen=True)
class Cloud:
    """What a LAS or LAZ output is made of."""

    files: Sequence[str]  # whose points it repeats; the first gives the header
    crs: str | None
    names: list[str]  # of the dimensions to add

    @classmethod
    def checked(cls, files: Sequence[str], crs: str | None, added: pa.Schema) -> Cloud:
        """Refuse, before any work is done, what LAS cannot hold."""
        header = read_header(files[0])
        plain = laspy.PointFormat(header.point_format.id)
        standard = {name.lower() for name in [*plain.dimension_names, *plain.dtype().names]}
        for field in added:
            if len(field.name.encode()) > _LONGEST_NAME or pa.types.is_string(field.type):
                raise InputError(
                    f"LAS holds numbers under names of up to {_LONGEST_NAME} bytes, and so not {field.name!r}"
                )
            if field.name.lower() in standard:
                raise InputError(f"every LAS point has a field {field.name!r} already; choose another name")
        if header.global_encoding.waveform_data_packets_external:
            warn(f"the waveforms beside {files[0]} are not copied to the output")
        return cls(files, crs, added.names)


def _state_crs(header: laspy.LasHeader, wkt: str) -> None:
    """Put the system into the header, unless its own records say as much."""
    crs = CRS(wkt)
    own = geokeys.of_records(projection_of(header)).crs
    if own is not None and systems.same_system(CRS(own), crs) and systems.detail(CRS(own)) >= systems.detail(crs):
        return
    for records in (header.vlrs, header.evlrs or []):
        records[:] = [each for each in records if each.user_id != "LASF_Projection" and each.record_id != geokeys.WKT]
    with suppress(ProjError):  # LAS names the first version of WKT, which cannot hold every system
        wkt = crs.to_wkt("WKT1_GDAL")
    header.vlrs.append(laspy.VLR("LASF_Projection", geokeys.WKT, "OGC WKT", wkt.encode() + b"\0"))
    plane = systems.horizontal(crs)
    if header.version.minor >= 4:
        header.global_encoding.wkt = True
    elif (code := plane.to_epsg()) is not None:  # readers of the earlier versions look for keys
        header.vlrs.extend(create_geotiff_projection_vlrs(CRS.from_epsg(code)))


def _header_of(cloud: Cloud) -> laspy.LasHeader:
    """Return the header of the first file, without the records that would be stale."""
    header = read_header(cloud.files[0])
    if header.version.minor == 0:  # laspy does not write 1.0, whose points are those of 1.1
        header.version = laspy.header.Version(1, 1)
    if len(cloud.files) > 1:
        header.file_source_id = 0
    header.global_encoding.waveform_data_packets_external = False
    for records in (header.vlrs, header.evlrs or []):
        # The index of a COPC file would point at the wrong bytes.
        records[:] = [each for each in records if each.user_id not in ("copc", "laszip encoded")]
        records[:] = [each for each in records if (each.user_id, each.record_id) != extra_bytes.RECORD_ID]
    if cloud.crs is not None:
        _state_crs(header, cloud.crs)
    return header


def _extended_records(header: laspy.LasHeader, path: str) -> list[laspy.VLR]:
    """Read the extended records, with the waveforms, which in LAS 1.3 only the header's pointer leads to."""
    records = list(header.evlrs or [])
    if has_waveforms(header) and not any((each.user_id, each.record_id) == _WAVEFORMS for each in records):
        with Location(path).open() as file:
            file.seek(header.start_of_waveform_data_packet_record)
            if file.read(20)[2:] == struct.pack("<16sH", _WAVEFORMS[0].encode(), _WAVEFORMS[1]):
                file.seek(header.start_of_waveform_data_packet_record)
                records += VLRList.read_from(file, 1, extended=True)
    return records


def _finish(path: str, header: laspy.LasHeader, extended: list[laspy.VLR]) -> int:
    """Append the extended records, and mend the header. Returns the size of the file."""
    with open(path, "r+b") as file:
        first = file.seek(0, 2)
        waveforms = 0
        for record in extended:
            waveforms = file.tell() if (record.user_id, record.record_id) == _WAVEFORMS else waveforms
            VLRList([record]).write_to(file, as_extended=True, encoding_errors="ignore")
        size = file.tell()
        if header.version.minor >= 3:
            file.seek(_WAVEFORMS_AT)
            file.write(struct.pack("<Q", waveforms))
        if header.version.minor >= 4:
            file.seek(_EXTENDED_RECORDS_AT)
            file.write(struct.pack("<QI", first if extended else 0, len(extended)))
        if header.point_format.id <= _LAST_LEGACY_FORMAT and header.point_count < 2**32:
            file.seek(_LEGACY_COUNTS_AT)
            file.write(struct.pack("<6I", header.point_count, *map(int, header.number_of_points_by_return[:5])))
    return size


def write_cloud(draft: Draft, cloud: Cloud, tables: Iterable[pa.Table]) -> None:
    """Write the tables' points. Each has the column of records, and the columns to add."""
    descriptors = extra_bytes.with_doubles(extra_bytes.descriptors_of(read_header(cloud.files[0])), cloud.names)
    ranges = extra_bytes.Ranges(descriptors)
    header = _header_of(cloud)
    extended = _extended_records(header, cloud.files[0])
    if not any((each.user_id, each.record_id) == _WAVEFORMS for each in extended):
        header.global_encoding.waveform_data_packets_internal = False
    # laspy is told only of the size: the descriptors go past it as a record that it does not know.
    for i in range(len(cloud.names)):
        header.point_format.add_extra_dimension(laspy.ExtraBytesParams(f"added by dtl {i}", "f8"))
    header.vlrs.append(laspy.VLR(*extra_bytes.RECORD_ID, "Extra Bytes Record", ranges.record()))
    written = []
    is_compressed = draft.path.endswith(".laz")
    # Text that is not ASCII is read as bytes, and "ignore" lets those through as they are.
    with laspy.open(draft.path, "w", header=header, do_compress=is_compressed, encoding_errors="ignore") as writer:
        for table in filter(len, tables):
            records = table[RECORD].combine_chunks()
            raw = np.frombuffer(records.buffers()[1], np.uint8).reshape(-1, records.type.byte_width)
            added = np.column_stack([table[name].cast(pa.float64()).to_numpy() for name in cloud.names])
            rows = np.hstack([raw[records.offset :][: len(table)], added.astype("<f8").view(np.uint8)])
            ranges.add(rows[:, header.point_format.num_standard_bytes :])
            points = rows.ravel().view(header.point_format.dtype())
            writer.write_points(laspy.PackedPointRecord(points, header.point_format))
            written.append((len(table), checksum(rows.ravel())))
        (record,) = (each for each in writer.header.vlrs if (each.user_id, each.record_id) == extra_bytes.RECORD_ID)
        record.record_data = ranges.record()  # the header is written again on closing
    size = _finish(draft.path, writer.header, extended)

    def is_whole() -> bool:
        with laspy.open(draft.path, read_evlrs=False) as reader:
            found = [(count, checksum(reader.read_points(count).array.view(np.uint8))) for count, _ in written]
            is_counted = reader.header.point_count == sum(count for count, _ in written)
        return found == written and is_counted and Location(draft.path).size() == size

    draft.is_whole = is_whole
