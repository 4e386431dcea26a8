"""A folder on any fsspec file system, with atomic writes and errors that name the cause."""

from __future__ import annotations

import errno
import glob
import io
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeVar

import fsspec
import numpy as np
from numpy.typing import NDArray

from dtl_dist.errors import InputError, require, warn

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_REQUESTS = 10  # that one task has under way: botocore keeps so many connections


class RemovalDenied(PermissionError):
    """An object store kept keys that it was asked to delete."""


def is_url(path: str) -> bool:
    return "://" in path and not path.startswith("file://")


def checked_path(path: str | os.PathLike[str]) -> str:
    """Return an absolute path, which means the same in every working directory, or a URL without secrets."""
    text = os.fspath(path)
    if not is_url(text):
        return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))
    if re.search(r"://[^/]*@|://[^/@:]*:[^@]*@|\?.*=", text):
        raise InputError(
            "a URL must not carry credentials or a query, which would reach logs and stores; "
            "put credentials in the environment of the client and of the workers"
        )
    if Location(text).is_in_s3:
        require("s3fs", "s3")
    return text.rstrip("/")


def file_system(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return fsspec's file system for a URL, and the path within it."""
    # Other processes write to the same folders, so a cached listing would be stale.
    return fsspec.core.url_to_fs(url, use_listings_cache=False)


def is_past_the_end(error: OSError) -> bool:
    """Tell whether S3 refused a range because the object ends before it, as an empty one does before any."""
    answer = getattr(error.__cause__, "response", None)
    return isinstance(answer, dict) and answer.get("Error", {}).get("Code") == "InvalidRange"


@contextmanager
def naming_full_disk(where: object) -> Iterator[None]:
    """Turn the error of a full disk into one that says where, and what to do."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno, f"the disk is full, or a quota is used up, at {where}; free some space and run again"
        ) from None


@dataclass(frozen=True)
class Location:
    """A file or a folder, local or remote."""

    url: str

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> Location:
        return cls(checked_path(path))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return not is_url(self.url)

    @property
    def is_in_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://"))

    @property
    def is_on_the_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Call a function that reads or writes here for each item. Remote calls mostly wait, so they run together."""
        items = list(items)
        if self.is_local or len(items) < 2:
            return [function(item) for item in items]
        with ThreadPoolExecutor(_MOST_REQUESTS) as pool:
            return list(pool.map(function, items))

    def beside(self, name: Callable[[str], str]) -> Location:
        """Return another entry of the same folder, named after this one."""
        paths = os.path if self.is_local else posixpath
        folder, own = paths.split(self.url)
        return Location(paths.join(folder, name(own)))

    def is_same(self, other: Location) -> bool:
        both_local = self.is_local and other.is_local
        return os.path.realpath(self.url) == os.path.realpath(other.url) if both_local else self == other

    def holds(self, other: Location) -> bool:
        separators = ("/", os.sep) if self.is_local else ("/",)
        return other == self or other.url.startswith(tuple(self.url + separator for separator in separators))

    def exists(self) -> bool:
        fs, path = file_system(self.url)
        return bool(fs.exists(path))

    def is_file(self) -> bool:
        fs, path = file_system(self.url)
        return bool(fs.isfile(path))

    def names(self) -> list[str]:
        """Return what the folder holds, or nothing if it is absent."""
        fs, path = file_system(self.url)
        try:
            entries = {entry.rstrip("/") for entry in fs.ls(path, detail=False)}
        except (FileNotFoundError, NotADirectoryError):
            return []
        # Consoles mark a folder in an object store with an empty key of its own name.
        return sorted(entry.rpartition("/")[2] for entry in entries - {path.rstrip("/")})

    def size(self) -> int:
        fs, path = file_system(self.url)
        return int(fs.size(path))

    def modified(self) -> float:
        """Return when the file was last written, in seconds by the clock of the storage that holds it."""
        fs, path = file_system(self.url)
        return float(fs.modified(path).timestamp())

    def ignores_ranges(self) -> bool:
        """Tell whether the file is on a web server that sends all of it, whatever part is asked for."""
        fs, path = file_system(self.url)
        return self.is_on_the_web and len(fs.cat_file(path, start=0, end=1)) > 1

    def open(self, ahead: int = 1 << 14) -> IO[bytes]:
        """Open the file for reading.

        A remote one is fetched ``ahead`` bytes at a time or more; fsspec would take 50 MB.
        """
        if self.is_local:
            return open(self.url, "rb")
        if self.ignores_ranges():
            return io.BytesIO(self.read())
        fs, path = file_system(self.url)
        return io.BufferedReader(fs.open(path, "rb", cache_type="none"), ahead)

    def read(self, start: int = 0, size: int | None = None) -> bytes:
        if not self.is_local:
            fs, path = file_system(self.url)
            try:
                if size is None:  # without a range, s3fs first asks for the size
                    return fs.cat_file(path, start=start if start or self.is_in_s3 else None)
                data = fs.cat_file(path, start=start, end=start + size)
            except OSError as error:
                if is_past_the_end(error):
                    return b""
                raise
            return data if len(data) <= size else data[start : start + size]  # a web server may ignore the range
        with open(self.url, "rb") as file:
            file.seek(start)
            return file.read(size)

    def read_array(self, start: int = 0, size: int | None = None) -> NDArray[np.uint8]:
        """Read as ``read`` does, into writable bytes.

        NumPy asks for huge pages, which are quicker to fill and to compute on.
        """
        if not self.is_local:
            return np.frombuffer(self.read(start, size), np.uint8).copy()
        with open(self.url, "rb") as file:
            left = max(os.fstat(file.fileno()).st_size - start, 0)
            data = np.empty(left if size is None else min(size, left), np.uint8)
            file.seek(start)
            return data[: file.readinto(data.data)]

    def write(self, *blocks: bytes | memoryview, exclusive: bool = False, sync: bool = False) -> None:
        """Write all of it or nothing. If ``exclusive``, raise ``FileExistsError`` rather than replace.

        With ``sync``, that holds through a power cut too.
        """
        if not self.is_local:
            fs, path = file_system(self.url)
            fs.pipe_file(path, b"".join(blocks), **({"mode": "create"} if exclusive else {}))
            return
        draft = Path(self.url if exclusive else f"{self.url}.{uuid.uuid4().hex}.partial")
        with naming_full_disk(self):
            draft.parent.mkdir(parents=True, exist_ok=True)
            file = draft.open("xb")
            try:
                with file:
                    file.writelines(blocks)
                if sync:
                    _sync(str(draft))
                draft.replace(self.url)
            except BaseException:
                draft.unlink(missing_ok=True)
                raise

    def tidy(self) -> None:
        """Remove work files. Where that is denied they do no harm, so it gives only a warning."""
        try:
            self.remove()
        except RemovalDenied:
            warn("the storage denies deletes, so work files are left in .dtl-work", RuntimeWarning)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            if not self.is_local:
                self._remove_keys()
            elif os.path.isdir(self.url) and not os.path.islink(self.url):
                shutil.rmtree(self.url)
            else:
                os.unlink(self.url)

    def _remove_keys(self) -> None:
        """fsspec's ``rm`` takes every path for a glob: given "run[1].zarr", it would remove "run1.zarr"."""
        fs, path = file_system(self.url)
        keys = fs.find(path)
        plain = [key for key in keys if not glob.has_magic(key)]
        with suppress(PermissionError):
            if plain:
                fs.rm(plain)
            for key in filter(glob.has_magic, keys):
                fs.rm_file(key)
        # s3fs says nothing when a bulk delete is denied, in whole or in part.
        left = sorted(key for key in set(keys) & set(fs.find(path)) if not key.endswith("/")) if keys else []
        if left:
            raise RemovalDenied(f"cannot delete {left[0]}: the storage denies it; allow deletes, or choose a new name")

    def copy_to(self, target: Location) -> None:
        """Copy a folder within one file system, by hard links where that works."""
        if self.is_local:
            with naming_full_disk(target):
                shutil.copytree(self.url, target.url, copy_function=_link_or_copy)
        else:
            fs, path = file_system(self.url)
            files = [name for name in fs.find(path) if not name.endswith("/")]
            fs.copy(files, [file_system(target.url)[1] + name[len(path) :] for name in files])

    def sync(self, below: bool = True) -> None:
        """Wait until the disk holds this file or folder and, if ``below``, all that is in it. A bucket always does."""
        if not self.is_local:
            return
        with naming_full_disk(self):
            for folder, folders, files in os.walk(self.url, topdown=False) if below else ():
                for name in files + folders:
                    _sync(os.path.join(folder, name))
            _sync(self.url)

    def free_bytes(self) -> float:
        """Return the free space here, which is infinite in an object store."""
        if not self.is_local:
            return float("inf")
        return shutil.disk_usage(next(p for p in (Path(self.url), *Path(self.url).parents) if p.exists())).free


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _sync(path: str) -> None:
    is_folder = os.path.isdir(path)
    if is_folder and os.name == "nt":  # Windows cannot open one
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if not (is_folder and error.errno == errno.EINVAL):  # some network file systems do not sync folders
            raise
    finally:
        os.close(descriptor)
