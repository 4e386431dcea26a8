"""The job that suits a request."""

from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION
from dtl_dist.stages.intake.intake import Request
from dtl_dist.stages.job.meshless import MeshlessJob
from dtl_dist.stages.job.on_mesh import MeshJob
from dtl_dist.stages.job.planned import PlannedJob


def plan_job(request: Request) -> PlannedJob:
    """Check, survey and plan a job, on a mesh if its features allow one. Nothing is written."""
    return (MeshJob if len(request.source.features) <= MAX_DIMENSION else MeshlessJob).of(request)
