"""No file is published cut short."""

import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from support import noisy, write_table

import dtl_dist as dtl
from dtl_dist.io.writing.output import draft_of
from dtl_dist.store.location import Location

COMMANDS = {
    "a.tif": "grid model {} --spacing 0.005",
    "a.nc": "grid model {} --spacing 0.005",
    "a.csv": "predict model rows.csv {}",
    "a.parquet": "predict model rows.csv {}",
    "a.ply": "export model {}",
    "a.vtu": "export model {}",
    "a.png": "plot model {} --kind mesh",
}


@contextmanager
def files_of_at_most(size):
    """Writes past it fail in the kernel, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.skipif(sys.platform != "linux", reason="uses a file size limit")
@pytest.mark.parametrize("name", COMMANDS)
def test_a_disk_that_fills_at_the_last_moment(name, tmp_path, monkeypatch, dtl_command):
    monkeypatch.chdir(tmp_path)
    write_table("rows.csv", *noisy(500))
    dtl.DTLRegressor(lam=0).fit(*noisy(500)).save("model")
    arguments = COMMANDS[name].format(name).split() + ["--features", "x,y"] * ("predict" in COMMANDS[name])
    dtl_command(*arguments)
    whole = (tmp_path / name).read_bytes()
    for short in (100, len(whole) // 3):
        with files_of_at_most(len(whole) - short):
            dtl_command(*arguments, "--overwrite", status=1)
        assert (tmp_path / name).read_bytes() == whole
    assert sorted(path.name for path in tmp_path.iterdir()) == [name, "model", "rows.csv"]


def test_the_draft_of_a_dead_writer_is_removed_and_that_of_a_live_one_is_not(tmp_path):
    output = Location(str(tmp_path / "map.tif"))
    die = "import os, sys; from dtl_dist.io.writing.output import *\n"
    die += "(d := draft_of(Location(sys.argv[1]))).__enter__(); os._exit(0)"
    subprocess.run([sys.executable, "-c", die, output.url], check=True)
    (dead,) = tmp_path.iterdir()
    with draft_of(output) as first, draft_of(output) as second:
        for draft in (first, second):
            Path(draft.path).touch()
            draft.is_whole = lambda: True
    assert dead.name.startswith(".dtl-draft") and [path.name for path in tmp_path.iterdir()] == ["map.tif"]
