"""Put the values on the finished mesh: Ψ in the user's units, and each tile's copy of its halo."""

import numpy as np

from dtl_dist.fitting.halo import read_observations
from dtl_dist.objective.objective import Objective
from dtl_dist.runtime.job import Job
from dtl_dist.store.tiles import WorkTiles


def _store_values(tile: int, tiles: WorkTiles, objective: Objective | None, result: str, only_gaps: bool) -> None:
    observations = read_observations(tiles, tile)
    observed = psi = observations.value[:, 0]
    if objective is not None:
        fitted = tiles.space.array(f"{result}/{tile}", "state")[:, 0].T
        psi = np.ascontiguousarray(objective.centre + objective.noise * fitted)
        observed = np.where(observations.by_field[:, 0] > 0, observed, psi)
        psi = observed if only_gaps else psi
    tiles.write(tile, {"psi": psi, "observed": observed})


def _copy_halo(tile: int, tiles: WorkTiles, fields: int) -> None:
    tiles.write(tile, {"halo_psi": tiles.at("psi", tiles.read("halo_vertices", tile), fields)})


def attach_values(
    job: Job,
    tiles: WorkTiles,
    fields: int,
    objective: Objective | None = None,
    result: str = "",
    only_gaps: bool = False,
) -> None:
    """Put Ψ on the tiles. Ψ is the stored ``result`` of fitting the objective or, without one, what was observed.

    With ``only_gaps``, the result stands only where nothing was observed.
    """

    def stage() -> None:
        job.runner.each(None, _store_values, len(tiles.layout.tiles), tiles, objective, result, only_gaps)
        job.runner.each(None, _copy_halo, len(tiles.layout.tiles), tiles, fields)

    job.step(f"{tiles.name}/values", stage)
