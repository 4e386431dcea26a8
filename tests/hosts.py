"""A scheduler, a bucket and two workers on hosts of their own, while links fail. ``make test-hosts`` runs this.

Each host is a network namespace with a private folder. They share a bridge in the namespace that the Makefile makes,
which has no way out. It needs root, and Debian's iproute2 and nftables.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pandas as pd
import pytest
import zarr
from bucket import running_bucket
from distributed import Client
from submitted import Dawdler, bits_of, pipeline_of, wait_for_the_loop, write_rows
from support import DTL, ROOT, noisy, wait_until

import dtl_dist as dtl
from dtl_dist.store.lease import EXPIRY_SECONDS

HOSTS = {"scheduler": "10.99.0.2", "bucket": "10.99.0.3", "worker1": "10.99.0.4", "worker2": "10.99.0.5"}
SCHEDULER = f"tcp://{HOSTS['scheduler']}:8786"
PRIVATE = "/run/private"  # a different folder on each host
OUTAGE_SECONDS = 12


def shell(script):
    return subprocess.run(["sh", "-ec", script], check=True, capture_output=True, text=True).stdout


def on(host):
    """The start of a command that runs on a host. Its name keeps a lock's holder from being looked up as a process."""
    script = f"hostname {host} && mount -t tmpfs none {PRIVATE} && cd {PRIVATE}"
    script += f' && TMPDIR={PRIVATE} PYTHONPATH={ROOT / "tests"} exec "$@"'
    return ["ip", "netns", "exec", host, "unshare", "--uts", "sh", "-c", script, "sh"]


def signal_all(host, number):
    for pid in shell(f"ip netns pids {host}").split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), number)


@contextmanager
def dask_on(host, *arguments):
    addresses = ["--host", HOSTS[host], "--no-dashboard", "--dashboard-address", f"{HOSTS[host]}:0"]
    command = [*on(host), sys.executable, "-m", "dask", *arguments, *addresses]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        yield
    finally:
        signal_all(host, signal.SIGKILL)
        process.wait()


@pytest.fixture(scope="module")
def bucket():
    is_alone = [name for _, name in socket.if_nameindex()] == ["lo"] and os.getpid() == 1
    assert is_alone, "this changes the network and the mounts, so run it by `make test-hosts`"
    shell(f"mount -t tmpfs none /run; mkdir {PRIVATE}; ip link set lo up")
    shell("ip link add hub type bridge; ip address add 10.99.0.1/24 dev hub; ip link set hub up")
    for host, address in HOSTS.items():
        shell(f"""
            ip netns add {host}
            ip link add {host} type veth peer name eth0 netns {host}
            ip link set {host} master hub up
            ip -n {host} address add {address}/24 dev eth0
            ip -n {host} link set eth0 up
            ip -n {host} link set lo up
        """)
    with running_bucket(HOSTS["bucket"], on("bucket")) as started:
        X, y = noisy(60_000)
        for i in range(4):
            table = pd.DataFrame({"x": X[i::4, 0], "y": X[i::4, 1], "z": y[i::4]})
            started.fs.pipe(f"bucket/rows/{i}.parquet", table.to_parquet())
        yield started


@contextmanager
def cluster():
    with ExitStack() as stack:
        stack.enter_context(dask_on("scheduler", "scheduler"))
        for host in ("worker1", "worker2"):
            stack.enter_context(dask_on(host, "worker", SCHEDULER, "--nthreads", "1", "--name", host))
        client = stack.enter_context(Client(SCHEDULER, timeout=60, set_as_default=False))
        client.wait_for_workers(2, timeout=60)
        yield client


@contextmanager
def cut_off(host):
    """Drops the host's packets both ways, with no reset to tell anyone. Yields a count of those dropped."""
    rules = "add table inet cut"
    for hook, interface in (("input", "iifname"), ("output", "oifname")):
        rules += f"; add chain inet cut {hook} {{ type filter hook {hook} priority 0; }}"
        rules += f"; add rule inet cut {hook} {interface} eth0 counter drop"
    nft = f"ip netns exec {host} nft"
    shell(f"{nft} '{rules}'")
    try:
        yield lambda: sum(int(text.split()[0]) for text in shell(f"{nft} list ruleset").split("packets")[1:])
    finally:
        shell(f"{nft} delete table inet cut")


def keeps_running(process, seconds):
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        return True
    return False


def cut_for_a_while(process, bucket, client):
    with cut_off("worker2") as dropped:
        assert keeps_running(process, OUTAGE_SECONDS) and dropped()


