"""The ground at the lines' vertices, as the readings on each side see it, and as all the nearest do."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.graph import LARGEST_PATCH, Graph, Members
from dtl_dist.numerics.geometry.lines.near import PointIndex
from dtl_dist.numerics.geometry.lines.network import Network, distinct_pairs
from dtl_dist.numerics.geometry.lines.tuning import Draping
from dtl_dist.numerics.geometry.ordering import bounds, curve_order
from dtl_dist.numerics.geometry.rows import find_rows
from dtl_dist.numerics.geometry.triangulate import delaunay
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.patches import NOISIEST, SiteValues
from dtl_dist.numerics.kriging.simple import krige
from dtl_dist.numerics.kriging.variogram import TINY, Variogram
from dtl_dist.numerics.learning.sites import Sites
from dtl_dist.numerics.learning.tuning import Spacing
from dtl_dist.numerics.learning.variograms import Learning
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.numerics.sampling import Ranking
from dtl_dist.numerics.threads import Mapper, in_turn
from dtl_dist.numerics.weights import noise_of

_FLATTEST = 1e-12  # of a patch's spread along: with less across, its readings are in a row to within rounding
_PATCHES_A_TASK = 4000  # whose arrays stay in cache


@dataclass(frozen=True)
class Estimates:
    """A field's values at some places, each from one patch."""

    values: Array
    variances: Array  # in units of γ(1)
    roughness: Array  # the factor of those that the patch's own readings make likeliest
    scatter: Array  # their variance about the patch's plane
    slopes: Array  # (places, 2): of that plane

    @classmethod
    def zeros(cls, count: int) -> Estimates:
        values, variances, roughness, scatter = np.zeros((4, count))
        return cls(values, variances, roughness, scatter, np.zeros((count, 2)))


@dataclass(frozen=True)
class _Planes:
    """The planes of some patches, by least squares.

    A slope is shrunk as far as it is in doubt, so that readings in a row do not tilt the plane across it.
    """

    slopes: Array
    scatter: Array  # the variance about the plane of a reading of usual weight
    axes: Array  # (patches, 2, 2): the principal ones, as columns
    doubts: Array  # the variance of the slope along each, over the scatter

    @classmethod
    def of(cls, offsets: Array, values: Array, weights: Array) -> _Planes:
        """Fit the planes. The offsets and the values are centred."""
        weighted = offsets * weights[:, :, None]
        spreads, axes = np.linalg.eigh(weighted.transpose(0, 2, 1) @ offsets)
        least = _FLATTEST * spreads[:, 1:] + TINY
        moments = (values[:, None] @ weighted @ axes)[:, 0]
        slopes = np.divide(moments, spreads, out=np.zeros_like(spreads), where=spreads > least)
        left = values - (offsets @ (axes @ slopes[:, :, None]))[:, :, 0]
        scatter = (weights * left**2).sum(axis=1) / np.maximum(np.count_nonzero(weights, axis=1) - 3, 1)
        gains = slopes * moments
        shrunk = slopes * gains / (gains + scatter[:, None] + TINY)
        return cls((axes @ shrunk[:, :, None])[:, :, 0], scatter, axes, 1 / np.maximum(spreads, least))


