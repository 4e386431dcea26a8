"""Data sets for the accuracy benchmark. Each takes a seed, and gives a Case."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial import Delaunay

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass
class Case:
    X: np.ndarray
    y: np.ndarray
    queries: np.ndarray
    truth: np.ndarray
    options: dict = field(default_factory=dict)  # of DTLRegressor
    truth_is_observed: bool = False  # whether it has the noise that the rows have
    noise: float | None = None  # if not, that of a new reading, where it is known and normal
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None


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


def synthetic(surface, n, p=2, outliers=0.0, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    X, queries = rng.random((n, p)), rng.random((20_000, p))
    y = surface(X) + noise * rng.standard_normal(n)
    gross = rng.random(n) < outliers
    y[gross] += rng.choice([-1, 1], gross.sum()) * rng.uniform(1, 5, gross.sum())
    return Case(
        X, y, queries, surface(queries), {"loss": "absolute"} if outliers else {}, noise=None if outliers else noise
    )


def in_hull(case):
    inside = Delaunay(case.X).find_simplex(case.queries) >= 0
    return replace(case, queries=case.queries[inside], truth=case.truth[inside])


def jacksboro():
    """The elevation model that Matplotlib ships: 344 rows of 403 cells."""
    return get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)


def at_cells(raster, points):
    return map_coordinates(raster, points.T[::-1], order=3, mode="nearest")


def clean_terrain(seed):
    raster = jacksboro()
    X, queries = np.random.default_rng(seed).random((2, 20_000, 2)) * (np.array(raster.shape[::-1]) - 1)
    return Case(X, at_cells(raster, X), queries, at_cells(raster, queries), truth_is_observed=True)


def half_rough(seed, n=1_000_000):
    """A plain beside hills, with the same noise on both."""
    raster = jacksboro() / 10
    rng = np.random.default_rng(seed)
    size = np.array(raster.shape[::-1]) - 1

    def ground(points):
        return (at_cells(raster, points) - 50) * np.clip((points[:, 0] - size[0] / 2) / 20, 0, 1)

    X = rng.random((n, 2)) * size
    queries = rng.random((20_000, 2)) * size
    return Case(X, ground(X) + 0.1 * rng.standard_normal(n), queries, ground(queries))


def exponential_field(seed, width=400):
    """Of variance 1 and range 30 cells, with a nugget of 0.05, by circulant embedding."""
    rng = np.random.default_rng(seed)
    lags = np.minimum(np.arange(1024), 1024 - np.arange(1024))
    spectrum = np.fft.fft2(np.exp(-np.hypot(lags[:, None], lags) / 30)).real.clip(0)
    surface = np.fft.ifft2(np.sqrt(spectrum) * np.fft.fft2(rng.standard_normal((1024, 1024)))).real[:300, :width]
    return surface + np.sqrt(0.05) * rng.standard_normal(surface.shape)


def clouds(raster, seed):
    """Ragged holes, 5 to 100 cells wide, until they cover 30% of the cells. 20,000 of those are the queries."""
    rng = np.random.default_rng(100 + seed)
    points = np.stack(np.indices(raster.shape)[::-1], axis=-1).astype(float)
    ragged = gaussian_filter(rng.standard_normal(raster.shape), 4)
    ragged = np.exp(0.2 * ragged / ragged.std())
    hidden = np.zeros(raster.shape, bool)
    while hidden.mean() < 0.3:
        width = 5 * 20 ** rng.random()
        hidden |= np.linalg.norm(points - rng.random(2) * raster.shape[::-1], axis=-1) < ragged * width / 2
    some = rng.permutation(hidden.sum())[:20_000]
    return Case(points[~hidden], raster[~hidden], points[hidden][some], raster[hidden][some], truth_is_observed=True)


def survey_lines(seed):
    """Wandering lines 8 cells apart, with a sample every 0.3 cells, and a few tie lines across them."""
    raster = jacksboro()
    rng = np.random.default_rng(seed)
    size = np.array(raster.shape[::-1]) - 1
    lines = []
    for axis, apart in ((0, 8), (1, 80)):
        along = np.arange(0, size[axis], 0.3)
        for offset in np.arange(1, size[1 - axis], apart):
            across = offset + np.sin(along / 25 + 7 * rng.random())
            lines.append(np.roll(np.column_stack([along, across]), axis, axis=1))
    X = np.vstack(lines)
    queries = (0.03 + 0.94 * rng.random((20_000, 2))) * size
    return Case(X, at_cells(raster, X), queries, at_cells(raster, queries), truth_is_observed=True)


def space_time(seed, unit, **options):
    """Waves that are alike along all three axes, until the third is multiplied by ``unit``."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(0, 5, (3, 60))
    phases = 7 * rng.random(60)
    X, queries = rng.random((2, 10_000, 3)) * [1, 1, 6]
    y, truth = (np.cos(points @ waves + phases).sum(axis=1) / 5.5 for points in (X, queries))
    return Case(
        X * [1, 1, unit], y + 0.05 * rng.standard_normal(len(y)), queries * [1, 1, unit], truth, options, noise=0.05
    )


