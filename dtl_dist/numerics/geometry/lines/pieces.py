"""The first pieces of the lines: about a spacing long, cut at their crossings, and with near ends made one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import shapely

from dtl_dist.errors import TooLargeError
from dtl_dist.numerics.geometry.lines.given import divide
from dtl_dist.numerics.geometry.lines.near import PointIndex, clumps
from dtl_dist.numerics.geometry.ordering import distinct_sites
from dtl_dist.numerics.geometry.rows import hash_rows
from dtl_dist.numerics.jit.compiled import Array

_ROUNDINGS = 64  # as for a sliver: a point that was computed to be on a line is nearer than this
_OBTUSE = -1e-3  # a cosine: pieces that meet at a wider angle keep well out of each other's circles
_NO_DISTANCE = 1e-11  # spacings: a point so near to the end of a piece counts as on its circle, wherever it lies
_MOST_LISTED = 12  # pieces near one: itself and two more on a lone line, and a few times that where lines meet
_PIECES_A_STEP, _PAIRS_A_STEP = 20_000, 500_000  # whose arrays take some tens of megabytes
_FIRST_STEP = 4  # pieces, each of which may be near all the others
_FEWEST_FORETELLING = 500  # pieces, from whose crossings those of all are estimated
_FORETOLD_MARGIN = 1.5  # times the limit, which an estimate must pass: chance is far less


def cross(a: Array, b: Array) -> Array:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def inner(a: Array, b: Array) -> Array:
    return np.asarray(a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1])


def name_place(point: Array) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"


@dataclass(frozen=True)
class Gauge:
    """The lengths that decide how lines are cut, in the mesh's scaled coordinates."""

    scale: Array  # what each coordinate is divided by
    spacing: float  # of the sites, were they spread evenly over their box
    rounding: float  # of the largest coordinate
    drawn: int = 0  # segments that are rows of the input, and so add nothing until they are cut
    most_vertices: float = np.inf  # that the lines may add

    def check_count(self, count: float, cause: str) -> None:
        if count > self.most_vertices:
            raise TooLargeError(
                f"the lines would add over {self.most_vertices:,.0f} vertices, {cause}; "
                "simplify or cut them, or set DASK_DTL__MOST_LINE_VERTICES"
            )

    @property
    def on_line(self) -> float:
        """The distance within which a site is on a line."""
        return max(_ROUNDINGS * self.rounding, _NO_DISTANCE * self.spacing)

    @property
    def on_other_line(self) -> float:
        """The distance within which lines are one: rounding would decide whether a vertex of one is in the other's
        circles.
        """
        return max(4 * float(np.sqrt(self.rounding * self.spacing)), self.on_line)


@dataclass(frozen=True)
class Pieces:
    ends: Array  # (pieces, 2, 2)
    segments: Array  # of which each is a piece
    is_crowded: Array  # whether it may come into another's circle, or another into its own

    def take(self, rows: Array) -> Pieces:
        return Pieces(self.ends[rows], self.segments[rows], self.is_crowded[rows])

    @classmethod
    def joined(cls, some: list[Pieces]) -> Pieces:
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
    longest = name_place(segments[np.argmax(counts), 0])
    gauge.check_count(
        counts.sum() - gauge.drawn, f"one for every spacing of the sites; the longest begins at {longest}"
    )
    ends, owners = divide(segments, counts.astype(np.int64))
    return Pieces(ends, owners, np.ones(len(ends), bool))


def _are_close(ends: Array, pairs: Array, gauge: Gauge) -> Array:
    """Of pairs (2, n) of scaled pieces, whether one comes into the other's circle, or nearly."""
    both = ends[pairs]
    steps = both[:, :, 1] - both[:, :, 0]
    lengths = np.maximum(np.sqrt(inner(steps, steps)), gauge.rounding)
    cosines = inner(steps[0], steps[1]) / (lengths[0] * lengths[1])
    places = both[..., 0] + 1j * both[..., 1]
    goes_on = np.zeros(pairs.shape[1], bool)
    for mine, theirs in np.ndindex(2, 2):
        is_joined = places[0, :, mine] == places[1, :, theirs]
        goes_on |= is_joined & (cosines * (1 if mine == theirs else -1) < _OBTUSE)
    offsets = both.mean(axis=2) - both[::-1, :, 0]
    ways = np.clip(inner(offsets, steps[::-1]) / lengths[::-1] ** 2, 0, 1)
    apart = offsets - ways[:, :, None] * steps[::-1]
    return np.asarray(~goes_on & (np.sqrt(inner(apart, apart)) <= lengths / 2 + 4 * gauge.on_other_line).any(axis=0))


