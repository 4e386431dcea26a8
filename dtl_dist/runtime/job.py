"""What the stages of one job share: where they run, where they leave data, and what is already done."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import msgspec

from dtl_dist.runtime.runner import Runner
from dtl_dist.store.lease import Lease
from dtl_dist.store.workspace import MemorySpace, Workspace

Result = TypeVar("Result")


@dataclass
class Job:
    """A job holds what its stages share: the runner, the workspace and the limits."""

    runner: Runner
    space: Workspace
    most_cells: int = 0  # of one task's triangulation
    gpu: bool = False
    lease: Lease | None = None  # on the store that holds the workspace

    @property
    def durable(self) -> bool:
        """This tells whether the workspace outlives the process, so that the job can be resumed."""
        return not isinstance(self.space, MemorySpace)

    def once(self, name: str, kind: type[Result], stage: Callable[[], Result]) -> Result:
        """Run a stage, unless an earlier run finished it. Its result is a small record, and is written last."""
        if not self.durable:
            return stage()
        if self.lease is not None:
            self.lease.confirm_if_stale()
        done = self.space.get_json(f"done/{name}")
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


def senders_of(receivers: dict[str, list[int]], count: int) -> list[list[str]]:
    """From the tiles that each bundle has parts for, list the bundles that each tile must read."""
    senders: list[list[str]] = [[] for _ in range(count)]
    for key, tiles in receivers.items():
        for tile in tiles:
            senders[tile].append(key)
    return senders
