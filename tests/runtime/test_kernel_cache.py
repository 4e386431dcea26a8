"""The cache of compiled kernels: damaged, read-only, or filled by several processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from support import wait_until

pytestmark = pytest.mark.slow

# Root may write anywhere, so a read-only folder is played by refusing every attempt to create something in it.
SCRIPT = """
import os, sys
def refuse(event, arguments):
    is_writing = event in ("os.mkdir", "tempfile.mkstemp") or (event == "open" and arguments[2] & os.O_ACCMODE)
    if is_writing and os.environ.get("READ_ONLY") and isinstance(arguments[0], (str, os.PathLike)):
        raise PermissionError(13, "read-only")
import numpy as np
sys.addaudithook(refuse)
from dtl_dist.numerics.geometry.tiling import Tiling
print(Tiling([(0, 0.5, -1, -2)]).tile_of(np.array([[0.0], [1.0]])))
"""


@pytest.fixture
def compiles(tmp_path):
    def run(**more):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "XDG_CACHE_HOME": str(tmp_path)} | more
        variables.pop("DTL_QUIET", None)
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=variables, capture_output=True, text=True)
        assert done.stdout == "[0 1]\n", done.stderr
        return "compiling" in done.stderr

    return run


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: data[:-900] + bytes(900)])
def test_a_damaged_entry_is_a_miss_and_is_replaced(damage, compiles, tmp_path):
    assert compiles()
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_a_read_only_cache_is_read(compiles):
    assert compiles(READ_ONLY="1") and compiles()
    assert not compiles(READ_ONLY="1")


def in_cache(folder):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder), "XDG_CACHE_HOME": str(folder)}
    variables.pop("DTL_QUIET", None)
    return {"env": variables, "text": True, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


SLOW = """
import sys, time
from numba.core import event
class Slow(event.Listener):
    def on_start(self, _): time.sleep(1)
    def on_end(self, _): pass
event.register("numba:compile", Slow())
import dtl_dist.numerics.geometry.tiling
print(flush=True)
sys.stdin.read()
"""


def test_processes_that_start_together_compile_a_kernel_once(tmp_path):
    racers = [
        subprocess.Popen([sys.executable, "-c", SLOW + SCRIPT], stdin=subprocess.PIPE, **in_cache(tmp_path))
        for _ in range(3)
    ]
    for racer in racers:
        racer.stdout.readline()
    with ThreadPoolExecutor(3) as pool:
        outputs = list(pool.map(subprocess.Popen.communicate, racers))
    assert [out for out, _ in outputs] == ["[0 1]\n"] * 3
    assert sum("compiling" in errors for _, errors in outputs) == 1
    assert [entry.suffix for entry in (tmp_path / "dtl_dist").iterdir()] == [".nbc"]


def test_a_failed_compilation_frees_its_lock(tmp_path):
    script = """
import os, pytest, numba
from dtl_dist.numerics.geometry.ordering import _fill_bounds
with pytest.raises(numba.TypingError):
    _fill_bounds(1, 2)
print(os.listdir(os.path.join(os.environ["NUMBA_CACHE_DIR"], "dtl_dist")))
"""
    assert subprocess.run([sys.executable, "-c", script], **in_cache(tmp_path)).stdout == "[]\n"


FIT = """
import sys, numpy as np, dtl_dist as dtl
X = np.random.default_rng(0).random((2500, 2))
y = np.sin(9 * X).sum(axis=1) + np.random.default_rng(1).normal(0, 0.01, 2500)
dtl.DTLRegressor(n_jobs=int(sys.argv[1])).fit(X, y).predict(2 * X)
"""


@pytest.mark.parametrize("cores", [1, 2])
def test_a_cold_fit_has_help_on_its_other_cores_which_ends_with_it(cores, tmp_path):
    job = psutil.Popen([sys.executable, "-c", FIT, str(cores)], **in_cache(tmp_path))
    try:
        wait_until(lambda: any(tmp_path.rglob("*triangulate*.nbc")))
        others = job.children()
        assert len(others) == cores - 1
        if others:
            wait_until(lambda: any(tmp_path.rglob("*_fill_members*.nbc")))
            assert not any(tmp_path.rglob("*_locate*.nbc"))  # which the job itself needs first
    finally:
        job.kill()
        job.communicate()
    wait_until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in others), 3)


def test_rehearsals_compile_only_what_a_job_needs():
    script = """
import gc, numba
from dtl_dist.numerics import rehearsals
def loaded():
    kernels = [each for each in gc.get_objects() if isinstance(each, numba.core.registry.CPUDispatcher)]
    cached = [each for each in kernels if hasattr(each._cache, "releasing")]
    return {(each.__name__, types) for each in cached for types in each.signatures}
before = loaded()
for name in ("patches", "quadratics", "penalty", "locating"):
    getattr(rehearsals, name)(2)
print(len(before) > 30, loaded() - before)
"""
    done = subprocess.run([sys.executable, "-c", FIT + script, "1"], capture_output=True, text=True)
    assert done.stdout == "True set()\n", done.stderr
