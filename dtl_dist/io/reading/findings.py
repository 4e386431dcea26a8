"""What deserves a warning in the rows of a file: rows left out, values that stand for "no data", a cut at 180°."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dtl_dist.io.geo.axes import are_degrees
from dtl_dist.io.meanings import LAST_DAY_NUMBER
from dtl_dist.io.source import Batch, Source, Tally
from dtl_dist.numerics.jit.compiled import Array

_HUGE = 1e30
# In a target these are hardly ever readings.
_NOTORIOUS = (-9999.0, -99999.0, -999999.0, -9999999.0, -999.25)
# These may be, so they count only when they lie apart from the rest of their column.
_POSSIBLE = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.9, -9999.99, -32767.0, -32768.0, -2147483648.0,
             999.0, 999.9, 9999.0, 99999.0, 999999.0, 9999999.0, 32767.0, -1e10, 1e10, -1e20, 1e20, -1e21)  # fmt: skip
_APART = 0.25  # of the range of the rest
_DATE_WORDS = re.compile(r"(?<![a-z])(date|datum|day|when|fecha|timestamp)", re.IGNORECASE)
_FIRST_DAY_NUMBER = 3000  # in 1908; below it, a number may well be a year
_MOST_NAMED = 4
_FAR_FROM_THE_EQUATOR = 48  # degrees, where one east is two thirds of one north


def is_nodata(values: Array, nodata: Sequence[float]) -> Array:
    """Tell which values are one of the marks.

    A file may hold the value in single precision, and programs print huge ones to six digits.
    """
    found = np.zeros(len(values), bool)
    for value in nodata:
        if _HUGE <= abs(value) < np.inf:
            found |= np.abs(values / value - 1) < 1e-5
        else:
            found |= (values == value) | (values == float(np.float32(value)))
    return found


@dataclass
class _Suspects:
    suspects: Counter[float] = field(default_factory=Counter)
    low: float = np.inf  # of the other values
    high: float = -np.inf

    def add(self, other: _Suspects) -> None:
        self.suspects.update(other.suspects)
        self.low = min(self.low, other.low)
        self.high = max(self.high, other.high)

    def lies_apart(self, value: float) -> bool:
        margin = _APART * (self.high - self.low)
        return self.low <= self.high and not self.low - margin <= value <= self.high + margin


def _inspect(values: Array) -> _Suspects:
    values = np.ascontiguousarray(values)
    column = _Suspects()
    ordinary = np.abs(values) < float(np.float32(_HUGE)) * (1 - 1e-6)
    huge = values[~ordinary & np.isfinite(values)]
    for value in {huge.min(), huge.max()} if len(huge) else ():
        column.suspects[float(f"{value:.6g}")] += int((huge == value).sum())
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    for value in _NOTORIOUS + _POSSIBLE:
        if low - 1 <= value <= high + 1:
            found = is_nodata(values, [value])
            if found.any():
                column.suspects[value] = int(found.sum())
                ordinary &= ~found
    column.low = values.min(where=ordinary, initial=np.inf)
    column.high = values.max(where=ordinary, initial=-np.inf)
    return column


@dataclass
class Findings:
    """What is wrong or doubtful in some batches. The sum does not depend on how the rows are cut into batches."""

    tally: Tally = field(default_factory=Tally)
    columns: list[_Suspects] = field(default_factory=list)  # the features, the targets that are numbers, the covariates
    whole_rows: Counter[float] = field(default_factory=Counter)  # rows that hold one suspect value throughout
    longitudes: set[int] = field(default_factory=set)  # the whole degrees that have a row

    @classmethod
    def of(cls, batch: Batch, longitude: int | None) -> Findings:
        """Inspect one batch. ``longitude`` is the feature that is one, if any."""
        findings = cls(batch.tally)
        if not len(batch.X):
            return findings
        columns = list(batch.X.T)
        if batch.y is not None and batch.y.ndim == 2:
            columns += list(batch.y.T)
        if batch.covariates is not None:
            columns += list(batch.covariates.T)
        findings.columns = [_inspect(values) for values in columns]
        for value in findings.columns[0].suspects if len(columns) > 2 else ():
            findings.whole_rows[value] = int(np.all([values == value for values in columns], axis=0).sum())
        if longitude is not None:
            degrees = batch.X[:, longitude]
            degrees = np.floor(degrees[np.abs(degrees) <= 360]).astype(int)
            findings.longitudes = set((np.flatnonzero(np.bincount(degrees + 360)) - 360).tolist())
        return findings

    def add(self, other: Findings) -> None:
        self.tally += other.tally
        self.whole_rows.update(other.whole_rows)
        self.longitudes |= other.longitudes
        if not self.columns:
            self.columns = [_Suspects() for _ in other.columns]
        for mine, theirs in zip(self.columns, other.columns, strict=False):
            mine.add(theirs)

    def about_input(self, source: Source) -> list[str]:
        """Word the warnings that hold for any model: about rows, values and dates."""
        return self.about_rows() + self.about_values(source) + self.about_dates(source)

    def about_rows(self) -> list[str]:
        tally = self.tally
        messages = {
            f"skipped {tally.empty:,} rows with an empty value": tally.empty,
            f"skipped {tally.nodata:,} rows with a --nodata value": tally.nodata,
            f"skipped {tally.unsampled:,} rows where the raster of a covariate has no data": tally.unsampled,
            f"skipped {tally.withheld:,} lidar point(s) flagged as withheld": tally.withheld,
            f"skipped {tally.weightless:,} rows of weight 0, as lam is 0": tally.weightless,
            f"{tally.partial:,} rows lack some of the targets; their other readings are used": tally.partial,
            f"{tally.noise:,} lidar point(s) of the noise classes 7 and 18 are fitted; "
            "to leave them out, list the classes to keep with --classes": tally.noise,
        }
        return [message for message, count in messages.items() if count]

    def about_values(self, source: Source) -> list[str]:
        mentions: dict[float, list[str]] = {}
        names = source.features + source.targets + source.covariates
        for j, (name, column) in enumerate(zip(names, self.columns, strict=False)):
            for value, count in sorted(column.suspects.items()):
                is_notorious = abs(value) >= _HUGE or (value in _NOTORIOUS and j >= len(source.features))
                if is_notorious or column.lies_apart(value) or self.whole_rows[value]:
                    mentions.setdefault(value, []).append(f"{count:,} row(s) of column {name!r}")
        return [
            f"{value:.10g} in {' and '.join(where[:_MOST_NAMED])} looks like a mark for missing data, but is used "
            f"as a number; if it is such a mark, pass --nodata {value:.10g}"
            for value, where in list(mentions.items())[:_MOST_NAMED]
        ]

    def about_dates(self, source: Source) -> list[str]:
        """Warn of a column that is named as dates are, and holds what look like a spreadsheet's day numbers."""
        return [
            f"{name!r} holds plain numbers, which look like a spreadsheet's day numbers. They are fitted as they are, "
            "so queries must be such numbers too; to have dates, format the column as dates"
            for name, column in zip(source.features + source.targets, self.columns, strict=False)
            if _DATE_WORDS.search(name) and not source.meanings[name].unit
            if _FIRST_DAY_NUMBER < column.low <= column.high < LAST_DAY_NUMBER
        ]

    def about_degrees(self, source: Source, is_scaled: bool) -> list[str]:
        """Word the warnings about longitudes: that they are none, cross 180°, or are far from the equator."""
        if source.longitude is None or source.axes is None or not self.columns:
            return []
        east = self.columns[source.axes.east]
        north = self.columns[source.axes.north]
        if not are_degrees(np.array([[east.low, north.low], [east.high, north.high]])):
            names = source.features[source.axes.east], source.features[source.axes.north]
            message = (
                f"the coordinate system is in degrees, but {names[0]!r} and {names[1]!r} are not a longitude and a "
                "latitude; check the order of --features, or name the right system with --crs"
            )
            return [message] if source.crs else []
        # The data crosses the cut if the step there is no wider than one within.
        degrees = sorted(self.longitudes)
        if len(degrees) < 2 or degrees[0] + 360 - degrees[-1] > np.diff(degrees).max():
            latitude = abs(north.low + north.high) / 2
            message = (
                f"at {latitude:.0f}° from the equator a degree east is only {np.cos(np.radians(latitude)):.2f} of a "
                "degree north, but they count alike; --to-crs auto projects them"
            )
            return [message] if latitude > _FAR_FROM_THE_EQUATOR and not is_scaled else []
        cut = "180°" if degrees[0] < -90 else "0°"
        mend = "from 0 to 360" if cut == "180°" else "from -180 to 180"
        return [
            f"the longitudes cross {cut}, where the surface is cut in two: its sides are not joined there. "
            f"Give them {mend}, or project them with --to-crs auto"
        ]
