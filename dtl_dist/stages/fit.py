"""Fit Ψ at one λ: the Adam loop on each level of the pyramid, coarsest first."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtl_dist.compiled import Array
from dtl_dist.errors import InputError
from dtl_dist.learn.adam import Schedule
from dtl_dist.learn.objective import HoldOut, Objective
from dtl_dist.learn.scales import EDGE, FIRST_JUMP, HEIGHT
from dtl_dist.settings import Settings
from dtl_dist.stages import starts
from dtl_dist.stages.descent import Descent, descend
from dtl_dist.stages.halo import Level, prepare_level
from dtl_dist.stages.job import Job
from dtl_dist.stages.pyramid import build_pyramid
from dtl_dist.stages.survey import Survey
from dtl_dist.store.tiles import WorkTiles

import os
def K(n, d): return float(os.environ.get(n, d))

_MEDIAN_JUMP = 0.954  # of the difference of two standard normal values


@dataclass
class Fitter:
    job: Job
    levels: list[Level]
    objective: Objective
    settings: Settings

    def schedule(self, steps: int | None = None) -> Schedule:
        settings, objective = self.settings, self.objective
        if steps is None:
            steps = settings.max_iter or (400 if objective.weighted else 2000)
        rate = settings.learning_rate or (K("LR", 1) * max(1.0, K("LS", .1) * float(objective.spread.max())) if objective.weighted else K("PLR", 0.1))
        return Schedule(steps, rate, K("REACH", 25) if objective.weighted else K("PREACH", 1e30))

    def tolerance(self, depth: int) -> float:
        """A coarse site averages many, so its value is worth more digits."""
        tol = K("TOL", 1e-3) if self.settings.tol is None else self.settings.tol
        return tol * (self.levels[depth].sites / self.levels[0].sites) ** K("TE", .5)

    def run(
        self, name: str, depth: int, lam: float, views: list[int], start: starts.Start, schedule: Schedule,
        tol: float, label: str | None = None,
    ) -> dict[str, Any]:  # fmt: skip
        level = self.levels[depth]
        descent = Descent(f"{name}/{depth}", level.tiles, self.objective, views, lam, schedule, tol, start, self.job.gpu)
        return descend(self.job, level, descent, label)

    def coarser_start(self, name: str, depth: int) -> starts.Start:
        if depth + 1 == len(self.levels):
            return starts.plane
        return starts.Refined(self.levels[depth + 1].tiles, f"{name}/{depth + 1}")

    def fit(self, lam: float) -> list[dict[str, Any]]:
        """The record of each level, coarsest first. The finest result is stored under ``fit/0``."""
        records = []
        for depth in reversed(range(len(self.levels))):
            sites, start = self.levels[depth].sites, self.coarser_start("fit", depth)
            label = f"fit {sites:,} sites" if depth == 0 or sites > 100_000 else None
            if K("DATA", 0) and depth == 0: start = starts.data
            record = self.run("fit", depth, lam, [0], start, self.schedule(), self.tolerance(depth), label)
            records.append(record | {"level": depth, "sites": sites})
        return records


def _hold_out(level: Level, searching: bool) -> HoldOut:
    """A tenth of a large set. A small one needs more, in several folds, or noise would choose λ."""
    box = level.tiles.layout.box
    share = 0.1 if level.sites > 20_000 else 0.2
    folds = int(np.clip(K("HELD", 600) // (share * level.sites), 1, 5)) if searching else 0
    return HoldOut(folds, share, box[0], level.medians[EDGE] * np.ptp(box, axis=0).max() / 37)


def prepare_fit(job: Job, tiles: WorkTiles, seen: Survey, settings: Settings, fields: int) -> Fitter:
    extent = float(np.ptp(tiles.layout.box, axis=0).max())
    if not 1e-30 < extent < 1e30:
        raise InputError(f"coordinates that span {extent:g} are too extreme for the penalty; use rescale")
    low, high = np.outer([-1.0, 1.0], np.ones(fields)) if seen.target_range is None else seen.target_range
    ranges = np.where(high > low, high - low, 1.0)
    weighted = settings.curvature == "weighted"
    finest = prepare_level(job, tiles, weighted, ranges, "halos")
    noise: Array = np.ones(fields) if settings.classify else finest.medians[FIRST_JUMP:] * ranges / _MEDIAN_JUMP
    objective = Objective(
        settings.loss,
        settings.classify,
        weighted,
        0.5 * low + 0.5 * high,
        noise,
        ranges / noise,
        finest.medians[HEIGHT] * extent * K("TILT", 1),
        _hold_out(finest, settings.lam == "auto"),
    )
    return Fitter(job, build_pyramid(job, finest, objective, seen.tile_size), objective, settings)
