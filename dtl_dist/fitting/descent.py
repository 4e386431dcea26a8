"""The synchronised Adam loop on one level, as pure Dask tasks.

A task takes a tile's problem, its state and its neighbours' exports, and gives the state some steps later.
A block of steps is one graph. Between blocks the client reads a few numbers from each tile. At intervals
the state is saved and read back, which cuts the lineage that Dask replays when a worker dies.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import reduce

import dask.config
import msgspec
import numpy as np
from dask.task_spec import Task, TaskRef

from dtl_dist.fitting.halo import Level, ProblemPart
from dtl_dist.fitting.starts import Saved, Start
from dtl_dist.gpu.problem import CudaProblem
from dtl_dist.jit.compiled import Array
from dtl_dist.objective.adam import AdamStep, Schedule
from dtl_dist.objective.losses import LOSS_CODES
from dtl_dist.objective.objective import Objective
from dtl_dist.objective.observations import Observations
from dtl_dist.objective.problem import CpuProblem, DeviceArray, Problem
from dtl_dist.objective.stencil import build_stencil
from dtl_dist.runtime.job import Job
from dtl_dist.runtime.runner import Graph, Handle, Runner, progress, unique
from dtl_dist.store.tiles import FINEST, WorkTiles
from dtl_dist.store.workspace import Workspace

BLOCK_STEPS = 20
_KINK_WIDTH = 0.1  # of absolute loss, in noise units
_POOLED_KINK_WIDTH = 1.25  # a sum of many absolute losses is about this round


@dataclass(frozen=True)
class Descent:
    """A descent describes one run of the loop. Its result is stored under ``name``."""

    name: str
    tiles: WorkTiles
    objective: Objective
    subsets: list[int]  # the choices of training sites to fit side by side: 0 is all, and each other lacks a fold
    lam: list[float]  # for each field
    schedule: Schedule
    tol: float
    start: Start
    gpu: bool = False


@dataclass(frozen=True)
class Report:
    """A report says how things stand after a block of steps."""

    iteration: int
    loss: float
    penalty: float
    step: float  # the RMS of the last, in noise scales
    learning_rate: float


def _set_up(descent: Descent, tile: int) -> Problem:
    space = descent.tiles.space
    key = descent.tiles.key("problem", tile)
    objective = descent.objective
    mesh = space.get_part(key, ProblemPart.MESH)
    observations = Observations(**space.get_part(key, ProblemPart.OBSERVATIONS))
    wiring = space.get_part(key, ProblemPart.WIRING)
    if descent.subsets != [0]:
        observations = objective.in_subsets(observations, mesh["points"])
    if observations.rows is None:
        target = np.concatenate([objective.normalised(observations.value[:, subset]).T for subset in descent.subsets])
    else:
        target = np.tile(objective.normalised(observations.rows).T, (len(descent.subsets), 1))
    rows = len(observations.weight) if objective.loss == "absolute" else 0
    indices = [wiring[name] for name in wiring if name.startswith("indices")]
    vertices = np.split(wiring["imported"], np.cumsum([len(array) for array in indices[:-1]], dtype=int))
    stencil = build_stencil(mesh["points"], mesh["simplices"], objective.weighted, observations.members)
    problem = CpuProblem(
        corners=stencil.corners,
        slopes=stencil.slopes,
        coefficient=stencil.coefficient,
        stiffness=stencil.stiffness,
        ceiling=np.array([stencil.ceiling[wiring["own"]].sum()]),
        own=wiring["own"],
        exports=wiring["exports"],
        imports=list(zip(indices, vertices, strict=False)),
        loss=LOSS_CODES[objective.loss],
        target=np.ascontiguousarray(target),
        weight=np.ascontiguousarray(np.concatenate([observations.by_field[:, each].T for each in descent.subsets])),
        starts=np.arange(rows + 1) if observations.counts is None else np.r_[0, np.cumsum(observations.counts)],
        shares=np.ones(rows) if observations.shares is None else observations.shares,
        width=_KINK_WIDTH if observations.members is None else _POOLED_KINK_WIDTH,
        lam=(np.array(descent.lam) / objective.loss_unit).tolist() * len(descent.subsets),
        tilt=objective.tilt.tolist() * len(descent.subsets),
    )
    return CudaProblem.of(problem) if descent.gpu else problem


@dataclass
class _TileState:
    """As a class, this is pickled, and CuPy restores its own array. In a tuple, Dask would do that by numba.cuda."""

    values: DeviceArray  # see Problem
    moved: float = 0.0  # the squared length of the last step, if it was watched

    def __sizeof__(self) -> int:
        return int(self.values.nbytes)


def _begin(problem: Problem, descent: Descent, tile: int, start: Start) -> _TileState:
    return _TileState(problem.start(start(descent.tiles, tile, descent.objective, descent.subsets)))


def _export(problem: Problem, state: _TileState) -> Array:
    return problem.export(state.values)


def _advance(problem: Problem, state: _TileState, steps: list[AdamStep], watch: bool, *halos: Array) -> _TileState:
    return _TileState(*problem.advance(state.values, halos, steps, watch))


def _report(problem: Problem, state: _TileState, measure: bool, *halos: Array) -> tuple[float, Array]:
    return state.moved, problem.measure(problem.synchronised(state.values, halos)) if measure else np.zeros((1, 2))


def _checkpoint(problem: Problem, state: _TileState, descent: Descent, key: str) -> None:
    descent.tiles.space.put(key, state=problem.to_host(state.values[:, :, problem.own]))


def _finish(problem: Problem, state: _TileState, descent: Descent, tile: int, *halos: Array) -> None:
    arrays = {"state": problem.to_host(state.values[:, :1, problem.own])}
    if descent.tiles.name != FINEST:
        arrays["slopes"] = problem.mean_gradients(problem.synchronised(state.values, halos))
    descent.tiles.space.put(f"{descent.name}/{tile}", **arrays)


class _Loop:
    """Builds graphs on the handles of each tile's problem and latest state."""

    def __init__(self, job: Job, level: Level, descent: Descent) -> None:
        self.runner = replace(job.runner, gpu=descent.gpu)
        self.level = level
        self.descent = descent
        self.tiles = level.tiles.layout.tiles
        self.graph: Graph = {}
        self.states: list[Handle] = []
        self.held: list[Handle] = []  # the handles of the latest states, and of what was made from them
        self.problems = self.run(self.add(_set_up, lambda tile: (descent, tile)))[0]
        self.held = []

    def add(self, function: Callable[..., object], arguments: Callable[[int], tuple[object, ...]]) -> list[Handle]:
        name = unique(function.__name__.strip("_"))
        self.graph.update({(name, tile): Task((name, tile), function, *arguments(tile)) for tile in self.tiles})
        return [TaskRef((name, tile)) for tile in self.tiles]

    def on_states(
        self, function: Callable[..., object], arguments: Callable[[int], tuple[object, ...]]
    ) -> list[Handle]:
        return self.add(function, lambda tile: (self.problems[tile], self.states[tile], *arguments(tile)))

    def with_halos(
        self, function: Callable[..., object], arguments: Callable[[int], tuple[object, ...]]
    ) -> list[Handle]:
        exports = self.on_states(_export, lambda _: ()) if len(self.tiles) > 1 else []
        neighbours = self.level.neighbours
        return self.on_states(function, lambda tile: (*arguments(tile), *(exports[i] for i in neighbours[tile])))

    def run(self, *layers: list[Handle]) -> list[list[Handle]]:
        graph = self.graph
        self.graph = {}
        count = len(self.tiles)
        handles = self.runner.persist(graph, [ref.key for layer in layers for ref in layer])
        if any(layer is self.states for layer in layers):
            self.runner.release(self.held)
            self.held = []
        self.held += handles
        return [handles[start : start + count] for start in range(0, len(handles), count)]

    def begin(self, start: Start) -> None:
        self.states = self.add(_begin, lambda tile: (self.problems[tile], self.descent, tile, start))

    def block(self, first: int, last: int) -> tuple[float, Array]:
        """Take the steps after ``first``. Returns the squared length of the last, and the objective's terms."""
        for done in range(first, last, self.level.steps_per_exchange):
            stop = min(done + self.level.steps_per_exchange, last)
            shared = [self.descent.schedule.at(step + 1) for step in range(done, stop)], stop == last
            self.states = self.with_halos(_advance, lambda _, shared=shared: shared)  # type: ignore[misc]
        reports = self.with_halos(_report, lambda _: (self.descent.subsets == [0],))
        self.states, reports = self.run(self.states, reports)
        moved, terms = zip(*self.runner.gather(reports), strict=True)
        return sum(moved), reduce(np.add, terms)

    def close(self) -> None:
        self.runner.release(self.held + self.problems)

    def save(self, name: str) -> None:
        self.run(self.on_states(_checkpoint, lambda tile: (self.descent, f"{name}/{tile}")))

    def finish(self) -> None:
        self.run(self.with_halos(_finish, lambda tile: (self.descent, tile)))


