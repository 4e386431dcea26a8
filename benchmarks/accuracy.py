"""RMSE of the default model beside its peers:  python benchmarks/accuracy.py [part of a case's name ...]

k-NN and the spline are tuned on the test answers, which favours them.
"""

import sys
import time
import warnings

import numpy as np
from cases import DATA, REAL, SYNTHETIC
from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
from scipy.spatial import Delaunay, QhullError, cKDTree
from sklearn.ensemble import HistGradientBoostingRegressor

import dtl_dist as dtl
from dtl_dist.errors import DataWarning


def rmse(prediction, truth):
    return float(np.sqrt(np.mean((prediction - truth) ** 2)))


def linear(X, y, queries):
    order = np.lexsort(np.round(queries / np.ptp(X, axis=0) * 100).T)  # SciPy walks from the last query
    prediction = np.empty(len(queries))
    try:
        mesh = Delaunay(X)
    except QhullError:
        print("Qhull failed on these sites; joggling them", file=sys.stderr)
        mesh = Delaunay(X, qhull_options="QJ")
    prediction[order] = LinearNDInterpolator(mesh, y)(queries[order])
    outside = np.isnan(prediction)
    prediction[outside] = y[cKDTree(X).query(queries[outside])[1]]
    return prediction


def best_knn(X, y, queries, truth):
    most, tree = min(len(X), 3000, int(2 * np.sqrt(len(X)))), cKDTree(X)
    squares = np.zeros(most)
    for rows in np.array_split(np.arange(len(queries)), 20):
        means = y[tree.query(queries[rows], most, workers=-1)[1]].cumsum(axis=1) / np.arange(1, most + 1)
        squares += ((means - truth[rows, None]) ** 2).sum(axis=0)
    return float(np.sqrt(squares.min() / len(queries)))


def best_spline(X, y, queries, truth):
    """With 100 neighbours, and smoothing chosen on 2,000 of the queries."""
    spacing = np.median(cKDTree(X).query(queries, 5)[0][:, -1])

    def score(smoothing, rows):
        try:
            spline = RBFInterpolator(X / spacing, y, neighbors=100, smoothing=smoothing)
            return rmse(spline(queries[rows] / spacing), truth[rows])
        except np.linalg.LinAlgError:
            return np.nan

    candidates = 10.0 ** np.arange(-3, 4)
    scores = np.nan_to_num([score(smoothing, slice(2000)) for smoothing in candidates], nan=np.inf)
    return score(candidates[np.argmin(scores)], slice(None))


def peers(X, y, queries, truth, options):
    centre, scale = X.mean(axis=0), np.ptp(X, axis=0) if options.get("rescale") else 1.0
    X, queries = (X - centre) / scale, (queries - centre) / scale
    loss = f"{options.get('loss', 'squared')}_error"
    boosting = HistGradientBoostingRegressor(loss=loss, max_iter=500, random_state=0).fit(X, y)
    return [
        rmse(linear(X, y, queries), truth),
        best_knn(X, y, queries, truth),
        rmse(boosting.predict(queries), truth),
        best_spline(X, y, queries, truth),
    ]


def timed_fit(X, y, **options):
    start = time.perf_counter()
    return dtl.DTLRegressor(**options).fit(X, y), time.perf_counter() - start


def main(words):
    warnings.simplefilter("ignore", DataWarning)
    if not DATA.exists():
        print(f"skipping the real data: {DATA} is absent", file=sys.stderr)
    print("| Case | DTL | Linear | k-NN | Boosting | Spline | DTL / best of linear, k-NN | λ | Search cost |")
    print("|---|---|---|---|---|---|---|---|---|")
    for name, load in (SYNTHETIC | (REAL if DATA.exists() else {})).items():
        if words and not any(word in name for word in words):
            continue
        X, y, queries, truth, options = case = load()
        timed_fit(np.random.default_rng(0).random((60, X.shape[1])), y[:60])  # loads the kernels
        model, searching = timed_fit(X, y, **options)
        fixed = timed_fit(X, y, lam=model.lam_ or 1, **options)[1]
        errors = [rmse(model.predict(queries), truth), *peers(*case)]
        cells = [f"{error:.4g}" for error in errors]
        cells += [f"{errors[0] / min(errors[1:3]):.2f}", f"{model.lam_:.2g}", f"{searching / fixed:.1f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
