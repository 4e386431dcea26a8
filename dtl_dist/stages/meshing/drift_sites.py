"""The sites that the error bars of a drift need, kept with the mesh."""

from dataclasses import replace

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.intake.drift.removal import LearntDrift
from dtl_dist.store.tiles import WorkTiles


def _store_sites(tile: int, sites: Array, tiles: WorkTiles) -> None:
    tiles.write(tile, {"drift_sites": sites})


def attach_drift(job: JobContext, tiles: WorkTiles, learnt: LearntDrift) -> WorkTiles:
    """Store the drift's sites with the first tile."""
    work = [learnt.sites[: 0 if tile else None] for tile in tiles.layout.tiles]
    job.step(f"{tiles.name}/drift", lambda: job.runner.map(None, _store_sites, work, tiles))
    counts = tiles.layout.counts | {"drift_site": [len(each) for each in work]}
    return replace(tiles, layout=replace(tiles.layout, counts=counts))
