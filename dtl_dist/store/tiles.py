"""A mesh, and the values on it, as named arrays that are read one tile at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from dtl_dist.errors import DamagedStoreError
from dtl_dist.geometry.hull import Hull
from dtl_dist.geometry.tile_mesh import TileMesh, to_local
from dtl_dist.geometry.tiling import Split, Tiling
from dtl_dist.jit.compiled import Array
from dtl_dist.store.workspace import Workspace

# What the rows of each array are. A tile's rows are consecutive, in tile order.
MESH_ARRAYS = {
    "points": "vertex",
    "simplices": "simplex",
    "hull": "simplex",
    "halo_vertices": "halo_vertex",
    "halo_points": "halo_vertex",
    "halo_simplices": "halo_simplex",
    "halo_hull": "halo_simplex",
}
VALUE_ARRAYS = {"psi": "vertex", "observed": "vertex", "halo_psi": "halo_vertex"}
RING_ARRAYS = {
    "halo_observed": "halo_vertex",
    "ring_vertices": "ring_vertex",
    "ring_points": "ring_vertex",
    "ring_psi": "ring_vertex",
    "ring_observed": "ring_vertex",
    "ring_edges": "ring_edge",
}
WEIGHT_ARRAYS = {"weight": "vertex", "halo_weight": "halo_vertex", "ring_weight": "ring_vertex"}
ROWS_OF = MESH_ARRAYS | VALUE_ARRAYS | RING_ARRAYS | WEIGHT_ARRAYS
FINEST = "level0"  # the workspace folder of the mesh of the data itself


@dataclass
class Layout:
    """A layout is the index of the tiles. Its geometry is that of the points divided by ``scale``."""

    scale: list[float]
    splits: list[Split]
    counts: dict[str, list[int]]  # rows of each kind in each tile
    bounds: list[list[list[float]]]  # of each tile's own sites
    anchors: list[list[float]]
    slack: float

    @property
    def p(self) -> int:
        """The points have so many dimensions."""
        return len(self.scale)

    @cached_property
    def tiling(self) -> Tiling:
        """This is the k-d tree of the tiles."""
        return Tiling(self.splits)

    @cached_property
    def hull(self) -> Hull:
        """This has the centre and the tolerance of the whole hull."""
        return Hull(np.array(self.anchors), self.slack)

    @cached_property
    def starts(self) -> dict[str, Array]:
        """For each kind of row, this has where each tile's begin, and then their total."""
        return {kind: np.cumsum([0, *counts]) for kind, counts in self.counts.items()}

    @cached_property
    def box(self) -> Array:
        """This is the box (2, p) of all the sites."""
        return np.array([np.min(self.bounds, axis=0)[0], np.max(self.bounds, axis=0)[1]])

    @property
    def tiles(self) -> range:
        """These are the numbers of the tiles."""
        return range(len(self.tiling))

    def total(self, kind: str) -> int:
        """Count the rows of one kind in all the tiles."""
        return int(self.starts[kind][-1])

    def owner(self, vertices: Array) -> Array:
        """Find the tile of each of these vertices."""
        return np.searchsorted(self.starts["vertex"], vertices, side="right") - 1

    def record(self) -> dict[str, object]:
        """Return the layout as JSON holds it."""
        return asdict(self)


def scaled(points: Array, scale: list[float]) -> Array:
    """Divide points by the scales, without a copy if all are 1."""
    return points if all(factor == 1 for factor in scale) else points / np.asarray(scale)


class Tiles(ABC):
    """Tiles give the arrays of a mesh and its values, one tile at a time, wherever they are kept."""

    layout: Layout

    @abstractmethod
    def read(self, name: str, tile: int) -> Array:
        """Read one tile's rows of an array."""

    def sites(self, tile: int) -> Array:
        """Read a tile's own sites, scaled."""
        return scaled(self.read("points", tile), self.layout.scale)

    def with_halo(self, name: str, tile: int) -> Array:
        """Read a vertex array at the tile's own vertices and then at its halo."""
        own = self.read(name, tile)
        if not self.layout.counts["halo_vertex"][tile]:
            return own
        return np.concatenate([own, self.read(f"halo_{name}", tile)])

    def with_rings(self, name: str, tile: int) -> Array:
        """Read a vertex array as ``with_halo`` does, and then at the rings."""
        if not self.layout.counts["ring_vertex"][tile]:
            return self.with_halo(name, tile)
        return np.concatenate([self.with_halo(name, tile), self.read(f"ring_{name}", tile)])

    def at(self, name: str, ids: Array, width: int) -> Array:
        """Return the rows of a vertex array at these vertices, read from the tiles that own them."""
        owners = self.layout.owner(ids)
        values = np.empty((len(ids), width))
        for other in np.unique(owners).tolist():
            values[owners == other] = self.read(name, other)[ids[owners == other] - self.layout.starts["vertex"][other]]
        return values

    def mesh(self, tile: int) -> TileMesh:
        """Read every simplex that meets a tile's box."""
        first = int(self.layout.starts["vertex"][tile])
        own = self.layout.counts["vertex"][tile]
        halo = self.read("halo_vertices", tile).astype(np.int64)
        owned = self.read("simplices", tile)
        simplices = to_local([owned, self.read("halo_simplices", tile)], first, own, halo)
        if simplices is None:
            raise DamagedStoreError(f"a simplex of tile {tile} names a vertex that the tile does not have")
        hull = np.concatenate([self.read("hull", tile), self.read("halo_hull", tile)])
        points = scaled(self.with_halo("points", tile), self.layout.scale)
        return TileMesh(points, simplices, hull, first, own, halo, len(owned))


@dataclass
class WorkTiles(Tiles):
    """These tiles are in a workspace, under the folder ``name``."""

    space: Workspace
    name: str
    layout: Layout

    def key(self, kind: str, tile: int) -> str:
        return f"{self.name}/{kind}/{tile}"

    def read(self, name: str, tile: int) -> Array:
        return self.space.array(self.key(_bundle_of(name), tile), name)

    def write(self, tile: int, arrays: dict[str, Array]) -> None:
        for kind in set(map(_bundle_of, arrays)):
            self.space.put(self.key(kind, tile), **{k: v for k, v in arrays.items() if _bundle_of(k) == kind})


def _bundle_of(name: str) -> str:
    if name == "points":
        return "sites"
    if name in RING_ARRAYS or name in ("halo_weight", "ring_weight"):
        return "rings"
    return "mesh" if name in MESH_ARRAYS else name
