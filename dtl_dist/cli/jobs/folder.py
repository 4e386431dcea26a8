"""A job's folder, which is all that anyone needs to follow it. docs/store.md lists its files."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Literal, TypeVar

import msgspec

from dtl_dist.cli.steps import Step
from dtl_dist.errors import DamagedStoreError, StoreError
from dtl_dist.store.location import Location

JOBS = ".dtl-jobs"  # hidden, so that a folder of outputs can be read as input
_FORMAT = 1
Outcome = Literal["done", "failed", "cancelled"]
Stored = TypeVar("Stored")


def timestamp() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True)
class Order:
    """What was submitted. It says nothing of the cluster, whose keys may hold secrets."""

    version: str
    submitted: str
    steps: list[Step]
    limits: dict[str, float]  # the submitter's DASK_DTL__ variables
    format: int = _FORMAT


@dataclass(frozen=True)
class Phase:
    """The part of a step that is under way, as a progress bar would show it."""

    label: str
    done: int
    total: int


@dataclass(frozen=True)
class AttemptRecord:
    """How far one steering process has come, with what it took over from those before."""

    host: str = ""
    worker: str | None = None
    outcome: Outcome | None = None
    error: str | None = None  # why it failed, or else why it was interrupted
    step: int | None = None
    phase: Phase | None = None
    seconds: float = 0.0  # of all the submission's attempts
    warnings: dict[str, list[str]] = field(default_factory=dict)  # by output
    claimed: list[str] = field(default_factory=list)  # outputs that were absent when the submission began them
    furthest: dict[str, int] = field(default_factory=dict)  # in each step's phases
    fruitless: int = 0  # the attempts in a row, up to this one, that got no further than that


@dataclass(frozen=True)
class BatchJob:
    id: str
    submitter: str  # user@host


def _read(file: Location, kind: type[Stored]) -> Stored | None:
    try:
        record = json.loads(file.read())
        if isinstance(record, dict) and record.get("format", _FORMAT) > _FORMAT:
            raise StoreError(f"{file} is of a newer dtl-dist than this one: upgrade it")
        return msgspec.convert(record, kind)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (json.JSONDecodeError, UnicodeDecodeError, TypeError, msgspec.ValidationError) as error:
        raise DamagedStoreError(f"{file} is damaged: {error}") from None


def _write(file: Location, record: Order | AttemptRecord | BatchJob) -> None:
    file.write(json.dumps(asdict(record), indent=1).encode())


def _numbered(folder: Location, pattern: str) -> list[int]:
    return sorted(int(match[1]) for name in folder.names() if (match := re.fullmatch(pattern, name)))


@dataclass(frozen=True)
class JobFolder:
    location: Location

    @classmethod
    def of(cls, name: str, steps: Sequence[Step], jobs: Location | None) -> JobFolder:
        """Name a job by its outputs, so that the same pipeline finds the same folder again."""
        digest = hashlib.sha256(os.fsencode("\n".join(step.output.url for step in steps))).hexdigest()
        plain_name = re.sub(r"[^\w-]", "_", name)[:40]
        return cls((jobs or steps[-1].output.beside(lambda _: JOBS)) / f"{plain_name}-{digest[:8]}")

    @property
    def name(self) -> str:
        return os.path.basename(self.location.url)

    @property
    def lock(self) -> Location:
        return self.location / "lock"

    def submissions(self) -> list[Submission]:
        return [Submission(self, number) for number in _numbered(self.location, r"submission-(\d+)")]

    def claimed(self) -> set[str]:
        """Return the outputs that some submission began."""
        return {output for each in self.submissions() for output in each.last_attempt()[1].claimed}

    def latest(self) -> Submission | None:
        return next((each for each in reversed(self.submissions()) if each.exists()), None)


@dataclass(frozen=True)
class Submission:
    job: JobFolder
    number: int
    token: str = ""  # of one who works for it: if the folder is removed, a new submission may get the same number

    @property
    def folder(self) -> Location:
        return self.job.location / f"submission-{self.number}"

    @property
    def order_file(self) -> Location:
        return self.folder / "pipeline.json"

    def witness_file(self, role: Literal["scheduler", "worker"]) -> Location:
        return self.folder / role

    def log_file(self, attempt: int) -> Location:
        return self.folder / f"attempt-{attempt}.log"

    def exists(self) -> bool:
        if not self.token:
            return self.order_file.exists()
        try:
            return (self.folder / "taken").read().decode() == self.token
        except FileNotFoundError:
            return False

    def create(self, order: Order) -> None:
        """Write the order. Of two processes that submit at once, the second gets ``FileExistsError``."""
        (self.folder / "taken").write(self.token.encode(), exclusive=True)  # an exclusive file does not appear whole
        _write(self.order_file, order)

    def order(self) -> Order:
        order = _read(self.order_file, Order)
        if order is None:
            raise StoreError(f"the job {self.job.location} has been removed")
        return order

    def attempts(self) -> list[int]:
        return _numbered(self.folder, r"attempt-(\d+)\.json")

    def last_attempt(self) -> tuple[int, AttemptRecord]:
        """Return the number and the record of the last attempt; 0 and a blank one if there is none."""
        number = max(self.attempts(), default=0)
        found = _read(self.folder / f"attempt-{number}.json", AttemptRecord) if number else None
        return number, found or AttemptRecord()

    def write_attempt(self, number: int, attempt: AttemptRecord) -> None:
        _write(self.folder / f"attempt-{number}.json", attempt)

    def batch_job(self) -> BatchJob | None:
        return _read(self.folder / "slurm.json", BatchJob)

    def write_batch_job(self, batch_job: BatchJob) -> None:
        _write(self.folder / "slurm.json", batch_job)

    def ask_to_stop(self) -> None:
        (self.folder / "cancel").write(b"")

    def is_asked_to_stop(self) -> bool:
        return (self.folder / "cancel").exists()

    def is_over(self) -> bool:
        return self.is_asked_to_stop() or self.last_attempt()[1].outcome is not None
