"""What is checked before a job is handed over, and the kinds of cluster that take one."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask.config
import numpy as np
import pytest
import yaml
from distributed import Client, LocalCluster
from programs import ON_LOOPBACK, separate_programs, stand_in_for_slurm, write_certificate
from submitted import Dawdler, pipeline_of, steering_processes, task_count, wait_for_the_loop, write_rows
from support import ROOT, local_client, noisy, wait_until, write_table

import dtl_dist as dtl
from dtl_dist.cli.jobs.folder import JobFolder, Submission
from dtl_dist.cli.jobs.on_slurm import steering_script
from dtl_dist.cli.jobs.tuning import Steering
from dtl_dist.errors import ClusterError, InputError
from dtl_dist.runtime.cluster import ClusterConfig
from dtl_dist.store.location import Location

X, Y = noisy(800)
QUICK = {"fit": {"input": "rows.csv", "target": "z", "lam": 0, "tile_size": 300, "store": "out/model.zarr"}}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("rows.csv", X, Y)
    Path("job.yaml").write_text(yaml.safe_dump(QUICK))


def is_fitted():
    return np.array_equal(dtl.load("out/model.zarr").predict(X), Y)


@pytest.mark.parametrize("name", ["local", "local-gpu", "ssh", "kubernetes"])
def test_a_cluster_that_ends_with_its_client_is_refused(name, dtl_command):
    printed = dtl_command("submit", "job.yaml", "--cluster", ROOT / "cluster_configs" / f"{name}.yaml", status=2)
    assert "Use `dtl run`; or " in printed.err and not printed.out and not Path("out").exists()


def test_a_job_needs_a_cluster(dtl_command):
    assert "needs a cluster" in dtl_command("submit", "job.yaml", status=2).err


def test_workers_in_this_process_are_refused():
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster, set_as_default=False) as client:  # noqa: SIM117
        with pytest.raises(ClusterError, match="ends with this process"):
            dtl.submit(QUICK, client)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"grid": {"spacng": 1, "output": "out/grid.tif"}}, "did you mean 'spacing'"),
        ({"predict": {"input": "absent.csv", "output": "out/answers.csv"}}, "on the worker .*absent.csv"),
        ({"predict": {"input": "rows.csv", "output": "rows.csv/answers.csv"}}, "rows.csv"),
        ({"fit": QUICK["fit"] | {"target": "zz"}}, "on the worker .*'zz'"),
        ({"grid": {"spacing": 1, "output": "job.nc"}}, "job.nc .*exists"),
    ],
)
def test_a_fault_in_the_last_step_is_found_first(more, words, client):
    Path("job.nc").touch()
    before = sorted(os.listdir())
    with pytest.raises(InputError, match=words):
        dtl.submit(QUICK | more, client)
    assert sorted(os.listdir()) == before
    wait_until(lambda: not task_count(client), 10)


@pytest.mark.skipif(sys.platform != "linux", reason="uses /proc")
def test_paths_are_checked_as_the_workers_see_them(client, tmp_path):
    theirs = tmp_path / "theirs"
    theirs.mkdir()
    client.run(os.chdir, theirs)  # so one path is another folder on the workers
    by_link = {"fit": QUICK["fit"] | {"input": "/proc/self/cwd/rows.csv"}}
    with pytest.raises(InputError, match="on the worker .*rows.csv"):
        dtl.submit(by_link, client)
    with pytest.raises(ClusterError, match="could not be followed"):
        dtl.submit(QUICK, client, "/proc/self/cwd/jobs")
    assert not list(theirs.iterdir())
    os.rename("rows.csv", theirs / "rows.csv")
    assert dtl.submit(by_link, client).wait(100)["state"] == "done" and is_fitted()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "words"), [("raise ImportError", "does not have"), ("__version__ = '0.0.1'", "0.0.1")]
)
def test_a_worker_without_this_version(text, words, tmp_path):
    Path("dtl_dist.py").write_text(text)

    def shadow(folder):
        sys.modules.pop("dtl_dist", None)
        sys.path.insert(0, folder)

    with local_client(1) as client, pytest.raises(ClusterError, match=words):
        client.run(shadow, str(tmp_path))
        dtl.submit(QUICK, client)
    assert not Path("out").exists()


@pytest.mark.slow
def test_tls_and_one_worker(tmp_path, dtl_command):
    write_certificate(tmp_path)
    with separate_programs(tmp_path, tls=True) as (address, _):
        files = {"ca": "cert.pem", "cert": "cert.pem", "key": "key.pem"}
        Path("tls.yaml").write_text(
            yaml.safe_dump({"type": "existing", "address": address, "timeout": 60, "tls": files})
        )
        printed = dtl_command("submit", "job.yaml", "--cluster", "tls.yaml", "--set", "tile_size=200").out
        assert Path(printed.removesuffix("\n")).parent == tmp_path / "out" / ".dtl-jobs"
        dtl_command("status", printed.strip(), "--wait")
    stored = b"".join(path.read_bytes() for path in Path(printed.strip()).rglob("*") if path.is_file())
    assert is_fitted() and b'"tile_size": 200' in stored and b"PRIVATE" not in stored and b"pem" not in stored


@pytest.mark.slow
def test_an_adaptive_cluster_of_one_thread_keeps_the_job_and_then_shrinks():
    with local_client(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=2)
        status = dtl.submit(QUICK, client).wait(200)
        assert (status["state"], status["attempts"]) == ("done", 1) and is_fitted()
        wait_until(lambda: not client.nthreads(), 30)


def test_warnings_and_the_submitters_limits(client):
    with open("rows.csv", "a") as file:
        file.write("0.5,0.5,\n")
    pipeline = QUICK | {"grid": {"spacing": 0.01, "output": "out/grid.nc"}}
    with dask.config.set({"dtl.most-grid-cells": 100}):
        failed = dtl.submit(pipeline, client).wait(100)
    assert (failed["state"], failed["step"], failed["step_number"]) == ("failed", "grid", 2)
    done = dtl.submit(pipeline, client).wait(100)
    assert (done["state"], done["error"]) == ("done", None)
    assert len(failed["warnings"]) == 1 and done["warnings"][:1] == failed["warnings"]


def test_a_job_whose_process_always_dies_is_given_up(client):
    job = dtl.submit(QUICK, client)

    def has_ended():
        status = job.status()
        if status["state"] == "running" and status["attempts"] <= 3:
            for process in steering_processes():
                process.kill()
        return status["state"] not in ("waiting", "running")

    wait_until(has_ended)
    assert job.status()["state"] == "failed" and "3 attempts in a row" in job.status()["error"]
    wait_until(lambda: not task_count(client) and not steering_processes(), 20)


def test_other_parameters_start_afresh_only_with_overwrite(client, tmp_path):
    write_rows(tmp_path)
    client.register_plugin(Dawdler(str(tmp_path)))
    job = dtl.submit(pipeline_of(tmp_path, "out"), client)
    wait_for_the_loop(job)
    client.unregister_worker_plugin("dawdler")
    job.cancel()
    changed = pipeline_of(tmp_path, "out", lam=0)
    assert "lam (was 100" in dtl.submit(changed, client).wait(100)["error"]
    assert dtl.submit(changed | {"overwrite": True}, client).wait(100)["state"] == "done"
    assert dtl.load("out/model.zarr").lam_ == 0


def test_a_store_that_was_finished_but_not_stamped(client):
    job = dtl.submit(QUICK, client)
    job.wait(100)
    first = Path("out/model.zarr/zarr.json").read_bytes()
    with pytest.raises(InputError, match="already exists"):
        dtl.submit({"fit": QUICK["fit"] | {"lam": 1}}, client)
    os.remove("out/.model.zarr.dtl-stamp")
    with pytest.raises(InputError, match="already exists"):  # for a job that did not write it
        dtl.submit(QUICK, client, "other")
    assert dtl.submit(QUICK, client).wait(100)["state"] == "done"
    assert Path("out/model.zarr/zarr.json").read_bytes() == first and dtl.run_pipeline(QUICK) == []


def test_the_jobs_folder_is_in_no_output():
    with pytest.raises(InputError, match="inside the output"):
        dtl.submit(QUICK, "tcp://127.0.0.1:1", "out/model.zarr")


def test_a_job_waits_for_the_tasks_that_an_earlier_one_left(client, tmp_path):
    def linger(marker):
        while not os.path.exists(marker):
            time.sleep(0.05)

    with dask.annotate(dtl_output=str(tmp_path / "out" / "model.zarr")):
        straggler = client.submit(linger, str(tmp_path / "go"))
    try:
        job = dtl.submit(QUICK, client)
        wait_until(lambda: "tasks of an earlier attempt" in job.logs(), 60)
        assert not Path("out/model.zarr").exists()
    finally:
        Path("go").touch()
    assert job.wait(100)["state"] == "done" and straggler.done()


def test_a_job_that_is_cancelled_in_slurms_queue_leaves_it(tmp_path, monkeypatch):
    job = dtl.submit(QUICK, stand_in_for_slurm(tmp_path, monkeypatch) | {"setup": "sleep 100"})
    assert job.cancel()["state"] == "cancelled"
    wait_until(lambda: not subprocess.check_output(["squeue"]), 10)


def test_a_client_that_cannot_serve(client):
    async def submit_from_the_loop():
        async with Client(client.scheduler.address, asynchronous=True, set_as_default=False) as own:
            with pytest.raises(ClusterError, match="asynchronous"):
                dtl.submit(QUICK, own)
        return own

    with pytest.raises(ClusterError, match="closed"):
        dtl.submit(QUICK, asyncio.run(submit_from_the_loop()))


def test_a_variable_that_is_no_number():
    with dask.config.set({"dtl.checkpoint-seconds": "60s"}), pytest.raises(InputError, match="CHECKPOINT_SECONDS must"):
        dtl.submit(QUICK, "tcp://127.0.0.1:1")


@pytest.mark.slow
def test_a_scheduler_file_and_no_worker_yet(monkeypatch, dtl_command):
    monkeypatch.setattr(Steering, "first_worker_seconds", 0.1)
    with local_client(0) as client:
        client.write_scheduler_file("scheduler.json")
        printed = dtl_command("submit", "job.yaml", "--cluster", "scheduler.json")
        job = dtl.Job(printed.out.strip())
        assert "no worker yet" in printed.err and job.status()["state"] == "waiting"
        client.cluster.scale(1)
        assert job.wait(100)["state"] == "done" and is_fitted()


def test_the_steering_script():
    keys = ClusterConfig.of(str(ROOT / "cluster_configs" / "slurm-gpu.yaml")).keys
    keys |= {"setup": "module load python", "steering": ["-p long"], "options": ON_LOOPBACK}
    lines = steering_script(keys, Submission(JobFolder(Location("/jobs/a")), 1)).splitlines()
    directives = [line for line in lines if line.startswith("#SBATCH")]
    assert {"#SBATCH -t 02:00:00", "#SBATCH --cpus-per-task=1", "#SBATCH -J dtl-a"} <= set(directives)
    assert directives[-1] == "#SBATCH -p long" and "gres" not in "".join(directives) and "module load python" in lines


@pytest.mark.slow
def test_a_batch_job_steers_and_is_missed_when_it_ends(tmp_path, monkeypatch):
    keys = stand_in_for_slurm(tmp_path, monkeypatch) | {"setup": "export TOKEN=not-for-the-folder"}
    job = dtl.submit(QUICK, keys | {"setup": "sleep 100"})
    assert job.status()["state"] == "waiting"
    os.killpg(int(Path("sbatch.ids").read_text()), signal.SIGKILL)
    assert "SLURM job" in job.wait(30)["error"] and job.status()["state"] == "lost"
    assert dtl.submit(QUICK, keys).wait(200)["state"] == "done" and is_fitted()
    assert len(Path("sbatch.ids").read_text().split()) == 3
    assert not any(b"TOKEN" in path.read_bytes() for path in Path(job.url).rglob("*") if path.is_file())


def test_slurm_refuses(tmp_path, monkeypatch):
    keys = stand_in_for_slurm(tmp_path, monkeypatch)
    Path("sbatch").write_text("#!/bin/sh\necho 'sbatch: error: invalid partition' >&2; exit 1\n")
    for _ in range(2):  # so the first left no job that seems to wait
        with pytest.raises(ClusterError, match="invalid partition"):
            dtl.submit(QUICK, keys)
