"""What each command on a finished model does. As a stage of a pipeline, it has the same options.

Each imports what it alone needs, as the readers and the optimiser take a second to import.
"""

from __future__ import annotations

import json
from dataclasses import asdict, fields
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.cli.options import Options, asked_of
from dtl_dist.errors import InputError, StoreError
from dtl_dist.io.writing.output import suffix_of
from dtl_dist.model.header import Header, limit_array
from dtl_dist.model.tiled import TiledModel
from dtl_dist.model.variograms import describe, surface_of
from dtl_dist.runtime import preflight
from dtl_dist.runtime.runner import Runner, logger
from dtl_dist.settings import Settings
from dtl_dist.stages.job.engine import evaluator_of, verify
from dtl_dist.stages.prediction.evaluate import Evaluator
from dtl_dist.stages.prediction.quantities import Predictions, PredictionsAndStd
from dtl_dist.store.location import Location
from dtl_dist.store.model import StoredTiles
from dtl_dist.store.transaction import Record, format_version

if TYPE_CHECKING:
    from distributed import Client

    from dtl_dist.io.reading.table import ReadOptions

_NEXT_LINE = "\n" + 17 * " "  # of one key's value


def read_options(options: Options) -> ReadOptions:
    """Pick the options that say how files are read."""
    from dtl_dist.io.reading.table import ReadOptions

    given: Options = {field.name: options[field.name] for field in fields(ReadOptions) if field.name in options}
    return ReadOptions(**given)


def open_model(options: Options, client: Client | None) -> tuple[Runner, Evaluator]:
    """Open the model of a command that predicts, and check that the workers can."""
    location = Location.of(options["model"])
    model = TiledModel.open(location)
    if model.header.kind == "mesh":
        raise StoreError(f"{location} is a mesh with no values; fit a model on it first")
    settings = Settings.of(model.header.parameters | options)
    runner = model.runner(client, settings.n_jobs)
    preflight.check_workers(runner)
    preflight.check_visible(runner, location)
    gpu = bool(preflight.choose_device(runner, settings.device))
    quantity = PredictionsAndStd(model, gpu) if options.get("std") else Predictions(gpu)
    return runner, evaluator_of(model, quantity, settings.outside, settings.max_edge, runner)


