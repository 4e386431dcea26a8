"""The first pieces of the lines: about a spacing long, cut at their crossings, and with near ends made one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import dask.config
import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dtl_dist.errors import TooLargeError
from dtl_dist.geometry.ordering import distinct_sites
from dtl_dist.jit.compiled import Array
from dtl_dist.lines.given import divide

MOST_VERTICES = 5_000_000  # the client holds them all, at about half a kilobyte each while it cuts the lines
_ROUNDINGS = 64  # as for a sliver: a point that was computed to be on a line is nearer than this
_NO_DISTANCE = 1e-11  # spacings: a point so near to the end of a piece counts as on its circle, wherever it lies


def cross(a: Array, b: Array) -> Array:
    """Return the cross products of vectors in a plane."""
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def inner(a: Array, b: Array) -> Array:
    """Return the inner products of vectors in a plane."""
    return np.asarray(a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1])


def name_place(point: Array) -> str:
    """Write a point for a message."""
    return f"({point[0]:.10g}, {point[1]:.10g})"


def check_count(count: float, cause: str) -> None:
    """Raise if the lines would add too many vertices."""
    limit = dask.config.get("dtl.most-line-vertices", MOST_VERTICES)
    if count > limit:
        raise TooLargeError(
            f"the lines would add over {limit:,.0f} vertices, {cause}; "
            "simplify or cut them, or set DASK_DTL__MOST_LINE_VERTICES"
        )


@dataclass(frozen=True)
class Gauge:
    """A gauge has the lengths that decide how lines are cut. They are in the mesh's scaled coordinates."""

    scale: Array  # what each coordinate is divided by
    spacing: float  # of the sites, were they spread evenly over their box
    rounding: float  # of the largest coordinate

    @property
    def on_line(self) -> float:
        """A site that is so near to a line is on it."""
        return max(_ROUNDINGS * self.rounding, _NO_DISTANCE * self.spacing)

    @property
    def on_other_line(self) -> float:
        """Lines that are so near are one: rounding would decide whether a vertex of one is in the other's circles."""
        return max(4 * float(np.sqrt(self.rounding * self.spacing)), self.on_line)


@dataclass(frozen=True)
class Pieces:
    """These are pieces of segments, in the features' own units."""

    ends: Array  # (pieces, 2, 2)
    segments: Array  # of which each is a piece

    def take(self, rows: Array) -> Pieces:
        """Return these pieces."""
        return Pieces(self.ends[rows], self.segments[rows])

    def __add__(self, other: Pieces) -> Pieces:
        return Pieces(np.concatenate([self.ends, other.ends]), np.concatenate([self.segments, other.segments]))

    def vertices(self, gauge: Gauge) -> tuple[Array, Array]:
        """Return the distinct ends, and the two of them (pieces, 2) that each piece has."""
        places = self.ends.reshape(-1, 2)
        _, order, starts = distinct_sites(places / gauge.scale)
        numbers = np.empty(len(places), np.int64)
        numbers[order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return places[order[starts[:-1]]], numbers.reshape(-1, 2)


def divided(segments: Array, gauge: Gauge) -> Pieces:
    """Cut segments (n, 2, 2) into equal pieces of a spacing at most."""
    lengths = np.hypot(*((segments[:, 1] - segments[:, 0]) / gauge.scale).T)
    counts = np.ceil(lengths / gauge.spacing)
    check_count(counts.sum(), f"one for every spacing of the sites; the longest begins at {_longest(segments, counts)}")
    return Pieces(*divide(segments, counts.astype(np.int64)))


def _longest(segments: Array, counts: Array) -> str:
    return name_place(segments[np.argmax(counts), 0])


def cut_at_crossings(pieces: Pieces, gauge: Gauge) -> Pieces:
    """Cut pieces where they cross. One that only touches another is left to the splitting that follows."""
    ends = pieces.ends / gauge.scale
    shapes = shapely.linestrings(ends)
    pairs = shapely.STRtree(shapes).query(shapes)
    pairs = pairs[:, pairs[0] < pairs[1]]
    steps = ends[:, 1] - ends[:, 0]
    margins = gauge.on_other_line * np.hypot(*steps.T)
    ways = []
    for one, other in (pairs, pairs[::-1]):
        first, last = cross(steps[other, None], ends[one] - ends[other, :1]).T
        is_crossed = (first * last < 0) & (np.minimum(np.abs(first), np.abs(last)) > margins[other])
        ways.append(np.divide(first, first - last, out=np.full(len(one), np.nan), where=is_crossed))
    crossed = np.isfinite(ways).all(axis=0)
    first, last = pieces.ends[pairs[0, crossed]].transpose(1, 0, 2)
    crossings = first + ways[0][crossed, None] * (last - first)

    count = len(ends)
    owners = np.r_[np.arange(count), np.arange(count), pairs[:, crossed].ravel()]
    order = np.lexsort((np.r_[np.zeros(count), np.ones(count), ways[0][crossed], ways[1][crossed]], owners))
    places = np.concatenate([pieces.ends[:, 0], pieces.ends[:, 1], crossings, crossings])[order]
    starts = np.flatnonzero(np.diff(owners[order]) == 0)
    return Pieces(np.stack([places[starts], places[starts + 1]], axis=1), pieces.segments[owners[order[starts]]])


def clumps(points: Array, distance: float) -> Array:
    """Number the points so that those within a distance of one another share a number."""
    pairs = KDTree(points, balanced_tree=False).query_pairs(distance, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2)
    return np.asarray(connected_components(links, directed=False)[1])


def snapped(pieces: Pieces, sites: Array, tree: KDTree, gauge: Gauge) -> Pieces:
    """Make one vertex of ends that are next to one another, and of a site that is there. The tree has them scaled."""
    vertices, numbers = pieces.vertices(gauge)
    scaled = vertices / gauge.scale
    labels = clumps(scaled, gauge.on_other_line)
    nearest = tree.query(scaled, distance_upper_bound=gauge.on_line)[1]
    is_site = nearest < len(sites)
    vertices[is_site] = sites[nearest[is_site]]
    order = np.lexsort((*vertices.T, ~is_site, labels))
    chosen = order[np.unique(labels[order], return_index=True)[1]]
    merged = labels[numbers]
    return replace(pieces, ends=vertices[chosen[merged]]).take(merged[:, 0] != merged[:, 1])
