"""Evaluate a model that has no mesh. Every worker holds all its sites, so the queries are shared out evenly."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import DamagedStoreError
from dtl_dist.lazy import cached_property
from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.meshless.neighbours import WideTree
from dtl_dist.numerics.geometry.meshless.simplex import SimplexFinder, distinct_rows
from dtl_dist.numerics.geometry.rows import groups, hash_rows
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.patches import NOISIEST, SiteValues
from dtl_dist.numerics.kriging.variogram import TINY
from dtl_dist.numerics.kriging.wide import WideSurface, warped
from dtl_dist.numerics.kriging.wide_patches import WidePatches
from dtl_dist.stages.prediction.evaluate import Evaluator
from dtl_dist.store.tiles import WIDE_ARRAYS

_SHARES = 64  # of the queries: each is a task, so some dozens of workers can all be busy
_RUN = 256  # queries that go to one share together
_AT_ONCE = 2048  # queries, whose members and simplices are held together
_OPENING = threading.Lock()  # the threads of a worker must not each read the sites
Results = dict[str, Array]  # (queries, fields, ...), by the quantity of a column


@dataclass(frozen=True)
class _Patched:
    """The fields of one surface."""

    surface: WideSurface
    tree: WideTree
    patches: WidePatches

    @classmethod
    def of(cls, surface: WideSurface, points: Array, values: Array, weights: Array, is_exact: bool) -> _Patched:
        rows = np.flatnonzero(weights * NOISIEST > surface.weight)
        points = warped(points[rows], surface.warps)
        left = values[rows] - surface.trend(points)
        noise = np.zeros(len(rows)) if is_exact else surface.weight / weights[rows]
        stretched = surface.stretched(points)
        sites = SiteValues(np.ascontiguousarray(left), np.zeros(left.shape[1]), noise)
        return cls(surface, WideTree(stretched), WidePatches(stretched, sites, surface.variogram))

    def results(self, queries: Array, with_slopes: bool) -> Results:
        surface = self.surface
        places = warped(queries, surface.warps)
        stretched = surface.stretched(places)
        found = self.patches.answer(stretched, self.tree.nearest(stretched, surface.members), gradients=with_slopes)
        factor, floor, gain, constant = (
            np.array([getattr(each, name) for each in surface.trends])
            for name in ("factor", "floor", "gain", "constant")
        )
        local = factor * (floor + gain * found.roughness / (factor + TINY))
        std = np.sqrt((found.variance[:, None] + surface.variogram.nugget) * local + constant)
        results = {"prediction": surface.trend(places) + found.estimates, "std": std}
        if with_slopes:
            results["slope"] = np.tile([each.slopes for each in surface.trends], (len(queries), 1, 1)).astype(float)
            varying = np.flatnonzero(surface.factors)
            results["slope"][:, :, varying] += found.gradients * np.array(surface.factors)[varying]
            for warp in surface.warps:
                results["slope"][:, :, warp.feature] *= warp.slope(queries[:, [warp.feature]])
        return results


@dataclass(frozen=True)
class _Interpolated:
    """Fields that have readings at the same sites, for plain interpolation."""

    finder: SimplexFinder
    values: Array
    scale: Array

    def _scaled(self, queries: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(queries / self.scale)

    def contains(self, queries: Array) -> Array:
        return self.finder.find(self._scaled(queries)).is_inside

    def results(self, queries: Array, with_slopes: bool) -> Results:
        queries = self._scaled(queries)
        found = self.finder.find(queries)
        results = {"prediction": (found.weights[:, :, None] * self.values[found.corners]).sum(axis=1)}
        results["prediction"][~found.is_inside] = self.values[self.finder.nearest(queries[~found.is_inside])]
        if with_slopes:
            beside = self.finder.find(queries, with_slopes=True)
            rises = self.values[beside.corners] - self.values[beside.corners[:, :1]]
            slopes = np.einsum("qkf,qki->qfi", rises, beside.slopes) / self.scale
            results["slope"] = slopes * found.is_inside[:, None, None]
        return results | {"inside": found.is_inside}


@dataclass
class _OpenSites:
    model: TiledModel
    points: Array
    values: Array
    weights: Array

    def _interpolated(self, rows: Array, fields: list[int]) -> _Interpolated:
        scale = np.array(self.model.layout.scale)
        sites, order, starts = distinct_rows(self.points[rows] / scale)  # scaling can round two sites into one
        return _Interpolated(SimplexFinder(sites), self.values[rows[order[starts[:-1]]]][:, fields], scale)

    @cached_property
    def hull(self) -> _Interpolated:
        return self._interpolated(np.arange(len(self.points)), [])

    @cached_property
    def parts(self) -> list[tuple[list[int], _Patched | _Interpolated]]:
        header = self.model.header
        is_exact = header.settings.lam == 0
        parts: list[tuple[list[int], _Patched | _Interpolated]] = [
            (
                each.fields,
                _Patched.of(each, self.points, self.values[:, each.fields], self.weights[:, each.fields[0]], is_exact),
            )
            for each in header.fit.wide
        ]
        alike: dict[bytes, list[int]] = {}
        for field, column in enumerate(() if parts else self.weights.T):
            alike.setdefault((column > 0).tobytes(), []).append(field)
        return parts + [
            (fields, self._interpolated(np.flatnonzero(self.weights[:, fields[0]]), fields))
            for fields in alike.values()
        ]


def _open(model: TiledModel) -> _OpenSites:
    def load() -> _OpenSites:
        return _OpenSites(model, *model.tiles.read_many(WIDE_ARRAYS, 0).values())

    with _OPENING:
        return model.cached("sites", 0, load, 24 * model.layout.total("vertex") * model.layout.p)


def check_sites(model: TiledModel) -> None:
    """Raise unless the sites are finite, distinct and in order."""
    arrays = model.tiles.read_many(WIDE_ARRAYS, 0)
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise DamagedStoreError(f"{name} is not finite")
    if not np.array_equal(distinct_rows(arrays["points"])[0], arrays["points"]):
        raise DamagedStoreError("the sites are not distinct, or not in order")


@dataclass(frozen=True)
class WideEvaluator(Evaluator):
    """A patch needs no hull, so outside it only ``outside="nan"`` makes a difference to one."""

    def __post_init__(self) -> None:
        if self.max_edge is not None:
            self.model.header.require_mesh("max_edge")
        if not self.model.header.fit.wide:
            super().__post_init__()

    @property
    def shares(self) -> int:
        return _SHARES

    def route(self, queries: Array) -> dict[int, Array]:
        rows = np.flatnonzero(np.isfinite(queries).all(axis=1))
        first = int(hash_rows(queries[:1]).sum()) % _SHARES  # so that small batches do not all go to one share
        shares = (first + np.arange(len(rows)) // _RUN) % _SHARES
        return {share: rows[some] for share, some in groups(shares, _SHARES).items()}

    def _by_part(self, sites: _OpenSites, queries: Array) -> Iterator[tuple[list[int], Results]]:
        is_sloped = any(column.quantity == "slope" for column in self.columns)
        # Patches know nothing of the hull, and all their fields have the same one.
        in_hull = sites.hull.contains(queries) if self.outside == "nan" and self.model.header.fit.wide else None
        for fields, part in sites.parts:
            results = part.results(queries, is_sloped)
            if (limits := self.model.header.fit.limit_array) is not None and self.quantity.is_limited:
                limited = np.clip(results["prediction"], *limits[:, fields])
                if is_sloped:
                    results["slope"][limited != results["prediction"]] = 0
                results["prediction"] = limited
            if self.outside == "nan":
                is_inside = results.pop("inside") if in_hull is None else in_hull
                for each in results.values():
                    each[~is_inside] = np.nan
            yield fields, results

    def _some(self, sites: _OpenSites, queries: Array) -> Array:
        if not self.quantity.is_of_values:
            return sites.hull.contains(queries)[:, None].astype(float)
        found = list(self._by_part(sites, queries))
        order = np.argsort([field for fields, _ in found for field in fields])
        names = dict.fromkeys(column.quantity for column in self.columns)
        blocks = [np.concatenate([results[name] for _, results in found], axis=1)[:, order] for name in names]
        return np.hstack([block.reshape(len(queries), -1) for block in blocks])

    def _results(self, tile: int, queries: Array) -> tuple[Array, int]:
        sites = _open(self.model)
        some = [self._some(sites, queries[first : first + _AT_ONCE]) for first in range(0, len(queries), _AT_ONCE)]
        return np.concatenate(some), 0
