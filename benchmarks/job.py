"""The whole default job, from LAZ to GeoTIFF, beside GMT:  python benchmarks/job.py [points]

The survey is the Jacksboro elevation model over 2 km (for 4M points), with its heights divided by 10 and noise of
0.1. GMT gets the points ready as binary doubles. It needs Linux.
"""

import contextlib
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import laspy
import numpy as np
import psutil
import rasterio
from cases import at_cells, jacksboro
from measure import ROUNDS, ratio_row, row, timed
from peers import gmt, rmse

import dtl_dist as dtl


@dataclass
class Usage:
    seconds: float
    megabytes: float  # the peak of the process


def ground(points, side):
    raster = jacksboro() / 10
    return at_cells(raster, points / side * (np.array(raster.shape[::-1]) - 1))


def write_survey(folder, n, seed=0):
    """A point a square metre. Returns the length of the side."""
    side = round(n**0.5)
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2)) * side
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.header.scales = [0.001] * 3
    cloud.x, cloud.y = points[np.lexsort((points[:, 0], points[:, 1] // 2))].T  # in strips, as a scanner goes
    cloud.z = ground(np.column_stack([cloud.x, cloud.y]), side) + 0.1 * rng.standard_normal(n)
    cloud.write(folder / "survey.laz")
    np.column_stack([cloud.x, cloud.y, cloud.z]).tofile(folder / "survey.bin")
    return side


def size_of(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):
                total += os.stat(os.path.join(parent, name)).st_size
    return total


def run(folder, *arguments):
    start = time.perf_counter()
    process = psutil.Popen([sys.executable, "-m", "dtl_dist", *map(str, arguments), "--quiet"], cwd=folder)
    usage = Usage(0, 0)
    while True:
        with contextlib.suppress(OSError, psutil.Error):
            usage.megabytes = max(usage.megabytes, process.memory_info().rss / 2**20)
        with contextlib.suppress(psutil.TimeoutExpired):
            if process.wait(0.25):
                raise SystemExit(f"dtl {arguments} failed")
            usage.seconds = time.perf_counter() - start
            return usage


def error_of(path, side):
    with rasterio.open(path) as raster:
        heights = raster.read(1)[::7, ::7]
    rows, columns = np.indices(heights.shape) * 7 + 0.5
    return rmse(heights.ravel(), ground(np.column_stack([columns.ravel(), side - rows.ravel()]), side))


def with_gmt(folder, side):
    grid = [f"-R0/{side}/0/{side}", "-I1", "-r", "-bi3d"]
    means = gmt(folder, "blockmean", "survey.bin", *grid, "-bo3d")
    gmt(folder, "surface", *grid, "-T0.25", "-Gsurface.nc", feed=means)


def by_commands(folder, side, *flags):
    """The seconds of the fit and of the grid, the peak in MB, and the error."""
    fit = run(folder, "fit", "survey.laz", "model", "--target", "z", *flags)
    threads = flags[flags.index("--n-jobs") :] if "--n-jobs" in flags else ()
    grid = run(
        folder, "grid", "model", "map.tif", "--spacing", 1, "--bounds", 0, 0, side, side, "--overwrite", *threads
    )
    shutil.rmtree(folder / "model")
    return [fit.seconds, grid.seconds, max(fit.megabytes, grid.megabytes), error_of(folder / "map.tif", side)]


def by_pipeline(folder, side):
    fit = {"input": "survey.laz", "store": "model", "target": "z"}
    grid = {"output": "map.tif", "spacing": 1, "bounds": [0, 0, side, side]}
    (folder / "job.yaml").write_text(json.dumps({"fit": fit, "grid": grid}))
    usage = run(folder, "run", "job.yaml", "--overwrite")
    shutil.rmtree(folder / "model")
    return [usage.seconds, 0, usage.megabytes, error_of(folder / "map.tif", side)]


def gain_of_threads(folder, side, on_two):
    """Beside what two separate jobs gain, as two cores may be one core's hyperthreads."""

    def on_one(own):
        own.mkdir(exist_ok=True)
        shutil.copy(folder / "survey.laz", own)
        return sum(by_commands(own, side, "--n-jobs", 1)[:2])

    alone = on_one(folder / "first")
    with ThreadPoolExecutor(2) as pool:
        apart = np.mean(list(pool.map(on_one, [folder / "first", folder / "second"])))
    note = f"two separate jobs gain {2 * alone / apart:.2f}"
    row(
        "All defaults, two threads",
        f"{on_two:.1f} s",
        f"our one thread {alone:.1f} s",
        f"{on_two / alone:.2f}",
        "",
        note,
    )


def default_job(n=4_000_000):
    """Each figure is the median of three rounds, in each of which GMT runs too."""
    if not shutil.which("gmt"):
        print("skipping the whole job: gmt is not installed", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        side = write_survey(folder, n)
        subprocess.run([sys.executable, "-m", "dtl_dist", "compile", "--dimensions", "2", "--quiet"], check=True)
        cases = {
            "all defaults": lambda: by_commands(folder, side),
            "as one pipeline": lambda: by_pipeline(folder, side),
            "`--outliers drop`": lambda: by_commands(folder, side, "--outliers", "drop"),
            "`--lam 0`": lambda: by_commands(folder, side, "--lam", 0),
        }
        rounds = {case: [] for case in cases}
        theirs = []
        for _ in range(ROUNDS):
            theirs.append(timed(lambda: with_gmt(folder, side))[0])
            for case, job in cases.items():
                rounds[case].append(job())
        their_error = error_of(folder / "surface.nc", side)
        seconds = {case: [fit + grid for fit, grid, *_ in figures] for case, figures in rounds.items()}
        for case, figures in rounds.items():
            fit, grid, megabytes, error = np.median(figures, axis=0)
            note = f"{fit:.1f} + {grid:.1f} s; RMSE {error:.4f}, {error / their_error:.3f} of GMT's; {megabytes:.0f} MB"
            ratio_row(f"{n:,} points, LAZ to GeoTIFF, {case}", seconds[case], "GMT", theirs, note)
        gain_of_threads(folder, side, np.median(seconds["all defaults"]))


def timed_fit(n, **options):
    rng = np.random.default_rng(0)
    X = rng.random((n, 2)) * n**0.5
    y = ground(X, 2000) + 0.1 * rng.standard_normal(n)
    dtl.DTLRegressor(tile_size=500).fit(X[:2000], y[:2000])  # loads the kernels
    return timed(lambda: dtl.DTLRegressor(**options).fit(X, y), 2)


def choosing():
    for n in (1_000_000, 4_000_000):
        seconds, model = timed_fit(n)
        given = timed_fit(n, lam=model.lam_)[0]
        case = f"Fit {n:,} points, choosing λ and the surface"
        row(case, f"{seconds:.3g} s", f"λ given, flat {given:.3g} s", f"{given / seconds:.3g}", "")


def smooth_grid(n=4_000_000):
    """The noisy job's grid in this process, on one thread: first with no tile open, and then again."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 2)) * n**0.5
    y = ground(X, n**0.5) + 0.1 * rng.standard_normal(n)
    smooth = dtl.DTLRegressor().fit(X, y)
    flat = dtl.DTLRegressor(lam=smooth.lam_, interpolation="linear").fit(X, y)

    def twice(model):
        cells = pickle.loads(pickle.dumps(model)).grid(1)["prediction"].data
        return [timed(partial(cells.compute, scheduler="sync"))[0] for _ in range(2)]

    rounds = np.array([[twice(smooth), twice(flat)] for _ in range(ROUNDS)])
    for case, (ours, theirs) in zip(("A first smooth grid", "The same again"), rounds.T, strict=True):
        ratio_row(f"{case}, {n:,} points, one thread", ours, "flat", theirs, "")


def share_of(call, *methods):
    """The share of a call's time that is spent in some (owner, name)."""
    spent = []

    def metered(method):
        def run(*arguments):
            seconds, result = timed(lambda: method(*arguments))
            spent.append(seconds)
            return result

        return run

    with contextlib.ExitStack() as stack:
        for owner, name in methods:
            stack.enter_context(mock.patch.object(owner, name, metered(getattr(owner, name))))
        seconds = timed(call)[0]
    return seconds, sum(spent) / seconds


def device_share(n=1_000_000):
    """What a GPU would take over, timed on the CPU. The prediction is a first one, which opens the tiles."""
    from dtl_dist.numerics.geometry import locate
    from dtl_dist.numerics.geometry.graph import Graph
    from dtl_dist.numerics.kriging import quadratic
    from dtl_dist.numerics.kriging import simple as kriging
    from dtl_dist.numerics.objective.problem import CpuProblem

    rng = np.random.default_rng(0)
    X, queries = rng.random((2, n, 2)) * n**0.5
    y = ground(X, 2000) + 0.1 * rng.standard_normal(n)
    dtl.DTLRegressor(tile_size=1000).fit(X[:3000], y[:3000]).predict(
        queries[:100], return_std=True
    )  # loads the kernels
    model = dtl.DTLRegressor(n_jobs=1)
    patches = (kriging, "answer_pairs"), (quadratic, "fit_tangents"), (Graph, "members"), (locate, "_locate")
    for case, call, methods in (
        ("A default fit", lambda: model.fit(X, y), [(CpuProblem, "run"), (CpuProblem, "measure")]),
        ("A smooth prediction with bars", lambda: model.predict(queries, return_std=True), patches),
    ):
        seconds, share = share_of(call, *methods)
        row(f"{case}, 1M points, one thread", f"{seconds:.3g} s", "", "", f"the device takes over {share:.0%}")


if __name__ == "__main__":
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    row("Case", "Time", "Beside", "Ours over theirs", "Rounds", "")
    row(*["---"] * 6)
    for section in (default_job, smooth_grid):
        section(*(int(float(word)) for word in sys.argv[1:]))
