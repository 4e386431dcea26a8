"""Give each tile the rings of sites around every vertex that it has, which curved simplices and error bars read.

A vertex that another tile has is a corner of a simplex that reaches the edge of its own tile's box. So each tile
shares the edges from those corners and from the inner rings around them, and the others follow them outwards.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.geometry.graph import Graph
from dtl_dist.geometry.rows import touching
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import Fit
from dtl_dist.runtime.job import Job
from dtl_dist.store.tiles import WorkTiles


@dataclass(frozen=True)
class _Sizes:
    vertices: int
    edges: int


def _share_edges(tile: int, tiles: WorkTiles, rings: int) -> None:
    mesh = tiles.mesh(tile)
    box = next(box for node, box in tiles.layout.tiling.boxes(tiles.layout.p) if node == ~tile)
    near = ((mesh.points <= box[0]) | (mesh.points >= box[1])).any(axis=1)
    for _ in range(
        rings + 1
    ):  # to the shared corners, to each of their inner rings, and to the simplices around the last
        sources = np.flatnonzero(near[: mesh.own])
        simplices = mesh.simplices[touching(mesh.simplices, near)]
        near[simplices] = True
    edges = Graph.of(mesh.points, simplices, mesh.own).edges_from(sources)
    tiles.space.put(tiles.key("edges", tile), edges=mesh.ids[edges])


def _gather(tile: int, tiles: WorkTiles, fit: Fit) -> _Sizes:
    fields = fit.fields
    layout = tiles.layout
    first, stop = layout.starts["vertex"][tile : tile + 2]
    halo = tiles.read("halo_vertices", tile).astype(np.int64)
    shared: dict[int, Array] = {}
    found = [np.empty((0, 2), np.int64)]
    known = frontier = halo
    for _ in range(fit.rings):
        for owner in np.unique(layout.owner(frontier)).tolist():
            if owner not in shared:
                shared[owner] = tiles.space.array(tiles.key("edges", owner), "edges")
            found.append(shared[owner][np.isin(shared[owner][:, 0], frontier)])
        frontier = np.setdiff1d(np.concatenate(found)[:, 1], known)
        frontier = frontier[(frontier < first) | (frontier >= stop)]
        known = np.concatenate([known, frontier])

    # Local numbers go on from those of the tile's mesh.
    edges = np.concatenate(found)
    local = edges - first
    is_foreign = (edges < first) | (edges >= stop)
    order = np.argsort(known)
    local[is_foreign] = stop - first + order[np.searchsorted(known, edges[is_foreign], sorter=order)]
    arrays = {"ring_vertices": known[len(halo) :], "ring_edges": local.astype(np.int32)}
    arrays["ring_points"] = tiles.at("points", known[len(halo) :], layout.p)
    arrays["ring_psi"] = tiles.at("psi", known[len(halo) :], fields)
    for name in ("observed", "weight") if fit.has_weights else ("observed",):
        arrays[f"halo_{name}"], arrays[f"ring_{name}"] = np.split(tiles.at(name, known, fields), [len(halo)])
    tiles.write(tile, arrays)
    return _Sizes(len(known) - len(halo), len(edges))


def attach_rings(job: Job, tiles: WorkTiles, fit: Fit) -> WorkTiles:
    """Give the tiles, which have their values, their rings; and return them with the new counts."""
    count = len(tiles.layout.tiles)

    def stage() -> list[_Sizes]:
        if count > 1:
            job.runner.each(None, _share_edges, count, tiles, fit.rings)
        return job.runner.each("rings", _gather, count, tiles, fit)

    sizes = job.once(f"{tiles.name}/rings", list[_Sizes], stage)
    job.space.drop(f"{tiles.name}/edges")
    counts = {"ring_vertex": [size.vertices for size in sizes], "ring_edge": [size.edges for size in sizes]}
    return replace(tiles, layout=replace(tiles.layout, counts=tiles.layout.counts | counts))
