"""Compile a job's later kernels in other processes, while this one compiles the first.

Numba's time is Python's, so threads cannot share it. Nothing is started until a kernel is missing from the cache.
"""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numba

_PROGRAM = "dtl_dist.numerics.rehearsals"
_changing = threading.Lock()
_waiting: list[list[str]] = []  # the arguments of each process that a miss will start
_started: set[tuple[int, str]] = set()  # dimensions and rehearsals


def expect(p: int, rehearsals: Sequence[str], cores: int) -> None:
    """Say which of ``numerics.rehearsals`` a job in p dimensions will need, in order, and how many cores it has."""
    with _changing:
        names = [name for name in rehearsals if (p, name) not in _started]
        count = min(cores - 1, len(names))
        _waiting[:] = [[str(p), *names[first::count]] for first in range(count)]


def _start(arguments: list[str]) -> None:
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    variables["NUMBA_CACHE_DIR"] = getattr(numba.config, "CACHE_DIR", "")
    # It ends when its input does, and so with this process, however that ends. If it fails, the job does its work.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", _PROGRAM, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=variables,
    )

    def reap() -> None:
        process.wait()
        if process.stdin is not None:
            process.stdin.close()

    atexit.register(process.kill)
    threading.Thread(target=reap, daemon=True).start()


def start_expected() -> None:
    """Start the processes that were planned. The cache must be one that they can write."""
    # In a program that embeds Python, such as QGIS, the executable is that program.
    has_python = Path(sys.executable or "").name.lower().startswith("python") and not getattr(sys, "frozen", False)
    with _changing:
        while _waiting and has_python:
            p, *names = arguments = _waiting.pop(0)
            _started.update((int(p), name) for name in names)
            with suppress(OSError):
                _start(arguments)
