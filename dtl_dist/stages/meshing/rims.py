"""Give each tile the values at its halo, and the rings of sites around every vertex that it has, which patches read.

A vertex that another tile has is a corner of a simplex that reaches the edge of its own tile's box. So each tile shares
its *rim*: those corners and the rings around them, with their edges. The others follow the edges outwards.
"""

from dataclasses import dataclass

import numpy as np

from dtl_dist.model.header import Fit
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.geometry.rows import groups, touching, without
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.tiles import LEEWAY_ENTRIES, MESH_ARRAYS, WorkTiles


@dataclass(frozen=True)
class RingCounts:
    vertices: int = 0
    edges: int = 0


def share_rim(tiles: WorkTiles, tile: int, values: Bundle, fit: Fit) -> None:
    """Store the rows of a tile's ``values`` and points that other tiles need, and the edges among them."""
    arrays = tiles.read_many(list(MESH_ARRAYS), tile)
    mesh = tiles.mesh_of(arrays, tile)
    box = next(box for node, box in tiles.layout.tiling.boxes(tiles.layout.p) if node == ~tile)
    near = np.zeros(len(mesh.points), bool)
    for coordinates, low, high in zip(mesh.points.T, *box, strict=True):
        near |= (coordinates <= low) | (coordinates >= high)
    for _ in range(1 + (fit.rings if fit.has_rings else 0)):  # to the shared corners, and then to each of their rings
        sources = np.flatnonzero(near[: mesh.own])
        simplices = mesh.simplices[touching(mesh.simplices, near)]
        near[simplices] = True
    sites = np.flatnonzero(near[: mesh.own])
    rim = {"vertices": mesh.first + sites, "psi": values["psi"][sites]}
    if fit.has_rings:
        rim |= {name: array[sites] for name, array in values.items()} | {"points": arrays["points"][sites]}
        rim["edges"] = mesh.ids[Graph.of(mesh.points, simplices, mesh.own).edges_from(sources)]
    tiles.space.put(tiles.key("rim", tile), **rim)


class Rims:
    """The rims of other tiles, or another ``kind`` of bundle that lists its vertices. Each is read on demand."""

    def __init__(self, tiles: WorkTiles, kind: str = "rim") -> None:
        self._tiles = tiles
        self._kind = kind
        self._read: dict[int, Bundle] = {}

    def of(self, vertices: Array) -> list[tuple[Bundle, Array]]:
        """The rim of each tile that owns some of these vertices, and which those are."""
        tiles = self._tiles
        owned = groups(tiles.layout.owner(vertices), len(tiles.layout.tiles))
        unread = [owner for owner in owned if owner not in self._read]
        found = tiles.map(lambda owner: tiles.space.get(tiles.key(self._kind, owner)), unread)
        self._read.update(zip(unread, found, strict=True))
        return [(self._read[owner], rows) for owner, rows in owned.items()]

    def at(self, name: str, vertices: Array, width: int, dtype: type = float) -> Array:
        values: Array = np.empty((len(vertices), width), dtype)
        for rim, rows in self.of(vertices):
            values[rows] = rim[name][np.searchsorted(rim["vertices"], vertices[rows])]
        return values


def _follow_edges(rims: Rims, halo: Array, first: int, stop: int, rings: int) -> tuple[Array, Array]:
    """The halo and then the vertices of its rings; and their edges, in numbers that go on from the tile's own."""
    found = [np.empty((0, 2), np.int64)]
    known = frontier = halo
    for _ in range(rings):
        found += [rim["edges"][np.isin(rim["edges"][:, 0], frontier[rows])] for rim, rows in rims.of(frontier)]
        frontier = without(np.concatenate(found)[:, 1], known)
        frontier = frontier[(frontier < first) | (frontier >= stop)]
        known = np.concatenate([known, frontier])
    edges = np.concatenate(found)
    local = edges - first
    is_foreign = (edges < first) | (edges >= stop)
    order = np.argsort(known)
    local[is_foreign] = stop - first + order[np.searchsorted(known, edges[is_foreign], sorter=order)]
    return known, local.astype(np.int32)


def gather_rims(tile: int, tiles: WorkTiles, fit: Fit) -> RingCounts:
    """Store a tile's copies of other tiles' rows: Ψ at its halo and, if the fit needs them, its rings."""
    rims = Rims(tiles)
    halo = tiles.read("halo_vertices", tile).astype(np.int64)
    arrays = {"halo_psi": rims.at("psi", halo, fit.fields)}
    counts = RingCounts()
    if fit.has_rings:
        first, stop = tiles.layout.starts["vertex"][tile : tile + 2]
        known, edges = _follow_edges(rims, halo, first, stop, fit.rings)
        beyond = known[len(halo) :]
        arrays |= {"ring_vertices": beyond, "ring_edges": edges}
        arrays["ring_points"] = rims.at("points", beyond, tiles.layout.p)
        arrays["ring_psi"] = rims.at("psi", beyond, fit.fields)
        for name in ("observed", "weight") if fit.has_weights else ("observed",):
            arrays[f"halo_{name}"], arrays[f"ring_{name}"] = np.split(rims.at(name, known, fit.fields), [len(halo)])
        if fit.stores_creases:
            arrays["halo_creased"], arrays["ring_creased"] = np.split(
                rims.at("creased", known, 1, np.uint8), [len(halo)]
            )
        if fit.stores_leeway:
            arrays["halo_leeway"] = rims.at("leeway", halo, LEEWAY_ENTRIES)
        counts = RingCounts(len(beyond), len(edges))
    tiles.write(tile, arrays)
    return counts
