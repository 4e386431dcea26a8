"""Small surveys, Franke's node sets, and designs that are hard for a variogram. Each gives a list of Cases."""

import numpy as np
import pandas as pd
from cases import DATA, Case, clouds, exponential_field, franke
from matern import Matern
from peers import rmse

import dtl_dist as dtl


def survey(file, target, change=None):
    """The published test rows, or else each of five folds."""
    table = pd.read_csv(DATA / file)
    X = table.iloc[:, :2].to_numpy()
    y = table[target].to_numpy() if change is None else change(table[target].to_numpy())
    tests = [table["test"] == 1] if "test" in table else [table["fold"] == fold for fold in range(5)]
    return [Case(X[~test], y[~test], X[test], y[test], truth_is_observed=True) for test in tests]


FRANKES = [
    franke,
    lambda X: (np.tanh(9 * X[:, 1] - 9 * X[:, 0]) + 1) / 9,
    lambda X: (1.25 + np.cos(5.4 * X[:, 1])) / (6 + 6 * (3 * X[:, 0] - 1) ** 2),
    lambda X: np.exp(-81 / 16 * ((X - 0.5) ** 2).sum(axis=1)) / 3,
    lambda X: np.exp(-81 / 4 * ((X - 0.5) ** 2).sum(axis=1)) / 3,
    lambda X: np.sqrt(64 - 81 * ((X - 0.5) ** 2).sum(axis=1)) / 9 - 0.5,
]


def square_grid(side):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)


def franke_nodes(count):
    """Franke's (1979) six functions, scored on a 33 x 33 grid."""
    table = pd.read_csv(DATA / "franke_nodes.csv")
    X = table.loc[table["set"] == count, ["x", "y"]].to_numpy()
    return [Case(X, function(X), square_grid(33), function(square_grid(33))) for function in FRANKES]


def wave(X):
    return np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1])


def sampled(surface, X, noise, rng, queries=None, **options):
    queries = rng.random((2000, 2)) if queries is None else queries
    y = surface(X) + noise * rng.standard_normal(len(X))
    return Case(X, y, queries, surface(queries), options, noise=noise)


def repeated_readings(rng):
    return sampled(wave, rng.random((300, 2)).repeat(16, axis=0), 0.2, rng)


def nearly_weightless(rng):
    case = sampled(wave, rng.random((500, 2)), 0.02, rng)
    case.y[:5] = 500
    case.weights = np.r_[np.full(5, 1e-9), np.ones(495)]
    return case


def dense_lines(rng):
    X = np.stack(np.meshgrid(np.linspace(0, 1, 1000), np.linspace(0, 1, 11)), axis=-1).reshape(-1, 2)
    return sampled(lambda X: np.sin(9 * X[:, 0]) * np.cos(11 * X[:, 1]), X, 0.002, rng)


def round_contours(rng):
    radii = np.sqrt(-0.3 * np.log(np.arange(1, 10) / 10))
    turns = np.exp(2j * np.pi * (np.arange(150) / 150 + rng.random((9, 1))))
    X = (radii[:, None] * turns).ravel().view(float).reshape(-1, 2)
    queries = (radii[0] * np.sqrt(rng.random(2000)) * np.exp(2j * np.pi * rng.random(2000))).view(float).reshape(-1, 2)
    return sampled(lambda X: 100 * np.exp(-(X**2).sum(axis=1) / 0.3), X, 0, rng, queries)


def near_copies(rng):
    case = sampled(wave, rng.random((300, 2)), 0.2, rng)
    case.X = np.vstack([case.X, case.X + 1e-6])
    case.y = np.tile(case.y, 2)
    return case


def rain(rng):
    def storm(X):
        return np.maximum(0, 60 * np.exp(-((X - 0.5) ** 2).sum(axis=1) / 0.02) - 5)

    return sampled(storm, rng.random((300, 2)), 0, rng)


def ridges(rng):
    return sampled(lambda X: np.sin(45 * X.sum(axis=1) / np.sqrt(2)) + X[:, 0], rng.random((600, 2)), 0.01, rng)


def beside_a_noisy_target(rng):
    """The RMSE of a clean target that is fitted with a noisy one, and alone."""
    noisy = sampled(wave, rng.random((1500, 2)), 0.2, rng)
    targets = np.column_stack([noisy.y, wave(noisy.X)])
    models = (dtl.DTLRegressor(outside="extrapolate").fit(noisy.X, y) for y in (targets, targets[:, 1:]))
    return [rmse(model.predict(noisy.queries)[:, -1], noisy.truth) for model in models]


def forecast(rng):
    """Sixty stations over fifty steps of time, asked for the next ten."""
    stations = rng.random((60, 2))
    X = np.vstack([np.column_stack([stations, np.full(60, 0.05 * step)]) for step in range(60)])
    y = Matern(1.5, 0.2, 0).draw(X, rng) + 0.1 * rng.standard_normal(len(X))
    return Case(X[:3000], y[:3000], X[3000:], y[3000:], truth_is_observed=True)


def cloudy(rng):
    seed = int(rng.integers(1000))
    return clouds(exponential_field(seed, 500), seed)


SURVEYS = {
    "Meuse zinc": lambda: survey("meuse.csv", "zinc"),
    "Meuse log zinc": lambda: survey("meuse.csv", "zinc", np.log),
    "Jura cadmium": lambda: survey("jura.csv", "Cd"),
    "Jura cobalt": lambda: survey("jura.csv", "Co"),
    "Jura chromium": lambda: survey("jura.csv", "Cr"),
    "SIC2004": lambda: survey("sic2004.csv", "dose"),
    "Walker Lake": lambda: survey("walker.csv.xz", "V"),
    "Colorado temperature": lambda: survey("colorado_tmax.csv", "tmax"),
    "Colorado rain": lambda: survey("colorado_ppt.csv", "ppt"),
}
NODE_SETS = {f"Franke's {count} nodes": lambda count=count: franke_nodes(count) for count in (100, 33, 25)}
DESIGNS = {
    "300 sites read 16 times": repeated_readings,
    "Five wild readings of weight 1e-9": nearly_weightless,
    "Five sites": lambda rng: sampled(wave, rng.random((5, 2)), 0.1, rng),
    "11 dense lines": dense_lines,
    "Nine round contours": round_contours,
    "Each row again 1e-6 away": near_copies,
    "A storm over 300 gauges": rain,
    "Slanting ridges": ridges,
    "A forecast": forecast,
    "Clouds on 500 x 300 cells": cloudy,
}
