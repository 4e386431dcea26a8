"""Users' files as a source of rows: open them, pick the columns, and settle their coordinate system."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from dtl_dist.errors import InputError
from dtl_dist.geometry.triangulate import MAX_DIMENSION
from dtl_dist.io.batches import QueryPart, TrainingPart
from dtl_dist.io.formats.detect import blaming, open_table
from dtl_dist.io.geo.axes import Georeference, MapAxes, is_height
from dtl_dist.io.hive import with_partitions
from dtl_dist.io.paths import find_files
from dtl_dist.io.source import Source
from dtl_dist.io.table import ReadOptions, Table, fold
from dtl_dist.jit.compiled import Array

if TYPE_CHECKING:
    from dtl_dist.io.projecting import Mapper


@dataclass(frozen=True)
class Fitted:
    """What queries must match in a model."""

    features: list[str]
    named: bool
    crs: str | None = None
    axes: MapAxes | None = None
    middle: Sequence[float] = ()  # of the box of its sites
    crs_is_nominal: bool = False  # see Table.nominal_crs
    input_crs: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)


def _open_all(patterns: Sequence[str], options: ReadOptions) -> list[Table]:
    files = find_files(patterns, report=True)
    return with_partitions([open_table(file.path, options) for file in files], files)


def _default_features(table: Table, taken: list[int]) -> list[str]:
    names = [table.names[i] for i in table.default_features(taken)]
    if not names:
        raise InputError(f"{table.path} has no column left to be a feature; an index is one only by --features")
    if len(names) > MAX_DIMENSION:
        raise InputError(
            f"too many dimensions: {table.path} has {len(names):,} columns that could be features, and at most "
            f"{MAX_DIMENSION} are supported; choose them with --features"
        )
    return names


def _place(source: Source, stated: dict[str, Georeference], given: str | None) -> None:
    """Give the source its coordinate system."""
    if given is None and not any(reference.crs or reference.problem for reference in stated.values()):
        return
    from pyproj import CRS

    from dtl_dist.io.geo.placement import common_crs

    source.crs = common_crs(stated, given)
    if source.crs is not None and len(source.features) > 1:
        source.axes = replace(source.axes or MapAxes(), in_degrees=CRS(source.crs).is_geographic)


def training_source(
    patterns: Sequence[str], options: ReadOptions, features: Sequence[str] | None, targets: Sequence[str],
    weight: str | None = None, labels: bool = False, mapper: Mapper | None = None,
) -> Source:  # fmt: skip
    """Without ``features``: x and y of lidar, and otherwise every plain column that has no other use.

    ``mapper`` makes the pass over the rows that ``to_crs="auto"`` needs.
    """
    weights = [] if weight is None else [weight]
    options = replace(options, wanted=(*(features or ()), *targets, *weights))
    if labels and len(targets) != 1:
        raise InputError("a classifier takes one target column")
    tables = _open_all(patterns, options)
    source = Source([], [], vector=len(targets) == 1, files=[table.path for table in tables])
    stated = {}
    for table in tables:
        y = [table.find(name) for name in targets]
        w = [table.find(name) for name in weights]
        if features is None:
            features = _default_features(table, y + w)
        x = [table.find(name) for name in features]
        if len(set(x + y)) < len(x + y):
            raise InputError(f"a column is chosen twice among the features {list(features)} and target {list(targets)}")
        with blaming(table.path):
            pieces = table.pieces(x + y + w)
            stated[table.path] = table.georeference(x, y)
        source.parts += [TrainingPart(table, piece, x, y, w, labels, options.nodata) for piece in pieces]
        if table is tables[0]:
            by_number = table.keeps_numbers and all(name.strip().isdecimal() for name in options.wanted)
            source.named = table.named and not by_number
            source.features = [str(i) if by_number else table.names[i] for i in x]
            source.targets = [str(i) if by_number else table.names[i] for i in y]
            units = zip(source.features + source.targets, map(table.unit, x + y), strict=True)
            source.units = {name: unit for name, unit in units if unit}
    source.axes = next((reference.axes for reference in stated.values() if reference.axes), None)
    if options.to_crs is None:
        _place(source, stated, options.crs)
    else:
        from dtl_dist.io.projecting import project

        project(source, stated, options.crs, options.to_crs, mapper or _map_here)
    _add_height_units(source)
    return source


def _map_here(function: Callable[..., Array], parts: Sequence[TrainingPart]) -> list[Array]:
    return [function(index, part) for index, part in enumerate(parts)]


def _add_height_units(source: Source) -> None:
    names = [name for name in source.features + source.targets if is_height(name) and name not in source.units]
    if names and source.crs is not None:
        from pyproj import CRS

        from dtl_dist.io.geo.crs import unit_of, vertical

        heights = vertical(CRS(source.crs))
        if heights is not None:
            source.units |= dict.fromkeys(names, unit_of(heights).symbol)


def _check_times(table: Table, columns: list[int], model: Fitted) -> None:
    for name, column in zip(model.features, columns, strict=True):
        units = model.units.get(name), table.unit(column)
        if all(" since " in (unit or "") for unit in units) and units[0] != units[1]:
            raise InputError(f"{table.path} counts {name!r} in {units[1]}, but the model in {units[0]}")


def _query_columns(table: Table, features: Sequence[str] | None, model: Fitted) -> list[int]:
    """Without ``features``: the model's or, if one side has no names and the count fits, all in order."""
    try:
        return [table.find(name) for name in features or model.features]
    except InputError as error:
        plain = table.plain_columns()
        if features is not None or len(plain) != len(model.features) or (model.named and table.named):
            raise InputError(f"{error}. Choose the columns for {model.features} with --features") from None
        return plain


