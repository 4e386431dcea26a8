"""The penalty in single precision, which large levels take where it is safe."""

import numpy as np
import pytest
from support import by_site, lattice, noisy, shuffled

import dtl_dist as dtl
from dtl_dist.stages.fitting import descent
from dtl_dist.stages.fitting.tuning import Singles

X, Y = noisy(5000)


@pytest.fixture
def in_singles(monkeypatch):
    """Lets any level take single precision. Returns a function that fits, and tells whether the finest level did."""
    types, build = [], descent.build_stencil

    def noted(*arguments):
        stencil = build(*arguments)
        types.append(stencil.slopes.dtype)
        return stencil

    def run(points, values, **options):
        with monkeypatch.context() as patch:
            patch.setattr(Singles, "fewest_sites", 0)
            patch.setattr(descent, "build_stencil", noted)
            return dtl.DTLRegressor(**options).fit(points, values), types[-1] == np.float32

    return run


def turned_lattice():
    """Rounding lines its hull with slivers."""
    return lattice(70, 70) @ np.array([[0.6, 0.8], [-0.8, 0.6]]) / 70


@pytest.mark.parametrize(
    ("points", "values", "options"),
    [
        (X, Y, {"lam": 30}),
        (X, Y, {"lam": 1e5}),
        (X, Y, {"lam": 30, "loss": "absolute"}),
        (1e-25 * X, 1e12 * Y, {"lam": 30}),
        (1e25 * X, Y + 1e7, {"lam": 30}),
        (turned_lattice(), Y[:4900], {"lam": 30}),
        (*noisy(3000, 1), {"lam": 30}),
        (*noisy(2000, 3), {"lam": 30}),
    ],
)
def test_the_fit_is_that_in_doubles_to_well_within_its_tolerance(points, values, options, in_singles):
    exact = dtl.DTLRegressor(**options).fit(points, values)
    model, did = in_singles(points, values, **options)
    noise = exact._model.header.fit.noise[0]
    assert did and 0 < np.abs(model.psi_ - exact.psi_).max() < 1e-3 * noise
    np.testing.assert_allclose(model.history_["penalty"][-1], exact.history_["penalty"][-1], rtol=1e-3)


def test_the_bits_do_not_depend_on_tiles_or_row_order(in_singles):
    whole, _ = in_singles(X, Y, lam=30)
    tiled, did = in_singles(*shuffled(X, Y), lam=30, tile_size=700)
    assert did and np.array_equal(by_site(whole), by_site(tiled))


@pytest.mark.parametrize(
    ("points", "values", "options"),
    [
        (X, Y, {"curvature": "paper", "max_iter": 20}),
        (X, Y, {"tol": 1e-7, "max_iter": 20}),
        (np.vstack([X[:-50], 0.5 + 1e-11 * X[-50:]]), Y, {}),
        (X, np.r_[Y[:-1], 1e9], {}),
    ],
    ids=["the paper's penalty", "a fine tolerance", "a tiny cluster", "a wild reading"],
)
def test_doubles_are_kept_where_singles_are_not_safe(points, values, options, in_singles):
    assert not in_singles(points, values, lam=1, tile_size=2000, **options)[1]
