"""Triangulate each tile, join siblings up the k-d tree, and give each tile the stitched simplices it meets.

Until every tile knows its size, a vertex is named by the key ``tile << 32 | number within the tile``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dask.task_spec import Task, TaskRef

from dtl_dist.errors import FlatInputError, TooLargeError
from dtl_dist.geometry.adjacency import hull_facets
from dtl_dist.geometry.hull import Hull
from dtl_dist.geometry.seams import Piece, join, mesh_tile
from dtl_dist.geometry.tiling import Tiling
from dtl_dist.jit.compiled import Array
from dtl_dist.meshing.partition import Reducer, TileSites, settle_sites
from dtl_dist.runtime.job import Job, senders_of
from dtl_dist.runtime.runner import Graph, unique
from dtl_dist.store.tiles import Layout, WorkTiles
from dtl_dist.store.workspace import Workspace

Routes = dict[str, list[int]]  # for each bundle of seam simplices, the tiles that it has parts for


@dataclass(frozen=True)
class Stitched:
    """This is the global triangulation."""

    tiles: WorkTiles
    weightless: int  # sites whose rows all have weight 0
    root_join: int  # points that the last join triangulated


@dataclass(frozen=True)
class _Join:
    routes: Routes
    points: int


@dataclass(frozen=True)
class _Closed:
    routes: Routes
    anchors: list[list[float]]
    slack: float


@dataclass(frozen=True)
class _Tree:
    leaves: list[TileSites]
    joins: list[_Join]  # the root's first
    hull: _Closed


def _route(space: Workspace, key: str, piece: Piece, tiling: Tiling, most_cells: int) -> Routes:
    """Send simplices to every tile that their bounding box meets."""
    low = high = piece.points[piece.simplices[:, 0]]
    for corner in piece.simplices.T[1:]:
        low = np.minimum(low, piece.points[corner])
        high = np.maximum(high, piece.points[corner])
    routes = tiling.boxes_by_tile(low, high)
    if sum(map(len, routes.values())) > 4 * most_cells:
        raise TooLargeError(
            f"the simplices of one join span so many tiles that their copies pass the limit of {4 * most_cells:,}; "
            "raise tile_size"
        )
    parts = {tile: vars(piece.take(rows)) for tile, rows in routes.items()}
    space.put_parts(key, parts)
    return {key: list(parts)}


def _leaf(
    space: Workspace, name: str, tile: int, senders: list[str], box: Array, scale: list[float], reducer: Reducer,
    most_cells: int,
) -> tuple[Piece, TileSites]:  # fmt: skip
    sites, record = settle_sites(space, name, tile, senders, scale, reducer)
    final, unsettled = mesh_tile((tile << 32) + np.arange(len(sites)), sites, box, most_cells)
    space.put(f"{name}/inner/{tile}", simplices=final.simplices)
    return unsettled, record


def _join(
    space: Workspace, key: str, lower: Piece, upper: Piece, box: Array, tiling: Tiling, most_cells: int
) -> tuple[Piece, _Join]:
    final, unsettled = join(lower, upper, box, most_cells)
    return unsettled, _Join(_route(space, key, final, tiling, most_cells), len(lower.keys) + len(upper.keys))


def _close(space: Workspace, key: str, rim: Piece, tiling: Tiling, most_cells: int) -> _Closed:
    """What is still open at the root is on the hull, and final."""
    if not len(rim.simplices):
        raise FlatInputError("the input is flat: its points span fewer dimensions than it has features")
    rows, slots = hull_facets(rim.hull, rim.simplices.shape[1])
    on_hull = np.unique(rim.simplices[rows][np.arange(rim.simplices.shape[1]) != slots[:, None]])
    hull = Hull.of(rim.points[on_hull])
    return _Closed(_route(space, key, rim, tiling, most_cells), hull.anchors.tolist(), hull.slack)


def _pick(result: tuple[Piece, object], index: int) -> object:
    return result[index]


def _reduce(
    job: Job, name: str, senders: list[list[str]], tiling: Tiling, scale: list[float], reducer: Reducer,
    label: str | None,
) -> _Tree:  # fmt: skip
    mesh, piece, record, close = (unique(word) for word in ("mesh", "open", "record", "close"))
    graph: Graph = {}
    for node, box in tiling.boxes(len(scale)):
        if node < 0:
            task = Task(
                (mesh, node), _leaf, job.space, name, ~node, senders[~node], box, scale, reducer, job.most_cells
            )
        else:
            children = [TaskRef((piece, child)) for child in tiling.splits[node][2:]]
            task = Task((mesh, node), _join, job.space, f"{name}/seams/{node}", *children, box, tiling, job.most_cells)
        graph[mesh, node] = task
        for index, word in enumerate((piece, record)):
            graph[word, node] = Task((word, node), _pick, TaskRef((mesh, node)), index)
    graph[close] = Task(
        close, _close, job.space, f"{name}/seams/hull", TaskRef((piece, tiling.root)), tiling, job.most_cells
    )
    nodes = [~tile for tile in range(len(tiling))] + list(range(len(tiling.splits)))
    records = job.runner.compute(graph, [*((record, node) for node in nodes), close], label)
    return _Tree(records[: len(tiling)], records[len(tiling) : -1], records[-1])


def _assemble(
    tile: int, senders: list[str], space: Workspace, name: str, starts: Array, rescaled: bool
) -> dict[str, int]:
    """Store a tile's simplices in global numbers, and count its rows. A seam goes with its lowest vertex."""
    seams = Piece.merge([Piece(**space.get_part(key, tile)) for key in senders])
    ids = (starts[seams.keys >> 32] + (seams.keys & 0xFFFFFFFF)).astype(np.int32 if starts[-1] < 2**31 else np.int64)
    foreign = seams.keys >> 32 != tile
    owned = ~foreign[seams.simplices.min(axis=1)]
    inner = space.array(f"{name}/inner/{tile}", "simplices")
    simplices = np.empty((len(inner) + owned.sum(), inner.shape[1]), ids.dtype)
    np.add(inner, ids.dtype.type(starts[tile]), out=simplices[: len(inner)])
    simplices[len(inner) :] = ids[seams.simplices[owned]]
    halo_points = seams.points[foreign]
    if rescaled:  # the store keeps coordinates as they were given
        keys = seams.keys[foreign]
        for other in np.unique(keys >> 32).tolist():
            rows = keys >> 32 == other
            halo_points[rows] = space.array(f"{name}/sites/{other}", "points")[keys[rows] & 0xFFFFFFFF]
    space.put(
        f"{name}/mesh/{tile}",
        halo_points=halo_points,
        simplices=simplices,
        hull=np.concatenate([np.zeros(len(inner), np.uint8), seams.hull[owned]]),
        halo_vertices=ids[foreign],
        halo_simplices=ids[seams.simplices[~owned]],
        halo_hull=seams.hull[~owned],
    )
    return {"simplex": len(simplices), "halo_vertex": int(foreign.sum()), "halo_simplex": int((~owned).sum())}


