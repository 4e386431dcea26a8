"""Split pieces until no point is in or on their diametral circles. Each is then a Delaunay edge (Gabriel 1969).

A piece is split opposite the point that *encroaches* on it. For a site that is its foot. For a vertex of another line
it is its mirror image in the bisector of the two lines, which round a corner gives Ruppert's (1995) concentric circles.
Halving would take ever more vertices, the closer a site or a line comes.
"""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.numerics.geometry.lines.near import Growing, PointIndex, clumps
from dtl_dist.numerics.geometry.lines.pieces import Gauge, Pieces, cross, inner, name_place
from dtl_dist.numerics.geometry.rows import distinct
from dtl_dist.numerics.jit.compiled import Array

_SOUGHT = 4  # points nearest to a piece's middle: its two ends, and the two others that a lattice has on its circle
_RIGHT_ANGLE = 1e-12  # a cosine: a point that sees a piece so nearly at a right angle is on its circle
_PIECES_A_TASK = 30_000  # whose arrays stay in cache
_SUSPECTS = 12  # pieces round a new vertex: in a stack, those of the next line and some that were split before
_MOST_ROUNDS = 1000  # each halves a piece or settles it, so tens are usual
# Among three lines that do not meet in one point, images of images creep along without end. Halving then stops that.
_MOST_MIRRORINGS = 3


class Encroachers:
    """Points that may encroach on pieces."""

    def __init__(self, places: Array, directions: Array, gauge: Gauge) -> None:
        self._gauge = gauge
        self.places = Growing(places)  # in the features' own units
        self.directions = Growing(directions)  # scaled, of the line that each is a vertex of; 0 for a site
        self.mirrorings = Growing(np.zeros(len(places), int))  # how many times in a row each is another's image
        self.index = PointIndex(places / gauge.scale)

    def add(self, places: Array, directions: Array, mirrorings: Array) -> None:
        self.places.add(places)
        self.directions.add(directions)
        self.mirrorings.add(mirrorings)
        self.index.add(places / self._gauge.scale)


@dataclass(frozen=True)
class _Encroaching:
    """For each piece, the point in its circle that is nearest to its middle."""

    distances: Array  # infinite where there is none
    places: Array
    directions: Array
    mirrorings: Array

    def offer(self, points: Encroachers, ends: Array, gauge: Gauge) -> None:
        """Look among some points, given the pieces' scaled ends."""
        middles = 0.5 * ends[:, 0] + 0.5 * ends[:, 1]
        radii = np.hypot(*(ends[:, 1] - ends[:, 0]).T) / 2 + gauge.on_line
        near = points.index.within(middles, np.minimum(radii, self.distances), _SOUGHT)
        piece, rank = np.nonzero(near >= 0)
        near = near[piece, rank]
        to_first, to_last = (ends[piece, end] - points.index.points[near] for end in range(2))
        sizes = np.sqrt(inner(to_first, to_first)) * np.sqrt(inner(to_last, to_last))
        inside = np.flatnonzero((inner(to_first, to_last) <= _RIGHT_ANGLE * sizes) & (sizes > 0))
        inside = inside[np.diff(piece[inside], prepend=-1) > 0]  # the nearest of each piece's
        rows, chosen = piece[inside], near[inside]
        self.distances[rows] = np.hypot(*(to_first[inside] + to_last[inside]).T) / 2
        self.places[rows] = points.places.rows[chosen]
        self.directions[rows] = points.directions.rows[chosen]
        self.mirrorings[rows] = points.mirrorings.rows[chosen]

    def take(self, rows: Array) -> _Encroaching:
        return _Encroaching(self.distances[rows], self.places[rows], self.directions[rows], self.mirrorings[rows])


