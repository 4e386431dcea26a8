import numpy as np
import pytest
from support import rmse, same_mesh, shuffled, uniform

import dtl_dist as dtl
from dtl_dist.errors import DataWarning


def ridges(X):
    return np.sin(30 * X[:, 0]) * np.cos(3 * X[:, 1])


@pytest.mark.slow
def test_learnt_scales_find_the_slow_axis_whatever_its_unit_and_the_row_order():
    X = uniform(1500)
    queries = 0.05 + 0.9 * uniform(1000, 2, 1)
    model = dtl.DTLRegressor(lam=0, anisotropy="auto").fit(X * [1, 1024], ridges(X))
    assert 4 < model.anisotropy_[1] / model.anisotropy_[0] / 1024 < 30
    by_range = dtl.DTLRegressor(lam=0, rescale=True).fit(X, ridges(X))
    error = rmse(model.predict(queries * [1, 1024]), ridges(queries))
    assert error < 0.5 * rmse(by_range.predict(queries), ridges(queries))
    again = dtl.DTLRegressor(lam=0, anisotropy="auto", tile_size=400).fit(*shuffled(X, ridges(X)))
    assert np.array_equal(again.anisotropy_ * [1, 1024], model.anisotropy_)


def test_given_scales_divide_the_features_and_are_stored(tmp_path):
    X = uniform(300)
    dtl.DTLRegressor(lam=0, anisotropy=[0.25, 4], store=tmp_path / "model").fit(X, ridges(X))
    model = dtl.load(tmp_path / "model")
    plain = dtl.DTLRegressor(lam=0).fit(X / [0.25, 4], ridges(X))
    assert model.anisotropy_.tolist() == [0.25, 4] and plain.anisotropy_ is None
    assert np.array_equal(model.predict(X[:, ::-1]), plain.predict(X[:, ::-1] / [0.25, 4]))
    assert not same_mesh(model.mesh_, dtl.triangulate(X))


@pytest.mark.parametrize("scales", [[1], [1, 0], [1, np.inf], "learn"])
def test_bad_scales_are_refused(scales):
    with pytest.raises(ValueError, match="anisotropy"):
        dtl.DTLRegressor(anisotropy=scales).fit(uniform(50), np.arange(50))


def test_the_warning_about_ranges_suggests_it():
    with pytest.warns(DataWarning, match='anisotropy="auto"'):
        dtl.DTLRegressor(lam=0).fit(uniform(50) * [1, 1000], np.arange(50))
