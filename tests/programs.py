"""Clusters that are programs of their own, on loopback."""

import datetime
import ipaddress
import os
import subprocess
import sys
from contextlib import contextmanager

from support import free_port

ON_LOOPBACK = {"scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}}
_SLURM = {
    "sbatch": 'job=$(mktemp "$0.XXXX"); cp "$1" $job; setsid bash $job >$job.out 2>&1 &\n'
    'echo $! >>"$0.ids"; echo "Submitted batch job $!"',
    "scancel": 'kill -KILL -- "-$1"',
    "squeue": 'ps -o pid=,stat= -p "$(paste -sd, "$(dirname "$0")/sbatch.ids")" | awk \'$2 !~ /Z/ {print $1}\'',
}


def write_certificate(folder):
    """One self-signed certificate serves as authority, server and client."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")]), datetime.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
    )
    (folder / "cert.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    secret = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / "key.pem").write_bytes(secret)


@contextmanager
def separate_programs(folder, tls=False):
    """``dask scheduler`` and ``dask worker``, each in a folder of its own. Yields the address and the two."""
    address = f"{'tls' if tls else 'tcp'}://127.0.0.1:{free_port()}"
    common = ["--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    if tls:
        common += [
            "--tls-ca-file",
            folder / "cert.pem",
            "--tls-cert",
            folder / "cert.pem",
            "--tls-key",
            folder / "key.pem",
        ]
    processes = []
    try:
        for role, *rest in (
            ["scheduler", "--host", address],
            ["worker", address, "--host", "127.0.0.1", "--no-nanny"],
        ):
            (folder / role).mkdir(exist_ok=True)
            command = [sys.executable, "-m", "dask", role, *rest, *common]
            processes.append(subprocess.Popen(command, cwd=folder / role, stderr=subprocess.DEVNULL))
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def stand_in_for_slurm(folder, monkeypatch):
    """Put commands on the PATH that run each batch script here. Returns the keys of a cluster file for them."""
    for name, body in _SLURM.items():
        (folder / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    options = ON_LOOPBACK | {"worker_extra_args": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]}
    return {"type": "slurm", "jobs": 1, "cores": 1, "memory": "2GB", "options": options}
