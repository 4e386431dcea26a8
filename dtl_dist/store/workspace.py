"""Where the stages of a job leave bundles of named arrays for each other.

A key holds one bundle, or a *part* for each of several readers. Its writer reports where the parts are, so that a
reader gets its own in one request. Within a job a key has only one content, however often it is written.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dtl_dist.errors import DamagedStoreError
from dtl_dist.store import bundles
from dtl_dist.store.bundles import Bundle, DamagedBytes
from dtl_dist.store.location import Location
from dtl_dist.store.recent import Recent

if TYPE_CHECKING:
    from dtl_dist.numerics.jit.compiled import Array

Item = TypeVar("Item")
Result = TypeVar("Result")
# A file's head is read before its header is known. From a bucket, a megabyte takes less time than a second request.
_LOCAL_HEAD = 1 << 12
_REMOTE_HEAD = 1 << 20
_PLACES = ".places"  # after a key: see ``put_late``
_HEADS = Recent(64 * _REMOTE_HEAD)  # of remote files; the system's own cache keeps local ones


class Part(NamedTuple):
    """Some bytes of a key, which hold one bundle or several for one reader."""

    key: str
    reader: int
    start: int
    stop: int
    rows: int


@dataclass(frozen=True)
class Sent:
    """The parts of one key. An array is far smaller than as many ``Part``."""

    key: str
    table: Array  # (parts, 4): the fields of each ``Part`` after its key, by ascending reader

    @classmethod
    def of(cls, key: str, parts: Mapping[int, Bundle], sizes: list[int]) -> Sent:
        """Describe parts of so many bytes, which lie end to end. A part has as many rows as its first array."""
        edges = np.cumsum([0, *sizes])
        rows = [len(next(iter(parts[reader].values()))) for reader in sorted(parts)]
        return cls(key, np.column_stack([sorted(parts), edges[:-1], edges[1:], rows]).astype(np.int64))

    @property
    def rows(self) -> int:
        return int(self.table[:, 3].sum())


def by_reader(sent: Iterable[Sent], readers: int) -> list[list[Part]]:
    """List the parts that each reader must read, in the order in which they were sent."""
    parts: list[list[Part]] = [[] for _ in range(readers)]
    for each in sent:
        for row in each.table.tolist():
            parts[row[0]].append(Part(each.key, *row))
    return parts


class Workspace(Protocol):
    """Keeps bundles of named arrays under keys, which are paths. What it returns must not be changed."""

    def put_parts(self, key: str, parts: Mapping[int, Bundle]) -> Sent:
        """Store a part for each of some readers."""

    def read(self, parts: Sequence[Part]) -> list[Bundle]:
        """Return the bundles that these parts hold, in order."""

    def get(self, key: str, *names: str) -> Bundle:
        """Return the named arrays, or all, of a key that has one bundle."""

    def has(self, key: str) -> bool:
        """Tell whether a key is stored."""

    def drop(self, *folders: str) -> None:
        """Remove these keys, and all those under them."""

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Call a function that reads or writes here for each item, side by side if that saves waiting."""
        return [function(item) for item in items]

    def prefetch(self, *keys: str) -> None:
        """Start on keys that are about to be read one after another, if that saves waiting."""
        return

    def put(self, key: str, **arrays: Array) -> None:
        self.put_parts(key, {0: arrays})

    def array(self, key: str, name: str) -> Array:
        return self.get(key, name)[name]

    def collect(self, parts: Sequence[Part]) -> Bundle:
        found = self.read(parts)
        if len(found) == 1:
            return found[0]
        return {name: np.concatenate([bundle[name] for bundle in found]) for name in found[0]}

    def put_json(self, key: str, record: object) -> None:
        self.put(key, text=np.frombuffer(json.dumps(record).encode(), np.uint8))

    def get_json(self, key: str) -> Any:
        """Return a small record, or None if it is absent. Unlike a bundle, a record may be replaced."""
        return json.loads(self.array(key, "text").tobytes()) if self.has(key) else None


@dataclass
class MemorySpace(Workspace):
    bundles: dict[str, Mapping[int, Bundle]] = field(default_factory=dict, repr=False)

    def put_parts(self, key: str, parts: Mapping[int, Bundle]) -> Sent:
        self.bundles[key] = parts
        return Sent.of(key, parts, [0] * len(parts))

    def read(self, parts: Sequence[Part]) -> list[Bundle]:
        return [dict(self.bundles[part.key][part.reader]) for part in parts]

    def put(self, key: str, **arrays: Array) -> None:
        self.bundles[key] = {0: arrays}

    def get(self, key: str, *names: str) -> Bundle:
        bundle = self.bundles[key][0]
        return {name: bundle[name] for name in names or bundle}

    def has(self, key: str) -> bool:
        return key in self.bundles

    def drop(self, *folders: str) -> None:
        for key in list(self.bundles):
            if f"{key}/".startswith(tuple(f"{folder}/" for folder in folders)):
                self.bundles.pop(key, None)