def predict(options: Options, client: Client | None) -> None:
    """Predict at the rows of the input files, and write them out with their predictions."""
    from dtl_dist.io.reading.covariates import with_maps
    from dtl_dist.io.reading.queries import Fitted, query_source
    from dtl_dist.stages.prediction.covariate_maps import maps_for_rows
    from dtl_dist.stages.prediction.tables.predict import CLOUDS, predict_to

    runner, evaluator = open_model(options, client)
    model = evaluator.model
    columns = model.header.features + model.header.covariates
    fitted = Fitted(
        features=columns,
        covariates=len(model.header.covariates),
        order=model.header.order,
        named=model.header.named,
        box=np.hstack([model.box, model.header.drift.span]) if model.header.drift else model.box,
        meanings={name: model.header.meaning(name) for name in columns + model.header.fit.targets},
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
    reading = read_options(options)
    maps = maps_for_rows(options.get("covariate", {}), model, reading.nodata_numbers)
    source = query_source(options["input"], reading, options.get("features"), fitted.without(maps), is_cloud, observed)
    source.asked = asked_of("predict", options)
    source = with_maps(source, columns, maps) if maps else source
    if output in (Location.of(options["model"]), *map(Location, [*source.files, *source.rasters.values()])):
        raise InputError(f"the output {output} is also an input; choose another name")
    rows = predict_to(
        runner, evaluator, source, output, options.get("overwrite", False), residual, options.get("resume", False)
    )
    logger.info("wrote %s: %s rows", output, f"{rows:,}")


def export(options: Options, _client: Client | None) -> None:
    """Write a model's mesh as VTU or PLY."""
    from dtl_dist.stages.prediction.export import export_mesh

    export_mesh(
        TiledModel.open(Location.of(options["model"])),
        Location.of(options["output"]),
        options.get("overwrite", False),
    )


def plot(options: Options, _client: Client | None) -> None:
    """Draw a model into a picture file."""
    from dtl_dist.plot import save_plot

    model = TiledModel.open(Location.of(options["model"]))
    output = Location.of(options["output"])
    save_plot(model, options.get("kind"), options.get("bounds"), output, options.get("overwrite", False))


def check(options: Options, client: Client | None) -> None:
    """Verify a store's chunks and its mesh, and say so."""
    tiles = StoredTiles(Location.of(options["model"]))
    runner = Runner(client, options.get("n_jobs"))
    preflight.check_workers(runner)
    preflight.check_visible(runner, tiles.location)
    print(f"ok: {verify(runner, tiles)}")


def _facts(tiles: StoredTiles, header: Header) -> Record:
    layout = tiles.layout
    hidden = [
        "layout",
        "arrays",
        "identity",
        "named",
        "vector",
        "map_axes",
        "surfaces",
        "has_weights",
        "has_creases",
        "has_contours",
        "wide",
    ]
    facts: Record = {
        "kind": header.kind,
        "format_version": format_version(tiles.location),
        "dimensions": layout.p,
        "vertices": layout.total("vertex"),
        "simplices": layout.total("simplex"),
        "tiles": len(layout.tiles),
        "bounds": (layout.box * layout.scale).tolist(),
    }
    facts["anisotropy"] = TiledModel(tiles, header).anisotropy
    if header.kind != "mesh":
        facts["interpolation"] = header.fit.interpolation
    facts |= {key: value for key, value in tiles.header.items() if key not in hidden}
    if described := describe(header, layout.scale):
        facts["variograms"] = [asdict(each) for each in described]
    if not header.has_mesh:
        facts |= {"mesh": "none, as there are too many features", "simplices": None, "root_join_points": None}
    if surfaces := header.fit.surfaces:
        facts["curving"] = surfaces[0].curving and asdict(surfaces[0].curving)
        scales = [surface_of(header, field)[1] for field in range(header.fit.fields)]
        facts["error_bars"] = {"fields": [{"floor": scale.floor, "gain": scale.gain} for scale in scales]}
    if header.drift:
        facts["covariates"] = [asdict(each) for each in header.drift.slope_facts(header.fit.targets, header.units)]
    return facts | ({"classes": header.fit.classes.values} if header.fit.classes else {})


def info(options: Options, _client: Client | None) -> None:
    """Print what a store holds, as lines of text or as JSON."""
    tiles = StoredTiles(Location.of(options["model"]))
    header = Header.of(tiles.header)
    facts = _facts(tiles, header)
    if options.get("json"):
        print(json.dumps(facts, indent=2))
        return
    for key in ("crs", "input_crs"):
        if facts.get(key):
            from pyproj import CRS

            facts[key] = CRS(facts[key]).name
    facts["units"] = ", ".join(f"{name} in {unit}" for name, unit in facts.get("units", {}).items()) or None
    facts["parameters"] = ", ".join(f"{k}={v}" for k, v in facts["parameters"].items() if v is not None)
    facts["operations"] = "; ".join(map(str, header.operations)) or None
    stated = [f"{name}: {k} {v}" for name, each in (header.attributes or {}).items() for k, v in each.items()]
    facts["attributes"] = ", ".join(stated) or None
    fit = header.fit
    facts["breaklines"] = header.breaklines
    facts |= {
        "held_out": _NEXT_LINE.join(header.held_out_lines()) or None,
        "error_bars": "yes" if fit.has_error_bars else None,
    }
    facts["curving"] = fit.surfaces[0].curving if fit.surfaces else fit.curving
    facts["variograms"] = _NEXT_LINE.join(each.text(header) for each in describe(header, tiles.layout.scale)) or None
    if drift := header.drift:
        facts["covariates"] = _NEXT_LINE.join(map(str, drift.slope_facts(fit.targets, header.units)))
    if limits := (drift or fit).limits:
        facts["limits"] = ", ".join(dict.fromkeys(f"{low:g} to {high:g}" for low, high in limit_array(limits).T))
    for key, value in facts.items():
        if value is not None and key not in ("history", "validation_curve", "tilt", "id", "drift"):
            print(f"{key:<17}{f'{value:,}' if type(value) is int else value}")