@dataclass(frozen=True)
class Field:
    points: Array
    values: Array  # less ``centre``, over ``spread``
    noise: Array  # the usual weight over each site's own
    centre: float
    spread: float
    spacing: float
    variogram: Variogram
    factor: float  # γ(1)

    @cached_property
    def is_read(self) -> Array:
        return np.asarray(self.noise < NOISIEST)

    def usable(self, members: Members) -> Members:
        return members if self.is_read.all() else SiteValues(self.values, np.zeros(1), self.noise).usable(members)

    def estimate(self, members: Members, queries: Array, slots: Array) -> Estimates:
        """Ask patch ``slots[i]`` about query i: its plane, and what kriging adds to that."""
        is_member = np.arange(members.sites.shape[1]) < members.counts[:, None]
        noise, points, values = (each[members.sites] for each in (self.noise, self.points, self.values))
        weights = is_member / noise
        shares = weights / weights.sum(axis=1, keepdims=True)
        centres, means = (shares[:, None] @ points)[:, 0], (shares * values).sum(axis=1)
        offsets = points - centres[:, None]
        planes = _Planes.of(offsets, values - means[:, None], weights)
        left = values - means[:, None] - (offsets @ planes.slopes[:, :, None])[:, :, 0]
        steps, slopes = queries - centres[slots], planes.slopes[slots]
        own = Members(np.arange(left.size, dtype=np.int32).reshape(left.shape), members.counts)
        sites = SiteValues(np.dstack([left, offsets]).reshape(-1, 3), np.zeros(3), noise.ravel())
        kriged = krige(offsets.reshape(-1, 2), sites, own, self.spacing, self.variogram, steps, slots)
        found = means[slots] + (steps * slopes).sum(axis=1) + np.nan_to_num(kriged.values[:, 0])
        low, high = values.min(axis=1)[slots], values.max(axis=1)[slots]
        kept = np.clip(found, low - Draping.overshoot * (high - low), high + Draping.overshoot * (high - low))

        # The plane's errors count as far as kriging does not make up for them.
        unexplained = ((steps - kriged.values[:, 1:])[:, None] @ planes.axes[slots])[:, 0]
        leverage = kriged.mean_weight**2 / weights.sum(axis=1)[slots] + (unexplained**2 * planes.doubts[slots]).sum(1)
        variances = np.maximum(kriged.variance, TINY) + leverage * self.variogram.nugget
        variances += (found - kept) ** 2 / (self.factor + TINY)
        return Estimates(kept, variances, kriged.roughness[:, 0], planes.scatter[slots], slopes)


def _joined(some: list[Estimates]) -> Estimates:
    return Estimates(*map(np.concatenate, zip(*(vars(each).values() for each in some), strict=True)))


