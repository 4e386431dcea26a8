"""Put the values on the finished mesh: Ψ in the user's units, and each tile's copy of its halo."""

from dataclasses import dataclass

import numpy as np

from dtl_dist.fitting.halo import read_observations
from dtl_dist.jit.compiled import Array
from dtl_dist.objective.objective import Objective
from dtl_dist.runtime.job import Job
from dtl_dist.store.tiles import WorkTiles


@dataclass(frozen=True)
class ValueSource:
    """This says what Ψ is. By default it is what was observed."""

    objective: Objective | None = None
    result: str = ""  # the stored result of fitting that objective
    interpolates: list[bool] | bool = True  # for each field: whether the result stands only where nothing was observed
    limits: Array | None = None  # (2, fields): Ψ is kept within them
    with_weights: bool = False  # whether the sites' weights are kept too


def _store_values(tile: int, tiles: WorkTiles, values: ValueSource) -> None:
    observations = read_observations(tiles, tile)
    observed = psi = observations.value[:, 0]
    weight = np.broadcast_to(observations.by_field[:, 0], observed.shape)
    if values.objective is not None:
        fitted = tiles.space.array(f"{values.result}/{tile}", "state")[:, 0].T
        psi = values.objective.centre + values.objective.noise * fitted
        observed = np.where(weight > 0, observed, psi)
        psi = np.ascontiguousarray(np.where(values.interpolates, observed, psi))
    if values.limits is not None:
        psi = np.clip(psi, *values.limits)
    tiles.write(tile, {"psi": psi, "observed": observed} | ({"weight": weight.copy()} if values.with_weights else {}))


def _copy_halo(tile: int, tiles: WorkTiles, fields: int) -> None:
    tiles.write(tile, {"halo_psi": tiles.at("psi", tiles.read("halo_vertices", tile), fields)})


def attach_values(job: Job, tiles: WorkTiles, fields: int, values: ValueSource) -> None:
    """Put Ψ and the readings on the tiles."""

    def stage() -> None:
        job.runner.each(None, _store_values, len(tiles.layout.tiles), tiles, values)
        job.runner.each(None, _copy_halo, len(tiles.layout.tiles), tiles, fields)

    job.step(f"{tiles.name}/values", stage)
