"""An output file that appears whole or not at all."""

import glob
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from dtl_dist.errors import InputError
from dtl_dist.store.lease import Claim, Lease, holder_of
from dtl_dist.store.location import Location, file_system, naming_full_disk
from dtl_dist.store.transaction import WORK
from dtl_dist.store.workspace import FolderSpace


def suffix_of(output: Location) -> str:
    return os.path.splitext(output.url)[1].lower()


def refuse_existing(output: Location, overwrite: bool, resume: bool = False) -> None:
    if resume:
        raise InputError(f"--resume is for output to a Zarr store; {output} is one file, and is written in one go")
    if output.exists() and not output.is_file():
        raise InputError(f"{output} is a folder; choose another name")
    if output.exists() and not overwrite:
        raise InputError(f"{output} already exists; use --overwrite (overwrite=True in Python) to replace it")


@contextmanager
def work_beside(output: Location) -> Iterator[tuple[FolderSpace, Claim]]:
    """Yield a locked workspace next to the output. What a killed run left there is cleared."""
    folder = Location(output.url + WORK)
    lease = Lease(folder / "lock", output)
    space = FolderSpace(folder / "space")
    try:
        space.folder.tidy()
        yield space, lease.claim
    finally:
        try:
            is_ours = lease.claim.is_held()
        finally:
            lease.release()
        if is_ours:
            with suppress(OSError):
                folder.remove()


@dataclass
class Draft:
    """A local file that is written in an output's stead.

    Some libraries say nothing when the disk fills, so its writer must say how to check it.
    """

    path: str
    is_whole: Callable[[], bool] | None = None
    sidecars: list[str] = field(default_factory=list)  # endings of the files beside it that belong to it


def _verify(draft: Draft, output: Location) -> None:
    if draft.is_whole is None:
        raise RuntimeError(f"the writer of {output} gave no way to verify it")
    with open(draft.path, "r+b") as file:
        os.fsync(file.fileno())  # some file systems report a full disk only now
    message = f"{output} was not written whole, and is not published; see whether the disk is full"
    try:
        is_whole = draft.is_whole()
    except Exception as error:  # each library has its own for a broken file
        raise OSError(message) from error
    if not is_whole:
        raise OSError(message)


def _put(path: str, target: Location) -> None:
    if target.is_local:
        os.replace(path, target.url)
    else:
        fs, inner = file_system(target.url)
        fs.put_file(path, inner)


@contextmanager
def _draft_folder(output: Location) -> Iterator[str]:
    """Yield a locked folder beside the output, or for a remote one on this host. Those of dead writers are removed."""
    parent = os.path.dirname(output.url) if output.is_local else tempfile.gettempdir()
    os.makedirs(parent, exist_ok=True)
    prefix = f".dtl-draft-{hashlib.sha256(os.fsencode(output.url)).hexdigest()[:8]}-"
    for lock in glob.glob(os.path.join(glob.escape(parent), f"{prefix}*", "lock", "1")):
        with suppress(OSError):  # it may be another user's
            if holder_of(Location(os.path.dirname(lock))) is None:
                shutil.rmtree(Path(lock).parents[1])
    with tempfile.TemporaryDirectory(prefix=prefix, dir=parent) as folder:
        lease = Lease(Location(folder) / "lock", output)
        try:
            yield folder
        finally:
            lease.release()


@contextmanager
def draft_of(output: Location, claim: Claim | None = None, stale: Sequence[str] = ()) -> Iterator[Draft]:
    """The draft takes the output's place if the block ends well, it is whole, and the ``claim`` still holds.

    Files with the output's name and one of the ``stale`` endings describe the file that is replaced, and go with it.
    """
    with naming_full_disk(output), _draft_folder(output) as folder:
        draft = Draft(os.path.join(folder, f"draft{suffix_of(output)}"))
        yield draft
        _verify(draft, output)
        if claim is not None:
            claim.confirm()
        for sidecar in (Location(output.url + ending) for ending in stale if ending not in draft.sidecars):
            if sidecar.is_file():
                sidecar.remove()
        for ending in [*draft.sidecars, ""]:
            _put(draft.path + ending, Location(output.url + ending))
