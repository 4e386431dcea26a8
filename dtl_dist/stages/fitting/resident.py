"""The Adam loop on a level that stays in the workers' memory, as pure Dask tasks.

A task takes some tiles' problems, their states and their neighbours' exports, and gives the states a leg later. A block
of legs is one graph. A checkpoint saves the states and reads them back, which cuts the lineage that Dask replays when a
worker dies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from dask.task_spec import Task, TaskRef

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.problem import DeviceArray, Problem
from dtl_dist.runtime.job import JobContext
from dtl_dist.runtime.runner import Graph, Handle, unique
from dtl_dist.stages.fitting.descent import Descent, Leg, Loop, Outcome, set_up, take_leg
from dtl_dist.stages.fitting.halo import WiredLevel
from dtl_dist.stages.fitting.pacing import task_count
from dtl_dist.stages.fitting.starts import Saved, Start


@dataclass
class _TileGroup:
    """The tiles that one task steps. As a class, it tells Dask its size."""

    problems: dict[int, Problem]
    neighbours: dict[int, list[int]]

    def __sizeof__(self) -> int:
        return sum(problem.nbytes for problem in self.problems.values())


@dataclass
class _States:
    """The states of a group's tiles. A class is pickled, so CuPy restores its own arrays; in a tuple, Dask would do
    that by numba.cuda.
    """

    values: dict[int, DeviceArray]  # of each tile: see Problem
    outcomes: dict[int, Outcome]

    def __sizeof__(self) -> int:
        return sum(int(values.nbytes) for values in self.values.values())


def _set_up(descent: Descent, neighbours: dict[int, list[int]]) -> _TileGroup:
    descent.tiles.space.prefetch(*(descent.tiles.key("problem", tile) for tile in neighbours))
    return _TileGroup({tile: set_up(descent, tile) for tile in neighbours}, neighbours)


def _begin(group: _TileGroup, descent: Descent, start: Start) -> _States:
    tiles = descent.tiles
    starts = tiles.map(lambda tile: start(tiles, tile, descent.objective, descent.subsets), group.problems)
    values = {tile: problem.start(each) for (tile, problem), each in zip(group.problems.items(), starts, strict=True)}
    return _States(values, dict.fromkeys(values, Outcome()))


def _export(group: _TileGroup, states: _States) -> dict[int, Array]:
    return {tile: problem.export(states.values[tile]) for tile, problem in group.problems.items()}


def _advance(group: _TileGroup, states: _States, leg: Leg, is_trial: bool, *exports: dict[int, Array]) -> _States:
    exported = {tile: values for each in exports for tile, values in each.items()}
    after = _States({}, {})
    for tile, problem in group.problems.items():
        halos = tuple(exported[other] for other in group.neighbours[tile])
        taken = take_leg(problem, states.values[tile], halos, leg, states.outcomes[tile], is_trial)
        after.values[tile], after.outcomes[tile] = taken
    return after


def _report(states: _States) -> list[Outcome]:
    return list(states.outcomes.values())


def _checkpoint(group: _TileGroup, states: _States, descent: Descent, name: str) -> None:
    for tile, problem in group.problems.items():
        descent.tiles.space.put(f"{name}/{tile}", state=problem.at_own(states.values[tile]))


def _finish(group: _TileGroup, states: _States, descent: Descent) -> None:
    results = {}
    for tile, problem in group.problems.items():
        results[tile] = {"state": problem.at_own(states.values[tile][:, :1])}
        if descent.needs_slopes:
            results[tile]["slopes"] = problem.mean_gradients(states.values[tile])
    descent.tiles.map(lambda tile: descent.tiles.space.put(f"{descent.name}/{tile}", **results[tile]), results)


class ResidentLoop(Loop):
    """Builds graphs on the handles of each group's problems and latest states."""

    def __init__(self, job: JobContext, level: WiredLevel, descent: Descent) -> None:
        self.runner = replace(job.runner, gpu=descent.gpu)
        self.level = level
        self.descent = descent
        layout = level.tiles.layout
        count = task_count(job, layout)
        members = [layout.tiles[a:b] for a, b in pairwise(i * len(layout.tiles) // count for i in range(count + 1))]
        group_of = {tile: number for number, tiles in enumerate(members) for tile in tiles}
        self.sources = [sorted({group_of[i] for tile in tiles for i in level.neighbours[tile]}) for tiles in members]
        self.graph: Graph = {}
        self.states: list[Handle] = []
        self.held: list[Handle] = []  # the handles of the latest states, and of what was made from them
        arguments = [(descent, {tile: level.neighbours[tile] for tile in tiles}) for tiles in members]
        self.groups = self._run(self._add(_set_up, arguments))[0]
        self.held = []

    def _add(self, function: Callable[..., object], arguments: Sequence[tuple[object, ...]]) -> list[Handle]:
        name = unique(function.__name__.strip("_"))
        self.graph.update({(name, i): Task((name, i), function, *each) for i, each in enumerate(arguments)})
        return [TaskRef((name, i)) for i in range(len(arguments))]

    def _on_states(self, function: Callable[..., object], *shared: object) -> list[Handle]:
        return self._add(function, [(*pair, *shared) for pair in zip(self.groups, self.states, strict=True)])

    def _run(self, *layers: list[Handle]) -> list[list[Handle]]:
        graph = self.graph
        self.graph = {}
        count = len(self.sources)
        handles = self.runner.persist(graph, [ref.key for layer in layers for ref in layer])
        if any(layer is self.states for layer in layers):
            self.runner.release(self.held)
            self.held = []
        self.held += handles
        return [handles[start : start + count] for start in range(0, len(handles), count)]

    def _add_leg(self, leg: Leg) -> None:
        exports = self._on_states(_export) if any(self.sources) else []
        is_trial = self.descent.subsets != [0]
        arguments = [
            (group, states, leg, is_trial, *(exports[i] for i in sources))
            for group, states, sources in zip(self.groups, self.states, self.sources, strict=True)
        ]
        self.states = self._add(_advance, arguments)

    def begin(self, start: Start, done: int) -> None:
        self.states = self._add(_begin, [(group, self.descent, start) for group in self.groups])

    def block(self, legs: list[Leg]) -> list[Outcome]:
        for leg in legs:
            self._add_leg(leg)
        self.states, reports = self._run(self.states, self._add(_report, [(states,) for states in self.states]))
        return [outcome for report in self.runner.gather(reports) for outcome in report]

    def checkpoint(self, name: str, done: int) -> bool:
        self._run(self._on_states(_checkpoint, self.descent, name))
        self.begin(Saved(name), done)
        return True

    def finish(self) -> None:
        self._run(self._on_states(_finish, self.descent))

    def close(self) -> None:
        self.runner.release(self.held + self.groups)
