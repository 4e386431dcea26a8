"""Runs task graphs on a Dask cluster, or on Dask's threaded scheduler when there is none."""

from __future__ import annotations

import logging
import sys
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar

import dask.local
import dask.threaded
import psutil
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from dtl_dist.errors import ClusterError, DeviceError
from dtl_dist.runtime.allocator import reusing_memory
from dtl_dist.runtime.progress import progress

if TYPE_CHECKING:
    from distributed import Client, Future

logger = logging.getLogger("dtl_dist")
Graph = dict[Key, object]
Handle = Any  # of a result: a future on a cluster, and the result itself on threads
Item = TypeVar("Item")
Result = TypeVar("Result")
NO_GPU_WORKER = 'there is no GPU worker: start workers that have CuPy with --resources "GPU=1"'
_LOOPBACK = ("127.0.0.1", "::1", "localhost")
WORKER_PATIENCE = 600  # seconds that a job waits while the cluster has no worker for it


class WorkerInfo(TypedDict):
    memory_limit: int
    nthreads: int
    host: str
    resources: dict[str, float]


@dataclass(frozen=True)
class Memory:
    """The memory that a job may count on, in bytes."""

    task: int  # for one thread's task
    worker: int  # of the smallest worker
    total: int


def unique(label: str) -> str:
    """Make a key for tasks that no other graph has."""
    return f"{label.replace(' ', '_')}-{uuid.uuid4().hex}"


def current_client(client: Client | None) -> Client | None:
    """Return the given client, or else the current one.

    Inside a task there is none: waiting there could deadlock the cluster.
    """
    if client is not None and not hasattr(client, "scheduler_info"):
        raise ClusterError(f"client must be a dask.distributed.Client, not {client!r}")
    if getattr(client, "status", None) in ("closing", "closed"):
        raise ClusterError("the client has been closed")
    if getattr(client, "asynchronous", False):  # to wait for its answers in its own event loop would never end
        raise ClusterError("the client is asynchronous; give one that was made without asynchronous=True")
    if client is None and "distributed" in sys.modules:
        from distributed import default_client
        from distributed.worker import thread_state

        if not hasattr(thread_state, "execution_state"):
            with suppress(ValueError):
                return default_client()
    return client