def stitch(
    job: Job, name: str, senders: list[list[str]], tiling: Tiling, scale: list[float], reducer: Reducer,
    show: bool = True,
) -> Stitched:  # fmt: skip
    """Triangulate rows that have been shuffled into their tiles."""
    label = "triangulate, stitch" if show else None
    tree = job.once(f"{name}/stitch", _Tree, lambda: _reduce(job, name, senders, tiling, scale, reducer, label))
    job.space.drop(f"{name}/shuffle")

    sites = [leaf.count for leaf in tree.leaves]
    routes = {key: tiles for each in tree.joins for key, tiles in each.routes.items()} | tree.hull.routes

    def assemble() -> list[dict[str, int]]:
        shared = job.space, name, np.cumsum([0, *sites]), set(scale) != {1}
        return job.runner.map("share seams" if show else None, _assemble, senders_of(routes, len(tiling)), *shared)

    sizes = job.once(f"{name}/assemble", list[dict[str, int]], assemble)
    for folder in ("inner", "seams"):
        job.space.drop(f"{name}/{folder}")

    counts = {"vertex": sites} | {kind: [size[kind] for size in sizes] for kind in sizes[0]}
    boxes = [leaf.bounds for leaf in tree.leaves]
    layout = Layout(scale, tiling.splits, counts, boxes, tree.hull.anchors, tree.hull.slack)
    weightless = sum(leaf.weightless for leaf in tree.leaves)
    return Stitched(WorkTiles(job.space, name, layout), weightless, tree.joins[0].points if tree.joins else 0)
