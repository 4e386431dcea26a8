"""The edges of the lines in the finished mesh, and the leeway of contours at its vertices."""

from dataclasses import replace

import numpy as np

from dtl_dist.errors import InvalidMeshError
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.geometry.rows import find_points, find_rows, touching
from dtl_dist.numerics.geometry.tile_mesh import TileMesh
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.leeway import Leeway
from dtl_dist.runtime.job import JobContext
from dtl_dist.stages.intake.lines.vertices import Lines
from dtl_dist.store.tiles import WorkTiles, scaled


def refuse_missing_edges(mesh: TileMesh, edges: Array, scale: list[float]) -> None:
    """Raise unless each of these pairs of a tile's points is an edge. The first of each is the tile's own."""
    is_first = np.zeros(len(mesh.points), bool)
    is_first[edges[:, 0]] = True
    graph = Graph.of(mesh.points, mesh.simplices[touching(mesh.simplices, is_first)], mesh.own)
    missing = np.flatnonzero(find_rows(edges, graph.edges_from(np.flatnonzero(is_first[: mesh.own]))) < 0)
    if len(missing):
        place = (mesh.points[edges[missing[0], 0]] * scale).tolist()
        raise InvalidMeshError(f"a piece of a breakline at {place} is no edge of the mesh")


def stored_leeway(tiles: WorkTiles, tile: int) -> Leeway:
    return Leeway(**tiles.space.get(tiles.key("contours", tile)))


def _number_edges(tile: int, work: tuple[Array, Array, Leeway | None], tiles: WorkTiles) -> None:
    ends, table, leeway = work
    if leeway is not None:
        tiles.space.put(tiles.key("contours", tile), **vars(leeway))
    edges = np.empty((0, 2), np.int64)
    if len(ends):
        mesh = tiles.mesh(tile)
        known = ends.reshape(-1, 2)
        matches = find_points(mesh.points, known)
        points = np.full(len(known), -1)
        points[matches[matches >= 0]] = np.flatnonzero(matches >= 0)
        local = points[find_points(known, known)].reshape(-1, 2)
        refuse_missing_edges(mesh, local, tiles.layout.scale)
        edges = mesh.ids[local]
    tiles.write(tile, {"line_edges": edges, "line_segments": table})


def attach_lines(job: JobContext, tiles: WorkTiles, lines: Lines) -> WorkTiles:
    """Store each edge with the tile of its first end, and the given segments with the first tile."""
    layout = tiles.layout
    ends = scaled(lines.edges, layout.scale)
    rows = layout.tiling.rows_by_tile(np.ascontiguousarray(ends[:, 0]))
    leeway = lines.leeway
    on_contours = {} if leeway is None else layout.tiling.rows_by_tile(leeway.points)
    work = [
        (
            ends[rows.get(tile, slice(0))],
            lines.table[: 0 if tile else None],
            leeway and leeway.take(on_contours.get(tile, slice(0))),
        )
        for tile in layout.tiles
    ]
    job.step(f"{tiles.name}/lines", lambda: job.runner.map_with_large(None, _number_edges, work, tiles))
    counts = {"line_edge": [len(each[0]) for each in work], "line_segment": [len(each[1]) for each in work]}
    return replace(tiles, layout=replace(layout, counts=layout.counts | counts))