def on_gpu_worker(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function here or, from a worker without a GPU, on one that has one.

    Dask drops a task's resources when it fuses the task with its neighbours, so a lazy array cannot rely on them.
    """
    if "distributed" in sys.modules:
        from distributed import get_worker, worker_client
        from distributed.worker import thread_state

        if hasattr(thread_state, "execution_state") and not get_worker().state.total_resources.get("GPU"):
            with worker_client() as client:
                if not Runner(client, gpu=True).workers():
                    raise DeviceError(NO_GPU_WORKER)
                return client.submit(function, *arguments, key=unique("gpu"), resources={"GPU": 1}).result()
    return function(*arguments)


def is_task_cancelled() -> bool:
    """Tell whether this thread runs a worker's task that nobody wants any more."""
    if "distributed" not in sys.modules:
        return False
    from distributed.worker import thread_state

    if not hasattr(thread_state, "execution_state"):
        return False
    task = thread_state.execution_state["worker"].state.tasks.get(thread_state.key)
    return task is not None and task.state == "cancelled"


def stop_if_cancelled() -> None:
    """End a long task that was cancelled. Dask itself would let it run to its end."""
    if is_task_cancelled():
        from distributed import Reschedule

        raise Reschedule  # unlike an error, that does no harm if the task is wanted again meanwhile


def _for_worker(task: object) -> object:
    """A graph may also hold the tasks of a user's collection, which stay as they are."""
    if isinstance(task, Task) and str(getattr(task.func, "__module__", "")).startswith("dtl_dist.") and not task.kwargs:
        return Task(task.key, reusing_memory, task.func, *task.args)
    return task


def _machine_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return int(min(limits))


@dataclass(frozen=True)
class Runner:
    """Runs tasks on a cluster's workers, or on this process's threads if it has no client."""

    client: Client | None = None
    n_jobs: int | None = None
    gpu: bool = False  # whether tasks must go to workers that declare a GPU

    @property
    def threads(self) -> int:
        wanted = self.n_jobs or -1
        return wanted if wanted > 0 else max(1, CPU_COUNT + 1 + wanted)

    @property
    def cluster(self) -> Client:
        if self.client is None:
            raise ClusterError("this needs a cluster")
        return self.client

    def here(self) -> Runner:
        return replace(self, client=None)

    def on_threads(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """The ``Mapper`` of this process's threads, whatever client there is."""
        return self.here().map(None, lambda _index, item: function(item), items)

    def workers(self) -> dict[str, WorkerInfo]:
        everyone = self.cluster.scheduler_info(n_workers=-1)["workers"]
        return {name: info for name, info in everyone.items() if not self.gpu or info["resources"].get("GPU", 0) >= 1}

    def staffed(self) -> dict[str, WorkerInfo]:
        """Return the workers, once there is one. An adaptive cluster starts none until a task waits."""
        if workers := self.workers():
            return workers
        logger.info("waiting for a worker")
        deadline = time.monotonic() + WORKER_PATIENCE
        bait = self.cluster.submit(int, key=unique("wait"), resources={"GPU": 1} if self.gpu else None)
        try:
            while not (workers := self.workers()):
                if time.monotonic() > deadline:
                    raise ClusterError(f"no worker joined the cluster within {WORKER_PATIENCE} s")
                time.sleep(0.1)
        finally:
            bait.release()
        return workers

    def all_threads(self) -> int:
        return self.threads if self.client is None else sum(info["nthreads"] for info in self.staffed().values())

    def idle_threads(self) -> int:
        """Count the threads that a task may use while it runs alone: those of all the workers on its host."""
        if self.client is None:
            return self.threads
        by_host: Counter[str] = Counter()
        for info in self.staffed().values():
            by_host[info["host"]] += info["nthreads"]
        return min(by_host.values())

    def threads_here(self) -> int:
        """Count the threads that work on this host: this process's, or those of a local cluster."""
        if self.client is None:
            return self.threads
        return sum(info["nthreads"] for info in self.workers().values() if info["host"] in _LOOPBACK)

    def memory(self) -> Memory:
        """Measure the memory of the workers, or of this machine."""
        if self.client is None:
            total = _machine_memory()
            return Memory(total // self.threads, total, total)
        sizes = [(info["memory_limit"] or _machine_memory(), info["nthreads"]) for info in self.staffed().values()]
        return Memory(min(size // threads for size, threads in sizes), min(sizes)[0], sum(size for size, _ in sizes))

    def persist(self, graph: Graph, keys: Sequence[Key], label: str | None = None) -> list[Handle]:
        """Compute the keys and leave them where they are, using up the graph. Later tasks can take the handles."""
        if self.client is None:
            wanted = set(keys)
            with progress(label, len(keys)) as advance:

                def after_task(key: Key, *_: object) -> None:
                    advance(int(key in wanted))
                    stop_if_cancelled()  # as the graph may be the inside of a worker's task

                hooks = [(None, None, None, after_task, None)]
                if self.threads == 1 or len(keys) == len(graph) == 1:
                    return list(dask.local.get_sync(graph, list(keys), callbacks=hooks))
                # A pool of its own, so that after an error no task is still writing.
                with ThreadPoolExecutor(self.threads) as pool:
                    return list(dask.threaded.get(graph, list(keys), pool=pool, callbacks=hooks))
        graph.update({key: _for_worker(task) for key, task in graph.items()})
        futures = self.client.get(graph, keys, sync=False, resources={"GPU": 1} if self.gpu else None)
        graph.clear()  # it may hold the last handles on earlier results, which can go as soon as they are used
        try:
            self._wait(futures, label)
        except BaseException:
            with suppress(Exception):
                self.client.cancel(futures)
                self.release(futures)
            raise
        return list(futures)

    def _wait(self, futures: list[Future], label: str | None) -> None:
        from distributed import KilledWorker

        pending = futures
        staffed = time.monotonic()
        with progress(label, len(futures)) as advance:
            while pending:
                try:
                    pending[-1].exception(timeout=1)
                except TimeoutError:
                    if self.workers():
                        staffed = time.monotonic()
                    elif time.monotonic() - staffed > WORKER_PATIENCE:
                        kind = "GPU worker" if self.gpu else "worker"
                        raise ClusterError(f"the cluster has had no {kind} for {WORKER_PATIENCE} s") from None
                for future in pending:
                    if future.status in ("error", "cancelled"):
                        try:
                            future.result()
                        except KilledWorker as error:
                            raise ClusterError(
                                f"workers kept dying on the task {error.task}; if they ran out of memory, "
                                "give them more or lower tile_size"
                            ) from None
                unfinished = [future for future in pending if future.status != "finished"]
                advance(len(pending) - len(unfinished))
                pending = unfinished

    def gather(self, handles: list[Handle]) -> list[Any]:
        return handles if self.client is None else list(self.client.gather(handles))

    def compute(self, graph: Graph, keys: Sequence[Key], label: str | None = None) -> list[Any]:
        handles = self.persist(graph, keys, label)
        try:
            return self.gather(handles)
        finally:
            self.release(handles)

    def release(self, handles: list[Handle]) -> None:
        """Let the cluster forget these now. Reference cycles would keep them until a garbage collection."""
        if self.client is not None:
            for future in handles:
                future.release()

    def map(
        self, label: str | None, function: Callable[..., Result], items: Iterable[object], *shared: object,
        graph: Graph | None = None,
    ) -> list[Result]:  # fmt: skip
        """Run ``function(i, item, *shared)`` for each numbered item. Items may be tasks that draw on ``graph``."""
        name = unique(getattr(function, "__name__", "task").strip("_"))
        tasks: Graph = {(name, i): Task((name, i), function, i, item, *shared) for i, item in enumerate(items)}
        return self.compute((graph or {}) | tasks, list(tasks), label) if tasks else []

    def map_with_large(
        self, label: str | None, function: Callable[..., Result], items: Iterable[object], *shared: object,
        graph: Graph | None = None,
    ) -> list[Result]:  # fmt: skip
        """Do as ``map`` does, where the arguments may be megabytes. Those that are shared go to each worker once."""
        name = unique("shared")
        nodes: Graph = {(name, i): DataNode((name, i), value) for i, value in enumerate(shared)}
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            return self.map(label, function, items, *map(TaskRef, nodes), graph=(graph or {}) | nodes)

    def each(self, label: str | None, function: Callable[..., Result], count: int, *shared: object) -> list[Result]:
        """Run ``function(i, *shared)`` for each i below ``count``."""
        name = unique(function.__name__.strip("_"))
        tasks: Graph = {(name, i): Task((name, i), function, i, *shared) for i in range(count)}
        return self.compute(tasks, list(tasks), label) if tasks else []
