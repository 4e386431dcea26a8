"""The job without a mesh: gather the sites in one tile, and learn a surface for each target."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtl_dist.errors import FlatInputError, InputError, warn
from dtl_dist.model.header import HeldOut
from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry import ordering
from dtl_dist.numerics.geometry.meshless.simplex import distinct_rows
from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.wide import WideSurface
from dtl_dist.numerics.learning.calibration import repeat_variance
from dtl_dist.numerics.learning.features.learner import Held, learn
from dtl_dist.numerics.learning.features.readings import Readings, standardised
from dtl_dist.numerics.learning.features.surface import surface_from
from dtl_dist.numerics.learning.spikes import SpikeFacts, judged_readings, spikes_in_table, wild_cells
from dtl_dist.numerics.learning.tuning import ScaleSearch
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.numerics.weights import MOST_COHORTS, fields_alike, is_usable, noise_of, usual_weight
from dtl_dist.runtime.job import Job
from dtl_dist.runtime.plan import MeshlessPlan
from dtl_dist.runtime.runner import Runner
from dtl_dist.settings import MOST_FEATURES, Settings
from dtl_dist.stages.intake.intake import Request, take_in
from dtl_dist.stages.intake.repeats import RowReducer
from dtl_dist.stages.intake.survey import field_ranges
from dtl_dist.stages.job.heading import header_of
from dtl_dist.stages.job.planned import PlannedJob
from dtl_dist.stages.meshing.partition import shuffle
from dtl_dist.store.tiles import Layout, WorkTiles
from dtl_dist.store.workspace import Part

_FOLDER = "sites"  # apart from a mesh's, which the job may have begun with
_LEARNING = f"{_FOLDER}/learning"  # what the learner needs of the sites, beyond what the model keeps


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
            cause = f"too many dimensions for a mesh, as {p} features are more than {MAX_DIMENSION}"
            cause = cause if p > MAX_DIMENSION else "algorithm='meshless' makes no mesh"
            raise InputError(f"{cause}; but {reason}")
    if _is_linear(settings) and settings.outside == "extrapolate":
        raise InputError("outside='extrapolate' needs a variogram, and linear interpolation without a mesh has none")


@dataclass(frozen=True)
class _WildCells:
    count: int  # of the sites that have one
    feature: int
    value: float  # the first


@dataclass(frozen=True)
class _GatheredSites:
    count: int
    rows: int  # of those sites
    box: list[list[float]]
    ranges: list[list[float]]  # (2, fields), of the readings
    cohorts: list[list[int]]  # of the fields that share a surface
    spikes: list[SpikeFacts]
    wild: _WildCells | None
    outliers: int  # sites that were dropped


class _Doubtful(NamedTuple):
    cells: Array  # (sites, fields): which readings must have no say
    spikes: list[SpikeFacts]
    wild: _WildCells | None


def _doubtful(sites: Array, observations: Observations, settings: Settings) -> _Doubtful:
    cells = np.zeros(observations.value[:, 0].shape, bool)
    is_dropping = settings.outliers == "drop"
    if _is_linear(settings) and settings.anisotropy != "auto" and not is_dropping:  # nothing is learnt
        return _Doubtful(cells, [], None)
    site, feature = np.nonzero(wild_cells(sites))
    wild = _WildCells(len(set(site)), int(feature[0]), float(sites[site[0], feature[0]])) if len(site) else None
    cells[site] = True
    tame = np.flatnonzero(~cells[:, 0])
    values = judged_readings(observations, usual_weight(observations.weight[:, 0]))[tame]
    spikes = []
    for field, column in enumerate([] if settings.classify else values.T):
        heights = spikes_in_table(sites[tame], column, is_dropping)
        cells[tame, field] = heights != 0
        spikes.append(SpikeFacts.of(field, sites[tame], heights))
    return _Doubtful(cells, spikes, wild)


def _gather(
    _index: int, parts: list[Part], tiles: WorkTiles, reducer: RowReducer, settings: Settings
) -> _GatheredSites:
    rows = tiles.space.collect(parts)
    sites, order, starts = distinct_rows(rows["X"])
    observations = reducer(rows, order, starts)
    assert observations is not None
    weights = np.broadcast_to(observations.by_field[:, 0], observations.value[:, 0].shape).copy()
    fewest = int((weights > 0).sum(axis=0).min())
    if fewest < 2:
        raise FlatInputError(f"too few points: a target has readings at {fewest} distinct site ({fewest} sample)")
    is_doubtful, spikes, wild = _doubtful(sites, observations, settings)
    outliers = sites[is_doubtful.any(axis=1) & (settings.outliers == "drop")]
    if len(outliers):
        weights[is_doubtful] = 0
    kept = np.flatnonzero(weights.any(axis=1))
    sites, weights, observations = sites[kept], weights[kept], observations.take(kept)
    values = np.where(weights > 0, observations.value[:, 0], np.nan)
    tiles.write(0, {"points": sites, "psi": np.nan_to_num(values), "weight": weights, "outliers": outliers})
    learning = {"repeats": np.zeros((*values.shape, 2)), "is_doubtful": is_doubtful[kept]} | observations.arrays()
    tiles.space.put(
        _LEARNING, **{name: learning[name] for name in learning.keys() & {"repeats", "is_doubtful", "group"}}
    )
    is_shared = settings.classify or values.shape[1] > MOST_COHORTS
    cohorts = fields_alike(weights.T) if is_shared else [[j] for j in range(values.shape[1])]
    count = int(np.diff(starts)[kept].sum())
    box, ranges = ordering.bounds(sites).tolist(), field_ranges(values).tolist()
    return _GatheredSites(len(sites), count, box, ranges, cohorts, spikes, wild, len(outliers))


@dataclass(frozen=True)
class _Learnt:
    surface: WideSurface
    temperature: float | None
    group_feature: int | None


def _held(settings: Settings, plane: list[int], points: Array) -> Held:
    """Features are warped only by default. Scales that are given keep their ratios, and so does a map."""
    p = points.shape[1]
    if isinstance(settings.anisotropy, list):
        return Held(np.array(settings.anisotropy), np.zeros(p, int))
    if settings.anisotropy == "off":
        return Held(ordering.ranges(points) if settings.rescale else np.ones(p), np.zeros(p, int))
    return Held.on_a_map(points, plane) if plane else Held(may_warp=settings.anisotropy is None)


def _learn(
    _index: int, fields: list[int], tiles: WorkTiles, settings: Settings, plane: list[int], threads: int
) -> _Learnt:
    arrays = tiles.read_many(["points", "psi", "weight"], 0) | tiles.space.get(_LEARNING)
    weights = np.where(arrays["is_doubtful"][:, fields].any(axis=1), 0, arrays["weight"][:, fields[0]])
    usual = usual_weight(weights)
    rows = np.flatnonzero(is_usable(weights, usual))
    if len(rows) < 2:
        raise FlatInputError("too few points: all the sites but one have next to no weight (1 sample)")
    sites = Readings(
        arrays["points"], arrays["psi"][:, fields], noise_of(weights, usual), arrays.get("group"), settings.classify
    ).take(rows)
    values = standardised(sites.values, sites.shares)
    first = replace(sites, values=values.columns[:, : ScaleSearch.most_fields])
    best = learn(first, ScaleSearch.whole, _held(settings, plane, sites.points), Runner(n_jobs=threads).on_threads)
    surface, temperature = surface_from(best, fields, values, usual, ScaleSearch.members)
    trends = [
        replace(trend, constant=trend.constant + repeat_variance(weights, arrays["repeats"][:, field], usual))
        for field, trend in zip(fields, surface.trends, strict=True)
    ]
    return _Learnt(replace(surface, trends=trends), temperature, best.group_feature)


def _held_out(surfaces: list[WideSurface], classify: bool) -> HeldOut:
    errors = np.array([(trend.error, trend.error_apart) for surface in surfaces for trend in surface.trends], float)
    # Margins run from -1 to 1, and one of them stands for two classes.
    among, apart = (np.mean(errors**2, axis=0) / 4 if classify else errors[0]).tolist()
    measure = "Brier score" if classify else "RMSE" if len(errors) == 1 else "RMSE of the first target"
    return HeldOut(measure, among, None, surfaces[0].sites, None if np.isnan(apart) else apart)


@dataclass(frozen=True)
class MeshlessJob(PlannedJob):
    """Learns a surface for each cohort of fields, from all the sites in one task each."""

    @classmethod
    def of(cls, request: Request) -> MeshlessJob:
        _refuse(request)
        request.check()
        intake = take_in(request, None, drops_weightless=True)
        plan = MeshlessPlan(intake.survey.rows, len(intake.source.features), intake.fields)
        plan.check(request.runner.memory().worker)
        return cls(request, intake, plan)

    def _scale(self, surfaces: list[WideSurface], box: Array) -> list[float]:
        """What the features are divided by, where a simplex is sought."""
        settings = self.request.settings
        if _is_linear(settings) and settings.has_scales:
            return settings.anisotropy if isinstance(settings.anisotropy, list) else surfaces[0].scales
        is_rescaled = settings.rescale or not _is_linear(settings)
        return [high - low if is_rescaled and high > low else 1.0 for low, high in box.T.tolist()]

    def _warn_of(self, wild: _WildCells) -> None:
        fate = "dropped, and listed" if self.request.settings.outliers == "drop" else "given no say in what is learnt"
        name = self.intake.source.features[wild.feature]
        warn(f"{wild.count:,} sites have a wild cell, such as {name} = {wild.value:g}. They are {fate}")

    def _stages(self, job: Job) -> TiledModel:
        source, settings, survey = self.intake.source, self.request.settings, self.intake.survey
        (parts,) = shuffle(job, _FOLDER, source, survey)
        source.forget()
        tiles = WorkTiles(job.space, _FOLDER, _layout({}, survey.box, survey.scale))
        arguments = [parts], tiles, RowReducer.of(settings, survey.has_blanks), settings
        sites = job.once("sites", _GatheredSites, lambda: job.runner.map(None, _gather, *arguments)[0])
        if sites.wild is not None:
            self._warn_of(sites.wild)

        is_linear = _is_linear(settings)
        cohorts = sites.cohorts[: int(settings.anisotropy == "auto")] if is_linear else sites.cohorts
        shared = tiles, settings, source.plane, max(1, job.runner.idle_threads() // max(len(cohorts), 1))
        learnt = job.once("surfaces", list[_Learnt], lambda: job.runner.map("learn", _learn, cohorts, *shared))
        surfaces = [each.surface for each in learnt]
        if sites.outliers and survey.counted_range is not None:
            survey = replace(
                survey, rows=sites.rows, counted_range=np.clip(survey.counted_range, *np.array(sites.ranges))
            )
        group_feature = learnt[0].group_feature if learnt else None
        header = header_of(replace(self.intake, survey=survey), settings, sites.count, sites.spikes, group_feature)
        header = replace(header, is_meshless=len(source.features) <= MAX_DIMENSION)
        if not is_linear:
            held_out = _held_out(surfaces, settings.classify)
            fit = replace(header.fit, wide=surfaces, held_out=held_out, temperature=learnt[0].temperature)
            header = replace(header, fit=fit)
        counts = {"vertex": [sites.count]} | ({"outlier": [sites.outliers]} if header.fit.has_outliers else {})
        box = np.array(sites.box)
        return TiledModel(replace(tiles, layout=_layout(counts, box, self._scale(surfaces, box))), header)


def _layout(counts: dict[str, list[int]], box: Array, scale: list[float]) -> Layout:
    return Layout(scale, [], counts | {"simplex": [0]}, [(box / scale).tolist()], [], 0.0)
