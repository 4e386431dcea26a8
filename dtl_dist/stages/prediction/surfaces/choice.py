"""The surface that suits a model."""

from dtl_dist.model.tiled import TiledModel
from dtl_dist.stages.prediction.surfaces.interface import Surface
from dtl_dist.stages.prediction.surfaces.meshless import MeshlessSurface
from dtl_dist.stages.prediction.surfaces.on_mesh import MeshSurface


def surface_of(
    model: TiledModel, outside: str = "nearest", max_edge: float | None = None, gpu: bool = False
) -> Surface:
    """Make a model's surface. Nothing is read yet."""
    return (MeshSurface if model.header.has_mesh else MeshlessSurface)(model, outside, max_edge, gpu)
