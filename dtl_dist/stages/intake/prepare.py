"""All that is checked and planned before a job writes anything."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.errors import InputError, require
from dtl_dist.io.reading.vectors.given import GivenLines
from dtl_dist.io.source import Source
from dtl_dist.model.header import Header
from dtl_dist.runtime import preflight
from dtl_dist.runtime.plan import Plan
from dtl_dist.runtime.runner import Runner, current_client, logger
from dtl_dist.runtime.scratch import scratch_root
from dtl_dist.settings import Settings
from dtl_dist.stages.intake.anisotropy import learnt_scales
from dtl_dist.stages.intake.drift.removal import LearntDrift, learn_drift, less_drift
from dtl_dist.stages.intake.lines.vertices import Lines
from dtl_dist.stages.intake.survey import Scaling, Survey, take_survey
from dtl_dist.stages.job.heading import fit_of, identity_of
from dtl_dist.store.location import Location
from dtl_dist.store.model import StoredTiles
from dtl_dist.store.tiles import Layout
from dtl_dist.store.transaction import Record, refuse_unless_writable

if TYPE_CHECKING:
    from distributed import Client

_UNEVEN_RANGES = 100
_MOST_REMEMBERED = 1 << 29  # bytes


@dataclass(frozen=True)
class Prepared:
    """This is a job that has been surveyed, and found to fit its cluster."""

    source: Source
    settings: Settings
    runner: Runner
    store: Location | None
    mesh: StoredTiles | None  # to be reused
    survey: Survey
    fields: int  # the columns of Ψ; 0 for a mesh alone
    penalised: bool  # whether the penalty is evaluated: to smooth, to choose, or to fill the gaps in a target
    plan: Plan
    gpu: bool
    lines: Lines | None
    read_rows: int  # of the input itself. The survey counts those that lines add, and not those that they displace
    drift: LearntDrift | None  # which has been taken off the source's targets
    given: GivenLines

    def identity(self) -> Record:
        """Return what a resumed run must share with the interrupted one."""
        mesh = Header.of(self.mesh.header).id if self.mesh else None
        kinds = [name for name in ("breaklines", "water") if getattr(self.given, name) is not None]
        own = {"mesh": mesh, "line_heights": self.given.heights, "line_tolerance": self.given.tolerance}
        return identity_of(self.source, self.settings, self.survey, kinds) | own

    def warnings(self) -> list[str]:
        """Word all the warnings that the survey gave cause for."""
        findings = self.survey.findings
        is_scaled = self.settings.rescale or self.settings.anisotropy is not None
        messages = findings.about_input(self.source) + findings.about_degrees(self.source, is_scaled)
        if self.lines is not None and self.lines.facts.displaced_rows:
            count = self.lines.facts.displaced_rows
            messages.append(f"{count:,} readings are displaced, as they are on water or on a line with another height")
        messages += self.drift.doubts if self.drift else []
        names = self.source.features
        half = 0.5 * self.survey.box[1] - 0.5 * self.survey.box[0]
        if not is_scaled and half.max() > _UNEVEN_RANGES * half.min():
            messages.append(
                f"{names[half.argmax()]!r} spans {2 * half.max():.3g} but {names[half.argmin()]!r} only "
                f"{2 * half.min():.3g}; if their units differ or the data is that thin, "
                'consider anisotropy="auto" or rescale'
            )
        return messages

    def check_real_size(self, layout: Layout) -> None:
        """Check the plan again with the real mesh.

        The plan was for evenly spread points, and the mesh to be fitted may have turned out far larger.
        """
        if self.penalised:
            largest = int(np.add(layout.counts["simplex"], layout.counts["halo_simplex"]).max())
            actual = self.plan.with_mesh(layout.total("simplex"), largest)
            actual.check(self.runner.memory(), np.inf)


def _scaling(runner: Runner, source: Source, settings: Settings, mesh: StoredTiles | None) -> Scaling:
    if settings.anisotropy is None:
        return "range" if settings.rescale else None
    if not isinstance(settings.anisotropy, str):
        if len(settings.anisotropy) != len(source.features):
            raise InputError(f"anisotropy must have a scale for each of the {len(source.features)} features")
        return settings.anisotropy
    if mesh is not None and Header.of(mesh.header).settings.anisotropy is not None:
        return mesh.layout.scale
    if not source.targets:
        raise InputError("anisotropy can be learnt only with a target; for a mesh alone, give the scales")
    return learnt_scales(runner, source, settings.duplicates)


def _refuse_lines(source: Source, settings: Settings, given: GivenLines, mesh: StoredTiles | None) -> bool:
    """Tell whether the job has breaklines or water, and raise if it cannot."""
    mesh_has_lines = mesh is not None and Header.of(mesh.header).breaklines is not None
    if not given.has_shapes and not mesh_has_lines:
        if given.heights is not None or given.tolerance is not None:
            raise InputError(
                "--line-heights and --line-tolerance are for --breaklines or --water, and neither is given"
            )
        return False
    if len(source.features) != 2:
        raise InputError(f"breaklines are for a 2-D model, and this one has {len(source.features)} features")
    if settings.classify:
        raise InputError("breaklines are for regression: class labels have no heights and no creases")
    if mesh is not None and not mesh_has_lines:
        raise InputError(f"the mesh in {mesh.location} was made without breaklines; make it again with them")
    require("shapely", "vector")
    return True


def other_sites(mesh: StoredTiles) -> InputError:
    """Make the error for rows that are not those of a mesh."""
    return InputError(
        f"the rows to fit do not have the sites of the mesh in {mesh.location}: "
        "the input differs, or rows were skipped for a missing target or, with lam 0, for a weight of 0"
    )


def _suits(mesh: StoredTiles, lines: Lines | None, rows: int) -> bool:
    """Only with a target is it known which lines are contours, and which polygons are lakes. Those change the sites."""
    header = Header.of(mesh.header)
    if lines is None and header.breaklines is None and header.contour_rows is None:
        return True
    if header.rows != rows and header.breaklines is not None and header.contour_rows is None:
        raise other_sites(mesh)
    return lines is not None and header.breaklines is not None and header.breaklines.digest == lines.facts.digest


def prepare(
    source: Source,
    settings: Settings,
    store: Location | None = None,
    client: Client | None = None,
    mesh: StoredTiles | None = None,
    given: GivenLines | None = None,
) -> Prepared:
    """Check the workers, survey the input and plan the job. Raise if it cannot run."""
    given = given or GivenLines()
    source = replace(source, drops_weightless=settings.lam == 0)
    runner = Runner(current_client(client), settings.n_jobs)
    if source.files and runner.client is None:
        source = source.remembering(min(runner.memory().total // 10, _MOST_REMEMBERED))
    if store is not None:
        refuse_unless_writable(store, settings.overwrite, settings.resume)
    has_lines = _refuse_lines(source, settings, given, mesh)
    preflight.check_workers(runner)
    preflight.check_inputs(runner, [*source.files, *source.rasters.values()])
    gpus = preflight.choose_device(runner, settings.device) if source.targets else []

    scaling = _scaling(runner, source, settings, mesh)
    limits = settings.tile_size, store is not None, min(gpus, default=None)
    survey = take_survey(runner, source, scaling, *limits)
    drift = None
    if source.covariates:
        drift = learn_drift(runner, source, survey, settings.duplicates)
        source = less_drift(source, drift.drift)
        scaling = _scaling(runner, source, settings, mesh)
        survey = replace(take_survey(runner, source, scaling, *limits), findings=survey.findings)
    if mesh is not None and mesh.layout.scale != survey.scale:
        raise InputError(
            f"the mesh in {mesh.location} was made from other features or with another rescale or anisotropy"
        )
    read_rows, lines = survey.rows, None
    if has_lines or (survey.has_lines and len(source.features) == 2):
        from dtl_dist.stages.intake.lines.adding import LineJob
        from dtl_dist.stages.intake.lines.asked import with_lines

        survey, lines = with_lines(
            LineJob(runner, source, survey, settings, drift.drift if drift else None), given, mesh
        )
    if mesh is not None and not _suits(mesh, lines, read_rows):
        logger.info("with this target the lines have other vertices than in %s, so it is made again", mesh.location)
        mesh = None
    if mesh is not None:
        preflight.check_visible(runner, mesh.location)
        survey = replace(survey, tiling=mesh.layout.tiling)

    fields = fit_of(source, survey).fields
    in_memory = store is None and runner.client is None
    penalised = bool(fields and (settings.needs_stencil or survey.has_gaps))
    memory = runner.memory()
    plan = Plan.of(survey.rows, len(source.features), len(survey.tiling), fields, penalised, in_memory).within(memory)
    plan = replace(plan, added=lines.facts.added_vertices if lines else 0)
    free_disk = np.inf if in_memory or settings.resume else (store or Location(scratch_root())).free_bytes()
    plan.check(memory, free_disk)
    if gpus and penalised:
        plan.check_devices(gpus)
    return Prepared(
        source,
        settings,
        runner,
        store,
        mesh,
        survey,
        fields,
        penalised,
        plan,
        bool(gpus),
        lines,
        read_rows,
        drift,
        given,
    )
