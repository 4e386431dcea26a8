"""A small pipeline to submit, and ways to slow and to kill the workers that run it."""

import os
import signal
import time
from pathlib import Path

import fsspec
import numpy as np
import psutil
import zarr
from distributed import WorkerPlugin
from distributed.utils import key_split
from support import noisy, wait_until


def write_rows(root, n=6000):
    with fsspec.open(f"{root}/rows.npy", "wb") as file:
        np.save(file, np.column_stack(noisy(n)))


def pipeline_of(root, name, **fit):
    """A fit of four tiles and some hundred steps, and a grid of nine chunks."""
    usual = {"input": f"{root}/rows.npy", "target": 2, "lam": 100, "tile_size": 1700, "max_iter": 120, "tol": 0}
    fit = {"interpolation": "linear"} | usual | fit
    return {
        "fit": fit | {"store": f"{root}/{name}/model.zarr"},
        "grid": {"spacing": 0.00012, "bounds": [0, 0.5, 1, 0.51], "output": f"{root}/{name}/grid.zarr"},
    }


def bits_of(root, name):
    groups = [zarr.open_group(f"{root}/{name}/{each}.zarr", mode="r") for each in ("model", "grid")]
    arrays = [(path, node) for group in groups for path, node in group.members(None) if isinstance(node, zarr.Array)]
    assert len(arrays) > 6
    return {path: hash(node[...].tobytes()) for path, node in arrays}


def wait_for_the_loop(job):
    """Return once the fit's last level has taken some steps."""

    def is_there():
        status = job.status()
        assert status["state"] in ("waiting", "running"), job.logs()
        progress = status["progress"]
        return progress and progress["label"].startswith("fit") and progress["done"] >= 40

    wait_until(is_there)


def steering_processes():
    return [each for each in psutil.Process().children(recursive=True) if _is_steering(each)]


def _is_steering(process):
    try:
        return process.cmdline()[-1:] == ["dtl_dist.cli.jobs.steering"]
    except psutil.Error:
        return False


def task_count(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


class Dawdler(WorkerPlugin):
    """Delays each block of the fit's steps while a file exists, so that a test finds the job at work."""

    name = "dawdler"

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and key_split(key) == "advance" and os.path.exists(self.marker):
            time.sleep(0.4)


class Assassin(WorkerPlugin):
    """Kills its own worker if that steers a job, once in the whole cluster, as it starts its nth task of some kind."""

    def __init__(self, task, nth, marker, with_children):
        self.name, self.left, self.marker, self.with_children = task, nth, marker, with_children

    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **_):
        is_steering = any(key_split(task.key) == "steer" for task in self.worker.state.long_running)
        if finish == "executing" and key_split(key) == self.name and is_steering:
            self.left -= 1
            if self.left <= 0 and not os.path.exists(self.marker):
                Path(self.marker).touch(exist_ok=False)
                for child in steering_processes() if self.with_children else ():
                    child.kill()
                os.kill(os.getpid(), signal.SIGKILL)
