"""One whole job, from rows to a mesh or a fitted model: the stages in their order."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from dtl_dist.errors import warn
from dtl_dist.model.header import Fit, History
from dtl_dist.model.publish import publish
from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.tiling import Split, Tiling
from dtl_dist.runtime import plan, resume
from dtl_dist.runtime.job import Job
from dtl_dist.runtime.runner import logger
from dtl_dist.runtime.scratch import scratch_space
from dtl_dist.stages.choosing.choose import choose
from dtl_dist.stages.choosing.trial import WEAKEST
from dtl_dist.stages.fitting.fit import LevelResult, prepare_fit
from dtl_dist.stages.fitting.values import ValueSource, attach_values
from dtl_dist.stages.intake.prepare import Prepared
from dtl_dist.stages.intake.repeats import RowReducer
from dtl_dist.stages.job.heading import fit_of, header_of, limits_of, warn_of_repeats
from dtl_dist.stages.meshing.drift_sites import attach_drift
from dtl_dist.stages.meshing.line_edges import attach_lines
from dtl_dist.stages.meshing.partition import shuffle
from dtl_dist.stages.meshing.reuse import adopt_mesh
from dtl_dist.stages.meshing.stitch import Stitched, stitch
from dtl_dist.store.location import Location
from dtl_dist.store.tiles import FINEST, WorkTiles
from dtl_dist.store.workspace import MemorySpace

NOT_CONVERGED = "the fit stopped at max_iter before its step fell below tol; raise either, or see its history"


@dataclass(frozen=True)
class _TileCuts:
    """The tiles depend on the workers' memory, so a resumed run takes those of the first."""

    splits: list[Split]
    tile_size: int


def _history(results: list[LevelResult]) -> History:
    history = History()
    for result in results:
        for report in result.reports:
            history.level.append(result.depth)
            history.sites.append(result.sites)
            history.iteration.append(report.iteration)
            history.loss.append(report.loss)
            history.penalty.append(report.penalty)
            history.step.append(report.step)
            history.learning_rate.append(report.learning_rate)
    return history


def _drop_work(job: Job, levels: int) -> None:
    """Make room for the store. Without one, the workspace lives on as the model."""
    finest = [f"{FINEST}/{kind}" for kind in ("observations", "problem", "parents", "rim", "contours")]
    job.space.drop("fit", "from_data", *finest, *(f"level{depth}" for depth in range(1, levels)))


def _fit_values(job: Job, mesh: Stitched, prepared: Prepared) -> tuple[WorkTiles, Fit]:
    survey = prepared.survey
    settings = prepared.settings
    tiles = mesh.tiles
    fit = fit_of(prepared.source, survey)
    fit = fit if prepared.drift else replace(fit, limits=limits_of(settings, survey.counted_range))
    lines = prepared.lines
    if lines is not None:
        fit = replace(fit, has_creases=lines.vertices.has_creases, has_contours=lines.leeway is not None)
    has_gaps = survey.has_gaps
    if not prepared.penalised:
        tiles = attach_values(job, tiles, fit, ValueSource())
        job.space.drop(f"{FINEST}/observations", f"{FINEST}/rim")
        return tiles, fit

    fitter = prepare_fit(job, tiles, survey, settings, prepared.fields)
    if settings.chooses:
        fit = choose(fitter, fit, not mesh.weightless, lines.contour_distance if lines else None)
        logger.info("lam = %s", ", ".join(f"{lam:.4g}" for lam in dict.fromkeys(fit.lams)))
    else:
        fit = replace(fit, lam=float(settings.lam))
    is_even = survey.rows == tiles.layout.total("vertex") and math.isclose(survey.least_weight, survey.mean_weight)
    is_even &= lines is None or lines.vertices.are_sure
    fit = replace(fit, has_weights=bool(fit.surfaces) and (has_gaps or not is_even))
    values = ValueSource()
    if any(fit.lams) or has_gaps:
        # A field that is interpolated takes only its gaps from the fit.
        name, results = fitter.fit([lam or WEAKEST / fitter.strength(1.0, 0) for lam in fit.lams])
        objective = fitter.objective
        values = ValueSource(objective, name, interpolates=[not lam for lam in fit.lams])
        if any(fit.lams):
            fit = replace(
                fit,
                history=_history(results),
                n_iter=results[-1].reports[-1].iteration,
                converged=results[-1].converged,
                noise=objective.noise.tolist(),
                tilt=(objective.tilt / objective.noise).tolist(),
            )
    tiles = attach_values(job, tiles, fit, values)
    _drop_work(job, len(fitter.levels))
    return tiles, fit


def _stages(prepared: Prepared, job: Job) -> TiledModel:
    source = prepared.source
    settings = prepared.settings
    survey = prepared.survey
    most_cells = plan.most_cells(len(source.features), prepared.runner.memory().worker)
    job = replace(job, most_cells=most_cells, gpu=prepared.gpu, most_resident=prepared.plan.most_resident)

    lines = prepared.lines
    parts = shuffle(job, FINEST, source, survey, "partition", lines.vertices if lines else None)
    source.forget()
    reducer = RowReducer(settings.duplicates, settings.loss == "absolute", survey.has_gaps)
    if prepared.mesh is None:
        mesh = stitch(job, FINEST, parts, survey.tiling, survey.scale, reducer)
    else:
        mesh = adopt_mesh(job, prepared.mesh, parts, reducer)
    prepared.check_real_size(mesh.tiles.layout)
    if lines is not None:
        mesh = replace(mesh, tiles=attach_lines(job, mesh.tiles, lines))
    drift = None
    if prepared.drift is not None:
        mesh = replace(mesh, tiles=attach_drift(job, mesh.tiles, prepared.drift))
        drift = replace(prepared.drift.drift, limits=limits_of(settings, prepared.drift.target_range))

    repeats = survey.rows - mesh.tiles.layout.total("vertex")
    warn_of_repeats(repeats, settings.duplicates if prepared.fields else None)
    header = replace(
        header_of(source, settings, survey),
        rows=prepared.read_rows,
        repeated_rows=repeats,
        root_join_points=mesh.root_join,
        breaklines=lines.facts if lines else None,
        contour_rows=lines.facts.added_vertices if lines and lines.has_input_contours else None,
        drift=drift,
    )
    if not prepared.fields:
        return TiledModel(mesh.tiles, header)
    tiles, fit = _fit_values(job, mesh, prepared)
    return TiledModel(tiles, replace(header, kind="classifier" if settings.classify else "regressor", fit=fit))


def _write(prepared: Prepared, store: Location) -> None:
    settings = prepared.settings
    tiling = _TileCuts(prepared.survey.tiling.splits, prepared.survey.tile_size)
    identity = prepared.identity()
    with resume.resumable(prepared.runner, store, settings.overwrite, settings.resume, identity) as run:
        if run.finished is not None:
            return
        cuts = run.job.once("tiling", _TileCuts, lambda: tiling)
        survey = replace(prepared.survey, tiling=Tiling(cuts.splits), tile_size=cuts.tile_size)
        model = _stages(replace(prepared, survey=survey), run.job)
        publish(prepared.runner, model.tiles, replace(model.header, identity=identity), run.transaction)


def build(prepared: Prepared) -> TiledModel:
    """Run a prepared job, and return its model: from the store if it has one, and else from the workspace."""
    store = prepared.store
    for message in prepared.warnings():
        warn(message)
    runner = prepared.runner
    if store is None:
        return _stages(prepared, Job(runner, MemorySpace() if runner.client is None else scratch_space(runner)))
    _write(prepared, store)
    return TiledModel.open(store)
