"""One writer at a time, on local disks and in object storage alike.

A writer creates the next numbered file in the lock folder, which only one can do, and keeps touching it.
A lease is over when its process is gone or it has not been touched for a while.
"""

import json
import os
import socket
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

from dtl_dist.errors import StoreError
from dtl_dist.store.location import Location

_TOUCH_SECONDS = 10
_EXPIRY_SECONDS = 120


def _is_alive(holder: dict[str, Any]) -> bool:
    if holder["host"] != socket.gethostname():
        return bool(time.time() - holder["touched"] < _EXPIRY_SECONDS)
    try:
        process = psutil.Process(holder["pid"])
        return abs(process.create_time() - holder["born"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Lease:
    def __init__(self, folder: Location, store: Location) -> None:
        latest = max((int(name) for name in folder.names() if name.isdigit()), default=0)
        holder = self._holder(folder / str(latest)) if latest else None
        if holder and _is_alive(holder):
            raise StoreError(
                f"{store} is being written by process {holder['pid']} on {holder['host']}; if that has died, "
                f"its lock expires within {_EXPIRY_SECONDS} s"
            )
        self._file, self._next, self._store = folder / str(latest + 1), folder / str(latest + 2), store
        try:
            self._touch(exclusive=True)
        except FileExistsError:
            raise StoreError(f"{store} is being written by another process") from None
        self._released = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    @staticmethod
    def _holder(file: Location) -> dict[str, Any] | None:
        for _ in range(5):  # it may have been created an instant ago and still be empty
            try:
                return dict(json.loads(file.read()))
            except FileNotFoundError:
                return None
            except ValueError:
                time.sleep(0.1)
        return None

    def _touch(self, exclusive: bool = False) -> None:
        born = psutil.Process().create_time()
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "born": born, "touched": time.time()}
        self._file.write(json.dumps(holder).encode(), exclusive=exclusive)

    def _keep(self) -> None:
        while not self._released.wait(_TOUCH_SECONDS):
            with suppress(OSError):
                self._touch()

    def confirm(self) -> None:
        if self._next.exists():
            raise StoreError(f"another process took over {self._store} while this one was stalled")

    def release(self) -> None:
        self._released.set()
        self._thread.join()
        self._file.remove()
