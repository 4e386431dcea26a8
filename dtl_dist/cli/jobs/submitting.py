"""Check a pipeline, and hand it to a cluster that outlives this process."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from dtl_dist.cli.jobs import checks
from dtl_dist.cli.jobs.folder import JobFolder, Order, Submission, timestamp
from dtl_dist.cli.jobs.job import Job
from dtl_dist.cli.jobs.launch import fail
from dtl_dist.cli.jobs.on_slurm import hand_to_slurm, steering_script
from dtl_dist.cli.jobs.status import ACTIVE, status_of
from dtl_dist.cli.pipeline import Pipeline, PipelineSource
from dtl_dist.cli.process import describe
from dtl_dist.errors import ClusterError, InputError, StoreError
from dtl_dist.runtime.cluster import ClusterConfig, open_cluster, require_sbatch
from dtl_dist.runtime.runner import Runner, current_client
from dtl_dist.runtime.variables import given_numbers
from dtl_dist.store.location import Location
from dtl_dist.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_START_ONE = "`dask scheduler` and `dask worker tcp://HOST:8786`"
_INSTEAD = {
    "local": f"start {_START_ONE}",
    "local-gpu": 'start `dask scheduler`, and for each GPU `dask worker tcp://HOST:8786 --resources "GPU=1"`',
    "ssh": f"start {_START_ONE} on the hosts",
    "kubernetes": "create a DaskCluster with kubectl",
}


def _next_submission(job: JobFolder) -> Submission:
    latest = job.latest()
    if latest is not None and (state := status_of(latest)["state"]) in ACTIVE:
        raise StoreError(f"the job {job.location} is still {state}; wait for it, or stop it with `dtl cancel`")
    return Submission(job, max((each.number for each in job.submissions()), default=0) + 1, uuid.uuid4().hex)


def _hand_over(pipeline: Pipeline, submission: Submission, start: Callable[[Submission], None]) -> None:
    earlier = submission.job.latest()
    try:
        submission.create(Order(__version__, timestamp(), pipeline.steps, given_numbers()))
    except FileExistsError:
        raise StoreError(f"the job {submission.job.location} has just been submitted by another process") from None
    try:
        if earlier is not None and not earlier.is_over():  # it seems lost, but its cluster may yet come back
            earlier.ask_to_stop()
        start(submission)
    except BaseException as error:
        with suppress(Exception):
            fail(submission, f"it was not handed over: {describe(error)}")
        raise


def _to_scheduler(pipeline: Pipeline, submission: Submission, client: Client) -> None:
    from dtl_dist.cli.jobs.on_dask import hand_to_scheduler, keeping_a_worker

    if client.scheduler.address.startswith("inproc://"):
        raise ClusterError("a cluster with processes=False ends with this process; use run_pipeline, or processes=True")
    with keeping_a_worker(client):
        checks.check_on_workers(Runner(client), pipeline.steps, submission.job)
        _hand_over(pipeline, submission, partial(hand_to_scheduler, client))


def _to_slurm(pipeline: Pipeline, submission: Submission, cluster: ClusterConfig) -> None:
    require_sbatch()
    checks.check_here(pipeline.steps, submission.job)
    _hand_over(pipeline, submission, partial(hand_to_slurm, steering_script(cluster.keys, submission)))


def submit_to(pipeline: Pipeline, cluster: Client | ClusterConfig | None, jobs: str | os.PathLike[str] | None) -> Job:
    given_numbers()  # refuse a bad one now
    cluster = cluster or pipeline.cluster
    if cluster is None:
        raise ClusterError("a job needs a cluster: give a scheduler's address or a cluster file, or use `dtl run`")
    if isinstance(cluster, ClusterConfig) and cluster.kind in _INSTEAD:
        raise ClusterError(
            f"a cluster of type {cluster.kind} ends with the command that starts it, so it cannot take a job. "
            f"Use `dtl run`; or {_INSTEAD[cluster.kind]}, and give --cluster the scheduler's address"
        )
    job = JobFolder.of(pipeline.name, pipeline.steps, None if jobs is None else Location.of(jobs))
    for step in pipeline.steps:
        if step.output.holds(job.location):
            raise InputError(f"the job's folder cannot be inside the output {step.output}; give --jobs another")
    submission = _next_submission(job)
    if not isinstance(cluster, ClusterConfig):
        _to_scheduler(pipeline, submission, cluster)
    elif cluster.kind == "slurm":
        _to_slurm(pipeline, submission, cluster)
    else:
        with open_cluster(cluster) as client:
            _to_scheduler(pipeline, submission, Runner(client).cluster)
    return Job(job.location.url)


def submit(
    pipeline: PipelineSource, client: Client | str | os.PathLike[str] | Mapping[str, object] | None,
    jobs: str | os.PathLike[str] | None = None,
) -> Job:  # fmt: skip
    """Check a pipeline and hand it to a cluster, where it goes on without this process, as ``dtl submit`` does.

    Parameters
    ----------
    pipeline : path or dict
        As for ``run_pipeline``. One that was cancelled or lost, or that failed, goes on from where it was.
    client : dask.distributed.Client, str, path, dict or None
        A client of a running cluster; a scheduler's address; or a cluster file of type ``existing`` or ``slurm``, or
        its keys. None takes the pipeline's ``cluster``.
    jobs : path or URL, optional
        Where the job's folder is made. By default that is ``.dtl-jobs``, beside the last output.

    Returns
    -------
    Job

    Examples
    --------
    >>> job = submit("terrain.yaml", "tcp://scheduler.example.org:8786")  # doctest: +SKIP
    >>> job.wait()["state"]  # doctest: +SKIP
    'done'
    """
    checked = Pipeline.read(pipeline)
    if isinstance(client, str | os.PathLike):
        return submit_to(checked, ClusterConfig.of(os.fspath(client)), jobs)
    if isinstance(client, Mapping):
        return submit_to(checked, ClusterConfig.of(dict(client)), jobs)
    return submit_to(checked, None if client is None else current_client(client), jobs)
