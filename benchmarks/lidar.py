"""Real lidar to a terrain, beside PDAL's flat TIN and GMT:  python benchmarks/lidar.py [lidar | cold]

The survey is the ground of the IGN tile, mirrored 5 × 5. `pdal` (from conda-forge) and `gmt` must be on the PATH.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path
from unittest import mock

import laspy
import numpy as np
from cases import DATA
from job import run
from measure import ROUNDS, ratio_row, row, timed
from peers import gmt

TILE, COPIES, CELL = 1000, 5, 2.5
SIDE = TILE * COPIES


def write_mirrored(folder):
    tile = laspy.read(DATA / "test_semis_2023_0292_6833_LA93_IGN69.laz")
    ground = tile.xyz[tile.classification == 2] - [*np.floor(tile.header.mins[:2]), 0]

    def copy(column, line):
        x, y = (TILE * k + (TILE - each if k % 2 else each) for k, each in zip((column, line), ground.T, strict=False))
        return np.column_stack([x, y, ground[:, 2]])

    points = np.concatenate([copy(*place) for place in product(range(COPIES), repeat=2)])
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.header.scales = [0.01] * 3
    cloud.x, cloud.y, cloud.z = points.T
    cloud.write(folder / "ground.laz")
    cloud.xyz.tofile(folder / "ground.bin")
    return len(points)


def with_dtl(folder):
    fit = run(folder, "fit", "ground.laz", "model", "--target", "z")
    grid = run(folder, "grid", "model", "map.tif", "--spacing", CELL, "--bounds", 0, 0, SIDE, SIDE, "--overwrite")
    shutil.rmtree(folder / "model")
    return fit.seconds + grid.seconds


def with_pdal(folder):
    cells = round(SIDE / CELL)
    raster = {"resolution": CELL, "origin_x": 0, "origin_y": 0, "width": cells, "height": cells}
    stages = ["ground.laz", {"type": "filters.delaunay"}, {"type": "filters.faceraster"} | raster]
    (folder / "tin.json").write_text(json.dumps([*stages, {"type": "writers.raster", "filename": "tin.tif"}]))
    subprocess.run(["pdal", "pipeline", "tin.json"], cwd=folder, check=True)


def with_gmt(folder):
    grid = [f"-R0/{SIDE}/0/{SIDE}", f"-I{CELL}", "-r", "-bi3d"]
    gmt(folder, "surface", *grid, "-T0.25", "-Gsurface.nc", feed=gmt(folder, "blockmean", "ground.bin", *grid, "-bo3d"))


def lidar_job():
    peers = {name: peer for name, peer in (("PDAL", with_pdal), ("GMT", with_gmt)) if shutil.which(name.lower())}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        count = write_mirrored(folder)
        run(folder, "compile", "--dimensions", 2)
        rounds = [[with_dtl(folder), *(timed(lambda p=p: p(folder))[0] for p in peers.values())] for _ in range(ROUNDS)]
    ours, *theirs = np.transpose(rounds)
    for peer, seconds in zip(peers, theirs, strict=True):
        ratio_row(f"{count:,} points of real ground, LAZ to GeoTIFF", ours, peer, seconds)


def cold_start():
    """A first fit and grid of Autzen with no kernel cached, beside the same again."""

    def both(folder):
        fit = run(folder, "fit", DATA / "autzen_trim.laz", "model", "--classes", 2, "--target", "z", "--overwrite")
        return fit.seconds + run(folder, "grid", "model", "map.tif", "--spacing", 2, "--std", "--overwrite").seconds

    rounds = []
    for _ in range(ROUNDS):
        with (
            tempfile.TemporaryDirectory() as name,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=name, XDG_CACHE_HOME=name),
        ):
            rounds.append([both(Path(name)), both(Path(name))])
    cold, warm = np.transpose(rounds)
    ratio_row("A first fit and grid of Autzen, with nothing cached", cold, "the second", warm)


if __name__ == "__main__":
    row("Case", "Time", "Beside", "Ours over theirs", "Rounds")
    row(*["---"] * 5)
    for word, case in (("lidar", lidar_job), ("cold", cold_start)):
        if sys.argv[1:] in ([], [word]):
            case()
