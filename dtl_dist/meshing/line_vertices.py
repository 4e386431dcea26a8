"""The vertices of breaklines as rows of a fit, and their edges in the finished mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.errors import InvalidMeshError, require
from dtl_dist.geometry.graph import Graph
from dtl_dist.geometry.rows import find_rows, touching
from dtl_dist.geometry.tile_mesh import TileMesh
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import LineFacts
from dtl_dist.objective.observations import CREASED
from dtl_dist.runtime.job import Job
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.tiles import WorkTiles, scaled


def dry_rows(points: Array, water: bytes | None) -> Array:
    """Tell which points are not on the water, which is given as WKB."""
    if water is None:
        return np.ones(len(points), bool)
    shapely = require("shapely", "vector")
    area = shapely.from_wkb(water)  # each caller has its own, as threads cannot share a prepared one
    shapely.prepare(area)
    return np.asarray(~shapely.contains_xy(area, *points.T))


def _bits(points: Array) -> Array:
    return (points + 0.0).view(np.int64)  # with no negative zero


@dataclass(frozen=True)
class LineVertices:
    """These are the vertices of all the lines."""

    places: Array  # in the features' own units
    roles: Array  # see Observations
    values: Array  # (vertices, fields)
    weights: Array  # of those, as a share of a usual row's
    is_read: Array  # whether the input has a row there
    is_replaced: Array  # whether the vertex gets a row of its own, in place of any such
    scale: Array
    water: bytes | None  # as WKB

    @property
    def has_creases(self) -> bool:
        """This is false if the ground goes on smoothly across all the lines."""
        return bool((self.roles & CREASED).any())

    @property
    def are_sure(self) -> bool:
        """This tells whether they all count as much as a usual row."""
        return bool((self.weights[self.is_replaced] == 1).all())

    def rows(self, usual_weight: float) -> Bundle:
        """Return the rows that the lines add."""
        rows = {"X": self.places, "role": self.roles}
        if self.values.shape[1]:
            rows |= {"y": self.values, "weight": usual_weight * self.weights}
        return {name: array[self.is_replaced] for name, array in rows.items()}

    def sift(self, rows: Bundle) -> Bundle:
        """Give some of the input's rows their roles, and leave out those that the lines displace."""
        vertices = find_rows(_bits(rows["X"] / self.scale), _bits(self.places / self.scale))
        roles = np.where(vertices >= 0, self.roles[vertices], 0).astype(np.uint8)
        rows = rows | {"role": roles} | ({"weight": rows.get("weight", np.ones(len(roles)))} if "y" in rows else {})
        kept = np.flatnonzero(dry_rows(rows["X"], self.water) & ~((vertices >= 0) & self.is_replaced[vertices]))
        return rows if len(kept) == len(roles) else {name: array.take(kept, axis=0) for name, array in rows.items()}


@dataclass(frozen=True)
class Leeway:
    """This says how far contours let the surface stray from the flat one: see ``prediction.leeway``."""

    points: Array  # scaled: the contours' vertices, and the sites next to them
    rows: Array  # (points, LEEWAY_ENTRIES)
    free: Array  # the row of any other site, which bounds nothing

    def take(self, rows: Array | slice) -> Leeway:
        """Keep these of the points."""
        return Leeway(self.points[rows], self.rows[rows], self.free)

    def at(self, points: Array) -> Array:
        """Return the leeway of some scaled sites."""
        return np.asarray(np.vstack([self.rows, self.free])[find_rows(_bits(points), _bits(self.points))])


@dataclass(frozen=True)
class Lines:
    """These are the lines of a job, cut to suit its sites."""

    vertices: LineVertices
    edges: Array  # (edges, 2, 2): their ends, in the features' own units
    table: Array  # of the segments that were given: see Breaklines
    facts: LineFacts
    contour_distance: float | None  # if contours say more than the other readings
    leeway: Leeway | None
    has_input_contours: bool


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
    """Read what ``attach_lines`` kept of the leeway for a tile."""
    return Leeway(**tiles.space.get(tiles.key("contours", tile)))


def _number_edges(tile: int, work: tuple[Array, Array, Leeway | None], tiles: WorkTiles) -> None:
    ends, table, leeway = work
    if leeway is not None:
        tiles.space.put(tiles.key("contours", tile), **vars(leeway))
    edges = np.empty((0, 2), np.int64)
    if len(ends):
        mesh = tiles.mesh(tile)
        known = _bits(ends.reshape(-1, 2))
        matches = find_rows(_bits(mesh.points), known)
        points = np.full(len(known), -1)
        points[matches[matches >= 0]] = np.flatnonzero(matches >= 0)
        local = points[find_rows(known, known)].reshape(-1, 2)
        refuse_missing_edges(mesh, local, tiles.layout.scale)
        edges = mesh.ids[local]
    tiles.write(tile, {"line_edges": edges, "line_segments": table})


def attach_lines(job: Job, tiles: WorkTiles, lines: Lines) -> WorkTiles:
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
