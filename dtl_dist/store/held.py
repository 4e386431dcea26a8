"""A store's workspace that stays in memory until its job is worth resuming: most jobs on threads end before then."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

from dtl_dist.errors import InputError
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.transaction import Transaction
from dtl_dist.store.workspace import Item, MemorySpace, Part, Result, Sent, Workspace

HELD = "held"  # a record in the workspace: while it is true, whatever else is there may be half of a spill


class HeldSpace(Workspace):
    """Holds what is put for so many ``seconds``, and up to ``room`` bytes. Then it *spills*: it writes what it has to
    the transaction's workspace, and passes every later call on to that.
    """

    def __init__(self, transaction: Transaction, seconds: float, room: float) -> None:
        self._transaction = transaction
        transaction.space.put_json(HELD, True)
        self._deadline = time.monotonic() + seconds
        self._room = room
        self._memory = MemorySpace()
        self._space: Workspace = self._memory  # a reader that took it before a spill still finds all that was there
        self._sizes: dict[str, int] = {}
        self._in_parts: set[str] = set()
        self._late: dict[str, Sent] = {}  # where the spill put those
        self._changing = threading.RLock()

    def _spill(self) -> None:
        with self._changing:
            if self._space is not self._memory:
                return
            self._transaction.lease.claim.confirm()
            folder = self._transaction.space
            held = self._memory.bundles
            whole = [key for key in held if key not in self._in_parts]
            folder.map(lambda key: folder.put_parts(key, held[key]), whole)
            late = folder.map(lambda key: folder.put_late(key, held[key]), held.keys() & self._in_parts)
            self._late = {sent.key: sent for sent in late}
            folder.put_json(HELD, False)
            self._space = folder
            self._memory = MemorySpace()

    def keep(self) -> None:
        """Spill after an interruption, if that can be done. An error here would hide the one that matters."""
        with suppress(OSError, InputError):
            self._spill()

    def whereabouts(self, sent: list[Sent]) -> tuple[Workspace, list[Sent]]:
        """Return the workspace that now has some parts, and their places in it."""
        with self._changing:
            return self._space, [self._late.get(each.key, each) for each in sent]

    def _holds(self, key: str, parts: Mapping[int, Bundle]) -> bool:
        """Tell whether these parts may stay in memory, and spill if they may not."""
        if self._space is not self._memory:
            return False
        self._sizes[key] = sum(array.nbytes for bundle in parts.values() for array in bundle.values())
        if time.monotonic() < self._deadline and sum(self._sizes.values()) <= self._room:
            return True
        self._spill()
        return False

    def put_parts(self, key: str, parts: Mapping[int, Bundle]) -> Sent:
        with self._changing:
            if self._holds(key, parts):
                self._in_parts.add(key)
                return self._memory.put_parts(key, parts)
        return self._space.put_parts(key, parts)

    def put(self, key: str, **arrays: Array) -> None:
        with self._changing:
            if self._holds(key, {0: arrays}):
                return self._memory.put(key, **arrays)
        return self._space.put(key, **arrays)

    def drop(self, *folders: str) -> None:
        with self._changing:
            self._space.drop(*folders)
            self._sizes = {key: size for key, size in self._sizes.items() if self._memory.has(key)}

    def read(self, parts: Sequence[Part]) -> list[Bundle]:
        return self._space.read(parts)

    def get(self, key: str, *names: str) -> Bundle:
        return self._space.get(key, *names)

    def get_json(self, key: str) -> object:
        return self._space.get_json(key)

    def has(self, key: str) -> bool:
        return self._space.has(key)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return self._space.map(function, items)

    def prefetch(self, *keys: str) -> None:
        self._space.prefetch(*keys)
