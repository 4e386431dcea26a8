import naive
import numpy as np
import pytest
from scipy.optimize import minimize
from support import by_site, noisy

import dtl_dist as dtl
from dtl_dist.numerics.objective import curvature
from dtl_dist.numerics.objective.stencil import build_stencil


def penalty_and_gradient(stencil, psi, tilt):
    p = stencil.corners.shape[1] - 1
    sums, gradient = np.empty((len(psi), curvature.row_width(p))), np.empty(len(psi))
    tilts = np.empty(stencil.corners.shape)
    curvature.sum_normals(stencil.corners, stencil.slopes, psi, tilt, tilts, sums, (0,) * p)
    penalty = (stencil.ceiling - stencil.coefficient * (sums**2).sum(axis=1)).sum()
    curvature.penalty_gradient(
        stencil.corners, stencil.slopes, stencil.coefficient, tilt, tilts, sums, gradient, (0,) * p
    )
    return penalty, gradient


@pytest.mark.parametrize(("p", "n"), [(1, 20), (2, 40), (3, 25), (4, 14), (5, 11), (6, 11)])
@pytest.mark.parametrize("weighted", [False, True])
def test_penalty_and_gradient_match_the_formula(p, n, weighted):
    X, psi = noisy(n, p)
    mesh = dtl.triangulate(X)
    points, simplices, tilt = mesh.points, mesh.simplices, 0.3 if weighted else 1.0
    table = naive.pairs(simplices)

    def formula(values):
        if weighted:
            return naive.weighted_penalty(points, simplices, values, tilt)
        return naive.paper_penalty(points, simplices, values, table)

    value, gradient = penalty_and_gradient(build_stencil(points, simplices, weighted), psi, tilt)
    assert value == pytest.approx(formula(psi), rel=1e-10)
    differences = [(formula(psi + step) - formula(psi - step)) / 2e-7 for step in 1e-7 * np.eye(n)]
    np.testing.assert_allclose(gradient, differences, atol=1e-6 * np.abs(gradient).max())


@pytest.mark.parametrize(("n", "p", "lam", "seed"), [(30, 2, 0.1, 0), (30, 2, 2, 1), (40, 2, 0.5, 2), (20, 3, 0.3, 3)])
@pytest.mark.slow
def test_the_papers_objective_is_within_a_percent_of_lbfgs(n, p, lam, seed):
    X, y = noisy(n, p, seed)
    model, start = (
        dtl.DTLRegressor(lam=lam, curvature="paper").fit(X, y),
        dtl.DTLRegressor(lam=0).fit(X, y).psi_,
    )
    points, simplices = model.mesh_.points, model.mesh_.simplices
    table = naive.pairs(simplices)

    def objective(psi):
        return ((psi - start) ** 2).sum() + lam * naive.paper_penalty(points, simplices, psi, table)

    assert objective(model.psi_) <= 1.01 * minimize(objective, start, method="L-BFGS-B").fun
    assert model.history_["loss"][-1] + lam * model.history_["penalty"][-1] == pytest.approx(objective(model.psi_))


def test_the_weighted_fit_is_a_minimum_of_its_objective():
    X, y = noisy(40)
    model, observed = dtl.DTLRegressor(lam=5, tol=1e-9).fit(X, y), dtl.DTLRegressor(lam=0).fit(X, y).psi_
    (noise,), (tilt,) = model._model.header.fit.noise, model._model.header.fit.tilt

    def objective(psi):
        return (((psi - observed) / noise) ** 2).sum() + 5 * naive.weighted_penalty(
            model.mesh_.points, model.mesh_.simplices, psi, tilt
        )

    least = objective(model.psi_)
    assert all(objective(model.psi_ + sign * step) > least for step in 1e-5 * np.eye(40)[::4] for sign in (1, -1))


@pytest.mark.parametrize("p", [2, 3])
def test_curvature_is_the_papers_mean_angle(p):
    X, y = noisy(80, p)
    model = dtl.DTLRegressor(lam=0, rescale=True).fit(X * np.arange(1, p + 1), y)
    np.testing.assert_allclose(
        model.curvature_, naive.mean_angles(model.mesh_.points, model.mesh_.simplices, model.psi_), atol=1e-7
    )
    tiled = dtl.DTLRegressor(lam=0, rescale=True, tile_size=16).fit(X * np.arange(1, p + 1), y)
    assert np.array_equal(by_site(tiled, "curvature_"), by_site(model, "curvature_"))
