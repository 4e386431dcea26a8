"""Lets one process at a time compile an entry of the cache, so that the others can read it.

The system frees the lock of a process that dies. Where there are no locks, each process compiles for itself.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

_PATIENCE = 120  # seconds: ten times what the largest kernel takes, so its compiler has been suspended
_POLL = 0.02  # seconds: a tenth of what the smallest takes


def _take(file: IO[bytes], stack: ExitStack) -> None:
    import fcntl

    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(_POLL)
        else:
            stack.callback(fcntl.flock, file, fcntl.LOCK_UN)  # closing would not do, if a child was forked meanwhile
            return


@contextmanager
def turn_at(entries: list[Path]) -> Iterator[bool]:
    """Wait for the lock of the first of these entries whose folder can be written. Yields whether there was one."""
    is_locked = False
    with ExitStack() as stack:
        for entry in entries if sys.platform != "win32" else ():
            with suppress(OSError):
                entry.parent.mkdir(parents=True, exist_ok=True)
                lock = entry.with_suffix(".lock")
                _take(stack.enter_context(lock.open("ab")), stack)
                stack.callback(_remove, lock)
                is_locked = True
                break
        yield is_locked


def _remove(lock: Path) -> None:
    with suppress(OSError):
        lock.unlink()
