"""Evaluate a model at queries that this process holds: send each to its tile, and tell inside from outside."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import dask
import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.io.reading.arrays import as_floats
from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.hull import BEYOND
from dtl_dist.numerics.geometry.ordering import curve_order
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.runtime.runner import Runner, on_gpu_worker
from dtl_dist.stages.prediction.cautions import Cautions, tally_covariates
from dtl_dist.stages.prediction.quantities import Column, Predictions, Quantity, Std
from dtl_dist.stages.prediction.surfaces.tile import open_tile, standing_in
from dtl_dist.store.tiles import scaled
from dtl_dist.store.transaction import Record
from dtl_dist.version import __version__

if TYPE_CHECKING:
    import dask.array as da

_QUERIES_PER_TASK = 1 << 20
_WAVE_BYTES = 8_000_000  # of queries that pass through the scheduler at a time
_NEGLIGIBLE = 1e-3  # of the readings' standard deviation: no map shows a change so small
Piece = tuple[int, Array]  # a tile, and some of the queries or their rows


@dataclass(frozen=True)
class Evaluator:
    """An evaluator works out one quantity of a model at queries, with a policy for those outside the hull.

    A query has the features, and after them any covariates. One without those gets the drift's centres.
    """

    model: TiledModel
    quantity: Quantity
    outside: str = "nearest"
    max_edge: float | None = None

    def __post_init__(self) -> None:
        if self.outside == "extrapolate" and self.quantity.is_of_values and not self.model.header.fit.surfaces:
            raise InputError(
                "outside='extrapolate' needs a variogram, and this model has none: fit a regressor again, "
                "with that option or with the default lam"
            )

    @property
    def columns(self) -> list[Column]:
        """These are the columns of each result."""
        return self.quantity.columns(self.model.header)

    @property
    def width(self) -> int:
        """Each result has so many columns."""
        return len(self.columns)

    @property
    def gpu(self) -> bool:
        """This tells whether the work needs a GPU."""
        return self.quantity.gpu

    @property
    def shares(self) -> int:
        """``route`` sends queries to so many places."""
        return len(self.model.layout.tiles)

    def identity(self) -> Record:
        """Return what a resumed run must share with the interrupted one, besides its queries."""
        return {
            "model": self.model.header.id,
            "std": any(column.quantity == "std" for column in self.columns),
            "outside": self.outside,
            "max_edge": self.max_edge,
            "version": __version__,
        }

    def __call__(self, queries: Array, runner: Runner | None = None) -> Array:
        """(queries, width). Rows that are not finite give NaN."""
        results, cautions = self.with_cautions(queries, runner)
        cautions.warn(self.model.header, "queries")
        return results

    def with_cautions(self, queries: Array, runner: Runner | None = None) -> tuple[Array, Cautions]:
        """Evaluate as a call does, and return what is doubtful in place of a warning."""
        out = np.full((len(queries), self.width), np.nan)
        pieces = [
            (tile, rows[start : start + _QUERIES_PER_TASK])
            for tile, rows in self.route(queries).items()
            for start in range(0, len(rows), _QUERIES_PER_TASK)
        ]
        if runner is not None and runner.client is not None:
            return out, self._on_cluster(replace(runner, gpu=self.gpu), queries, pieces, out)

        def fill(_index: int, piece: Piece) -> Cautions:
            tile, rows = piece
            out[rows], cautions = self.in_tile(tile, queries.take(rows, axis=0))
            return cautions

        return out, sum((runner or Runner(n_jobs=1)).map(None, fill, pieces), Cautions())

    def _on_cluster(self, runner: Runner, queries: Array, pieces: list[Piece], out: Array) -> Cautions:
        cautions = Cautions()
        while pieces:
            sizes = np.cumsum([len(rows) * queries[0].nbytes for _, rows in pieces])
            count = max(1, int(np.searchsorted(sizes, _WAVE_BYTES)))
            wave = pieces[:count]
            pieces = pieces[count:]
            results = runner.map(None, _in_tile, [(tile, queries[rows]) for tile, rows in wave], self)
            for (_, rows), (values, some) in zip(wave, results, strict=True):
                out[rows] = values
                cautions += some
        return cautions

    def in_lazy_task(self, queries: Array) -> Array:
        """Evaluate as a call does, wherever Dask runs this."""
        results, cautions = on_gpu_worker(self.with_cautions, queries) if self.gpu else self.with_cautions(queries)
        cautions.warn_from_task(self.model.header, "queries")
        return results

    def route(self, queries: Array) -> dict[int, Array]:
        """Return the finite rows of each tile."""
        layout = self.model.layout
        routes = layout.tiling.rows_by_tile(scaled(np.ascontiguousarray(queries[:, : layout.p]), layout.scale))
        if np.isfinite(queries).all():
            return routes
        finite = np.asarray(np.isfinite(queries).all(axis=1))
        return {tile: rows[finite[rows]] for tile, rows in routes.items() if finite[rows].any()}

    def in_tile(self, tile: int, queries: Array) -> tuple[Array, Cautions]:
        """Evaluate at finite queries that belong to this tile."""
        header = self.model.header
        results, outside = self._results(tile, queries)
        if not isinstance(self.quantity, Predictions):
            return results, Cautions(outside)
        is_answered = ~np.isnan(results[:, 0])
        covariates = queries[:, self.model.layout.p :]
        far = tally_covariates(header.drift, covariates[is_answered]) if header.drift and covariates.size else []
        return results, Cautions(outside, self._count_limited(tile, queries, results[:, : header.fit.fields]), far)

    def _count_limited(self, tile: int, queries: Array, values: Array) -> int:
        """Count the queries that a limit which the user did not set has moved by more than their error bar."""
        header = self.model.header
        limits = header.unasked_limits
        if limits is None or not header.fit.has_error_bars:
            return 0
        rows = np.flatnonzero(((values == limits[0]) | (values == limits[1])).any(axis=1))
        if not len(rows):
            return 0
        queries = queries[rows]
        free = replace(self, quantity=Predictions(self.gpu, is_limited=False))._results(tile, queries)[0]
        moves = np.abs(free - values[rows])
        moved = np.flatnonzero((moves > self._least_move).any(axis=1))
        if not len(moved):
            return 0
        bars = replace(self, quantity=Std(self.gpu))._results(tile, queries[moved])[0]
        return int((moves[moved] > np.maximum(bars, self._least_move)).any(axis=1).sum())

    @property
    def _least_move(self) -> Array:
        """For each field. Where all the readings are 0, so is the bar, and rounding must not pass it."""
        least = np.zeros(self.model.header.fit.fields)
        for surface in self.model.header.fit.surfaces:
            least[surface.fields] = [_NEGLIGIBLE * scale.variance**0.5 for scale in surface.scales]
        return least

    def _results(self, tile: int, queries: Array) -> tuple[Array, int]:
        """Also counts the queries that are outside the hull."""
        drift = self.model.header.drift
        if drift is None:
            return self._on_the_mesh(tile, queries)
        places, covariates = map(np.ascontiguousarray, np.hsplit(queries, [self.model.layout.p]))
        covariates = covariates if covariates.shape[1] else np.tile(drift.centres, (len(places), 1))
        results, outside = self._on_the_mesh(tile, places)
        return self.quantity.with_covariates(self.model, results, places, covariates), outside

    def _on_the_mesh(self, tile: int, queries: Array) -> tuple[Array, int]:
        layout = self.model.layout
        queries = scaled(queries, layout.scale)
        order = curve_order(queries)
        queries = queries.take(order, axis=0)
        values, standing = self._inside(tile, queries)
        rows, nudged = layout.hull.settle(queries, standing, partial(standing_in, self.model))
        for other, some in layout.tiling.rows_by_tile(nudged).items():  # a nudge may cross into another tile
            values[rows[some]], standing[rows[some]] = self._inside(other, nudged[some])
        missed = np.flatnonzero(standing == BEYOND)
        if len(missed):
            values[missed] = self.quantity.outside(self.model, tile, queries.take(missed, axis=0), self.outside)
        out = np.empty_like(values)
        out[order] = values
        return out, len(missed)

    def _inside(self, tile: int, queries: Array) -> tuple[Array, Array]:
        """The results inside the hull, and where each query stands."""
        opened = open_tile(self.model, tile)
        here = opened.find(queries, self.gpu)
        found = here.found
        values = self.quantity.inside(self.model, here)
        if self.max_edge is not None:
            blank = opened.longest_edges(found) > self.max_edge
            if self.quantity.is_defined_at_sites:
                blank &= ~opened.is_corner(queries, found)
            values[blank] = np.nan
        return values, opened.standing(queries, found)


def _in_tile(_index: int, piece: Piece, evaluator: Evaluator) -> tuple[Array, Cautions]:
    return evaluator.in_tile(*piece)


def evaluate_lazily(evaluator: Evaluator, queries: da.Array) -> da.Array:
    """Return a Dask array of results for a Dask array of queries, block by block."""
    import dask.array as da

    def block(rows: Array, evaluator: Evaluator) -> Array:
        return evaluator.in_lazy_task(as_floats(rows, "Q"))

    shared = dask.delayed(evaluator, name=f"model-{uuid.uuid4().hex}", traverse=False)
    with dask.annotate(**({"resources": {"GPU": 1}} if evaluator.gpu else {})):
        chunks = queries.chunks[0], (evaluator.width,)
        return da.map_blocks(block, queries, shared, chunks=chunks, meta=np.empty((0, evaluator.width)))
