"""The Adam loop on a level that does not fit in the workers' memory.

Each leg is a stage. Its task reads a tile's problem, its state and its neighbours' exports from the workspace, takes
the steps, writes the state and the exports, and forgets it all. The steps and the bits are those of the resident loop.
"""

from dataclasses import dataclass, replace

import msgspec
import numpy as np

from dtl_dist.errors import DamagedStoreError
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.fitting.descent import Descent, Leg, Loop, Outcome, set_up, take_leg
from dtl_dist.stages.fitting.halo import TileProblem, WiredLevel
from dtl_dist.stages.fitting.starts import Start


@dataclass(frozen=True)
class _Snapshot:
    """Names the stored state of every tile after some leg."""

    folder: str

    def state(self, tile: int) -> str:
        return f"{self.folder}/state/{tile}"

    def exports(self, tile: int) -> str:
        return f"{self.folder}/exports/{tile}"


def _begin(tile: int, descent: Descent, start: Start, after: _Snapshot) -> None:
    space = descent.tiles.space
    values = start(descent.tiles, tile, descent.objective, descent.subsets)
    exports = values[:, :, TileProblem.read_border(descent.tiles, tile)]
    space.put(after.exports(tile), state=np.pad(exports, ((0, 0), (0, 3 - values.shape[1]), (0, 0))))
    space.put(after.state(tile), psi=values[:, :1], moments=values[:, 1:])


def _take_leg(
    tile: int, work: tuple[list[int], Outcome], descent: Descent, leg: Leg, before: _Snapshot, after: _Snapshot
) -> Outcome:
    """A tile's old state goes as soon as its new one is stored, so that the disk never holds two of every tile."""
    space = descent.tiles.space
    neighbours, earlier = work
    try:
        stored = space.get(before.state(tile), "psi", "moments")
    except (DamagedStoreError, KeyError):
        if not space.has(after.state(tile)):
            raise
        return msgspec.json.decode(space.array(after.state(tile), "outcome").tobytes(), type=Outcome)
    halos = space.map(lambda other: space.array(before.exports(other), "state"), neighbours)
    problem = set_up(descent, tile)
    state = problem.start(np.concatenate([stored["psi"], stored["moments"]], axis=1))
    state, outcome = take_leg(problem, state, tuple(halos), leg, earlier, is_trial=False)

    values = problem.at_own(state)
    arrays: dict[str, Array] = {"psi": values[:, :1], "moments": values[:, 1:]}
    arrays["outcome"] = np.frombuffer(msgspec.json.encode(outcome), np.uint8)
    if leg.is_measured and descent.needs_slopes:
        arrays["slopes"] = problem.mean_gradients(state)
    space.put(after.exports(tile), state=problem.export(state))
    space.put(after.state(tile), **arrays)
    space.drop(before.state(tile))
    return outcome


def _finish(tile: int, descent: Descent, last: _Snapshot) -> None:
    space = descent.tiles.space
    arrays = space.get(last.state(tile), "psi", *(["slopes"] if descent.needs_slopes else []))
    space.put(f"{descent.name}/{tile}", state=arrays.pop("psi").copy(), **arrays)


class StreamedLoop(Loop):
    """Runs each leg as a stage of the job, so a resumed run goes on from the last tile that was stepped."""

    def __init__(self, job: JobContext, level: WiredLevel, descent: Descent, folder: str) -> None:
        self.job = job
        self.runner = replace(job.runner, gpu=descent.gpu)
        self.level = level
        self.descent = descent
        self.folder = folder
        self.count = len(level.neighbours)
        self.done = 0
        self.latest = _Snapshot(folder)

    def begin(self, start: Start, done: int) -> None:
        self.done = done
        self.latest = _Snapshot(f"{self.folder}/from{done}")
        arguments = self.descent, start, self.latest
        self.job.step(self.latest.folder, lambda: self.runner.each(None, _begin, self.count, *arguments))

    def _run_leg(self, leg: Leg, earlier: list[Outcome]) -> list[Outcome]:
        before = self.latest
        self.done += len(leg.steps)
        self.latest = _Snapshot(f"{self.folder}/{'stepped' if leg.steps else 'exchanged'}{self.done}")
        work = list(zip(self.level.neighbours, earlier, strict=True))

        def stage() -> list[Outcome]:
            return self.runner.map(None, _take_leg, work, self.descent, leg, before, self.latest)

        outcomes = self.job.once(self.latest.folder, list[Outcome], stage)
        self.job.space.drop(before.folder)
        return outcomes

    def block(self, legs: list[Leg]) -> list[Outcome]:
        outcomes = [Outcome()] * self.count
        for leg in legs:
            outcomes = self._run_leg(leg, outcomes)
        return outcomes

    def checkpoint(self, name: str, done: int) -> bool:
        return False

    def finish(self) -> None:
        self.job.runner.each(None, _finish, self.count, self.descent, self.latest)

    def close(self) -> None:
        """Nothing is held between tasks."""
