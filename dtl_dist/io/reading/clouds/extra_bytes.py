"""The descriptors of a LAS file's extra dimensions, as the specification lays them out (LAS 1.4 R15, table 24).

laspy drops their no-data marks when it writes them again, and takes their ranges from the first point.
"""

import laspy
import numpy as np

from dtl_dist.numerics.jit.compiled import Array

RECORD_ID = ("LASF_Spec", 4)
DESCRIPTOR = np.dtype(
    [("reserved", "V2"), ("type", "u1"), ("options", "u1"), ("name", "S32"), ("unused", "V4"),
     ("no_data", "u1", 24), ("min", "u1", 24), ("max", "u1", 24), ("scale", "<f8", 3), ("offset", "<f8", 3),
     ("description", "S32")]
)  # fmt: skip
# The bits of "options". For the type of undocumented bytes, it is their number.
_NO_DATA = 1
_RANGE = 2 | 4
_SCALE = 8
_OFFSET = 16
_UNDOCUMENTED = 0
_DOUBLE = 10
_TYPES = ("u1", "i1", "<u2", "<i2", "<u4", "<i4", "<u8", "<i8", "<f4", "<f8")
_MOST_UNDOCUMENTED = 255


def _layout(descriptor: np.void) -> tuple[np.dtype, int]:
    """The type of a dimension's elements, and their number."""
    if descriptor["type"] == _UNDOCUMENTED:
        return np.dtype("u1"), int(descriptor["options"])
    more, code = divmod(int(descriptor["type"]) - 1, len(_TYPES))
    return np.dtype(_TYPES[code]), more + 1


def _size(descriptor: np.void) -> int:
    kind, count = _layout(descriptor)
    return kind.itemsize * count


def _has(descriptor: np.void, option: int) -> bool:
    return descriptor["type"] != _UNDOCUMENTED and bool(descriptor["options"] & option)


def name_of(descriptor: np.void) -> str:
    return descriptor["name"].partition(b"\0")[0].decode(errors="replace")


def no_data_of(descriptor: np.void) -> Array | None:
    """Return the stored number of each element that stands for no data, if there is one."""
    kind, count = _layout(descriptor)
    if not _has(descriptor, _NO_DATA):
        return None
    with np.errstate(over="ignore"):
        return descriptor["no_data"].view(f"<{kind.kind}8")[:count].astype(kind)


def meaning_of(descriptor: np.void) -> tuple[object, ...]:
    """Return all that two files must share for their stored numbers to mean the same."""
    count = _layout(descriptor)[1]
    marks = no_data_of(descriptor)
    scale = descriptor["scale"][:count].tolist() if _has(descriptor, _SCALE) else [1.0] * count
    offset = descriptor["offset"][:count].tolist() if _has(descriptor, _OFFSET) else [0.0] * count
    return name_of(descriptor), _layout(descriptor), None if marks is None else marks.tobytes(), scale, offset


def descriptors_of(header: laspy.LasHeader) -> Array:
    """Return descriptors that account for all the extra bytes of a point, even if the file's do not."""
    records = [each for each in [*header.vlrs, *(header.evlrs or [])] if (each.user_id, each.record_id) == RECORD_ID]
    left = header.point_format.num_extra_bytes
    found = np.frombuffer(records[0].record_data_bytes() if records and left else b"", DESCRIPTOR)
    left -= sum(map(_size, found))
    sizes = [min(_MOST_UNDOCUMENTED, left - done) for done in range(0, left, _MOST_UNDOCUMENTED)]
    rest = np.zeros(len(sizes), DESCRIPTOR)
    rest["options"] = sizes
    rest["name"] = [f"ExtraBytes{i or ''}" for i in range(len(sizes))]
    return np.concatenate([found, rest])


def with_doubles(descriptors: Array, names: list[str]) -> Array:
    """Add a dimension of float64 for each name. One that has such a name already gets the ending "_input"."""
    descriptors = descriptors.copy()
    taken = {*names, *map(name_of, descriptors)}
    for descriptor in descriptors:
        name = name_of(descriptor)
        if name in names:
            while name in taken:
                name += "_input"
            taken.add(name)
            descriptor["name"] = name.encode()
    added = np.zeros(len(names), DESCRIPTOR)
    added["type"] = _DOUBLE
    added["name"] = [name.encode() for name in names]
    return np.concatenate([descriptors, added])


class Ranges:
    """Keeps the least and the greatest stored number of each dimension, as points pass."""

    def __init__(self, descriptors: Array) -> None:
        self._descriptors = descriptors
        self._extremes: dict[tuple[int, int], Array] = {}  # of each dimension's each element

    def add(self, extra_bytes: Array) -> None:
        start = 0
        for i, descriptor in enumerate(self._descriptors):
            kind, _ = _layout(descriptor)
            elements = extra_bytes[:, start : start + _size(descriptor)].copy().view(kind).T
            start += _size(descriptor)
            marks = no_data_of(descriptor)
            for j, values in enumerate(elements if descriptor["type"] != _UNDOCUMENTED else ()):
                values = values[~np.isnan(values) if marks is None else ~np.isnan(values) & (values != marks[j])]
                values = np.concatenate([values, self._extremes.get((i, j), values[:0])])
                if len(values):
                    self._extremes[i, j] = np.array([values.min(), values.max()])

    def record(self) -> bytes:
        """Return the descriptors with their ranges. A dimension without a reading states none."""
        descriptors = self._descriptors.copy()
        for i, descriptor in enumerate(descriptors):
            if descriptor["type"] == _UNDOCUMENTED:
                continue
            kind, count = _layout(descriptor)
            is_known = all((i, j) in self._extremes for j in range(count))
            descriptor["options"] = int(descriptor["options"]) & ~_RANGE | (_RANGE if is_known else 0)
            for end, field in enumerate(("min", "max")):
                known = [self._extremes[i, j][end] for j in range(count)] if is_known else []
                descriptor[field] = np.array(known + [0] * (3 - len(known)), f"<{kind.kind}8").view(np.uint8)
        return descriptors.tobytes()
