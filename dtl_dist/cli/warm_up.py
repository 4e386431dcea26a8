"""Fill the cache of kernels, by running a small job of each kind."""

from __future__ import annotations

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.cli.options import Options
from dtl_dist.errors import InputError
from dtl_dist.numerics import rehearsals
from dtl_dist.numerics.geometry.triangulate import MAX_DIMENSION
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.runtime.runner import Runner, logger
from dtl_dist.settings import MOST_FEATURES
from dtl_dist.stages.fitting.tuning import Singles

if TYPE_CHECKING:
    from distributed import Client


def _run_wide_jobs(X: Array) -> None:
    from dtl_dist.estimators import DTLRegressor

    DTLRegressor(outside="nan", n_jobs=1).fit(X, np.sin(3 * X).sum(axis=1)).predict(X)


def _run_small_jobs(p: int) -> int:
    from dtl_dist.estimators import DTLRegressor
    from dtl_dist.interpolate import griddata
    from dtl_dist.spatial import Delaunay

    warnings.simplefilter("ignore")
    X = np.random.default_rng(0).random((60, p))
    if p > MAX_DIMENSION:
        _run_wide_jobs(X)
        return p
    y = np.sin(3 * X).sum(axis=1)
    model = DTLRegressor(lam=1, interpolation="smooth", outside="extrapolate", max_iter=1, tile_size=40, n_jobs=1).fit(
        X, y
    )
    model.mesh_.validate()
    model.predict(1.5 * X, return_std=True)
    model.gradient(X)
    model.set_params(outside="nearest").predict(1.5 * X)
    DTLRegressor(lam=0, interpolation="linear").fit(X, y).predict(X)
    DTLRegressor(lam=0, anisotropy="auto", outliers="drop", n_jobs=1).fit(X, y)
    DTLRegressor(lam=0, interpolation="smooth").fit(X, X[:, 0]).predict(X)  # a plane has patches with a trend
    rehearsals.quadratics(p)  # which so few sites never try
    if p <= 3:  # beyond that, hardly any level is large enough for single precision
        Singles.fewest_sites = 0  # this process ends with the warm-up
        DTLRegressor(lam=1, max_iter=1).fit(X, y)
    for method in ("linear", "nearest", "cubic")[: 3 if p <= 2 else 2]:
        griddata(X, y, 1.5 * X, method)
    Delaunay(X).transform  # noqa: B018
    return p


def compile_kernels(options: Options, _client: Client | None) -> None:
    """Fill the cache for the chosen dimensions. Numba compiles on one thread, so each dimension gets a process."""
    dimensions = sorted(set(options.get("dimensions", [2, 3])), reverse=True)
    if dimensions[0] > MOST_FEATURES:
        raise InputError(f"dimensions run from 1 to {MOST_FEATURES}, not to {dimensions[0]}")
    with ProcessPoolExecutor(min(len(dimensions), Runner().threads), mp_context=get_context("spawn")) as pool:
        for p in pool.map(_run_small_jobs, dimensions):
            logger.info("the kernels for %s-D are in the cache", p)
