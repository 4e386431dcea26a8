"""Dates and times as a feature: seconds since 1970, in UTC where a zone is given."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dtl_dist.io.arrays import DATE_UNIT
from dtl_dist.jit.compiled import Array

DATE = re.compile(r'\s*"?\d{4}([-/])\d\d\1\d\d')
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_temporal(kind)) and not pa.types.is_interval(kind)


def unit_of_type(kind: pa.DataType) -> str | None:
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return DATE_UNIT
    return "s" if is_time(kind) else None


def seconds(values: pa.Array) -> Array:
    """NaN for null."""
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    counts = values.view(pa.int32() if values.type.bit_width == 32 else pa.int64())
    whole, rest = np.divmod(counts.fill_null(0).to_numpy(), _TICKS[values.type.unit])
    return np.where(values.is_null().to_numpy(zero_copy_only=False), np.nan, whole + rest / _TICKS[values.type.unit])


def parse_dates(cells: pa.Array) -> pa.Array | None:
    """Of text that begins with the year, as ISO 8601 does: no other order can be told from a column. Else None."""
    if not pa.types.is_string(cells.type) and not pa.types.is_large_string(cells.type):
        return None
    cells = pc.replace_substring(cells, "/", "-")
    cells = pc.replace_substring_regex(cells, r"^(\d{4}-\d\d-\d\d)$", r"\1T00:00")
    cells = pc.replace_substring_regex(cells, r"([T ][\d:.]+)( ?UTC)?$", r"\1Z")
    for unit in ("us", "ns"):
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.timestamp(unit, "UTC"))
    return None
