"""The blend of the nearest sites' patches, which serves outside the hull and in its bays.

The weights are those of the modified Shepard method (Franke and Nielson 1980). They reach 0 at the first site that is
left out, so the blend is continuous.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.geometry.nearest import FARTHEST
from dtl_dist.numerics.geometry.rows import groups
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.bend import FieldValues
from dtl_dist.numerics.kriging.leeway import softly_within
from dtl_dist.numerics.kriging.located import Located, lengths
from dtl_dist.numerics.kriging.surface import LearntSurface
from dtl_dist.numerics.kriging.tuning import Blending
from dtl_dist.stages.prediction.surfaces.nearest import Nearest, several_nearest
from dtl_dist.stages.prediction.surfaces.tile import open_tile

_REMOTE = 1e6  # times the map's extent: any query further out has the mean, and is moved in so that nothing overflows
Part = Callable[[LearntSurface, Graph, FieldValues, Located], Array]


def eased(way: Array) -> Array:
    """From 1 at 0 down to 0 at 1, with no slope at either."""
    way = np.clip(way, 0, 1)
    return np.asarray(1 - way * way * (3 - 2 * way))


def _extent(model: TiledModel) -> float:
    return float(lengths(np.ptp(model.layout.box, axis=0)))


@dataclass(frozen=True)
class Blend:
    """The blend of the patches of the sites that are nearest to some queries, which are in scaled coordinates."""

    model: TiledModel
    queries: Array
    nearest: Nearest  # (queries, sites): the last is left out, and its distance is the blend's *radius*
    distances: Array

    @classmethod
    def of(cls, model: TiledModel, queries: Array) -> Blend:
        margin = min(_REMOTE * _extent(model), FARTHEST)
        queries = np.clip(queries, model.layout.box[0] - margin, model.layout.box[1] + margin)
        return cls(model, queries, *several_nearest(model, queries, Blending.patches + 1))

    def take(self, rows: Array) -> Blend:
        nearest = Nearest(self.nearest.tiles[rows], self.nearest.sites[rows])
        return Blend(self.model, self.queries[rows], nearest, self.distances[rows])

    @cached_property
    def weights(self) -> Array:
        """The weights (queries, patches). A model of very few sites has all of them in the blend."""
        inner, last = self.distances[:, :-1], self.distances[:, -1:]
        if self.distances.shape[1] <= Blending.patches:
            inner, last = self.distances, 2 * last
        rounding = np.finfo(float).eps * last
        weights = ((last - inner + rounding) / (inner + rounding)) ** 2
        return np.asarray(weights / reduce(np.add, weights.T)[:, None])

    def _blended(self, part: Part, with_readings: bool = False) -> Array:
        """Blend what ``part`` gives for each patch, as (queries, fields)."""
        count = self.weights.shape[1]
        tiles, sites = self.nearest.tiles[:, :count].ravel(), self.nearest.sites[:, :count].ravel()
        each = np.empty((len(sites), self.model.header.fit.fields))
        for tile, rows in groups(tiles, len(self.model.layout.tiles)).items():
            opened = open_tile(self.model, tile)
            located = Located.at_sites(self.queries[rows // count], sites[rows])
            for surface, values in opened.surfaces(with_readings):
                each[rows[:, None], surface.fields] = part(surface, opened.graph, values, located)
        return Located(self.queries, sites, self.weights).blend(each.reshape(len(self.queries), count, -1))

    def _near_the_contours(self, values: Array) -> Array:
        """Keep values (queries, 1) within the leeway of the blended sites: beyond the last contour, one interval."""
        count = self.weights.shape[1]
        tiles, sites = self.nearest.tiles[:, :count].ravel(), self.nearest.sites[:, :count].ravel()
        each = np.empty((len(sites), 3))
        for tile, rows in groups(tiles, len(self.model.layout.tiles)).items():
            opened = open_tile(self.model, tile)
            each[rows] = np.column_stack([opened.psi[sites[rows]], opened.leeway[sites[rows], :2]])
        psi, below, above = Located(self.queries, sites, self.weights).blend(each.reshape(-1, count, 3)).T[:, :, None]
        return np.asarray(psi + softly_within(values - psi, np.where(values > psi, above, below)))

    @cached_property
    def _unfaded(self) -> Array:
        return self._blended(LearntSurface.values_beyond)

    def beyond_the_hull(self) -> Array:
        """Return the extrapolated surface, before any limit."""
        return self._near_the_contours(self.values()) if self.model.header.fit.stores_leeway else self.values()

    def std_of(self, values: Array) -> Array:
        """Return the error bars of any values here. The patches' own are the best guess, so others err by more."""
        fit = self.model.header.fit
        variances = self.variances()
        held_back = self._blended(partial(LearntSurface.values_beyond, may_overshoot=True)) - self._unfaded
        allowed = np.sqrt(variances)  # the bars allow for that much
        best = self._unfaded + (held_back - np.clip(held_back, -allowed, allowed))
        best = self._near_the_contours(best) if fit.stores_leeway else best
        best = best if (limits := fit.limit_array) is None else np.clip(best, *limits)
        return np.asarray(np.sqrt(variances + (values - best) ** 2))

    def values(self) -> Array:
        """Blend the patches' values. Nothing was learnt of distances beyond the map's extent, so they fade there."""
        means = np.empty(self.model.header.fit.fields)
        for surface in self.model.header.fit.surfaces:
            means[surface.fields] = [scale.mean for scale in surface.scales]
        kept = eased(self.distances[:, :1] / _extent(self.model) - 1)
        return np.asarray(means + kept * (self._unfaded - means))

    def variances(self) -> Array:
        """Blend the patches' variances of a new reading."""
        return self._blended(LearntSurface.variances, with_readings=True)
