"""Breaklines as they were given: straight segments with their heights, and the lakes that some of them enclose."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely

from dtl_dist.errors import InputError
from dtl_dist.jit.compiled import Array

_POINT, _POLYGON, _COLLECTIONS = 0, 3, 4  # Shapely's codes; those from the last on have parts
NO_LAKE = -1


def _segments_of(lines: Array) -> tuple[Array, Array]:
    """The segments (n, 2, 3) of some lines or rings, and the line of each."""
    vertices, owners = shapely.get_coordinates(lines, include_z=True, return_index=True)
    starts = np.flatnonzero(owners[1:] == owners[:-1])
    return np.stack([vertices[starts], vertices[starts + 1]], axis=1), owners[starts]


def _single(shapes: Array, heights: Array) -> tuple[Array, Array]:
    """The parts of the shapes, each with its shape's height."""
    while (shapely.get_type_id(shapes) >= _COLLECTIONS).any():
        shapes, owners = shapely.get_parts(shapes, return_index=True)
        heights = heights[owners]
    is_present = (shapely.get_type_id(shapes) >= 0) & ~shapely.is_empty(shapes)
    return shapes[is_present], heights[is_present]


def _levels(heights: Array, lines: Array, count: int) -> Array:
    """The one height of each line, or NaN if it has several or none. ``heights`` has a row for each segment."""
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(low, lines, heights.min(axis=1))
        np.maximum.at(high, lines, heights.max(axis=1))
    return np.where(low == high, low, np.nan)


def divide(ends: Array, counts: Array) -> tuple[Array, Array]:
    """Cut segments (n, 2, ...) into so many equal pieces each. Returns the pieces, and the segment of each."""
    segments = np.repeat(np.arange(len(ends)), counts)
    steps = np.arange(len(segments)) - (np.cumsum(counts) - counts)[segments]
    ways = (np.column_stack([steps, steps + 1]) / counts[segments, None])[:, :, None]
    first, last = ends[segments, :1], ends[segments, 1:]
    pieces = first + ways * (last - first)
    stops = np.cumsum(counts)
    pieces[stops - counts, 0], pieces[stops - 1, 1] = ends[:, 0], ends[:, 1]  # exactly, also beside a NaN
    return pieces, segments


def forwards(ends: Array) -> Array:
    """Turn each segment to begin at its lexicographically first end."""
    (x, y), (other_x, other_y) = ends[:, :, :2].transpose(1, 2, 0)
    is_backwards = (other_x < x) | ((other_x == x) & (other_y < y))
    return np.where(is_backwards[:, None, None], ends[:, ::-1], ends)


