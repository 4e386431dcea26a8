"""An output file that appears whole or not at all."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dtl_dist.errors import InputError
from dtl_dist.store.lease import Lease
from dtl_dist.store.location import Location, file_system, naming_full_disk
from dtl_dist.store.transaction import WORK
from dtl_dist.store.workspace import FolderSpace


def suffix_of(output: Location) -> str:
    return os.path.splitext(output.url)[1].lower()


def refuse_existing(output: Location, overwrite: bool) -> None:
    if output.exists() and not output.is_file():
        raise InputError(f"{output} is a folder; choose another name")
    if output.exists() and not overwrite:
        raise InputError(f"{output} already exists; use --overwrite (overwrite=True in Python) to replace it")


@contextmanager
def work_beside(output: Location) -> Iterator[FolderSpace]:
    """A locked workspace next to the output. What a killed run left there is cleared."""
    folder = Location(output.url + WORK)
    lease, space = Lease(folder / "lock", output), FolderSpace(folder / "space")
    try:
        space.folder.remove()
        yield space
    finally:
        lease.release()
        with suppress(OSError):
            folder.remove()


@contextmanager
def draft_of(output: Location) -> Iterator[str]:
    """A local path to write. It takes the output's place if the block ends well."""
    parent = os.path.dirname(output.url) if output.is_local else None
    with naming_full_disk(output):
        if parent:
            os.makedirs(parent, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".dtl-draft-", dir=parent) as folder:
            draft = os.path.join(folder, f"draft{suffix_of(output)}")
            yield draft
            if output.is_local:
                os.replace(draft, output.url)
            else:
                fs, path = file_system(output.url)
                fs.put_file(draft, path)
