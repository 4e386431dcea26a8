"""Data sets for the accuracy benchmark. Each gives (X, y, queries, truth, DTL's options)."""

from pathlib import Path

import laspy
import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def franke(X):
    x, y = 9 * X[:, 0], 9 * X[:, 1]
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def franke_3d(X):
    return franke(X) * np.cos(2 * X[:, 2]) + 0.5 * X[:, 2]


def cliff(X):
    return franke(X) + (X[:, 0] + 0.2 * np.sin(5 * X[:, 1]) > 0.55)


def synthetic(surface, n, p=2, outliers=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X, queries = rng.random((n, p)), rng.random((20_000, p))
    y = surface(X) + 0.1 * rng.standard_normal(n)
    gross = rng.random(n) < outliers
    y[gross] += rng.choice([-1, 1], gross.sum()) * rng.uniform(1, 5, gross.sum())
    return X, y, queries, surface(queries), {"loss": "absolute"} if outliers else {}


def held_out(table, seed=0, **options):
    """The last column is the target; a random tenth of the rows are the queries."""
    table = np.asarray(table, float)[np.random.default_rng(seed).permutation(len(table))]
    test, train = np.split(table, [len(table) // 10])
    return train[:, :-1], train[:, -1], test[:, :-1], test[:, -1], options


def lidar(name, columns="x y z", ground=True):
    cloud = laspy.read(DATA / name)
    table = np.column_stack([np.asarray(cloud[column], float) for column in columns.split()])
    return table[cloud.classification == 2] if ground else table


def gravity():
    return pd.read_csv(DATA / "south-africa-gravity.ast.xz", sep=r"\s+", header=None)[[1, 0, 3]]


SYNTHETIC = {
    "Franke 1,000": lambda seed=0: synthetic(franke, 1_000, seed=seed),
    "Franke 30,000": lambda seed=0: synthetic(franke, 30_000, seed=seed),
    "Franke 200,000": lambda seed=0: synthetic(franke, 200_000, seed=seed),
    "Franke 2,000,000": lambda seed=0: synthetic(franke, 2_000_000, seed=seed),
    "3-D 50,000": lambda seed=0: synthetic(franke_3d, 50_000, 3, seed=seed),
    "Cliff 30,000": lambda seed=0: synthetic(cliff, 30_000, seed=seed),
    "Outliers 30,000": lambda seed=0: synthetic(franke, 30_000, outliers=0.05, seed=seed),
}
REAL = {
    "Autzen ground": lambda seed=0: held_out(lidar("autzen_trim.laz"), seed),
    "IGN ground": lambda seed=0: held_out(lidar("test_semis_2023_0292_6833_LA93_IGN69.laz"), seed),
    "Lone Star intensity": lambda seed=0: held_out(lidar("lone-star.copc.laz", "x y z intensity", False), seed),
    "Baja": lambda seed=0: held_out(pd.read_csv(DATA / "baja-bathymetry.csv.xz"), seed),
    "Gravity": lambda seed=0: held_out(gravity(), seed),
    "Power plant": lambda seed=0: held_out(pd.read_csv(DATA / "Folds5x2_pp.csv"), seed, rescale=True),
    "Airfoil": lambda seed=0: held_out(pd.read_csv(DATA / "airfoil_self_noise.dat", sep="\t"), seed, rescale=True),
}