def _where_to_split(pieces: Pieces, found: _Encroaching, gauge: Gauge) -> tuple[Array, Array]:
    """The new vertex of each piece, given the point that encroaches on it; and its mirrorings."""
    places, directions = found.places, found.directions
    ends = pieces.ends / gauge.scale
    length = np.hypot(*(ends[:, 1] - ends[:, 0]).T)
    along = (ends[:, 1] - ends[:, 0]) / length[:, None]
    offsets = (places / gauge.scale)[:, None] - ends
    apart = np.abs(cross(along, offsets[:, 0]))
    is_vertex = directions.any(axis=1)
    is_on_it = apart <= np.where(is_vertex, gauge.on_other_line, gauge.on_line)

    bisector = along + directions * np.where(inner(along, directions) < 0, -1, 1)[:, None]
    opposite = inner(offsets[:, 0], bisector) / inner(along, bisector)
    # At a corner the two lines' pieces must be equal, and close lines must have their vertices abreast.
    is_at_corner = (np.abs(cross(directions[:, None], offsets)) <= gauge.on_other_line).any(axis=1)
    may_be_short = is_vertex & (is_at_corner | (found.mirrorings < _MOST_MIRRORINGS))
    is_clear = np.minimum(opposite, length - opposite) > np.where(may_be_short, 0, apart) + 2 * gauge.on_line
    ways = np.where(is_clear, opposite / length, 0.5)[:, None]
    first, last = pieces.ends.transpose(1, 0, 2)
    middles = np.where(is_on_it[:, None], places, first + ways * (last - first)) + 0.0
    return middles, np.where(is_clear & is_vertex, found.mirrorings + 1, 0)


def _merged(middles: Array, known: list[Encroachers], gauge: Gauge) -> tuple[Array, Array]:
    """Make one of the points that differ only by rounding. Returns the middles, and the rows of those that are new."""
    labels = clumps(middles / gauge.scale, gauge.on_line)
    firsts = np.unique(labels, return_index=True)[1]
    places = middles[firsts]
    is_new = np.ones(len(places), bool)
    for points in known:
        nearest = points.index.within(places / gauge.scale, gauge.on_line)[:, 0]
        is_old = is_new & (nearest >= 0)
        places[is_old] = points.places.rows[nearest[is_old]]
        is_new &= ~is_old
    return places[labels], firsts[is_new]


def _encroaching(pieces: Pieces, known: list[Encroachers], gauge: Gauge) -> _Encroaching:
    count = len(pieces.ends)
    found = _Encroaching(np.full(count, np.inf), np.empty((count, 2)), np.empty((count, 2)), np.empty(count, int))
    for points in known:
        found.offer(points, pieces.ends / gauge.scale, gauge)
    return found


def _halves(pieces: Pieces, middles: Array) -> Pieces:
    ends = np.stack([pieces.ends[:, 0], middles, middles, pieces.ends[:, 1]], axis=1).reshape(-1, 2, 2)
    return Pieces(ends, np.repeat(pieces.segments, 2), np.repeat(pieces.is_crowded, 2))


def _split_among_sites(pieces: Pieces, sites: Encroachers, gauge: Gauge) -> Pieces:
    """Split pieces that are far from all others, so that one that is clear of the sites stays so."""
    clear: list[Pieces] = []
    for _ in range(_MOST_ROUNDS):
        found = _encroaching(pieces, [sites], gauge)
        is_split = np.isfinite(found.distances)
        clear.append(pieces.take(~is_split))
        if not is_split.any():
            return Pieces.joined(clear)
        pieces = pieces.take(is_split)
        count = sum(len(each.ends) for each in clear) + 2 * len(pieces.ends) - gauge.drawn
        gauge.check_count(count, f"as they run close to many sites, such as at {name_place(pieces.ends[0, 0])}")
        pieces = _halves(pieces, _where_to_split(pieces, found.take(is_split), gauge)[0])
    raise InputError(f"the sites at {name_place(pieces.ends[0, 0])} are too close for a line to pass between them")


