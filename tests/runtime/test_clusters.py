import gc
import os
import platform
import subprocess
import sys
from contextlib import ExitStack
from importlib.resources import files
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from distributed import Client
from programs import ON_LOOPBACK, separate_programs, stand_in_for_slurm, write_certificate
from support import ROOT, free_port, local_client, noisy, wait_until, write_table

import dtl_dist as dtl
from dtl_dist.errors import ClusterError
from dtl_dist.runtime import allocator, cluster
from dtl_dist.runtime.cluster import ClusterConfig
from dtl_dist.runtime.runner import Runner

CONFIGS = ROOT / "cluster_configs"
X, Y = noisy(800)


@pytest.mark.parametrize("tls", [False, True])
@pytest.mark.slow
def test_an_existing_scheduler(tls, tmp_path, monkeypatch, dtl_command):
    monkeypatch.chdir(tmp_path)
    write_certificate(tmp_path)
    with separate_programs(tmp_path, tls) as (address, _):
        keys = {"type": "existing", "address": address, "timeout": 60}
        keys |= {"tls": {"ca": "cert.pem", "cert": "cert.pem", "key": "key.pem"}} if tls else {}
        (tmp_path / "cluster.yaml").write_text(yaml.safe_dump(keys))
        write_table("rows.csv", X, Y)
        printed = dtl_command(
            "fit",
            "rows.csv",
            "model",
            "--target",
            "z",
            "--lam",
            0,
            "--tile-size",
            200,
            "--cluster",
            "cluster.yaml",
        )
        dtl_command("grid", "model", "grid.tif", "--spacing", 0.1, "--cluster", "cluster.yaml")
        if tls:
            assert "needs a cluster file with tls" in dtl_command("check", "model", "--cluster", address, status=2).err
    assert "dashboard: http" in printed.err and np.array_equal(dtl.load("model").predict(X), Y)


def test_a_scheduler_that_is_not_there():
    with pytest.raises(ClusterError, match="cannot reach the scheduler"):
        cluster.open_cluster(
            ClusterConfig.of({"type": "existing", "address": f"tcp://127.0.0.1:{free_port()}", "timeout": 1})
        ).__enter__()


@pytest.mark.parametrize(
    ("text", "words"),
    [("raise ImportError", "does not have dtl-dist"), ("__version__ = '0.0.1'", "has dtl-dist 0.0.1")],
)
@pytest.mark.slow
def test_a_worker_without_this_version(text, words, tmp_path):
    (tmp_path / "dtl_dist.py").write_text(text)

    def shadow(folder):
        sys.modules.pop("dtl_dist", None)
        sys.path.insert(0, folder)

    with local_client(1) as client, pytest.raises(ClusterError, match=words):
        client.run(shadow, str(tmp_path))
        dtl.DTLRegressor(store=tmp_path / "model", client=client).fit(X, Y)
    assert not (tmp_path / "model").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="uses /proc")
