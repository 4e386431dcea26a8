"""Start the process that steers a job, and another if it dies.

A process of its own can be stopped at any moment, keeps its warnings and its settings to itself, and shares no lock
with the tasks that it waits for.
"""

from __future__ import annotations

import os
import pickle
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dtl_dist.cli.jobs.folder import Submission
from dtl_dist.cli.jobs.journal import Journal
from dtl_dist.cli.jobs.tuning import Steering
from dtl_dist.store.lease import Lease, LockedError

if TYPE_CHECKING:
    from distributed import Client

BEGUN = b"begun\n"  # on the process's standard output, once its attempt is in the folder
_STEERING = "dtl_dist.cli.jobs.steering"


@dataclass(frozen=True)
class Launch:
    """What a steering process is told. It goes through a pipe, as ``connect`` may hold a key."""

    submission: Submission
    connect: Callable[[], AbstractContextManager[Client | None]]
    worker: str | None = None


@dataclass(frozen=True)
class _Exit:
    status: int
    has_begun: bool
    last_words: str


def _run_process(launch: Launch, is_leaving: Callable[[], bool]) -> _Exit:
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    variables.pop("MALLOC_TRIM_THRESHOLD_", None)  # a nanny's, which slows every large array
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        # In a session of its own, it outlives a killed worker for long enough to free its locks.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", _STEERING], stdin=subprocess.PIPE, stdout=output, stderr=errors, env=variables,
            start_new_session=True,
        )  # fmt: skip
        assert process.stdin is not None
        with suppress(BrokenPipeError), process.stdin as pipe:  # the process stops when this closes
            pipe.write(pickle.dumps(launch))
            pipe.flush()
            while process.poll() is None and not is_leaving():
                time.sleep(0.1)
        with suppress(subprocess.TimeoutExpired):
            process.wait(Steering.grace_seconds)
        process.kill()
        status = process.wait()
        output.seek(0)
        errors.seek(0)
        lines = errors.read().decode(errors="replace").strip().splitlines()
        return _Exit(status, BEGUN in output.read(), lines[-1] if lines else f"its exit status is {status}")


def fail(submission: Submission, error: str, worker: str | None = None) -> None:
    """End a submission that no process has been able to steer."""
    if not submission.exists():
        return
    try:
        lease = Lease(submission.job.lock, submission.job.location)
    except LockedError:  # one has, after all
        return
    try:
        if not submission.is_over():
            Journal(submission, worker).end("failed", error)
    finally:
        lease.release()


def supervise(launch: Launch, is_leaving: Callable[[], bool] = lambda: False) -> None:
    """Keep a process steering until the submission is over, or this one is leaving.

    The processes themselves count the attempts that began, in the folder. Those that could not are counted here.
    """
    pauses = list(Steering.pauses_seconds)
    while not is_leaving():
        ended = _run_process(launch, is_leaving)
        if ended.status == 0 or is_leaving():
            return
        if ended.has_begun:
            pauses = list(Steering.pauses_seconds)
        if not pauses:
            message = f"the process that would steer the job cannot start on {socket.gethostname()}: {ended.last_words}"
            fail(launch.submission, message, launch.worker)
            return
        time.sleep(pauses.pop(0))
