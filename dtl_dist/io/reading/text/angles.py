"""Degrees, minutes and seconds, such as 12:00:30E, -12°0.5' or N45d00m15s."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dtl_dist.io.geo.axes import Direction
from dtl_dist.numerics.jit.compiled import Array

HEMISPHERES = {"E": Direction.LONGITUDE, "W": Direction.LONGITUDE, "N": Direction.LATITUDE, "S": Direction.LATITUDE}
_PART = r"\d{1,2}(?:[.,]\d*)?"
# For both Python's engine and Arrow's. In a code page that was not named, the degree sign is undecoded.
_ANGLE = (
    r"^(?P<sign>[-+−]?)(?P<before>[NSEWnsew]?) ?(?P<degrees>\d{1,3}(?:[.,]\d*)?)"
    rf"(?:(?:[°º˚\x{{fffd}}d:] ?| |-)(?P<minutes>{_PART})"
    rf"(?:(?:['′’:\x{{fffd}}] ?| |-)(?P<seconds>{_PART})(?:[\"″”\x{{fffd}}]|''|′′)?|m ?(?P<lettered>{_PART})s?|['′’m])?"
    r"|[°º˚\x{fffd}])? ?(?P<after>[NSEWnsew]?)$"
).replace(r"\x{fffd}", "\ufffd")
_PATTERN = re.compile(_ANGLE)


def is_angle(cell: str) -> bool:
    """Tell whether a cell can hardly be anything else, as 12N, 12-30, 1d5 and a lone 12° could."""
    match = _PATTERN.match(cell)
    if match is None:
        return False
    has_hemisphere = bool(match["before"] or match["after"])
    if match["minutes"]:
        return has_hemisphere or bool(re.search(r"[°º˚:'′’m]", cell))
    return not match["degrees"].isdecimal() and (has_hemisphere or not cell[-1].isdigit() and cell[-1] not in ".,")


def direction_of_angles(cells: list[str]) -> Direction | None:
    """Tell from their hemispheres whether some angles are longitudes or latitudes."""
    matches = filter(None, map(_PATTERN.match, cells))
    directions = {HEMISPHERES.get((match["before"] or match["after"]).upper()) for match in matches} - {None}
    return directions.pop() if len(directions) == 1 else None


def decimal_degrees(cells: pa.Array) -> Array:
    """Convert angles to degrees, with NaN for a cell that is null or no angle."""
    parts = pc.extract_regex(cells, _ANGLE)

    def text(name: str) -> pa.Array:
        return pc.struct_field(parts, name).fill_null("")

    def holds(name: str, pattern: str = ".") -> Array:
        return pc.match_substring_regex(text(name), pattern).to_numpy(zero_copy_only=False)

    def number(name: str) -> Array:
        digits = pc.binary_join_element_wise("0", pc.replace_substring(text(name), ",", "."), "")
        return digits.cast(pa.float64()).to_numpy()

    minutes = number("minutes")
    seconds = number("seconds") + number("lettered")
    degrees = number("degrees") + minutes / 60 + seconds / 3600
    # Only the last part may have a fraction, and only one mark may give the sign. Rounding can give 60 seconds.
    spoilt = ~holds("degrees") | (minutes >= 60) | (seconds > 60)
    spoilt |= holds("degrees", "[.,]") & holds("minutes")
    spoilt |= holds("minutes", "[.,]") & (holds("seconds") | holds("lettered"))
    spoilt |= holds("sign", "[-−]").astype(int) + holds("before") + holds("after") > 1
    is_negative = holds("sign", "[-−]") | holds("before", "[SWsw]") | holds("after", "[SWsw]")
    return np.where(spoilt, np.nan, np.where(is_negative, -degrees, degrees))