@pytest.mark.slow
def test_a_worker_that_cannot_see_the_store(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # so this one path is a different folder on the workers
    with pytest.raises(ClusterError, match="cannot see /proc/self/cwd/model"):
        dtl.DTLRegressor(store="/proc/self/cwd/model", client=client).fit(X, Y)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_current_client_is_used(client):
    def inside_a_task():
        return dtl.DTLRegressor(lam=0).fit(X, Y).psi_

    with Client(client.scheduler.address) as current:
        model = dtl.DTLRegressor(lam=0).fit(X, Y)
        assert np.array_equal(current.submit(inside_a_task).result(), model.psi_)
    assert not isinstance(model.psi_, np.ndarray) and np.array_equal(model.predict(X), Y)


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_shipped_file_is_valid(path):
    assert path.stem.startswith(ClusterConfig.of(str(path)).kind)


def test_a_mistyped_key():
    with pytest.raises(ValueError, match="'wokers'; did you mean 'workers'"):
        ClusterConfig.of({"type": "local", "wokers": 2})


@pytest.mark.parametrize("name", ["slurm", "slurm-gpu"])
def test_the_slurm_job_script(name):
    with cluster.slurm_cluster(ClusterConfig.of(str(CONFIGS / f"{name}.yaml")).keys | {"options": ON_LOOPBACK}) as jobs:
        script = jobs.job_script()
    assert "#SBATCH -t 02:00:00" in script and subprocess.run(["bash", "-n"], input=script.encode()).returncode == 0
    assert ("--gres=gpu:1" in script) == ("--resources GPU=1" in script) == (name == "slurm-gpu")


@pytest.mark.slow
def test_the_slurm_script_runs_a_worker(tmp_path, monkeypatch, dtl_command):
    (tmp_path / "slurm.yaml").write_text(yaml.safe_dump(stand_in_for_slurm(tmp_path, monkeypatch)))
    rows = write_table(tmp_path / "rows.csv", X, Y)
    dtl_command("fit", rows, tmp_path / "model", "--target", "z", "--lam", 0, "--cluster", tmp_path / "slurm.yaml")
    assert np.array_equal(dtl.load(tmp_path / "model").predict(X), Y)


def test_the_kubernetes_spec():
    keys = ClusterConfig.of(str(CONFIGS / "kubernetes.yaml")).keys
    spec = cluster.kubernetes_spec(keys | {"gpus": 1})
    worker, scheduler = (spec["spec"][role]["spec"]["containers"][0] for role in ("worker", "scheduler"))
    assert spec["kind"] == "DaskCluster" and spec["spec"]["worker"]["replicas"] == 8
    assert worker["image"] == scheduler["image"] == keys["image"] and "GPU=1" in worker["args"]
    assert worker["resources"]["limits"] == {"cpu": "2", "memory": str(8 << 30), "nvidia.com/gpu": "1"}


@pytest.mark.parametrize("keys", [{}, {"memory": "8GB", "gpus": 4, "env": {"OMP_NUM_THREADS": 1}}, {"memory": 2e9}])
def test_the_operators_schema_takes_the_spec(keys):
    import jsonschema

    crd = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"
    schema = yaml.safe_load(crd.read_text())["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    spec = cluster.kubernetes_spec({"image": "dtl", "workers": 2} | keys)
    jsonschema.Draft4Validator(schema).validate(spec)
    limits = spec["spec"]["worker"]["spec"]["containers"][0]["resources"]["limits"]
    assert limits["memory"].isdecimal() and int(limits.get("nvidia.com/gpu", 0)) == keys.get("gpus", 0)


@pytest.mark.slow
def test_the_pods_commands_run(tmp_path):
    """With loopback for their addresses, and with the variables that the operator sets."""
    spec = cluster.kubernetes_spec({"image": "dtl", "workers": 1, "memory": "2GB", "gpus": 2})["spec"]
    address = f"tcp://127.0.0.1:{free_port()}"
    changes = {"0.0.0.0": address, "8788": "127.0.0.1:0", "$(DASK_WORKER_NAME)": "pod"}
    added = {"scheduler": ["--dashboard-address", "127.0.0.1:0"], "worker": ["--host", "127.0.0.1"]}
    variables = os.environ | {"DASK_SCHEDULER_ADDRESS": address, "PATH": os.path.dirname(sys.executable)}
    variables.pop("CUDA_VISIBLE_DEVICES", None)
    with ExitStack() as stack:
        for role, more in added.items():
            command = [changes.get(word, word) for word in spec[role]["spec"]["containers"][0]["args"]] + more
            pod = subprocess.Popen(command, env=variables, cwd=tmp_path, start_new_session=True)
            stack.callback(pod.wait)
            stack.callback(os.killpg, pod.pid, 9)
        client = stack.enter_context(Client(address, timeout=60, set_as_default=False))
        client.wait_for_workers(2, timeout=60)
        assert sorted(client.run(lambda: os.environ["CUDA_VISIBLE_DEVICES"]).values()) == ["0", "1"]
        for worker in client.scheduler_info()["workers"].values():
            assert (worker["memory_limit"], worker["resources"]) == (2e9, {"GPU": 1})
        assert np.array_equal(dtl.DTLRegressor(lam=0, client=client).fit(X, Y).predict(X), Y)


def test_each_gpu_of_an_ssh_host_gets_a_worker():
    options = cluster.ssh_arguments({"hosts": ["a", "b"], "gpus": 4})["worker_options"]
    assert (options["n_workers"], options["resources"]) == (4, {"GPU": 1}) and find_spec(*options["preload"])


def test_dask_cuda_is_given_threads_and_memory(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=dict))
    given = cluster._local_gpu({"dask_cuda": True, "devices": [0], "threads": 3, "memory": "5GB"})
    assert (given["threads_per_worker"], given["memory_limit"]) == (3, "5GB")


@pytest.mark.slow
def test_an_adaptive_cluster_starts_from_no_workers():
    with local_client(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=50)
        assert np.array_equal(dtl.DTLRegressor(lam=0, client=client).fit(X, Y).predict(X), Y)


@pytest.mark.slow
def test_a_job_leaves_no_task_behind(client, tmp_path):
    gc.collect()
    gc.disable()
    try:
        model = dtl.DTLRegressor(lam=1, max_iter=40, tile_size=500, client=client, store=tmp_path / "model").fit(X, Y)
        model.mesh_.validate()
        model.predict(X)
        wait_until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)), 10)
    finally:
        gc.enable()


