"""Writing a store so that a reader finds the old one, the new one, or a clear "unfinished".

The root's ``zarr.json`` is written last and is what makes a store complete. While work goes on, ``.dtl-work``
holds the lock, the workspace and, when an older store is being replaced, the whole of the next one.
"""

from __future__ import annotations

import json
from contextlib import suppress
from typing import Any

from dtl_dist.errors import DamagedStoreError, StoreError
from dtl_dist.store.bundles import checksum
from dtl_dist.store.lease import Lease
from dtl_dist.store.location import Location
from dtl_dist.store.workspace import FolderSpace

FORMAT_VERSION = 4  # the latest; each adds to the one before, and all are read by the same code
_PLAIN_VERSION = 2  # of stores of predictions and grids
WORK = ".dtl-work"
_NEXT = f"{WORK}/next"
IDENTITY = "identity"  # in the workspace: it says whose work is there, and that none of it has been removed
_KEY = "dtl"
Record = dict[str, Any]  # a JSON object


def digest(record: object) -> int:
    """Return the checksum of a JSON record."""
    return checksum(json.dumps(record, sort_keys=True).encode())


def as_stored(record: Record) -> Record:
    """Return a record as a header would give it back. JSON holds no NaN or infinity, so those become text."""
    return dict(json.loads(json.dumps(record), parse_constant=str))


def write_group(location: Location, attributes: Record, sync: bool = False, members: Record | None = None) -> None:
    """Write the metadata of a Zarr group, with that of its ``members`` consolidated in it."""
    document: Record = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if members is not None:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
    (location / "zarr.json").write(json.dumps(document, indent=1, allow_nan=False).encode(), sync=sync)


def _members(group: Location) -> Record:
    """The metadata of all that is below a group, by path. With it, a reader need not list folders."""

    def read(name: str) -> Record:
        try:
            own = json.loads((group / name / "zarr.json").read())
        except (FileNotFoundError, NotADirectoryError):  # a user's own file
            return {}
        below = _members(group / name) if own["node_type"] == "group" else {}
        return {name: own} | {f"{name}/{path}": each for path, each in below.items()}

    found = group.map(read, [name for name in group.names() if name not in (WORK, "zarr.json")])
    return {path: each for some in found for path, each in some.items()}


def _attributes(location: Location) -> Record | None:
    try:
        return dict(json.loads((location / "zarr.json").read()).get("attributes", {}))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, AttributeError, TypeError):
        raise DamagedStoreError(f"{location}/zarr.json is damaged: it is not valid metadata") from None


def read_header(location: Location) -> tuple[Location, Record]:
    """Return the folder that holds the complete store, and its header."""
    attributes = _attributes(location)
    if attributes is None and (location / _NEXT / "zarr.json").exists():
        return read_header(location / _NEXT)
    if attributes is None and (location / WORK).exists():
        raise StoreError(f"{location} is unfinished: it is still being written, or was interrupted (use --resume)")
    if attributes is None and not location.exists():
        raise StoreError(f"{location} does not exist")
    if attributes is None or _KEY not in attributes:
        raise StoreError(f"{location} is not a dtl-dist store, or has lost its zarr.json")
    version = attributes.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{location} has format_version {version}, newer than this dtl-dist reads ({FORMAT_VERSION}): upgrade it"
        )
    if version not in range(1, FORMAT_VERSION + 1) or attributes.get("checksum") != digest(attributes[_KEY]):
        raise DamagedStoreError(f"{location}/zarr.json fails its checksum")
    return location, attributes[_KEY]


def format_version(location: Location) -> int:
    return int((_attributes(read_header(location)[0]) or {})["format_version"])


def finished_header(location: Location) -> Record | None:
    try:
        return read_header(location)[1]
    except StoreError:
        return None


def refuse_unless_writable(location: Location, overwrite: bool, resume: bool = False) -> None:
    """Raise unless a store may be written here. Changes nothing."""
    is_file = location.is_file()
    names = [] if is_file else location.names()
    if not names and not is_file:
        return
    attributes = _attributes(location)
    if not (_KEY in attributes if attributes is not None else WORK in names):
        raise StoreError(f"{location} exists and is not a dtl-dist store; it is never replaced, so choose another path")
    if attributes is None and not (overwrite or resume):
        raise StoreError(
            f"{location} is unfinished: it is being written or was interrupted. Use --resume to go on or "
            "--overwrite to start again (resume=True or overwrite=True in Python)"
        )
    if not (overwrite or resume):
        raise StoreError(f"{location} already exists; use --overwrite (overwrite=True in Python) to replace it")


