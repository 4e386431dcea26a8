"""Everything that a fit chooses on held-out sites: λ, the bending of its simplices, and its error bars.

Each choice is one task on a bounded sample. When the best λ smooths over much of a window, it is chosen on a coarser
level instead, whose windows cover more ground.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtl_dist.choosing import surface, tune
from dtl_dist.choosing.trial import WEAKEST, Terms, Trials
from dtl_dist.choosing.windows import Sample, take_sample
from dtl_dist.curved.bend import Curving
from dtl_dist.curved.error_bars import ErrorBars
from dtl_dist.fitting.fit import Fitter
from dtl_dist.fitting.halo import Level
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import HeldOut, ValidationCurve
from dtl_dist.objective.scales import EDGE
from dtl_dist.runtime.runner import progress

_CELLS_AN_EDGE = 37  # in the lattice whose cells are hashed: so many that two sites seldom share one
_WORTHWHILE = 0.998  # of the flat surface's error, below which λ is scored again with the patches


@dataclass(frozen=True)
class Choice:
    """A choice holds all that was learnt for a fit before its Adam loop runs."""

    lam: float
    curve: ValidationCurve | None = None
    needs_coarser: bool = False  # whether the best λ is beyond what the sample can judge
    curving: Curving | None = None
    error_bars: ErrorBars | None = None
    held_out: HeldOut | None = None


def _flat_error(trials: Trials, psi: list[Array], fitted: bool) -> float:
    folds = trials.scattered
    return trials.error(folds, [fold.flat(values) for fold, values in zip(folds, psi, strict=True)], fitted)


def _search(trials: Trials, sample: Sample, may_interpolate: bool) -> tune.Search:
    last = tune.LAST_IN_WINDOWS if sample.centres else tune.last_rung(*trials.points.shape)
    search = tune.Search(trials, last, may_interpolate)
    search.stride(partial(_flat_error, trials))
    search.fill_in(partial(_flat_error, trials))
    return search


def _needs_coarser(search: tune.Search, sample: Sample) -> bool:
    return bool(sample.centres) and search.best == search.last and not search.interpolates


def _choose_on_coarse(_index: int, sample: Sample, terms: Terms, threads: int) -> Choice:
    search = _search(Trials.of(sample.read(), terms, threads), sample, may_interpolate=False)
    return Choice(search.chosen(), search.curve(), _needs_coarser(search, sample))


def _held_out(trials: Trials, predictions: list[Array], fitted: bool) -> HeldOut:
    """In the units of the first field."""
    objective = trials.objective
    errors = [trials.error(trials.scattered, predictions, fitted)]
    errors.append(_flat_error(trials, [trials.observed] * len(predictions), False))
    sites = sum(len(fold.held) for fold in trials.scattered)
    if objective.classify:
        return HeldOut("Brier score", errors[0], errors[1], sites)
    unit = float(objective.noise[0]) if len(objective.noise) == 1 else 1.0
    suffix = "" if len(objective.noise) == 1 else " in noise scales"
    if objective.loss == "absolute":
        return HeldOut(f"mean absolute error{suffix}", errors[0] * unit, errors[1] * unit, sites)
    return HeldOut(f"RMSE{suffix}", errors[0] ** 0.5 * unit, errors[1] ** 0.5 * unit, sites)


def _bend_with_lam(surfaces: surface.SurfaceSearch, search: tune.Search) -> surface.Scored:
    """Patches take up some of the smoothing, or need more of it, so λ is scored again with the best of them."""
    trials = surfaces.trials
    best = surfaces.near(search.psi[search.best], True)
    if search.may_interpolate and search.plain < 1.1 * search.scores[search.best]:
        plain = surfaces.near([trials.observed] * len(trials.scattered), False)
        best = min(plain, best, key=lambda each: each.error)
    if best.error < _WORTHWHILE * search.scores[search.best]:
        search.score_again(lambda psi, fitted: surfaces.score_near(psi, fitted, [best.regime.variogram])[0].error)
    return best


def _choose_on_finest(
    _index: int, sample: Sample, terms: Terms, lam: float | str, may_interpolate: bool, threads: int
) -> Choice:
    settings = terms.settings
    trials = Trials.of(sample.read(), terms, threads)
    is_asked = settings.interpolation == "smooth"
    if not trials.scattered:  # too few sites to hold any out
        curving = Curving(trials.spacing, surface.UNTESTED, surface.UNTESTED) if is_asked else None
        if not isinstance(lam, str):
            return Choice(lam, curving=curving)
        return Choice(0.0 if may_interpolate else WEAKEST / terms.strength, ValidationCurve([], []), curving=curving)

    surfaces = surface.SurfaceSearch(trials, may_be_flat=not is_asked)
    near = None
    if isinstance(lam, str):
        search = _search(trials, sample, may_interpolate)
        if _needs_coarser(search, sample):
            return Choice(search.chosen(), search.curve(), needs_coarser=True)
        if settings.may_curve:
            near = _bend_with_lam(surfaces, search)
        choice = Choice(search.chosen(), search.curve())
        psi = trials.fit(0, trials.scattered, "search") if search.interpolates else search.psi[search.best]
    else:
        choice = Choice(lam)
        psi = trials.fit(lam, trials.scattered, "search")

    fitted = choice.lam > 0
    folds = trials.scattered + trials.blocks
    everywhere = psi + trials.fit(choice.lam, trials.blocks, "blocks")
    curving = None
    if settings.may_curve:
        if near is None:
            near = surfaces.near(psi, fitted)
        else:
            (near,) = surfaces.score_near(psi, fitted, [near.regime.variogram])
        curving = Curving(trials.spacing, near.regime, surfaces.far(near.regime, everywhere, fitted))
        if not (curving.near.share or curving.far.share):
            curving = None
    predictions = [surface.predict(fold, values, curving) for fold, values in zip(folds, everywhere, strict=True)]
    bars = None if settings.classify else surface.error_bars(trials, everywhere, predictions)
    held_out = _held_out(trials, predictions[: len(psi)], fitted)
    return replace(choice, curving=curving, error_bars=bars, held_out=held_out)


def _cell(level: Level) -> float:
    return float(level.medians[EDGE] * np.ptp(level.tiles.layout.box, axis=0).max() / _CELLS_AN_EDGE)


def choose(fitter: Fitter, may_interpolate: bool) -> Choice:
    """Choose λ, the curving and the error bars, on the finest level or, if need be, on coarser ones."""
    job = fitter.job
    threads = job.runner.threads if job.runner.client is None else 1

    def run(name: str, depth: int, function: Callable[..., Choice], *arguments: object) -> Choice:
        level = fitter.pyramid.levels[depth]
        terms = Terms(fitter.objective, fitter.settings, _cell(level), fitter.strength(1.0, depth))

        def stage() -> Choice:
            sample = take_sample(job, level, terms.cell, "sample")
            return job.runner.map(None, function, [sample], terms, *arguments, threads)[0]

        choice = job.once(f"choose/{name}", Choice, stage)
        job.space.drop("sample")
        advance(1)
        return choice

    with progress("choose on held-out", 1) as advance:
        first = run("finest", 0, _choose_on_finest, fitter.settings.lam, may_interpolate)
        coarse = first
        depth = 0
        while coarse.needs_coarser and fitter.pyramid.has_level(depth + 1):
            depth += 1
            coarse = run(f"level{depth}", depth, _choose_on_coarse)
        if not first.needs_coarser:
            return first
        return replace(run("surface", 0, _choose_on_finest, coarse.lam, may_interpolate), curve=coarse.curve)
