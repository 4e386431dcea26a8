"""What each command, and each stage of a pipeline, does. Options have the same names in both."""

from __future__ import annotations

import json
import warnings
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING

from dtl_dist.build import NOT_CONVERGED, build
from dtl_dist.cli.options import Options
from dtl_dist.errors import DataWarning, InputError, StoreError
from dtl_dist.io.geo.axes import warn_of_unplaced
from dtl_dist.io.reading.files import training_source
from dtl_dist.io.reading.queries import Fitted, query_source
from dtl_dist.io.reading.table import ReadOptions
from dtl_dist.io.writing.output import suffix_of
from dtl_dist.meshing.check import check_store
from dtl_dist.meshing.prepare import Prepared, prepare
from dtl_dist.model.header import Header
from dtl_dist.model.tiled import TiledModel
from dtl_dist.prediction.evaluate import Sampler
from dtl_dist.prediction.predict import CLOUDS, predict_to
from dtl_dist.prediction.quantities import Values, ValuesAndErrors
from dtl_dist.runtime import preflight
from dtl_dist.runtime.runner import Runner, current_client, logger
from dtl_dist.settings import Settings
from dtl_dist.store.location import Location
from dtl_dist.store.model import StoredTiles
from dtl_dist.store.transaction import Record, format_version, refuse_unless_writable

if TYPE_CHECKING:
    from distributed import Client

_NOTABLE_SHARE = 0.5  # percent of a grid outside the hull; the corners of any survey make a little


def read_options(options: Options) -> ReadOptions:
    given: Options = {field.name: options[field.name] for field in fields(ReadOptions) if field.name in options}
    return ReadOptions(**given)


def prepare_files(options: Options, client: Client | None) -> Prepared:
    """Survey and plan a fit or, without a target, a mesh."""
    targets = options.get("target", [])
    store = Location.of(options["store"])
    settings = Settings.of(options if targets else options | {"lam": 0})
    refuse_unless_writable(store, settings.overwrite, settings.resume)
    mesh = StoredTiles(Location.of(options["mesh"])) if "mesh" in options else None
    features = options.get("features")
    reading = read_options(options)
    operations = []
    if mesh is not None:
        header = Header.of(mesh.header)
        features = features or header.features
        if not options.keys() & {"rescale", "anisotropy"}:
            settings = replace(settings, rescale=header.settings.rescale, anisotropy=header.settings.anisotropy)
        if header.input_crs is not None and reading.to_crs is None:
            reading = replace(reading, to_crs=header.crs)
            operations = header.operations
    mapper = partial(Runner(current_client(client), settings.n_jobs).map, "find the area")
    weight = options.get("weight")
    source = training_source(
        options["input"], reading, features, targets, weight, settings.classify, mapper, operations
    )
    return prepare(source, settings, store, client, mesh)


def fit(options: Options, client: Client | None) -> None:
    prepared = prepare_files(options, client)
    logger.info("%s", prepared.plan)
    model = build(prepared)
    if not model.header.fit.converged:
        warnings.warn(NOT_CONVERGED, RuntimeWarning, stacklevel=2)
    counts = model.layout.total("vertex"), model.layout.total("simplex")
    logger.info("wrote %s: %s vertices, %s simplices", options["store"], *(f"{count:,}" for count in counts))
    if model.header.fit.held_out:
        logger.info("held out: %s", model.header.fit.held_out)


def open_model(options: Options, client: Client | None) -> tuple[Runner, Sampler]:
    location = Location.of(options["model"])
    model = TiledModel.open(location)
    if model.header.kind == "mesh":
        raise StoreError(f"{location} is a mesh with no values; fit a model on it first")
    settings = Settings.of(model.header.parameters | options)
    runner = model.runner(client, settings.n_jobs)
    preflight.check_workers(runner)
    preflight.check_visible(runner, location)
    gpu = bool(preflight.choose_device(runner, settings.device))
    quantity = ValuesAndErrors(model, Values(gpu)) if options.get("std") else Values(gpu)
    return runner, Sampler(model, quantity, settings.outside, settings.max_edge)


def predict(options: Options, client: Client | None) -> None:
    runner, sampler = open_model(options, client)
    model = sampler.model
    fitted = Fitted(
        features=model.header.features,
        named=model.header.named,
        box=model.box,
        meanings={name: model.header.meaning(name) for name in model.header.features + model.header.fit.targets},
        frame=model.frame,
        crs_is_nominal=model.header.crs_is_nominal,
        clocks_in_hours=model.header.attributes is None,
    )
    output = Location.of(options["output"])
    residual = options.get("residual")
    if residual is not None and (model.header.kind != "regressor" or model.header.fit.fields > 1):
        raise InputError("--residual is for a regressor of one target")
    if residual in ("", "prediction", "std"):
        raise InputError(f"--residual cannot be named {residual!r}")
    observed = None if residual is None else model.header.fit.targets[0]
    is_cloud = suffix_of(output) in CLOUDS
    source = query_source(options["input"], read_options(options), options.get("features"), fitted, is_cloud, observed)
    if output in (Location.of(options["model"]), *map(Location, source.files)):
        raise InputError(f"the output {output} is also an input; choose another name")
    rows = predict_to(runner, sampler, source, output, options.get("overwrite", False), residual)
    logger.info("wrote %s: %s rows", output, f"{rows:,}")


