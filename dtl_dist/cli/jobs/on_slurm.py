"""A job as a SLURM batch job of its own, which starts the scheduler and submits the workers."""

from __future__ import annotations

import getpass
import json
import re
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path

from dtl_dist.cli.jobs.folder import BatchJob, JobFolder, Submission
from dtl_dist.cli.jobs.launch import Launch, supervise
from dtl_dist.cli.jobs.tuning import Steering
from dtl_dist.errors import ClusterError, InputError, require
from dtl_dist.runtime.cluster import ClusterConfig, as_list, open_cluster, slurm_options
from dtl_dist.store.location import Location
from dtl_dist.store.transaction import Record

# The workers' options that say where, as whom and in what surroundings a batch job runs.
_SHARED = (
    "queue", "account", "project", "walltime", "python", "shebang", "log_directory", "config_name",
    "job_script_prologue", "job_extra_directives", "job_directives_skip",
)  # fmt: skip
_QUEUE_SECONDS = 5  # for which an answer of squeue serves: a site's controller is shared by all its users


def _submitter() -> str:
    return f"{getpass.getuser()}@{socket.gethostname()}"


def _batch_name(job: JobFolder) -> str:
    return f"dtl-{job.name}"


def steering_script(keys: Record, submission: Submission) -> str:
    """Write the batch script. The cluster's keys travel in it, since they may hold secrets."""
    from dask.config import get
    from dask.utils import parse_bytes

    options = slurm_options(keys | {"gpus": 0})
    shared = {name: value for name, value in options.items() if name in _SHARED}
    memory = f"{max(1, min(Steering.slurm_bytes, parse_bytes(str(options['memory']))) >> 20)}M"
    job = require("dask_jobqueue.slurm", "slurm").SLURMJob(
        cores=1, job_cpu=1, memory=memory, job_mem=memory, job_name=_batch_name(submission.job), **shared
    )
    python = shared.get("python") or get(f"jobqueue.{job.config_name}.python", None) or shlex.quote(sys.executable)
    try:
        told = json.dumps([submission.job.location.url, submission.number, submission.token, keys])
    except TypeError as error:
        raise InputError(f"a submitted job's cluster can have only such values as YAML has: {error}") from None
    own = [f"#SBATCH {directive}" for directive in as_list(keys.get("steering"))]  # of two, SLURM takes the later
    lines = [job.shebang, job.job_header, *own, *shared["job_script_prologue"]]
    lines += [f"exec {python} -m {__name__} <<'END'", told, "END"]
    return "\n".join(map(str, lines)) + "\n"


def hand_to_slurm(text: str, submission: Submission) -> None:
    with tempfile.NamedTemporaryFile("w", suffix=".sh") as script:
        script.write(text)
        script.flush()
        answer = subprocess.run(["sbatch", script.name], capture_output=True, text=True, stdin=subprocess.DEVNULL)
    number = re.search(r"batch job (\d+)|^(\d+)(?:;.*)?$", answer.stdout, re.MULTILINE)
    if answer.returncode or not number:
        raise ClusterError(f"SLURM refused the job: {' '.join((answer.stderr or answer.stdout).split())}")
    submission.write_batch_job(BatchJob(number[1] or number[2], _submitter()))


@lru_cache(maxsize=1024)
def _is_listed(name: str, number: str, _period: float) -> bool | None:
    try:
        command = ["squeue", "--noheader", "--all", "--format=%i", f"--name={name}"]
        return number in subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return None


def is_in_queue(job: JobFolder, batch_job: BatchJob) -> bool | None:
    """Ask SLURM whether it has a batch job. None if that cannot be told: elsewhere it may be another SLURM."""
    if batch_job.submitter != _submitter():
        return None
    return _is_listed(_batch_name(job), batch_job.id, time.monotonic() // _QUEUE_SECONDS)


def withdraw(submission: Submission) -> None:
    """Take a cancelled job out of SLURM's queue, if it has not begun. Left there, it would end as soon as it began."""
    batch_job = submission.batch_job()
    if batch_job and not submission.attempts() and is_in_queue(submission.job, batch_job):
        with suppress(OSError, subprocess.SubprocessError):
            subprocess.run(["scancel", batch_job.id], capture_output=True, timeout=30)


def main() -> None:
    url, number, token, keys = json.load(sys.stdin)
    submission = Submission(JobFolder(Location(url)), number, token)
    if not submission.exists():
        raise SystemExit(f"dtl: error: {socket.gethostname()} cannot see the job {submission.job.location}")
    supervise(Launch(submission, partial(open_cluster, ClusterConfig("slurm", keys, Path()))))


if __name__ == "__main__":
    main()
