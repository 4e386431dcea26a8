"""Jobs on two one-thread workers, with their files on a disk and in a bucket, while processes die."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import dask.config
import fsspec
import pytest
import yaml
from bucket import SECRET, running_bucket
from distributed import Client
from programs import separate_programs
from submitted import (
    Assassin,
    Dawdler,
    bits_of,
    pipeline_of,
    steering_processes,
    task_count,
    wait_for_the_loop,
    write_rows,
)
from support import wait_until

import dtl_dist as dtl
from dtl_dist.cli import main
from dtl_dist.errors import StoreError
from dtl_dist.runtime.cluster import ClusterConfig, open_cluster

pytestmark = pytest.mark.slow

SUBMIT_AND_DIE = """
import os, sys, dtl_dist
print(dtl_dist.submit(*sys.argv[1:]).url, flush=True)
os.kill(os.getpid(), 9)
"""


@pytest.fixture(scope="module", params=["disk", "s3"])
def site(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    with ExitStack() as stack:
        if request.param == "s3":
            stack.enter_context(running_bucket())
        root = "s3://bucket" if request.param == "s3" else str(folder)
        write_rows(root)
        (folder / "run.yaml").write_text(yaml.safe_dump(pipeline_of(root, "run")))
        assert main(["run", str(folder / "run.yaml"), "--quiet"]) == 0
        stack.enter_context(dask.config.set({"dtl.checkpoint-seconds": 0}))
        client = stack.enter_context(open_cluster(ClusterConfig.of({"type": "local", "workers": 2})))
        client.register_plugin(Dawdler(str(folder / "slow")))
        yield SimpleNamespace(root=root, client=client, bits=bits_of(root, "run"), slow=folder / "slow")


@pytest.fixture
def slowly(site):
    site.slow.touch()
    yield
    site.slow.unlink(missing_ok=True)


def test_the_client_is_killed_and_then_the_steering_worker_twice(site, tmp_path):
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(pipeline_of(site.root, "killed")))
    assassins = [Assassin("advance", 6, tmp_path / "fit", True), Assassin("write_chunk", 2, tmp_path / "grid", False)]
    for assassin in assassins:
        site.client.register_plugin(assassin)
    command = [sys.executable, "-c", SUBMIT_AND_DIE, tmp_path / "job.yaml", site.client.scheduler.address]
    submitter = subprocess.run(command, capture_output=True, text=True)
    assert submitter.returncode == -9, submitter.stderr
    job = dtl.Job(submitter.stdout.strip())
    status = job.wait(300)
    for assassin in assassins:
        site.client.unregister_worker_plugin(assassin.name)
    assert (status["state"], status["attempts"]) == ("done", 3), job.logs()
    assert (tmp_path / "fit").exists() and (tmp_path / "grid").exists()
    assert all(f"resuming {output}" in job.logs() for output in status["outputs"])
    assert bits_of(site.root, "killed") == site.bits


def test_three_jobs_at_once(site, dtl_command):
    site.client.wait_for_workers(2, timeout=60)
    jobs = [dtl.submit(pipeline_of(site.root, name), site.client, f"{site.root}/three") for name in "abc"]
    wait_until(lambda: [job.status()["state"] for job in jobs] == ["running"] * 3)
    header, *rows = dtl_command("status", f"{site.root}/three", "--wait").out.splitlines()
    assert header.split()[:2] == ["JOB", "STATE"]
    assert sorted(row.split()[:2] for row in rows) == sorted([job.url.split("/")[-1], "done"] for job in jobs)
    assert all(bits_of(site.root, name) == site.bits for name in "abc")
    wait_until(lambda: not task_count(site.client) and not steering_processes(), 20)


def test_a_cancelled_job_frees_the_workers_and_can_go_on(site, slowly, dtl_command):
    pipeline = pipeline_of(site.root, "cancelled")
    job = dtl.submit(pipeline, site.client)
    wait_for_the_loop(job)
    shown = json.loads(dtl_command("status", job.url, "--json").out)
    assert (shown["state"], shown["step"], shown["progress"]["total"]) == ("running", "fit", 120) and shown["seconds"]
    with pytest.raises(StoreError, match="still running"):
        dtl.submit(pipeline, site.client)
    dtl_command("cancel", job.url)
    assert "state      cancelled" in dtl_command("status", job.url, "--wait", status=1).out
    wait_until(lambda: not task_count(site.client) and not steering_processes(), 20)
    with pytest.raises(StoreError, match="unfinished"):
        dtl.load(pipeline["fit"]["store"])

    site.slow.unlink()
    assert dtl.submit(pipeline, site.client).url == job.url
    log = dtl_command("logs", job.url, "--follow").out
    assert log.index("cancelled\n") < log.index("resuming") < log.index("done\n") and log == job.logs()
    assert bits_of(site.root, "cancelled") == site.bits


def test_a_failure_shows_its_message_and_is_not_tried_again(site, dtl_command):
    job = dtl.submit(pipeline_of(site.root, "failed", features=[0, 0]), site.client)
    shown = json.loads(dtl_command("status", job.url, "--json", "--wait", status=1).out)
    assert (shown["state"], shown["step"]) == ("failed", "fit") and "chosen twice" in shown["error"]
    wait_until(lambda: not task_count(site.client), 20)
    assert job.status()["attempts"] == 1 and "Traceback" not in job.logs()


def test_a_job_whose_scheduler_is_lost_goes_on_elsewhere(site, slowly, tmp_path):
    pipeline = pipeline_of(site.root, "lost")
    with separate_programs(tmp_path) as (address, (scheduler, _)):
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
            client.run(lambda path: sys.path.extend(path), sys.path)
            client.run_on_scheduler(lambda path: sys.path.extend(path), sys.path)
            client.register_plugin(Dawdler(str(site.slow)))
        job = dtl.submit(pipeline, address)
        wait_for_the_loop(job)
        scheduler.kill()
        status = job.wait(120)
    assert status["state"] == "lost" and "Submit it again" in status["error"], job.logs()
    site.slow.unlink()
    assert dtl.submit(pipeline, site.client).wait(200)["state"] == "done"
    assert "resuming" in job.logs() and bits_of(site.root, "lost") == site.bits


def test_jobs_that_share_a_step_run_it_once(site):
    first = pipeline_of(site.root, "shared")
    second = first | {"grid": {"spacing": 0.1, "output": f"{site.root}/shared/coarse.nc"}}
    jobs = [dtl.submit(pipeline, site.client) for pipeline in (first, second)]
    assert [job.wait(200)["state"] for job in jobs] == ["done"] * 2
    assert sum(job.logs().count(f"wrote {first['fit']['store']}") for job in jobs) == 1
    assert bits_of(site.root, "shared") == site.bits


def test_the_folder_holds_no_secret(site, tmp_path):
    cluster = {"type": "existing", "address": site.client.scheduler.address}
    job = dtl.submit(pipeline_of(site.root, "secret", lam=0) | {"cluster": cluster}, None)
    assert job.wait(200)["state"] == "done"
    fs, path = fsspec.core.url_to_fs(job.url, use_listings_cache=False)
    time.sleep(1)
    files = fs.cat(fs.find(path), on_error="omit")
    assert len(files) >= 4
    assert not any(word.encode() in text for text in files.values() for word in (SECRET, cluster["address"]))
