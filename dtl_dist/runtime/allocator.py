"""Let a worker reuse the memory that it frees, while it runs our tasks.

Dask's nanny tells glibc to give back whatever is free. That also makes it map each array of over 128 KiB afresh, and
the page faults then take a quarter of a worker's time.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Callable
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # mallopt's parameters
_USUAL_BYTES = 128 << 10  # glibc's first value of each
_LARGEST_REUSED = 32 << 20  # the most that glibc would come to by itself
_SHARE_OF_MEMORY = 64  # a worker's limit over the largest block that it reuses; it keeps four of those free at most
_IDLE_SECONDS = 10  # after which the nanny's setting returns: longer than the waits within a job


@cache
def _nanny_threshold() -> int | None:
    """Return the threshold that a nanny set; None where the allocator is not glibc's, adapts by itself, or was tuned by
    the user.
    """
    given = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_ours_to_set = platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    return int(given) if is_ours_to_set and given.isdecimal() else None


def _set_thresholds(largest: int, pad: int, trim: int) -> None:
    library = ctypes.CDLL(None)
    for parameter, value in ((_MMAP_THRESHOLD, largest), (_TOP_PAD, pad), (_TRIM_THRESHOLD, trim)):
        library.mallopt(parameter, value)
    library.malloc_trim(0)


class _Reuse:
    """Raises the thresholds for the first task, and lowers them once the worker has been idle for a while."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._running = 0
        self.is_on = False

    def __enter__(self) -> None:
        with self._changed:
            self._running += 1
            if self.is_on or (threshold := _nanny_threshold()) is None:
                return
            from distributed import get_worker

            worker = get_worker()
            if worker.nanny is not None:  # any other process was started with thresholds that we cannot know
                limit = worker.memory_manager.memory_limit or _SHARE_OF_MEMORY * _LARGEST_REUSED
                largest = min(_LARGEST_REUSED, limit // _SHARE_OF_MEMORY)
                _set_thresholds(largest, 2 * largest, 4 * largest)
                self.is_on = True
                threading.Thread(target=self._restore_when_idle, args=(threshold,), daemon=True).start()

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._running -= 1
            self._changed.notify()

    def _restore_when_idle(self, threshold: int) -> None:
        with self._changed:
            while self._changed.wait(_IDLE_SECONDS) or self._running:
                pass
            _set_thresholds(_USUAL_BYTES, _USUAL_BYTES, threshold)
            self.is_on = False


_REUSE = _Reuse()


def reusing_memory(function: Callable[..., Result], *arguments: object) -> Result:
    """Run a task's function on a worker."""
    with _REUSE:
        return function(*arguments)
