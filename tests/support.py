"""Data and comparisons that many tests share."""

import socket
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from dtl_dist.io.reading.files import training_source
from dtl_dist.io.reading.table import ReadOptions

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
DTL = [sys.executable, "-m", "dtl_dist"]


def uniform(n, p=2, seed=0):
    return np.random.default_rng(seed).random((n, p))


def wave(X):
    return np.sin(5 * X[:, 0]) + X[:, -1] ** 2


def noisy(n, p=2, seed=0):
    X = uniform(n, p, seed)
    return X, wave(X) + 0.1 * np.random.default_rng(seed + 1000).standard_normal(n)


def lattice(*sides):
    return np.stack(np.meshgrid(*(np.arange(float(side)) for side in sides), indexing="ij"), -1).reshape(-1, len(sides))


def shuffled(*arrays, seed=1):
    order = np.random.default_rng(seed).permutation(len(arrays[0]))
    return arrays[0][order] if len(arrays) == 1 else [array[order] for array in arrays]


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


@contextmanager
def always_quadratic():
    """Have fits in this process take the quadratic bend, however few their sites."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dtl_dist.stages.choosing.tuning.Regimes.most_trusted", 0)
        patch.setattr("dtl_dist.stages.choosing.among.Scored.is_nearly", lambda *_: True)
        patch.setattr("dtl_dist.stages.choosing.tuning.AmongSites.least_served", 0)
        yield


def canonical(points, simplices):
    """The corners' coordinates, in an order that does not depend on any numbering."""
    points, simplices = np.asarray(points), np.asarray(simplices)
    order = np.lexsort(points.T)
    rows = np.sort(np.argsort(order)[simplices], axis=1)
    return points[order][rows[np.lexsort(rows.T)]]


def same_mesh(a, b):
    return np.array_equal(canonical(a.points, a.simplices), canonical(b.points, b.simplices))


def by_site(model, name="psi_"):
    return np.asarray(getattr(model, name))[np.lexsort(np.asarray(model.mesh_.points).T)]


def write_table(path, X, y):
    np.savetxt(path, np.column_stack([X, y]), "%.17g", ",", header="x,y,z", comments="")
    return path


@contextmanager
def local_client(workers=2, **options):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, silence_logs=50, **loopback, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def read_rows(path, columns="x y z", **options):
    """The rows that a fit would get from these files, and how many it would skip. The last column is the target."""
    *features, target = columns.split() if isinstance(columns, str) else columns
    source = training_source([str(path)], ReadOptions(**options), features, [target])
    batches = [batch for part in source.parts for batch in part]
    return np.vstack([np.hstack([batch.X, batch.y]) for batch in batches]), sum(b.tally.skipped for b in batches)


def raster_centre(path):
    """Longitude and latitude, by GDAL."""
    import rasterio.warp

    with rasterio.open(path) as raster:
        left, bottom, right, top = raster.bounds
        return np.ravel(rasterio.warp.transform(raster.crs, "EPSG:4326", [(left + right) / 2], [(bottom + top) / 2]))


def friedman(X):
    a, b, c, d, e = X.T[:5]
    return 10 * (np.sin(np.pi * a * b) + 2 * (c - 0.5) ** 2 + d + e / 2)


def cover(model, queries, readings):
    mean, std = model.predict(queries, return_std=True)
    return np.mean(np.abs(mean - readings) <= 1.96 * std)


def real_split(path, features, target, test, fold=1):
    """The rows to fit, and then those to test."""
    rows = pd.read_csv(path).dropna(subset=features.split())
    parts = rows[rows[test] != fold], rows[rows[test] == fold]
    return [each for part in parts for each in (part[features.split()], part[target].to_numpy())]