def _report_outside(outside: int, cells: int, policy: str) -> None:
    share = 100 * outside / cells
    message = f"{f'{share:.3g}' if share >= 0.01 else 'under 0.01'}% of the cells are outside the hull of the sites"
    if policy == "nan":
        logger.info("%s, and are blank", message)
        return
    message += ", and hold the value of the nearest one; --outside nan leaves them blank"
    if share < _NOTABLE_SHARE:
        logger.info("%s", message)
    else:
        warnings.warn(message, DataWarning, stacklevel=2)


def grid(options: Options, client: Client | None) -> None:
    from dtl_dist.prediction.filling import Original
    from dtl_dist.prediction.grid import Grid
    from dtl_dist.prediction.gridding import MISSED, Gridder, chunks_of, grid_to

    runner, sampler = open_model(options, client)
    if options.keys() >= {"like", "fill"}:
        raise InputError("--fill gives the whole grid, so it excludes --like")
    like = next((Location.of(options[name]).url for name in ("like", "fill") if name in options), None)
    cells = Grid.of(sampler.model, options.get("spacing"), options.get("bounds"), like)
    output = Location.of(options["output"])
    if output == Location.of(options["model"]):
        raise InputError(f"the output {output} is the model itself; choose another name")
    original = None
    if "fill" in options:
        original = Original.of(str(like), sampler.model.header)
        preflight.check_inputs(runner, [original.path])
    gridder = Gridder(sampler, cells, options.get("dtype", original.dtype if original else "float64"), original)
    chunks = chunks_of(cells, sampler.model, options.get("clip"), options.get("clip_layer"))
    coverage = grid_to(runner, gridder, chunks, output, options.get("overwrite", False))
    logger.info("wrote %s: %s cells", output, " x ".join(f"{count:,}" for count in cells.counts))
    if not coverage.cells and original is None and any(chunk.clip for chunk in chunks):
        warnings.warn(MISSED, DataWarning, stacklevel=2)
    warn_of_unplaced(coverage.unplaced, "cells")
    if coverage.outside:
        _report_outside(coverage.outside, coverage.cells, sampler.outside)


def export(options: Options, _client: Client | None) -> None:
    from dtl_dist.prediction.export import export_mesh

    export_mesh(
        TiledModel.open(Location.of(options["model"])),
        Location.of(options["output"]),
        options.get("overwrite", False),
    )


def plot(options: Options, _client: Client | None) -> None:
    from dtl_dist.plot import save_plot

    model = TiledModel.open(Location.of(options["model"]))
    output = Location.of(options["output"])
    save_plot(model, options.get("kind"), options.get("bounds"), output, options.get("overwrite", False))


def check(options: Options, client: Client | None) -> None:
    tiles = StoredTiles(Location.of(options["model"]))
    runner = Runner(client, options.get("n_jobs"))
    preflight.check_workers(runner)
    preflight.check_visible(runner, tiles.location)
    check_store(runner, tiles)
    print(
        f"ok: every chunk is intact, and the {tiles.layout.total('simplex'):,} simplices are a Delaunay triangulation"
    )


def describe(path: str) -> Record:
    tiles = StoredTiles(Location.of(path))
    layout = tiles.layout
    hidden = ("layout", "arrays", "identity", "named", "vector", "map_axes")
    facts: Record = {
        "format_version": format_version(tiles.location),
        "dimensions": layout.p,
        "vertices": layout.total("vertex"),
        "simplices": layout.total("simplex"),
        "tiles": len(layout.tiles),
        "bounds": (layout.box * layout.scale).tolist(),
    }
    model = TiledModel(tiles, Header.of(tiles.header))
    facts["anisotropy"] = model.anisotropy
    if model.header.kind != "mesh":
        facts["interpolation"] = model.header.fit.interpolation
    header = {key: value for key, value in tiles.header.items() if key not in hidden}
    return (
        {"kind": header["kind"]}
        | facts
        | header
        | ({"classes": header["classes"]["values"]} if header.get("classes") else {})
    )


def info(options: Options, _client: Client | None) -> None:
    facts = describe(options["model"])
    if options.get("json"):
        print(json.dumps(facts, indent=2))
        return
    for key in ("crs", "input_crs"):
        if facts.get(key):
            from pyproj import CRS

            facts[key] = CRS(facts[key]).name
    facts["units"] = ", ".join(f"{name} in {unit}" for name, unit in facts.get("units", {}).items()) or None
    facts["parameters"] = ", ".join(f"{k}={v}" for k, v in facts["parameters"].items() if v is not None)
    header = TiledModel.open(Location.of(options["model"])).header
    facts["operations"] = "; ".join(map(str, header.operations)) or None
    stated = [f"{name}: {k} {v}" for name, each in (header.attributes or {}).items() for k, v in each.items()]
    facts["attributes"] = ", ".join(stated) or None
    fit = header.fit
    facts |= {"held_out": fit.held_out, "curving": fit.curving, "error_bars": "yes" if fit.error_bars else None}
    for key, value in facts.items():
        if value is not None and key not in ("history", "validation_curve", "tilt", "id"):
            print(f"{key:<17}{f'{value:,}' if type(value) is int else value}")
