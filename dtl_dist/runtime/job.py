"""What the stages of one job share: where they run, where they leave data, and what is already done."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
import numpy as np

from dtl_dist.errors import DamagedStoreError
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.runtime.runner import Runner
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.lease import Lease
from dtl_dist.store.workspace import MemorySpace, Workspace

Result = TypeVar("Result")


@dataclass(frozen=True)
class _Once:
    """Runs a task of a stage, unless an earlier run finished it."""

    space: Workspace
    name: str
    function: Callable[..., Bundle]
    is_intact: Callable[..., bool] | None
    is_resumed: bool

    @property
    def __name__(self) -> str:
        return self.function.__name__  # which the dashboard shows

    def __call__(self, index: int, *arguments: object) -> Bundle:
        key = f"done/{self.name}/{index}"
        with suppress(DamagedStoreError):  # the record is missing, or was cut short
            if self.is_resumed:
                record = self.space.get(key)
                if self.is_intact is None or self.is_intact(*arguments):
                    return record
        record = self.function(index, *arguments)
        self.space.put(key, **record)
        return record


@dataclass
class JobContext:
    """What the stages of a job share: the runner, the workspace and the limits."""

    runner: Runner
    space: Workspace
    most_cells: int = 0  # of one task's triangulation
    gpu: bool = False
    lease: Lease | None = None  # on the store that holds the workspace
    is_resumed: bool = False  # whether the workspace holds an earlier run's work
    most_resident: float = math.inf  # simplices of a level that stays in memory while it is fitted

    @property
    def durable(self) -> bool:
        """Whether the workspace outlives the process, so that the job can be resumed."""
        return not isinstance(self.space, MemorySpace)

    def once(self, name: str, kind: type[Result], stage: Callable[[], Result]) -> Result:
        """Run a stage, unless an earlier run finished it. Its result is a small record, and is written last."""
        if not self.durable:
            return stage()
        if self.lease is not None:
            self.lease.confirm_if_stale()
        done = self.space.get_json(f"done/{name}") if self.is_resumed else None
        if done is not None:
            return msgspec.convert(done[0], kind)
        result = stage()
        self.space.put_json(f"done/{name}", [msgspec.to_builtins(result)])
        return result

    def step(self, name: str, stage: Callable[[], object]) -> None:
        """Run a stage as ``once`` does, if it leaves all that it makes in the workspace."""

        def run() -> bool:
            stage()
            return True

        self.once(name, bool, run)

    def map_once(
        self, name: str, function: Callable[..., Bundle], items: Iterable[Any], *shared: object,
        is_intact: Callable[..., bool] | None = None,
    ) -> list[Bundle]:  # fmt: skip
        """Map as a runner does, but keep what an earlier run's tasks made, if ``is_intact(item, *shared)``.

        Each task returns a small record, which is written after its work. The name's first part labels the progress.
        """
        if self.lease is not None:
            self.lease.confirm_if_stale()
        return self.runner.map(
            name.partition("/")[0], _Once(self.space, name, function, is_intact, self.is_resumed), items, *shared
        )


def as_array(record: object) -> Array:
    return np.frombuffer(msgspec.msgpack.encode(record), np.uint8)


def of_array(array: Array, kind: type[Result]) -> Result:
    return msgspec.msgpack.decode(array.tobytes(), type=kind)
