"""The command, and the stage of a pipeline, that predicts on a grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dtl_dist.cli.commands import open_model
from dtl_dist.cli.options import Options, asked_of
from dtl_dist.errors import InputError, warn
from dtl_dist.io.geo.axes import warn_of_unplaced
from dtl_dist.io.reading.rasters.opening import open_raster
from dtl_dist.io.writing.output import suffix_of
from dtl_dist.runtime import preflight
from dtl_dist.runtime.runner import logger
from dtl_dist.stages.prediction.covariate_maps import maps_for_grid
from dtl_dist.stages.prediction.evaluate import Evaluator
from dtl_dist.stages.prediction.grids.cell_types import CellType
from dtl_dist.stages.prediction.grids.filling import Original
from dtl_dist.stages.prediction.grids.grid import Grid
from dtl_dist.stages.prediction.grids.gridding import MISSED, Coverage, Gridder, chunks_of, grid_to
from dtl_dist.store.location import Location

if TYPE_CHECKING:
    from distributed import Client

_NOTABLE_SHARE = 0.5  # percent of a grid outside the hull; the corners of any survey make a little


def _report_outside(coverage: Coverage, gridder: Gridder) -> None:
    outside, policy = coverage.cautions.outside, gridder.evaluator.surface.outside
    share = 100 * outside / coverage.cells
    message = f"{f'{share:.3g}' if share >= 0.01 else 'under 0.01'}% of the cells are outside the hull of the sites"
    if gridder.predicts_only_holes:
        message = f"{outside:,} of the {coverage.cells:,} holes are outside the hull of the sites"
    if policy in ("nan", "extrapolate"):
        logger.info("%s, and are %s", message, "blank" if policy == "nan" else "extrapolated")
        return
    message += ", and hold the value of the nearest one; --outside nan leaves them blank, and --outside extrapolate "
    message += "carries the surface on"
    if share < _NOTABLE_SHARE:
        logger.info("%s", message)
    else:
        warn(message)


def _report(coverage: Coverage, gridder: Gridder) -> None:
    warn_of_unplaced(coverage.unplaced, "cells")
    if coverage.lacking:
        warn(f"{coverage.lacking:,} of {coverage.cells:,} cells are blank, as a covariate has no data there")
    if coverage.beyond_type:
        warn(
            f"{coverage.beyond_type:,} cells are beyond the range of {gridder.cell_type.dtype}, and hold its nearest "
            "value; --dtype float32 keeps theirs"
        )
    coverage.cautions.warn(gridder.evaluator.model.header, "cells")
    if coverage.cautions.outside:
        _report_outside(coverage, gridder)


def _cell_type(options: Options, evaluator: Evaluator, cells: Grid, original: Original | None) -> CellType:
    header = evaluator.model.header
    needs_floats = header.kind == "classifier" or evaluator.width > header.fit.fields
    if original is None:
        chosen = CellType.of(options.get("dtype", "float64"))
    else:
        blanking = (
            evaluator.surface.outside == "nan",
            evaluator.surface.max_edge,
            options.get("clip"),
            header.drift,
            cells.to_model,
        )
        is_netcdf = suffix_of(Location.of(options["output"])) == ".nc"  # whose library has a mark if the file has none
        chosen = original.cell_type(options.get("dtype"), needs_floats, needs_mark=any(blanking) or is_netcdf)
    if chosen.is_whole and needs_floats:
        raise InputError(f"{chosen.dtype} would round error bars and probabilities; use float32")
    return chosen


def grid(options: Options, client: Client | None) -> None:
    """Predict at the cells of a grid, and write a raster or a store."""
    runner, evaluator = open_model(options, client)
    model = evaluator.model
    if options.keys() >= {"like", "fill"}:
        raise InputError("--fill gives the whole grid, so it excludes --like")
    original = Original.of(options["fill"], model.header) if "fill" in options else None
    like = original.bands[0] if original else open_raster(options["like"]).first if "like" in options else None
    cells = Grid.of(model, options.get("spacing"), options.get("bounds"), like)
    output = Location.of(options["output"])
    if output == Location.of(options["model"]):
        raise InputError(f"the output {output} is the model itself; choose another name")
    covariates = maps_for_grid(options.get("covariate"), model, cells)
    rasters = [each.band.path for each in covariates if not isinstance(each, float)]
    if output in map(Location, rasters):
        raise InputError(f"the output {output} is also a covariate; choose another name")
    preflight.check_inputs(runner, rasters + ([original.bands[0].path] if original else []))
    cell_type = _cell_type(options, evaluator, cells, original)
    gridder = Gridder(evaluator, cells, cell_type, original, covariates, asked_of("grid", options))
    chunks = chunks_of(cells, model, options.get("clip"), options.get("clip_layer"))
    coverage = grid_to(runner, gridder, chunks, output, options.get("overwrite", False), options.get("resume", False))
    logger.info("wrote %s: %s cells", output, " x ".join(f"{count:,}" for count in cells.counts))
    if not coverage.cells and original is None and any(chunk.clip for chunk in chunks):
        warn(MISSED)
    _report(coverage, gridder)
