"""Fit on a mesh that was stored earlier, without triangulating again."""

import numpy as np

from dtl_dist.model.header import Header
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.intake.intake import other_sites
from dtl_dist.stages.meshing.partition import Reducer, TileSites, settle_sites
from dtl_dist.stages.meshing.stitch import Stitched
from dtl_dist.store.model import StoredTiles
from dtl_dist.store.tiles import FINEST, MESH_ARRAYS, WorkTiles, scaled
from dtl_dist.store.workspace import Part


def _adopt(tile: int, parts: list[Part], tiles: WorkTiles, mesh: StoredTiles, reducer: Reducer) -> TileSites:
    if not parts:
        raise other_sites(mesh)
    sites, record = settle_sites(tiles.space, FINEST, tile, parts, mesh.layout.scale, reducer)
    arrays = mesh.read_many(list(MESH_ARRAYS), tile)
    if not np.array_equal(sites, scaled(arrays.pop("points"), mesh.layout.scale)):
        raise other_sites(mesh)
    tiles.write(tile, arrays)
    return record


def adopt_mesh(job: JobContext, mesh: StoredTiles, parts: list[list[Part]], reducer: Reducer) -> Stitched:
    """Take a stored mesh for the shuffled rows, after checking that they have its sites."""
    tiles = WorkTiles(job.space, FINEST, mesh.layout)
    records = job.once(
        f"{FINEST}/adopt", list[TileSites], lambda: job.runner.map("read mesh", _adopt, parts, tiles, mesh, reducer)
    )
    job.space.drop(f"{FINEST}/shuffle")
    return Stitched(tiles, sum(record.weightless for record in records), Header.of(mesh.header).root_join_points)
