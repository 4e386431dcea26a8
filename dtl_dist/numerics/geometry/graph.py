"""The edges of a mesh, and the sites in the rings around a vertex."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.geometry.rows import group_by, spans
from dtl_dist.numerics.geometry.tile_mesh import TileMesh
from dtl_dist.numerics.jit.compiled import Array, Dim, Pointer, for_kernel, helper, kernel, pointer, stack, widened
from dtl_dist.numerics.jit.lanes import WIDTH, above, load, same, spread, store

MOST_MEMBERS = {1: 8, 2: 32, 3: 48, 4: 64, 5: 64, 6: 64}  # of a patch, by dimension; multiples of the lanes
LARGEST_PATCH = max(MOST_MEMBERS.values())
_CANDIDATES = 256  # of one ring, that are sorted at once; a multiple of the lanes
_KEYS = 7 * _CANDIDATES  # a distance, and the coordinates
HUB = 2000  # a further ring is not sought through a vertex with more neighbours, which would be quadratic


@kernel
def _fill_edges(simplices: Array, corners: Array, firsts: Array, stamps: Array, starts: Array, targets: Array) -> None:
    """``corners[firsts[v]:firsts[v + 1]]`` are the indices of vertex v in the flat simplices."""
    size = simplices.shape[1]
    count = 0
    for vertex in range(len(starts) - 1):
        stamps[vertex] = vertex
        for index in range(firsts[vertex], firsts[vertex + 1]):
            row = np.uint32(corners[index]) // np.uint32(size)
            for k in range(size):
                other = simplices[row, k]
                targets[count] = other
                count += int(stamps[other] != vertex)
                stamps[other] = vertex
        starts[vertex + 1] = count


@helper
def _rank(keys: Pointer, rows: int, count: int, ranks: Pointer) -> bool:
    """Count the candidates before each, by so many rows of keys. Returns whether there was no tie.

    Comparing all pairs in lanes is quicker than a sort, whose branches cannot be predicted.
    """
    for group in range((count + WIDTH - 1) // WIDTH):
        rank = spread(0.0)
        if rows == 1:
            for other in range(count):
                rank += above(load(keys, group), spread(keys[other]))
        for other in range(count if rows > 1 else 0):
            is_after = spread(0.0)
            for row in range(rows - 1, -1, -1):
                mine = load(keys, row * (_CANDIDATES // WIDTH) + group)
                theirs = spread(keys[row * _CANDIDATES + other])
                is_after = above(mine, theirs) + same(mine, theirs) * is_after
            rank += is_after
        store(ranks, group, rank)
    total = 0.0
    for i in range(count):
        total += ranks[i]
    return 2 * total == count * (count - 1)


@helper
def _sort_nearest(points: Pointer, centre: int, sites: Pointer, count: int, dim: Dim) -> None:
    """Sort sites in place, nearest the centre first. Ties go by coordinates, never by numbering."""
    p = len(dim)
    keys = stack(_KEYS, np.float64)
    ranks = stack(_CANDIDATES, np.float64)
    unsorted = stack(_CANDIDATES, np.int32)
    for i in range(count):
        unsorted[i] = sites[i]
        distance = 0.0
        for j in range(p):
            distance += (points[sites[i] * p + j] - points[centre * p + j]) ** 2
        keys[i] = distance
    if not _rank(keys, widened(1), count, ranks):
        for i in range(count):
            for j in range(p):
                keys[(j + 1) * _CANDIDATES + i] = points[sites[i] * p + j]
        _rank(keys, widened(p + 1), count, ranks)
    for i in range(count):
        sites[int(ranks[i])] = unsorted[i]


@kernel
def _fill_members(
    points: Array, starts: Array, targets: Array, is_creased: Array, vertices: Array, rings: int, stamps: Array,
    members: Array, counts: Array, dim: Dim,
) -> None:  # fmt: skip
    data = pointer(points)
    first = pointer(starts)
    edges = pointer(targets)
    met = pointer(stamps)
    most = members.shape[1]
    ring = stack(_CANDIDATES, np.int32)
    for row in range(len(vertices)):
        found = pointer(members[row])
        centre = vertices[row]
        for slot in range(most):
            found[slot] = centre
        met[centre] = row + 1
        count = 1
        inner = 0  # the members before the last ring
        for _ in range(rings):
            if count == most:
                break
            size = widened(0)
            for slot in range(inner, count):
                through = found[slot]
                is_open = first[through + 1] - first[through] <= HUB and not (len(is_creased) and is_creased[through])
                if slot == 0 or is_open:
                    for edge in range(first[through], first[through + 1]):
                        other = edges[edge]
                        ring[size] = other
                        size += met[other] != row + 1
                        met[other] = row + 1
                        if size == _CANDIDATES:
                            _sort_nearest(data, centre, ring, size, dim)
                            size = most - count
            _sort_nearest(data, centre, ring, size, dim)
            inner = count
            count = min(count + size, most)
            for slot in range(inner, count):
                found[slot] = ring[slot - inner]
        counts[row] = count


class Layers:
    """Takes a mesh's simplices layer by layer, at a cost that follows what is taken."""

    def __init__(self, simplices: Array, vertices: int) -> None:
        self._simplices = simplices
        self._corners, self._firsts = group_by(simplices.ravel(), vertices)
        self.is_taken = np.zeros(len(simplices), bool)

    def take_around(self, vertices: Array) -> Array:
        """Take the simplices at these vertices, and return the corners of those that are new, with repeats."""
        rows = self._corners[spans(self._firsts, vertices)] // self._simplices.shape[1]
        rows = rows[~self.is_taken[rows]]
        self.is_taken[rows] = True
        return self._simplices.take(rows, axis=0).ravel()


