"""Patches with a sill: simple kriging. One solve gives a patch's bends, their gradients and its variances."""

from collections.abc import Iterator

import numpy as np

from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.geometry.graph import LARGEST_PATCH, TWO_RINGS, Graph, Members, PatchSize
from dtl_dist.numerics.geometry.rows import group_by
from dtl_dist.numerics.jit.compiled import Array, for_kernel, kernel
from dtl_dist.numerics.kriging.located import Located, PatchBatch
from dtl_dist.numerics.kriging.patches import SiteValues, in_lanes, scratch_for
from dtl_dist.numerics.kriging.replies import Kriged, Replies, Wanted
from dtl_dist.numerics.kriging.turns import answer_pairs
from dtl_dist.numerics.kriging.variogram import Variogram

_BATCH_QUERIES = 1 << 14  # their patches stay in cache, and few are solved twice
_BATCH_VALUES = 1 << 16  # queries times fields, which bounds the memory
_BUSY_CLASSES = 3  # to each doubling of a lane's pairs, so that up to five each count is a class of its own
_NEAREST = 32  # members of a patch that has no mesh to find them by, as many as two rings in a plane may have
_MOST_PAIRS = 1024  # of one lane. A patch with more is solved in several, which costs a tenth of their turns at most


@kernel
def _number_vertices(corners: Array, slot_of: Array, vertices: Array, slots: Array) -> int:
    """Number the distinct corners as they come. ``slot_of`` is all -1, before and after."""
    count = 0
    for i in range(len(corners)):
        is_new = slot_of[corners[i]] < 0
        slots[i] = count if is_new else slot_of[corners[i]]
        slot_of[corners[i]] = slots[i]
        vertices[count] = corners[i]
        count += is_new
    for i in range(count):
        slot_of[vertices[i]] = -1
    return count


def batches(graph: Graph, located: Located, sites: SiteValues, size: PatchSize = TWO_RINGS) -> Iterator[PatchBatch]:
    """Cut the queries into batches. Queries in curve order share their patches, so each is solved about once."""
    fields = sites.values.shape[1]
    count = max(64, sites.device.batch_size // fields if sites.device else min(_BATCH_QUERIES, _BATCH_VALUES // fields))
    slot_of = np.full(len(graph.points), -1, np.int32)
    for start in range(0, len(located.queries), count):
        rows = slice(start, start + count)
        some = located.take(rows)
        vertices = np.empty(some.corners.size, np.int64)
        slots = np.empty(some.corners.shape, np.int32)
        needed = _number_vertices(some.corners.ravel(), slot_of, vertices, slots.ravel())
        yield PatchBatch(graph, rows, some, vertices[:needed], size, slots)


def _lanes(starts: Array, counts: Array) -> tuple[Array, Array]:
    """The patch of each lane, and the start and stop of its pairs."""
    repeats = -(-np.diff(starts) // _MOST_PAIRS)
    patches = np.repeat(np.arange(len(counts)), repeats)
    firsts = starts[patches] + _MOST_PAIRS * (np.arange(len(patches)) - (np.cumsum(repeats) - repeats)[patches])
    edges = np.append(firsts, starts[-1])
    # Lanes wait for the one with the most pairs, so those with about as many go together.
    busy = (_BUSY_CLASSES * np.log2(np.diff(edges))).astype(np.int32)
    order = in_lanes(busy * (LARGEST_PATCH + 1) + counts[patches])
    return patches[order], np.column_stack([edges[order], edges[order + 1]])


def _answer(
    points: Array, sites: SiteValues, members: Members, spacing: float, variogram: Variogram, located: Located,
    slots: Array, wanted: Wanted,
) -> Replies:  # fmt: skip
    count = len(members.counts)
    fields = sites.values.shape[1]
    pairs, starts = group_by(slots.ravel(), count)
    order, runs = _lanes(starts, members.counts)
    out = Replies(*map(np.empty, Replies.shapes(slots.size, count, fields, points.shape[1], wanted)))
    answer_pairs(
        points, *sites.for_kernel(), members.sites, members.counts, order, for_kernel(located.queries), pairs, runs,
        located.corners, located.weights, wanted.slopes_array, spacing, float(variogram.nugget),
        float(variogram.overshoot), variogram.terms(), scratch_for(members, fields), *out, dim_of(points),
    )  # fmt: skip
    return out


def ask(batch: PatchBatch, sites: SiteValues, spacing: float, variogram: Variogram, wanted: Wanted) -> Replies:
    """Solve a batch's patches, and ask each about its queries."""
    if sites.device is not None:
        return sites.device.answer(batch, spacing, variogram, wanted)
    members = sites.usable(batch.members)
    return _answer(batch.graph.points, sites, members, spacing, variogram, batch.located, batch.slots, wanted)


def krige(
    points: Array, sites: SiteValues, members: Members, spacing: float, variogram: Variogram, queries: Array,
    slots: Array,
) -> Kriged:  # fmt: skip
    """Ask patch ``slots[i]`` about query i. Every patch must be asked, and its members be ``usable``."""
    located = Located.at_sites(queries, members.sites[slots, 0])
    return _answer(points, sites, members, spacing, variogram, located, slots, Wanted(variances=True)).kriged(slots)


def nearest_members(points: Array, sites: Array, with_itself: bool) -> Members:
    """Make a patch for each of some of the points, from those nearest to it."""
    from scipy.spatial import KDTree

    ranks = range(1 if with_itself else 2, min(_NEAREST, len(points)) + 1)
    near = KDTree(points, balanced_tree=False).query(points[sites], ranks)[1].astype(np.int32)
    return Members(near, np.full(len(near), len(ranks), np.int32))
