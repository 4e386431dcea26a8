"""One writer at a time, on local disks and in object storage alike.

A writer creates the next numbered file in the lock folder, which only one can do, and keeps touching it.
A lease is over when its process is gone or it has not been touched for a while. That while is measured by the
storage's clock alone, as those of two hosts may differ. Whoever takes over removes the earlier file, so a writer that
was only stalled finds that it has lost the lock.
"""

from __future__ import annotations

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import psutil

from dtl_dist.errors import StoreError
from dtl_dist.store.location import Location, RemovalDenied

TOUCH_SECONDS = 10
EXPIRY_SECONDS = 120
_RELEASED = 0.0  # in place of the time of the last touch, where the file cannot be deleted


class LockedError(StoreError):
    """Another writer holds the lock."""


class LostLockError(StoreError):
    """Another writer has taken over, and what is in the store is now its own."""


def _process_table() -> str:
    """Names the set of processes that this one can see. Containers may share a host name, but not that."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return socket.gethostname()


def _age(file: Location) -> float:
    """The seconds since the file was written. A new file beside it tells the storage's time."""
    clock = file.beside(lambda _: f"clock-{uuid.uuid4().hex}")
    clock.write(b"")
    try:
        return clock.modified() - file.modified()
    except FileNotFoundError:  # its holder has just finished
        return float("inf")
    finally:
        clock.tidy()


def is_fresh(file: Location) -> bool:
    """Tell whether a file was written within a lease's time, for one who only looks on and may be unable to write."""
    try:
        age = time.time() - file.modified()
    except FileNotFoundError:
        return False
    if not -TOUCH_SECONDS < age < EXPIRY_SECONDS:  # it is old, or this host's clock is not the storage's
        with suppress(OSError):
            age = _age(file)
    return age < EXPIRY_SECONDS


def _is_unexpired(file: Location) -> bool:
    return _age(file) < EXPIRY_SECONDS


@dataclass(frozen=True)
class Holder:
    """The process that keeps touching a file."""

    host: str
    pid: int
    born: float
    touched: float
    process_table: str = ""
    token: str = ""

    @classmethod
    def of_this_process(cls, token: str = "") -> Holder:
        born = psutil.Process().create_time()
        return cls(socket.gethostname(), os.getpid(), born, time.time(), _process_table(), token)

    def released(self) -> Holder:
        return replace(self, touched=_RELEASED)

    def write(self, file: Location, exclusive: bool = False) -> None:
        file.write(json.dumps(asdict(self)).encode(), exclusive=exclusive)

    @classmethod
    def read(cls, file: Location) -> Holder | None:
        for _ in range(5):  # it may have been created an instant ago and still be empty
            try:
                record = json.loads(file.read())
                return cls(**{field.name: record[field.name] for field in fields(cls) if field.name in record})
            except FileNotFoundError:
                return None
            except ValueError:
                time.sleep(0.1)
        return None

    def is_alive(self, file: Location, is_recent: Callable[[Location], bool] = is_fresh) -> bool:
        """Look for the process or, where it cannot be seen, ask whether its file is recent."""
        if self.touched == _RELEASED:
            return False
        if self.process_table != _process_table() or self.host != socket.gethostname():
            return is_recent(file)
        try:
            process = psutil.Process(self.pid)
            return abs(process.create_time() - self.born) < 2 and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False


@dataclass(frozen=True)
class Claim:
    """Proof of a lease, which a task on any worker can check."""

    folder: Location
    number: int
    token: str
    store: Location

    @property
    def file(self) -> Location:
        return self.folder / str(self.number)

    def is_held(self) -> bool:
        holder = Holder.read(self.file)
        return holder is not None and holder.token == self.token and not (self.folder / str(self.number + 1)).exists()

    def confirm(self) -> None:
        """Raise if another writer has taken over."""
        if not self.is_held():
            raise LostLockError(f"another process took over {self.store} while this one was stalled or cut off")


def _numbers(folder: Location) -> list[int]:
    return [int(name) for name in folder.names() if name.isdigit()]


def holder_of(folder: Location) -> Holder | None:
    """Return who has the lock in this folder, if anyone who is alive does."""
    latest = folder / str(max(_numbers(folder), default=0))
    holder = Holder.read(latest)
    return holder if holder and holder.is_alive(latest) else None


class Lease:
    """Takes the lock on a store, and keeps touching it until it is released."""

    def __init__(self, folder: Location, store: Location) -> None:
        numbers = _numbers(folder)
        latest = folder / str(max(numbers, default=0))
        holder = Holder.read(latest) if numbers else None
        if holder and holder.is_alive(latest, _is_unexpired):
            raise LockedError(
                f"{store} is being written by process {holder.pid} on {holder.host}; if that has died, "
                f"its lock expires within {EXPIRY_SECONDS} s"
            )
        self.claim = Claim(folder, max(numbers, default=0) + 1, uuid.uuid4().hex, store)
        try:
            self._touch(exclusive=True)
        except FileExistsError:
            raise LockedError(f"{store} is being written by another process") from None
        if self._has_rival(holder):
            self.claim.file.tidy()
            raise LockedError(f"{store} is being written by another process")
        for number in numbers:
            (folder / str(number)).tidy()
        self._released = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def _has_rival(self, replaced: Holder | None) -> bool:
        """Numbers begin again once a lock is released, so two that came then may each have made a file."""
        known = (self.claim.token, replaced.token if replaced else None)
        files = [
            self.claim.folder / str(number) for number in _numbers(self.claim.folder) if number != self.claim.number
        ]
        holders = ((Holder.read(file), file) for file in files)
        return any(each and each.token not in known and each.is_alive(file) for each, file in holders)

    def _touch(self, exclusive: bool = False) -> None:
        holder = Holder.of_this_process(self.claim.token)
        holder.write(self.claim.file, exclusive)
        self._touched = holder.touched

    def _keep(self) -> None:
        while not self._released.wait(TOUCH_SECONDS):
            with suppress(Exception):  # an outage ends, and each file system has errors of its own for it
                if self.claim.is_held():
                    self._touch()

    def is_stale(self) -> bool:
        """Tell whether the heartbeat has lapsed. While that is steady, nobody can take over."""
        return not self._released.is_set() and time.time() - self._touched > EXPIRY_SECONDS / 2

    def confirm_if_stale(self) -> None:
        if self.is_stale():
            self.claim.confirm()

    def release(self) -> None:
        if self._released.is_set():
            return
        self._released.set()
        self._thread.join()
        holder = Holder.read(self.claim.file)
        if holder is not None and holder.token == self.claim.token:
            try:
                self.claim.file.remove()
            except RemovalDenied:
                holder.released().write(self.claim.file)
