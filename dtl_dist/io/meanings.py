"""Whether two columns of numbers mean the same: their units, calendars and directions."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from dtl_dist.numerics.jit.compiled import Array

DATE_UNIT = "seconds since 1970-01-01"
_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_GREGORIAN_FROM = (1582, 10, 15)
_SINCE = re.compile(r"\s*(\w+?)s?\s+since\s+(.*)", re.IGNORECASE)
_STEPS = {"sec": "second", "s": "second", "min": "minute", "hr": "hour", "h": "hour", "d": "day"}
_YEAR = 365.25 * 86_400
_FAR = 10 * _YEAR  # from all of a model's dates: no query means that
LAST_DAY_NUMBER = 80_000  # a spreadsheet's, in 2119; as seconds, it is within the first day of 1970


@dataclass(frozen=True)
class Meaning:
    """What a file or a model says of one column. Whatever it does not say agrees with anything."""

    unit: str | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)  # CF's "calendar" and "positive"; LAS's "gps_time"

    @property
    def is_date(self) -> bool:
        """Whether the numbers count time since some date."""
        return _SINCE.match(self.unit or "") is not None

    def as_attributes(self) -> dict[str, str]:
        """Return the meaning as a NetCDF variable would state it."""
        return ({"units": self.unit} if self.unit else {}) | dict(self.attributes)


DATES = Meaning(DATE_UNIT, {"calendar": "proleptic_gregorian"})  # those of text, Arrow and NumPy


def _since(unit: str) -> tuple[str, list[float]]:
    """The step and the origin of a unit of time, however it is spelt."""
    match = _SINCE.match(unit)
    assert match is not None
    origin = [float(number) for number in re.findall(r"-?\d+\.?\d*", match[2].replace("-", " ", 2))]
    while origin and not origin[-1]:
        origin.pop()
    return _STEPS.get(match[1].lower(), match[1].lower()), origin


def _calendar(meaning: Meaning) -> str:
    name = meaning.attributes["calendar"].lower()
    is_late = meaning.is_date and tuple(_since(str(meaning.unit))[1]) >= _GREGORIAN_FROM
    return "standard" if name == "proleptic_gregorian" and is_late else _CALENDARS.get(name, name)


def _metres(unit: str | None) -> float | None:
    from dtl_dist.io.geo.cf import length_unit

    known = None if unit is None else length_unit({"units": unit})
    return None if known is None else round(known.metres, 5)  # the two feet count alike


def conflict(one: Meaning, other: Meaning, with_lengths: bool) -> tuple[str, str] | None:
    """Say what each has, if the same number would mean something else in the two.

    Lengths are compared only ``with_lengths``: a coordinate system may be in charge of them.
    """
    if one.is_date and other.is_date and _since(str(one.unit)) != _since(str(other.unit)):
        return f"in {one.unit}", f"in {other.unit}"
    for key in sorted(one.attributes.keys() & other.attributes.keys()):
        first, second = (
            _calendar(each) if key == "calendar" else each.attributes[key].lower() for each in (one, other)
        )
        if first != second:
            return f"with {key} = {one.attributes[key]}", f"with {key} = {other.attributes[key]}"
    if with_lengths and one.unit and other.unit and one.unit != other.unit:
        lengths = _metres(one.unit), _metres(other.unit)
        if None not in lengths and lengths[0] != lengths[1]:
            return f"in {one.unit}", f"in {other.unit}"
    return None


@dataclass(frozen=True)
class Period:
    """The span of a model's feature, where only one of the model and the queries holds it as dates.

    Plain numbers then count as seconds since 1970, which those of a spreadsheet are not.
    """

    start: float
    end: float
    model_has_dates: bool

    @classmethod
    def between(cls, model: Meaning, queries: Meaning, span: Array) -> Period | None:
        """Return the period that queries must be near, or None if there is nothing to check."""
        if (model.unit == DATE_UNIT) == (queries.unit == DATE_UNIT):
            return None
        return cls(float(span[0]), float(span[1]), model.unit == DATE_UNIT)

    def misfits(self, values: Array) -> Array:
        """Tell which of the queries cannot be counted as the model's feature is."""
        margin = max(self.end - self.start, _FAR)
        is_far = (values < self.start - margin) | (values > self.end + margin)
        if self.model_has_dates:
            return is_far | ((values > 0) & (values < LAST_DAY_NUMBER) & (max(-self.start, self.end) > _YEAR))
        return is_far | ((max(-self.start, self.end) < LAST_DAY_NUMBER) & (values > _YEAR))

    def complaint(self, value: float) -> str:
        if self.model_has_dates:
            return (
                f"the model was fitted on dates, and {value:.10g} as seconds since 1970 is far from them; "
                "if it is a spreadsheet's day number, format the column as dates, or else pass --date-format"
            )
        return (
            f"this is a date, but the model was fitted on plain numbers from {self.start:.10g} to {self.end:.10g}, "
            "such as a spreadsheet's day numbers; give both in the same form"
        )