SSH_SERVER = """
import asyncio, sys, asyncssh

async def forward(source, sink):
    while data := await source.read(4096):
        sink.write(data)

async def session(process):
    child = await asyncio.create_subprocess_shell(f"exec {process.command}", stdout=-1, stderr=-1)
    await asyncio.gather(forward(child.stdout, process.stdout), forward(child.stderr, process.stderr))
    process.exit(await child.wait())

async def serve():
    await asyncssh.listen("127.0.0.1", int(sys.argv[1]), server_host_keys=["key"], authorized_client_keys="key.pub",
                          process_factory=session, encoding=None)
    open("ready", "w").close()
    await asyncio.Event().wait()

asyncio.run(serve())
"""


@pytest.mark.slow
def test_ssh_through_a_server_on_loopback(tmp_path, dtl_command):
    import asyncssh

    key, port = asyncssh.generate_private_key("ssh-ed25519"), free_port()
    key.write_private_key(tmp_path / "key")
    key.write_public_key(tmp_path / "key.pub")
    (tmp_path / "known").write_bytes(b"* " + key.export_public_key())
    connect = {
        "port": port,
        "client_keys": [str(tmp_path / "key")],
        "known_hosts": str(tmp_path / "known"),
        "config": None,
        "agent_path": None,
    }
    (tmp_path / "ssh.yaml").write_text(
        yaml.safe_dump({"type": "ssh", "hosts": ["127.0.0.1"] * 2, "threads": 1, "connect_options": connect})
    )
    server = subprocess.Popen([sys.executable, "-c", SSH_SERVER, str(port)], cwd=tmp_path, start_new_session=True)
    try:
        wait_until((tmp_path / "ready").exists)
        rows = write_table(tmp_path / "rows.csv", X, Y)
        dtl_command("fit", rows, tmp_path / "model", "--target", "z", "--lam", 0, "--cluster", tmp_path / "ssh.yaml")
    finally:
        os.killpg(server.pid, 9)
        server.wait()
    assert np.array_equal(dtl.load(tmp_path / "model").predict(X), Y)


def slurm_script(tmp_path, text):
    (tmp_path / "a.yaml").write_text(f"type: slurm\njobs: 1\ncores: 1\nmemory: 2GB\n{text}")
    keys = ClusterConfig.of(str(tmp_path / "a.yaml")).keys
    with cluster.slurm_cluster(keys | {"options": keys.get("options", {}) | ON_LOOPBACK}) as jobs:
        return jobs.job_script().splitlines()


def test_a_slurm_file_means_what_it_says(tmp_path):
    text = "walltime: 2:00:00\naccount: 0123\nsetup: module load python\noptions: {job_extra_directives: --exclusive}"
    expected = {"#SBATCH -t 2:00:00", "#SBATCH -A 0123", "module load python", "#SBATCH --exclusive"}
    assert expected <= set(slurm_script(tmp_path, text))


def test_the_memory_settings_reach_remote_workers(tmp_path):
    from dask.config import collect_env

    exported = dict(line[7:].split("=") for line in slurm_script(tmp_path, "") if line.startswith("export "))
    spec = cluster.kubernetes_spec({"image": "dtl", "workers": 1, "env": {"A": 1}})
    in_pods = {each["name"]: each["value"] for each in spec["spec"]["worker"]["spec"]["containers"][0]["env"]}
    for variables in (exported, in_pods):
        assert collect_env(variables)["distributed"]["worker"]["memory"] == cluster.WORKER_MEMORY
    assert in_pods["A"] == "1"


def test_each_kubernetes_job_has_a_cluster_of_its_own():
    from dask_kubernetes.operator.validation import validate_cluster_name

    keys = ClusterConfig.of(str(CONFIGS / "kubernetes.yaml")).keys
    names = {cluster.kubernetes_spec(keys | {"name": "a" * 53})["metadata"]["name"] for _ in range(2)}
    assert len(names) == 2 and not any(map(validate_cluster_name, names))


def test_the_kubernetes_file_names_this_version():
    assert ClusterConfig.of(str(CONFIGS / "kubernetes.yaml")).keys["image"].endswith(f":{dtl.__version__}")


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="tunes glibc's allocator")
@pytest.mark.slow
def test_a_worker_reuses_memory_for_our_tasks_and_then_stops(client):
    def page_faults(*_):
        import resource

        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(50):
            np.ones(1 << 18)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    def is_on():
        return allocator._REUSE.is_on

    wait_until(lambda: not any(client.run(is_on).values()))
    usual = client.submit(page_faults, pure=False).result()
    page_faults.__module__ = "dtl_dist.tasks"
    assert Runner(client).each(None, page_faults, 1)[0] < usual / 10
    wait_until(lambda: not any(client.run(is_on).values()))
    assert client.submit(page_faults, pure=False).result() > usual / 2
