"""Where the stages of a job leave bundles of named arrays for each other.

A bundle on disk is a list of *parts*, so that one task can write for many readers and each reads only
its own bytes:

    count | (reader, start, header size) * count | checksum | header, arrays | header, arrays | ...

A header is JSON, with the type, shape, place and CRC-32C of each array, followed by its own checksum.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, cast

import google_crc32c
import numpy as np

from dtl_dist.errors import DamagedStoreError
from dtl_dist.jit.compiled import Array
from dtl_dist.store.location import Location

Buffer = bytes | memoryview | Array
Bundle = dict[str, Array]
_CHECKSUM_BLOCK = 1 << 18


class Workspace(Protocol):
    """A workspace keeps bundles of named arrays under keys, which are paths."""

    def put_parts(self, key: str, parts: Mapping[int, Bundle]) -> None:
        """Store a bundle that has a part for each of some readers."""

    def get_part(self, key: str, reader: int, *names: str) -> Bundle:
        """Return the named arrays, or all, of one part. They must not be changed."""

    def has(self, key: str) -> bool:
        """Tell whether a bundle is stored."""

    def drop(self, folder: str) -> None:
        """Remove all the bundles under a folder."""

    def put(self, key: str, **arrays: Array) -> None:
        """Store a bundle of one part."""
        self.put_parts(key, {0: arrays})

    def get(self, key: str, *names: str) -> Bundle:
        """Return the named arrays, or all, of a bundle of one part."""
        return self.get_part(key, 0, *names)

    def array(self, key: str, name: str) -> Array:
        """Return one array of a bundle of one part."""
        return self.get(key, name)[name]

    def collect(self, keys: list[str], reader: int) -> Bundle:
        """Return the parts for one reader, end to end."""
        parts = [self.get_part(key, reader) for key in keys]
        if len(parts) == 1:
            return parts[0]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def put_json(self, key: str, record: object) -> None:
        """Store a small record."""
        self.put(key, text=np.frombuffer(json.dumps(record).encode(), np.uint8))

    def get_json(self, key: str) -> Any:
        """Return a small record, or None if it is absent."""
        return json.loads(self.array(key, "text").tobytes()) if self.has(key) else None


@dataclass
class MemorySpace(Workspace):
    """This workspace is a dictionary in this process."""

    bundles: dict[str, Mapping[int, Bundle]] = field(default_factory=dict, repr=False)

    def put_parts(self, key: str, parts: Mapping[int, Bundle]) -> None:
        self.bundles[key] = parts

    def get_part(self, key: str, reader: int, *names: str) -> Bundle:
        part = self.bundles[key][reader]
        return {name: part[name] for name in names or part}

    def has(self, key: str) -> bool:
        return key in self.bundles

    def drop(self, folder: str) -> None:
        for key in [key for key in self.bundles if f"{key}/".startswith(f"{folder}/")]:
            del self.bundles[key]


def checksum(data: Buffer) -> int:
    """Return the CRC-32C of some bytes."""
    view = memoryview(cast(bytes, data))
    value = 0
    for start in range(0, len(view), _CHECKSUM_BLOCK):  # the library takes bytes only: copy within the cache
        value = google_crc32c.extend(value, bytes(view[start : start + _CHECKSUM_BLOCK]))
    return value


def _sealed(data: bytes) -> bytes:
    return data + checksum(data).to_bytes(4, "little")


@dataclass(frozen=True)
class FolderSpace(Workspace):
    """This workspace is a folder that all workers share, with a checksummed file for each bundle."""

    folder: Location

    def put_parts(self, key: str, parts: Mapping[int, Bundle]) -> None:
        index = [len(parts)]
        blocks: list[bytes | memoryview] = []
        start = 12 + 24 * len(parts)
        for reader, part in parts.items():
            header = {}
            bodies = []
            size = 0
            for name, array in part.items():
                bodies.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
                header[name] = (array.dtype.str, array.shape, size, array.nbytes, checksum(bodies[-1]))
                size += array.nbytes
            head = _sealed(json.dumps(header).encode())
            index += [reader, start, len(head)]
            blocks += [head, *bodies]
            start += len(head) + size
        (self.folder / key).write(_sealed(np.array(index, "<i8").tobytes()), *blocks)

    def _read(self, key: str, start: int, size: int, expected: int | None = None) -> Array:
        """Verified bytes, which end in their checksum unless it is given."""
        data = (self.folder / key).read_array(start, size) if size else np.empty(0, np.uint8)
        whole = len(data) == size
        if expected is None:
            data, expected = data[:-4], int.from_bytes(data[-4:].tobytes(), "little")
        if not whole or checksum(data) != expected:
            raise DamagedStoreError(
                f"the work file {self.folder / key} fails its checksum; start afresh with --overwrite"
            )
        return data

    def get_part(self, key: str, reader: int, *names: str) -> Bundle:
        try:
            count = int.from_bytes((self.folder / key).read(0, 8), "little")
            index = self._read(key, 0, 12 + 24 * count).view("<i8")[1:].reshape(-1, 3)
            _, start, length = index[index[:, 0] == reader][0].tolist()
            header = json.loads(self._read(key, start, length).tobytes())
            part = {}
            for name in names or header:
                dtype, shape, offset, size, expected = header[name]
                part[name] = self._read(key, start + length + offset, size, expected).view(dtype).reshape(shape)
        except FileNotFoundError:
            raise DamagedStoreError(
                f"the work file {self.folder / key} is missing; start afresh with --overwrite"
            ) from None
        return part

    def has(self, key: str) -> bool:
        return (self.folder / key).is_file()

    def drop(self, folder: str) -> None:
        (self.folder / folder).tidy()
