"""Lines that have been cut, as vertices and the pieces between them; and values carried along those."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import coo_array, diags_array, sparray
from scipy.sparse.linalg import splu

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.lines.given import DRY, Breaklines
from dtl_dist.numerics.geometry.lines.near import components
from dtl_dist.numerics.geometry.lines.pieces import Gauge, Pieces
from dtl_dist.numerics.geometry.rows import distinct
from dtl_dist.numerics.jit.compiled import Array

_SHORTEST_LINK = 1e-6  # of the longest, for its weight: a system with weights further apart loses too many digits


def distinct_pairs(pairs: Array) -> Array:
    """Return each pair (n, 2) of numbers once, with the lower first."""
    count = pairs.max(initial=0) + 1
    return np.column_stack(np.divmod(distinct(pairs.min(axis=1).astype(np.int64) * count + pairs.max(axis=1)), count))


@dataclass(frozen=True)
class Network:
    """The pieces of some lines, which are all edges of the mesh, and their vertices."""

    given: Breaklines
    gauge: Gauge
    pieces: Pieces
    places: Array  # of the vertices, in the features' own units
    numbers: Array  # (pieces, 2): their vertices

    @cached_property
    def points(self) -> Array:
        """The vertices in the mesh's scaled coordinates."""
        return np.asarray(self.places / self.gauge.scale)

    @cached_property
    def lines(self) -> Array:
        return self.given.lines[self.pieces.segments]

    @cached_property
    def edges(self) -> Array:
        """The distinct pairs of vertices that pieces join."""
        return distinct_pairs(self.numbers)

    def touched(self, pieces: Array) -> Array:
        return np.bincount(self.numbers[pieces].ravel(), minlength=len(self.places)) > 0

    @cached_property
    def shores(self) -> Array:
        """Each pair (2, n) of a water and a vertex of its shore."""
        rows = np.flatnonzero(self.given.waters[self.pieces.segments] != DRY)
        count = len(self.places)
        return np.stack(np.divmod(distinct(self.lines[rows, None] * count + self.numbers[rows]), count))

    @cached_property
    def flooded(self) -> Array:
        """Each pair (2, n) of a water and a vertex that is inside it."""
        areas = self.given.areas
        waters = np.flatnonzero(shapely.area(areas) > 0)
        found = [np.empty((2, 0), np.int64)]
        order = np.argsort(self.places[:, 0])
        east, north = self.places[order].T
        for water in waters:
            left, bottom, right, top = areas[water].bounds
            start, stop = np.searchsorted(east, [left, right])
            rows = start + np.flatnonzero((bottom < north[start:stop]) & (north[start:stop] < top))
            shapely.prepare(areas[water])
            inside = order[rows[shapely.contains_xy(areas[water], east[rows], north[rows])]]
            found.append(np.stack([np.full(len(inside), water), inside]))
        return np.concatenate(found, axis=1)


def _solved(system: sparray, right: Array) -> Array:
    """Solve a sparse system that is symmetric, and whose diagonal is dominant."""
    return np.asarray(splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(right))


def filled(points: Array, links: Array, values: Array, slopes: Array | None = None) -> Array:
    """Fill in the NaN among some points' values from the points that they are linked to, the nearer the more.

    That is straight along a chain. With ``slopes`` (points, 2), each link first rises by those of its ends, so a
    plane is kept. Points that no link connects to a value stay NaN.
    """
    is_open = np.isnan(values)
    links = links[is_open[links].any(axis=1)]
    groups = components(links[is_open[links].all(axis=1)], len(values))
    is_moored = np.isin(groups, groups[links[~is_open[links].all(axis=1)]]) & is_open
    unknown = np.flatnonzero(is_moored)
    if not len(unknown):
        return values
    links = links[is_moored[links].any(axis=1)]
    ends, others = np.concatenate([links, links[:, ::-1]]).T
    steps = points[ends] - points[others]
    lengths = np.hypot(*steps.T)
    weights = 1 / np.maximum(lengths, _SHORTEST_LINK * lengths.max())
    rises = 0 if slopes is None else (steps * (slopes[ends] + slopes[others])).sum(axis=1) / 2
    origin = np.nanmin(values)  # so that equal values give that value back exactly
    pulls = np.bincount(ends, weights * (np.nan_to_num(values[others] - origin) + rises), len(values))
    ties = coo_array((weights, (ends, others)), (len(values),) * 2).tocsr()[unknown][:, unknown]
    system = diags_array(np.bincount(ends, weights, len(values))[unknown]) - ties
    out = values.copy()
    out[unknown] = origin + _solved(system, pulls[unknown])
    return out


def smoothed(points: Array, edges: Array, values: Array, length: float) -> Array:
    """Average values along edges, over about a length each way. NaN counts for nothing, and stays so."""
    is_known = np.isfinite(values)
    ends, others = np.concatenate([edges, edges[:, ::-1]]).T
    lengths = np.maximum(np.hypot(*(points[ends] - points[others]).T) / length, _SHORTEST_LINK)
    shares = np.maximum(np.bincount(ends, lengths / 2, len(values)), _SHORTEST_LINK)
    ties = coo_array((1 / lengths, (ends, others)), (len(values),) * 2)
    system = diags_array(shares + np.bincount(ends, 1 / lengths, len(values))) - ties
    sums, counts = _solved(system, shares[:, None] * np.column_stack([np.nan_to_num(values), is_known])).T
    return np.divide(sums, counts, out=np.full(len(values), np.nan), where=is_known)
