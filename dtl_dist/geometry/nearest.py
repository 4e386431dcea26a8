"""The nearest site, from a tree of tight boxes over runs of sites in curve order.

Tight boxes keep queries far outside the data cheap, where a k-d tree's unbounded cells do not.
"""

import numpy as np

from dtl_dist.geometry.corners import point_at, precedes
from dtl_dist.geometry.exact import dim_of
from dtl_dist.jit.compiled import Array, Dim, kernel, pointer, stack

_RUN = 8  # sites in a leaf, which fill two cache lines in a plane
FARTHEST = 1e150  # a query is brought this near, as squared distances must not overflow


class SiteTree:
    """This tree finds nearest sites.

    Node i has children 2i and 2i + 1; the second half of the nodes are runs of sites.
    """

    def __init__(self, sites: Array) -> None:
        self.sites = sites
        starts = np.arange(0, len(sites), _RUN)
        width = 1 << (len(starts) - 1).bit_length()
        self.low, self.high = (np.full((2 * width, sites.shape[1]), edge) for edge in (np.inf, -np.inf))
        for box, combine in ((self.low, np.minimum), (self.high, np.maximum)):
            box[width : width + len(starts)] = combine.reduceat(sites, starts)
            for level in reversed(range(width.bit_length() - 1)):
                first = 1 << level
                box[first : 2 * first] = combine(box[2 * first : 4 * first : 2], box[2 * first + 1 : 4 * first : 2])

    def improve(self, queries: Array, distances: Array, best: Array) -> Array:
        """Update the squared ``distances`` and ``best`` points in place. Returns the site taken, or -1.

        Of equally near sites, the lexicographically first wins.
        """
        taken = np.full(len(queries), -1, np.int64)
        _improve(self.sites, self.low, self.high, queries, distances, best, taken, dim_of(queries))
        return taken


@kernel
def _improve(
    sites: Array,
    low: Array,
    high: Array,
    queries: Array,
    distances: Array,
    best: Array,
    taken: Array,
    dim: Dim,
) -> None:
    nodes = stack(64, np.int64)
    gaps = stack(64, np.float64)
    width = len(low) // 2
    previous = width
    for i in range(len(queries)):
        query = point_at(pointer(queries), i, dim)
        winner = point_at(pointer(best), i, dim)
        # The last query's run goes first: it usually holds the answer, which prunes the rest.
        nodes[0] = 1
        nodes[1] = previous
        gaps[0] = 0.0
        gaps[1] = 0.0
        depth = 2
        while depth:
            depth -= 1
            node = nodes[depth]
            if gaps[depth] > distances[i]:
                continue
            if node >= width:
                for site in range((node - width) * _RUN, min((node - width + 1) * _RUN, len(sites))):
                    point = point_at(pointer(sites), site, dim)
                    distance = 0.0
                    for j in range(len(dim)):
                        distance += (point[j] - query[j]) ** 2
                    if distance < distances[i] or (distance == distances[i] and precedes(point, winner)):
                        distances[i] = distance
                        winner = point
                        taken[i] = site
                        previous = node
                continue
            left = right = 0.0
            for j in range(len(dim)):
                left += max(low[2 * node, j] - query[j], query[j] - high[2 * node, j], 0.0) ** 2
                right += max(low[2 * node + 1, j] - query[j], query[j] - high[2 * node + 1, j], 0.0) ** 2
            nodes[depth] = 2 * node + (left <= right)
            nodes[depth + 1] = 2 * node + (left > right)
            gaps[depth] = max(left, right)
            gaps[depth + 1] = min(left, right)
            depth += 2
        for j in range(len(dim)):
            best[i, j] = winner[j]
