"""Breaklines as they were given: straight segments with their heights, and the water that some of them enclose."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dtl_dist.errors import InputError
from dtl_dist.lazy import cached_property
from dtl_dist.numerics.jit.compiled import Array

_POLYGON, _COLLECTIONS = 3, 4  # Shapely's codes; those from the last on have parts
DRY = -1


def _segments_of(lines: Array) -> tuple[Array, Array]:
    """The segments (n, 2, 3) of some lines or rings, and the line of each."""
    vertices, owners = shapely.get_coordinates(lines, include_z=True, return_index=True)
    starts = np.flatnonzero(owners[1:] == owners[:-1])
    return np.stack([vertices[starts], vertices[starts + 1]], axis=1), owners[starts]


def single(shapes: Array, heights: Array) -> tuple[Array, Array]:
    """Return the parts of the shapes, each with its shape's height."""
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


def _sides(box: Array) -> Array:
    """The sides of a box, anticlockwise."""
    corners = box[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]
    return np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)


def _clipped(ends: Array, sides: Array) -> tuple[Array, Array]:
    """The parts of segments that are in a convex area (Cyrus and Beck 1978), and which segments have one."""
    enters, leaves = np.zeros((len(ends), 1)), np.ones((len(ends), 1))
    for start, stop in sides:
        (along_x, along_y), offsets = stop - start, ends[:, :, :2] - start
        before, after = (along_x * offsets[:, :, 1] - along_y * offsets[:, :, 0]).T[:, :, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            way = before / (before - after)
        enters = np.where(before < 0, np.maximum(enters, np.where(after < 0, 1, way)), enters)
        leaves = np.where((before >= 0) & (after < 0), np.minimum(leaves, way), leaves)
    first, step = ends[:, 0], ends[:, 1] - ends[:, 0]
    starts = np.where(enters == 0, first, first + enters * step)
    stops = np.where(leaves == 1, ends[:, 1], first + leaves * step)
    is_kept = (enters < leaves)[:, 0]
    return np.stack([starts, stops], axis=1)[is_kept], is_kept


@dataclass(frozen=True)
class Breaklines:
    """The segments of lines and polygons. A polygon is *water* if it is said to be, or has one height."""

    ends: Array  # (segments, 2, 3): the two coordinates of each end, and its height or NaN
    lines: Array  # the line or polygon of each
    waters: Array  # the same number if that is water, or else DRY

    @classmethod
    def of(cls, shapes: Array, heights: Array, name: str, is_water: bool = False) -> Breaklines:
        """Take Shapely's lines and polygons apart. Each of the ``heights`` serves a shape that has none of its own."""
        shapes, heights = single(shapes, heights)
        is_polygon = shapely.get_type_id(shapes) == _POLYGON
        rings, polygons = shapely.get_rings(shapes, return_index=True)
        owners = np.concatenate([np.flatnonzero(~is_polygon), polygons])
        ends, paths = _segments_of(np.concatenate([shapes[~is_polygon], rings]))
        lines = owners[paths]
        if not np.isfinite(ends[:, :, :2]).all() or np.isinf(ends).any() or np.isinf(heights).any():
            raise InputError(f"{name} has a coordinate or a height that is not finite")
        ends[:, :, 2] = np.where(np.isnan(ends[:, :, 2]), heights[lines, None], ends[:, :, 2])
        is_wet = is_polygon & (is_water | np.isfinite(_levels(ends[:, :, 2], lines, len(shapes))))
        areas = np.full(len(shapes), None)
        areas[is_wet] = shapely.make_valid(shapely.force_2d(shapes[is_wet]))
        return cls(ends, lines, np.where(is_wet[lines], lines, DRY)).with_areas(areas)

    @classmethod
    def of_table(cls, table: Array) -> Breaklines:
        return cls(table[:, :6].reshape(-1, 2, 3), *table[:, 6:].astype(np.int64).T)

    @classmethod
    def joined(cls, some: list[Breaklines]) -> Breaklines:
        tables = [np.empty((0, 8))]
        for each, first in zip(some, np.cumsum([0, *(each.numbers for each in some)]), strict=False):
            tables.append(each.table())
            numbers = tables[-1][:, 6:]
            numbers[numbers != DRY] += first
        return cls.of_table(np.concatenate(tables))

    def table(self) -> Array:
        """Return a row for each segment, as a store holds them."""
        return np.column_stack([self.ends.reshape(-1, 6), self.lines, self.waters])

    def take(self, rows: Array) -> Breaklines:
        return Breaklines(self.ends[rows], self.lines[rows], self.waters[rows])

    @property
    def count(self) -> int:
        return len(np.unique(self.lines))

    @property
    def numbers(self) -> int:
        """A bound above the lines' numbers."""
        return int(self.lines.max(initial=-1)) + 1

    @cached_property
    def levels(self) -> Array:
        """The one height of each line by its number, or NaN."""
        return _levels(self.ends[:, :, 2], self.lines, self.numbers)

    @cached_property
    def has_heights(self) -> Array:
        """For each line's number, whether it has any height."""
        return np.bincount(self.lines[np.isfinite(self.ends[:, :, 2]).any(axis=1)], minlength=self.numbers) > 0

    def lengths(self, scale: Array | float = 1.0) -> Array:
        """Measure the segments, with each coordinate divided by its scale."""
        return np.hypot(*((self.ends[:, 1, :2] - self.ends[:, 0, :2]) / scale).T)

    def without_heights(self) -> Breaklines:
        return replace(self, ends=self.ends * [1, 1, np.nan])

    @cached_property
    def areas(self) -> Array:
        """The area of each water by its number, and None for other numbers."""
        areas = np.full(self.numbers, None)
        rows = np.flatnonzero(self.waters != DRY)
        rows = rows[np.argsort(self.waters[rows], kind="stable")]
        numbers, indices = np.unique(self.waters[rows], return_inverse=True)
        if len(rows):
            shores = shapely.multilinestrings(shapely.linestrings(self.ends[rows, :, :2]), indices=indices)
            areas[numbers] = shapely.build_area(shapely.node(shores))
        return areas

    def _bank_heights(self, river: int, places: Array) -> Array:
        """Return the heights at the nearest places on a river's banks."""
        banks = forwards(self.ends[self.waters == river])
        banks = banks[np.lexsort(banks.reshape(-1, 6).T)]
        shapes, points = shapely.linestrings(banks[:, :, :2]), shapely.points(places)
        nearest = shapely.STRtree(shapes).query_nearest(points, all_matches=False)[1]
        ways = np.nan_to_num(shapely.line_locate_point(shapes[nearest], points, normalized=True))
        first, last = banks[nearest, :, 2].T
        return np.where(ways == 1, last, np.where(ways == 0, first, first + ways * (last - first)))

    def with_areas(self, areas: Array) -> Breaklines:
        """Give each water the shores of a new area, by its number."""
        numbers = np.unique(self.waters[self.waters != DRY])
        parts, numbers = single(areas[numbers], numbers)
        rings, polygons = shapely.get_rings(parts, return_index=True)
        ends, paths = _segments_of(rings)
        waters = numbers[polygons[paths]]
        ends[:, :, 2] = self.levels[waters, None]
        for river in np.unique(waters[np.isnan(self.levels[waters]) & self.has_heights[waters]]):
            rows = np.flatnonzero(waters == river)
            ends[rows, :, 2] = self._bank_heights(river, ends[rows, :, :2].reshape(-1, 2)).reshape(-1, 2)
        dry = self.take(self.waters == DRY)
        return Breaklines(np.concatenate([dry.ends, ends]), np.r_[dry.lines, waters], np.r_[dry.waters, waters])

    def meeting(self, box: Array) -> Array:
        """Tell, by its number, whether a line or a water meets a box."""
        is_met = shapely.intersects(self.areas, shapely.box(*box.ravel()))
        is_met[self.lines[_clipped(self.ends, _sides(box))[1]]] = True
        return np.asarray(is_met)

    def cut_to(self, box: Array) -> Breaklines:
        """Keep what is in a box. Its sides close the water that they cut."""
        places = self.ends[:, :, :2]
        if ((box[0] <= places) & (places <= box[1])).all():
            return self
        cut = self.with_areas(shapely.intersection(self.areas, shapely.box(*box.ravel())))
        cut = cut.cut_to_convex(cut.waters == DRY, _sides(box))
        cut.ends[:, :, :2] = np.clip(cut.ends[:, :, :2], *box)  # where rounding has left them a little outside
        return cut

    def cut_to_convex(self, is_cut: Array, sides: Array) -> Breaklines:
        """Of some of the segments, keep what is on the left of all the sides (n, 2, 2) of a convex area."""
        rows = np.flatnonzero(is_cut)
        ends = self.ends.copy()
        clipped, is_kept = _clipped(forwards(ends[rows]), sides)
        ends[rows[is_kept]] = clipped
        return replace(self, ends=ends).take(np.setdiff1d(np.arange(len(ends)), rows[~is_kept]))

    def moved(self, way: Callable[[Array], Array], longest: float = np.inf) -> Breaklines:
        """Move the ends, as rows of coordinates and a height. Longer segments are first cut, so that they can curve."""
        ends, rows = divide(forwards(self.ends), np.maximum(np.ceil(self.lengths() / longest), 1).astype(np.int64))
        return Breaklines(way(ends.reshape(-1, 3)).reshape(ends.shape), self.lines[rows], self.waters[rows])

    def in_order(self) -> Breaklines:
        """Sort the segments and their ends, so that nothing depends on how the lines were drawn."""
        ends = forwards(self.ends) + 0.0  # which leaves no negative zero
        order = np.lexsort(ends.reshape(-1, 6).T[::-1])
        return replace(self, ends=ends).take(order[self.lengths()[order] > 0])
