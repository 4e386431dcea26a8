"""Compile the kernels of the given dimensions on all cores, so that tests and their workers find them cached."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np


def compile_for(p):
    import dtl_dist as dtl

    warnings.simplefilter("ignore")
    X = np.random.default_rng(0).random((40, p))
    model = dtl.DTLRegressor(lam=1, max_iter=1, tile_size=30).fit(X, X[:, 0])
    model.mesh_.validate()
    model.predict(2 * X)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        list(pool.map(compile_for, map(int, sys.argv[1:])))
