"""Stop the main thread from another, as Ctrl-C would, and the whole process if that is not enough."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dtl_dist.cli.jobs.tuning import Steering


class Brake:
    """Raises ``KeyboardInterrupt`` in the main thread: once, and only within ``armed``."""

    def __init__(self) -> None:
        self.reason: str | None = None
        self._is_armed = False
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._on_signal)

    def _on_signal(self, *_: object) -> None:
        self.reason = self.reason or "its process was told to end"
        if self._is_armed:
            self._is_armed = False
            raise KeyboardInterrupt

    @contextmanager
    def armed(self) -> Iterator[None]:
        self._is_armed = True
        try:
            if self.reason:
                self._on_signal()
            yield
        finally:
            self._is_armed = False

    def pull(self, reason: str) -> None:
        """Interrupt the main thread. If this returns, the process has not ended in its time of grace."""
        self.reason = self.reason or reason
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(Steering.grace_seconds)