class Transaction:
    """Holds the lock on a store. Arrays go under ``target``; ``commit`` makes them the store."""

    def __init__(self, location: Location, overwrite: bool, resume: bool = False, hidden: bool = False) -> None:
        """If ``hidden``, no array is in its final place until all are complete."""
        refuse_unless_writable(location, overwrite, resume)
        self.location = location
        self._existed = location.exists()
        self._committing = False
        self.lease = Lease(location / WORK / "lock", location)
        self.space = FolderSpace(location / WORK / "space")
        try:
            if overwrite and self._existed:
                self._require_deletes()
            if (location / _NEXT / "zarr.json").exists():
                self._promote(sync=True)
        except BaseException:
            self.lease.release()
            raise
        self._replaces = (location / "zarr.json").exists()
        self._staged = hidden or self._replaces
        self.target = location / _NEXT if self._staged else location

    def __enter__(self) -> Transaction:
        return self

    def __exit__(self, *_: object) -> None:
        self.lease.release()

    def _require_deletes(self) -> None:
        """Fail before the work, not after it, where the old store could not be taken away."""
        probe = self.location / WORK / "probe"
        probe.write(b"")
        probe.remove()

    def start_afresh(self) -> None:
        """Clear what an interrupted run left."""
        self.space.folder.remove()
        if self._staged:
            self.target.remove()
        else:
            self._clear(self.target)

    def _clear(self, folder: Location) -> None:
        """Remove the arrays and groups in the folder. Other files that a user put there stay."""

        def remove(name: str) -> None:
            if (folder / name / "zarr.json").is_file():
                (folder / name).remove()

        folder.map(remove, [name for name in folder.names() if name != WORK])

    def commit(self, header: Record, attributes: dict[str, str], version: int = _PLAIN_VERSION) -> None:
        """Make the arrays the store, under this header. ``attributes`` are for other readers of Zarr."""
        self.lease.claim.confirm()
        sealed = {"format_version": version, _KEY: header, "checksum": digest(header)}
        if self._replaces:  # the header says that the arrays are whole, so it must not reach the disk before them
            self.target.sync()
        write_group(self.target, attributes | sealed, self._replaces, _members(self.target))
        self._committing = True
        if self._staged:
            self._promote(sync=self._replaces)
        self.discard_work()

    def _promote(self, sync: bool) -> None:
        """Replace the old store. Readers use the next one meanwhile, and any later writer can finish this.

        With ``sync``, each copy is on the disk before the one before it goes, so a power cut leaves one whole.
        """
        staged = self.location / _NEXT

        def settle(*folders: Location) -> None:
            for folder in folders if sync else ():
                folder.sync(below=False)

        settle(staged, self.location / WORK, self.location)
        (self.location / "zarr.json").remove()
        settle(self.location)
        self._clear(self.location)

        def place(name: str) -> None:
            (self.location / name).remove()
            (staged / name).copy_to(self.location / name)
            if sync:
                (self.location / name).sync()

        staged.map(place, [name for name in staged.names() if name != "zarr.json"])
        settle(self.location)
        (self.location / "zarr.json").write((staged / "zarr.json").read(), sync=sync)
        settle(self.location)
        self._drop_space()  # first, as a later writer comes here only while the next store is there
        (staged / "zarr.json").tidy()
        staged.tidy()

    def _drop_space(self) -> None:
        self.space.drop(IDENTITY)
        self.space.folder.tidy()

    def discard_work(self) -> None:
        """Remove the work folder, and release the lock."""
        self._drop_space()
        self.lease.release()
        (self.location / WORK).tidy()

    def abandon(self) -> None:
        """Leave things as they were found."""
        if self._committing:  # the next store is whole, and may be the only whole one
            return
        if not self.lease.claim.is_held():  # what is there is another writer's
            return
        with suppress(OSError):  # tasks that are still running may be writing there
            self._clear(self.target)
            self.discard_work()
            if not self._existed:
                self.location.remove()
