"""Starting, or connecting to, the cluster that a file in ``cluster_configs/`` describes."""

from __future__ import annotations

import logging
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from dtl_dist.errors import ClusterError, DeviceError, InputError, require, suggestion
from dtl_dist.runtime import yaml_files
from dtl_dist.store.transaction import Record

if TYPE_CHECKING:
    from dask_jobqueue import SLURMCluster
    from distributed import Client
    from distributed.deploy import Cluster

logger = logging.getLogger("dtl_dist")
_LOOPBACK = "127.0.0.1"
_QUEUE_SECONDS = 3600
_CLAIM_A_GPU = "dtl_dist.runtime.gpu_worker"
# For each type: its required keys, then the others.
_KEYS = {
    "local": ((), ("workers", "threads", "memory", "dashboard_port")),
    "local-gpu": ((), ("devices", "threads", "memory", "dashboard_port", "dask_cuda")),
    "existing": (("address",), ("tls", "timeout")),
    "ssh": (("hosts",), ("threads", "memory", "python", "gpus", "connect_options")),
    "slurm": (
        ("jobs", "cores", "memory"),
        ("processes", "queue", "account", "walltime", "gpus", "python", "setup", "options", "steering"),
    ),
    "kubernetes": (("image", "workers"), ("name", "namespace", "threads", "memory", "gpus", "env")),
}
# A fit holds its geometry for many steps, and spilling it is slow: start later than Dask would.
WORKER_MEMORY = {"target": 0.8, "spill": 0.85, "pause": 0.9}
# Workers that a batch system starts do not inherit this process's configuration.
_MEMORY_VARIABLES = {f"DASK_DISTRIBUTED__WORKER__MEMORY__{k.upper()}": str(v) for k, v in WORKER_MEMORY.items()}
_LONGEST_PREFIX = 40  # of a Kubernetes cluster's name, which the operator limits to 53 characters
# Dask closes a worker for good if it is away 15 s after any of its deaths, even while its nanny restarts it.
_AWAIT_RESTARTS = {"distributed.deploy.lost-worker-timeout": "365d"}
# Dask's profiler and its watch on the event loop wake every process a hundred times a second: a tenth of two cores.
_FEWER_TIMERS = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}


@dataclass(frozen=True)
class ClusterConfig:
    kind: str
    keys: Record
    folder: Path  # that relative paths start from

    @classmethod
    def of(cls, spec: str | Record, folder: Path = Path()) -> ClusterConfig:
        """Read a scheduler's address, the path of a cluster file, or that file's contents."""
        where = "cluster"
        if isinstance(spec, str):
            path = folder / os.path.expanduser(spec)
            if not path.is_file() and ("://" in spec or spec.rpartition(":")[2].isdigit()):
                return cls("existing", {"address": spec}, folder)
            spec = yaml_files.read(path)
            folder = path.parent
            where = str(path)
            if isinstance(spec, dict) and spec.get("type") == "Scheduler":  # as `--scheduler-file` writes it
                spec = {"type": "existing", "address": spec.get("address")}
        yaml_files.check_keys(spec, where, {"type"}.union(*(a + b for a, b in _KEYS.values())), ["type"])
        kind = spec["type"]
        keys = {key: value for key, value in spec.items() if key != "type"}
        if not isinstance(kind, str) or kind not in _KEYS:
            raise InputError(f"{where} has the unknown type {kind!r}; {suggestion(kind, _KEYS)}")
        yaml_files.check_keys(keys, where, sum(_KEYS[kind], ()), _KEYS[kind][0])
        for key in ("workers", "threads", "jobs", "cores", "processes", "gpus"):
            if key in keys and (not isinstance(keys[key], int) or keys[key] < (0 if key == "gpus" else 1)):
                raise InputError(f"{where}: {key} must be a positive whole number, not {keys[key]!r}")
        if kind == "kubernetes" and "memory" in keys:
            _bytes_of(keys["memory"], where)
        if "tls" in keys:
            yaml_files.check_keys(keys["tls"], f"{where}: tls", ("ca", "cert", "key"), ("ca", "cert"))
        return cls(kind, keys, folder)

    @property
    def expected_workers(self) -> int:
        keys = self.keys
        if self.kind == "slurm":
            return int(keys["jobs"] * keys.get("processes", 1))
        return int(keys.get("workers", 0) * (keys.get("gpus") or 1))


def _bytes_of(memory: object, where: str = "cluster") -> int:
    from dask.utils import parse_bytes

    try:
        return parse_bytes(str(memory))
    except ValueError:
        raise InputError(f"{where}: memory must be a size, such as 8GB or 8Gi, not {memory!r}") from None


def as_list(value: object) -> list[object]:
    """One value may be written without brackets."""
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _on_loopback(keys: Record) -> Record:
    return {"host": _LOOPBACK, "dashboard_address": f"{_LOOPBACK}:{keys.get('dashboard_port', 0)}"}


