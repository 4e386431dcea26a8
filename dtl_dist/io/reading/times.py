"""Dates as seconds since 1970, in UTC where a zone is given; and times of day as seconds since midnight."""

import calendar
import datetime
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dtl_dist.io.meanings import DATE_UNIT
from dtl_dist.numerics.jit.compiled import Array

Order = Literal["year first", "day first", "month first", "month by name", "clock"]
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = (
    r"jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?"
)
# These serve both Python's engine and Arrow's, on small letters.
_MARK = r"(?:[-/]|\. ?)"
_SEPARATOR = r"[-/., ]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4})"
_SECOND = r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
_HALF = r"[ \x{202f}]?(?:(?P<half>[ap])\.?m\.?)?".replace(r"\x{202f}", "\u202f")
_ZONE = r" ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<ahead>\d\d):?(?P<and_minutes>\d\d)?)?"
_TIME = rf"(?:(?:t|,? +)(?P<hour>\d\d?)(?::(?P<minute>\d\d){_SECOND})?{_HALF}{_ZONE})?"
_PATTERNS: dict[Order, list[str]] = {
    "year first": [rf"{_YEAR}{_MARK}(?P<month>\d\d?|{_NAME}){_MARK}{_DAY}{_TIME}"],
    "day first": [rf"{_DAY}{_MARK}(?P<month>\d\d?){_MARK}{_YEAR}{_TIME}"],
    "month first": [rf"(?P<month>\d\d?){_MARK}{_DAY}{_MARK}{_YEAR}{_TIME}"],
    "month by name": [
        rf"{_WEEKDAY}{_DAY}{_SEPARATOR}(?P<month>{_NAME}){_SEPARATOR}{_YEAR}{_TIME}",
        rf"{_WEEKDAY}(?P<month>{_NAME}){_SEPARATOR}{_DAY}[-/., ]+{_YEAR}{_TIME}",
    ],
    "clock": [rf"(?P<hour>\d+):(?P<minute>\d\d){_SECOND}{_HALF}"],
}
# With two digits for the year, neither its place nor its century can be told.
_SHORT_YEAR = rf"(?:\d\d?[-/.](?:\d\d?|{_NAME})[-/.]|\d\d? (?:{_NAME}) )\d\d{_TIME}"


def order_of(cell: str) -> Order | None:
    """Return the first of the known ways of writing a time that the cell has the form of."""
    return next(
        (order for order, forms in _PATTERNS.items() for form in forms if re.fullmatch(form, cell.lower())), None
    )


def is_date(cell: str) -> bool:
    if len(cell) < 6 or (cell.count(".") < 2 and cell.lstrip("-").replace(".", "").isdecimal()):
        return False
    return order_of(cell) not in (None, "clock") or re.fullmatch(_SHORT_YEAR, cell.lower()) is not None


def is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_temporal(kind)) and not pa.types.is_interval(kind)


def unit_of_type(kind: pa.DataType) -> str | None:
    """Return the unit of what ``seconds`` makes of this type, or None if it holds no times."""
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return DATE_UNIT
    return "s" if is_time(kind) else None


def seconds(values: pa.Array) -> Array:
    """Count the seconds of Arrow's times, with NaN for a null."""
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    counts = values.view(pa.int32() if values.type.bit_width == 32 else pa.int64())
    whole, rest = np.divmod(counts.fill_null(0).to_numpy(), _TICKS[values.type.unit])
    return np.where(values.is_null().to_numpy(zero_copy_only=False), np.nan, whole + rest / _TICKS[values.type.unit])


def _by_pattern(cells: pa.Array, pattern: str) -> Array:
    """NaN for a cell that is null, has another form, or names no such day or time."""
    parts = pc.extract_regex(pc.utf8_lower(cells), f"^{pattern}$")

    def text(name: str) -> pa.Array:
        is_named = parts.type.get_field_index(name) >= 0
        return pc.struct_field(parts, name).fill_null("") if is_named else pa.repeat("", len(cells))

    def equals(name: str, word: str) -> Array:
        return pc.equal(text(name), word).to_numpy(zero_copy_only=False)

    def number(name: str, lead: str = "0") -> Array:
        digits = pc.replace_substring_regex(text(name), "[a-z]", "") if name == "month" else text(name)
        return pc.binary_join_element_wise(lead, digits, "").cast(pa.float64()).to_numpy()

    hour = number("hour")
    is_valid = parts.is_valid().to_numpy(zero_copy_only=False) & (number("minute") < 60) & (number("second") <= 60)
    is_valid &= equals("half", "") | ((hour >= 1) & (hour <= 12))
    hour = np.where(equals("half", ""), hour, hour % 12 + 12 * equals("half", "p"))
    whole = 3600 * hour + 60 * number("minute") + number("second")
    if "year" in pattern:
        named = pc.index_in(pc.utf8_slice_codeunits(text("month"), 0, 3), pa.array(_MONTHS)).fill_null(-1).to_numpy()
        month = number("month") + named + 1
        months = (12 * (number("year") - 1970) + month - 1).astype(np.int64).astype("M8[M]")
        days = months.astype("M8[D]") + (number("day") - 1).astype(np.int64)
        is_valid &= (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months) & (whole <= 86_400)
        ahead = np.where(equals("sign", "-"), -1, 1) * (3600 * number("ahead") + 60 * number("and_minutes"))
        whole += 86_400 * days.astype(np.int64) - ahead
    return np.where(is_valid, whole + number("fraction", "0."), np.nan)


def _by_strptime(cell: str, form: str) -> float:
    try:
        time = datetime.datetime.strptime(cell, form)
    except ValueError:
        return np.nan
    if cell.isdecimal() and time.strftime(form) != cell:  # strptime would read 500123 as the 3rd of February 5001
        return np.nan
    whole = (
        calendar.timegm(time.utctimetuple()) if has_a_date(form) else 3600 * time.hour + 60 * time.minute + time.second
    )
    return whole + time.microsecond / 10**6


def has_a_date(form: str) -> bool:
    """Tell whether a format of ``strptime`` holds more than a time of day."""
    return re.search(r"%[^HIMSfpXz%]", form) is not None


@dataclass(frozen=True)
class TimeFormat:
    """How a column of text writes its times: in a known ``order``, or as the user's ``form`` for ``strptime`` says."""

    order: Order | None = None
    form: str | None = None

    @property
    def unit(self) -> str:
        """The unit of the seconds: since 1970, or plain."""
        is_clock = self.order == "clock" or (self.form is not None and not has_a_date(self.form))
        return "s" if is_clock else DATE_UNIT

    def seconds(self, cells: pa.Array) -> Array:
        """Read trimmed text, with NaN for a cell that is null or does not fit."""
        if self.order is not None:
            return np.fmax.reduce([_by_pattern(cells, pattern) for pattern in _PATTERNS[self.order]])
        coded = cells.dictionary_encode()
        distinct = [_by_strptime(cell, str(self.form)) for cell in coded.dictionary.to_pylist()]
        return np.array([*distinct, np.nan])[coded.indices.fill_null(-1).to_numpy()]

    def complaint(self, cell: str) -> str:
        if self.form is not None:
            return f"{cell!r} is not a date as --date-format {self.form!r} has it"
        if self.order == "clock":
            return f"{cell!r} is not a time of day"
        return f"{cell!r} is not a date like the column's others, with the {self.order}; --date-format names their form"
