"""The pipeline stages that make example data, and that score models beside other learners."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dtl_dist.cli.options import Options
from dtl_dist.errors import InputError, require
from dtl_dist.io.reading.files import training_source
from dtl_dist.io.reading.table import ReadOptions
from dtl_dist.io.writing.output import draft_of, refuse_existing
from dtl_dist.io.writing.results import write_parquet
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store.location import Location

if TYPE_CHECKING:
    from distributed import Client
    from sklearn.base import BaseEstimator


def _terrain(rng: np.random.Generator, rows: int) -> tuple[Array, Array]:
    """The Jacksboro fault elevation model that Matplotlib ships, in metres."""
    from scipy.ndimage import map_coordinates

    model = require("matplotlib.cbook", "plot").get_sample_data("jacksboro_fault_dem.npz")
    heights = model["elevation"][::-1].astype(float)
    cells = rng.random((rows, 2)) * (np.array(heights.shape[::-1]) - 1)
    north = 111_320 * float(model["dy"])
    east = 111_320 * float(model["dx"]) * np.cos(np.radians(float(model["ymin"])))
    return cells * [east, north], map_coordinates(heights, cells.T[::-1], order=3, mode="nearest")


def sample(options: Options, _client: Client | None) -> None:
    """Write a Parquet file with the columns x, y and z."""
    from sklearn.datasets import make_circles, make_moons

    name = options["dataset"]
    rows = options["rows"]
    noise = options.get("noise", 0.0)
    seed = options.get("seed", 0)
    output = Location.of(options["output"])
    rng = np.random.default_rng(seed)
    refuse_existing(output, options.get("overwrite", False))
    if name == "moons":
        points, values = make_moons(rows, noise=noise, random_state=seed)
    elif name == "circles":
        points, values = make_circles(rows, noise=noise, factor=0.5, random_state=seed)
    else:
        if name == "terrain":
            points, values = _terrain(rng, rows)
        else:
            points = rng.uniform(-3, 3, (rows, 2)) if name == "arctan" else rng.random((rows, 2))
            values = np.arctan(points.sum(axis=1)) if name == "arctan" else points.sum(axis=1)
        values = values + noise * rng.standard_normal(rows)
    with draft_of(output) as draft:
        write_parquet(draft, [pa.table({"x": points[:, 0], "y": points[:, 1], "z": values})])


def _peer(name: str, X: Array, y: Array, classify: bool) -> tuple[str, BaseEstimator]:
    from sklearn import neural_network, tree
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    from dtl_dist.estimators import DTLClassifier, DTLRegressor

    if name == "linear":
        return "plain interpolation", (DTLClassifier if classify else DTLRegressor)(lam=0).fit(X, y)
    if name == "tree":
        learner = (tree.DecisionTreeClassifier if classify else tree.DecisionTreeRegressor)(random_state=0)
        return "decision tree", GridSearchCV(learner, {"min_samples_leaf": [1, 3, 10, 30]}).fit(X, y)
    network = neural_network.MLPClassifier if classify else neural_network.MLPRegressor
    return "neural network", make_pipeline(StandardScaler(), network((64, 64), max_iter=2000, random_state=0)).fit(X, y)


def _last_probability(learner: BaseEstimator, queries: Array) -> Array:
    return learner.predict_proba(queries)[:, -1]


def compare(options: Options, _client: Client | None) -> None:
    """Print the RMSE, or the accuracy, of each model and peer on the test rows, and draw them side by side."""
    from dtl_dist import plot
    from dtl_dist.estimators import load

    output = Location.of(options["output"])
    models: list[BaseEstimator] = [load(path) for path in options["models"]]
    refuse_existing(output, options.get("overwrite", False))
    header = plot.tiled_model_of(models[0]).header
    if header.kind == "mesh" or len(header.features) != 2 or len(header.fit.targets) != 1:
        raise InputError("compare takes models of one target on two features")
    classify = header.kind == "classifier"

    def rows(path: str) -> tuple[Array, Array]:
        source = training_source([path], ReadOptions(), header.features, header.fit.targets, labels=classify)
        batches = [batch for part in source.parts if isinstance(part, Iterable) for batch in part]
        return np.concatenate([b.X for b in batches]), np.concatenate([b.y for b in batches]).ravel()

    train = rows(options["train"])
    queries, truth = rows(options["test"])
    learners = [(f"DTL, λ = {model.lam_:.3g}", model) for model in models]
    learners += [_peer(name, *train, classify) for name in options.get("peers", [])]
    panels: list[tuple[str, Callable[[Array], Array]]] = []
    for name, learner in learners:
        guess = learner.predict(queries)
        measure = np.mean(guess == truth) if classify else np.sqrt(np.mean((guess - truth) ** 2))
        score = f"accuracy {measure:.3f}" if classify else f"RMSE {measure:.3g}"
        print(f"{name:<22} {score}")
        panels.append((f"{name}\n{score}", partial(_last_probability, learner) if classify else learner.predict))
    first = plot.tiled_model_of(models[0])
    plot.save_comparison(panels, *train, first, output, options.get("bounds"), options.get("std", False))
