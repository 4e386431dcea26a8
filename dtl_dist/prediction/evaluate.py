"""Evaluate a model at queries that this process holds: send each to its tile, and tell inside from outside."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import dask
import numpy as np

from dtl_dist.geometry.hull import BEYOND
from dtl_dist.geometry.ordering import curve_order
from dtl_dist.io.reading.arrays import as_floats
from dtl_dist.jit.compiled import Array
from dtl_dist.model.tiled import TiledModel
from dtl_dist.prediction.quantities import Quantity
from dtl_dist.prediction.tile import open_tile
from dtl_dist.runtime.runner import Runner, on_gpu_worker
from dtl_dist.store.tiles import scaled

if TYPE_CHECKING:
    import dask.array as da

_QUERIES_PER_TASK = 1 << 20
_WAVE_BYTES = 8_000_000  # of queries that pass through the scheduler at a time
Piece = tuple[int, Array]  # a tile, and some of the queries or their rows


@dataclass(frozen=True)
class Sampler:
    model: TiledModel
    quantity: Quantity
    outside: str = "nearest"
    max_edge: float | None = None

    @property
    def width(self) -> int:
        return self.quantity.width(self.model)

    @property
    def gpu(self) -> bool:
        return self.quantity.gpu

    def __call__(self, queries: Array, runner: Runner | None = None) -> Array:
        """(queries, width). Rows that are not finite give NaN."""
        out = np.full((len(queries), self.width), np.nan)
        pieces = [
            (tile, rows[start : start + _QUERIES_PER_TASK])
            for tile, rows in self.route(queries).items()
            for start in range(0, len(rows), _QUERIES_PER_TASK)
        ]
        if runner is not None and runner.client is not None:
            self._on_cluster(replace(runner, gpu=self.gpu), queries, pieces, out)
            return out

        def fill(_index: int, piece: Piece) -> None:
            tile, rows = piece
            out[rows] = self.in_tile(tile, queries.take(rows, axis=0))

        (runner or Runner(n_jobs=1)).map(None, fill, pieces)
        return out

    def _on_cluster(self, runner: Runner, queries: Array, pieces: list[Piece], out: Array) -> None:
        while pieces:
            sizes = np.cumsum([len(rows) * queries[0].nbytes for _, rows in pieces])
            count = max(1, int(np.searchsorted(sizes, _WAVE_BYTES)))
            wave = pieces[:count]
            pieces = pieces[count:]
            results = runner.map(None, _in_tile, [(tile, queries[rows]) for tile, rows in wave], self)
            for (_, rows), values in zip(wave, results, strict=True):
                out[rows] = values

    def in_lazy_task(self, queries: Array) -> Array:
        return on_gpu_worker(self, queries) if self.gpu else self(queries)

    def route(self, queries: Array) -> dict[int, Array]:
        """The finite rows of each tile."""
        layout = self.model.layout
        routes = layout.tiling.rows_by_tile(scaled(queries, layout.scale))
        if np.isfinite(queries).all():
            return routes
        finite = np.asarray(np.isfinite(queries).all(axis=1))
        return {tile: rows[finite[rows]] for tile, rows in routes.items() if finite[rows].any()}

    def in_tile(self, tile: int, queries: Array) -> Array:
        """The result at finite queries that belong to this tile."""
        return self._in_tile(tile, queries)[0]

    def counting_outside(self, queries: Array) -> tuple[Array, int]:
        """On this thread: the results, and how many of the queries are outside the hull."""
        out = np.full((len(queries), self.width), np.nan)
        outside = 0
        for tile, rows in self.route(queries).items():
            out[rows], count = self._in_tile(tile, queries.take(rows, axis=0))
            outside += count
        return out, outside

    def _in_tile(self, tile: int, queries: Array) -> tuple[Array, int]:
        layout = self.model.layout
        queries = scaled(queries, layout.scale)
        order = curve_order(queries)
        queries = queries.take(order, axis=0)
        values, standing = self._inside(tile, queries)
        rows, places = layout.hull.settle(queries, standing, self._standing_of)
        for other, some in layout.tiling.rows_by_tile(places).items():  # a nudge may cross into another tile
            values[rows[some]], standing[rows[some]] = self._inside(other, places[some])
        missed = np.flatnonzero(standing == BEYOND)
        if len(missed):
            values[missed] = self.quantity.outside(self.model, tile, queries.take(missed, axis=0), self.outside)
        out = np.empty_like(values)
        out[order] = values
        return out, len(missed)

    def _standing_of(self, points: Array) -> Array:
        layout = self.model.layout
        standing = np.full(len(points), BEYOND, np.int8)
        in_box = np.flatnonzero(((points >= layout.box[0]) & (points <= layout.box[1])).all(axis=1))
        for tile, some in layout.tiling.rows_by_tile(points[in_box]).items():
            opened = open_tile(self.model, tile)
            near = points[in_box[some]]
            standing[in_box[some]] = opened.standing(near, opened.locate(near))
        return standing

    def _inside(self, tile: int, queries: Array) -> tuple[Array, Array]:
        """The results inside the hull, and where each query stands."""
        opened = open_tile(self.model, tile)
        values, found = self.quantity.locate_and_evaluate(opened, queries)
        if self.max_edge is not None:
            blank = opened.longest_edges(found) > self.max_edge
            if self.quantity.is_defined_at_sites:
                blank &= ~opened.is_corner(queries, found)
            values[blank] = np.nan
        return values, opened.standing(queries, found)


def _in_tile(_index: int, piece: Piece, sampler: Sampler) -> Array:
    return sampler.in_tile(*piece)


def sample_lazily(sampler: Sampler, queries: da.Array) -> da.Array:
    """A Dask array of results for a Dask array of queries, block by block."""
    import dask.array as da

    def block(rows: Array, sampler: Sampler) -> Array:
        return sampler.in_lazy_task(as_floats(rows, "Q"))

    shared = dask.delayed(sampler, name=f"model-{uuid.uuid4().hex}", traverse=False)
    with dask.annotate(**({"resources": {"GPU": 1}} if sampler.gpu else {})):
        chunks = queries.chunks[0], (sampler.width,)
        return da.map_blocks(block, queries, shared, chunks=chunks, meta=np.empty((0, sampler.width)))