def held_out(table, seed=0, **options):
    """The last column is the target; a random tenth of the rows are the queries."""
    table = np.asarray(table, float)[np.random.default_rng(seed).permutation(len(table))]
    test, train = np.split(table, [len(table) // 10])
    return Case(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1], options, truth_is_observed=True)


def lidar(name, columns="x y z", ground=True):
    cloud = laspy.read(DATA / name)
    table = np.column_stack([np.asarray(cloud[column], float) for column in columns.split()])
    return table[cloud.classification == 2] if ground else table


def gravity():
    return pd.read_csv(DATA / "south-africa-gravity.ast.xz", sep=r"\s+", header=None)[[1, 0, 3]]


SYNTHETIC = {
    "Franke 1,000": lambda seed: synthetic(franke, 1_000, seed=seed),
    "Franke 30,000": lambda seed: synthetic(franke, 30_000, seed=seed),
    "Franke 200,000": lambda seed: synthetic(franke, 200_000, seed=seed),
    "Franke 2,000,000": lambda seed: synthetic(franke, 2_000_000, seed=seed),
    "3-D 50,000": lambda seed: synthetic(franke_3d, 50_000, 3, seed=seed),
    "Cliff 30,000": lambda seed: synthetic(cliff, 30_000, seed=seed),
    "Outliers 30,000": lambda seed: synthetic(franke, 30_000, outliers=0.05, seed=seed),
    "Half rough 1,000,000": half_rough,
    "Clean Franke 2,000": lambda seed: synthetic(franke, 2_000, noise=0, seed=seed),
    "Clean Franke 2,000, in the hull": lambda seed: in_hull(synthetic(franke, 2_000, noise=0, seed=seed)),
    "Clean Jacksboro 20,000": clean_terrain,
    "Clouds on Jacksboro": lambda seed: clouds(jacksboro(), seed),
    "Clouds on a simulated field": lambda seed: clouds(exponential_field(seed), seed),
    "Lines on Jacksboro": survey_lines,
    "Space-time, true scales": lambda seed: space_time(seed, 1),
    "Space-time, anisotropy": lambda seed: space_time(seed, 3600, anisotropy="auto"),
}
REAL = {
    "Autzen ground": lambda seed: held_out(lidar("autzen_trim.laz"), seed),
    "IGN ground": lambda seed: held_out(lidar("test_semis_2023_0292_6833_LA93_IGN69.laz"), seed),
    "Lone Star intensity": lambda seed: held_out(lidar("lone-star.copc.laz", "x y z intensity", False), seed),
    "Baja": lambda seed: held_out(pd.read_csv(DATA / "baja-bathymetry.csv.xz"), seed),
    "Gravity": lambda seed: held_out(gravity(), seed),
    "Power plant": lambda seed: held_out(pd.read_csv(DATA / "Folds5x2_pp.csv"), seed, rescale=True),
    "Power plant, anisotropy": lambda seed: held_out(pd.read_csv(DATA / "Folds5x2_pp.csv"), seed, anisotropy="auto"),
    "Airfoil": lambda seed: held_out(pd.read_csv(DATA / "airfoil_self_noise.dat", sep="\t"), seed, rescale=True),
}
