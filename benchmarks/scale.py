"""Out-of-core jobs on two workers of 3 GB each:  python benchmarks/scale.py [part of a case's name ...]

Each case runs ``dtl`` as a user would, from Zarr to Zarr, at a tenth of its size and at its full size.
Times leave out starting the cluster. It needs 25 GB of temporary disk, and Linux.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zarr
from job import size_of
from measure import clustered, noisy_wave, row, uniform

from dtl_dist.runtime.cluster import WORKER_MEMORY

CASES = [
    ("interpolate", 100_000_000, 2, 0),
    ("fit", 20_000_000, 2, 1e6),
    ("map", 100_000_000, 2, "auto"),
    ("fit", 3_000_000, 3, 1e4),
]  # λ that suits such dense noise
BLOCK = 500_000


def write_rows(path, n, p, draw, seed, values):
    array = zarr.create_array(path, shape=(n, p + values), chunks=(BLOCK, p + values), dtype="f8", compressors=None)
    for start in range(0, n, BLOCK):
        X = draw(min(BLOCK, n - start), p, seed + start)
        array[start : start + BLOCK] = np.column_stack([X, noisy_wave(X, start)]) if values else X


@contextlib.contextmanager
def cluster(workers, folder):
    """A scheduler and workers as separate programs, so that the client's memory is the client's alone."""
    dask, file = [sys.executable, "-m", "dask"], folder / "scheduler.json"
    loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    commands = [[*dask, "scheduler", "--port", "0", *loopback]]
    commands += [[*dask, "worker", "--nthreads", "1", "--memory-limit", "3GB", *loopback]] * workers
    variables = os.environ | {
        f"DASK_DISTRIBUTED__WORKER__MEMORY__{k.upper()}": str(v) for k, v in WORKER_MEMORY.items()
    }
    processes = [psutil.Popen(command, stderr=subprocess.DEVNULL, cwd=folder, env=variables) for command in commands]
    try:
        from distributed import Client

        with Client(scheduler_file=file, timeout=60) as client:
            client.wait_for_workers(workers)
            yield client, processes
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait()
        file.unlink(missing_ok=True)


def peak(process):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return max((int(line.split()[1]) / 1024 for line in lines if "VmHWM" in line), default=0)


def run(client, store, *arguments):
    """Seconds, the client's peak megabytes, and the peak bytes of the store's work folder."""
    command = [sys.executable, "-m", "dtl_dist", *map(str, arguments), "--cluster", client.scheduler.address]
    start, process, most = time.perf_counter(), psutil.Popen(command), 0
    work = looked = 0
    while process.poll() is None:
        with contextlib.suppress(OSError):
            most = max(most, peak(process))
        if time.perf_counter() > looked + 2:  # listing the folder takes a core from the workers
            looked = time.perf_counter()
            work = max(work, size_of(store / ".dtl-work"))
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"{command} failed")
    return time.perf_counter() - start, most, work


def measure(folder, n, p, lam, draw):
    write_rows(folder / "rows.zarr", n, p, draw, 1, True)
    if not lam:
        write_rows(folder / "queries.zarr", n, p, draw, 2, False)
    with cluster(2, folder) as (client, (scheduler, *nannies)):
        before = set(client.nthreads())
        model = folder / "model"
        flags = [] if lam == "auto" else ["--lam", lam]
        results = [run(client, model, "fit", folder / "rows.zarr", model, "--target", p, *flags)]
        if not lam:
            results.append(run(client, model, "predict", model, folder / "queries.zarr", folder / "out"))
        if lam == "auto":  # about as many cells as points
            results.append(run(client, model, "grid", model, folder / "out", "--spacing", n ** (-1 / p)))
        work = results[0][2] / size_of(model)
        workers = max(peak(child) for nanny in nannies for child in nanny.children())
        figures = (
            max(most for _, most, _ in results),
            peak(scheduler),
            workers,
            work,
            len(before - set(client.nthreads())),
        )
    for name in ("rows.zarr", "queries.zarr", "model", "out"):
        shutil.rmtree(folder / name, ignore_errors=True)
    return [seconds for seconds, _, _ in results], figures


def main(words):
    row(
        "Case",
        "Points",
        "Fit, then predict or grid (s)",
        "µs a point",
        "Against a tenth",
        "Client",
        "Scheduler",
        "Worker",
        "Work files, in stores",
        "Restarts",
    )
    row(*["---"] * 10)
    for job, n, p, lam in CASES:
        for draw in (uniform, clustered):
            name, pace = f"{job} {p}-D {draw.__name__}", []
            if words and not any(word in name for word in words):
                continue
            for size in (n // 10, n):
                with tempfile.TemporaryDirectory() as folder:
                    seconds, (*megabytes, work, restarts) = measure(Path(folder), size, p, lam, draw)
                pace.append(sum(seconds) / size * 1e6)
                ratio = f"{pace[-1] / pace[0]:.2f}" if size == n else ""
                times = ", ".join(f"{s:.0f}" for s in seconds)
                row(
                    name,
                    f"{size:,}",
                    times,
                    f"{pace[-1]:.2f}",
                    ratio,
                    *(f"{m:.0f} MB" for m in megabytes),
                    f"{work:.1f}",
                    str(restarts),
                )


if __name__ == "__main__":
    main(sys.argv[1:])
