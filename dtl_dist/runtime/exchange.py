"""An exchange in which every writer may have a part for every reader, without a request for each such pair.

Where the parts are small, tasks first merge those of consecutive writers, as Riffle does (Zhang and others 2018). A
task reads one range from each of its writers, and lays the parts out by reader. Each round makes a reader's parts fewer
and larger, and keeps their order.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.runtime.job import JobContext
from dtl_dist.store.held import HeldSpace
from dtl_dist.store.workspace import FolderSpace, Part, Sent, by_reader

_FAN_IN = 16  # writers that one round merges: more would take more requests a task, and fewer more rounds
_MERGED_BYTES = 64 << 20  # that one task holds
# A request costs about as much as moving so many bytes: 30 ms in a bucket, and a quarter of one on a disk.
_REMOTE_REQUEST = 4 << 20
_LOCAL_REQUEST = 128 << 10


@dataclass(frozen=True)
class _Parts:
    """All the parts of an exchange. Those of one reader are in the order in which they were sent."""

    keys: list[str]
    key: Array  # the index of each part's key
    writer: Array  # after a round, a run of consecutive writers counts as one
    table: Array  # see Sent

    def listed(self) -> list[Part]:
        return [Part(self.keys[key], *row) for key, row in zip(self.key.tolist(), self.table.tolist(), strict=True)]

    def take(self, rows: Array) -> _Parts:
        used, key = np.unique(self.key[rows], return_inverse=True)
        return _Parts([self.keys[index] for index in used], key, self.writer[rows], self.table[rows])


def _firsts(*columns: Array) -> Array:
    """Which rows differ from the one before, in any of these columns."""
    return np.r_[True, np.any([np.diff(column) != 0 for column in columns], axis=0)]


def _plan_round(parts: _Parts, folder: str) -> tuple[list[_Parts], _Parts]:
    """The parts that each task copies, and the parts that there will then be."""
    writer = parts.writer // _FAN_IN
    order = np.lexsort((parts.table[:, 0], writer))
    writer = writer[order]
    reader, start, stop, rows = parts.table[order].T
    before = np.cumsum(stop - start) - (stop - start)
    opens_task = _firsts(writer, before // _MERGED_BYTES)
    task = np.cumsum(opens_task) - 1
    firsts = np.flatnonzero(_firsts(task, reader))
    starts = before[firsts] - before[opens_task][task[firsts]]
    stops = starts + np.add.reduceat(stop - start, firsts)
    table = np.column_stack([reader[firsts], starts, stops, np.add.reduceat(rows, firsts)])
    tasks = [parts.take(some) for some in np.split(order, np.flatnonzero(opens_task)[1:])]
    return tasks, _Parts([f"{folder}/{index}" for index in range(len(tasks))], task[firsts], writer[firsts], table)


def _merge(index: int, parts: _Parts, space: FolderSpace, folder: str) -> None:
    space.copy_parts(parts.listed(), f"{folder}/{index}")


def deliver(job: JobContext, folder: str, sent: list[Sent], readers: int) -> list[list[Part]]:
    """List the parts that each reader must read, in order, after merging them under ``folder`` while that pays."""
    space, sent = job.space.whereabouts(sent) if isinstance(job.space, HeldSpace) else (job.space, sent)
    if not isinstance(space, FolderSpace) or not any(len(each.table) for each in sent):
        return by_reader(sent, readers)
    key = np.repeat(np.arange(len(sent)), [len(each.table) for each in sent])
    parts = _Parts([each.key for each in sent], key, key, np.concatenate([each.table for each in sent]))
    moved = 2 * int((parts.table[:, 2] - parts.table[:, 1]).sum())  # a round reads and writes every byte
    request = _LOCAL_REQUEST if space.folder.is_local else _REMOTE_REQUEST
    for number in count():
        tasks, merged = _plan_round(parts, f"{folder}/merged{number}")
        requests = sum(len(task.keys) + 1 for task in tasks) + len(merged.key)
        if (len(parts.key) - requests) * request <= moved:
            break
        job.runner.map(None, _merge, tasks, space, f"{folder}/merged{number}")
        parts = merged
    delivered: list[list[Part]] = [[] for _ in range(readers)]
    for part in parts.listed():
        delivered[part.reader].append(part)
    return delivered
