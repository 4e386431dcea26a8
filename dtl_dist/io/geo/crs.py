"""Coordinate reference systems: their parts, their units, and whether two mean the same."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS
from pyproj.exceptions import ProjError

from dtl_dist.errors import InputError

_SAME_METRES = 0.005  # registries round a false easting to a thousandth of a foot
_UNIT_SUFFIXES = {"US survey foot": " (ftUS)", "foot": " (ft)", "metre": ""}
_SYMBOLS = {"metre": "m", "foot": "ft", "US survey foot": "US_survey_foot", "kilometre": "km"}
_NO_NAME = ("unknown", "undefined", "unnamed", "not specified")


@dataclass(frozen=True)
class Unit:
    """The unit of an axis, with its size in metres, or for an angle in radians."""

    name: str
    metres: float

    @property
    def symbol(self) -> str:
        """The unit as the CF conventions spell it."""
        return _SYMBOLS.get(self.name, f"{self.metres!r} m")


def parse_crs(text: str) -> CRS:
    """Read a system that the user has named, or raise with an example."""
    try:
        return CRS(text)
    except ProjError:
        raise InputError(f"crs {text!r} is not known; an example is EPSG:32633") from None


def _unbound(crs: CRS) -> CRS:
    """Return a system without the datum shift that it states, as by TOWGS84."""
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


def _bound(crs: CRS) -> CRS | None:
    """The system, or its horizontal part, if that states a datum shift."""
    return next((each for each in (crs, *crs.sub_crs_list[:1]) if each.is_bound), None)


def with_shift(plane: CRS, other: CRS) -> CRS:
    """Give a horizontal system the datum shift that another on its datum states, if it states one."""
    bound = _bound(other)
    return plane if bound is None else CRS.from_json_dict(bound.to_json_dict() | {"source_crs": plane.to_json_dict()})


def _shift_of(crs: CRS) -> list[float | str] | None:
    """The parameters of the stated shift. Three are the same as seven that end in zeros."""
    bound = _bound(crs)
    if bound is None or bound.coordinate_operation is None:
        return None
    values = [parameter.value for parameter in bound.coordinate_operation.params]
    return [value if isinstance(value, str) else round(value, 4) for value in values + [0] * (7 - len(values))]


def horizontal(crs: CRS) -> CRS:
    """Return the part that places east and north, without a stated shift."""
    crs = _unbound(crs)
    if crs.is_compound:
        return _unbound(crs.sub_crs_list[0])
    return crs if crs.is_geocentric else crs.to_2d()


def vertical(crs: CRS) -> CRS | None:
    parts = [_unbound(part) for part in _unbound(crs).sub_crs_list]
    return next((part for part in parts if part.is_vertical), None)


def with_heights(crs: CRS, heights: CRS | None) -> CRS:
    """Put another vertical system, or none, beside a system's horizontal part."""
    plane = with_shift(horizontal(crs), crs)
    return plane if heights is None else CompoundCRS(f"{plane.name} + {heights.name}", [plane, heights])


def geographic(crs: CRS) -> CRS | None:
    """Return longitude and latitude on the same datum, with the same stated shift."""
    base = horizontal(crs).geodetic_crs
    if base is not None and base.is_derived:  # a rotated pole
        base = base.source_crs
    return with_shift(base, crs) if base is not None and base.is_geographic else None


def turn_of(crs: CRS) -> float | None:
    """Return a whole turn in the unit of a system of longitudes, such as 360; or None for any other system."""
    plane = horizontal(crs)
    return round(2 * math.pi / unit_of(plane).metres, 6) if plane.is_geographic else None


def unit_of(crs: CRS) -> Unit:
    axis = crs.axis_info[0]
    return Unit(axis.unit_name, axis.unit_conversion_factor)


def same_unit(first: Unit, second: Unit) -> bool:
    """Tell whether two units are of one size. The two feet are not."""
    return math.isclose(first.metres, second.metres, rel_tol=1e-8)  # the two feet differ by 2e-6


def with_unit(crs: CRS, unit: Unit) -> CRS:
    """Return the same projected or vertical system in another unit: the registry's own entry, if it has one."""
    if same_unit(unit_of(crs), unit):
        return crs
    document = crs.to_json_dict()
    if crs.is_compound:
        document["components"][0] = with_unit(crs.sub_crs_list[0], unit).to_json_dict()
    elif crs.is_bound:
        document["source_crs"] = with_unit(_unbound(crs), unit).to_json_dict()
    else:
        for axis in document["coordinate_system"]["axis"]:
            axis["unit"] = {"type": "LinearUnit", "name": unit.name, "conversion_factor": unit.metres}
    stem = crs.name.removesuffix(" (ftUS)").removesuffix(" (ft)")
    document["name"] = f"{stem} ({unit.name})"
    document.pop("id", None)
    document.pop("ids", None)
    converted = CRS.from_json_dict(document)
    if unit.name in _UNIT_SUFFIXES and not (crs.is_compound or crs.is_bound) and _is_named(stem):
        with suppress(ProjError):
            entry = CRS(stem + _UNIT_SUFFIXES[unit.name])
            if same_vertical(entry, converted) if crs.is_vertical else same_horizontal(entry, converted):
                return entry
    return converted


