"""The coordinates that a model takes, and the way into them from any other system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from dtl_dist.errors import InputError, warn
from dtl_dist.io.geo import crs as systems
from dtl_dist.io.geo.axes import MapAxes, Operation, are_degrees
from dtl_dist.io.geo.operations import choose_operation
from dtl_dist.numerics.jit.compiled import Array

_PLACES_A_SIDE = 7  # of a model's box, at which PROJ is asked for an operation


@dataclass(frozen=True)
class PointByPoint:
    """A leg that leaves the choice of operation to PROJ, and ignores stated shifts.

    It serves where a kilometre does not matter, and for models of format 2, whose rows went this way.
    """

    source: str
    target: str


Leg = str | PointByPoint  # the former is a PROJ pipeline


def _transformer(leg: Leg) -> Transformer:
    if isinstance(leg, PointByPoint):
        source, target = (systems.horizontal(CRS(wkt)) for wkt in (leg.source, leg.target))
        return Transformer.from_crs(source, target, always_xy=True)
    try:
        return Transformer.from_pipeline(leg)
    except ProjError as error:
        raise InputError(
            f"the model's coordinate operation cannot run on this machine; install any grid that it names: {error}"
        ) from None


@dataclass(frozen=True)
class Reprojection:
    """Takes rows of features from a file's system to a model's. What cannot be moved becomes infinite."""

    legs: tuple[Leg, ...]
    source_axes: MapAxes
    axes: MapAxes
    # A model's longitudes may run from 0 to 360, so those of queries are brought within half a turn of their middle.
    turn: float | None = None
    middle_east: float = 0.0
    height: int | None = None  # the feature that is a height, if its unit changes
    height_factor: float = 1.0

    def __call__(self, rows: Array) -> Array:
        east = rows[:, self.source_axes.east]
        north = rows[:, self.source_axes.north]
        for leg in self.legs:
            east, north = _transformer(leg).transform(east, north)
        if self.turn is not None:
            east = east - self.turn * np.round(np.nan_to_num((east - self.middle_east) / self.turn, posinf=0, neginf=0))
        moved = rows.copy()
        moved[:, self.axes.east] = east
        moved[:, self.axes.north] = north
        if self.height is not None:
            moved[:, self.height] *= self.height_factor
        return moved

    def backwards(self, east: Array, north: Array) -> tuple[Array, Array]:
        """Take places from the model's system to the file's."""
        for leg in self.legs[::-1]:
            east, north = _transformer(leg).transform(east, north, direction="INVERSE")
        return east, north


@dataclass(frozen=True)
class Frame:
    """Where a model is on Earth."""

    crs: str
    axes: MapAxes
    box: Array  # (2, 2): the least east and north of its sites, and the greatest
    input_crs: str | None = None  # which its rows were reprojected from
    operations: Sequence[Operation] = ()  # which took them from each of the input's systems
    height: int | None = None  # the feature that is a height, if there is one

    def _places(self) -> Array:
        east, north = np.meshgrid(*np.linspace(self.box[0], self.box[1], _PLACES_A_SIDE).T)
        return np.column_stack([east.ravel(), north.ravel()])

    def _legs_from(self, source: CRS, where: str) -> tuple[Leg, ...]:
        """Whatever is on the datum of some input goes the way that this input went."""
        target = CRS(self.crs)
        if systems.same_horizontal(source, target):
            return ()
        known: list[tuple[CRS, Leg]] = [(CRS(each.source), each.pipeline) for each in self.operations]
        if self.input_crs is not None and not known:
            known = [(CRS(self.input_crs), PointByPoint(self.input_crs, self.crs))]
        for system, leg in known:
            if systems.same_horizontal(source, system):
                return (leg,)
        for system, leg in known:
            if systems.share_datum(source, system) and not systems.share_datum(source, target):
                return choose_operation(source, system, self._places, where).pipeline, leg
        return (choose_operation(source, target, self._places, where).pipeline,)

    def way_from(self, wkt: str, where: str, axes: MapAxes | None = None) -> Reprojection:
        """Find the way into the model's system, for rows that have east and north at ``axes``."""
        legs = self._legs_from(CRS(wkt), where)
        if not legs or axes is None or {axes.east, axes.north} != {self.axes.east, self.axes.north}:
            axes = self.axes
        turn = systems.turn_of(CRS(self.crs)) if are_degrees(self.box) else None
        return Reprojection(legs, axes, self.axes, turn, float(self.box[:, 0].mean()))

    def way_of_queries(self, wkt: str, where: str, axes: MapAxes | None) -> Reprojection:
        """Find the way as ``way_from`` does, with heights in the model's unit.

        Any system but the input's gets a message.
        """
        source = CRS(wkt)
        usual = CRS(self.input_crs or self.crs)
        way = self.way_from(wkt, where, axes)
        factor = 1.0 if self.height is None else height_factor(source, usual, where)
        if (way.legs or factor != 1) and not (self.input_crs and systems.same_horizontal(source, usual)):
            between = f"from {systems.describe(source)} to the model's {systems.describe(CRS(self.crs))}"
            warn(f"{where}: the queries are reprojected {between}")
        return replace(way, height=self.height, height_factor=factor)

    def label_for(self, wkt: str, where: str) -> str:
        """Return the system of a grid on a raster's cells: the raster's, unless that would mislabel the model's
        heights.
        """
        theirs = systems.vertical(CRS(wkt))
        ours = systems.vertical(CRS(self.crs))
        if theirs is None or ours is None or systems.same_vertical(theirs, ours):
            return wkt
        warn(f"{where} has heights in {theirs.name}, but the grid keeps the model's, in {ours.name}")
        return systems.with_heights(CRS(wkt), ours).to_wkt()


def height_factor(source: CRS, target: CRS, where: str) -> float:
    """Return the factor that changes the unit of heights. Their datum stays: that would need a geoid model."""
    one = systems.vertical(source)
    other = systems.vertical(target)
    if one is None or other is None:
        if not systems.same_unit(systems.unit_of(source), systems.unit_of(target)):
            warn(f"{where}: the unit of heights is not stated on both sides, so they are taken as they are")
        return 1.0
    if not systems.same_vertical_datum(one, other):
        warn(f"{where}: heights are in {one.name}, and are not shifted to the model's {other.name}")
    if systems.same_unit(systems.unit_of(one), systems.unit_of(other)):
        return 1.0
    return systems.unit_of(one).metres / systems.unit_of(other).metres