@dataclass(frozen=True)
class PatchSize:
    """The size of a patch. It takes whole rings while they fit, and then the nearest sites of the next."""

    rings: int = 2
    most: int | None = None  # members, up to LARGEST_PATCH; by default MOST_MEMBERS. With a trend, a multiple of 8

    def members_in(self, p: int) -> int:
        return self.most or MOST_MEMBERS[p]


TWO_RINGS = PatchSize()


@dataclass(frozen=True)
class Members:
    """The sites of some patches: the vertex, and then ring after ring, nearest first."""

    sites: Array  # (patches, most), padded with the vertex
    counts: Array


@dataclass(frozen=True)
class Graph:
    """The neighbours of vertex v are ``targets[starts[v]:starts[v + 1]]``."""

    points: Array
    starts: Array
    targets: Array
    is_creased: Array | None = None  # for each vertex: rings do not pass through those on a breakline

    @property
    def creases_for_kernel(self) -> Array:
        """``is_creased`` as kernels take it. It is empty if there are none."""
        return np.empty(0, np.uint8) if self.is_creased is None else for_kernel(self.is_creased, np.uint8)

    @classmethod
    def of(cls, points: Array, simplices: Array, own: int, edges: Array | None = None) -> Graph:
        """Build the graph of a mesh.

        The first ``own`` vertices have all their simplices here. The others have the directed ``edges``.
        """
        corners, firsts = group_by(simplices.ravel(), len(points))
        starts = np.zeros(own + 1, np.int64)
        targets = np.empty(firsts[own] * (simplices.shape[1] - 1) + 1, np.int32)  # most is never touched
        _fill_edges(simplices, corners, firsts, np.full(len(points), -1, np.int32), starts, targets)
        return cls._joined(points, starts, targets, edges)

    @classmethod
    def of_tile(cls, mesh: TileMesh, points: Array, edges: Array | None = None) -> Graph:
        """Do as ``of`` does, with the edges that point location has found already. The mesh's points come first."""
        if mesh.stars is None:
            return cls.of(points, mesh.simplices, mesh.own, edges)
        return cls._joined(points, mesh.stars.starts[: mesh.own + 1], mesh.stars.targets, edges)

    @classmethod
    def _joined(cls, points: Array, starts: Array, targets: Array, edges: Array | None) -> Graph:
        edges = np.empty((0, 2), np.int32) if edges is None else edges
        own = len(starts) - 1
        order, others = group_by(edges[:, 0] - own, len(points) - own)
        targets = np.concatenate([targets[: starts[-1]], edges[order, 1]], dtype=np.int32)
        return cls(points, np.concatenate([starts, starts[-1] + others[1:]]), targets)

    def edges_from(self, vertices: Array) -> Array:
        """List each of these vertices with each of its neighbours, as (edges, 2)."""
        degrees = self.starts[vertices + 1] - self.starts[vertices]
        return np.column_stack([np.repeat(vertices, degrees), self.targets[spans(self.starts, vertices)]])

    def members(self, vertices: Array, size: PatchSize = TWO_RINGS) -> Members:
        sites = np.empty((len(vertices), size.members_in(self.points.shape[1])), np.int32)
        counts = np.empty(len(vertices), np.int32)
        stamps = np.zeros(len(self.points), np.int32)
        vertices = for_kernel(vertices, np.int64)
        dim = dim_of(self.points)
        edges = self.starts, self.targets, self.creases_for_kernel
        _fill_members(self.points, *edges, vertices, size.rings, stamps, sites, counts, dim)
        return Members(sites, counts)
