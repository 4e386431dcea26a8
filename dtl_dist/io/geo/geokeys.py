"""The coordinate system of a LAS file, from its WKT or its GeoTIFF keys."""

import re
import struct
import warnings
from dataclasses import dataclass
from functools import lru_cache

from pyproj import CRS
from pyproj.crs import CompoundCRS, Datum, VerticalCRS
from pyproj.database import get_units_map
from pyproj.exceptions import ProjError

from dtl_dist.errors import MissingPackageError, require
from dtl_dist.io.geo.axes import Georeference
from dtl_dist.io.geo.crs import Unit, identified, is_bare, same_horizontal, vertical, with_unit

# Tags and keys of OGC GeoTIFF 1.1. LAS uses the tags' numbers for its records.
WKT = 2112
DIRECTORY = 34735
DOUBLES = 34736
STRINGS = 34737
_MODEL_TYPE = 1024
_GEODETIC_CRS = 2048
_GEODETIC_DATUM = 2050
_ELLIPSOID = 2056
_SEMI_MAJOR_AXIS = 2057
_PROJECTED_CRS = 3072
_PROJECTION = 3074
_PROJECTION_METHOD = 3075
_LINEAR_UNIT = 3076
_VERTICAL_CRS = 4096
_VERTICAL_DATUM = 4098
_VERTICAL_UNIT = 4099
_MODEL_PROJECTED = 1
_USER_DEFINED = 32767
_TIFF_ASCII = 2
_TIFF_SHORT = 3
_TIFF_DOUBLE = 12
_UNDEFINED = re.compile(r"undefined[ _]((geographic|cartesian)[ _])?srs", re.IGNORECASE)  # GeoPackage's srs_id 0 and -1


class _NotUnderstood(Exception):
    pass


