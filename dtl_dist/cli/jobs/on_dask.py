"""A job as one task of a running scheduler, which gives it to another worker if its own dies.

The task leaves the worker's threads and only keeps a steering process going, so it holds up no other task. Dask
retires no worker that has such a task.
"""

from __future__ import annotations

import asyncio
import copy
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import dask
from distributed import Client, Reschedule, Scheduler, Security, Worker, fire_and_forget, get_worker, secede
from distributed.core import Status

from dtl_dist.cli.jobs.folder import Submission
from dtl_dist.cli.jobs.launch import Launch, supervise
from dtl_dist.cli.jobs.tuning import Steering
from dtl_dist.runtime.runner import is_task_cancelled, unique
from dtl_dist.store.lease import TOUCH_SECONDS, Holder
from dtl_dist.store.location import Location

_FIRST = 1 << 20  # a priority: these tasks take a thread for only a moment
_ENDING = (Status.closing, Status.closed, Status.failed)
_SLOTS = threading.Semaphore(Steering.jobs_a_worker)


def _touch_while(submission: Submission, file: Location, has_task: Callable[[], bool]) -> None:
    """Show that the job is not lost, also while no process steers it. A host that cannot see it says nothing."""
    touched = -float("inf")
    while has_task():
        if time.monotonic() - touched >= TOUCH_SECONDS:
            touched = time.monotonic()
            with suppress(Exception):  # an outage ends, and each file system has errors of its own for it
                if submission.exists():
                    Holder.of_this_process().write(file)
        time.sleep(0.5)


def _witness_on_scheduler(scheduler: Scheduler, submission: Submission, key: str) -> None:
    file = submission.witness_file("scheduler")
    _touch_while(submission, file, lambda: key in scheduler.tasks and scheduler.status not in _ENDING)
    with suppress(Exception):
        if submission.exists() and not submission.is_over():
            Holder.of_this_process().released().write(file)


async def _confirm(submission: Submission, key: str, dask_scheduler: Scheduler) -> None:
    """Return once the task no longer needs its client. Messages and calls reach a scheduler by different ways."""
    while True:
        task = dask_scheduler.tasks.get(key)
        wanting = [client.client_key for client in task.who_wants or ()] if task else []
        if task and ("fire-and-forget" in wanting or task.state in ("memory", "erred")):
            break
        await asyncio.sleep(0.01)
    threading.Thread(target=_witness_on_scheduler, args=(dask_scheduler, submission, key), daemon=True).start()


def _forgive(key: str, dask_scheduler: Scheduler) -> None:
    """Dask drops a task that four workers died under. A long job sees more, and counts the fruitless ones itself."""
    if task := dask_scheduler.tasks.get(key):
        task.suspicious = 0


@dataclass(frozen=True)
class _WayBack:
    """Connects a steering process to its worker's scheduler, as that worker does."""

    address: str
    security: Security
    comm_settings: dict[str, object]
    key: str

    @classmethod
    def of(cls, worker: Worker) -> _WayBack:
        security = copy.copy(worker.security)
        if not security.get_tls_config_for_role("client")["cert"]:  # `dask worker` has only a certificate of its own
            own = security.get_tls_config_for_role("worker")
            for part in ("cert", "key"):
                setattr(security, f"tls_client_{part}", own[part])
        settings = dask.config.get("distributed.comm")
        key = str(worker.get_current_task())
        return cls(worker.scheduler.address, security, settings, key)

    @contextmanager
    def __call__(self) -> Iterator[Client]:
        with dask.config.set({"distributed.comm": self.comm_settings}):
            try:
                client = Client(self.address, security=self.security, set_as_default=False)
            except OSError as error:
                raise ConnectionError("the scheduler cannot be reached") from error
            with client:
                client.run_on_scheduler(_forgive, self.key)
                yield client


def _is_leaving() -> bool:
    return get_worker().status in _ENDING or is_task_cancelled()


def _steer(submission: Submission) -> None:
    secede()
    worker = get_worker()
    has_ended = threading.Event()
    witness = (submission, submission.witness_file("worker"), lambda: not has_ended.is_set())
    threading.Thread(target=_touch_while, args=witness, daemon=True).start()
    try:
        while not _is_leaving():
            if _SLOTS.acquire(timeout=0.5):
                try:
                    supervise(Launch(submission, _WayBack.of(worker), worker.address), _is_leaving)
                finally:
                    _SLOTS.release()
                break
    finally:
        has_ended.set()
    if _is_leaving():
        raise Reschedule


def hand_to_scheduler(client: Client, submission: Submission) -> None:
    key = unique("steer")
    future = client.submit(_steer, submission, key=key, priority=_FIRST)
    fire_and_forget(future)
    client.run_on_scheduler(_confirm, submission, key)
    future.release()


@contextmanager
def keeping_a_worker(client: Client) -> Iterator[None]:
    """Have an adaptive cluster start a worker and keep it, though the checks before a job are no tasks."""

    def stay() -> None:  # local, so that it is sent by value and runs without the package
        from distributed import get_worker, secede

        secede()
        worker = get_worker()
        task = worker.state.tasks[worker.get_current_task()]
        while task.state != "cancelled" and worker.status.name not in ("closing", "closed"):
            time.sleep(0.1)

    future = client.submit(stay, key=unique("stay"), priority=_FIRST)
    try:
        yield
    finally:
        future.release()