def _local(keys: Record) -> Cluster:
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    threads = keys.get("threads", 1)
    return LocalCluster(
        n_workers=keys.get("workers", max(2, CPU_COUNT // threads)),
        threads_per_worker=threads,
        memory_limit=keys.get("memory", "auto"),
        processes=True,
        worker_dashboard_address=f"{_LOOPBACK}:0",
        silence_logs=logging.ERROR,
        **_on_loopback(keys),
    )


def _visible_devices() -> list[str]:
    from dtl_dist.numerics.gpu.device import cupy, device_memory

    device_memory()
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return listed.split(",") if listed else [str(i) for i in range(cupy().cuda.runtime.getDeviceCount())]


def _local_gpu(keys: Record) -> Cluster:
    import dask.config
    from distributed import Nanny, Scheduler, SpecCluster
    from distributed.system import MEMORY_LIMIT

    devices = ",".join(map(str, as_list(keys.get("devices")) or _visible_devices())).split(",")
    if keys.get("dask_cuda"):
        try:
            from dask_cuda import LocalCUDACluster
        except ImportError:
            raise DeviceError("dask_cuda is true, but it is not installed: pip install dask-cuda") from None
        return LocalCUDACluster(
            CUDA_VISIBLE_DEVICES=",".join(devices),
            threads_per_worker=keys.get("threads", 1),
            memory_limit=keys.get("memory", "auto"),
            resources={"GPU": 1},
            worker_dashboard_address=f"{_LOOPBACK}:0",
            **_on_loopback(keys),
        )
    common = {
        "host": _LOOPBACK,
        "dashboard_address": f"{_LOOPBACK}:0",
        "nthreads": keys.get("threads", 1),
        "memory_limit": keys.get("memory", MEMORY_LIMIT // len(devices)),
        "resources": {"GPU": 1},
        "silence_logs": logging.ERROR,
    }
    workers = {
        i: {"cls": Nanny, "options": common | {"env": {"CUDA_VISIBLE_DEVICES": d}}} for i, d in enumerate(devices)
    }
    scheduler = {"cls": Scheduler, "options": _on_loopback(keys) | {"port": 0, "dashboard": True}}
    # Dask counts device arrays against host memory, and would spill them for no reason.
    with dask.config.set({"distributed.worker.memory.target": False}):
        return SpecCluster(workers, scheduler, silence_logs=logging.ERROR)


def ssh_arguments(keys: Record) -> Record:
    """The first host runs the scheduler, and each later one a worker, or one for each of its GPUs."""
    worker = {"nthreads": keys.get("threads"), "memory_limit": keys.get("memory", "auto")}
    if keys.get("gpus"):
        worker["resources"] = {"GPU": 1}
    if keys.get("gpus", 0) > 1:
        worker |= {"n_workers": keys["gpus"], "preload": [_CLAIM_A_GPU]}
    if len(as_list(keys["hosts"])) < 2:
        raise InputError(f"hosts must list the scheduler's host and then the workers', not {keys['hosts']!r}")
    on_loopback = set(keys["hosts"]) <= {_LOOPBACK, "localhost"}
    return {
        "hosts": keys["hosts"],
        "connect_options": keys.get("connect_options", {}),
        "remote_python": keys.get("python"),
        "worker_options": worker | (_on_loopback({}) if on_loopback else {}),
        "scheduler_options": {"port": 0} | (_on_loopback({}) if on_loopback else {}),
    }


def slurm_options(keys: Record) -> Record:
    """The arguments of ``SLURMCluster``. A GPU job has one device and one worker."""
    options: Record = {
        name: keys[name] for name in ("cores", "memory", "queue", "account", "walltime", "python") if name in keys
    }
    exports = [f"export {name}={value}" for name, value in _MEMORY_VARIABLES.items()]
    options |= {"processes": keys.get("processes", 1), "job_script_prologue": exports + as_list(keys.get("setup"))}
    if keys.get("gpus"):
        if keys["gpus"] != 1 or options["processes"] != 1:
            raise InputError("a SLURM job takes gpus: 1 and one process; ask for more jobs to use more GPUs")
        options |= {"job_extra_directives": ["--gres=gpu:1"], "worker_extra_args": ["--resources", "GPU=1"]}
    for name, value in keys.get("options", {}).items():
        is_list = name in ("job_script_prologue", "job_extra_directives", "job_directives_skip", "worker_extra_args")
        options[name] = options.get(name, []) + as_list(value) if is_list else value
    return options


def slurm_cluster(keys: Record) -> SLURMCluster:
    """The cluster, before any job is submitted."""
    return require("dask_jobqueue", "slurm").SLURMCluster(**slurm_options(keys))


def require_sbatch() -> None:
    if shutil.which("sbatch") is None:
        raise ClusterError("sbatch is not on the PATH; run this on a SLURM login node")


def kubernetes_spec(keys: Record) -> Record:
    """A pod has one worker, or one for each of its GPUs. The name is new: the operator would join one that exists."""
    threads = keys.get("threads", 1)
    memory = _bytes_of(keys.get("memory", "4Gi"))
    gpus = keys.get("gpus", 0)
    workers = max(gpus, 1)
    command = ["dask", "worker", "--nthreads", str(threads), "--memory-limit", str(memory)]
    if gpus:
        command += ["--resources", "GPU=1"]
    if gpus > 1:
        command += ["--nworkers", str(gpus), "--preload", _CLAIM_A_GPU]
    given = keys.get("env") or {}
    listed = [{"name": k, "value": str(v)} for k, v in given.items()] if isinstance(given, dict) else given
    defaults = [{"name": name, "value": value} for name, value in _MEMORY_VARIABLES.items()]
    variables = {variable["name"]: variable for variable in defaults + listed}
    spec = require("dask_kubernetes.operator", "kubernetes").make_cluster_spec(
        name=f"{str(keys.get('name', 'dtl'))[:_LONGEST_PREFIX]}-{uuid.uuid4().hex[:8]}",
        image=keys["image"],
        n_workers=keys["workers"],
        resources={},
        env=list(variables.values()),
        worker_command=command,
    )
    # Kubernetes has no "GB", so memory is given in bytes.
    requests = {"cpu": str(workers * threads), "memory": str(workers * memory)}
    limits = requests | ({"nvidia.com/gpu": str(gpus)} if gpus else {})
    spec["spec"]["worker"]["spec"]["containers"][0]["resources"] = {"requests": requests, "limits": limits}
    scheduler = spec["spec"]["scheduler"]["spec"]["containers"][0]
    if scheduler["args"][0] == "dask-scheduler":  # a program that distributed no longer has
        scheduler["args"][:1] = ["dask", "scheduler"]
    return dict(spec)


def _start(cluster: ClusterConfig) -> Cluster:
    keys = cluster.keys
    if cluster.kind == "ssh":
        from distributed import SSHCluster

        require("asyncssh", "ssh")
        return SSHCluster(**ssh_arguments(keys))
    if cluster.kind == "slurm":
        require_sbatch()
        started = slurm_cluster(keys)
        started.scale(jobs=keys["jobs"])
        return started
    if cluster.kind == "kubernetes":
        operator = require("dask_kubernetes.operator", "kubernetes")
        return operator.KubeCluster(custom_cluster_spec=kubernetes_spec(keys), namespace=keys.get("namespace"))
    return (_local if cluster.kind == "local" else _local_gpu)(keys)


def _connect(cluster: ClusterConfig) -> Client:
    from distributed import Client, Security

    address = cluster.keys["address"]
    security = None
    if "tls" in cluster.keys:
        paths = {name: str(cluster.folder / os.path.expanduser(path)) for name, path in cluster.keys["tls"].items()}
        for path in paths.values():
            if not os.path.isfile(path):
                raise InputError(f"the TLS file {path} does not exist")
        security = Security(
            True, tls_ca_file=paths["ca"], tls_client_cert=paths["cert"], tls_client_key=paths.get("key")
        )
    try:
        return Client(address, security=security, timeout=cluster.keys.get("timeout", 15), set_as_default=False)
    except (OSError, TypeError, RuntimeError) as error:
        hint = (
            "; a tls:// scheduler needs a cluster file with tls" if address.startswith("tls") and not security else ""
        )
        raise ClusterError(f"cannot reach the scheduler at {address}: {error}{hint}") from None


@contextmanager
def open_cluster(cluster: ClusterConfig | None) -> Iterator[Client | None]:
    """Yield a client, or None for this machine's threads. What is started here is stopped here."""
    if cluster is None:
        yield None
        return
    import dask.config
    from distributed import Client

    with ExitStack() as stack:
        if cluster.kind == "existing":
            client = stack.enter_context(_connect(cluster))
        else:
            memory = {f"distributed.worker.memory.{k}": v for k, v in WORKER_MEMORY.items()}
            local = _AWAIT_RESTARTS | _FEWER_TIMERS if cluster.kind in ("local", "local-gpu") else {}
            stack.enter_context(dask.config.set(memory | local))
            client = stack.enter_context(Client(stack.enter_context(_start(cluster)), set_as_default=False))
        if cluster.kind in ("slurm", "kubernetes"):  # the plan counts the workers that are there
            logger.info("waiting for %d workers", cluster.expected_workers)
            with suppress(TimeoutError):
                client.wait_for_workers(cluster.expected_workers, timeout=_QUEUE_SECONDS)
        note = "" if find_spec("bokeh") else ' (to see it, pip install ".[dashboard]")'
        logger.info("dashboard: %s%s", client.dashboard_link, note)
        yield client
