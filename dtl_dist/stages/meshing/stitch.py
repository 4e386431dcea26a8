"""Triangulate each tile, join siblings up the k-d tree, and give each tile the stitched simplices it meets.

Until every tile knows its size, a vertex is named by the key ``tile << 32 | number within the tile``.
"""

from dataclasses import dataclass

import numpy as np
from dask.task_spec import Task, TaskRef

from dtl_dist.errors import FlatInputError, TooLargeError
from dtl_dist.numerics.geometry.adjacency import hull_facets
from dtl_dist.numerics.geometry.hull import Hull
from dtl_dist.numerics.geometry.seams import Piece, join, mesh_tile
from dtl_dist.numerics.geometry.tiling import Tiling
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.runtime.job import JobContext
from dtl_dist.runtime.runner import Graph, unique
from dtl_dist.stages.meshing.partition import Reducer, TileSites, settle_sites
from dtl_dist.store.tiles import Layout, WorkTiles
from dtl_dist.store.workspace import Part, Sent, Workspace, by_reader


@dataclass(frozen=True)
class Stitched:
    tiles: WorkTiles
    weightless: int  # sites whose rows all have weight 0
    root_join: int  # points that the last join triangulated


@dataclass(frozen=True)
class _Open:
    """What a node of the tree hands to its parent."""

    piece: Piece  # the simplices that are not final yet
    sent: list[Sent]  # the seams that are
    leaf: TileSites | None = None
    joined: int = 0  # points

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in vars(self.piece).values())  # Dask decides by this what to move


@dataclass(frozen=True)
class _Closed:
    seams: list[list[Part]]  # that each tile must read
    root_join: int
    anchors: list[list[float]]
    slack: float


@dataclass(frozen=True)
class _Tree:
    leaves: list[TileSites]
    root: _Closed


def _route(space: Workspace, key: str, piece: Piece, tiling: Tiling, most_cells: int) -> Sent:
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
    return space.put_parts(key, {tile: vars(piece.take(rows)) for tile, rows in routes.items()})


def _leaf(
    space: Workspace, name: str, tile: int, parts: list[Part], box: Array, scale: list[float], reducer: Reducer,
    most_cells: int,
) -> _Open:  # fmt: skip
    sites, record = settle_sites(space, name, tile, parts, scale, reducer)
    final, unsettled = mesh_tile((tile << 32) + np.arange(len(sites)), sites, box, most_cells)
    space.put(f"{name}/unstitched/inner/{tile}", simplices=final.simplices)
    return _Open(unsettled, [], record)


def _join(space: Workspace, key: str, lower: _Open, upper: _Open, box: Array, tiling: Tiling, most_cells: int) -> _Open:
    final, unsettled = join(lower.piece, upper.piece, box, most_cells)
    sent = [_route(space, key, final, tiling, most_cells), *lower.sent, *upper.sent]
    return _Open(unsettled, sent, joined=len(lower.piece.keys) + len(upper.piece.keys))


def _close(space: Workspace, key: str, root: _Open, tiling: Tiling, most_cells: int) -> _Closed:
    """What is still open at the root is on the hull, and final."""
    rim = root.piece
    if not len(rim.simplices):
        raise FlatInputError("the input is flat: its points span fewer dimensions than it has features")
    rows, slots = hull_facets(rim.hull, rim.simplices.shape[1])
    on_hull = np.unique(rim.simplices[rows][np.arange(rim.simplices.shape[1]) != slots[:, None]])
    hull = Hull.of(rim.points[on_hull])
    seams = by_reader([*root.sent, _route(space, key, rim, tiling, most_cells)], len(tiling))
    return _Closed(seams, root.joined, hull.anchors.tolist(), hull.slack)


def _record(node: _Open) -> TileSites | None:
    return node.leaf


def _reduce(
    job: JobContext, name: str, parts: list[list[Part]], tiling: Tiling, scale: list[float], reducer: Reducer,
    label: str | None,
) -> _Tree:  # fmt: skip
    mesh, record, close = (unique(word) for word in ("mesh", "record", "close"))
    seams = f"{name}/unstitched/seams"
    graph: Graph = {}
    for node, box in tiling.boxes(len(scale)):
        key = mesh, node
        if node < 0:
            graph[key] = Task(key, _leaf, job.space, name, ~node, parts[~node], box, scale, reducer, job.most_cells)
            graph[record, ~node] = Task((record, ~node), _record, TaskRef(key))
        else:
            children = [TaskRef((mesh, child)) for child in tiling.splits[node][2:]]
            graph[key] = Task(key, _join, job.space, f"{seams}/{node}", *children, box, tiling, job.most_cells)
    root = TaskRef((mesh, tiling.root))
    graph[close] = Task(close, _close, job.space, f"{seams}/hull", root, tiling, job.most_cells)
    *leaves, closed = job.runner.compute(graph, [*((record, tile) for tile in range(len(tiling))), close], label)
    return _Tree(leaves, closed)


def _assemble(
    tile: int, parts: list[Part], space: Workspace, name: str, starts: Array, rescaled: bool
) -> dict[str, int]:
    """Store a tile's simplices in global numbers, and count its rows. A seam goes with its lowest vertex."""
    seams = Piece.merge([Piece(**bundle) for bundle in space.read(parts)])
    ids = (starts[seams.keys >> 32] + (seams.keys & 0xFFFFFFFF)).astype(np.int32 if starts[-1] < 2**31 else np.int64)
    foreign = seams.keys >> 32 != tile
    owned = ~foreign[seams.simplices.min(axis=1)]
    inner = space.array(f"{name}/unstitched/inner/{tile}", "simplices")
    simplices = np.empty((len(inner) + owned.sum(), inner.shape[1]), ids.dtype)
    np.add(inner, ids.dtype.type(starts[tile]), out=simplices[: len(inner)])
    simplices[len(inner) :] = ids[seams.simplices[owned]]
    halo_points = seams.points[foreign]
    if rescaled:  # the store keeps coordinates as they were given
        keys = seams.keys[foreign]
        others = np.unique(keys >> 32).tolist()
        space.prefetch(*(f"{name}/sites/{other}" for other in others))
        for other in others:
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
    job: JobContext, name: str, parts: list[list[Part]], tiling: Tiling, scale: list[float], reducer: Reducer,
    show: bool = True,
) -> Stitched:  # fmt: skip
    """Triangulate rows that have been shuffled into their tiles."""
    label = "triangulate, stitch" if show else None
    tree = job.once(f"{name}/stitch", _Tree, lambda: _reduce(job, name, parts, tiling, scale, reducer, label))
    job.space.drop(f"{name}/shuffle")

    sites = [leaf.count for leaf in tree.leaves]

    def assemble() -> list[dict[str, int]]:
        shared = job.space, name, np.cumsum([0, *sites]), set(scale) != {1}
        return job.runner.map("share seams" if show else None, _assemble, tree.root.seams, *shared)

    sizes = job.once(f"{name}/assemble", list[dict[str, int]], assemble)
    job.space.drop(f"{name}/unstitched")

    counts = {"vertex": sites} | {kind: [size[kind] for size in sizes] for kind in sizes[0]}
    boxes = [leaf.bounds for leaf in tree.leaves]
    layout = Layout(scale, tiling.splits, counts, boxes, tree.root.anchors, tree.root.slack)
    weightless = sum(leaf.weightless for leaf in tree.leaves)
    return Stitched(WorkTiles(job.space, name, layout), weightless, tree.root.root_join)
