"""A submitted job, as Python sees it."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import suppress

from dtl_dist.cli.jobs.folder import JobFolder, Submission
from dtl_dist.cli.jobs.on_slurm import withdraw
from dtl_dist.cli.jobs.status import ACTIVE, JobStatus, status_of
from dtl_dist.cli.jobs.tuning import Following
from dtl_dist.errors import StoreError
from dtl_dist.runtime.outages import is_outage
from dtl_dist.store.location import Location


class Job:
    """A pipeline that was submitted to a cluster. It is followed through its folder alone, from any machine.

    Parameters
    ----------
    url : path or URL
        The job's folder: what ``dtl submit`` printed, or the ``url`` of what ``submit`` returned.

    Attributes
    ----------
    url : str
        The folder's absolute path, or its URL.

    Examples
    --------
    >>> Job("s3://survey/.dtl-jobs/terrain-5c1f09ab").status()["state"]  # doctest: +SKIP
    'running'
    """

    def __init__(self, url: str | os.PathLike[str]) -> None:
        self._folder = JobFolder(Location.of(url))
        self.url = self._folder.location.url
        self._latest()

    def __repr__(self) -> str:
        return f"Job({self.url!r})"

    def _latest(self) -> Submission:
        submission = None if self._folder.location.is_file() else self._folder.latest()
        if submission is None:
            defect = "is not a job's folder" if self._folder.location.exists() else "does not exist"
            raise StoreError(f"{self.url} {defect}; give the address that `dtl submit` printed")
        return submission

    def _statuses(self) -> Iterator[JobStatus]:
        """Read the status again and again, up to the first that is final."""
        is_local = self._folder.location.is_local
        answered = time.monotonic()
        while True:
            try:
                status = self.status()
            except Exception as error:
                if not is_outage(error) or time.monotonic() - answered > Following.outage_seconds:
                    raise
            else:
                answered = time.monotonic()
                yield status
                if status["state"] not in ACTIVE:
                    return
            time.sleep(Following.local_poll_seconds if is_local else Following.remote_poll_seconds)

    def status(self) -> JobStatus:
        """Read how the job is going.

        Returns
        -------
        dict
            What ``dtl status --json`` prints. Its ``state`` is "waiting", "running", "done", "failed", "cancelled"
            or "lost".

        Examples
        --------
        >>> job.status()["progress"]  # doctest: +SKIP
        {'label': 'fit', 'done': 20, 'total': 60}
        """
        return status_of(self._latest())

    def wait(self, timeout: float | None = None) -> JobStatus:
        """Wait until the job is neither waiting nor running.

        Parameters
        ----------
        timeout : float, optional
            The seconds after which to raise ``TimeoutError``. The job goes on.

        Returns
        -------
        dict
            The last status. A job that did not end as "done" raises nothing here, so look at its ``state``.

        Examples
        --------
        >>> job.wait()["state"]  # doctest: +SKIP
        'done'
        """
        began = time.monotonic()
        for status in self._statuses():
            if status["state"] in ACTIVE and timeout is not None and time.monotonic() - began >= timeout:
                raise TimeoutError(f"{self.url} is still {status['state']} after {timeout:g} s")
        return status

    def cancel(self) -> JobStatus:
        """Stop the job. Its work stays, so that it goes on from there if it is submitted again.

        Returns
        -------
        dict
            The status once it has stopped, or after half a minute. A job that had ended is left as it was.

        Examples
        --------
        >>> job.cancel()["state"]  # doctest: +SKIP
        'cancelled'
        """
        submission = self._latest()
        if not submission.is_over():
            submission.ask_to_stop()
            withdraw(submission)
        with suppress(TimeoutError):
            self.wait(Following.cancel_seconds)
        return self.status()

    def logs(self) -> str:
        """Read what ``dtl run`` would have printed, with a time on each line, for all submissions so far.

        Examples
        --------
        >>> print(job.logs())  # doctest: +SKIP
        """
        return "".join(self._new_lines({}))

    def _new_lines(self, seen: dict[Location, int]) -> Iterator[str]:
        """Yield the log's lines beyond those that ``seen`` counts for each file, and count them."""
        for submission in filter(Submission.exists, self._folder.submissions()):
            if submission.order_file not in seen:
                yield f"{submission.order().submitted} submitted\n"
                seen[submission.order_file] = 1
            for file in map(submission.log_file, submission.attempts()):
                with suppress(FileNotFoundError):
                    lines = file.read().decode().splitlines(keepends=True)
                    yield from lines[seen.get(file, 0) :]
                    seen[file] = len(lines)


def follow_log(job: Job) -> Iterator[str]:
    """Yield the lines of a job's log as they come, until it has ended."""
    seen: dict[Location, int] = {}
    for _ in job._statuses():
        yield from job._new_lines(seen)
