"""Checks of the GPU backend against the CPU's. They run on whichever CuPy the process finds first."""

import os
import sys
import tempfile
import time
import warnings
import weakref
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import always_quadratic, lattice, noisy, uniform

import dtl_dist as dtl
from dtl_dist.runtime.cluster import ClusterConfig, open_cluster


def assert_same_on_both(kind, X, y, client=None, **options):
    gpu, cpu = kind(device="gpu", client=client, **options).fit(X, y), kind(**options).fit(X, y)
    np.testing.assert_allclose(gpu.psi_, cpu.psi_, rtol=0, atol=1e-8)
    np.testing.assert_allclose(gpu.history_["loss"], cpu.history_["loss"], rtol=1e-6, atol=1e-9)
    # Sites and midpoints defeat the float filter; the far ones are outside.
    queries = np.vstack([X[:50], 0.5 * (X[:50] + X[1:51]), X.max() * uniform(400, X.shape[1], 7), 3 * X[:20] - 1])
    name = "predict" if kind is dtl.DTLRegressor else "predict_proba"
    np.testing.assert_allclose(getattr(gpu, name)(queries), getattr(cpu, name)(queries), rtol=0, atol=1e-8)


def losses_and_penalties():
    X, y = noisy(400)
    X[-20:], common = X[:20], {"tile_size": 150, "max_iter": 40, "tol": 0}
    assert_same_on_both(dtl.DTLRegressor, X, np.column_stack([y, y**2]), lam=5, **common)
    assert_same_on_both(dtl.DTLRegressor, X, y, lam=5, loss="absolute", **common)
    assert_same_on_both(dtl.DTLRegressor, X, y, lam=0.1, curvature="paper", **common)
    assert_same_on_both(dtl.DTLClassifier, X, np.digitize(y, [0, 1]), lam=5, **common)
    assert_same_on_both(dtl.DTLRegressor, lattice(12, 12), y[:144], lam="auto")


def dimensions():
    for p in (1, 3, 4, 5, 6):
        assert_same_on_both(dtl.DTLRegressor, *noisy(60, p), lam=2, tile_size=40, max_iter=8)


def assert_same_surface(model, queries):
    """One model, so that only the prediction's kernels differ."""
    answers = {}
    for device in ("cpu", "gpu"):
        model.set_params(device=device)
        answers[device] = [model.predict(queries), *model.predict(queries, return_std=True), model.gradient(queries)]
    for gpu, cpu in zip(answers["gpu"], answers["cpu"], strict=True):
        np.testing.assert_allclose(gpu, cpu, rtol=1e-9, atol=1e-12)


