"""Which columns run east and which north, and the plain records that say where they are. Nothing here needs PROJ."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from dtl_dist.errors import warn
from dtl_dist.numerics.jit.compiled import Array


class Direction(Enum):
    """The way that a column runs on a map."""

    EASTING = "easting"
    NORTHING = "northing"
    LONGITUDE = "longitude"
    LATITUDE = "latitude"


# Degrees come first, so that "lon_x" is a longitude.
_WORDS = {
    Direction.LONGITUDE: {"lon", "lons", "long", "longitude", "lng", "xlon", "xlong", "glon", "dlon"},
    Direction.LATITUDE: {"lat", "lats", "latitude", "xlat", "glat", "dlat"},
    Direction.EASTING: {"x", "xc", "east", "easting", "eastings", "utme", "utmx", "xutm", "xcoord", "rechtswert"},
    Direction.NORTHING: {"y", "yc", "north", "northing", "northings", "utmn", "utmy", "yutm", "ycoord", "hochwert"},
}
_INITIALS = {"e": Direction.EASTING, "n": Direction.NORTHING}
_HEIGHTS = {"z", "elevation", "elev", "height", "altitude", "alt"}


@dataclass(frozen=True)
class MapAxes:
    """The numbers, among the features, of the two that place a row on a map."""

    east: int = 0
    north: int = 1
    in_degrees: bool = False  # whether the columns say that they are longitude and latitude


@dataclass(frozen=True)
class Georeference:
    """What a file says about where some of its columns are."""

    crs: str | None = None  # as WKT
    axes: MapAxes | None = None
    problem: str | None = None  # why a system that the file states is not understood, in whole or in part


@dataclass(frozen=True)
class Operation:
    """The coordinate operation that takes one of the input's systems to a model's."""

    source: str  # as WKT
    pipeline: str  # for PROJ, with east first on both sides
    name: str
    accuracy: float | None  # in metres, where the registry gives it

    def __str__(self) -> str:
        return f"{self.name} (accuracy {'unknown' if self.accuracy is None else f'{self.accuracy:g} m'})"


def are_degrees(box: Array) -> bool:
    """Tell whether a box (2, 2) of east and north could be longitudes and latitudes."""
    return bool(abs(box[:, 0]).max() <= 720 and abs(box[:, 1]).max() <= 100)  # a right angle is 100 grads


def count_unplaced(given: Array, moved: Array) -> int:
    return int((np.isfinite(given).all(axis=1) & ~np.isfinite(moved).all(axis=1)).sum())


def warn_of_unplaced(count: int, what: str) -> None:
    if count:
        message = f"{count:,} {what} cannot be reprojected to the model's system, and get no value; check their system"
        warn(message)


def _words(name: str) -> list[str]:
    """The words of a name such as "UTM_x (m)" or "decimalLatitude", without its unit."""
    name = re.sub(r"[(\[].*", "", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[a-z]+", name.lower())


def direction_of(name: str) -> Direction | None:
    """Tell from a column's name which way it runs, if it says."""
    words = _words(name)
    for direction, known in _WORDS.items():
        if known.intersection(words):
            return direction
    rest = [word for word in words if word not in ("utm", "m", "ft")]
    return _INITIALS.get(rest[0]) if len(rest) == 1 else None


def is_height(name: str) -> bool:
    return bool(_HEIGHTS.intersection(_words(name)))


def map_axes(directions: Sequence[Direction | None]) -> MapAxes | None:
    """Return the one pair of east and north among the features, if there is just one."""
    for east, north in ((Direction.EASTING, Direction.NORTHING), (Direction.LONGITUDE, Direction.LATITUDE)):
        if directions.count(east) == directions.count(north) == 1:
            return MapAxes(directions.index(east), directions.index(north), east is Direction.LONGITUDE)
    return None


def axes_by_name(names: Sequence[str]) -> MapAxes | None:
    return map_axes([direction_of(name) for name in names])
