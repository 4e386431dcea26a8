"""The commands that follow a job, or stop it."""

from __future__ import annotations

import json
import logging
import os
from datetime import timedelta
from typing import TYPE_CHECKING

from dtl_dist.cli.jobs.folder import JOBS, JobFolder
from dtl_dist.cli.jobs.job import Job, follow_log
from dtl_dist.cli.jobs.status import ACTIVE, JobStatus
from dtl_dist.cli.options import Options
from dtl_dist.errors import StoreError, warn
from dtl_dist.store.location import Location

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("dtl_dist")


def _is_job(location: Location) -> bool:
    return not location.is_file() and JobFolder(location).latest() is not None


def _jobs_in(folder: Location) -> list[Job]:
    """Find the jobs in a folder of jobs, or in that beside a folder's outputs."""
    if not folder.exists():
        raise StoreError(f"{folder} does not exist")
    for place in () if folder.is_file() else (folder / JOBS, folder):
        entries = [place / name for name in place.names()]
        if found := [entry for entry, is_job in zip(entries, place.map(_is_job, entries), strict=True) if is_job]:
            return place.map(lambda entry: Job(entry.url), found)
    raise StoreError(f"{folder} is no job, and holds none; give the address that `dtl submit` printed, or its folder")


def _step(status: JobStatus) -> str:
    return f"{status['step']} ({status['step_number']} of {status['steps']})" if status["step"] else ""


def _progress(status: JobStatus) -> str:
    progress = status["progress"]
    return "{label} {done}/{total}".format_map(progress) if progress and status["state"] != "done" else ""


def _time(status: JobStatus) -> str:
    return str(timedelta(seconds=round(status["seconds"])))


def _print_one(status: JobStatus) -> None:
    lines = [
        ("job", status["job"]),
        ("state", status["state"]),
        ("step", _step(status)),
        ("progress", _progress(status)),
        ("time", _time(status)),
        ("submitted", status["submitted"]),
        ("attempt", f"{status['attempts']}, on {status['host']}" if status["attempts"] else None),
        *(("output", output) for output in status["outputs"]),
        *(("warning", message) for message in status["warnings"]),
        ("error", status["error"]),
    ]
    for name, value in lines:
        if value:
            print(f"{name:<11}{value}")


def _print_table(statuses: list[JobStatus]) -> None:
    rows = [("JOB", "STATE", "STEP", "PROGRESS", "TIME", "WARNINGS", "SUBMITTED")]
    for each in statuses:
        name, warnings = os.path.basename(each["job"]), str(len(each["warnings"]))
        rows.append((name, each["state"], _step(each), _progress(each), _time(each), warnings, each["submitted"]))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def status(options: Options, _client: Client | None) -> int:
    """Print how a job is going, or a table of those in a folder."""
    location = Location.of(options["job"])
    is_one = _is_job(location)
    jobs = [Job(location.url)] if is_one else _jobs_in(location)
    statuses = [job.wait() for job in jobs] if options.get("wait") else location.map(Job.status, jobs)
    statuses.sort(key=lambda each: each["submitted"])
    if options.get("json"):
        print(json.dumps(statuses[0] if is_one else statuses, indent=2))
    elif is_one:
        _print_one(statuses[0])
    else:
        _print_table(statuses)
    return int(bool(options.get("wait")) and any(each["state"] != "done" for each in statuses))


def logs(options: Options, _client: Client | None) -> None:
    job = Job(options["job"])
    for text in follow_log(job) if options.get("follow") else [job.logs()]:
        print(text, end="", flush=True)


def cancel(options: Options, _client: Client | None) -> None:
    state = Job(options["job"]).cancel()["state"]
    if state in ACTIVE:
        warn("the job has not answered yet; it stops as soon as it can read its folder", RuntimeWarning)
    elif state == "cancelled":
        logger.info("cancelled; submit it again to go on")
    else:
        warn(f"the job had already ended, as {state}", RuntimeWarning)
