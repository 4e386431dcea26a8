"""A Dask preload that gives each worker of a machine a GPU of its own. A restarted worker takes the one set free."""

import hashlib
import os
import tempfile
from itertools import count
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Worker

_claims: list[IO[str]] = []  # a lock lasts as long as its file is open


def dask_setup(worker: "Worker") -> None:
    import fcntl

    cluster = hashlib.sha256(f"{os.getuid()} {worker.scheduler.address}".encode()).hexdigest()[:16]
    for index in count():
        claim = open(os.path.join(tempfile.gettempdir(), f"dtl-gpu-{cluster}-{index}"), "w")  # noqa: SIM115
        try:
            fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            claim.close()
            continue
        _claims.append(claim)
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        devices = visible.split(",") if visible else []
        os.environ["CUDA_VISIBLE_DEVICES"] = devices[index % len(devices)] if devices else str(index)
        return