def _reprojections(
    tables: list[Table], stated: dict[str, Georeference], given: str | None, model: Fitted
) -> dict[str, Callable[[Array], Array] | None]:
    """For each file that states a system, the way from it into the model's."""
    if model.crs is None or len(model.features) < 2:
        if given is not None:
            raise InputError("--crs names the system of the queries, but the model has none to reproject them to")
        return {}
    from dtl_dist.io.geo import placement
    from dtl_dist.io.geo.crs import parse_crs

    if given is not None:
        wkt = parse_crs(given).to_wkt()
        stated = {path: Georeference(wkt, reference.axes) for path, reference in stated.items()}
    elif model.crs_is_nominal:  # files that are labelled as its input was are in its coordinates, whatever it says
        stated = {table.path: stated[table.path] for table in tables if table.nominal_crs() != model.crs}
    placement.warn_about_problems(stated)
    stated = {path: replace(each, crs=each.crs or model.input_crs) for path, each in stated.items()}
    axes = model.axes or MapAxes()
    heights = [j for j, name in enumerate(model.features) if is_height(name) and j not in (axes.east, axes.north)]
    frame = placement.ModelFrame(model.crs, axes, next(iter(heights), None), model.middle[axes.east])
    paths_of: dict[Georeference, list[str]] = {}
    for path, reference in stated.items():
        paths_of.setdefault(reference, []).append(path)
    ways: dict[str, Callable[[Array], Array] | None] = {}
    for reference, paths in paths_of.items():
        if reference.crs is not None:
            ways |= dict.fromkeys(
                paths, placement.reprojection(reference.crs, reference.axes, frame, paths, model.input_crs)
            )
    return ways


def _systems(table: Table) -> dict[str, object]:
    found = table.geometries()
    return {name: (each.get("crs", ""), each["encoding"]) for name, each in found.columns.items()} if found else {}


def _records(tables: list[Table]) -> list[list[int]]:
    from dtl_dist.io.formats.lidar import LidarTable

    clouds = [table for table in tables if isinstance(table, LidarTable)]
    if len(clouds) < len(tables):
        raise InputError("LAS or LAZ output repeats the points of lidar input; for tables, write .csv or .parquet")
    from dtl_dist.io.geo.placement import common_crs

    common_crs({cloud.path: cloud.georeference([0, 1], []) for cloud in clouds}, None)  # one file has one system
    return [[cloud.keep_records(clouds[0])] for cloud in clouds]


def query_source(
    patterns: Sequence[str], options: ReadOptions, features: Sequence[str] | None, model: Fitted,
    as_records: bool = False, observed: str | None = None,
) -> Source:  # fmt: skip
    """With ``as_records``, lidar points keep their bytes in place of their columns. ``observed`` becomes y."""
    if features is not None and len(features) != len(model.features):
        count = len(model.features)
        raise InputError(f"the model has {count} features {model.features}, but {len(features)} were given")
    tables = _open_all(patterns, replace(options, wanted=tuple(features or model.features), fitting=False))
    chosen = [_query_columns(table, features, model) for table in tables]
    kept = _records(tables) if as_records else [table.others(x) for table, x in zip(tables, chosen, strict=True)]
    headers = [[fold(table.names[i]) for i in columns] for table, columns in zip(tables, kept, strict=True)]
    stated = {}
    for table, x, header in zip(tables, chosen, headers, strict=True):
        if header != headers[0]:
            raise InputError(f"{table.path} and {tables[0].path} have different columns; predict them separately")
        if _systems(table) != _systems(tables[0]):
            raise InputError(f"{table.path} and {tables[0].path} differ in their geometry; predict them separately")
        _check_times(table, x, model)
        with blaming(table.path):
            stated[table.path] = table.georeference(x, []) if model.crs else Georeference()
    ways = _reprojections(tables, stated, options.crs, model)
    source = Source([], [tables[0].names[i] for i in chosen[0]], files=[table.path for table in tables])
    for table, x, columns in zip(tables, chosen, kept, strict=True):
        with blaming(table.path):
            pieces = table.pieces(x)
        y = [] if observed is None else [table.find(observed)]
        way = ways.get(table.path)
        source.parts += [QueryPart(table, piece, x, columns, options.nodata, way, y) for piece in pieces]
    source.geometries = tables[0].geometries()
    for facts in source.geometries.columns.values() if source.geometries and len(tables) > 1 else ():
        facts["geometry_types"] = []  # those of the first file need not be all
    return source