def identified(crs: CRS) -> CRS:
    """Return the registry's entry for a system that was spelt out, so that other programs show its name."""
    code = crs.to_epsg() if not (crs.is_compound or crs.is_bound) else None
    if code is not None and _has_datum(crs) and same_horizontal(CRS.from_epsg(code), crs):
        return CRS.from_epsg(code)
    return crs


def _is_named(name: str) -> bool:
    return not name.lower().startswith(_NO_NAME)


def _has_datum(crs: CRS) -> bool:
    return crs.datum is not None and _is_named(crs.datum.name)


def is_bare(crs: CRS) -> bool:
    """Tell whether a system has only an ellipsoid: no datum is named, and no shift is stated."""
    return not _has_datum(horizontal(crs)) and _bound(crs) is None


def _same_datum(first: CRS, second: CRS) -> bool:
    if first.datum == second.datum:
        return True
    codes = [crs.datum.to_json_dict().get("id") if crs.datum else None for crs in (first, second)]
    if codes[0] is not None and codes[0] == codes[1]:
        return True
    one = first.geodetic_crs or first
    other = second.geodetic_crs or second
    return one.equals(other, ignore_axis_order=True) or (one.to_epsg() or -1) == other.to_epsg()


def _shifts_differ(first: CRS, second: CRS) -> bool:
    """A datum without a name is known only by its stated shift. PROJ's comparison takes it for any other."""
    is_named = [_has_datum(horizontal(crs)) for crs in (first, second)]
    shifts = [_shift_of(crs) for crs in (first, second)]
    if all(is_named):
        return False
    if None not in shifts:
        return shifts[0] != shifts[1]
    return any(
        any(shift or ()) and is_other_named for shift, is_other_named in zip(shifts, is_named[::-1], strict=True)
    )


def share_datum(first: CRS, second: CRS) -> bool:
    return _same_datum(horizontal(first), horizontal(second)) and not _shifts_differ(first, second)


def _false_origin(crs: CRS) -> list[float]:
    """Where the projection is centred, in the system's own units."""
    origin = [0.0, 0.0]
    for parameter in crs.coordinate_operation.params if crs.coordinate_operation else []:
        for axis, word in enumerate(("easting", "northing")):
            if word in parameter.name.lower():
                origin[axis] = float(parameter.value) * parameter.unit_conversion_factor / unit_of(crs).metres
    return origin


def same_horizontal(first: CRS, second: CRS) -> bool:
    """Tell whether an (east, north) pair names the same place in both, however they are spelt."""
    if _shifts_differ(first, second):
        return False
    first = horizontal(first)
    second = horizontal(second)
    if first.equals(second, ignore_axis_order=True):
        return True
    if first.type_name != second.type_name or not same_unit(unit_of(first), unit_of(second)):
        return False
    if not _same_datum(first, second):
        return False
    if not first.is_projected:
        return not (first.is_derived or second.is_derived)
    metres = unit_of(first).metres
    points = _false_origin(first) + np.array([[1, 2], [-2, 1], [2, -1]]) * 1e5 / metres
    try:
        moved = Transformer.from_crs(first, second, always_xy=True).transform(*points.T)
    except ProjError:
        return False
    return bool(np.abs(np.transpose(moved) - points).max() * metres < _SAME_METRES)


def same_vertical_datum(first: CRS, second: CRS) -> bool:
    """Tell whether two vertical systems have one datum and direction. A datum that is not stated agrees with any."""
    if first.axis_info[0].direction != second.axis_info[0].direction:
        return False
    return not (_has_datum(first) and _has_datum(second)) or _same_datum(first, second)


def same_vertical(first: CRS, second: CRS) -> bool:
    """Tell whether two vertical systems have one datum, direction and unit."""
    return same_unit(unit_of(first), unit_of(second)) and same_vertical_datum(first, second)


def same_system(first: CRS, second: CRS) -> bool:
    """Tell whether two systems mean the same. Heights are compared where both systems have them."""
    one = vertical(first)
    other = vertical(second)
    return same_horizontal(first, second) and (one is None or other is None or same_vertical(one, other))


def detail(crs: CRS) -> int:
    """Tell how much a system says about heights: nothing, their unit, or their datum too."""
    heights = vertical(crs)
    return 0 if heights is None else 1 + _has_datum(heights)


def describe(crs: CRS) -> str:
    """Name a system for a message, such as "NAD83 / UTM zone 15N (EPSG:26915, metre)"."""
    descriptions = []
    for part in (horizontal(crs), vertical(crs)):
        if part is not None:
            code = part.to_epsg()
            facts = [f"EPSG:{code}"] if code else []
            if not code and part.coordinate_operation:
                values = " ".join(f"{parameter.value:g}" for parameter in part.coordinate_operation.params)
                facts.append(f"{part.coordinate_operation.method_name} {values}")
            facts.append(unit_of(part).name)
            descriptions.append(f"{part.name} ({', '.join(facts)})")
    return " + ".join(descriptions)
