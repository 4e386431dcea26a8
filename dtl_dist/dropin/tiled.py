"""Linear interpolation of Dask or Zarr points, which may not fit in memory: by the tiled engine."""

import dask.array as da
import numpy as np

from dtl_dist.io.reading.arrays import MaybeLazy, array_source
from dtl_dist.model.tiled import TiledModel
from dtl_dist.settings import Settings
from dtl_dist.stages.intake.intake import Request
from dtl_dist.stages.job.on_mesh import MeshJob
from dtl_dist.stages.prediction.evaluate import Evaluator, evaluate_lazily
from dtl_dist.stages.prediction.quantities import Predictions
from dtl_dist.stages.prediction.surfaces.choice import surface_of


def build_tiled(points: MaybeLazy, values: MaybeLazy, rescale: bool) -> TiledModel:
    """Build a linear model of lazy points.

    ``values`` is (rows, fields). The engine takes none that are missing, so more columns say where those are.
    """
    columns = da.concatenate([values.real, values.imag], axis=1) if values.dtype.kind == "c" else da.asarray(values)
    is_missing = ~da.isfinite(columns)
    both = da.concatenate([da.where(is_missing, 0.0, columns), is_missing], axis=1)
    return MeshJob.of(Request.of(array_source(points, both), Settings(lam=0, rescale=rescale))).run()


def evaluate_tiled(model: TiledModel, queries: MaybeLazy, is_complex: bool) -> tuple[MaybeLazy, MaybeLazy]:
    """Return the values (queries, fields), and which queries are outside the hull."""
    evaluator = Evaluator(surface_of(model, outside="nan"), Predictions())
    both = (
        evaluator(queries, model.runner()) if isinstance(queries, np.ndarray) else evaluate_lazily(evaluator, queries)
    )
    half = both.shape[1] // 2
    columns = np.where(both[:, half:] > 0, np.nan, both[:, :half])
    values = columns[:, : half // 2] + 1j * columns[:, half // 2 :] if is_complex else columns
    return values, np.isnan(both[:, 0])
