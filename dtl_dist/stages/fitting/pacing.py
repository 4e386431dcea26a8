"""How a level's steps are cut into tasks: the tiles in each, and their halos' depth. No result depends on either."""

import math
from dataclasses import replace

from dtl_dist.runtime import plan
from dtl_dist.runtime.job import JobContext
from dtl_dist.store.tiles import Layout

_WHOLE_LEVEL = 1001  # layers, as it were, of a level that is one tile
_SHALLOWEST = 5  # layers in 2-D: two steps, and the penalty after them
_MOST_IN_A_TASK = 2_500_000  # simplices: a step on them takes as long as the scheduler does for twenty tasks
# Rough measures in 2-D, of which only the ratios matter.
_SECONDS_A_SITE = 1e-7  # of one step
_SECONDS_AN_EXCHANGE = 0.06
_SECONDS_A_TASK = 0.005
_HALO_A_STEP = 14  # sites that a step adds to a halo, for each site along the tile's side


def task_count(job: JobContext, layout: Layout) -> int:
    """Tell how many tasks share the tiles of a resident level. On a cluster, each thread gets as few as it can."""
    count = len(layout.tiles)
    if job.runner.client is None:
        return count
    threads = replace(job.runner, gpu=job.gpu).all_threads()
    # A task's tiles move and are recomputed as one, so they are a small part of what a thread holds.
    most = min(_MOST_IN_A_TASK, job.most_resident / (4 * threads))
    return min(count, threads * math.ceil(layout.total("simplex") / (threads * max(most, 1))))


def halo_layers(job: JobContext, layout: Layout, is_streamed: bool) -> int:
    """Choose a halo's depth. A deep one saves exchanges, which are dear on a cluster, and repeats more work."""
    if len(layout.tiles) == 1:
        return _WHOLE_LEVEL
    deepest = plan.deepest_halo(layout.p)
    if is_streamed or layout.p != 2:
        return deepest
    if job.runner.client is None:
        return _SHALLOWEST
    sites = layout.total("vertex")
    step = _SECONDS_A_SITE * sites / replace(job.runner, gpu=job.gpu).all_threads()
    repeated = step * _HALO_A_STEP / math.sqrt(sites / len(layout.tiles))
    exchange = _SECONDS_AN_EXCHANGE + _SECONDS_A_TASK * 2 * task_count(job, layout)
    steps = round(math.sqrt(exchange / repeated))  # which minimises exchange / steps + repeated * steps
    return min(max(2 * steps + 1, _SHALLOWEST), deepest)
