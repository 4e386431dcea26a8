"""What the stages of one job share: where they run, where they leave data, and what is already done."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from dtl_dist.stages.runner import Runner
from dtl_dist.store.lease import Lease
from dtl_dist.store.workspace import MemorySpace, Workspace

Record = TypeVar("Record")


@dataclass
class Job:
    runner: Runner
    space: Workspace
    most_cells: int = 0  # of one task's triangulation
    gpu: bool = False
    lease: Lease | None = None  # on the store that holds the workspace

    @property
    def durable(self) -> bool:
        return not isinstance(self.space, MemorySpace)

    def once(self, name: str, stage: Callable[[], Record]) -> Record:
        """Run a stage, unless an earlier run finished it. Its record is small, JSON, and written last."""
        if not self.durable:
            return stage()
        if self.lease is not None:
            self.lease.confirm_if_stale()
        done: Any = self.space.recall(f"done/{name}")
        if done is None:
            done = [stage()]
            self.space.note(f"done/{name}", done)
        return done[0]


def senders_of(receivers: dict[str, list[int]], count: int) -> list[list[str]]:
    """From the addresses that each bundle has letters for, the bundles that each address must read."""
    senders: list[list[str]] = [[] for _ in range(count)]
    for key, addresses in receivers.items():
        for address in addresses:
            senders[address].append(key)
    return senders
