"""Tables of over six features, beside other learners:  python benchmarks/tables.py [accuracy | speed | batch]"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from cases import DATA
from measure import row, timed, uniform
from scipy.optimize import linprog
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import dtl_dist as dtl
from dtl_dist.cli import main
from dtl_dist.numerics.geometry.meshless.simplex import SimplexFinder, distinct_rows

SEED = 21


def published(name):
    table = pd.read_csv(DATA / name)
    is_test = table.pop("test").to_numpy() == 1
    y = table.pop("target").to_numpy()
    return table.to_numpy()[~is_test], y[~is_test], table.to_numpy()[is_test], y[is_test]


def borehole(count=2000):
    """The flow of water through a borehole (Morris, Mitchell and Ylvisaker 1993)."""
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    X = low + (np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]) - low) * uniform(count + 1000, 8, SEED)
    radius, reach, upper, high, lower, deep, length, conductivity = X.T
    spread = np.log(reach / radius)
    y = 2 * np.pi * upper * (high - deep)
    y /= spread * (1 + 2 * length * upper / (spread * radius**2 * conductivity) + upper / lower)
    return X[:count], y[:count], X[count:], y[count:]


def friedman(count=5000, p=10):
    X, y = datasets.make_friedman1(count + 1000, p, noise=1.0, random_state=SEED)
    return X[:count], y[:count], X[count:], y[count:]


def rmse(a, b):
    return float(np.sqrt(np.mean((a - b) ** 2)))


def accuracy():
    row("Table", "DTL", "Peer", "DTL / peer", "Cover, %")
    row(*["---"] * 5)
    files = {"Concrete": "concrete.csv", "Energy": "energy.csv", "Protein": "protein.csv.xz"} if DATA.exists() else {}
    cases = {name: published(file) for name, file in files.items()}
    cases |= {"Borehole, 2,000": borehole(), "Friedman 1, 5,000": friedman(), "Friedman 1 in 40-D": friedman(p=40)}
    for name, (X, y, queries, truth) in cases.items():
        mean, std = dtl.DTLRegressor().fit(X, y).predict(queries, return_std=True)
        theirs = rmse(HistGradientBoostingRegressor(max_iter=400, random_state=0).fit(X, y).predict(queries), truth)
        ours, cover = rmse(mean, truth), 100 * np.mean(np.abs(mean - truth) <= 1.96 * std)
        row(name, f"{ours:.3g}", f"boosting {theirs:.3g}", f"{ours / theirs:.2f}", f"{cover:.1f}")

    folds = KFold(5, shuffle=True, random_state=SEED)
    X, y = datasets.load_diabetes(return_X_y=True)
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3, 13)))
    ours, theirs = (rmse(cross_val_predict(each, X, y, cv=folds), y) for each in (dtl.DTLRegressor(), ridge))
    row("Diabetes", f"{ours:.3g}", f"ridge {theirs:.3g}", f"{ours / theirs:.2f}", "")
    for name, load in (("Wine", datasets.load_wine), ("Breast cancer", datasets.load_breast_cancer)):
        X, y = load(return_X_y=True)
        models = dtl.DTLClassifier(), make_pipeline(StandardScaler(), SVC())
        ours, theirs = (100 * np.mean(cross_val_predict(each, X, y, cv=folds) == y) for each in models)
        row(f"{name}, % right", f"{ours:.1f}", f"SVM {theirs:.1f}", "", "")


def one_simplex(count, p, total=300):
    sites = distinct_rows(uniform(count, p)).sites
    finder = SimplexFinder(sites)
    inner = sites[np.random.default_rng(1).integers(0, count, (total, 3))].mean(axis=1)
    for kind, queries in (("uniform", uniform(total, p, 1)), ("in the hull", inner)):
        seconds, found = timed(lambda queries=queries: finder.find(queries), 3)
        equations = np.vstack([sites.T, np.ones(count)]), np.r_[queries[0], 1]
        theirs, _ = timed(lambda: linprog(((sites - queries[0]) ** 2).sum(axis=1), None, None, *equations))  # noqa: B023
        case = f"A simplex among {count:,} sites in {p}-D, {kind}: {found.is_inside.mean():.0%} inside"
        row(case, f"{1000 * seconds / total:.2f} ms", f"HiGHS {1000 * theirs:.0f} ms")


def batch(count=1_000_000):
    from workers import workers

    with tempfile.TemporaryDirectory() as name, workers(2) as client:
        folder = Path(name)
        X, y, *_ = friedman(100_000)
        dtl.DTLRegressor(store=folder / "model").fit(X, y)
        zarr.create_array(folder / "queries.zarr", data=uniform(count, 10, 3), chunks=(100_000, 10))
        seconds, found = [], []
        for output, place in (("a.zarr", ["--n-jobs", 2]), ("b.zarr", ["--cluster", client.scheduler.address])):
            arguments = ["predict", folder / "model", folder / "queries.zarr", folder / output, "--std", "--quiet"]
            seconds.append(timed(lambda: main(list(map(str, arguments + place))))[0])  # noqa: B023
            found.append([zarr.open_group(folder / output, mode="r")[band][:] for band in ("prediction", "std")])
        same = "the same bits" if np.array_equal(*found) else "OTHER BITS"
        row(
            f"{count:,} queries from Zarr to Zarr, two workers",
            f"{seconds[1]:.0f} s",
            f"threads {seconds[0]:.0f} s, {same}",
        )


def speed():
    row("Case", "DTL", "Beside")
    row(*["---"] * 3)
    for count, p in ((32_000, 8), (32_000, 16), (100_000, 30)):
        one_simplex(count, p, 2400 // p)
    X, y, queries, _ = friedman(100_000)
    dtl.DTLRegressor().fit(X[:200], y[:200]).predict(queries)  # loads the kernels
    for name, target in (("Friedman 1", y), ("every feature alike", np.sin(3 * X).sum(axis=1) * np.cos(X.sum(axis=1)))):
        seconds, model = timed(lambda: dtl.DTLRegressor().fit(X, target))  # noqa: B023
        theirs, _ = timed(lambda: HistGradientBoostingRegressor(max_iter=400).fit(X, target))  # noqa: B023
        row(f"Fit 100,000 sites in 10-D, {name}", f"{seconds:.1f} s", f"boosting {theirs:.1f} s")
        seconds, _ = timed(lambda: model.set_params(n_jobs=1).predict(queries, return_std=True), 3)  # noqa: B023
        row("A prediction with its error bar, one thread", f"{1000 * seconds / len(queries):.2f} ms", "")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in (accuracy, speed, batch):
        if sys.argv[1:] in ([], [section.__name__]):
            section()
