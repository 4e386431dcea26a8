"""LAS, LAZ and COPC files.

Pieces of LAZ are cut on its chunk table. laspy's ``seek`` lands in the wrong place when the chunks differ in size.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import laspy
import lazrs
import numpy as np
import pyarrow as pa

from dtl_dist.errors import InputError
from dtl_dist.io.geo import geokeys
from dtl_dist.io.geo.axes import Direction, Georeference
from dtl_dist.io.geo.prj import of_prj
from dtl_dist.io.reading import table
from dtl_dist.io.reading.clouds import extra_bytes
from dtl_dist.io.reading.table import Chunk, ReadOptions, Table, row_pieces
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store.location import Location

NOISE_CLASSES = (7, 18)
RECORD = "point record"  # see keep_records
_UNCHUNKED = 1  # LASzip's code for the compressor of its version 1
_XYZ_AND_FLAGS = (
    lazrs.SELECTIVE_DECOMPRESS_XY_RETURNS_CHANNEL
    | lazrs.SELECTIVE_DECOMPRESS_Z
    | lazrs.SELECTIVE_DECOMPRESS_CLASSIFICATION
    | lazrs.SELECTIVE_DECOMPRESS_FLAGS
)


@dataclass
class Points:
    """Consecutive points, and the bytes that hold them."""

    first: int
    count: int = 0
    offset: int = 0
    size: int = 0
    chunks: list[tuple[int, int]] = field(default_factory=list)  # of LAZ: the points and the bytes of each


def read_header(path: str) -> laspy.LasHeader:
    with Location(path).open() as file:
        return laspy.LasHeader.read_from(file, read_evlrs=True)


def projection_of(header: laspy.LasHeader) -> geokeys.ProjectionRecords:
    """Return the records that state a file's system. libLAS put its WKT under its own name, beside keys that may be
    wrong.
    """
    found: dict[int, bytes] = {}
    for user in ("liblas", "LASF_Projection"):
        for record in [*header.vlrs, *(header.evlrs or [])]:
            content = record.record_data_bytes() if record.user_id == user else None
            if content is not None and (content.strip(b"\0") or record.record_id not in found):
                found[record.record_id] = content
    tags = (geokeys.WKT, geokeys.DIRECTORY, geokeys.DOUBLES, geokeys.STRINGS)
    return geokeys.ProjectionRecords(*map(found.get, tags))


def has_waveforms(header: laspy.LasHeader) -> bool:
    """Tell whether the points may refer to waveforms that are in the file itself."""
    return bool(header.point_format.has_waveform_packet and header.start_of_waveform_data_packet_record)


def _gps_time_of(header: laspy.LasHeader) -> str | None:
    if "gps_time" not in header.point_format.dimension_names:
        return None
    offset = getattr(header, "gps_time_offset", 0)  # from LAS 1.5
    if offset:
        return f"standard time less {offset}e6 s"
    return "adjusted standard time" if header.global_encoding.gps_time_type else "week time"


class LidarTable(Table):
    """Reads a LAS, LAZ or COPC file as a row for each point."""

    is_survey = True

    def __init__(self, path: str, options: ReadOptions) -> None:
        self._options = options
        header = read_header(path)
        self._format = header.point_format
        self._scales = header.scales
        self._offsets = header.offsets
        self._rows = header.point_count
        self._start = header.offset_to_point_data
        self._projection = projection_of(header)
        self._extra = extra_bytes.descriptors_of(header)
        self._gps_time = _gps_time_of(header)
        self._has_waveforms = has_waveforms(header)
        self._laszip = b""
        if header.are_points_compressed:
            self._laszip = header.vlrs[header.vlrs.index("LasZipVlr")].record_data
            if struct.unpack_from("<H", self._laszip)[0] == _UNCHUNKED:
                raise InputError(f"{path} was compressed by LASzip 1.x; write it again with a current laszip or PDAL")
        dimensions = [dimension.name for dimension in self._format.dimensions if dimension.num_elements == 1]
        super().__init__(path, [name.lower() if name in ("X", "Y", "Z") else name for name in dimensions])

    def keep_records(self, first: LidarTable) -> int:
        """Add a column of each point's bytes, as a file with the header of ``first`` holds them. Returns its number."""
        steps = (self._offsets - first._offsets) / self._scales
        is_alike = self._format.id == first._format.id and self._format.dtype() == first._format.dtype()
        differences = {
            "point format": not is_alike,
            "scale or lattice": (self._scales != first._scales).any() or np.abs(steps - np.rint(steps)).max() > 1e-3,
            "the scale, offset or no-data mark of an extra dimension": (
                list(map(extra_bytes.meaning_of, self._extra)) != list(map(extra_bytes.meaning_of, first._extra))
            ),
            f"their GPS time, which is {self._gps_time} and {first._gps_time}": self._gps_time != first._gps_time,
            "the waveforms that their points refer to": self is not first
            and (self._has_waveforms or first._has_waveforms),
        }
        for what, differs in differences.items():
            if differs:
                raise InputError(
                    f"{self.path} and {first.path} differ in {what}, so one file cannot hold both unchanged; "
                    "predict them separately"
                )
        self._shifts = np.rint(steps).astype(np.int64).tolist()
        self.names.append(RECORD)
        return len(self.names) - 1

    def _records(self, points: Array) -> pa.Array:
        points = points.copy()
        for axis, shift in zip("XYZ", self._shifts, strict=True):
            moved = points[axis].astype(np.int64) + shift
            points[axis] = moved
            if (points[axis] != moved).any():
                raise InputError(f"{self.path} is too far from the first file to share its offsets; predict it apart")
        return pa.Array.from_buffers(pa.binary(points.itemsize), len(points), [None, pa.py_buffer(points.tobytes())])

    def unit(self, column: int) -> str | None:
        """A file that names no unit for its heights has that of its projection."""
        crs = self.georeference([0, 1], []).crs if self.names[column] == "z" else None
        if crs is None:
            return None
        from pyproj import CRS

        from dtl_dist.io.geo.crs import unit_of, vertical

        system = vertical(CRS(crs)) or CRS(crs)
        return None if system.is_geographic else unit_of(system).symbol

    def attributes(self, column: int) -> dict[str, str]:
        return {"gps_time": self._gps_time} if self.names[column] == "gps_time" and self._gps_time else {}

    def default_features(self, taken: list[int]) -> list[int]:
        return [self.find("x"), self.find("y")]

    def direction(self, column: int) -> Direction | None:
        return {"x": Direction.EASTING, "y": Direction.NORTHING}.get(self.names[column])

    def georeference(self, features: list[int], targets: list[int]) -> Georeference:
        axes = super().georeference(features, targets).axes
        if axes is None:
            return Georeference()
        stated = geokeys.of_records(self._projection)
        if stated.crs is None:
            beside = of_prj(self.path)
            stated = beside if beside.crs or not stated.problem else stated
        return replace(stated, axes=axes)

    def nominal_crs(self) -> str | None:
        from pyproj.exceptions import CRSError

        try:
            crs = read_header(self.path).parse_crs()
        except CRSError:
            return None
        return crs.to_wkt() if crs else None

    def _chunk_table(self) -> list[tuple[int, int]] | None:
        """The points and the bytes of each chunk, or None if a chunk is too large to decode at once."""
        laszip = lazrs.LazVlr(self._laszip)
        with Location(self.path).open() as file:
            file.seek(self._start)
            try:
                chunks = lazrs.read_chunk_table(file, laszip)
            except lazrs.LazrsError:
                raise InputError(f"{self.path} is cut short or damaged: it has lost its chunk table") from None
        if not laszip.uses_variable_size_chunks():  # then the table does not say that the last one is short
            counts = [stop - start for start, stop in row_pieces(self._rows, laszip.chunk_size())]
            chunks = [(count, size) for count, (_, size) in zip(counts, chunks, strict=False)]
        held = sum(count for count, _ in chunks)
        if held != self._rows:
            raise InputError(f"{self.path} is damaged: its header has {self._rows:,} points, its chunks {held:,}")
        return chunks if max(count for count, _ in chunks) <= 8 * table.CHUNK_ROWS else None

    def pieces(self, columns: list[int]) -> list[Points | None]:
        if not self._laszip or not self._rows:
            size = self._format.size
            return [Points(a, b - a, self._start + a * size, (b - a) * size) for a, b in row_pieces(self._rows)]
        chunks = self._chunk_table()
        if chunks is None:
            return [None]
        pieces = [Points(0, offset=self._start + 8)]  # after the pointer to the table
        for count, size in chunks:
            last = pieces[-1]
            if last.count and (last.count + count > table.CHUNK_ROWS or not count):
                last = Points(last.first + last.count, offset=last.offset + last.size)
                pieces.append(last)
            if count:
                last.count += count
                last.size += size
                last.chunks.append((count, size))
            else:
                last.offset += size
        return [piece for piece in pieces if piece.count]

    def _decode(self, piece: Points, columns: list[int]) -> laspy.ScaleAwarePointRecord:
        data: bytes | bytearray = Location(self.path).read(piece.offset, piece.size)
        if len(data) != piece.size:
            raise InputError(f"{self.path} is cut short: its header promises {self._rows:,} points")
        if self._laszip:
            only_xyz = all(self.names[i] in ("x", "y", "z") for i in columns)
            layers = lazrs.DecompressionSelection(_XYZ_AND_FLAGS if only_xyz else lazrs.SELECTIVE_DECOMPRESS_ALL)
            records = bytearray(piece.count * self._format.size)
            lazrs.decompress_points_with_chunk_table(data, self._laszip, records, piece.chunks, layers)
            data = records
        array = np.frombuffer(data, self._format.dtype())
        return laspy.ScaleAwarePointRecord(array, self._format, self._scales, self._offsets)

    def read(self, piece: Points | None, columns: list[int]) -> Iterator[Chunk]:
        if piece is not None:
            yield self._chunk(self._decode(piece, columns), piece.first, columns)
            return
        with (
            Location(self.path).open(ahead=1 << 23) as file,
            laspy.open(file, laz_backend=laspy.LazBackend.Lazrs) as reader,
        ):
            for start, stop in row_pieces(self._rows):
                yield self._chunk(reader.read_points(stop - start), start, columns)

    def _chunk(self, points: laspy.ScaleAwarePointRecord, first: int, columns: list[int]) -> Chunk:
        classes = np.asarray(points.classification)
        kept = np.ones(len(points), bool) if self._options.classes is None else np.isin(classes, self._options.classes)
        if self._options.returns is not None:
            wanted = 1 if self._options.returns == "first" else np.asarray(points.number_of_returns)
            kept &= np.maximum(np.asarray(points.return_number), 1) == np.maximum(wanted, 1)  # 0 is for "not recorded"
        chunk = Chunk({}, self, first)
        if self._options.fitting:
            withheld = kept & np.asarray(points.withheld, bool)
            kept &= ~withheld
            chunk.withheld = int(withheld.sum())
            chunk.noise = sum(int((kept & (classes == noise)).sum()) for noise in NOISE_CLASSES)
        rows = slice(None) if kept.all() else kept
        marks = {extra_bytes.name_of(each): extra_bytes.no_data_of(each) for each in self._extra}
        for i in columns:
            if self.names[i] == RECORD:
                chunk.columns[i] = self._records(points.array[rows])
            else:
                mark = marks.get(self.names[i])
                is_missing = None if mark is None else points.array[self.names[i]][rows] == mark[0]
                chunk.columns[i] = pa.array(np.asarray(points[self.names[i]])[rows], mask=is_missing)
        return chunk
