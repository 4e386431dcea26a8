"""One coordinate system for all the files of a fit, and the way from a file of queries into a model's."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from dtl_dist.errors import DataWarning, InputError
from dtl_dist.io.geo import crs as systems
from dtl_dist.io.geo.axes import Georeference, MapAxes
from dtl_dist.jit.compiled import Array


def some_of(paths: Sequence[str]) -> str:
    others = f" and {len(paths) - 3:,} more files" if len(paths) > 3 else ""
    return ", ".join(paths[:3]) + others


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def warn_about_problems(stated: dict[str, Georeference]) -> None:
    paths_of: dict[str, list[str]] = {}
    for path, reference in stated.items():
        if reference.problem:
            paths_of.setdefault(reference.problem, []).append(path)
    for problem, paths in paths_of.items():
        _warn(f"{some_of(paths)}: {problem}; name the coordinate system with --crs")


def common_crs(stated: dict[str, Georeference], given: str | None) -> str | None:
    """The WKT for a fit, from what each file states and from ``--crs``, which always wins."""
    first_path: dict[str, str] = {}
    for path, reference in stated.items():
        if reference.crs:
            first_path.setdefault(reference.crs, path)
    # The system that says most leads, whatever the order of the files.
    ranked = sorted(first_path, key=lambda wkt: (-systems.detail(CRS(wkt)), wkt))
    conflict = None
    for wkt in ranked[1:]:
        if not systems.same_system(CRS(ranked[0]), CRS(wkt)):
            both = [f"{first_path[each]} is in {systems.describe(CRS(each))}" for each in (ranked[0], wkt)]
            conflict = f"the files have different coordinate systems: {both[0]}, but {both[1]}"
    if given is not None:
        chosen = systems.parse_crs(given)
        if conflict:
            _warn(f"{conflict}. As --crs says, all are taken to be in {systems.describe(chosen)}")
        return chosen.to_wkt()
    if conflict:
        raise InputError(f"{conflict}. Reproject them, or if a label is wrong, name the right system with --crs")
    warn_about_problems(stated)
    if not ranked:
        return None
    leader = CRS(ranked[0])
    without_heights = {wkt for wkt in ranked if systems.detail(leader) and not systems.detail(CRS(wkt))}
    for what, lacking in (("coordinate system (CRS)", {None}), ("vertical system", without_heights)):
        paths = [path for path, reference in stated.items() if reference.crs in lacking]
        if paths:
            _warn(
                f"{some_of(paths)}: no {what} is stated, so that of {first_path[ranked[0]]} is assumed, "
                f"{systems.describe(leader)}; --crs names one for all"
            )
    return ranked[0]


@dataclass(frozen=True)
class ModelFrame:
    """The coordinates that a model takes."""

    crs: str
    axes: MapAxes
    height: int | None  # the feature that is a height, if there is one
    middle_east: float | None  # of the model's sites, which longitudes are brought within half a turn of


@dataclass(frozen=True)
class Reprojection:
    """Takes rows of features from a file's system to a model's."""

    source: str
    axes: MapAxes
    model: ModelFrame
    height_factor: float

    def transformer(self) -> Transformer:
        planes = [systems.horizontal(CRS(wkt)) for wkt in (self.source, self.model.crs)]
        return Transformer.from_crs(planes[0], planes[1], always_xy=True)

    def __call__(self, queries: Array) -> Array:
        east, north = self.transformer().transform(queries[:, self.axes.east], queries[:, self.axes.north])
        plane = systems.horizontal(CRS(self.model.crs))
        if plane.is_geographic and self.model.middle_east is not None:  # the model's longitudes may run from 0 to 360
            turn = round(2 * np.pi / systems.unit_of(plane).metres, 6)
            with np.errstate(invalid="ignore"):
                east = east - turn * np.round((east - self.model.middle_east) / turn)
        moved = queries.copy()
        moved[:, self.model.axes.east] = east
        moved[:, self.model.axes.north] = north
        if self.model.height is not None:
            moved[:, self.model.height] *= self.height_factor
        return moved


def checked(way: Reprojection, where: str = "the input") -> Reprojection:
    source = CRS(way.source)
    target = CRS(way.model.crs)
    with suppress(ProjError):
        if all(crs.is_projected or crs.is_geographic for crs in (source, target)) or source == target:
            way.transformer()
            return way
    raise InputError(
        f"{where}: cannot reproject from {systems.describe(source)} to {systems.describe(target)}; "
        "if the label is wrong, name the right system with --crs"
    )


def _height_factor(source: CRS, target: CRS, where: str) -> float:
    """Heights change their unit, but not their datum: that would need a geoid model."""
    one = systems.vertical(source)
    other = systems.vertical(target)
    if one is None or other is None:
        if not systems.same_unit(systems.unit_of(source), systems.unit_of(target)):
            _warn(f"{where}: the unit of heights is not stated on both sides, so they are taken as they are")
        return 1.0
    if not systems.same_vertical_datum(one, other):
        _warn(f"{where}: heights are in {one.name}, and are not shifted to the model's {other.name}")
    if systems.same_unit(systems.unit_of(one), systems.unit_of(other)):
        return 1.0
    return systems.unit_of(one).metres / systems.unit_of(other).metres


def reprojection(
    wkt: str, axes: MapAxes | None, model: ModelFrame, paths: list[str], usual: str | None
) -> Reprojection | None:
    """The way from these files' system into the model's, or None. Any but the ``usual`` one gets a message."""
    source = CRS(wkt)
    target = CRS(model.crs)
    where = some_of(paths)
    factor = 1.0 if model.height is None else _height_factor(source, CRS(usual or model.crs), where)
    if systems.same_horizontal(source, target) and factor == 1:
        return None
    if axes is None or {axes.east, axes.north} != {model.axes.east, model.axes.north}:
        axes = model.axes
    found = checked(Reprojection(wkt, axes, model, factor), where)
    if usual is None or not systems.same_horizontal(source, CRS(usual)):
        way = f"from {systems.describe(source)} to the model's {systems.describe(target)}"
        _warn(f"{where}: the queries are reprojected {way}")
    return found
