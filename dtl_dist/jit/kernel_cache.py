"""Numba's disk cache, made safe for upgrades and for workers that compile at the same time.

Numba checks only a kernel's own file, not those of the functions compiled into it, and numbers its entries
through an index that two processes can race for. Here an entry is named by all that it depends on.
"""

import hashlib
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.base import BaseContext
from numba.core.caching import Cache, IndexDataCacheFile
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[1]


@cache
def _sources(subpackage: str) -> bytes:
    folders = sorted({"jit", "geometry", subpackage})
    paths = [path for folder in folders for path in sorted(_PACKAGE.glob(f"{folder}/*.py"))]
    return hashlib.sha256(b"".join([numba.__version__.encode(), *map(Path.read_bytes, paths)])).digest()


class _NamedEntries(IndexDataCacheFile):
    subpackage: str

    def _entry(self, key: object) -> str:
        return (
            str(self._data_name(0)).removesuffix("0.nbc")
            + f"{hashlib.sha256(_sources(self.subpackage) + repr(key).encode()).hexdigest()[:24]}.nbc"
        )

    def load(self, key: object) -> object:
        try:
            return self._load_data(self._entry(key))
        except OSError:
            return None

    def save(self, key: object, data: object) -> None:
        self._save_data(self._entry(key), data)


def _load(entries: Cache, signature: object, context: BaseContext) -> object:
    """Numba's own would first import all that it can compile with, SciPy's BLAS too. Only its allocator is needed."""
    rtsys.initialize(context)
    return entries._load_overload(signature, context)


def cached(compiled: Any) -> Any:
    """Turn on caching for a dispatcher or a C callback, where there is somewhere to write."""
    try:
        compiled.enable_caching()
    except RuntimeError:
        return compiled
    entries = compiled._cache._cache_file
    entries.__class__ = _NamedEntries
    entries.subpackage = compiled.__wrapped__.__module__.split(".")[1]
    compiled._cache.load_overload = partial(_load, compiled._cache)
    return compiled
