"""A quantity is written once, and serves any model and any output."""

import numpy as np
import pytest
from support import noisy

import dtl_dist as dtl
from dtl_dist.stages.prediction.evaluate import Evaluator
from dtl_dist.stages.prediction.grids.grid import Grid
from dtl_dist.stages.prediction.grids.gridding import Gridder, chunks_of, lazy_grid
from dtl_dist.stages.prediction.quantities import Gradients
from dtl_dist.stages.prediction.surfaces.choice import surface_of
from dtl_dist.stages.prediction.tables.answers import added_columns


@pytest.mark.parametrize("classify", [False, True])
def test_slopes_stay_slopes_in_tables_and_grids(classify):
    X, y = noisy(200)
    fitted = dtl.DTLClassifier(lam=1).fit(X, y > 0.5) if classify else dtl.DTLRegressor(lam=1).fit(X, y)
    evaluator = Evaluator(surface_of(fitted._model), Gradients())
    columns = added_columns(evaluator, evaluator(X / 2))
    assert list(columns) == ["slope_x0", "slope_x1"] and np.array_equal(
        columns["slope_x1"], fitted.gradient(X / 2)[:, 1]
    )
    grid = Grid.of(fitted._model, 0.5, (0, 0, 1, 1), None)
    band = lazy_grid(Gridder(evaluator, grid), chunks_of(grid, fitted._model, None))["slope_x0"]
    assert band.long_name == "slope of y" and band.values[0, 0] == fitted.gradient([[0.25, 0.75]])[0, 0]