def _clipped(ends: Array, box: Array) -> tuple[Array, Array]:
    """The parts of segments that are in a box (Liang and Barsky 1984), and which segments have one."""
    first, step = ends[:, 0], ends[:, 1] - ends[:, 0]
    is_between = (box[0] <= first[:, :2]) & (first[:, :2] <= box[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        ways = np.sort((box[:, None] - first[:, :2]) / step[:, :2], axis=0)
    is_parallel = step[:, :2] == 0
    enters = np.where(is_parallel, np.where(is_between, 0, 1), ways[0]).max(axis=1, initial=0)[:, None]
    leaves = np.where(is_parallel, 1, ways[1]).min(axis=1, initial=1)[:, None]
    starts = np.where(enters == 0, first, first + enters * step)
    stops = np.where(leaves == 1, ends[:, 1], first + leaves * step)
    is_kept = (enters < leaves)[:, 0]
    return np.stack([starts, stops], axis=1)[is_kept], is_kept


@dataclass(frozen=True)
class Breaklines:
    """These are the segments of some lines and polygons. A polygon with one height is a *lake*."""

    ends: Array  # (segments, 2, 3): the two coordinates of each end, and its height or NaN
    lines: Array  # the line or polygon of each
    lakes: Array  # the same number if that is a lake, or else NO_LAKE

    @classmethod
    def of(cls, shapes: Array, heights: Array, name: str) -> Breaklines:
        """Take Shapely's geometries apart. Each of the ``heights`` serves a shape that has none of its own."""
        shapes, heights = _single(shapes, heights)
        kinds = shapely.get_type_id(shapes)
        if (kinds == _POINT).any():
            raise InputError(f"{name} holds points; breaklines are lines and polygons, so give points as input")
        rings, polygons = shapely.get_rings(shapes, return_index=True)
        owners = np.concatenate([np.flatnonzero(kinds != _POLYGON), polygons])
        ends, paths = _segments_of(np.concatenate([shapes[kinds != _POLYGON], rings]))
        lines = owners[paths]
        if not len(ends):
            raise InputError(f"{name} holds no line and no polygon")
        if not np.isfinite(ends[:, :, :2]).all() or np.isinf(ends).any() or np.isinf(heights).any():
            raise InputError(f"{name} has a coordinate or a height that is not finite")
        ends[:, :, 2] = np.where(np.isnan(ends[:, :, 2]), heights[lines, None], ends[:, :, 2])
        is_lake = (kinds == _POLYGON) & np.isfinite(_levels(ends[:, :, 2], lines, len(shapes)))
        return cls(ends, lines, np.where(is_lake[lines], lines, NO_LAKE))._with_lakes(shapely.make_valid(shapes))

    @classmethod
    def of_table(cls, table: Array) -> Breaklines:
        """Make breaklines from what ``table`` gave."""
        return cls(table[:, :6].reshape(-1, 2, 3), *table[:, 6:].astype(np.int64).T)

    def table(self) -> Array:
        """Return a row for each segment, as a store holds them."""
        return np.column_stack([self.ends.reshape(-1, 6), self.lines, self.lakes])

    def take(self, rows: Array) -> Breaklines:
        """Return these segments."""
        return Breaklines(self.ends[rows], self.lines[rows], self.lakes[rows])

    @property
    def count(self) -> int:
        """There are so many lines and polygons."""
        return len(np.unique(self.lines))

    @property
    def levels(self) -> Array:
        """This has the one height of each line by its number, or NaN."""
        return _levels(self.ends[:, :, 2], self.lines, self.lines.max(initial=-1) + 1)

    def waters(self) -> Array:
        """Return the area of each lake by its number, and None for other numbers."""
        areas = np.full(self.lines.max(initial=-1) + 1, None)
        rows = np.flatnonzero(self.lakes != NO_LAKE)
        rows = rows[np.argsort(self.lakes[rows], kind="stable")]
        numbers, indices = np.unique(self.lakes[rows], return_inverse=True)
        if len(rows):
            shores = shapely.multilinestrings(shapely.linestrings(self.ends[rows, :, :2]), indices=indices)
            areas[numbers] = shapely.build_area(shapely.node(shores))
        return areas

    def _with_lakes(self, areas: Array) -> Breaklines:
        """Give each lake the shores of its area, by its number."""
        numbers = np.unique(self.lakes[self.lakes != NO_LAKE])
        parts, numbers = _single(areas[numbers], numbers)
        rings, polygons = shapely.get_rings(parts, return_index=True)
        ends, paths = _segments_of(rings)
        lakes = numbers[polygons[paths]]
        ends[:, :, 2] = self.levels[lakes, None]
        dry = self.take(self.lakes == NO_LAKE)
        return Breaklines(np.concatenate([dry.ends, ends]), np.r_[dry.lines, lakes], np.r_[dry.lakes, lakes])

    def meeting(self, box: Array) -> Breaklines:
        """Keep the lines and the lakes that meet a box."""
        is_met = shapely.intersects(self.waters(), shapely.box(*box.ravel()))
        is_met[self.lines[_clipped(self.ends, box)[1]]] = True
        return self.take(is_met[self.lines])

    def cut_to(self, box: Array) -> Breaklines:
        """Keep what is in a box. Its sides close the lakes that they cut."""
        places = self.ends[:, :, :2]
        if ((box[0] <= places) & (places <= box[1])).all():
            return self
        cut = self._with_lakes(shapely.intersection(self.waters(), shapely.box(*box.ravel())))
        rows = np.flatnonzero(cut.lakes == NO_LAKE)
        ends, is_kept = _clipped(forwards(cut.ends[rows]), box)
        cut.ends[rows[is_kept]] = ends
        return cut.take(np.setdiff1d(np.arange(len(cut.ends)), rows[~is_kept]))

    def moved(self, way: Callable[[Array], Array], longest: float = np.inf) -> Breaklines:
        """Move the ends, as rows of coordinates and a height. Longer segments are first cut, so that they can curve."""
        lengths = np.hypot(*(self.ends[:, 1, :2] - self.ends[:, 0, :2]).T)
        ends, rows = divide(forwards(self.ends), np.maximum(np.ceil(lengths / longest), 1).astype(np.int64))
        return Breaklines(way(ends.reshape(-1, 3)).reshape(ends.shape), self.lines[rows], self.lakes[rows])

    def in_order(self) -> Breaklines:
        """Sort the segments and their ends, so that nothing depends on how the lines were drawn."""
        ends = forwards(self.ends) + 0.0  # which leaves no negative zero
        order = np.lexsort(ends.reshape(-1, 6).T[::-1])
        return Breaklines(ends, self.lines, self.lakes).take(order)
