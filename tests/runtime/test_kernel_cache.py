"""The cache of compiled kernels, when it is damaged or cannot be written."""

import os
import subprocess
import sys

import pytest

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
