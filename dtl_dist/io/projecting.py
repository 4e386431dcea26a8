"""``--to-crs``: reproject the rows of a fit as they are read."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pyproj import CRS
from pyproj.crs import CompoundCRS

from dtl_dist.errors import DataWarning, InputError
from dtl_dist.io.batches import TrainingPart
from dtl_dist.io.geo import crs as systems
from dtl_dist.io.geo import placement
from dtl_dist.io.geo.axes import Georeference, MapAxes
from dtl_dist.io.geo.centring import centred_on, occupied_cells
from dtl_dist.io.source import Source
from dtl_dist.jit.compiled import Array

Mapper = Callable[[Callable[..., Array], Sequence[TrainingPart]], list[Array]]  # runs function(index, part) on each


def _cells(_index: int, part: TrainingPart) -> Array:
    """The part gives longitude and latitude."""
    assert isinstance(part.reproject, placement.Reprojection)
    axes = part.reproject.axes
    cells = [occupied_cells(batch.X[:, axes.east], batch.X[:, axes.north]) for batch in part]
    return np.unique(np.concatenate([np.empty(0, np.int64), *cells]))


def _systems_of(stated: dict[str, Georeference], given: str | None, axes: MapAxes) -> dict[str, str]:
    """Files may be in different systems, if each says which and their heights agree."""
    found = {path: reference.crs for path, reference in stated.items() if reference.crs}
    if given is None and len(found) == len(stated):
        distinct = [CRS(wkt) for wkt in set(found.values())]
        heights = [each for each in map(systems.vertical, distinct) if each is not None]
        has_one_unit = len({systems.unit_of(each).name for each in distinct}) == 1 or len(heights) == len(distinct)
        if has_one_unit and all(systems.same_vertical(each, heights[0]) for each in heights):
            placement.warn_about_problems(stated)
            return found
    common = placement.common_crs(stated, given)
    if common is None and not axes.in_degrees:
        raise InputError("--to-crs needs the system that the input is in: name it with --crs")
    if common is None:
        warnings.warn("no system is stated for the degrees, so WGS 84 is assumed; --crs names one", DataWarning, 2)
    return dict.fromkeys(stated, common or CRS("EPSG:4326").to_wkt())


def _with_heights(target: CRS, source: CRS) -> CRS:
    """Heights stay as they are, and so does their label."""
    kept = systems.vertical(source)
    asked = systems.vertical(target)
    if asked is not None and (kept is None or not systems.same_vertical(asked, kept)):
        warnings.warn(f"--to-crs moves east and north only: heights are not put in {asked.name}", DataWarning, 2)
    plane = systems.horizontal(target)
    return plane if kept is None else CompoundCRS(f"{plane.name} + {kept.name}", [plane, kept])


def project(source: Source, stated: dict[str, Georeference], given: str | None, wanted: str, mapper: Mapper) -> None:
    if len(source.features) < 2:
        raise InputError("--to-crs needs two features, for east and north")
    axes = source.axes or MapAxes()
    systems_of = _systems_of(stated, given, axes)
    leader = CRS(min(systems_of.values(), key=lambda wkt: (-systems.detail(CRS(wkt)), wkt)))
    parts = [part for part in source.parts if isinstance(part, TrainingPart)]

    def moved_to(target: CRS) -> list[TrainingPart]:
        frame = placement.ModelFrame(target.to_wkt(), axes, None, None)
        ways = {
            wkt: placement.checked(placement.Reprojection(wkt, axes, frame, 1.0)) for wkt in set(systems_of.values())
        }
        return [replace(part, reproject=ways[systems_of[part.table.path]]) for part in parts]

    if wanted == "auto":
        datum = systems.geographic(leader)
        if datum is None:
            raise InputError(f"--to-crs auto: {systems.describe(leader)} has no longitude and latitude")
        if not systems.same_unit(systems.unit_of(datum), systems.unit_of(CRS("EPSG:4326"))):
            datum = CRS("EPSG:4326")
        cells = np.unique(np.concatenate([np.empty(0, np.int64), *mapper(_cells, moved_to(datum))]))
        if not len(cells):
            raise InputError("too few points: there are no rows to fit (0 samples)")
        target = centred_on(cells, datum)
    else:
        target = systems.parse_crs(wanted)
    target = _with_heights(target, leader)
    source.parts = list(moved_to(target))
    source.input_crs = leader.to_wkt()
    source.crs = target.to_wkt()
    source.axes = replace(axes, in_degrees=target.is_geographic)
