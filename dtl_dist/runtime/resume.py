"""Going on with an interrupted run, which must have had the same data and parameters."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dtl_dist.errors import ClusterError, DeviceError, InputError, StoreError
from dtl_dist.runtime.job import JobContext
from dtl_dist.runtime.preflight import check_shared
from dtl_dist.runtime.runner import Runner, logger
from dtl_dist.runtime.variables import checkpoint_seconds
from dtl_dist.store.held import HELD, HeldSpace
from dtl_dist.store.location import Location
from dtl_dist.store.transaction import IDENTITY, Record, Transaction, as_stored, finished_header

_UNTELLING = re.compile(r"[0-9a-f]{32}|.{80}")  # an old value that is a digest, or as long as a system's WKT


class OtherRunError(StoreError):
    """The work in a store is that of a run with other data or parameters."""


@dataclass(frozen=True)
class Run:
    """The writing of one store, from its beginning or from where an earlier run was interrupted."""

    transaction: Transaction
    job: JobContext
    finished: Record | None = None  # the store's header, if the earlier run left nothing to do


def _begin(runner: Runner, transaction: Transaction, resume: bool, identity: Record) -> Run:
    space = transaction.space
    earlier = space.get_json(IDENTITY) if resume else None
    job = JobContext(runner, space, lease=transaction.lease, is_resumed=earlier is not None)
    if resume and earlier is None and (header := finished_header(transaction.location)):
        transaction.discard_work()
        require_same(header.get(IDENTITY) or {}, identity, transaction.location)
        return Run(transaction, job, header)
    check_shared(runner, space.folder, transaction.location)
    if earlier is None:
        transaction.start_afresh()
        space.put_json(IDENTITY, identity)
    else:
        require_same(earlier, identity, transaction.location)
        if space.get_json(HELD):  # that run was killed before its work was written
            space.drop("done", "checkpoints")
            space.put_json(HELD, False)
            job.is_resumed = False
        logger.info(
            "resuming %s" if job.is_resumed else "starting %s again, as none of its work was kept", transaction.location
        )
    return Run(transaction, job)


@contextmanager
def resumable(
    runner: Runner, location: Location, overwrite: bool, resume: bool, identity: Record, hidden: bool = False,
    room: float = 0,
) -> Iterator[Run]:  # fmt: skip
    """Lock a store, and yield the run that writes it. A resumed run must have the ``identity`` of the first.

    An interruption leaves the work there. Bad input would fail again, so it leaves things as they were.
    A new run on threads holds up to ``room`` bytes of its work in memory, until a first checkpoint is due.
    """
    with Transaction(location, overwrite, resume, hidden) as transaction:
        holds_earlier_work = transaction.space.has(IDENTITY)
        has_begun = False
        held = None
        try:
            run = _begin(runner, transaction, resume, identity)
            holds_earlier_work = run.job.is_resumed
            has_begun = True
            if room and runner.client is None and run.finished is None and not run.job.is_resumed:
                held = run.job.space = HeldSpace(transaction, checkpoint_seconds(), room)
            yield run
        except BaseException as error:
            is_mendable = has_begun and isinstance(error, ClusterError | DeviceError)
            if isinstance(error, InputError) and not (holds_earlier_work or is_mendable):
                transaction.abandon()
            elif held is not None:
                held.keep()
            raise


def require_same(earlier: Record, now: Record, store: Location) -> None:
    """Raise, naming what differs, unless two runs have one identity."""
    now = as_stored(now)
    changed = [name for name in now | earlier if earlier.get(name) != now.get(name)]
    if changed:
        details = ", ".join(_with_old_value(name, earlier.get(name)) for name in changed)
        raise OtherRunError(f"cannot resume {store}: these differ from its run: {details}. Use --overwrite")


def _with_old_value(name: str, value: object) -> str:
    if value is None:
        return name
    return name if _UNTELLING.search(repr(value)) else f"{name} (was {value!r})"
