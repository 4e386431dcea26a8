"""Rows that are not clean, independent and in one unit: stations, near copies, unlike units, spikes and classes."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from cases import DATA, Case

MESHLESS, DROP = {"algorithm": "meshless"}, {"outliers": "drop"}


def friedman(X):
    a, b, c, d, e = X.T[:5]
    return 10 * (np.sin(np.pi * a * b) + 2 * (c - 0.5) ** 2 + d + e / 2)


def rough_field(rng, lengths, freedom):
    """A function of variance 1, from 200 waves whose frequencies have Student's law, as those of Matérn's fields do."""
    frequencies = rng.standard_normal((len(lengths), 200)) / np.sqrt(rng.chisquare(freedom, 200) / freedom)
    phases = 2 * np.pi * rng.random(200)
    return lambda X: np.cos(X / lengths @ frequencies + phases).sum(axis=1) / 10


def panel(seed):
    """80 plots of seven attributes, with 15 visits each. The queries are visits to 80 other plots."""
    rng = np.random.default_rng(seed)
    plots = rng.random((160, 7))
    levels = friedman(plots) + 2 * rng.standard_normal(160)
    X = np.column_stack([plots.repeat(15, axis=0), rng.random(2400)])
    y = levels.repeat(15) + 3 * X[:, -1] + 0.2 * rng.standard_normal(2400)
    return Case(X[:1200], y[:1200], X[1200:], y[1200:], truth_is_observed=True)


def table(seed, count, noise):
    rng = np.random.default_rng(seed)
    X, queries = rng.random((count, 8)), rng.random((1000, 8))
    return Case(X, friedman(X) + noise * rng.standard_normal(count), queries, friedman(queries), noise=noise)


def with_copies(seed, copied):
    case = table(seed, 400, 1.0)
    copies = copied(case.X)
    return replace(case, X=np.vstack([case.X, copies]), y=np.r_[case.y, case.y[: len(copies)]])


def with_slips(seed, typos=0, wild=0):
    case = table(seed, 800, 0.3)
    case.y[:typos] *= 100
    case.X[:wild, 0] = 1e6
    return case


def boreholes(seed):
    """30 holes through layers that are a hundred times as wide as they are thick, all in metres."""
    rng = np.random.default_rng(seed)
    rock = rough_field(rng, [300, 300, 3], 3)
    X = np.column_stack([500 * rng.random((30, 2)).repeat(150, axis=0), np.tile(np.arange(150) / 5, 30)])
    queries = rng.uniform([100, 100, 1], [400, 400, 29], (2000, 3))
    return Case(X, rock(X) + 0.05 * rng.standard_normal(len(X)), queries, rock(queries), noise=0.05)


def ship_tracks(seed, has_groups):
    """30 crossing tracks, each with an offset of its own. The cover is of the sea floor itself."""
    rng = np.random.default_rng(seed)
    track, along = np.arange(30).repeat(500), np.tile(4.0 * np.arange(500), 30)
    across = 50 + 135 * (track % 15) + 10 * np.sin(along / 150 + track)
    X = np.where(track[:, None] < 15, np.c_[along, across], np.c_[across, along])
    queries = rng.uniform(60, 1930, (5000, 2))
    floor, truth = (5 * np.sin(each[:, 0] / 400) * np.cos(each[:, 1] / 300) - 50 for each in (X, queries))
    y = floor + 0.3 * rng.standard_normal(30)[track] + 0.03 * rng.standard_normal(len(X))
    return Case(X, y, queries, truth, noise=0, groups=track if has_groups else None)


def birds(seed, count, is_rough=False):
    """30,000 returns. Over smooth ground the queries are far from the birds, and over rough ground beneath them."""
    rng = np.random.default_rng(seed)
    rough = rough_field(rng, [15, 15], 4)

    def ground(X):
        x, y = X.T
        return 100 + (1.5 * rough(X) if is_rough else 2 * np.sin(x / 9) * np.cos(y / 13) + 0.3 * np.sin(x / 3 + y / 4))

    X, queries = 200 * rng.random((30_000, 2)), rng.uniform(5, 195, (5000, 2))
    y = ground(X) + 0.03 * rng.standard_normal(len(X))
    y[:count] += rng.uniform(100, 300, count)
    queries = X[:10] if is_rough else queries[np.linalg.norm(queries[:, None] - X[:10], axis=2).min(axis=1) > 15]
    return Case(X, y, queries, ground(queries), noise=0.03)


def split(name, features, target, test, fold=1, unless=None):
    rows = pd.read_csv(DATA / name).dropna(subset=features.split())
    rows = rows[rows[unless] == 0] if unless else rows
    X, y, is_test = rows[features.split()].to_numpy(float), rows[target].to_numpy(), (rows[test] == fold).to_numpy()
    return Case(X[~is_test], y[~is_test], X[is_test], y[is_test], truth_is_observed=True)


mpg = partial(split, "auto_mpg.csv", "weight horsepower model_year acceleration", "mpg", "fold")
yacht = partial(split, "yacht.csv", "buoyancy prismatic displacement beam length froude", "resistance", "test")
pm10 = partial(split, "pm10.csv.xz", "x y day", "pm10")
isprs = partial(split, "isprs51_spikes.csv.xz", "x y", "z", "test")
rock = partial(split, "jura_rock.csv", "x y", "rock", "test")

# Each has what makes it from a seed, and the settings to try.
MADE_UP = {
    "New plots of a panel": (panel, [{}]),
    "400 rows": (partial(table, count=400, noise=1.0), [{}]),
    "400 rows, each again in single precision": (partial(with_copies, copied=lambda X: X.astype("f4")), [{}]),
    "400 rows, each again to 3 decimals": (partial(with_copies, copied=lambda X: X.round(3)), [{}]),
    "400 rows, half again to 3 decimals": (partial(with_copies, copied=lambda X: X[:200].round(3)), [{}]),
    "Boreholes": (boreholes, [{}, {"anisotropy": "auto"}, {"anisotropy": "off"}]),
    "Ship tracks": (partial(ship_tracks, has_groups=False), [{}]),
    "Ship tracks, with groups": (partial(ship_tracks, has_groups=True), [{}]),
    "Ground without birds": (partial(birds, count=0), [{}]),
    "Ground far from ten birds": (partial(birds, count=10), [{}]),
    "Rough ground beneath ten birds": (partial(birds, count=10, is_rough=True), [DROP, DROP | {"loss": "absolute"}]),
    "800 rows": (with_slips, [{}, DROP]),
    "800 rows, two targets 100 times too large": (partial(with_slips, typos=2), [{}, DROP]),
    "800 rows, three cells of a million": (partial(with_slips, wild=3), [{}, DROP]),
}
# Each has what makes its folds, and the settings to try.
OBSERVED = {
    "Auto MPG": ([partial(mpg, fold) for fold in range(5)], [{}, MESHLESS]),
    "Yacht": ([yacht], [{}, MESHLESS]),
    "PM10 at new stations": ([partial(pm10, "new_station")], [{}, MESHLESS]),
    "PM10 in gaps": ([partial(pm10, "gap")], [{}, MESHLESS]),
    "ISPRS 51 with spikes": ([isprs], [{}, DROP]),
    "ISPRS 51 without them": ([partial(isprs, unless="spike")], [{}, DROP]),
}
