"""The job without a mesh: gather the sites in one tile, and learn a surface for each target."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.errors import FlatInputError, InputError
from dtl_dist.model.header import HeldOut
from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.meshless.simplex import distinct_rows
from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.wide import WideSurface
from dtl_dist.numerics.learning.scales import repeat_variance
from dtl_dist.numerics.learning.wide import learn_surface
from dtl_dist.numerics.weights import MOST_GROUPS, fields_alike, is_usable, usual_weight
from dtl_dist.runtime.job import Job
from dtl_dist.runtime.plan import MeshlessPlan
from dtl_dist.runtime.runner import Runner
from dtl_dist.settings import MOST_FEATURES, Settings
from dtl_dist.stages.intake.intake import Request, take_in
from dtl_dist.stages.intake.repeats import RowReducer
from dtl_dist.stages.job.heading import header_of
from dtl_dist.stages.job.planned import PlannedJob
from dtl_dist.stages.meshing.partition import shuffle
from dtl_dist.store.tiles import FINEST, Layout, WorkTiles
from dtl_dist.store.workspace import Part, Workspace

_SITES = f"{FINEST}/gathered"


def _is_linear(settings: Settings) -> bool:
    return settings.interpolation == "linear" or (settings.interpolation == "auto" and settings.lam == 0)


def _refuse(request: Request) -> None:
    source, settings = request.source, request.settings
    p = len(source.features)
    if p > MOST_FEATURES:
        raise InputError(f"too many dimensions: X has {p} features, and at most {MOST_FEATURES} are supported")
    reasons = {
        "a triangulation is asked for": not source.targets or request.mesh is not None,
        f"lam={settings.lam} weighs the curvature of a mesh; leave it at 'auto' or 0": settings.lam not in ("auto", 0),
        "max_edge is a length in a mesh": settings.max_edge is not None,
        "breaklines are edges of a 2-D mesh": request.lines.has_shapes,
        "covariates keep columns out of a mesh; make them features, as each has a linear trend": source.covariates,
        "loss='absolute' needs Ψ to be fitted on a mesh": settings.loss == "absolute" and not _is_linear(settings),
        "the GPU's kernels work on a mesh": settings.device == "gpu",
    }
    for reason, applies in reasons.items():
        if applies:
            raise InputError(
                f"too many dimensions for a mesh, as {p} features are more than {MAX_DIMENSION}; but {reason}"
            )
    if _is_linear(settings) and settings.outside == "extrapolate":
        raise InputError("outside='extrapolate' needs a variogram, and linear interpolation without a mesh has none")


@dataclass(frozen=True)
class _GatheredSites:
    count: int
    groups: list[list[int]]  # of the fields that share a surface


def _gather(_index: int, parts: list[Part], tiles: WorkTiles, reducer: RowReducer, classify: bool) -> _GatheredSites:
    rows = tiles.space.collect(parts)
    sites, order, starts = distinct_rows(rows["X"])
    observations = reducer(rows, order, starts)
    assert observations is not None
    values = observations.value[:, 0]
    weights = np.broadcast_to(observations.by_field[:, 0], values.shape).copy()
    fewest = int((weights > 0).sum(axis=0).min())
    if fewest < 2:
        raise FlatInputError(f"too few points: a target has readings at {fewest} distinct site ({fewest} sample)")
    tiles.write(0, {"points": sites, "psi": np.where(weights > 0, values, 0), "weight": weights})
    repeats = np.zeros((*values.shape, 2)) if observations.repeats is None else observations.repeats
    tiles.space.put(_SITES, repeats=repeats)
    is_shared = classify or values.shape[1] > MOST_GROUPS
    return _GatheredSites(len(sites), fields_alike(weights.T) if is_shared else [[j] for j in range(values.shape[1])])


def _learn(_index: int, fields: list[int], tiles: WorkTiles, settings: Settings, threads: int) -> WideSurface:
    arrays = tiles.read_many(["points", "psi", "weight"], 0)
    weights = arrays["weight"][:, fields[0]]
    rows = np.flatnonzero(is_usable(weights, usual_weight(weights)))
    if len(rows) < 2:
        raise FlatInputError("too few points: all the sites but one have next to no weight (1 sample)")
    values = arrays["psi"][rows][:, fields]
    surface = learn_surface(
        arrays["points"][rows], values, weights[rows], fields, settings, Runner(n_jobs=threads).on_threads
    )
    repeats = tiles.space.array(_SITES, "repeats")
    trends = [
        replace(trend, constant=trend.constant + repeat_variance(weights, repeats[:, field], surface.weight))
        for field, trend in zip(fields, surface.trends, strict=True)
    ]
    return replace(surface, trends=trends)


def _held_out(surfaces: list[WideSurface], classify: bool) -> HeldOut:
    errors = np.array([trend.error for surface in surfaces for trend in surface.trends])
    if classify:  # margins run from -1 to 1, and one of them stands for two classes
        return HeldOut("Brier score", float(np.mean(errors**2) / 4), None, surfaces[0].sites)
    return HeldOut(
        "RMSE" if len(errors) == 1 else "RMSE of the first target", float(errors[0]), None, surfaces[0].sites
    )


@dataclass(frozen=True)
class MeshlessJob(PlannedJob):
    """Learns a surface for each group of fields, from all the sites in one task each."""

    @classmethod
    def of(cls, request: Request) -> MeshlessJob:
        _refuse(request)
        request.check()
        intake = take_in(request, None, drops_weightless=True)
        plan = MeshlessPlan(intake.survey.rows, len(intake.source.features), intake.fields)
        plan.check(request.runner.memory().worker)
        return cls(request, intake, plan)

    def _scale(self, surfaces: list[WideSurface]) -> list[float]:
        """What the features are divided by, where a simplex is sought."""
        settings = self.request.settings
        if _is_linear(settings) and settings.anisotropy is not None:
            return settings.anisotropy if isinstance(settings.anisotropy, list) else surfaces[0].scales
        is_rescaled = settings.rescale or not _is_linear(settings)
        return [high - low if is_rescaled and high > low else 1.0 for low, high in self.intake.survey.box.T.tolist()]

    def _stages(self, job: Job) -> TiledModel:
        source, settings, survey = self.intake.source, self.request.settings, self.intake.survey
        (parts,) = shuffle(job, FINEST, source, survey)
        source.forget()
        tiles = _one_tile(job.space, 0, survey.box, survey.scale)
        reducer = RowReducer.of(settings, survey)
        arguments = [parts], tiles, reducer, settings.classify
        sites = job.once("sites", _GatheredSites, lambda: job.runner.map(None, _gather, *arguments)[0])

        is_linear = _is_linear(settings)
        groups = sites.groups[: int(settings.anisotropy == "auto")] if is_linear else sites.groups
        threads = max(1, job.runner.idle_threads() // max(len(groups), 1))
        surfaces = job.once(
            "surfaces", list[WideSurface], lambda: job.runner.map("learn", _learn, groups, tiles, settings, threads)
        )
        header = header_of(self.intake, settings, sites.count)
        if not is_linear:
            header = replace(
                header, fit=replace(header.fit, wide=surfaces, held_out=_held_out(surfaces, settings.classify))
            )
        return TiledModel(_one_tile(job.space, sites.count, survey.box, self._scale(surfaces)), header)


def _one_tile(space: Workspace, count: int, box: Array, scale: list[float]) -> WorkTiles:
    bounds = [(box / scale).tolist()]
    return WorkTiles(space, FINEST, Layout(scale, [], {"vertex": [count], "simplex": [0]}, bounds, [], 0.0))
