"""Evaluate a surface at queries that this process holds, tile by tile."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import dask
import numpy as np

from dtl_dist.compiled import Array
from dtl_dist.geometry.barycentric import differentiate, interpolate, weights_of
from dtl_dist.geometry.locate import locate
from dtl_dist.geometry.nearest import SiteTree
from dtl_dist.geometry.ordering import bounds, curve_order
from dtl_dist.geometry.patch import Patch
from dtl_dist.io.arrays import as_floats
from dtl_dist.learn.cuda_sample import DevicePatch
from dtl_dist.stages.runner import Runner, on_gpu_worker
from dtl_dist.stages.surface import Surface
from dtl_dist.store.tiles import scaled

_QUERIES_PER_TASK = 1 << 20
_ROUNDING = 1 + 1e-12
_FARTHEST = 1e150  # squared distances must not overflow


@dataclass(frozen=True)
class Sampler:
    """Results are (queries, width) floats.

    ``what`` is "value", "gradient", "contains" or "terms": the Ψ of each corner, for one field,
    and then the weights whose products with those add up to the value.
    """

    surface: Surface
    what: str = "value"
    outside: str = "nearest"
    max_edge: float | None = None
    gpu: bool = False

    @property
    def width(self) -> int:
        fields, p = self.surface.header["fields"], self.surface.layout.p
        return {"contains": 1, "gradient": fields * p, "terms": 2 * (p + 1)}.get(self.what, fields)

    def __call__(self, queries: Array, runner: Runner | None = None) -> Array:
        """Rows that are not finite give NaN."""
        out = np.full((len(queries), self.width), np.nan)
        routes = self.route(queries)
        pieces = [
            (tile, rows[start : start + _QUERIES_PER_TASK])
            for tile, rows in routes.items()
            for start in range(0, len(rows), _QUERIES_PER_TASK)
        ]
        if runner is None or runner.client is None:

            def fill(_index: int, piece: tuple[int, Array]) -> None:
                out[piece[1]] = self.in_tile(piece[0], queries.take(piece[1], axis=0))

            (runner or Runner(n_jobs=1)).map(None, fill, pieces)
            return out
        # The queries go to the workers a little at a time, so the scheduler never holds many.
        runner, pending = replace(runner, gpu=self.gpu), pieces
        while pending:
            count = max(
                1,
                int(np.searchsorted(np.cumsum([len(rows) for _, rows in pending]), 8e6 / queries[0].nbytes)),
            )
            wave, pending = pending[:count], pending[count:]
            results = runner.map(None, _in_tile, [(tile, queries[rows]) for tile, rows in wave], self)
            for (_, rows), values in zip(wave, results, strict=True):
                out[rows] = values
        return out

    def in_lazy_task(self, queries: Array) -> Array:
        return on_gpu_worker(self, queries) if self.gpu else self(queries)

    def route(self, queries: Array) -> dict[int, Array]:
        """The finite rows of each tile."""
        layout = self.surface.layout
        routes = layout.tiling.rows_by_tile(scaled(queries, layout.scale))
        if np.isfinite(queries).all():
            return routes
        finite = np.asarray(np.isfinite(queries).all(axis=1))
        return {tile: rows[finite[rows]] for tile, rows in routes.items() if finite[rows].any()}

    def in_tile(self, tile: int, queries: Array) -> Array:
        """The result at finite queries that belong to this tile."""
        layout = self.surface.layout
        queries = scaled(queries, layout.scale)
        order = curve_order(queries)
        queries = queries.take(order, axis=0)
        values, inside = self._inside(tile, queries)
        missed = np.flatnonzero(~inside)
        nudged = queries[missed] + layout.slack * (np.array(layout.anchors[0]) - queries[missed])
        close = np.flatnonzero(((nudged >= layout.box[0]) & (nudged <= layout.box[1])).all(axis=1))
        for other, rows in layout.tiling.rows_by_tile(nudged[close]).items():
            values[missed[close[rows]]], inside[missed[close[rows]]] = self._inside(other, nudged[close[rows]])
        if self.what == "contains":
            values = inside[:, None].astype(float)
        elif self.outside != "nan" and not inside.all():
            values[~inside] = self._outside(tile, queries[~inside])
        out = np.empty_like(values)
        out[order] = values
        return out

    def _open(self, tile: int) -> tuple[Patch, Array]:
        tiles, counts = self.surface.tiles, self.surface.layout.counts
        size = 8 * (tiles.layout.p + 1) * (counts["simplex"][tile] + counts["halo_simplex"][tile])
        size += 8 * (tiles.layout.p + self.surface.header["fields"]) * counts["vertex"][tile]
        return self.surface.cached("patch", tile, lambda: (tiles.patch(tile), tiles.with_halo("psi", tile)), size)

    def _inside(self, tile: int, queries: Array) -> tuple[Array, Array]:
        """The results inside the hull, and which queries are."""
        layout, (patch, psi) = self.surface.layout, self._open(tile)
        anchors = np.array(layout.anchors)
        if self.gpu and self.what == "value":
            size = 2 * patch.simplices.nbytes + patch.points.nbytes + psi.nbytes
            device = self.surface.cached("device", tile, lambda: DevicePatch(patch, psi), size)
            values, found = device.sample(queries, anchors)
        else:
            found = locate(patch, queries, anchors)[0]
            if self.what == "contains":
                return np.empty((len(queries), 1)), found >= 0
            if self.what == "value":
                values = interpolate(patch.points, patch.simplices, psi, queries, found)
            elif self.what == "terms":
                weights = weights_of(patch.points, patch.simplices, queries, found)
                values = np.hstack([psi[patch.simplices[found], 0], weights])
            else:
                values = (differentiate(patch.points, patch.simplices, psi, found) / layout.scale).reshape(
                    len(found), -1
                )
        if self.max_edge is not None:
            corners = patch.points[patch.simplices[found]].transpose(1, 0, 2)
            edges = [(((a - b) * layout.scale) ** 2).sum(axis=1) for a, b in combinations(corners, 2)]
            at_site = (corners == queries).all(axis=2).any(axis=0) & (self.what == "value")
            values[(np.sqrt(np.max(edges, axis=0)) > self.max_edge) & ~at_site] = np.nan
        return values, found >= 0

    def _outside(self, tile: int, queries: Array) -> Array:
        if self.what == "gradient":
            return np.zeros((len(queries), self.width))
        values = self._nearest(tile, queries, "psi" if self.outside == "nearest" else "observed")
        if self.what == "terms":
            size = self.width // 2
            return np.hstack([np.repeat(values, size, axis=1), np.tile(np.eye(size)[0], (len(queries), 1))])
        return values

    def _nearest(self, tile: int, queries: Array, name: str) -> Array:
        """The nearest site may be in any tile whose sites come closer than the best so far."""
        surface, boxes = self.surface, np.array(self.surface.layout.bounds)
        queries = np.clip(queries, -_FARTHEST, _FARTHEST)
        distances, best = np.full(len(queries), np.inf), np.full(queries.shape, np.inf)
        values = np.full((len(queries), surface.header["fields"]), np.nan)
        gaps = _squared_gaps(boxes[:, 0], boxes[:, 1], bounds(queries))
        gaps[tile] = -1
        for other in np.argsort(gaps).tolist():
            if gaps[other] > distances.max() * _ROUNDING:
                break
            rows = np.flatnonzero(_squared_gaps(queries, queries, boxes[other]) <= distances * _ROUNDING)
            if len(rows):
                size = 16 * (queries.shape[1] + self.width) * surface.layout.counts["vertex"][other]

                def load(other: int = other) -> tuple[SiteTree, Array]:
                    return SiteTree(surface.tiles.sites(other)), surface.tiles.read(name, other)

                tree, known = surface.cached(name, other, load, size)
                nearer, points = distances[rows], best[rows]
                taken = tree.improve(queries[rows], nearer, points)
                distances[rows], best[rows] = nearer, points
                values[rows[taken >= 0]] = known[taken[taken >= 0]]
        return values


def _squared_gaps(low: Array, high: Array, box: Array) -> Array:
    gaps = np.maximum(np.maximum(box[0] - high, low - box[1]), 0)
    return np.einsum("ij,ij->i", gaps, gaps)


def _in_tile(_index: int, piece: tuple[int, Array], sampler: Sampler) -> Array:
    return sampler.in_tile(*piece)


def sample_lazily(sampler: Sampler, queries: Any) -> Any:
    """A Dask array of results for a Dask array of queries, block by block."""
    import dask.array as da

    def block(rows: Array, sampler: Sampler) -> Array:
        return sampler.in_lazy_task(as_floats(rows, "Q"))

    shared = dask.delayed(sampler, name=f"model-{uuid.uuid4().hex}", traverse=False)
    with dask.annotate(**({"resources": {"GPU": 1}} if sampler.gpu else {})):
        chunks = queries.chunks[0], (sampler.width,)
        return da.map_blocks(block, queries, shared, chunks=chunks, meta=np.empty((0, sampler.width)))
