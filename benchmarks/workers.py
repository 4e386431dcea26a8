"""A whole 2-D fit on one worker process and on two:  python benchmarks/workers.py [points]

"Overhead" is the share of the finest level's loop that goes to scheduling, waiting, copying states, and exchanging
and stepping halos. The rest is stepping and measuring the tiles' own vertices.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zarr
from measure import row, timed, uniform
from scale import write_rows

import dtl_dist as dtl
from dtl_dist.fitting import descent
from dtl_dist.runtime.cluster import ClusterConfig, open_cluster


def meter_steps():
    from dtl_dist.objective.problem import CpuProblem

    def metered(function):
        def call(problem, *arguments):
            start, result = time.perf_counter(), function(problem, *arguments)
            CpuProblem.useful += (time.perf_counter() - start) * len(problem.own) / len(problem.coefficient)
            return result

        return call

    CpuProblem.useful, CpuProblem.run, CpuProblem.measure = 0.0, metered(CpuProblem.run), metered(CpuProblem.measure)


def useful_seconds():
    from dtl_dist.objective.problem import CpuProblem

    return CpuProblem.useful


def scheduler_load(dask_scheduler):
    return dask_scheduler.n_tasks, time.thread_time()


def fit(folder, n, workers):
    block, loop = descent._Loop.block, np.zeros(5)
    with open_cluster(ClusterConfig.of({"type": "local", "workers": workers, "memory": "8GB"})) as client:

        def counters():
            useful = sum(client.run(useful_seconds).values())
            return np.array([time.perf_counter(), useful, *client.run_on_scheduler(scheduler_load), 0])

        def metered(self, first, last):
            if self.level.sites != n:
                return block(self, first, last)
            if not first:
                self.states = self.run(self.states)[0]  # the start from the coarser level is not part of the loop
            before, result = counters(), block(self, first, last)
            loop[:] += counters() - before + [0, 0, 0, 0, last - first]
            metered.level = self.level
            return result

        X = uniform(5000, 2)
        dtl.DTLRegressor(lam=1, tile_size=1000, client=client).fit(X, X[:, 0])  # loads the kernels
        client.run(meter_steps)
        descent._Loop.block = metered
        import dask.array as da

        rows = da.from_zarr(zarr.open_array(folder / "rows", mode="r"))
        model = dtl.DTLRegressor(lam=1000, client=client, store=folder / f"model{workers}")
        seconds = timed(lambda: model.fit(rows[:, :2], rows[:, 2]))[0]
        descent._Loop.block = block
    wall, useful, tasks, scheduling, steps = loop
    row(
        str(workers),
        f"{seconds:.0f} s",
        f"{wall:.0f} s for {steps:.0f} steps",
        f"{1 - useful / (workers * wall):.0%}",
        f"{tasks:.0f}, at {scheduling / tasks * 1000:.1f} ms",
        f"{24 * metered.level.halo_values / 1e6:.1f} MB from {len(metered.level.neighbours)} tiles",
        f"{model._model.header.root_join_points:,}",
    )
    return seconds, np.asarray(model.psi_)


if __name__ == "__main__":
    points = int(float(sys.argv[1])) if sys.argv[1:] else 10_000_000
    row("Workers", "Whole fit", "Finest loop", "Overhead", "Tasks, and scheduler time", "One exchange", "Root join")
    row(*["---"] * 7)
    with tempfile.TemporaryDirectory() as name:
        write_rows(Path(name, "rows"), points, 2, uniform, 1, True)
        (two, psi), (one, again) = (fit(Path(name), points, workers) for workers in (2, 1))
    print(f"\nTwo workers are {one / two:.2f} times as fast; the same bits: {np.array_equal(psi, again)}")
