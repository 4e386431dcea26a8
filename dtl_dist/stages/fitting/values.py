"""Put the values on the finished mesh: Ψ in the user's units, and each tile's copies of its neighbours' rows."""

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.model.header import Fit
from dtl_dist.numerics.objective.objective import Objective
from dtl_dist.numerics.objective.observations import CREASED, HELD
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.fitting.level import read_observations
from dtl_dist.stages.meshing.line_edges import stored_leeway
from dtl_dist.stages.meshing.rims import RingCounts, gather_rims, share_rim
from dtl_dist.store.tiles import WorkTiles


@dataclass(frozen=True)
class ValueSource:
    """Where Ψ comes from. By default it is what was observed."""

    objective: Objective | None = None
    result: str = ""  # the stored result of fitting that objective
    interpolates: list[bool] | bool = True  # for each field: whether the result stands only where nothing was observed


def _store_values(tile: int, tiles: WorkTiles, source: ValueSource, fit: Fit) -> None:
    result = [] if source.objective is None else [f"{source.result}/{tile}"]
    tiles.space.prefetch(*result, *(tiles.key(kind, tile) for kind in ("observations", "sites", "mesh")))
    observations = read_observations(tiles, tile)
    observed = psi = observations.value[:, 0]
    weight = np.broadcast_to(observations.by_field[:, 0], observed.shape)
    if source.objective is not None:
        fitted = tiles.space.array(result[0], "state")[:, 0].T
        psi = source.objective.centre + source.objective.noise * fitted
        observed = np.where(weight > 0, observed, psi)
        psi = np.ascontiguousarray(np.where(source.interpolates, observed, psi))
        if observations.role is not None:  # their heights come back from noise units with some rounding
            np.copyto(psi, observed, where=observations.role[:, None] & HELD > 0)
    if fit.limit_array is not None:
        psi = np.clip(psi, *fit.limit_array)
    values = {"psi": psi, "observed": observed} | ({"weight": weight.copy()} if fit.has_weights else {})
    if fit.stores_creases and observations.role is not None:
        values["creased"] = observations.role[:, None] & np.uint8(CREASED)
    if fit.stores_leeway:
        values["leeway"] = stored_leeway(tiles, tile).at(tiles.sites(tile))
    tiles.write(tile, values)
    if len(tiles.layout.tiles) > 1:
        share_rim(tiles, tile, values, fit)


def attach_values(job: JobContext, tiles: WorkTiles, fit: Fit, source: ValueSource) -> WorkTiles:
    """Put Ψ, the readings and any rings on the tiles, and return those with the rings' counts."""
    count = len(tiles.layout.tiles)

    def stage() -> list[RingCounts]:
        job.runner.each(None, _store_values, count, tiles, source, fit)
        return job.runner.each("rings" if fit.has_rings else None, gather_rims, count, tiles, fit)

    rings = job.once(f"{tiles.name}/values", list[RingCounts], stage)
    if not fit.has_rings:
        return tiles
    counts = {"ring_vertex": [each.vertices for each in rings], "ring_edge": [each.edges for each in rings]}
    return replace(tiles, layout=replace(tiles.layout, counts=tiles.layout.counts | counts))