def patches():
    from dtl_dist.numerics.gpu import patches

    rng = np.random.default_rng(0)
    X, y = noisy(2600)
    is_kept = np.linalg.norm(X - 0.5, axis=1) > 0.15  # a gap, which has patches of its own
    ridges = np.sin(20 * X[:, 0] + 12 * X[:, 1])
    weights = rng.choice([1, 3, 1e-9], 300)
    fields = np.column_stack([y, np.where(X[:, 0] < 0.3, np.nan, ridges)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(patches, "_SOLVED_BYTES", 1 << 20)
        patch.setattr(patches.DevicePatches, "batch_size", 150)
        for points, values, weight in [
            (X[is_kept], (ridges + 0.3 * y)[is_kept], None),
            (X[:300], fields[:300], weights),
            (lattice(14, 14) / 13, ridges[:196], None),
            (*noisy(200, 1), None),
            (*noisy(200, 3), None),
        ]:
            model = dtl.DTLRegressor(tile_size=len(points) // 3, interpolation="smooth").fit(points, values, weight)
            assert_same_surface(model, np.vstack([points[:20], 1.1 * uniform(400, points.shape[1], 7)]))


def quadratics():
    from dtl_dist.numerics.gpu import patches
    from dtl_dist.numerics.kriging import quadratic

    for p in (1, 2, 3):
        X, y = noisy(700, p)
        with always_quadratic():
            model = dtl.DTLRegressor(lam=1, tile_size=300, interpolation="smooth").fit(X, np.column_stack([y, 2 * y]))
        assert model._model.header.fit.has_quadratics
        queries = np.vstack([X[:20], 1.1 * uniform(400, p, 7)])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(patches, "_SOLVED_BYTES", 1 << 17)
            assert_same_surface(model, queries)
            patch.setattr(quadratic, "fit_tangents", None)
            model.set_params(device="gpu").predict(uniform(400, p, 8))


def one_task_at_a_time():
    """On the stand-in only: four threads take turns, and a batch's patches keep within their room."""
    import cupy

    from dtl_dist.numerics.gpu import device, patches

    model = dtl.DTLRegressor(lam=0, interpolation="smooth", tile_size=1500, n_jobs=4).fit(*noisy(6000))
    kernel, empty = device._kernel, cupy.empty
    running, most_running, arrays, most_held = [], [0], [], [0]

    def slow_kernel(*which):
        def run(*arguments):
            running.append(which)
            most_running[0] = max(most_running[0], len(running))
            time.sleep(0.002)
            kernel(*which)(*arguments)
            running.pop()

        return run

    def counted(shape, dtype):
        array = empty(shape, dtype)
        arrays.append(weakref.ref(array))
        most_held[0] = max(most_held[0], sum(each.nbytes for ref in arrays if (each := ref()) is not None))
        return array

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(device, "_kernel", slow_kernel)
        patch.setattr(cupy, "empty", counted)
        patch.setattr(patches, "_SOLVED_BYTES", 1 << 20)
        patch.setattr(patches, "_BATCH_BYTES", 1 << 17)
        model.set_params(device="gpu").predict(uniform(3000), return_std=True)
    assert most_running == [1] and 0.9 < most_held[0] / 2**20 <= 1.125, (most_running, most_held)


def breaklines():
    from shapely import LineString, box, force_3d

    X, y = noisy(900)
    lines = [force_3d(box(0.2, 0.2, 0.5, 0.4), 0.3), LineString([[0, 0.7], [1, 0.6]])]
    gpu, cpu = (
        dtl.DTLRegressor(lam=5, interpolation="smooth", tile_size=400, device=device).fit(X, y, breaklines=lines)
        for device in ("gpu", "cpu")
    )
    np.testing.assert_allclose(gpu.psi_, cpu.psi_, rtol=0, atol=1e-8)
    assert_same_surface(cpu, uniform(600, 2, 7))


def single_precision():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dtl_dist.stages.fitting.tuning.Singles.fewest_sites", 0)
        for p in (2, 3):
            assert_same_on_both(dtl.DTLRegressor, *noisy(400, p), lam=5, tile_size=150)


def tiles_stay_on_the_device():
    """On the stand-in only: later queries upload far less than a tile, and the CPU solves no patch."""
    import cupy

    from dtl_dist.numerics.kriging import simple as kriging

    model = dtl.DTLRegressor(lam=0, interpolation="smooth").fit(*noisy(5000)).set_params(device="gpu")
    queries = 0.3 + 0.4 * uniform(20)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kriging, "answer_pairs", None)
        for call in (model.predict, partial(model.predict, return_std=True), model.gradient):
            call(queries)
            before = cupy.traffic["uploaded"]
            call(queries + 0.01)
            assert 0 < cupy.traffic["uploaded"] - before < 5000 * 8 / 4
        model.grid(0.1, (0.2, 0.2, 0.8, 0.8)).compute(scheduler="sync")


def lazily_on_a_cluster(client):
    """On the stand-in, the worker without a GPU fails at its first device array."""
    import dask.array as da

    model = dtl.DTLRegressor(lam=0, device="gpu", client=client).fit(*noisy(300))
    queries = da.random.default_rng(0).random((600, 2), chunks=(50, 2))
    lazy = (model.predict(queries * 0.9)[5:] + 1, model.grid(0.1)["prediction"].data[1:] + 1)
    on_cpu = next(name for name, info in client.scheduler_info()["workers"].items() if not info["resources"])
    model.set_params(device="cpu")
    expected = (model.predict(queries.compute() * 0.9)[5:] + 1, model.grid(0.1)["prediction"].values[1:] + 1)
    for array, values in zip(lazy, expected, strict=True):
        np.testing.assert_allclose(array.compute(scheduler=client), values, atol=1e-8)
        # With no resources asked for, as after fusing.
        bare = da.Array(dict(array.dask), array.name, array.chunks, meta=array._meta)
        np.testing.assert_allclose(client.compute(bare, workers=[on_cpu]).result(), values, atol=1e-8)


def on_a_cluster():
    from distributed import Nanny

    with open_cluster(ClusterConfig.of({"type": "local-gpu", "devices": [0, 0]})) as client:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "nthreads": 1}
        client.cluster.worker_spec["cpu"] = {
            "cls": Nanny,
            "options": loopback | {"env": {"HOST_CUDA_LARGEST": "0"}},
        }
        client.cluster.scale(3)
        client.wait_for_workers(3)
        assert_same_on_both(dtl.DTLRegressor, *noisy(3000), client, lam=20, tile_size=700)
        lazily_on_a_cluster(client)
        visible = client.run(lambda: os.environ.get("CUDA_VISIBLE_DEVICES"))
        assert list(visible.values()).count("0") >= 2


def across_devices():
    import dask.config

    from dtl_dist.stages.fitting.resident import ResidentLoop

    (X, y), block = noisy(500), ResidentLoop.block
    expected = dtl.DTLRegressor(lam=5, tol=1e-3, tile_size=200).fit(X, y).predict(X)

    def interrupted(loop, legs):
        if loop.level.sites == 500 and legs[0].steps[0] == loop.descent.schedule.at(21):
            raise KeyboardInterrupt
        return block(loop, legs)

    for first, second in (("gpu", "cpu"), ("cpu", "gpu")):
        with tempfile.TemporaryDirectory() as folder, dask.config.set({"dtl.checkpoint-seconds": 0}):
            model = dtl.DTLRegressor(lam=5, tol=1e-3, tile_size=200, store=Path(folder, "model"), device=first)
            with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(ResidentLoop, "block", interrupted)
                model.fit(X, y)
            assert list(Path(folder).rglob("checkpoints/fit/0/20/*"))
            model.set_params(device=second, resume=True).fit(X, y)
            np.testing.assert_allclose(dtl.load(model.store).set_params(device=first).predict(X), expected, atol=1e-8)


def traffic():
    """On the stand-in only: a further step moves halos, and far less than a tile's state."""
    import cupy

    def moved(steps):
        before = dict(cupy.traffic)
        dtl.DTLRegressor(lam=5, tile_size=20_000, max_iter=steps, tol=0, device="gpu", n_jobs=1).fit(*noisy(30_000))
        return np.array([cupy.traffic[key] - before[key] for key in ("uploaded", "downloaded", "launches")])

    uploaded, downloaded, launches = (moved(40) - moved(20)) / 20
    assert launches >= 8 and 0 < uploaded + downloaded < 0.2 * 30_000 * 3 * 8


def out_of_memory():
    """On the stand-in only."""
    model = dtl.DTLRegressor(lam=5, device="gpu")
    os.environ["HOST_CUDA_MEMORY"] = "3000000"
    assert len(model.fit(*noisy(6000))._model.layout.tiles) > 1
    with pytest.raises(ValueError, match="needs about .* of GPU memory"):
        model.fit(*noisy(60_000))
    os.environ["HOST_CUDA_LARGEST"] = "20000"
    with pytest.raises(ValueError, match="GPU is out of memory"):
        model.fit(*noisy(2000))


def no_compiler():
    """On the stand-in only: the driver works, but nothing compiles."""
    os.environ["HOST_CUDA_FLAGS"] = "-include no_such_header.h"
    with pytest.raises(ValueError, match="cannot run a kernel"):
        dtl.DTLRegressor(lam=0, device="gpu").fit(*noisy(50))
    assert dtl.DTLRegressor(lam=1, device="auto").fit(*noisy(50)).n_iter_


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]]()
