"""A cache of what this process has lately read or written."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Recent:
    """Keeps the most recently used values, up to a total size. A pickled copy is empty."""

    def __init__(self, limit: float) -> None:
        self._limit = limit
        self._size = 0
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def __reduce__(self) -> tuple[type[Recent], tuple[float]]:
        return Recent, (self._limit,)

    def find(self, key: Hashable) -> Any:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def keep(self, key: Hashable, value: object, size: int) -> None:
        """Keep a value, and forget the oldest ones to make room for it."""
        with self._lock:
            self._size += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while len(self._entries) > 1 and self._size > self._limit:
                self._size -= self._entries.popitem(last=False)[1][1]

    def get(self, key: Hashable, load: Callable[[], Value], size: int) -> Value:
        value = self.find(key)
        if value is None:
            value = load()
            self.keep(key, value, size)
        return value