def cut_for_good(process, bucket, client):
    with cut_off("worker2") as dropped:
        process.wait(300)
        assert dropped() and [worker["name"] for worker in client.scheduler_info()["workers"].values()] == ["worker1"]


def refuse_requests(process, bucket, client):
    """All of them for a while, and then a tenth."""
    bucket.control(refused_share=1, refused=0)
    try:
        assert keeps_running(process, OUTAGE_SECONDS)
        assert bucket.control(refused_share=0.1)["refused"]
        process.wait(300)
    finally:
        bucket.control(refused_share=0)


def start(job, name):
    arguments = {
        "fit": ["s3://bucket/rows", f"s3://bucket/fit-{name}", "--target", "z", "--tile-size", "8000"],
        "predict": ["s3://bucket/fit-calm", "s3://bucket/rows", f"s3://bucket/predict-{name}", "--std"],
    }
    return subprocess.Popen([*DTL, job, *arguments[job], "--cluster", SCHEDULER, "--quiet"])


def arrays_of(job, name):
    group = zarr.open_group(f"s3://bucket/{job}-{name}", mode="r")
    return {path: node[...] for path, node in group.members(max_depth=None) if isinstance(node, zarr.Array)}


@pytest.fixture(scope="module")
def calm(bucket):
    with cluster():
        for job in ("fit", "predict"):
            assert start(job, "calm").wait(300) == 0
    return {job: arrays_of(job, "calm") for job in ("fit", "predict")}


def test_the_hosts_share_no_folder(bucket):
    with cluster():
        command = [*DTL, "fit", "s3://bucket/rows", f"{PRIVATE}/model", "--target", "z", "--cluster", SCHEDULER]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and f"cannot see {PRIVATE}/model" in done.stderr


# Each fault begins once this is written: as the loop reaches the finest level, or with the first tile's answers.
@pytest.mark.parametrize(("job", "moment"), [("fit", "done/fit/1"), ("predict", "done/predict/")])
@pytest.mark.parametrize("fault", [cut_for_a_while, cut_for_good, refuse_requests])
def test_a_fault_changes_no_bit(job, moment, fault, bucket, calm):
    with cluster() as client:
        bucket.requests()
        process = start(job, fault.__name__)
        try:
            wait_until(lambda: any(each.startswith("PUT") and moment in each for each in bucket.requests()))
            fault(process, bucket, client)
            assert process.wait(300) == 0
        finally:
            process.kill()
    found = arrays_of(job, fault.__name__)
    assert found.keys() == calm[job].keys() and len(found) > 4
    assert all(np.array_equal(found[path], calm[job][path]) for path in found)


@pytest.fixture(scope="module")
def calm_job(bucket):
    write_rows("s3://bucket")
    dtl.run_pipeline(pipeline_of("s3://bucket", "calm"))
    return bits_of("s3://bucket", "calm")


def wait_for_a_successor(job):
    wait_until(lambda: job.status()["attempts"] == 2, 2 * EXPIRY_SECONDS + 300)  # Dask's own patience is 300 s


def lose(host, job):
    with cut_off(host) as dropped:
        assert job.wait(900)["attempts"] == 2 and dropped()


def lose_briefly(host, job):
    with cut_off(host) as dropped:
        time.sleep(OUTAGE_SECONDS)
        assert dropped()


def lose_until_replaced(host, job):
    with cut_off(host) as dropped:
        wait_for_a_successor(job)
        assert dropped()


def freeze_until_replaced(host, job):
    """As a virtual machine that is paused: its steering process wakes in the middle of its work, beside its rival."""
    with cut_off(host):
        signal_all(host, signal.SIGSTOP)
        wait_for_a_successor(job)
        wait_until(lambda: "resuming" in job.logs())
    signal_all(host, signal.SIGCONT)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("fault", [lose, lose_briefly, lose_until_replaced, freeze_until_replaced])
def test_the_steering_host_is_cut_off(fault, calm_job):
    with cluster() as client:
        client.register_plugin(Dawdler("/"))
        job = dtl.submit(pipeline_of("s3://bucket", fault.__name__), client)
        wait_for_the_loop(job)
        first = job.status()["host"]
        fault(first, job)
        status = job.wait(600)
        print(job.logs())
    assert status["state"] == "done" and (status["host"] == first) == (fault is lose_briefly)
    assert status["attempts"] == (1 if fault is lose_briefly else 2) and job.logs().count(" done\n") == 1
    assert bits_of("s3://bucket", fault.__name__) == calm_job