def _descend(job: Job, level: Level, descent: Descent, label: str | None) -> list[Report]:
    with closing(_Loop(job, level, descent)) as loop:
        return _iterate(loop, job, level, descent, label)


def _iterate(loop: _Loop, job: Job, level: Level, descent: Descent, label: str | None) -> list[Report]:
    objective = descent.objective
    budget = descent.schedule.steps
    folder = f"checkpoints/{descent.name}"
    history = msgspec.convert(job.space.get_json(f"{folder}/history") or [], list[Report])
    done = saved = history[-1].iteration if history else 0
    loop.begin(Saved(f"{folder}/{done}") if done else descent.start)
    values = level.sites * len(descent.subsets) * len(objective.noise)
    interval = dask.config.get("dtl.checkpoint-seconds", 60)
    saved_at = time.monotonic()
    converged = False
    with progress(label, budget) as advance:
        advance(done)
        while done < budget and not converged:
            first = done
            done = min(done + BLOCK_STEPS, budget)
            moved, terms = loop.block(first, done)
            terms = np.broadcast_to(terms, (len(objective.noise), 2))
            report = Report(
                iteration=done,
                loss=float(terms[:, 0] @ objective.loss_unit),
                penalty=float(terms[:, 1].sum()),
                step=float(np.sqrt(moved / values)),
                learning_rate=descent.schedule.rate_at(done),
            )
            history.append(report)
            converged = history[-1].step <= descent.tol
            advance(done - first)
            if job.durable and done < budget and not converged and time.monotonic() - saved_at >= interval:
                loop.save(f"{folder}/{done}")
                job.space.put_json(f"{folder}/history", msgspec.to_builtins(history))
                loop.begin(Saved(f"{folder}/{done}"))
                job.space.drop(f"{folder}/{saved}")
                saved = done
                saved_at = time.monotonic()
    loop.finish()
    return history


def _descend_here(_index: int, space: Workspace, level: Level, descent: Descent) -> list[Report]:
    return _descend(Job(Runner(n_jobs=1), space), level, descent, None)


def descend(job: Job, level: Level, descent: Descent, label: str | None = None) -> list[Report]:
    """Run the loop. Returns a report for each block of steps."""

    def stage() -> list[Report]:
        if label or len(level.neighbours) > 1 or job.runner.client is None:
            return _descend(job, level, descent, label)
        # One tile has nobody to wait for: a worker runs the same loop without trips to the client.
        return replace(job.runner, gpu=descent.gpu).each(None, _descend_here, 1, job.space, level, descent)[0]

    record = job.once(descent.name, list[Report], stage)
    job.space.drop(f"checkpoints/{descent.name}")
    return record
