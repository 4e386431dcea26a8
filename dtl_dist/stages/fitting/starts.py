"""Where the Adam loop starts on one tile. Each start gives (columns, 1 or 3, own) values in noise units."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dtl_dist.numerics.geometry.rows import groups
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.losses import LARGEST_MARGIN
from dtl_dist.numerics.objective.objective import Objective
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.stages.fitting.level import read_observations
from dtl_dist.store.tiles import WorkTiles


class Start(Protocol):
    """Gives the values at which the loop begins on one tile."""

    def __call__(self, tiles: WorkTiles, tile: int, objective: Objective, subsets: list[int]) -> Array: ...


def _bounded(psi: Array, objective: Objective) -> Array:
    """(own, columns) values as a start, kept near the data's range."""
    limit = LARGEST_MARGIN if objective.classify else np.resize(objective.spread, psi.shape[1])
    return np.clip(psi, -limit, limit).T[:, None]


def plane(tiles: WorkTiles, tile: int, objective: Objective, subsets: list[int]) -> Array:
    """Start from the least-squares plane through the coarsest level, which is the answer when λ is huge."""
    points = np.concatenate([tiles.sites(other) for other in tiles.layout.tiles])
    order = np.lexsort(points.T)
    observations = Observations.concatenate([read_observations(tiles, other) for other in tiles.layout.tiles])
    observations = objective.in_subsets(observations, points).take(order)
    box = tiles.layout.box

    def design(sites: Array) -> Array:
        return np.column_stack([np.ones(len(sites)), (sites - box.mean(axis=0)) / np.ptp(box, axis=0)])

    planes = []
    for subset in subsets:
        roots = np.sqrt(observations.by_field[:, subset])
        fields = np.hsplit(objective.normalised(observations.value[:, subset]), roots.shape[1])
        for root, values in zip(roots.T[:, :, None], fields, strict=True):
            planes.append(np.linalg.lstsq(design(points[order]) * root, values * root, rcond=1e-6)[0])
    # Not a matrix product, whose rounding would depend on the number of rows.
    terms = zip(design(tiles.sites(tile)).T, np.hstack(planes), strict=True)
    return _bounded(np.sum([np.outer(x, slope) for x, slope in terms], axis=0), objective)


def data(tiles: WorkTiles, tile: int, objective: Objective, subsets: list[int]) -> Array:
    """Start from Ψ = y, as the paper does."""
    return _bounded(objective.normalised(read_observations(tiles, tile).value[:, 0]), objective)


@dataclass(frozen=True)
class Saved:
    """A start from an earlier result or a checkpoint on the same level."""

    name: str

    def __call__(self, tiles: WorkTiles, tile: int, objective: Objective, subsets: list[int]) -> Array:
        return tiles.space.array(f"{self.name}/{tile}", "state")


@dataclass(frozen=True)
class Refined:
    """A start on the tangent plane of each site's coarse parent: that needs no point location, and keeps the means."""

    coarse: WorkTiles
    name: str

    def __call__(self, tiles: WorkTiles, tile: int, objective: Objective, subsets: list[int]) -> Array:
        link = tiles.space.get(tiles.key("parents", tile))
        owners = self.coarse.layout.owner(link["ids"])
        psi = np.empty((len(owners), len(subsets) * len(objective.noise)))
        by_owner = groups(owners, len(self.coarse.layout.tiles))
        tiles.space.prefetch(*(f"{self.name}/{other}" for other in by_owner))
        for other, rows in by_owner.items():
            result = tiles.space.get(f"{self.name}/{other}")
            parents = link["ids"][rows] - self.coarse.layout.starts["vertex"][other]
            values = result["state"][:, 0].T[parents]
            slopes = result["slopes"][parents]
            offsets = link["offsets"][rows]
            for j in range(offsets.shape[1]):
                values += slopes[:, :, j] * offsets[:, [j]]
            psi[rows] = values
        return _bounded(psi, objective)
