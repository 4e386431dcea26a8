"""Users' files as a source of rows: open them, pick the columns, and settle their coordinate system."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class Fitted:
    """What queries must match in a model."""

    features: list[str]
    named: bool
    crs: str | None = None
    axes: MapAxes | None = None
    middle: Sequence[float] = ()  # of the box of its sites
    crs_is_nominal: bool = False  # see Table.nominal_crs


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
    """Give the source its coordinate system, and its axes on a map."""
    source.axes = next((reference.axes for reference in stated.values() if reference.axes), None)
    if given is None and not any(reference.crs or reference.problem for reference in stated.values()):
        return
    from pyproj import CRS

    from dtl_dist.io.geo.placement import common_crs

    source.crs = common_crs(stated, given)
    if source.crs is not None and len(source.features) > 1:
        source.axes = replace(source.axes or MapAxes(), in_degrees=CRS(source.crs).is_geographic)


def training_source(
    patterns: Sequence[str], options: ReadOptions, features: Sequence[str] | None, targets: Sequence[str],
    weight: str | None = None, labels: bool = False,
) -> Source:  # fmt: skip
    """Without ``features``: x and y of lidar, and otherwise every plain column that has no other use."""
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
    _place(source, stated, options.crs)
    return source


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
    axes = model.axes or MapAxes()
    heights = [j for j, name in enumerate(model.features) if is_height(name) and j not in (axes.east, axes.north)]
    frame = placement.ModelFrame(model.crs, axes, next(iter(heights), None), model.middle[axes.east])
    paths_of: dict[Georeference, list[str]] = {}
    for path, reference in stated.items():
        paths_of.setdefault(reference, []).append(path)
    ways: dict[str, Callable[[Array], Array] | None] = {}
    for reference, paths in paths_of.items():
        if reference.crs is not None:
            ways |= dict.fromkeys(paths, placement.reprojection(reference.crs, reference.axes, frame, paths))
    return ways


def query_source(
    patterns: Sequence[str], options: ReadOptions, features: Sequence[str] | None, model: Fitted
) -> Source:
    if features is not None and len(features) != len(model.features):
        count = len(model.features)
        raise InputError(f"the model has {count} features {model.features}, but {len(features)} were given")
    tables = _open_all(patterns, replace(options, wanted=tuple(features or model.features), fitting=False))
    chosen = [_query_columns(table, features, model) for table in tables]
    kept = [table.others(x) for table, x in zip(tables, chosen, strict=True)]
    headers = [[fold(table.names[i]) for i in columns] for table, columns in zip(tables, kept, strict=True)]
    stated = {}
    for table, x, header in zip(tables, chosen, headers, strict=True):
        if header != headers[0]:
            raise InputError(f"{table.path} and {tables[0].path} have different columns; predict them separately")
        with blaming(table.path):
            stated[table.path] = table.georeference(x, []) if model.crs else Georeference()
    ways = _reprojections(tables, stated, options.crs, model)
    source = Source([], [tables[0].names[i] for i in chosen[0]], files=[table.path for table in tables])
    for table, x, columns in zip(tables, chosen, kept, strict=True):
        with blaming(table.path):
            pieces = table.pieces(x)
        source.parts += [QueryPart(table, piece, x, columns, options.nodata, ways.get(table.path)) for piece in pieces]
    return source
