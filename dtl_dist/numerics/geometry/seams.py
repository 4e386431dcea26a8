"""Which simplices of a tile are final, and how the open ones of two siblings are joined."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.cavity import UNUSED, is_ghost, stride_of
from dtl_dist.numerics.geometry.corners import corners_at
from dtl_dist.numerics.geometry.determinants import cofactors, quick_volumes
from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.geometry.ordering import curve_order
from dtl_dist.numerics.geometry.rows import find_rows
from dtl_dist.numerics.geometry.triangulate import Triangulation, delaunay
from dtl_dist.numerics.jit.compiled import Array, Corners, Dim, inlined, kernel, pointer

_FEWEST_SAMPLED = 50_000  # points; fewer are soon triangulated again
# One point in so many. A thin strip of ground looks like a wall in the first, and not in the second.
_SAMPLES = (256, 8)
_NEARLY_ALL = 0.95  # of a sample's points


@dataclass
class Piece:
    """Some simplices with the points that they use. ``keys`` name those points across tiles."""

    keys: Array
    points: Array
    simplices: Array
    hull: Array

    def take(self, rows: Array | slice) -> Piece:
        """Return these simplices, without the points that they do not use."""
        simplices = self.simplices[rows]
        marks = np.zeros(len(self.keys), bool)
        marks[simplices] = True
        used = np.flatnonzero(marks)
        renumber = np.empty(len(self.keys), np.int32)
        renumber[used] = np.arange(len(used))
        return Piece(self.keys[used], self.points.take(used, axis=0), renumber.take(simplices), self.hull[rows])

    @classmethod
    def merge(cls, pieces: list[Piece]) -> Piece:
        """Return one piece with its points in key order."""
        keys, first = np.unique(np.concatenate([piece.keys for piece in pieces]), return_index=True)
        return cls(
            keys,
            np.concatenate([piece.points for piece in pieces])[first],
            np.concatenate([np.searchsorted(keys, x.keys).astype(np.int32)[x.simplices] for x in pieces]),
            np.concatenate([piece.hull for piece in pieces]),
        )


@inlined
def _sphere_is_inside(corners: Corners, box: Array) -> bool:
    """Whether the circumsphere is strictly inside the box. When rounding leaves doubt, no."""
    p = len(corners) - 1
    origin = corners[0]
    volumes, squared_error = quick_volumes(corners, origin)
    slack = 8 * np.sqrt(squared_error) / volumes[0]
    if not 0 < slack < 0.5:
        return False
    rows = cofactors(corners[1:], origin)
    nearest = np.inf
    radius = 0.0
    longest = 0.0
    for j in range(p):
        centre = 0.0
        for k in range(p):
            length = 0.0
            for i in range(p):
                length += (corners[k + 1][i] - origin[i]) ** 2
            centre += length * rows[k][j]
            longest = max(longest, length)
        centre /= 2 * volumes[0]
        radius += centre * centre
        nearest = min(nearest, (origin[j] - box[0, j]) + centre, (box[1, j] - origin[j]) - centre)
    return (np.sqrt(radius) + slack * p * np.sqrt(p * longest)) * (1 + 2 * slack + 1e-9) < nearest


@kernel
def _flood_open(
    points: Array, vertices: Array, links: Array, box: Array, is_open: Array, waiting: Array, dim: Dim
) -> None:
    """A sphere that leaves the box holds an outside point, whose conflict region reaches the hull."""
    ids = pointer(vertices)
    stride = stride_of(dim)
    count = 0
    for i in range(len(vertices)):
        if is_ghost(ids, i * stride, dim) and ids[i * stride] != UNUSED:
            for k in range(len(dim) + 1):
                inner = links[i, k] // stride
                if vertices[i, k] < 0 and not is_open[inner]:
                    is_open[inner] = 1
                    waiting[count] = inner
                    count += 1
    while count:
        count -= 1
        cell = waiting[count]
        for k in range(len(dim) + 1):
            other = links[cell, k] // stride
            if is_open[other] or is_ghost(ids, other * stride, dim):
                continue
            if not _sphere_is_inside(corners_at(pointer(points), ids, other * stride, dim), box):
                is_open[other] = 1
                waiting[count] = other
                count += 1


def _classify(mesh: Triangulation, keys: Array, box: Array) -> tuple[Piece, Piece]:
    is_open = np.zeros(len(mesh.vertices), np.uint8)
    waiting = np.empty(len(mesh.vertices), np.int32)
    _flood_open(mesh.points, mesh.vertices, mesh.links, box, is_open, waiting, dim_of(mesh.points))
    final, unsettled = (Piece(keys, mesh.points, *mesh.finite_cells(is_open, flag)) for flag in (0, 1))
    return final, unsettled


def _loose(keys: Array, points: Array) -> tuple[Piece, Piece]:
    piece = Piece(keys, points, np.empty((0, points.shape[1] + 1), np.int32), np.empty(0, np.uint8))
    return piece, piece


def _mesh(keys: Array, points: Array, box: Array, most_cells: int) -> tuple[Piece, Piece]:
    mesh = delaunay(points, most_cells)
    if mesh is None:
        return _loose(keys, points)
    final, unsettled = _classify(mesh, keys, box)
    return final, unsettled.take(slice(None))


def _would_stay_open(points: Array, box: Array, most_cells: int) -> bool:
    """Whether a sample shows that nearly all these points, as on walls or contours, would be triangulated again."""
    if points.shape[1] != 2 or len(points) < _FEWEST_SAMPLED or np.isinf(box).all():
        return False
    for stride in _SAMPLES:
        sample = points[::stride].copy()
        if len(_mesh(np.arange(len(sample)), sample, box, most_cells)[1].keys) < _NEARLY_ALL * len(sample):
            return False
    return True


def mesh_tile(keys: Array, points: Array, box: Array, most_cells: int) -> tuple[Piece, Piece]:
    """Return the (final, open) simplices of one tile. Points that are flat, or not worth it, all stay open.

    Simplices on the hull count as open, so the root learns which facets are on the global hull.
    """
    return _loose(keys, points) if _would_stay_open(points, box, most_cells) else _mesh(keys, points, box, most_cells)


def join(lower: Piece, upper: Piece, box: Array, most_cells: int) -> tuple[Piece, Piece]:
    """Return the (final, open) simplices that replace the open ones of two siblings."""
    points = np.concatenate([lower.points, upper.points])
    order = curve_order(points)
    keys = np.concatenate([lower.keys, upper.keys])[order]
    points = points[order]
    is_loose = [not len(each.simplices) for each in (lower, upper)]
    mesh = None if all(is_loose) and _would_stay_open(points, box, most_cells) else delaunay(points, most_cells)
    if mesh is None:
        return _loose(keys, points)
    known = np.sort(np.concatenate([lower.simplices, upper.simplices + len(lower.keys)]), axis=1)

    def kept(piece: Piece) -> Piece:
        """A simplex within one sibling is kept only if it was open there: any other lies over its final ones."""
        if all(is_loose):
            return piece.take(slice(None))
        rows = np.sort(order[piece.simplices], axis=1)
        keep = ((rows[:, 0] < len(lower.keys)) | is_loose[1]) & ((rows[:, -1] >= len(lower.keys)) | is_loose[0])
        keep[~keep] = find_rows(rows[~keep], known) >= 0
        return piece.take(keep)

    final, unsettled = _classify(mesh, keys, box)
    return kept(final), kept(unsettled)
