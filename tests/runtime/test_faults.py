"""Real processes die, join and leave; the result keeps its bits."""

import os
import signal
import subprocess
import threading
from pathlib import Path

import dask.config
import numpy as np
import psutil
import pytest
import zarr
from distributed import WorkerPlugin
from distributed.utils import key_split
from support import DTL, ROOT, noisy, uniform, wait_until

import dtl_dist as dtl
from dtl_dist.errors import StoreError
from dtl_dist.runtime.cluster import ClusterConfig, open_cluster

pytestmark = pytest.mark.slow

(X, Y), QUERIES = noisy(6000), 1.1 * uniform(4000, seed=1)
OPTIONS = ["--target", "2", "--lam", "100", "--tile-size", "1700"]


@pytest.fixture(scope="module")
def client():
    """Our local cluster, which must keep a restarting worker however soon Dask would give it up."""
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}),
        open_cluster(ClusterConfig.of({"type": "local", "workers": 2})) as started,
    ):
        yield started


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for i in range(4):
        np.save(folder / f"rows{i}.npy", np.column_stack([X, Y])[i::4])
        np.save(folder / f"queries{i}.npy", QUERIES[1000 * i : 1000 * (i + 1)])
    return folder


@pytest.fixture(scope="module")
def expected():
    return dtl.DTLRegressor(lam=100).fit(X, Y).predict(QUERIES)


class Saboteur(WorkerPlugin):
    """Kills its own worker, once in the whole cluster, as that starts its nth task of some kind."""

    name = "saboteur"

    def __init__(self, task, nth, marker):
        self.task, self.left, self.marker = task, nth, marker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and key_split(key) == self.task:
            self.left -= 1
            if self.left <= 0 and not os.path.exists(self.marker):
                Path(self.marker).touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize(("task", "nth"), [("scatter", 2), ("mesh", 3), ("advance", 6), ("evaluate", 2)])
def test_a_killed_worker(task, nth, client, inputs, expected, tmp_path, dtl_command):
    client.wait_for_workers(2, timeout=60)
    client.register_plugin(Saboteur(task, nth, str(tmp_path / "killed")))
    cluster = ["--cluster", client.scheduler.address]
    with dask.config.set({"dtl.checkpoint-seconds": 0.5}):
        dtl_command("fit", inputs / "rows*.npy", tmp_path / "model", *OPTIONS, *cluster)
    dtl_command("predict", tmp_path / "model", inputs / "queries*.npy", tmp_path / "out", *cluster)
    client.unregister_worker_plugin("saboteur")
    assert (tmp_path / "killed").exists()
    assert np.array_equal(zarr.open_group(tmp_path / "out", mode="r")["prediction"], expected)


def test_a_worker_joins_and_another_retires(client, expected, monkeypatch):
    from dtl_dist.stages.fitting.resident import ResidentLoop

    client.wait_for_workers(2, timeout=60)
    block, first_workers, retiring = ResidentLoop.block, set(client.nthreads()), []

    def disturbed(loop, legs):
        if loop.level.sites == len(X) and legs[0].steps[0] == loop.descent.schedule.at(21):
            client.cluster.scale(3)
            client.wait_for_workers(3, timeout=60)
        if loop.level.sites == len(X) and legs[0].steps[0] == loop.descent.schedule.at(41):
            holder = next(w for w, keys in client.has_what().items() if keys and w in first_workers)
            retiring.append(threading.Thread(target=client.retire_workers, args=([holder],)))
            retiring[0].start()
        return block(loop, legs)

    monkeypatch.setattr(ResidentLoop, "block", disturbed)
    model = dtl.DTLRegressor(lam=100, tile_size=1700, client=client).fit(X, Y)
    retiring[0].join()
    now = set(client.nthreads())
    assert now - first_workers and first_workers - now
    assert np.array_equal(model.predict(QUERIES), expected)


def start(*arguments):
    variables = os.environ | {"DASK_DTL__CHECKPOINT_SECONDS": "0"}
    # A shell's background job ignores SIGINT, and so would its children.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return psutil.Popen(
            [*DTL, *map(str, arguments)], env=variables, stderr=subprocess.PIPE, text=True, start_new_session=True
        )
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("how", ["SIGKILL", "Ctrl-C"])
def test_an_interrupted_client_resumes(how, client, inputs, expected, tmp_path, dtl_command):
    store = tmp_path / "model"
    cluster = client.scheduler.address if how == "SIGKILL" else ROOT / "cluster_configs" / "local.yaml"
    process = start("fit", inputs / "rows*.npy", store, *OPTIONS, "--cluster", cluster)
    wait_until((store / ".dtl-work/space/checkpoints/fit/0/history").exists)
    children = process.children(recursive=True)
    listening = [c.laddr.ip for p in (process, *children) for c in p.net_connections() if c.status == "LISTEN"]
    os.killpg(process.pid, signal.SIGKILL if how == "SIGKILL" else signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    if how == "Ctrl-C":
        assert process.returncode == 1 and "--resume" in errors and "dashboard: http://127.0.0.1" in errors
        assert len(children) >= 2 and set(listening) == {"127.0.0.1"}
        wait_until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children), 20)
    with pytest.raises(StoreError, match="unfinished"):
        dtl.load(store)
    assert "resuming" in dtl_command("fit", inputs / "rows*.npy", store, *OPTIONS, "--resume").err
    assert np.array_equal(dtl.load(store).predict(QUERIES), expected)


@pytest.mark.parametrize("name", ["out.zarr", "out.csv"])
def test_unfinished_predictions_do_not_look_finished(name, inputs, tmp_path, dtl_command):
    dtl.DTLRegressor(lam=0).fit(X, Y).save(tmp_path / "model")
    arguments = ["predict", tmp_path / "model", inputs / "queries*.npy", tmp_path / name]
    dying = (
        "import os, dtl_dist.cli as c, dtl_dist.store.transaction as t, dtl_dist.io.writing.results as r\n"
        "write = r.write_csv\n"
        "t.Transaction.commit = lambda *a: os._exit(9)\n"
        "r.write_csv = lambda *a: (write(*a), os._exit(9))\n"
        "c.main()"
    )
    assert subprocess.run([DTL[0], "-c", dying, *arguments], capture_output=True).returncode == 9
    assert not (tmp_path / name).is_file() and not (tmp_path / name / "prediction").exists()
    if name == "out.zarr":
        assert "unfinished" in dtl_command("info", tmp_path / name, status=2).err
    assert "4,000 rows" in dtl_command(*arguments, "--overwrite").err