@dataclass(frozen=True)
class Ground:
    """The mesh of the lines' vertices, which come first, and of the other sites near them."""

    network: Network
    points: Array
    observations: Observations  # a vertex that is no site has no weight
    each: Mapper

    @property
    def vertices(self) -> int:
        """The number of points that are on the lines."""
        return len(self.network.places)

    def with_readings(self, vertices: Array, values: Array) -> Ground:
        """Return this ground with readings (vertices, fields), of usual weight, at those vertices that have none."""
        observations = self.observations
        is_new = observations.weight[vertices, 0] == 0
        read = observations.weight[observations.weight > 0]
        value, weights = observations.value.copy(), observations.by_field.copy()
        value[vertices[is_new], 0] = values[is_new]
        weights[vertices[is_new]] = np.median(read) if len(read) else 1.0
        return replace(self, observations=Observations(value, weights.max(axis=2), field_weight=weights))

    @cached_property
    def _simplices(self) -> Array:
        order = curve_order(self.points)
        cells = delaunay(self.points[order])
        if cells is None:
            return np.empty((0, 3), np.int32)
        return order.astype(np.int32)[cells.finite_cells(np.ones(len(cells.vertices), np.uint8), 1)[0]]

    @cached_property
    def _corners(self) -> Array:
        """Rows of two vertices of the lines, and the third corner of the triangle on the left of the way between."""
        touching = self._simplices[(self._simplices < self.vertices).sum(axis=1) >= 2]
        turned = np.concatenate([np.roll(touching, turn, axis=1) for turn in range(3)])
        return turned[(turned[:, :2] < self.vertices).all(axis=1)]

    @cached_property
    def links(self) -> Array:
        """The edges of the mesh that join two vertices: along a line, or from one to the next."""
        return distinct_pairs(np.concatenate([self._corners[:, :2], self.network.edges]))

    def beside(self, edges: Array) -> Array:
        """Return the third corners (edges, 2) of the triangles on the left and the right of edges; -1 for none."""
        found = find_rows(np.stack([edges, edges[:, ::-1]], axis=1).reshape(-1, 2), self._corners[:, :2])
        return np.append(self._corners[:, 2], -1)[found].reshape(-1, 2)

    @cached_property
    def whole(self) -> Graph:
        """The graph of all the edges of the mesh."""
        return Graph.of(self.points, self._simplices, len(self.points))

    @cached_property
    def _graph(self) -> Graph:
        """The graph without the edges of the lines' vertices, so that rings hold what no line hides."""
        whole = self.whole
        is_kept = (whole.targets >= self.vertices) & (np.arange(len(whole.targets)) >= whole.starts[self.vertices])
        return Graph(self.points, np.r_[0, np.cumsum(is_kept)][whole.starts], whole.targets[is_kept])

    def field(self, column: int) -> Field:
        """Learn the variogram of one column of the values, from pairs of readings that no line parts."""
        everyone = np.ones(len(self.points), bool)
        ranks = Ranking.finest(bounds(self.points)).ranks(self.points)
        sample = Sites(self.points, self.observations, ranks, everyone, everyone, self._graph)
        weights = sample.weights(column)
        spacing = replace(sample, is_in_window=weights > 0).spacing() or self.network.gauge.spacing
        learning = Learning(sample, [column], spacing, spacing / Spacing.cells, in_turn)
        values = np.nan_to_num(self.observations.value[:, 0, column])
        rows = learning.of_first_field
        if rows is None:
            centre, spread, usual, factor = values[weights.argmax()], 1.0, weights.max(), 0.0
        else:
            centre, spread, usual = rows.centres[0], rows.spreads[0], rows.weight
            factor = float(rows.predict(learning.variogram).misfit.factor[0])
        noise = noise_of(weights, usual)
        values = np.where(noise < NOISIEST, (values - centre) / spread, 0)
        return Field(self.points, values, noise, centre, spread, spacing, learning.variogram, factor)

    def across(self, field: Field, vertices: Array) -> Estimates:
        """Estimate at some vertices from their nearest readings, on whichever side of a line."""
        read = np.flatnonzero(field.is_read).astype(np.int32)
        index = PointIndex(self.points[read])
        count = min(len(read), LARGEST_PATCH // (2 if len(vertices) > Draping.many_vertices else 1))

        def some(first: int) -> Estimates:
            queries = self.points[vertices[first : first + _PATCHES_A_TASK]]
            members = Members(read[index.within(queries, np.inf, count)], np.full(len(queries), count, np.int32))
            return field.estimate(members, queries, np.arange(len(queries)))

        return _joined(self.each(some, range(0, len(vertices), _PATCHES_A_TASK)))

    def from_sides(self, field: Field, is_wanted: Array) -> tuple[Array, Estimates]:
        """Estimate at some vertices from each side of each of their edges. Returns the vertex of each estimate too."""
        edges = self.network.edges[is_wanted[self.network.edges].any(axis=1)]
        seeds, vertices = self.beside(edges)[:, [0, 0, 1, 1]].ravel(), edges[:, [0, 1, 0, 1]].ravel()
        is_open = (seeds >= self.vertices) & is_wanted[vertices]
        seeds, vertices = distinct_pairs(np.column_stack([seeds, vertices])[is_open]).T[::-1]
        order = np.argsort(seeds, kind="stable")
        graph = self._graph

        def some(first: int) -> tuple[Array, Estimates]:
            rows = order[first : first + 2 * _PATCHES_A_TASK]
            patches, slots = np.unique(seeds[rows], return_inverse=True)
            members = field.usable(graph.members(patches, Draping.side))
            is_full = members.counts >= Draping.fewest_on_a_side
            rows, slots = rows[is_full[slots]], (np.cumsum(is_full) - 1)[slots[is_full[slots]]]
            if not len(rows):
                return rows, Estimates.zeros(0)
            members = Members(members.sites[is_full], members.counts[is_full])
            return vertices[rows], field.estimate(members, self.points[vertices[rows]], slots)

        found = self.each(some, range(0, len(order) + 1, 2 * _PATCHES_A_TASK))
        return np.concatenate([each for each, _ in found]), _joined([each for _, each in found])
