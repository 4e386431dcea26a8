"""The first pieces of the lines: about a spacing long, cut at their crossings, and with near ends made one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import dask.config
import numpy as np

from dtl_dist.errors import TooLargeError
from dtl_dist.geometry.ordering import distinct_sites
from dtl_dist.jit.compiled import Array
from dtl_dist.lines.given import divide
from dtl_dist.lines.near import PointIndex, clumps, near_pairs

MOST_VERTICES = 5_000_000  # the client holds them all, at about half a kilobyte each while it cuts the lines
_ROUNDINGS = 64  # as for a sliver: a point that was computed to be on a line is nearer than this
_OBTUSE = -1e-3  # a cosine: pieces that meet at a wider angle keep well out of each other's circles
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
    is_crowded: Array  # whether it may come into another's circle, or another into its own

    def take(self, rows: Array) -> Pieces:
        """Return these pieces."""
        return Pieces(self.ends[rows], self.segments[rows], self.is_crowded[rows])

    @classmethod
    def joined(cls, some: list[Pieces]) -> Pieces:
        """Put pieces together."""
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in some), strict=True)))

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
    ends, owners = divide(segments, counts.astype(np.int64))
    return Pieces(ends, owners, np.ones(len(ends), bool))


def _longest(segments: Array, counts: Array) -> str:
    return name_place(segments[np.argmax(counts), 0])


def _crowded_pairs(ends: Array, gauge: Gauge) -> Array:
    """The pairs of scaled pieces of which one comes into the other's circle, or nearly."""
    middles = 0.5 * ends[:, 0] + 0.5 * ends[:, 1]
    steps = ends[:, 1] - ends[:, 0]
    lengths = np.maximum(np.hypot(*steps.T), gauge.rounding)
    radii = lengths / 2 + 4 * gauge.on_other_line
    one, other = near_pairs(middles, radii)
    cosines = inner(steps[one], steps[other]) / (lengths[one] * lengths[other])
    places = ends[:, :, 0] + 1j * ends[:, :, 1]
    goes_on = np.zeros(len(one), bool)
    for mine, theirs in np.ndindex(2, 2):
        is_joined = places[one, mine] == places[other, theirs]
        goes_on |= is_joined & (cosines * (1 if mine == theirs else -1) < _OBTUSE)
    pairs = np.stack([one[~goes_on], other[~goes_on]])
    is_close = np.zeros(pairs.shape[1], bool)
    for circle, piece in (pairs, pairs[::-1]):
        offsets = middles[circle] - ends[piece, 0]
        ways = np.clip(inner(offsets, steps[piece]) / lengths[piece] ** 2, 0, 1)
        is_close |= np.hypot(*(offsets - ways[:, None] * steps[piece]).T) <= radii[circle]
    return pairs[:, is_close]


def cut_at_crossings(pieces: Pieces, gauge: Gauge) -> Pieces:
    """Cut pieces where they cross, and tell which are crowded. One that only touches another is left as it is."""
    ends = pieces.ends / gauge.scale
    pairs = _crowded_pairs(ends, gauge)
    steps = ends[:, 1] - ends[:, 0]
    lengths = np.hypot(*steps.T)
    is_crowded = (np.bincount(pairs.ravel(), minlength=len(ends)) > 0) | (lengths <= gauge.on_other_line)
    margins = gauge.on_other_line * lengths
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
    cut = owners[order[starts]]
    return Pieces(np.stack([places[starts], places[starts + 1]], axis=1), pieces.segments[cut], is_crowded[cut])


def snapped(pieces: Pieces, sites: Array, index: PointIndex, gauge: Gauge) -> Pieces:
    """Make one vertex of ends that are next to one another, and of a site that is there. The index has them scaled."""
    vertices, numbers = pieces.vertices(gauge)
    scaled = vertices / gauge.scale
    labels = np.arange(len(vertices))
    crowded = np.unique(numbers[pieces.is_crowded])
    among = clumps(scaled[crowded], gauge.on_other_line)
    labels[crowded] = crowded[np.unique(among, return_index=True)[1]][among]
    nearest = index.within(scaled, gauge.on_line)[:, 0]
    is_site = nearest >= 0
    vertices[is_site] = sites[nearest[is_site]]
    chosen = np.arange(len(vertices))
    chosen[labels[is_site]] = np.flatnonzero(is_site)
    merged = labels[numbers]
    return replace(pieces, ends=vertices[chosen[merged]]).take(merged[:, 0] != merged[:, 1])