@dataclass(frozen=True)
class FolderSpace(Workspace):
    """A workspace in a folder that all workers share, with a file for each key."""

    folder: Location
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # keeps cached heads apart from an earlier job's

    def _write(self, key: str, blocks: Sequence[bytes | memoryview]) -> None:
        if self.folder.is_local:
            (self.folder / key).write(*blocks)
            return
        data = b"".join(blocks)
        (self.folder / key).write(data)
        head = np.frombuffer(data[:_REMOTE_HEAD], np.uint8).copy()
        _HEADS.keep((self.token, key), head, head.nbytes)

    def put_parts(self, key: str, parts: Mapping[int, Bundle]) -> Sent:
        encoded = [bundles.encode(parts[reader]) for reader in sorted(parts)]
        self._write(key, [block for blocks in encoded for block in blocks])
        return Sent.of(key, parts, [sum(map(len, blocks)) for blocks in encoded])

    def put_late(self, key: str, parts: Mapping[int, Bundle]) -> Sent:
        """Store parts that were sent from memory. Their readers know of no bytes, so a table says where those are."""
        sent = self.put_parts(key, parts)
        self.put(key + _PLACES, table=sent.table)
        return sent

    def _placed(self, part: Part) -> Part:
        if part.stop:
            return part
        table = self.array(part.key + _PLACES, "table")
        return Part(part.key, *table[np.searchsorted(table[:, 0], part.reader)].tolist())

    @contextmanager
    def _naming_damage(self, key: str) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, DamagedBytes) as error:
            defect = "is missing" if isinstance(error, FileNotFoundError) else "fails its checksum"
            raise DamagedStoreError(
                f"the work file {self.folder / key} {defect}; start afresh with --overwrite"
            ) from None

    def _head(self, key: str) -> Array:
        file = self.folder / key
        if file.is_local:
            return file.read_array(0, _LOCAL_HEAD)
        head = _HEADS.find((self.token, key))
        if head is None:
            head = file.read_array(0, _REMOTE_HEAD)
            _HEADS.keep((self.token, key), head, head.nbytes)
        return head

    def _bytes(self, key: str, start: int, stop: int, head: Array | None) -> Array:
        if start == stop:
            return np.empty(0, np.uint8)
        if head is not None and stop <= len(head):
            return head[start:stop]
        data = (self.folder / key).read_array(start, stop - start)
        if len(data) != stop - start:
            raise DamagedBytes
        return data

    def _bytes_of(self, parts: Sequence[Part]) -> list[Array]:
        """Each key is asked once, for the range that spans its parts."""
        spans: dict[str, tuple[int, int]] = {}
        for part in parts:
            start, stop = spans.get(part.key, (part.start, part.stop))
            spans[part.key] = min(start, part.start), max(stop, part.stop)

        def fetch(key: str) -> Array:
            with self._naming_damage(key):
                return self._bytes(key, *spans[key], _HEADS.find((self.token, key)))

        fetched = dict(zip(spans, self.map(fetch, spans), strict=True))
        return [fetched[part.key][part.start - spans[part.key][0] :][: part.stop - part.start] for part in parts]

    def read(self, parts: Sequence[Part]) -> list[Bundle]:
        found = []
        is_late = not all(part.stop for part in parts)
        for part, data in zip(parts, self._bytes_of(self.map(self._placed, parts) if is_late else parts), strict=True):
            with self._naming_damage(part.key):
                found += bundles.decode_all(data)
        return found

    def copy_parts(self, parts: Sequence[Part], key: str) -> None:
        """Lay the bytes of these parts end to end under a new key. Their checksums go with them."""
        self._write(key, [data.data for data in self._bytes_of(parts)])

    def get(self, key: str, *names: str) -> Bundle:
        with self._naming_damage(key):
            head = self._head(key)
            contents = bundles.Contents.read(self._bytes(key, 0, bundles.header_length(head), head))
            entries = {name: contents.entries[name] for name in names or contents.entries}
            first = min(entry.start for entry in entries.values())
            last = max(entry.stop for entry in entries.values())
            data = self._bytes(key, contents.start + first, contents.start + last, head)
            return {name: each.decode(data[each.start - first : each.stop - first]) for name, each in entries.items()}

    def get_json(self, key: str) -> Any:
        with self._naming_damage(key):
            try:
                found = bundles.decode_all((self.folder / key).read_array())
            except (FileNotFoundError, NotADirectoryError):
                return None
            if not found:
                raise DamagedBytes
        return json.loads(found[0]["text"].tobytes())

    def has(self, key: str) -> bool:
        return (self.folder / key).is_file()

    def drop(self, *folders: str) -> None:
        self.map(lambda folder: (self.folder / folder).tidy(), folders)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return self.folder.map(function, items)

    def prefetch(self, *keys: str) -> None:
        def fetch(key: str) -> None:
            with self._naming_damage(key):
                self._head(key)

        if not self.folder.is_local:
            self.map(fetch, keys)
