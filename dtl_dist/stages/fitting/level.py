"""One mesh of the pyramid, and its typical sizes. Those are all that choosing λ needs, and they take no halos."""

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.ordering import global_order
from dtl_dist.numerics.geometry.rows import distinct, touching
from dtl_dist.numerics.geometry.tile_mesh import TileMesh
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.numerics.objective.scales import EDGE, Histogram, measure_tile, quantiles
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.meshing.rims import Rims
from dtl_dist.store.tiles import WorkTiles

_SEAM = "seam"  # the bundle of a tile's readings at the sites that have a neighbour in another


@dataclass(frozen=True)
class Level:
    tiles: WorkTiles
    medians: Array  # see objective.scales
    crowding: float  # the median edge over one of the shortest
    lightest: float  # each vertex has a simplex of this weight in the penalty, or more

    @property
    def sites(self) -> int:
        return self.tiles.layout.total("vertex")


def read_observations(tiles: WorkTiles, tile: int, with_repeats: bool = False) -> Observations:
    observations = Observations(**tiles.space.get(tiles.key("observations", tile)))
    if not with_repeats:
        observations.repeats = None
    return observations


def _on_seam(mesh: TileMesh) -> Array:
    """The corners of the simplices that join the tile's own sites to others."""
    is_foreign = np.arange(len(mesh.points)) >= mesh.own
    simplices = mesh.simplices[touching(mesh.simplices, is_foreign)]
    return distinct(simplices[touching(simplices, ~is_foreign)])


def _share_seam(tile: int, tiles: WorkTiles) -> None:
    tiles.prefetch(tile, "sites", "mesh", "observations")
    mesh = tiles.mesh(tile)
    corners = _on_seam(mesh)
    sites = corners[corners < mesh.own]
    observations = read_observations(tiles, tile)
    readings = {"value": observations.value[sites, 0], "weight": observations.weight[sites, :1]}
    tiles.space.put(
        tiles.key(_SEAM, tile), vertices=mesh.first + sites.astype(np.int64), others=corners[len(sites) :], **readings
    )


def _readings(tiles: WorkTiles, tile: int, mesh: TileMesh, fields: int) -> tuple[Array, Array]:
    """The values (points, fields) and the weights at a tile's own sites and their neighbours."""
    value, weight = np.zeros((len(mesh.points), fields)), np.zeros(len(mesh.points))
    if fields:
        observations = read_observations(tiles, tile)
        value[: mesh.own], weight[: mesh.own] = observations.value[:, 0], observations.weight[:, 0]
    if fields and len(tiles.layout.tiles) > 1:
        others = tiles.space.array(tiles.key(_SEAM, tile), "others")
        seams, vertices = Rims(tiles, _SEAM), mesh.halo[others - mesh.own]
        value[others], weight[others] = seams.at("value", vertices, fields), seams.at("weight", vertices, 1)[:, 0]
    return value, weight


def _measure(tile: int, tiles: WorkTiles, ranges: Array) -> tuple[Histogram, float]:
    tiles.prefetch(tile, "sites", "mesh", *(["observations"] if len(ranges) else []))
    mesh, box = tiles.mesh(tile), tiles.layout.box
    rank = np.empty(len(mesh.points), np.int32)
    rank[global_order(mesh.points, box)] = np.arange(len(rank), dtype=np.int32)
    return measure_tile(
        mesh, rank, *_readings(tiles, tile, mesh, len(ranges)), float(np.ptp(box, axis=0).max()), ranges
    )


def measure_level(job: JobContext, tiles: WorkTiles, ranges: Array, label: str | None = None) -> Level:
    """Measure a mesh, and the jumps of the fields that have these ``ranges``."""
    count = len(tiles.layout.tiles)
    has_seams = count > 1 and len(ranges) > 0

    def stage() -> list[tuple[Histogram, float]]:
        if has_seams:
            job.runner.each(None, _share_seam, count, tiles)
        return job.runner.each(label, _measure, count, tiles, ranges)

    histograms, lightest = zip(*job.once(f"{tiles.name}/measure", list[tuple[Histogram, float]], stage), strict=True)
    if has_seams:
        job.space.drop(f"{tiles.name}/{_SEAM}")
    medians, shortest = (quantiles(list(histograms), len(ranges), share) for share in (0.5, 0.003))
    return Level(tiles, medians, float(medians[EDGE] / shortest[EDGE]), min(lightest))
