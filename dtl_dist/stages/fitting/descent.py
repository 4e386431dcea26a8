"""What one run of the Adam loop on one level is made of, whether its tiles stay in memory or not."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dtl_dist.numerics.gpu.problem import CudaProblem
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.adam import AdamStep, Schedule
from dtl_dist.numerics.objective.losses import LOSS_CODES
from dtl_dist.numerics.objective.objective import Objective
from dtl_dist.numerics.objective.observations import HELD
from dtl_dist.numerics.objective.problem import CpuProblem, DeviceArray, Problem
from dtl_dist.numerics.objective.stencil import build_stencil
from dtl_dist.stages.fitting.halo import TileProblem, WiredLevel
from dtl_dist.stages.fitting.starts import Start
from dtl_dist.stages.fitting.tuning import Settling, Steps
from dtl_dist.store.tiles import FINEST, WorkTiles


@dataclass(frozen=True)
class Stopping:
    """When a level is looked at, and how short its RMS step must then be, in noise scales."""

    tol: float
    first_block: int = Steps.block
    block: int = Steps.block
    # For each field: a longer step will do, up to this times the root of its loss.
    per_residual: list[float] | None = None

    def next_look(self, done: int) -> int:
        return done + (self.block if done else self.first_block)

    def allows(self, squared_steps: Array, losses: Array) -> bool:
        """Judge by each column's mean squared step. With ``per_residual``, each has a limit of its own."""
        if self.per_residual is None:
            return bool(np.sqrt(squared_steps.mean()) <= self.tol)
        enough = np.clip(np.sqrt(losses) * self.per_residual, self.tol, Settling.longest_last_step)
        return bool((np.sqrt(squared_steps) <= enough).all())


@dataclass(frozen=True)
class Descent:
    """One run of the Adam loop. Its result is stored under ``name``."""

    name: str
    tiles: WorkTiles
    objective: Objective
    subsets: list[int]  # the choices of training sites to fit side by side: 0 is all, and each other lacks a fold
    lam: list[float]  # for each field
    schedule: Schedule
    stopping: Stopping
    start: Start
    gpu: bool = False
    in_singles: bool = False  # whether the penalty's gradient is worked out in single precision

    @property
    def needs_slopes(self) -> bool:
        """Whether the result starts a finer level, which takes its slopes too."""
        return self.tiles.name != FINEST


@dataclass(frozen=True)
class Leg:
    """An exchange of halos, and the steps that a tile can then take alone."""

    steps: list[AdamStep]
    is_watched: bool  # whether the length of its last step is wanted
    is_measured: bool  # whether the objective is wanted after it


def legs_of(level: WiredLevel, schedule: Schedule, first: int, last: int) -> list[Leg]:
    """Cut the steps after ``first`` into legs. The last leaves Ψ exact one layer out, which the penalty reads."""
    legs = []
    for done in range(first, last, level.steps_per_exchange):
        stop = min(done + level.steps_per_exchange, last)
        has_spare_layer = 2 * (stop - done) < level.layers
        steps = [schedule.at(step + 1) for step in range(done, stop)]
        legs.append(Leg(steps, stop == last, stop == last and has_spare_layer))
    return legs if legs[-1].is_measured else [*legs, Leg([], False, True)]


@dataclass(frozen=True)
class Outcome:
    """What one tile reports of a leg."""

    moved: list[float] = field(default_factory=list)  # for each column: the squared length of the last watched step
    terms: list[list[float]] | None = None  # the loss and the penalty of each field, if they were measured


def take_leg(
    problem: Problem, state: DeviceArray, halos: tuple[Array, ...], leg: Leg, earlier: Outcome, is_trial: bool
) -> tuple[DeviceArray, Outcome]:
    """Return a tile's state after a leg, and its outcome. Nobody reads the objective of a trial."""
    state, moved = problem.advance(state, halos, leg.steps, leg.is_watched)
    terms = problem.measure(state).tolist() if leg.is_measured and not is_trial else None
    return state, Outcome(moved if leg.is_watched else earlier.moved, terms)


class Loop(Protocol):
    """Keeps the state of every tile, and steps them together."""

    def begin(self, start: Start, done: int) -> None:
        """Take up the state that ``start`` gives, which is that after so many steps."""

    def block(self, legs: list[Leg]) -> list[Outcome]:
        """Take some legs, and return each tile's outcome."""

    def checkpoint(self, name: str, done: int) -> bool:
        """Store the state under this name, unless every leg is stored anyway. Returns whether it did."""

    def finish(self) -> None:
        """Store the result."""

    def close(self) -> None:
        """Give up the workers' memory."""


def set_up(descent: Descent, tile: int) -> Problem:
    """Read a tile's mesh and observations, and work out its stencil."""
    stored = TileProblem.read(descent.tiles, tile)
    objective = descent.objective
    observations = stored.observations
    if descent.subsets != [0]:
        observations = objective.in_subsets(observations, stored.points)
    if observations.rows is None:
        target = np.concatenate([objective.normalised(observations.value[:, subset]).T for subset in descent.subsets])
    else:
        target = np.tile(objective.normalised(observations.rows).T, (len(descent.subsets), 1))
    rows = len(observations.weight) if objective.loss == "absolute" else 0
    unit = 2.0 ** round(math.log2(objective.height)) if descent.in_singles else 1.0  # which divides without rounding
    points = stored.points / unit if descent.in_singles else stored.points
    stencil = build_stencil(
        points, stored.simplices, objective.weighted, observations.members, descent.in_singles, observations.is_creased
    )
    held = np.empty(0, np.int64) if observations.role is None else np.flatnonzero(observations.role & HELD)
    problem = CpuProblem(
        corners=stencil.corners,
        slopes=stencil.slopes,
        coefficient=stencil.coefficient,
        stiffness=stencil.stiffness,
        ceiling=np.array([stencil.ceiling[stored.own].sum()]),
        own=stored.own,
        exports=stored.own[stored.border],
        imports=stored.imports,
        loss=LOSS_CODES[objective.loss],
        target=np.ascontiguousarray(target),
        weight=np.ascontiguousarray(np.concatenate([observations.by_field[:, each].T for each in descent.subsets])),
        starts=np.arange(rows + 1) if observations.counts is None else np.r_[0, np.cumsum(observations.counts)],
        shares=np.ones(rows) if observations.shares is None else observations.shares,
        width=Steps.kink_width if observations.members is None else Steps.pooled_kink_width,
        lam=(np.array(descent.lam) / objective.loss_unit).tolist() * len(descent.subsets),
        tilt=(objective.tilt / unit).tolist() * len(descent.subsets),
        unit=unit,
        held=held,
        heights=np.tile(objective.normalised(observations.value[held, 0]).T, (len(descent.subsets), 1)),
    )
    return CudaProblem.of(problem) if descent.gpu else problem
