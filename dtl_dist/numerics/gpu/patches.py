"""Patches with a sill on a GPU. A tile's graph and values stay there, and each batch sends only its queries."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.geometry.rows import group_by
from dtl_dist.numerics.gpu.device import Variant, cupy, launch, naming_full_device
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import PatchBatch
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.replies import Replies, Wanted
from dtl_dist.numerics.kriging.variogram import Variogram

if TYPE_CHECKING:
    import cupy as cp

_SOLVED_BYTES = 256 << 20  # of the patches that are solved at once: tens of thousands, which fills a large GPU


def _uploaded(*arrays: Array) -> list[cp.ndarray]:
    return [cupy().asarray(np.ascontiguousarray(array)) for array in arrays]


class DeviceGraph:
    def __init__(self, graph: Graph) -> None:
        with naming_full_device():
            self.points, self.starts, self.targets = _uploaded(graph.points, graph.starts, graph.targets)
            (self.is_creased,) = _uploaded(graph.creases_for_kernel.astype(np.int32))


class DevicePatches:
    """Keeps some fields' values on the GPU, and answers for their patches as the CPU's kernels do."""

    batch_size = 1 << 19  # queries times fields: enough that launches and transfers are few

    def __init__(self, graph: DeviceGraph, sites: SiteValues) -> None:
        self._graph = graph
        self._is_weighted = np.int32(sites.noise is not None)
        self._fields = sites.values.shape[1]
        with naming_full_device():
            self._values, self._means, self._noise = _uploaded(*sites.for_kernel())

    def answer(self, batch: PatchBatch, spacing: float, variogram: Variogram, wanted: Wanted) -> Replies:
        """Solve a batch's patches, some at a time, and ask each about its queries."""
        with naming_full_device():
            return self._answer(batch, np.float64(spacing), variogram, wanted)

    def _answer(self, batch: PatchBatch, spacing: np.float64, variogram: Variogram, wanted: Wanted) -> Replies:
        graph = self._graph
        located = batch.located
        p = located.queries.shape[1]
        most = batch.size.members_in(p)
        shapes = Replies.shapes(batch.slots.size, len(batch.vertices), self._fields, p, wanted)
        out = Replies(*(cupy().empty(shape, np.float64) for shape in shapes))
        pairs, starts = group_by(batch.slots.ravel(), len(batch.vertices))
        terms, vertices, pairs, slots, queries = _uploaded(
            variogram.terms(), batch.vertices, pairs, batch.slots, located.queries
        )
        simplices = _uploaded(located.corners, located.weights, wanted.slopes_array) if wanted.bends else []
        sizes = np.int32(most), np.int32(self._fields)
        entries = most * (p + 2 + 3 * self._fields) + most * (most + 1) // 2  # see Patch in the kernels' source

        def run(name: str, threads: int, *arguments: object) -> None:
            launch("patches", name, Variant(p), threads, *arguments)

        step = max(1, _SOLVED_BYTES // (8 * entries))
        for first in range(0, len(batch.vertices), step):
            count = min(step, len(batch.vertices) - first)
            some = slice(first, first + count)
            members = cupy().empty((most, count), np.int32), cupy().empty(count, np.int32)
            solved = cupy().empty((entries, count), np.float64)
            run(
                "find_members", count, np.int32(batch.size.rings), np.int32(most), self._is_weighted, graph.points,
                graph.starts, graph.targets, np.int32(len(graph.is_creased) > 0), graph.is_creased, self._noise,
                vertices[some], *members,
            )  # fmt: skip
            run(
                "solve_patches", count, *sizes, self._is_weighted, graph.points, self._values, self._means, self._noise,
                *members, spacing, np.float64(variogram.nugget), np.float64(variogram.overshoot), terms, solved,
                out.limits[some], out.roughness[some],
            )  # fmt: skip
            asked = pairs[int(starts[first]) : int(starts[first + count])]
            where = np.int64(count), np.int64(first), *sizes
            patches = graph.points, self._values, *members, spacing, terms, solved, asked, slots, queries
            if wanted.bends:
                has_slopes = np.int32(wanted.slopes is not None)
                run(
                    "patch_bends",
                    len(asked),
                    *where,
                    has_slopes,
                    *patches,
                    *simplices,
                    out.bends,
                    out.at_corners,
                    out.gradients,
                )
            if wanted.variances:
                run("patch_variances", len(asked), *where, *patches, out.estimates, out.variance, out.mean_weight)
        return Replies(*(cupy().asnumpy(array) for array in out))