def _crowded(ends: Array, gauge: Gauge) -> Array:
    """Which scaled pieces may come into another's circle, or another into theirs.

    Pairs are sought from their longer piece. One with too many to list is crowded, and so is all that is near it.
    """
    middles = 0.5 * ends[:, 0] + 0.5 * ends[:, 1]
    lengths = np.hypot(*(ends[:, 1] - ends[:, 0]).T)
    radii = lengths / 2 + 4 * gauge.on_other_line
    index = PointIndex(middles)
    is_crowded = lengths <= gauge.on_other_line
    is_swamped = np.zeros(len(ends), bool)
    for first in range(0, len(ends), _PIECES_A_STEP):
        some = slice(first, first + _PIECES_A_STEP)
        near = index.within(middles[some], 2 * radii[some], _MOST_LISTED)
        is_swamped[some] = near[:, -1] >= 0
        rows, ranks = np.nonzero((near >= 0) & ~is_swamped[some, None])
        pairs = np.stack([first + rows, near[rows, ranks]])
        pairs = pairs[:, (pairs[0] != pairs[1]) & (radii[pairs[0]] >= radii[pairs[1]])]
        is_crowded[pairs[:, _are_close(ends, pairs, gauge)]] = True
    reach = radii + radii[is_swamped].max(initial=0)
    return np.asarray(is_crowded | (PointIndex(middles[is_swamped]).within(middles, reach)[:, 0] >= 0))


def _crossing(ends: Array, pairs: Array, gauge: Gauge) -> tuple[Array, Array]:
    """Find which pairs (2, n) of scaled pieces cross, and how far along each piece they do."""
    ways = []
    for one, other in (pairs, pairs[::-1]):
        step = ends[other, 1:] - ends[other, :1]
        first, last = cross(step, ends[one] - ends[other, :1]).T
        margins = gauge.on_other_line * np.sqrt(inner(step, step))[:, 0]
        is_crossed = (first * last < 0) & (np.minimum(np.abs(first), np.abs(last)) > margins)
        ways.append(np.divide(first, first - last, out=np.full(len(one), np.nan), where=is_crossed))
    is_crossed = np.isfinite(ways).all(axis=0)
    return pairs[:, is_crossed], np.array(ways)[:, is_crossed]


def _crossings(ends: Array, gauge: Gauge, others: int) -> tuple[Array, Array]:
    """The pairs of scaled pieces that cross, in order, and how far along each. So many ``others`` count as well."""
    shapes = shapely.linestrings(ends)
    tree = shapely.STRtree(shapes)
    # Steps take the pieces in a scattered order, so that the first few foretell the whole.
    order = np.argsort(hash_rows(np.arange(len(ends))[:, None]))
    found = [(np.empty((2, 0), np.int64), np.empty((2, 0)))]
    done, count, size = 0, 0, _FIRST_STEP
    while done < len(ends):
        some = order[done : done + size]
        rows, near = tree.query(shapes[some])
        found.append(_crossing(ends, np.stack([some[rows], near])[:, some[rows] < near], gauge))
        done += len(some)
        count += found[-1][0].shape[1]
        if count:
            foretold = count * len(ends) / done / _FORETOLD_MARGIN if done >= _FEWEST_FORETELLING else 0
            pair = next(pairs for pairs, _ in found if pairs.size)[:, 0]
            place = name_place(ends[pair[0], 0] * gauge.scale)
            gauge.check_count(others + max(count, foretold), f"as they cross so often, such as near {place}")
        size = int(np.clip(_PAIRS_A_STEP * len(some) // len(near), 1, 4 * size))
    pairs, ways = (np.concatenate(each, axis=1) for each in zip(*found, strict=True))
    in_order = np.lexsort(pairs[::-1])
    return pairs[:, in_order], ways[:, in_order]


def cut_at_crossings(pieces: Pieces, gauge: Gauge) -> Pieces:
    """Cut pieces where they cross, and tell which are crowded. One that only touches another is left as it is."""
    ends = pieces.ends / gauge.scale
    is_crowded = _crowded(ends, gauge)
    pairs, ways = _crossings(ends[is_crowded], gauge, len(ends) - gauge.drawn)
    pairs = np.flatnonzero(is_crowded)[pairs]
    first, last = pieces.ends[pairs[0]].transpose(1, 0, 2)
    crossings = first + ways[0, :, None] * (last - first)

    count = len(ends)
    owners = np.r_[np.arange(count), np.arange(count), pairs.ravel()]
    order = np.lexsort((np.r_[np.zeros(count), np.ones(count), ways.ravel()], owners))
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