@dataclass(frozen=True)
class ProjectionRecords:
    """The contents of a LAS file's LASF_Projection records, or None for each that it lacks."""

    wkt: bytes | None
    directory: bytes | None
    doubles: bytes | None
    strings: bytes | None

    def entries(self) -> list[tuple[int, ...]]:
        """(key, tag that holds the value or 0, count, value or offset), in order. Some writers pad with zeros."""
        body = (self.directory or b"")[8:]
        entries = struct.iter_unpack("<4H", body[: len(body) // 8 * 8])
        return sorted(entry for entry in entries if entry[0])

    def codes(self) -> dict[int, int]:
        """The keys whose value is a code. 0 stands for "undefined"."""
        return {key: value for key, tag, _, value in self.entries() if tag == 0 and value}


def _is_registered(code: int | None) -> bool:
    return code is not None and 1024 <= code < _USER_DEFINED


def _unit(code: int) -> Unit:
    for unit in get_units_map("EPSG", "linear").values():
        if unit.code == str(code):
            return Unit(unit.name, unit.conv_factor)
    raise _NotUnderstood(f"its GeoTIFF keys name the unknown linear unit {code}")


def _one_pixel_tiff(records: ProjectionRecords) -> bytes:
    entries = records.entries()
    directory = [1, 1, 0, len(entries), *(number for entry in entries for number in entry)]
    pixel_at = 8
    shorts = {256: [1], 257: [1], 258: [8], 262: [1], 273: [pixel_at], 279: [1], DIRECTORY: directory}
    tags = [(tag, _TIFF_SHORT, len(v), struct.pack(f"<{len(v)}H", *v)) for tag, v in shorts.items()]
    if records.doubles:
        tags.append((DOUBLES, _TIFF_DOUBLE, len(records.doubles) // 8, records.doubles))
    if records.strings:  # LAS ends each string with a zero, and GeoTIFF with a bar
        strings = records.strings.replace(b"\0", b"|") + b"\0"
        tags.append((STRINGS, _TIFF_ASCII, len(strings), strings))
    start = b"II*\0" + struct.pack("<IHH", pixel_at + 2, 0, len(tags))
    values_at = len(start) + 12 * len(tags) + 4
    table = b""
    values = b""
    for tag, kind, count, data in tags:
        if len(data) <= 4:
            table += struct.pack("<HHI4s", tag, kind, count, data)
        else:
            table += struct.pack("<HHII", tag, kind, count, values_at + len(values))
            values += data
    return start + table + bytes(4) + values


def _read_by_gdal(records: ProjectionRecords) -> CRS:
    try:
        rasterio = require("rasterio", "geotiff")
    except MissingPackageError as error:
        raise _NotUnderstood(f"its GeoTIFF keys spell out a system of their own, and {error}") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.MemoryFile(_one_pixel_tiff(records)) as memory, memory.open() as raster:
            found = raster.crs
    crs = CRS(found.to_wkt(version="WKT2_2019")) if found else None
    if crs is not None and crs.is_compound:
        crs = crs.sub_crs_list[0]
    if crs is None or crs.is_engineering:
        raise _NotUnderstood("its GeoTIFF keys do not define a whole coordinate system")
    # Given no datum, GDAL takes the ellipsoid of WGS 84.
    stated = {entry[0] for entry in records.entries() if entry[1] or _is_registered(entry[3])}
    if not stated & {_GEODETIC_CRS, _GEODETIC_DATUM, _ELLIPSOID, _SEMI_MAJOR_AXIS, _PROJECTED_CRS}:
        raise _NotUnderstood("its GeoTIFF keys name no datum")
    return identified(crs)


def _horizontal_of_keys(records: ProjectionRecords) -> CRS:
    codes = records.codes()
    if _is_registered(codes.get(_PROJECTED_CRS)) and codes.get(_LINEAR_UNIT) != _USER_DEFINED:
        crs = CRS.from_epsg(codes[_PROJECTED_CRS])
        if _LINEAR_UNIT in codes and crs.is_projected:
            return with_unit(crs, _unit(codes[_LINEAR_UNIT]))
        return crs
    is_projected = codes.get(_MODEL_TYPE) == _MODEL_PROJECTED or _PROJECTION in codes or _PROJECTION_METHOD in codes
    if not is_projected and _is_registered(codes.get(_GEODETIC_CRS)):
        return CRS.from_epsg(codes[_GEODETIC_CRS])
    return _read_by_gdal(records)


def _vertical_of_keys(codes: dict[int, int]) -> CRS | None:
    """GDAL is no help here: it ignores the unit beside a registered system, as in NAVD88 in feet."""
    code = codes.get(_VERTICAL_CRS)
    datum_code = codes.get(_VERTICAL_DATUM)
    crs = None
    if code is not None and 5101 <= code <= 5199:  # GeoTIFF 1.0 listed datums where systems belong
        datum_code = code
    elif code is not None and _is_registered(code) and not 5001 <= code <= 5099:  # those are ellipsoids
        crs = CRS.from_epsg(code)
        if not crs.is_vertical:
            crs = None
    if crs is None and datum_code is not None and _is_registered(datum_code):
        datum = Datum.from_epsg(datum_code)
        crs = CRS(VerticalCRS(f"{datum.name} height", datum).to_wkt())
        if entry := crs.to_epsg(min_confidence=60):  # the same but for its name
            crs = CRS.from_epsg(entry)
    if _VERTICAL_UNIT not in codes:
        return crs
    if crs is None:
        crs = CRS('VERTCRS["unknown",VDATUM["unknown"],CS[vertical,1],AXIS["up",up,LENGTHUNIT["metre",1]]]')
    return with_unit(crs, _unit(codes[_VERTICAL_UNIT]))


def _of_keys(records: ProjectionRecords) -> Georeference:
    try:
        crs = _horizontal_of_keys(records)
    except _NotUnderstood as error:
        return Georeference(problem=str(error))
    except (ProjError, OSError, ValueError) as error:
        return Georeference(problem=f"its GeoTIFF keys are not understood ({error})")
    try:
        heights = _vertical_of_keys(records.codes())
        if heights is not None and len(crs.axis_info) == 2:
            crs = CompoundCRS(f"{crs.name} + {heights.name}", [crs, heights])
    except (_NotUnderstood, ProjError):
        return Georeference(crs.to_wkt(), problem="the vertical system in its GeoTIFF keys is not understood")
    return Georeference(crs.to_wkt())


def of_wkt(text: str, what: str) -> Georeference:
    """Read a system that a file states. If it is broken, the problem names it as ``what``."""
    try:
        crs = CRS(text)
    except ProjError:
        return Georeference(problem=f"{what} is empty or broken ({text[:40]!r})")
    if _UNDEFINED.search(crs.name):
        return Georeference()
    if crs.is_vertical and not crs.is_compound:
        return Georeference(problem=f"{what} has only a vertical system")
    return Georeference(crs.to_wkt())


@lru_cache(maxsize=64)  # the tiles of a survey share their records
def of_records(records: ProjectionRecords) -> Georeference:
    """Read the system in a LAS file's records.

    The WKT leads. The keys stand in where it is broken, and add the heights or the datum where it has none.
    """
    has_keys = any(key >= _GEODETIC_CRS for key in records.codes())
    keyed = _of_keys(records) if has_keys else Georeference()
    if records.wkt is None:
        return keyed
    written = of_wkt(records.wkt.decode("utf-8", "replace").strip("\0 \r\n"), "its WKT")
    if written.crs is None:
        return keyed if keyed.crs else written
    if keyed.crs and len(CRS(written.crs).axis_info) == 2 and same_horizontal(CRS(written.crs), CRS(keyed.crs)):
        return keyed if vertical(CRS(keyed.crs)) or is_bare(CRS(written.crs)) else written
    return written
