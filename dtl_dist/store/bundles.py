"""A bundle of named arrays as bytes, which say their own length and carry their own checksums.

    size of the header | header | checksum of both | array | array | ...

The header is JSON, with the type, shape, place and CRC-32C of each array.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import google_crc32c
import numpy as np

if TYPE_CHECKING:
    from numcodecs import Blosc

    from dtl_dist.numerics.jit.compiled import Array  # Numba is slow to import, and commands on jobs need none

    Buffer = bytes | memoryview | Array

Bundle = dict[str, "Array"]
_CHECKSUM_BLOCK = 1 << 18
_ALIGNMENT = 16  # of each array, and of each bundle's length, so that kernels can work on the bytes as they are read
_SAMPLE_BYTES = 1 << 15  # of an array, which show whether it compresses; a smaller one is left alone
_WORTH_COMPRESSING = 0.6  # of the size. Vertex numbers come to 0.4 and equal weights to nothing; coordinates to 0.8
_MOST_COMPRESSED = 1 << 30  # bytes; Blosc takes less than 2 GiB


class DamagedBytes(ValueError):
    """Bytes are cut short, or fail their checksum."""


def checksum(data: Buffer) -> int:
    view = memoryview(cast(bytes, data))
    value = 0
    for start in range(0, len(view), _CHECKSUM_BLOCK):  # the library takes bytes only: copy within the cache
        value = google_crc32c.extend(value, bytes(view[start : start + _CHECKSUM_BLOCK]))
    return value


def _codec() -> Blosc:
    from numcodecs import Blosc

    return Blosc("lz4", 5, Blosc.SHUFFLE)


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT


def _compresses(items: Array) -> bool:
    if not _SAMPLE_BYTES <= items.nbytes <= _MOST_COMPRESSED or items.dtype.kind not in "iuf":
        return False
    count = _SAMPLE_BYTES // items.itemsize
    sample = items[(len(items) - count) // 2 :][:count]
    return len(_codec().encode(sample)) < _WORTH_COMPRESSING * _SAMPLE_BYTES


class Entry(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    start: int
    stop: int
    checksum: int
    is_compressed: bool

    def decode(self, data: Array) -> Array:
        """Verify the array's bytes, and return the array."""
        if len(data) != self.stop - self.start or checksum(data) != self.checksum:
            raise DamagedBytes
        if not self.is_compressed:
            return data.view(self.dtype).reshape(self.shape)
        array = np.empty(self.shape, self.dtype)
        _codec().decode(data, array)
        return array


def encode(bundle: Bundle) -> list[bytes | memoryview]:
    entries = {}
    blocks: list[bytes | memoryview] = []
    size = 0
    for name, array in bundle.items():
        items = np.ascontiguousarray(array).reshape(-1)
        is_compressed = _compresses(items)
        body = _codec().encode(items) if is_compressed else items.view(np.uint8).data
        entries[name] = Entry(array.dtype.str, array.shape, size, size + len(body), checksum(body), is_compressed)
        blocks += [body, bytes(-len(body) % _ALIGNMENT)]
        size += _aligned(len(body))
    text = json.dumps(entries).encode()
    length = _aligned(len(text) + 8)
    header = length.to_bytes(4, "little") + text.ljust(length - 8)
    return [header + checksum(header).to_bytes(4, "little"), *blocks]


def header_length(data: Array) -> int:
    return int.from_bytes(data[:4].tobytes(), "little")


@dataclass(frozen=True)
class Contents:
    start: int  # of the first array
    entries: dict[str, Entry]

    @classmethod
    def read(cls, data: Array) -> Contents:
        """Verify and read the header that some bytes begin with."""
        length = header_length(data)
        header = data[:length].tobytes()
        if not 8 < length == len(header) or checksum(header[:-4]) != int.from_bytes(header[-4:], "little"):
            raise DamagedBytes
        return cls(length, {name: Entry(*entry) for name, entry in json.loads(header[4:-4]).items()})

    @property
    def length(self) -> int:
        return self.start + _aligned(max((entry.stop for entry in self.entries.values()), default=0))


def decode_all(data: Array) -> list[Bundle]:
    """Verify and return the bundles that lie end to end in some bytes."""
    bundles = []
    while len(data):
        contents = Contents.read(data)
        body = data[contents.start :]
        bundles.append({name: each.decode(body[each.start : each.stop]) for name, each in contents.entries.items()})
        data = data[contents.length :]
    return bundles
