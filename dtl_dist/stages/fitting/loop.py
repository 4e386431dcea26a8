"""The synchronised Adam loop on one level: blocks of steps, between which the client reads a few numbers a tile."""

import time
from contextlib import closing
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from dtl_dist.runtime.job import JobContext
from dtl_dist.runtime.progress import progress
from dtl_dist.runtime.runner import Runner
from dtl_dist.runtime.variables import checkpoint_seconds
from dtl_dist.stages.fitting.descent import Descent, Loop, Outcome, legs_of
from dtl_dist.stages.fitting.halo import WiredLevel
from dtl_dist.stages.fitting.resident import ResidentLoop
from dtl_dist.stages.fitting.starts import Saved
from dtl_dist.stages.fitting.streamed import StreamedLoop


@dataclass(frozen=True)
class Report:
    iteration: int
    loss: float
    penalty: float
    step: float  # the RMS of the last, in noise scales
    learning_rate: float
    is_settled: bool = False  # whether more steps are needless


def _report(outcomes: list[Outcome], level: WiredLevel, descent: Descent, done: int) -> Report:
    objective = descent.objective
    terms = sum((np.array(each.terms) for each in outcomes if each.terms), np.zeros((len(objective.noise), 2)))
    squared_steps = np.sum([each.moved for each in outcomes], axis=0) / level.sites
    return Report(
        iteration=done,
        loss=float(terms[:, 0] @ objective.loss_unit),
        penalty=float(terms[:, 1].sum()),
        step=float(np.sqrt(squared_steps.mean())),
        learning_rate=descent.schedule.rate_at(done),
        is_settled=descent.stopping.allows(squared_steps, terms[:, 0]),
    )


def _iterate(
    loop: Loop, job: JobContext, level: WiredLevel, descent: Descent, folder: str, label: str | None
) -> list[Report]:
    budget = descent.schedule.steps
    record = job.space.get_json(f"{folder}/history") if job.is_resumed else None
    history = msgspec.convert(record or [], list[Report])
    done = saved = history[-1].iteration if history else 0
    loop.begin(Saved(f"{folder}/{done}") if done else descent.start, done)
    interval = checkpoint_seconds()
    saved_at = time.monotonic()
    with progress(label, budget) as advance:
        advance(done)
        while done < budget:
            first = done
            done = min(descent.stopping.next_look(done), budget)
            history.append(_report(loop.block(legs_of(level, descent.schedule, first, done)), level, descent, done))
            advance(done - first)
            if history[-1].is_settled:
                break
            is_due = job.durable and done < budget and time.monotonic() - saved_at >= interval
            if is_due and loop.checkpoint(f"{folder}/{done}", done):
                job.space.put_json(f"{folder}/history", msgspec.to_builtins(history))
                job.space.drop(f"{folder}/{saved}")
                saved = done
                saved_at = time.monotonic()
    loop.finish()
    return history


def _descend(job: JobContext, level: WiredLevel, descent: Descent, folder: str, label: str | None) -> list[Report]:
    loop = StreamedLoop(job, level, descent, folder) if level.is_streamed else ResidentLoop(job, level, descent)
    with closing(loop):
        return _iterate(loop, job, level, descent, folder, label)


def _descend_here(_index: int, job: JobContext, level: WiredLevel, descent: Descent, folder: str) -> list[Report]:
    return _descend(job, level, descent, folder, None)


def descend(job: JobContext, level: WiredLevel, descent: Descent, label: str | None = None) -> list[Report]:
    """Run the loop. Returns a report for each block of steps."""
    folder = f"checkpoints/{descent.name}"

    def stage() -> list[Report]:
        if label or len(level.neighbours) > 1 or job.runner.client is None:
            return _descend(job, level, descent, folder, label)
        # One tile has nobody to wait for: a worker runs the same loop without trips to the client.
        alone = replace(job, runner=Runner(n_jobs=1), lease=None)
        return replace(job.runner, gpu=descent.gpu).each(None, _descend_here, 1, alone, level, descent, folder)[0]

    record = job.once(descent.name, list[Report], stage)
    job.space.drop(folder)
    return record