class _Crowd:
    """Pieces that are near one another. Those that have been split keep their numbers."""

    def __init__(self, pieces: Pieces, gauge: Gauge) -> None:
        self._gauge = gauge
        self._ends, self._segments = Growing(pieces.ends), Growing(pieces.segments)
        self._is_whole = Growing(np.ones(len(pieces.ends), bool))
        self._middles = PointIndex(pieces.ends.mean(axis=1) / gauge.scale)
        self.count = len(pieces.ends)

    def take(self, rows: Array) -> Pieces:
        return Pieces(self._ends.rows[rows], self._segments.rows[rows], np.ones(len(rows), bool))

    def whole(self) -> Array:
        return np.flatnonzero(self._is_whole.rows)

    def split(self, rows: Array, middles: Array) -> Array:
        """Split these pieces. Returns their halves, and the pieces that the new vertices are likeliest to encroach."""
        self._is_whole.rows[rows] = False
        near = self._middles.within(middles / self._gauge.scale, self._gauge.spacing, _SUSPECTS)
        near = distinct(near[near >= 0])
        near = near[self._is_whole.rows[near]]
        halves = _halves(self.take(rows), middles)
        first = len(self._ends.rows)
        self._ends.add(halves.ends)
        self._segments.add(halves.segments)
        self._is_whole.add(np.ones(len(halves.ends), bool))
        self._middles.add(halves.ends.mean(axis=1) / self._gauge.scale)
        self.count += len(rows)
        return np.r_[near, first : len(self._ends.rows)]


def _split_among_lines(pieces: Pieces, directions: Array, sites: Encroachers, gauge: Gauge, others: int) -> Pieces:
    """Split pieces that are near one another. So many ``others`` lie beside them, and count towards the limit.

    A split may pass across a stack of lines, one in each round. So a round looks only near the last one's vertices,
    and all the pieces are looked at when that finds nothing.
    """
    places, numbers = pieces.vertices(gauge)
    first_pieces = np.unique(numbers, return_index=True)[1] // 2
    vertices = Encroachers(places, directions[pieces.segments[first_pieces]], gauge)
    crowd = _Crowd(pieces, gauge)
    suspects = crowd.whole()
    for _ in range(_MOST_ROUNDS + len(directions)):
        found = _encroaching(crowd.take(suspects), [sites, vertices], gauge)
        is_split = np.isfinite(found.distances)
        if not is_split.any():
            if len(suspects) == crowd.count:
                return crowd.take(suspects)
            suspects = crowd.whole()
            continue
        some, found = crowd.take(suspects[is_split]), found.take(is_split)
        worst = name_place(some.ends[np.argmin(found.distances), 0])
        count = others + crowd.count + len(some.ends) - gauge.drawn
        gauge.check_count(count, f"as they run close to sites or to one another, such as at {worst}")
        middles, mirrorings = _where_to_split(some, found, gauge)
        middles, new = _merged(middles, [sites, vertices], gauge)
        vertices.add(middles[new], directions[some.segments[new]], mirrorings[new])
        suspects = crowd.split(suspects[is_split], middles)
    raise InputError(f"the lines are too tangled at {worst} to be edges of the mesh; join or part them there")


def split_until_clear(pieces: Pieces, directions: Array, sites: Encroachers, gauge: Gauge, pool: Executor) -> Pieces:
    """Split the pieces among the sites that are near them. ``directions`` has that of each segment, scaled."""
    lone = np.flatnonzero(~pieces.is_crowded)
    tasks = []
    if pieces.is_crowded.any():
        tasks.append(
            pool.submit(_split_among_lines, pieces.take(pieces.is_crowded), directions, sites, gauge, len(lone))
        )
    for first in range(0, len(lone), _PIECES_A_TASK):
        tasks.append(pool.submit(_split_among_sites, pieces.take(lone[first : first + _PIECES_A_TASK]), sites, gauge))
    pieces = Pieces.joined([task.result() for task in tasks])
    place = name_place(pieces.ends[-1, 0])
    gauge.check_count(len(pieces.ends) - gauge.drawn, f"as they run close to many sites, such as at {place}")
    return pieces
