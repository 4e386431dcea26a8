"""The variables of a NetCDF file or a Zarr store as bands, placed by their own coordinates.

Whatever the order and the direction of the axes in the file, rows run from north to south and columns eastwards.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import InputError, blaming
from dtl_dist.io.geo.axes import Direction
from dtl_dist.io.reading.datasets.variables import DatasetTable
from dtl_dist.io.reading.rasters.band import Band, Cells, Window
from dtl_dist.numerics.jit.compiled import Array

_EAST = (Direction.EASTING, Direction.LONGITUDE)
_NORTH = (Direction.NORTHING, Direction.LATITUDE)
_EVEN = 0.01  # of a cell: coordinates that were rounded to a few decimals stray by less


def _in_one_piece(longitudes: Array) -> Array:
    """Join a region that the end of the longitudes cuts in two, as 0° does a map of Europe in 0 to 360."""
    ascending = np.sort(longitudes)
    steps = np.diff(ascending)
    if steps.max() < 2 * max(360 - np.ptp(ascending), np.median(steps)):
        return longitudes
    is_beyond = longitudes > ascending[steps.argmax()]
    return np.asarray(longitudes - 360 * is_beyond if ascending[-1] > 180 else longitudes + 360 * ~is_beyond)


@dataclass(frozen=True)
class _Axis:
    dimension: Hashable
    centres: Array
    order: Array  # the file's index of each
    step: float
    is_even: bool

    @classmethod
    def of(cls, table: DatasetTable, column: int, sign: int) -> _Axis:
        stored, is_missing = table.block(column, {})
        centres = stored.astype(float)
        is_valid = not is_missing.any() and len(np.unique(centres)) == len(centres) > 1
        if not is_valid:
            raise InputError(
                f"{table.path}: {table.names[column]!r} cannot place the cells of a raster, "
                "which takes two or more distinct numbers"
            )
        centres = _in_one_piece(centres) if table.direction(column) is Direction.LONGITUDE else centres
        order = np.unique(sign * centres, return_index=True)[1]
        centres = centres[order]
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
        strays = np.abs(centres - np.linspace(centres[0], centres[-1], len(centres))).max()
        rounding = 2 * float(np.spacing(np.abs(stored).max())) if stored.dtype.kind == "f" else 0.0
        (dimension,) = table.sizes(column)
        return cls(dimension, centres, order, float(step), bool(strays <= max(_EVEN * abs(step), rounding)))


@dataclass(frozen=True)
class VariableBand(Band):
    table: DatasetTable
    column: int
    axes: tuple[_Axis, _Axis]  # of the rows and the columns
    steps: dict[Hashable, int]  # along its other dimensions, such as time

    @property
    def is_auxiliary(self) -> bool:
        return self.table.is_auxiliary(self.column)

    def read(self, windows: Iterable[Window]) -> Iterator[tuple[Array, Array]]:
        for window in windows:
            wanted = [axis.order[cells] for axis, cells in zip(self.axes, window, strict=True)]
            spans = {axis.dimension: slice(i.min(), i.max() + 1) for axis, i in zip(self.axes, wanted, strict=True)}
            with blaming(self.path):
                values, is_missing = self.table.block(self.column, spans | self.steps)
            is_turned = [name for name in self.table.sizes(self.column) if name in spans] != list(spans)
            picked = np.ix_(*(each - each.min() for each in wanted))
            yield (values.T if is_turned else values)[picked], (is_missing.T if is_turned else is_missing)[picked]


def _map_coordinates(table: DatasetTable, column: int) -> tuple[int, int] | None:
    """The variables that run east and north along two dimensions of this one."""
    dimensions = list(table.sizes(column))
    along = [i for i in range(len(table.names)) if list(table.sizes(i)) in ([name] for name in dimensions)]
    own = [i for name in dimensions for i in along if table.names[i] == name]
    for pool, eastings, northings in (
        (own, _EAST, _NORTH),
        (along, [Direction.EASTING], [Direction.NORTHING]),
        (along, [Direction.LONGITUDE], [Direction.LATITUDE]),
    ):
        east, north = ([i for i in pool if table.direction(i) in ways] for ways in (eastings, northings))
        if east and north and table.sizes(east[0]).keys() != table.sizes(north[0]).keys():
            return east[0], north[0]
    return None


def _last_coordinates(table: DatasetTable, column: int) -> tuple[int, int] | None:
    """Where no names say, the CF conventions put north and then east last."""
    dimensions = list(table.sizes(column))
    own = [table.names.index(str(name)) for name in dimensions if name in table.names]
    long = [name for name in dimensions if table.sizes(column)[name] > 1][-2:]
    last = [i for i in own if table.names[i] in long and not table.meaning(i).is_date]
    if len(last) < 2:
        return None
    first, second = map(table.direction, last)
    is_turned = first != second and (first in _EAST or second in _NORTH)
    return (last[0], last[1]) if is_turned else (last[1], last[0])


def _cells(table: DatasetTable, column: int, coordinates: tuple[int, int], north: _Axis, east: _Axis) -> Cells:
    transform = east.step, 0, east.centres[0] - east.step / 2, 0, north.step, north.centres[0] - north.step / 2
    return Cells(
        shape=(len(north.centres), len(east.centres)),
        transform=tuple(map(float, transform)),
        reference=table.georeference(list(coordinates), [column], are_map=True),
        centres=(east.centres, north.centres),
        is_even=east.is_even and north.is_even,
    )


def variable_bands(table: DatasetTable, group: str | None, before: int) -> list[Band]:
    """List every map of every variable, numbered on from ``before``. Those of one variable are named such as t[1]."""
    columns = [column for column in range(len(table.names)) if not table.is_coordinate(column)]
    placed = {column: _map_coordinates(table, column) for column in columns}
    if not any(placed.values()):
        placed = {column: _last_coordinates(table, column) for column in columns}
    bands: list[Band] = []
    axes_of: dict[tuple[int, int], tuple[_Axis, _Axis]] = {}
    for column in sorted(columns, key=table.is_auxiliary):
        coordinates = placed[column]
        if coordinates is None:
            continue
        name = f"{group}/{table.names[column]}" if group else table.names[column]
        if coordinates not in axes_of:
            axes_of[coordinates] = _Axis.of(table, coordinates[1], -1), _Axis.of(table, coordinates[0], 1)
        axes = axes_of[coordinates]
        facts = _cells(table, column, coordinates, *axes), table.meaning(column), table.fill_value(column)
        others = {key: size for key, size in table.sizes(column).items() if all(key != a.dimension for a in axes)}
        maps = list(np.ndindex(*others.values()))
        for count, index in enumerate(maps, 1):
            label = name if len(maps) == 1 else f"{name}[{count}]"
            steps = dict(zip(others, index, strict=True))
            bands.append(VariableBand(table.path, label, before + len(bands) + 1, *facts, table, column, axes, steps))
    return bands
