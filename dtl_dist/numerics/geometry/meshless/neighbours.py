"""The nearest sites in many dimensions: a k-d tree whose leaves are large enough to be searched in vectors.

Where the tree cannot prune, that is a plain pass over the sites. Single precision halves its bytes.
"""

import numpy as np

from dtl_dist.numerics.geometry.meshless.heap import offer
from dtl_dist.numerics.jit.compiled import Array, for_kernel, helper, kernel, pointer, stack

_LEAF = 128  # sites
_FARTHEST = 1e15  # a coordinate whose square single precision holds


@helper
def _to_box(low: Array, high: Array, query: Array) -> float:
    total = np.float32(0)
    for i in range(len(query)):
        apart = max(low[i] - query[i], query[i] - high[i], np.float32(0))
        total += apart * apart
    return float(total)


@helper
def _shares_a_label(labels: Array, site: int, own: Array) -> bool:
    shared = 0
    for kind in range(len(own)):
        shared += labels[site, kind] == own[kind]
    return shared > 0


@kernel
def _search(
    leaves: Array, numbers: Array, low: Array, high: Array, queries: Array, labels: Array, own: Array, keys: Array,
    out: Array,
) -> None:  # fmt: skip
    nodes = stack(64, np.int64)
    clearances = stack(64, np.float64)
    squares = stack(_LEAF, np.float32)
    most = out.shape[1]
    least = pointer(keys)
    for row in range(len(queries)):
        query, found = queries[row], pointer(out[row])
        for slot in range(most):
            least[slot] = np.inf
            found[slot] = -1
        nodes[0], clearances[0], depth = 1, 0.0, 1
        while depth:
            depth -= 1
            node = nodes[depth]
            if clearances[depth] > least[0]:
                continue
            if node < len(leaves):
                left, right = (
                    _to_box(low[2 * node], high[2 * node], query),
                    _to_box(low[2 * node + 1], high[2 * node + 1], query),
                )
                nodes[depth], clearances[depth] = 2 * node + (left <= right), max(left, right)
                nodes[depth + 1], clearances[depth + 1] = 2 * node + (left > right), min(left, right)
                depth += 2
                continue
            leaf, sites = pointer(leaves[node - len(leaves)]), pointer(numbers[node - len(leaves)])
            for j in range(_LEAF):
                squares[j] = 0
            for i in range(len(query)):
                centre = query[i]
                for j in range(_LEAF):
                    apart = leaf[i * _LEAF + j] - centre
                    squares[j] += apart * apart
            bound = np.float32(least[0])
            near = 0
            for j in range(_LEAF):
                near += squares[j] <= bound
            for j in range(_LEAF if near else 0):
                if squares[j] <= least[0] and sites[j] >= 0 and not _shares_a_label(labels, sites[j], own[row]):
                    offer(least, found, most, float(squares[j]), sites[j])


class WideTree:
    """Finds the nearest of some points, which should be centred."""

    def __init__(self, points: Array) -> None:
        points = np.clip(points, -_FARTHEST, _FARTHEST).astype(np.float32)
        self.count, p = points.shape
        runs = [np.arange(self.count)]
        while max(map(len, runs)) > _LEAF:
            runs = [half for rows in runs for half in self._halves(points, rows)]
        self._leaves = np.full((len(runs), p, _LEAF), np.inf, np.float32)
        self._numbers = np.full((len(runs), _LEAF), -1)
        self._low, self._high = np.zeros((2, 2 * len(runs), p), np.float32)
        for leaf, rows in enumerate(runs):
            self._leaves[leaf, :, : len(rows)] = points[rows].T
            self._numbers[leaf, : len(rows)] = rows
        self._low[len(runs) :] = self._leaves.min(axis=2)
        self._high[len(runs) :] = self._leaves.max(axis=2, where=self._numbers[:, None] >= 0, initial=-np.inf)
        for node in reversed(range(1, len(runs))):
            self._low[node] = np.minimum(self._low[2 * node], self._low[2 * node + 1])
            self._high[node] = np.maximum(self._high[2 * node], self._high[2 * node + 1])

    @staticmethod
    def _halves(points: Array, rows: Array) -> tuple[Array, Array]:
        axis = points[rows[:: max(1, len(rows) // _LEAF)]].var(axis=0, dtype=float).argmax()
        rows = rows[np.argpartition(points[rows, axis], len(rows) // 2)]
        return rows[: len(rows) // 2], rows[len(rows) // 2 :]

    def nearest(self, queries: Array, count: int, labels: Array | None = None, own: Array | None = None) -> Array:
        """Return so many points (queries, count) at most, in the order of their numbers.

        A query passes over each point whose ``labels`` (points, kinds) hold one of its ``own`` (queries, kinds).
        All get as many points as the one that is left with the fewest.
        """
        out = np.empty((len(queries), min(count, self.count)), np.int64)
        queries = for_kernel(np.clip(queries, -_FARTHEST, _FARTHEST), np.float32)
        if labels is None or own is None:
            labels = own = np.empty((len(queries), 0), np.int64)
        arrays = self._leaves, self._numbers, self._low, self._high, queries
        _search(*arrays, for_kernel(labels, np.int64), for_kernel(own, np.int64), np.empty(out.shape[1]), out)
        out.sort(axis=1)
        if missing := int((out < 0).sum(axis=1).max(initial=0)):
            return self.nearest(queries, out.shape[1] - missing, labels, own) if missing < out.shape[1] else out[:, :0]
        return out
