"""Going on with an interrupted run, which must have had the same data and parameters."""

from __future__ import annotations

from dataclasses import dataclass

import msgspec

from dtl_dist.errors import StoreError
from dtl_dist.geometry.tiling import Split
from dtl_dist.runtime.runner import logger
from dtl_dist.store.location import Location
from dtl_dist.store.transaction import Record, Transaction

_KEY = "identity"


@dataclass(frozen=True)
class Run:
    """This records how a run began.

    The tiles depend on the workers' memory, so a resumed run takes those of the first.
    """

    identity: Record
    splits: list[Split]
    tile_size: int


def has_begun(transaction: Transaction) -> bool:
    """Tell whether the workspace holds an interrupted run."""
    return transaction.space.has(_KEY)


def begin(transaction: Transaction, run: Run, resume: bool) -> Run:
    """Return the interrupted run, if there is one to resume. Otherwise begin this one, in a cleared workspace."""
    record = transaction.space.get_json(_KEY) if resume else None
    if record is None:
        transaction.start_afresh()
        transaction.space.put_json(_KEY, msgspec.to_builtins(run))
        return run
    earlier = msgspec.convert(record, Run)
    require_same(earlier.identity, run.identity, transaction.location)
    logger.info("resuming %s", transaction.location)
    return earlier


def require_same(earlier: Record, now: Record, store: Location) -> None:
    """Raise, naming what differs, unless two runs have one identity."""
    changed = [name for name in now if earlier.get(name) != now[name]]
    if changed:
        details = [name if name in ("data", "mesh") else f"{name} (was {earlier.get(name)!r})" for name in changed]
        raise StoreError(f"cannot resume {store}: these differ from its run: {', '.join(details)}. Use --overwrite")
