"""What the process that steers a job tells its folder."""

from __future__ import annotations

import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from dtl_dist.cli.jobs.folder import Outcome, Phase, Submission, timestamp
from dtl_dist.runtime.progress import Advance


def _earlier_warnings(submission: Submission) -> dict[str, list[str]]:
    """A step that an earlier submission finished is skipped, and its warnings still hold."""
    for earlier in reversed(submission.job.submissions()):
        number, attempt = earlier.last_attempt()
        if number:
            return attempt.warnings
    return {}


class Journal(logging.Handler):
    """A new attempt's record and its log. They change in memory, and ``save`` writes them.

    It needs the job's lock. It also serves as the logger's handler and as standard output.
    """

    def __init__(self, submission: Submission, worker: str | None) -> None:
        super().__init__()
        self._submission = submission
        self._outputs = [step.output.url for step in submission.order().steps]
        last, self.previous = submission.last_attempt()
        self.number = last + 1
        self.attempt = replace(
            self.previous,
            host=socket.gethostname(),
            worker=worker,
            error=None,
            warnings=self.previous.warnings if last else _earlier_warnings(submission),
            fruitless=self.previous.fruitless + 1,
        )
        self._began = time.monotonic()
        self._lines: list[str] = []
        self._saved_lines = 0
        self._changing = threading.RLock()
        self._saving = threading.Lock()  # so that an old record never overtakes the last

    def _change(self, **changes: Any) -> None:
        with self._changing:
            self.attempt = replace(self.attempt, **changes)

    def save(self) -> bool:
        """Write the record and the log, and tell whether the folder was there to take them."""
        with self._saving:
            attempt = replace(self.attempt, seconds=self.previous.seconds + time.monotonic() - self._began)
            lines = list(self._lines)
            if not self._submission.exists():  # to write would bring back a folder that was removed
                return False
            if len(lines) > self._saved_lines:  # an object in a bucket cannot be added to
                self._submission.log_file(self.number).write("".join(lines).encode(errors="backslashreplace"))
                self._saved_lines = len(lines)
            self._submission.write_attempt(self.number, attempt)
            return True

    def write(self, text: str) -> int:
        self._lines.extend(f"{timestamp()} {line}\n" for line in text.splitlines() if line)
        return len(text)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.warn(record.getMessage())
        else:
            self.write(record.getMessage())

    def warn(self, message: Warning | str, *_: object, **__: object) -> None:
        self.write(f"warning: {message}")
        with self._changing:
            output = self._outputs[self.attempt.step or 0]
            known = self.attempt.warnings.get(output, [])
            if str(message) not in known:
                self._change(warnings=self.attempt.warnings | {output: [*known, str(message)]})

    def reach_step(self, index: int) -> None:
        self._change(step=index, phase=None)
        self._reach("steps", index)

    def _reach(self, key: str, count: int) -> None:
        with self._changing:
            if count > self.attempt.furthest.get(key, 0):
                self._change(furthest=self.attempt.furthest | {key: count}, fruitless=0)

    def begin_writing(self, output: str, is_absent: bool) -> None:
        """Record that an output is being made anew. That is saved at once, as a successor relies on it."""
        claimed = list(dict.fromkeys([*self.attempt.claimed, output])) if is_absent else self.attempt.claimed
        self._change(claimed=claimed, warnings=self.attempt.warnings | {output: []})
        self.save()

    def _show(self, phase: Phase) -> None:
        self._change(phase=phase)
        self._reach(f"{self.attempt.step}/{phase.label}", phase.done)

    @contextmanager
    def progress(self, label: str, total: int) -> Iterator[Advance]:
        """Stand in for a progress bar."""
        began = time.monotonic()
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            self._show(Phase(label, done, total))

        advance(0)
        yield advance
        self._show(Phase(label, done, done))  # a fit that stops early is complete too
        self.write(f"{label}: {done} in {time.monotonic() - began:.1f} s")

    def end(self, outcome: Outcome | None, error: str | None = None) -> bool:
        """Say how the attempt ended. Without an outcome, the job is left to a successor."""
        self.write(": ".join(filter(None, [outcome or "interrupted", error])))
        self._change(outcome=outcome, error=error)
        return self.save()
