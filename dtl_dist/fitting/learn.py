"""The whole fit on a finished mesh: choose λ, run the Adam loop, and put the values on the tiles."""

from __future__ import annotations

from dataclasses import replace

from dtl_dist.fitting.choose import Choice, choose
from dtl_dist.fitting.fit import LevelResult, prepare_fit
from dtl_dist.fitting.rings import attach_rings
from dtl_dist.fitting.trial import WEAKEST
from dtl_dist.fitting.values import attach_values
from dtl_dist.meshing.prepare import Prepared
from dtl_dist.meshing.stitch import Stitched
from dtl_dist.model.header import Classes, Fit, History
from dtl_dist.runtime.job import Job
from dtl_dist.runtime.runner import logger
from dtl_dist.store.tiles import FINEST, WorkTiles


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
    finest = [f"{FINEST}/{kind}" for kind in ("observations", "problem", "parents")]
    coarse = [f"level{depth}" for depth in range(1, levels)]
    for folder in ("fit", "from_data", *finest, *coarse):
        job.space.drop(folder)


def fit_values(job: Job, mesh: Stitched, prepared: Prepared) -> tuple[WorkTiles, Fit]:
    survey = prepared.survey
    settings = prepared.settings
    tiles = mesh.tiles
    classes = None if survey.classes is None else Classes.of(survey.classes)
    fit = Fit(prepared.source.targets, prepared.source.vector, prepared.fields, classes)
    if not (settings.needs_stencil or survey.has_gaps):
        attach_values(job, tiles, prepared.fields)
        return tiles, fit

    fitter = prepare_fit(job, tiles, survey, settings, prepared.fields)
    if isinstance(settings.lam, str) or settings.may_curve:
        choice = choose(fitter, may_interpolate=not mesh.weightless)
        logger.info("lam = %.4g", choice.lam)
    else:
        choice = Choice(settings.lam)
    fit = replace(
        fit,
        lam=choice.lam,
        validation_curve=choice.curve,
        curving=choice.curving,
        error_bars=choice.error_bars,
        held_out=choice.held_out,
    )
    if fit.lam:
        name, results = fitter.fit(fit.lam)
        objective = fitter.objective
        attach_values(job, tiles, prepared.fields, objective, name)
        fit = replace(
            fit,
            history=_history(results),
            n_iter=results[-1].reports[-1].iteration,
            converged=results[-1].converged,
            noise=objective.noise.tolist(),
            tilt=(objective.tilt / objective.noise).tolist(),
        )
    elif survey.has_gaps:
        name, _ = fitter.fit(WEAKEST / fitter.stiffness(1.0, 0))
        attach_values(job, tiles, prepared.fields, fitter.objective, name, only_gaps=True)
    else:
        attach_values(job, tiles, prepared.fields)
    if fit.has_rings:
        tiles = attach_rings(job, tiles, prepared.fields)
    _drop_work(job, len(fitter.levels))
    return tiles, fit
