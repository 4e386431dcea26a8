"""Verify a mesh tile by tile, and a store chunk by chunk."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from dask.task_spec import Task, TaskRef

from dtl_dist.errors import DamagedStoreError, InvalidMeshError
from dtl_dist.numerics.geometry.rows import groups, hash_rows
from dtl_dist.numerics.geometry.seams import Piece
from dtl_dist.numerics.geometry.tile_mesh import TileMesh, to_local
from dtl_dist.numerics.geometry.validate import check_hull, check_simplices, count_holding
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.runtime.runner import Graph, Runner, unique
from dtl_dist.stages.meshing.line_edges import refuse_missing_edges
from dtl_dist.store.model import NODE_COLUMNS, RowRange, StoredTiles, row_ranges
from dtl_dist.store.tiles import MESH_ARRAYS, Tiles

Finding = tuple[Piece, int, int]
_COPIED = (
    "points",
    "psi",
    "observed",
    "weight",
    "creased",
    "leeway",
)  # the arrays of which halos and rings hold copies


def _check_copies(tiles: Tiles, tile: int, zone: str, names: list[str]) -> None:
    """Compare the rows of a tile's halo or rings with those of the tiles that own them."""
    if not names:
        return
    layout = tiles.layout
    copies = tiles.read_many([f"{zone}_{name}" for name in ("vertices", *names)], tile)
    vertices = copies[f"{zone}_vertices"]
    if ((vertices < 0) | (vertices >= layout.total("vertex"))).any():
        raise DamagedStoreError(f"the {zone} of tile {tile} names a vertex that does not exist")
    for other, rows in groups(layout.owner(vertices), len(layout.tiles)).items():
        sites = vertices[rows] - layout.starts["vertex"][other]
        for name, originals in tiles.read_many(names, other).items():
            if not np.array_equal(copies[f"{zone}_{name}"][rows], originals[sites]):
                raise DamagedStoreError(f"the {zone} of tile {tile} differs from {name} in the tiles that it copies")


def _check_lines(tiles: Tiles, tile: int, mesh: TileMesh) -> None:
    edges = tiles.read("line_edges", tile)
    local = to_local([edges], mesh.first, mesh.own, mesh.halo)
    if local is None or (local[:, 0] >= mesh.own).any():
        raise InvalidMeshError(f"a piece of a breakline in tile {tile} is no edge of the mesh")
    refuse_missing_edges(mesh, local, tiles.layout.scale)


def _check_tile(tile: int, tiles: Tiles, probe: Array, names: list[str]) -> Finding:
    """The tile's hull simplices, how many of its simplices hold the probe, and its part of a balance."""
    mesh = tiles.mesh(tile)
    layout = tiles.layout
    if (layout.tiling.tile_of(mesh.points[: mesh.own]) != tile).any():
        raise InvalidMeshError(f"tile {tile} holds a point that belongs to another tile")
    for zone in ("halo", "ring"):
        _check_copies(tiles, tile, zone, [name for name in _COPIED if f"{zone}_{name}" in names])
    if "psi" in names and not np.isfinite(tiles.read("psi", tile)).all():
        raise DamagedStoreError(f"psi is not finite in tile {tile}")
    if "line_edges" in names:
        _check_lines(tiles, tile, mesh)

    boundary = check_simplices(mesh.points, mesh.simplices, mesh.own)
    mine = mesh.simplices < mesh.own
    own_corners = mine.sum(axis=1)
    # Only facets with an own vertex are sure to have their neighbour in the tile's mesh.
    complete = np.packbits(own_corners[:, None] > mine, axis=1, bitorder="little")[:, 0]
    wrong = np.flatnonzero((boundary ^ mesh.hull) & complete)
    if len(wrong):
        corners = mesh.points[mesh.simplices[wrong[0]]].tolist()
        raise InvalidMeshError(f"the mesh has a hole, or a wrong hull mark, beside the simplex with corners {corners}")
    # Over all tiles, each simplex must be counted once at each of its corners, and be owned once.
    hashes = hash_rows(np.column_stack([mesh.ids[mesh.simplices], mesh.hull])).view(np.uint64)
    balance = int((hashes * own_corners.astype(np.uint64)).sum()) - (layout.p + 1) * int(hashes[: mesh.owned].sum())
    whole = Piece(mesh.ids, mesh.points, mesh.simplices, mesh.hull)
    covered = count_holding(mesh.points, mesh.simplices[: mesh.owned], probe)
    return whole.take(np.flatnonzero(mesh.hull[: mesh.owned])), covered, balance


def _check_whole(probe: Array, *findings: Finding) -> None:
    if sum(balance for *_, balance in findings) % 2**64:
        raise InvalidMeshError("tiles disagree about the simplices that they share")
    rim = Piece.merge([piece for piece, *_ in findings])
    check_hull(rim.points, rim.simplices, rim.hull, probe, sum(covered for _, covered, _ in findings))


def _first_simplex(tiles: Tiles) -> Array:
    mesh = tiles.mesh(0)
    return mesh.points[mesh.simplices[0]]


def check_mesh(runner: Runner, tiles: Tiles, names: Iterable[str] = MESH_ARRAYS) -> None:
    """Raise, naming the defect, unless the tiles make up one Delaunay triangulation of their hull."""
    name = unique("check")
    probe = unique("probe")
    whole = unique("hull")
    graph: Graph = {
        (name, t): Task((name, t), _check_tile, t, tiles, TaskRef(probe), list(names)) for t in tiles.layout.tiles
    }
    *findings, corners = runner.persist(
        {probe: Task(probe, _first_simplex, tiles), **graph}, [*graph, probe], "check mesh"
    )
    try:
        runner.compute({whole: Task(whole, _check_whole, corners, *findings)}, [whole])
    finally:
        runner.release([corners, *findings])


def _damage(_index: int, piece: RowRange, tiles: StoredTiles) -> list[str]:
    name, start, stop = piece
    try:
        values = tiles.rows(name, start, stop)
    except DamagedStoreError as error:
        step = tiles.chunk_rows[name]
        if stop - start <= step:
            return [str(error)]
        return [
            text
            for first in range(start, stop, step)
            for text in _damage(0, RowRange(name, first, min(first + step, stop)), tiles)
        ]
    with suppress(DamagedStoreError):  # damage to the points is reported by their own piece
        if name in NODE_COLUMNS and not np.array_equal(
            values, tiles.rows("points", start, stop)[:, NODE_COLUMNS[name]]
        ):
            return [f"{tiles.location / name} differs from the points"]
    return []


def check_chunks(runner: Runner, tiles: StoredTiles) -> None:
    pieces = row_ranges(tiles.layout, tiles.chunk_rows)
    damage = list(dict.fromkeys(text for found in runner.map("check chunks", _damage, pieces, tiles) for text in found))
    if damage:
        more = f"\n... and {len(damage) - 20} more" if len(damage) > 20 else ""
        raise DamagedStoreError("\n".join(damage[:20]) + more)
