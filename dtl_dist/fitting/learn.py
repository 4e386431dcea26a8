"""The whole fit on a finished mesh: choose λ, run the Adam loop, and put the values on the tiles."""

from __future__ import annotations

from dataclasses import replace

from dtl_dist.fitting.fit import LevelResult, prepare_fit
from dtl_dist.fitting.tune import choose_lam
from dtl_dist.fitting.values import attach_values
from dtl_dist.meshing.prepare import Prepared
from dtl_dist.meshing.stitch import Stitched
from dtl_dist.model.header import Classes, Fit, History
from dtl_dist.runtime.job import Job
from dtl_dist.runtime.runner import logger
from dtl_dist.store.tiles import FINEST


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
    """Without a store, the workspace lives on as the model."""
    finest = [f"{FINEST}/{kind}" for kind in ("observations", "problem", "parents")]
    coarse = [f"level{depth}" for depth in range(1, levels)]
    for folder in ("fit", "from_data", "held_out", *finest, *coarse):
        job.space.drop(folder)


def fit_values(job: Job, mesh: Stitched, prepared: Prepared) -> Fit:
    survey = prepared.survey
    lam = prepared.settings.lam
    classes = None if survey.classes is None else Classes.of(survey.classes)
    fit = Fit(prepared.source.targets, prepared.source.vector, prepared.fields, classes)
    levels = 0
    if lam:
        fitter = prepare_fit(job, mesh.tiles, survey, prepared.settings, prepared.fields)
        levels = len(fitter.levels)
    if isinstance(lam, str):
        lam, curve = choose_lam(fitter, survey.mean_weight, may_interpolate=not mesh.weightless)
        fit = replace(fit, validation_curve=curve)
        logger.info("lam = %.4g", lam)
    if lam:
        name, results = fitter.fit(lam)
        objective = fitter.objective
        attach_values(job, mesh.tiles, prepared.fields, objective, name)
        fit = replace(
            fit,
            lam=lam,
            history=_history(results),
            n_iter=results[-1].reports[-1].iteration,
            converged=results[-1].converged,
            noise=objective.noise.tolist(),
            tilt=(objective.tilt / objective.noise).tolist(),
        )
    else:
        attach_values(job, mesh.tiles, prepared.fields)
    if prepared.store is None:
        _drop_work(job, levels)
    return fit
