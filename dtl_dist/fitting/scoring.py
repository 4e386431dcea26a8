"""Score a candidate fit on the held-out sites, the way a model would predict them.

The value that the penalty leaves at a weightless vertex is smoother than any prediction, and choosing by
it picks too large a λ. So the other sites are triangulated once, and each held-out site is interpolated there.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from dtl_dist.fitting.halo import read_observations
from dtl_dist.fitting.values import attach_values
from dtl_dist.geometry.barycentric import weights_of
from dtl_dist.geometry.rows import groups
from dtl_dist.geometry.tiling import Tiling
from dtl_dist.jit.compiled import Array
from dtl_dist.learn.objective import Objective
from dtl_dist.learn.observations import Observations
from dtl_dist.meshing.partition import Shuffled, reshuffle
from dtl_dist.meshing.stitch import stitch
from dtl_dist.model.header import Fit, Header
from dtl_dist.model.tiled import TiledModel
from dtl_dist.prediction.quantities import Quantity, Values
from dtl_dist.prediction.sample import Sampler
from dtl_dist.prediction.tile import OpenTile
from dtl_dist.runtime.job import Job
from dtl_dist.store.tiles import WorkTiles
from dtl_dist.store.workspace import Bundle


def _keep_training_sites(tile: int, tiles: WorkTiles, objective: Objective, fold: int) -> int:
    points = tiles.sites(tile)
    kept = np.flatnonzero(objective.hold_out.fold_of(points) != fold)
    tiles.space.put(f"fold{fold}/kept/{tile}", X=points[kept], ids=kept + tiles.layout.starts["vertex"][tile])
    return len(kept)


def _ids_as_values(rows: Bundle, order: Array, _starts: Array) -> Observations:
    """The training mesh's Ψ is each vertex's number in the full mesh."""
    return Observations(rows["ids"][order].astype(float)[:, None, None], np.ones((len(order), 1)))


class _Terms(Quantity):
    """The Ψ of each corner, and then the weights whose products with those add up to the value."""

    def width(self, model: TiledModel) -> int:
        return 2 * (model.layout.p + 1)

    def inside(self, tile: OpenTile, queries: Array, found: Array) -> Array:
        weights = weights_of(tile.patch.points, tile.patch.simplices, queries, found)
        return np.hstack([tile.psi[tile.patch.simplices[found], 0], weights])

    def outside(self, model: TiledModel, tile: int, queries: Array, policy: str) -> Array:
        size = model.layout.p + 1
        values = Values().outside(model, tile, queries, policy)
        return np.hstack([np.repeat(values, size, axis=1), np.tile(np.eye(size)[0], (len(queries), 1))])


def _locate_held_out(tile: int, tiles: WorkTiles, objective: Objective, fold: int, sampler: Sampler) -> None:
    points = tiles.sites(tile)
    observations = read_observations(tiles, tile)
    held = np.flatnonzero(objective.hold_out.fold_of(points) == fold)
    ids, shares = np.hsplit(sampler(points[held]), 2)
    arrays = {
        "ids": ids.astype(np.int64),
        "shares": shares,
        "value": observations.value[held, 0],
        "weight": observations.weight[held, 0],
    }
    tiles.space.put(f"held_out/{fold}/{tile}", **arrays)


def _prepare_fold(job: Job, tiles: WorkTiles, objective: Objective, fold: int, tile_size: int) -> bool:
    name = f"fold{fold}"
    count = len(tiles.layout.tiles)
    p = tiles.layout.p

    def split() -> list[Shuffled | None]:
        sizes = job.runner.each(None, _keep_training_sites, count, tiles, objective, fold)
        return [reshuffle(job, name, [f"{name}/kept/{tile}" for tile in np.flatnonzero(sizes)], p, tile_size)]

    (shuffled,) = job.once(f"{name}/split", list[Shuffled | None], split)
    if shuffled is None:
        return False
    training = stitch(job, name, shuffled.senders, Tiling(shuffled.splits), [1.0] * p, _ids_as_values, False).tiles
    attach_values(job, training, 1)
    sampler = Sampler(TiledModel(training, Header("regressor", {}, [], fit=Fit(fields=1))), _Terms())
    job.runner.each(None, _locate_held_out, count, tiles, objective, fold, sampler)
    return True


def _score(tile: int, tiles: WorkTiles, objective: Objective, folds: list[int], result: str | None) -> Array:
    """The weighted sum of errors, and the sum of weights."""
    fields = len(objective.noise)
    totals = np.zeros(2)
    for fold in folds:
        held = tiles.space.get(f"held_out/{fold}/{tile}")
        ids = held["ids"].ravel()
        corners = np.empty((len(ids), fields))
        for other, rows in groups(tiles.layout.owner(ids), len(tiles.layout.tiles)).items():
            sites = ids[rows] - tiles.layout.starts["vertex"][other]
            if result is None:
                corners[rows] = objective.normalised(
                    tiles.space.array(tiles.key("observations", other), "value")[sites, 0]
                )
            else:
                state = tiles.space.array(f"{result}/{other}", "state")
                corners[rows] = state[(fold - 1) * fields : fold * fields, 0, sites].T
        psi = np.einsum("ijk,ij->ik", corners.reshape(*held["ids"].shape, fields), held["shares"])
        errors = objective.errors(psi, held["value"], result is not None).mean(axis=1)
        totals += (held["weight"] * errors).sum(), held["weight"].sum()
    return totals


@dataclass
class Scorer:
    job: Job
    tiles: WorkTiles
    objective: Objective
    folds: list[int]

    @classmethod
    def prepare(cls, job: Job, tiles: WorkTiles, objective: Objective, tile_size: int) -> Scorer:
        folds = []
        for fold in range(1, objective.hold_out.folds + 1):
            if job.once(f"held_out/{fold}", bool, partial(_prepare_fold, job, tiles, objective, fold, tile_size)):
                folds.append(fold)
            job.space.drop(f"fold{fold}")
        return cls(job, tiles, objective, folds)

    def error(self, result: str | None) -> float | None:
        """The mean error of a stored result, or else of plain interpolation. None if nothing is held out."""

        def stage() -> list[float]:
            arguments = len(self.tiles.layout.tiles), self.tiles, self.objective, self.folds, result
            error, weight = np.sum(self.job.runner.each(None, _score, *arguments), axis=0)
            return [float(error), float(weight)]

        error, weight = self.job.once(f"errors/{result}", list[float], stage)
        return error / weight if weight else None
