"""The one seam between models on a mesh and those with too many features for one."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION
from dtl_dist.runtime.runner import Runner, current_client

if TYPE_CHECKING:
    from distributed import Client

    from dtl_dist.io.reading.vectors.given import GivenLines
    from dtl_dist.io.source import Source
    from dtl_dist.settings import Settings
    from dtl_dist.stages.intake.prepare import Prepared
    from dtl_dist.stages.job.meshless import WideJob
    from dtl_dist.store.location import Location
    from dtl_dist.store.model import StoredTiles


def plan_fit(
    source: Source, settings: Settings, store: Location | None, client: Client | None,
    mesh: StoredTiles | None = None, lines: GivenLines | None = None,
) -> Prepared | WideJob:  # fmt: skip
    """Check, survey and plan a job. Nothing is written."""
    if len(source.features) <= MAX_DIMENSION:
        from dtl_dist.stages.intake.prepare import prepare

        return prepare(source, settings, store, client, mesh, lines)
    from dtl_dist.stages.job.meshless import WideJob

    runner = Runner(current_client(client), settings.n_jobs)
    return WideJob.of(source, settings, runner, store, mesh is not None, lines is not None and lines.has_shapes)


def run_fit(job: Prepared | WideJob) -> TiledModel:
    """Run what ``plan_fit`` gave."""
    from dtl_dist.stages.intake.prepare import Prepared
    from dtl_dist.stages.job.on_mesh import build

    return build(job) if isinstance(job, Prepared) else job.run()
