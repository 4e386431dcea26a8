"""A mesh, and the values on it, as named arrays that are read one tile at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import TypeVar

import numpy as np

from dtl_dist.errors import DamagedStoreError
from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.hull import Hull
from dtl_dist.numerics.geometry.tile_mesh import TileMesh, to_local
from dtl_dist.numerics.geometry.tiling import Split, Tiling
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store.bundles import Bundle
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
CREASE_ARRAYS = {"creased": "vertex", "halo_creased": "halo_vertex", "ring_creased": "ring_vertex"}
LEEWAY_ENTRIES = 6
LEEWAY_ARRAYS = {"leeway": "vertex", "halo_leeway": "halo_vertex"}
LINE_ARRAYS = {"line_edges": "line_edge", "line_segments": "line_segment"}
DRIFT_ARRAYS = {"drift_sites": "drift_site"}
OUTLIER_ARRAYS = {"outliers": "outlier"}
PEAK_ARRAYS = {"peak": "vertex"}
WIDE_ARRAYS = ("points", "psi", "weight")  # which every model without a mesh has
ROWS_OF = MESH_ARRAYS | VALUE_ARRAYS | RING_ARRAYS | WEIGHT_ARRAYS | CREASE_ARRAYS | LINE_ARRAYS | DRIFT_ARRAYS
ROWS_OF |= LEEWAY_ARRAYS | OUTLIER_ARRAYS | PEAK_ARRAYS
FINEST = "level0"  # the workspace folder of the mesh of the data itself
Result = TypeVar("Result")


@dataclass
class Layout:
    """The index of the tiles. Its geometry is that of the points divided by ``scale``."""

    scale: list[float]
    splits: list[Split]
    counts: dict[str, list[int]]  # rows of each kind in each tile
    bounds: list[list[list[float]]]  # of each tile's own sites
    anchors: list[list[float]]
    slack: float

    @property
    def p(self) -> int:
        return len(self.scale)

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.splits)

    @cached_property
    def hull(self) -> Hull:
        return Hull(np.array(self.anchors), self.slack)

    @cached_property
    def starts(self) -> dict[str, Array]:
        """For each kind of row, where each tile's begin, and then their total."""
        return {kind: np.cumsum([0, *counts]) for kind, counts in self.counts.items()}

    @cached_property
    def box(self) -> Array:
        """The box (2, p) of all the sites."""
        return np.array([np.min(self.bounds, axis=0)[0], np.max(self.bounds, axis=0)[1]])

    @property
    def tiles(self) -> range:
        return range(len(self.tiling))

    def total(self, kind: str) -> int:
        return int(self.starts[kind][-1])

    def owner(self, vertices: Array) -> Array:
        return np.searchsorted(self.starts["vertex"], vertices, side="right") - 1

    def record(self) -> dict[str, object]:
        return asdict(self)


def scaled(points: Array, scale: list[float]) -> Array:
    """Divide points by the scales, without a copy if all are 1."""
    return points if all(factor == 1 for factor in scale) else points / np.asarray(scale)


def end_to_end(own: Array, *others: Array) -> Array:
    """Join the rows of some arrays, without a copy if only the first has any."""
    return np.concatenate([own, *others]) if any(map(len, others)) else own


class Tiles(ABC):
    """The arrays of a mesh and its values, one tile at a time, wherever they are kept."""

    layout: Layout

    @abstractmethod
    def read_many(self, names: Sequence[str], tile: int) -> Bundle:
        """Read one tile's rows of some arrays, in as few trips to the storage as can be."""

    @abstractmethod
    def map(self, function: Callable[[int], Result], tiles: Iterable[int]) -> list[Result]:
        """Call a function that reads a tile for each of some tiles, side by side if that saves waiting."""

    def read(self, name: str, tile: int) -> Array:
        return self.read_many([name], tile)[name]

    def sites(self, tile: int) -> Array:
        """Read a tile's own sites, scaled."""
        return scaled(self.read("points", tile), self.layout.scale)

    def _joined(self, names: list[str], tile: int) -> Array:
        present = [name for name in names if self.layout.counts[ROWS_OF[name]][tile]]
        return end_to_end(*self.read_many(present, tile).values())

    def with_halo(self, name: str, tile: int) -> Array:
        """Read a vertex array at the tile's own vertices and then at its halo."""
        return self._joined([name, f"halo_{name}"], tile)

    def with_rings(self, name: str, tile: int) -> Array:
        """Read a vertex array as ``with_halo`` does, and then at the rings."""
        return self._joined([name, f"halo_{name}", f"ring_{name}"], tile)

    def mesh(self, tile: int) -> TileMesh:
        """Read every simplex that meets a tile's box."""
        return self.mesh_of(self.read_many(list(MESH_ARRAYS), tile), tile)

    def mesh_of(self, arrays: Bundle, tile: int) -> TileMesh:
        first = int(self.layout.starts["vertex"][tile])
        own = self.layout.counts["vertex"][tile]
        halo = arrays["halo_vertices"].astype(np.int64)
        simplices = to_local([arrays["simplices"], arrays["halo_simplices"]], first, own, halo)
        if simplices is None:
            raise DamagedStoreError(f"a simplex of tile {tile} names a vertex that the tile does not have")
        hull = np.concatenate([arrays["hull"], arrays["halo_hull"]])
        points = scaled(end_to_end(arrays["points"], arrays["halo_points"]), self.layout.scale)
        return TileMesh(points, simplices, hull, first, own, halo, len(arrays["simplices"]))


@dataclass
class WorkTiles(Tiles):
    """Tiles in a workspace, under the folder ``name``."""

    space: Workspace
    name: str
    layout: Layout

    def key(self, kind: str, tile: int) -> str:
        return f"{self.name}/{kind}/{tile}"

    def prefetch(self, tile: int, *kinds: str) -> None:
        """Start on some of a tile's bundles, which are about to be read."""
        self.space.prefetch(*(self.key(kind, tile) for kind in kinds))

    def read_many(self, names: Sequence[str], tile: int) -> Bundle:
        wanted = _by_bundle(names)
        found = self.space.map(lambda kind: self.space.get(self.key(kind, tile), *wanted[kind]), wanted)
        arrays = {name: array for bundle in found for name, array in bundle.items()}
        return {name: arrays[name] for name in names}

    def map(self, function: Callable[[int], Result], tiles: Iterable[int]) -> list[Result]:
        return self.space.map(function, tiles)

    def write(self, tile: int, arrays: Bundle) -> None:
        """Store some of a tile's arrays. All those of one bundle must come together."""
        kinds = _by_bundle(list(arrays))
        self.space.map(lambda kind: self.space.put(self.key(kind, tile), **{n: arrays[n] for n in kinds[kind]}), kinds)


def _bundle_of(name: str) -> str:
    if name in MESH_ARRAYS:
        return "sites" if name == "points" else "mesh"
    if name in LINE_ARRAYS:
        return "lines"
    if name in OUTLIER_ARRAYS:
        return "outliers"
    if name in DRIFT_ARRAYS:
        return "drift"
    return "psi" if ROWS_OF[name] == "vertex" else "rings"


def _by_bundle(names: Sequence[str]) -> dict[str, list[str]]:
    kinds: dict[str, list[str]] = {}
    for name in names:
        kinds.setdefault(_bundle_of(name), []).append(name)
    return kinds
