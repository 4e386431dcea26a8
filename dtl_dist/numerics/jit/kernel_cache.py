"""A disk cache of compiled kernels that is safe for upgrades, damage, read-only images and racing workers.

Numba's own checks only a kernel's file, not those of the functions compiled into it. It numbers its entries through
an index that two processes can race for, trusts what it reads, and passes over a folder that it cannot write to.
Here an entry is named by all that it depends on, and begins with its own digest. Processes that share the folder
compile each entry once.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUContext
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from dtl_dist.numerics.jit.ahead import start_expected
from dtl_dist.numerics.jit.entry_lock import turn_at

_PACKAGE = Path(__file__).parents[2]
_DIGEST_BYTES = hashlib.sha256().digest_size


@cache
def _sources(folder: Path) -> bytes:
    """A digest of the compiler's versions, and of all the code that the kernels of a folder may call."""
    folders = dict.fromkeys([_PACKAGE / "numerics" / "jit", _PACKAGE / "numerics" / "geometry", folder])
    paths = [path for each in folders for path in sorted(each.glob("*.py"))]
    versions = f"{numba.__version__} {sys.implementation.cache_tag}".encode()
    return hashlib.sha256(b"".join([versions, *map(Path.read_bytes, paths)])).digest()


def _folders() -> list[Path]:
    """All are read, and the first that can be is written."""
    chosen = getattr(numba.config, "CACHE_DIR", "")
    first = Path(chosen, "dtl_dist") if chosen else _PACKAGE / "__pycache__"
    return [first, Path(AppDirs("numba", appauthor=False).user_cache_dir, "dtl_dist")]


def _read(entry: Path) -> bytes | None:
    """Read an entry, or return None if it is absent or damaged."""
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    payload = content[_DIGEST_BYTES:]
    return payload if hashlib.sha256(payload).digest() == content[:_DIGEST_BYTES] else None


def _write(entry: Path, payload: bytes) -> bool:
    """Write an entry, or return False where the folder is read-only or the disk is full."""
    draft = entry.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
        os.replace(draft, entry)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False
    return True


class _KernelCache(NullCache):
    """The entries of one function, behind the two methods that Numba calls."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        self._turns = ExitStack()  # holds the lock of an entry from its miss until its compilation ends

    def releasing(self, compile_: Callable[..., object]) -> Callable[..., object]:
        """Wrap the method that loads, compiles and saves, so that the entry's lock is freed however it ends."""

        def run(*arguments: object) -> object:
            with global_compiler_lock, self._turns:
                return compile_(*arguments)

        return run

    def _name(self, signature: object, processor: object) -> str:
        function = self._function
        closure = dumps(tuple(cell.cell_contents for cell in function.__closure__ or ()))
        key = repr((function.__qualname__, signature, processor)).encode()
        folder = _PACKAGE.joinpath(*function.__module__.split(".")[1:-1])
        digest = hashlib.sha256(_sources(folder) + key + closure).hexdigest()
        return f"{function.__module__}.{function.__name__}.{digest[:24]}.nbc"

    def load_overload(self, signature: object, context: CPUContext) -> CompileResult | None:
        # Numba would refresh the context, which imports all that it can compile with. Only its allocator is needed.
        rtsys.initialize(context)
        name = self._name(signature, context.codegen().magic_tuple())
        entries = [folder / name for folder in _folders()]
        payload = next(filter(None, map(_read, entries)), None)
        if payload is None and self._turns.enter_context(turn_at(entries)):
            start_expected()
            payload = next(filter(None, map(_read, entries)), None)
        return None if payload is None else CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: object, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        name = self._name(signature, compiled.codegen.magic_tuple())
        payload = dumps(compiled._reduce())
        for folder in _folders():
            if _write(folder / name, payload):
                return


def cached(compiled: Any) -> Any:
    """Turn on caching for a dispatcher or a C callback, and return it."""
    compiled._cache = _KernelCache(compiled.__wrapped__)
    compiled.compile = compiled._cache.releasing(compiled.compile)
    return compiled
