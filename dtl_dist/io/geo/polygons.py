"""The area that a grid is clipped to.

Polygons stay in their own system, where their edges are straight, and are cut to the grid's surroundings there. It is
the centres of the cells that are moved: a far polygon cannot be smeared across a cut of the projection, or be refused.
"""

from __future__ import annotations

import hashlib
import warnings
from dataclasses import dataclass, replace

import numpy as np
import shapely
from pyproj import CRS
from shapely import Geometry

from dtl_dist.errors import DataWarning, InputError, warn
from dtl_dist.io.geo import crs as systems
from dtl_dist.io.geo.axes import MapAxes, are_degrees
from dtl_dist.io.geo.frames import Frame, Reprojection
from dtl_dist.numerics.jit.compiled import Array

_COLLECTIONS = 4  # Shapely's codes from here on have parts
_POLYGON = 3


def polygons_of(shapes: Array) -> Array:
    """The valid polygons among the parts. Each is mended alone, or an overlap of two would become a hole."""

    def single(parts: Array) -> Array:
        while (shapely.get_type_id(parts) >= _COLLECTIONS).any():
            parts = shapely.get_parts(parts)
        return parts[(shapely.get_type_id(parts) == _POLYGON) & ~shapely.is_empty(parts)]

    return single(shapely.make_valid(single(shapes)))


@dataclass(frozen=True)
class Clip:
    """An area, and the way to it from a grid's coordinates."""

    area: Geometry
    # From the grid's system to the model's, and from the polygons' to the model's. Each is None if nothing is moved.
    from_grid: Reprojection | None = None
    from_polygons: Reprojection | None = None

    def _moved(self, east: Array, north: Array) -> tuple[Array, Array]:
        if self.from_grid is not None:
            east, north = self.from_grid(np.column_stack([east, north])).T
        return (east, north) if self.from_polygons is None else self.from_polygons.backwards(east, north)

    def digest(self) -> bytes:
        """Return a digest of the area, and of where its corners are in the model's system."""
        corners = shapely.get_coordinates(self.area)
        placed = corners if self.from_polygons is None else self.from_polygons(corners)
        return hashlib.sha256(shapely.to_wkb(self.area) + placed.tobytes()).digest()

    def surroundings(self, east: Array, north: Array) -> Array | None:
        """Return a box (2, 2) in the polygons' system that holds all that this lattice of places spans; None if none
        does.

        It is widened by the longest step between neighbours, which takes in a curved edge, a pole or a cut.
        """
        moved = np.reshape(self._moved(east.ravel(), north.ravel()), (2, *east.shape))
        if not np.isfinite(moved).all():
            return None
        margin = np.zeros(2)
        if self.from_polygons is not None:
            margin = np.max([np.abs(np.diff(moved, axis=axis)).max(axis=(1, 2)) for axis in (1, 2)], axis=0)
        return np.array([moved.min(axis=(1, 2)) - margin, moved.max(axis=(1, 2)) + margin])

    def within(self, box: Array | None) -> Clip | bool:
        """Return the part of the area in the box; or True if that is all of the box, and False if none."""
        if box is None:
            return not self.area.is_empty and self
        frame = shapely.box(*box.ravel())
        if not self.area.intersects(frame):
            return False
        return self.area.covers(frame) or replace(self, area=self.area.intersection(frame))

    def holds(self, east: Array, north: Array) -> Array:
        """Tell which of these places in the grid's system are in the area."""
        shapely.prepare(self.area)
        return shapely.intersects_xy(self.area, *self._moved(east, north))


def _cut(polygons: Array, box: Array | None, turn: float | None) -> Geometry:
    """The union of the polygons in the box. In longitudes, each also counts whole turns further east and west."""
    if turn is not None:
        box = np.array([[-turn, -turn], [turn, turn]]) if box is None else box
        west, _, east, _ = shapely.total_bounds(polygons)
        turns = np.arange(np.ceil((box[0, 0] - east) / turn), np.floor((box[1, 0] - west) / turn) + 1)
        shifted = [shapely.transform(polygons, lambda xy, k=k: xy + [k * turn, 0]) for k in turns]
        polygons = polygons_of(np.concatenate([polygons[:0], *shifted]))
    if box is not None:
        polygons = polygons_of(shapely.intersection(polygons, shapely.box(*box.ravel())))
    area = shapely.union_all(polygons)
    shapely.prepare(area)
    return area


def clip_of(
    shapes: Array, stated: str | None, path: str, crs: str | None, frame: Frame | None, lattice: tuple[Array, Array]
) -> Clip:
    """Make the clip of a grid from the geometries of the file ``path``, which are in the system ``stated``.

    ``crs`` is the grid's system, and ``lattice`` has east and north of places that span the grid. ``frame`` is the
    model's, or failing that the grid's.
    """
    polygons = polygons_of(shapes)
    if not len(polygons):
        raise InputError(f"{path} holds no polygon to clip by")
    if (stated is None) != (crs is None):
        lacking = "the grid" if stated else path
        warn(f"{lacking} has no coordinate system, so the polygons are taken as they are")
    clip = Clip(shapely.Polygon())
    system = stated or crs
    turn = None if system is None or crs is None else systems.turn_of(CRS(system))
    is_on_earth = are_degrees(shapely.total_bounds(polygons).reshape(2, 2))
    if stated and crs and frame and not systems.same_horizontal(CRS(stated), CRS(crs)):
        if turn is not None and not is_on_earth:
            raise InputError(f"{path} is labelled {CRS(stated).name}, but its coordinates are not degrees")
        frame = replace(frame, axes=MapAxes())
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the grid has said it
            from_grid = frame.way_from(crs, path)
        clip = Clip(clip.area, from_grid, frame.way_from(stated, path))
    box = clip.surroundings(*lattice)
    is_on_earth &= clip.from_polygons is not None or box is None or are_degrees(box)
    return replace(clip, area=_cut(polygons, box, turn if is_on_earth else None))
