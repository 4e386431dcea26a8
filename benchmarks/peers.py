"""Other ways to the same surface. Each gives its lowest RMSE over settings that are tuned on the test answers."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
from scipy.spatial import Delaunay, QhullError, cKDTree
from sklearn.ensemble import HistGradientBoostingRegressor

MOST_GMT_CELLS = 3_000_000


def rmse(prediction, truth):
    return float(np.sqrt(np.mean((prediction - truth) ** 2)))


def or_nearest(prediction, case):
    missing = ~np.isfinite(prediction)
    prediction[missing] = case.y[cKDTree(case.X).query(case.queries[missing])[1]]
    return rmse(prediction, case.truth)


def linear(case):
    order = np.lexsort(np.round(case.queries / np.ptp(case.X, axis=0) * 100).T)  # SciPy walks from the last query
    prediction = np.empty(len(case.queries))
    try:
        mesh = Delaunay(case.X)
    except QhullError:
        mesh = Delaunay(case.X, qhull_options="QJ")
    prediction[order] = LinearNDInterpolator(mesh, case.y)(case.queries[order])
    return or_nearest(prediction, case)


def knn(case):
    most = min(len(case.X), 3000, int(2 * np.sqrt(len(case.X))))
    tree = cKDTree(case.X)
    squares = np.zeros(most)
    for rows in np.array_split(np.arange(len(case.queries)), 20):
        means = case.y[tree.query(case.queries[rows], most)[1]].cumsum(axis=1) / np.arange(1, most + 1)
        squares += ((means - case.truth[rows, None]) ** 2).sum(axis=0)
    return float(np.sqrt(squares.min() / len(case.queries)))


def boosting(case):
    loss = f"{case.options.get('loss', 'squared')}_error"
    model = HistGradientBoostingRegressor(loss=loss, max_iter=500, random_state=0).fit(case.X, case.y)
    return rmse(model.predict(case.queries), case.truth)


def spline(case):
    """SciPy's thin plate on 100 neighbours, with its smoothing chosen on 2,000 of the queries."""
    spacing = np.median(cKDTree(case.X).query(case.queries, 5)[0][:, -1])

    def score(smoothing, rows):
        try:
            model = RBFInterpolator(case.X / spacing, case.y, neighbors=100, smoothing=smoothing)
            return rmse(model(case.queries[rows] / spacing), case.truth[rows])
        except np.linalg.LinAlgError:
            return np.nan

    candidates = 10.0 ** np.arange(-3, 4)
    scores = np.nan_to_num([score(smoothing, slice(2000)) for smoothing in candidates], nan=np.inf)
    return score(candidates[np.argmin(scores)], slice(None))


def natural_neighbour(case):
    """startinpy's, with Sibson's weights or Laplace's."""
    import startinpy

    if case.X.shape[1] != 2:
        return np.nan
    sites, site_of = np.unique(case.X, axis=0, return_inverse=True)
    means = np.bincount(site_of, case.y) / np.bincount(site_of)
    strips = np.floor(sites[:, 1] / np.ptp(sites[:, 1]) * np.sqrt(len(sites)) / 4)
    mesh = startinpy.DT()
    mesh.snap_tolerance = 1e-12
    mesh.insert(np.column_stack([sites, means])[np.lexsort((sites[:, 0], strips))])
    methods = ({"method": "NNI"}, {"method": "Laplace"})
    return min(or_nearest(np.array(mesh.interpolate(method, case.queries)), case) for method in methods)


def kriging(case):
    """GPBoost's Vecchia approximation. Each Matérn covariance is fitted by likelihood on the middle 5,000 rows."""
    import gpboost

    if case.X.shape[1] != 2:
        return np.nan
    middle = np.argsort(np.linalg.norm(case.X - np.median(case.X, axis=0), axis=1))[:5000]
    spread = np.random.default_rng(0).permutation(len(case.X))[:2000]
    rows = np.union1d(middle, spread)
    y = case.y - case.y.mean()
    scores = []
    for shape in (0.5, 1.5):
        options = {"cov_function": "matern", "cov_fct_shape": shape, "gp_approx": "vecchia", "num_neighbors": 20}
        sample = gpboost.GPModel(gp_coords=case.X[rows], **options).fit(y[rows])
        whole = gpboost.GPModel(gp_coords=case.X, **options)
        whole.set_prediction_data(num_neighbors_pred=40)
        parameters = np.asarray(sample.get_cov_pars()).ravel()[:3]
        found = whole.predict(y=y, gp_coords_pred=case.queries, cov_pars=parameters)["mu"]
        scores.append(rmse(found + case.y.mean(), case.truth))
    return min(scores)


def gmt(folder, *arguments, feed=None):
    return subprocess.run(["gmt", *arguments], cwd=folder, input=feed, capture_output=True, check=True).stdout


def gmt_surface(case):
    """``blockmean | surface`` on cells of half the usual distance to the nearest site, at three tensions."""
    if case.X.shape[1] != 2 or not shutil.which("gmt"):
        return np.nan
    both = np.vstack([case.X, case.queries])
    sites = np.unique(case.X, axis=0)
    nearest = np.median(cKDTree(sites).query(sites, 2)[0][:, 1])
    cell = max(nearest / 2, np.sqrt(np.ptp(both, axis=0).prod() / MOST_GMT_CELLS))
    width, height = 64 * np.ceil(np.ptp(both, axis=0) / cell / 64)  # its multigrid needs sizes with many factors
    grid = [f"-R0/{width:.0f}/0/{height:.0f}", "-I1", "-bi3d"]
    table = np.column_stack([(case.X - both.min(axis=0)) / cell, case.y - case.y.mean()])
    queries = ((case.queries - both.min(axis=0)) / cell).tobytes()
    scores = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "means").write_bytes(gmt(folder, "blockmean", *grid, "-bo3d", feed=table.tobytes()))
        for tension in (0, 0.25, 0.75):
            gmt(folder, "surface", "means", *grid, f"-T{tension}", "-Gsurface.nc")
            found = gmt(folder, "grdtrack", "-Gsurface.nc", "-bi2d", "-bo3d", "-N", feed=queries)
            scores.append(or_nearest(np.frombuffer(found)[2::3] + case.y.mean(), case))
    return min(scores)


PEERS = {
    "Linear": linear,
    "k-NN": knn,
    "Boosting": boosting,
    "Spline": spline,
    "Natural": natural_neighbour,
    "Kriging": kriging,
    "GMT": gmt_surface,
}
