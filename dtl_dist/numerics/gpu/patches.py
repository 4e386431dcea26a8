"""Patches with a sill, and tangents, on a GPU. A tile's graph and values stay there, and a batch sends its queries."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dtl_dist.numerics.geometry.graph import TWO_RINGS, Graph, PatchSize
from dtl_dist.numerics.geometry.rows import group_by
from dtl_dist.numerics.gpu.device import Variant, cupy, launch, using_device
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import PatchBatch
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.replies import Replies, Wanted
from dtl_dist.numerics.kriging.tuning import Quadratics
from dtl_dist.numerics.kriging.variogram import Variogram

if TYPE_CHECKING:
    import cupy as cp

_SOLVED_BYTES = 160 << 20  # of the patches that are solved at once: tens of thousands, which fills a large GPU
_BATCH_BYTES = 96 << 20  # of a batch's queries and replies: enough that launches and transfers are few


def _uploaded(*arrays: Array) -> list[cp.ndarray]:
    return [cupy().asarray(np.ascontiguousarray(array)) for array in arrays]


class _Lot(NamedTuple):
    """Some of a batch's vertices, which are solved at once."""

    first: int
    size: int
    members: tuple[cp.ndarray, cp.ndarray]  # and their counts
    entries: cp.ndarray


class DeviceGraph:
    def __init__(self, graph: Graph) -> None:
        with using_device():
            self.points, self.starts, self.targets = _uploaded(graph.points, graph.starts, graph.targets)
            (self.is_creased,) = _uploaded(graph.creases_for_kernel.astype(np.int32))


class DevicePatches:
    """Keeps some fields' values on the GPU, and answers for their patches as the CPU's kernels do."""

    def __init__(self, graph: DeviceGraph, sites: SiteValues) -> None:
        self._graph = graph
        self._is_weighted = np.int32(sites.noise is not None)
        self._fields = sites.values.shape[1]
        with using_device():
            self._values, self._means, self._noise = _uploaded(*sites.for_kernel())

    @property
    def batch_size(self) -> int:
        """The queries times fields that fit their bytes, even if all is asked and no two share a patch."""
        p = self._graph.points.shape[1]
        numbers_a_corner = 12 + 2 * p  # its indices and weight, the replies, its patch's limits, and two gradients
        return int(_BATCH_BYTES // (8 * ((p + 1) * numbers_a_corner + p)))

    def _run(self, name: str, threads: int, *arguments: object) -> None:
        launch("patches", name, Variant(self._graph.points.shape[1]), threads, *arguments)

    def _lots(self, vertices: Array, size: PatchSize, entries: int) -> Iterator[_Lot]:
        """Find the members of some vertices at a time, each of which gets room for so many entries.

        Every lot has the same memory, so that one is never held beside the last.
        """
        graph = self._graph
        most = size.members_in(graph.points.shape[1])
        step = max(1, min(_SOLVED_BYTES // (8 * entries + 4 * (most + 1)), len(vertices)))
        members = cupy().empty(most * step, np.int32), cupy().empty(step, np.int32)
        room = cupy().empty(entries * step, np.float64)
        (centres,) = _uploaded(vertices)
        for first in range(0, len(vertices), step):
            count = min(step, len(vertices) - first)
            self._run(
                "find_members", count, np.int32(size.rings), np.int32(most), self._is_weighted, graph.points,
                graph.starts, graph.targets, np.int32(len(graph.is_creased) > 0), graph.is_creased, self._noise,
                centres[first : first + count], *members,
            )  # fmt: skip
            yield _Lot(first, count, members, room)

    def fit_tangents(self, vertices: Array, spacing: float) -> Array:
        """Fit the tangents of the quadratic bend, some at a time."""
        p = self._graph.points.shape[1]
        most, terms = TWO_RINGS.members_in(p), p * (p + 3) // 2
        with using_device():
            out = cupy().empty((len(vertices), self._fields, p + 2), np.float64)
            for lot in self._lots(vertices, TWO_RINGS, terms * (2 * most + terms + 1) + most):
                self._run(
                    "fit_tangents", lot.size, np.int32(most), np.int32(self._fields), self._graph.points, self._values,
                    *lot.members, np.float64(spacing), np.float64(Quadratics.ridge), lot.entries, out[lot.first :],
                )  # fmt: skip
            return np.asarray(cupy().asnumpy(out))

    def answer(self, batch: PatchBatch, spacing: float, variogram: Variogram, wanted: Wanted) -> Replies:
        """Solve a batch's patches, some at a time, and ask each about its queries."""
        with using_device():
            return self._answer(batch, np.float64(spacing), variogram, wanted)

    def _answer(self, batch: PatchBatch, spacing: np.float64, variogram: Variogram, wanted: Wanted) -> Replies:
        points = self._graph.points
        located = batch.located
        p = located.queries.shape[1]
        most = batch.size.members_in(p)
        shapes = Replies.shapes(batch.slots.size, len(batch.vertices), self._fields, p, wanted)
        out = Replies(*(cupy().empty(shape, np.float64) for shape in shapes))
        pairs, starts = group_by(batch.slots.ravel(), len(batch.vertices))
        terms, pairs, slots, queries = _uploaded(variogram.terms(), pairs, batch.slots, located.queries)
        simplices = _uploaded(located.corners, located.weights, wanted.slopes_array) if wanted.bends else []
        sizes = np.int32(most), np.int32(self._fields)
        entries = most * (p + 2 + 3 * self._fields) + most * (most + 1) // 2  # see Patch in the kernels' source
        for first, count, members, solved in self._lots(batch.vertices, batch.size, entries):
            self._run(
                "solve_patches", count, *sizes, self._is_weighted, points, self._values, self._means, self._noise,
                *members, spacing, np.float64(variogram.nugget), np.float64(variogram.overshoot), terms, solved,
                out.limits[first:], out.roughness[first:],
            )  # fmt: skip
            asked = pairs[int(starts[first]) : int(starts[first + count])]
            where = np.int64(count), np.int64(first), *sizes
            patches = points, self._values, *members, spacing, terms, solved, asked, slots, queries
            if wanted.bends:
                has_slopes = np.int32(wanted.slopes is not None)
                bent = out.bends, out.at_corners, out.gradients
                self._run("patch_bends", len(asked), *where, has_slopes, *patches, *simplices, *bent)
            if wanted.variances:
                self._run("patch_variances", len(asked), *where, *patches, out.estimates, out.variance, out.mean_weight)
        return Replies(*(cupy().asnumpy(array) for array in out))
