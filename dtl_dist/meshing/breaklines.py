"""Add to a surveyed input the vertices that make every piece of its breaklines a Delaunay edge.

That takes one more pass over the input, for the readings near the lines. The client holds those, and the lines.
"""

from __future__ import annotations

import hashlib
import warnings
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dtl_dist.errors import DataWarning, InputError
from dtl_dist.geometry.ordering import bounds, distinct_sites
from dtl_dist.geometry.rows import find_rows, hash_rows
from dtl_dist.geometry.tiling import Tiling
from dtl_dist.io.source import Batches, Source
from dtl_dist.jit.compiled import Array
from dtl_dist.lines.given import NO_LAKE, Breaklines, forwards
from dtl_dist.lines.heights import heights_of
from dtl_dist.lines.near import PointIndex
from dtl_dist.lines.pieces import Gauge, Pieces, cut_at_crossings, divided, snapped
from dtl_dist.lines.splitting import Encroachers, split_until_clear
from dtl_dist.meshing.contours import distance_between
from dtl_dist.meshing.line_vertices import Lines, LineVertices, dry_rows
from dtl_dist.meshing.survey import SAMPLES_PER_TILE, Survey, hash_bound
from dtl_dist.model.header import LineFacts
from dtl_dist.objective.observations import CREASED, HELD
from dtl_dist.runtime.plan import tile_count
from dtl_dist.runtime.runner import Runner
from dtl_dist.store.tiles import scaled

# Of the extent of the sites. A line that comes within the first is used, as far out as the second.
_NEAR, _FAR = 0.1, 1.0
_SCATTERED = 2000  # readings from all over the map, at which vertices start that have none near them
_STRANDED = 3  # spacings beyond the survey: the fit says no more of a vertex there, and would be slow to settle it
_SAME_HEIGHT = 1e-9  # of the range: a reading that is so near to its line's height is not displaced by it


def surroundings(box: Array, share: float = _FAR) -> Array:
    """Widen a box by a share of its sides."""
    return np.asarray(box + share * np.outer([-1, 1], box[1] - box[0]))


def near_the_sites(given: Breaklines, box: Array) -> Breaklines | None:
    """Keep what has a bearing on the sites in a box, and warn of the rest."""
    met = given.meeting(surroundings(box, _NEAR))
    if not len(met.ends):
        warnings.warn("the breaklines miss the sites, so none is used; check their system", DataWarning, stacklevel=4)
        return None
    near = met.cut_to(surroundings(box))
    if met.count < given.count or near is not met:
        message = f"{given.count - met.count:,} breaklines are far from the sites, and are left out"
        warnings.warn(message if near is met else f"{message}; others are cut short", DataWarning, stacklevel=4)
    return near


def _cells(points: Array, gauge: Gauge) -> Array:
    return np.floor(points / gauge.spacing).astype(np.int64)


def _cells_around(pieces: Pieces, gauge: Gauge) -> Array:
    """The cells of a lattice that hold the pieces' circles, with some to spare for the rounding."""
    ends = pieces.ends / gauge.scale
    middles = 0.5 * ends[:, 0] + 0.5 * ends[:, 1]
    radii = np.hypot(*(ends[:, 1] - ends[:, 0]).T)[:, None] / 2 + 8 * gauge.on_other_line
    low, high = (_cells(middles + sign * radii, gauge) for sign in (-1, 1))
    steps = np.ndindex(3, 3)
    cells = np.concatenate(
        [low[(low[:, 0] + i <= high[:, 0]) & (low[:, 1] + j <= high[:, 1])] + (i, j) for i, j in steps]
    )
    return cells[find_rows(cells, cells) == np.arange(len(cells))]


@dataclass(frozen=True)
class _Sought:
    """What the pass over the input looks for."""

    gauge: Gauge
    cells: Array
    water: bytes | None  # all the lakes, as WKB
    scattered_below: int  # the hashes of the scattered readings
    sampled_below: int  # and of the sample that the tiles are cut from
    drops_weightless: bool


@dataclass(frozen=True)
class _Gathered:
    """What some batches have of that. Readings in lakes are only counted."""

    near: Array  # rows of the two coordinates and the targets
    sample: Array
    flooded: int


def _seek(_index: int, batches: Batches, sought: _Sought) -> list[_Gathered]:
    found = []
    for batch in batches:
        batch = batch.without_weightless() if sought.drops_weightless else batch
        is_dry = dry_rows(batch.X, sought.water)
        hashes = hash_rows(batch.X)
        is_near = find_rows(_cells(batch.X / sought.gauge.scale, sought.gauge), sought.cells) >= 0
        rows = np.flatnonzero(is_dry & (is_near | (hashes <= sought.scattered_below)))
        near = np.hstack([each[rows] for each in (batch.X, batch.y) if each is not None]) + 0.0
        found.append(_Gathered(near, batch.X[is_dry & (hashes <= sought.sampled_below)], int((~is_dry).sum())))
    return found


def _starts(vertices: Array, heights: Array, readings: Array, index: PointIndex, nearest: Array) -> Array:
    """The values (vertices, fields) that a fit starts from: the height, or else the nearest reading."""
    values = np.repeat(heights[:, None], readings.shape[1], axis=1)
    free = np.flatnonzero(np.isnan(heights))
    for field, column in enumerate(readings.T if len(readings) else ()):
        values[free, field] = column[nearest[free]]
        known = np.flatnonzero(np.isfinite(column))
        lacking = np.flatnonzero(np.isnan(values[:, field]))
        if len(known) and len(lacking):
            found = PointIndex(index.points[known]).within(vertices[lacking], np.inf)[:, 0]
            values[lacking, field] = column[known[found]]
    return np.nan_to_num(values)


def _stranded(vertices: Array, sites: Array, nearest: Array, gauge: Gauge) -> Array:
    """The vertices that are well beyond the survey, of which these sites are those near the lines and some others."""
    if len(sites) < 2:
        return np.empty(0, int)
    far = np.flatnonzero(np.hypot(*(vertices - sites[nearest]).T) > _STRANDED * gauge.spacing)
    return far[~shapely.intersects_xy(shapely.linestrings(sites).convex_hull, *vertices[far].T)] if len(far) else far


def _by_site(near: Array, gauge: Gauge) -> Array:
    """One row of each site, in an order of their own: that with the least readings."""
    if not len(near):
        return near
    _, order, starts = distinct_sites(near[:, :2] / gauge.scale)
    return np.fmin.reduceat(near[order], starts[:-1]) if len(starts) <= len(near) else near[order]


def _contours(given: Breaklines, pieces: Pieces, numbers: Array, read_at: Array, rows: int) -> Array:
    """Tell which pieces are of contours: level lines, if those carry most of the readings."""
    is_level = (np.isfinite(given.levels[given.lines]) & (given.lakes == NO_LAKE))[pieces.segments]
    return np.asarray(is_level & (2 * np.isin(read_at, numbers[is_level]).sum() > rows))


def _conform(given: Breaklines, pieces: Pieces, points: Encroachers, gauge: Gauge, pool: Executor) -> Pieces:
    steps = (given.ends[:, 1, :2] - given.ends[:, 0, :2]) / gauge.scale
    pieces = snapped(pieces, points.places.rows, points.index, gauge)
    if not len(pieces.segments):
        raise InputError("the breaklines have no length")
    return split_until_clear(pieces, steps / np.hypot(*steps.T)[:, None], points, gauge, pool)


def _with_lines(survey: Survey, lines: Lines, sample: Array, rows: int) -> Survey:
    vertices = lines.vertices
    target_range = survey.target_range
    if target_range is not None and vertices.is_held.any():
        target_range = bounds(np.vstack([target_range, vertices.values[vertices.is_held]]))
    is_sampled = hash_rows(vertices.places) <= hash_bound(SAMPLES_PER_TILE / survey.tile_size)
    sample = np.concatenate([sample, vertices.places[is_sampled], vertices.places[:1]])
    return replace(
        survey,
        rows=rows,
        target_range=target_range,
        digest=hashlib.sha256(survey.digest.encode() + lines.table[:, :6].tobytes() + lines.lakes_digest).hexdigest(),
        tiling=Tiling.from_sample(scaled(sample, survey.scale), tile_count(rows, survey.tile_size)),
    )


def _gather(
    runner: Runner, source: Source, survey: Survey, water: bytes | None, pieces: Pieces, gauge: Gauge
) -> _Gathered:
    below = hash_bound(_SCATTERED / survey.rows), hash_bound(SAMPLES_PER_TILE / survey.tile_size)
    sought = _Sought(gauge, _cells_around(pieces, gauge), water, *below, source.drops_weightless)
    reader = runner.here() if source.in_memory else runner
    by_part = reader.map_with_large("breaklines", _seek, source.parts, sought, graph=source.graph)
    found = [each for some in by_part for each in some]
    near, sample = np.concatenate([each.near for each in found]), np.concatenate([each.sample for each in found])
    return _Gathered(near, sample, sum(each.flooded for each in found))


def _edges(numbers: Array) -> Array:
    """The distinct pairs of vertices."""
    count = numbers.max() + 1
    keys = np.sort(np.minimum(*numbers.T) * count + np.maximum(*numbers.T))
    return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], count))


def _gauge(survey: Survey, given: Breaklines, spacing: float | None) -> Gauge:
    scale = np.array(survey.scale)
    sides = np.ptp(survey.box, axis=0) / scale
    largest = max(np.abs(each / scale).max() for each in (survey.box, given.ends[:, :, :2]))
    return Gauge(scale, spacing or float(np.sqrt(sides).prod() / np.sqrt(survey.rows)), float(np.spacing(largest)))


def add_lines(
    runner: Runner, source: Source, survey: Survey, given: Breaklines, spacing: float | None = None
) -> tuple[Survey, Lines]:
    """Cut breaklines to suit the sites, and return the survey as it is with their vertices.

    The same sites, lines and ``spacing`` give the same vertices.
    """
    given = given.in_order()
    given = given.take((given.ends[:, 0, :2] != given.ends[:, 1, :2]).any(axis=1))
    if not len(given.ends):
        raise InputError("the breaklines have no length")
    gauge = _gauge(survey, given, spacing)
    pieces = divided(given.ends[:, :, :2], gauge)
    water = shapely.to_wkb(shapely.union_all(given.waters())) if (given.lakes != NO_LAKE).any() else None
    with ThreadPoolExecutor(runner.threads) as pool:
        crossed = pool.submit(cut_at_crossings, pieces, gauge)
        found = _gather(runner, source, survey, water, pieces, gauge)
        sites = _by_site(found.near, gauge)
        points = Encroachers(sites[:, :2], np.zeros((len(sites), 2)), gauge)
        pieces = _conform(given, crossed.result(), points, gauge, pool)
        places, numbers = pieces.vertices(gauge)
        in_mesh = places / gauge.scale
        sought = pool.submit(points.index.within, in_mesh, np.inf)
        heights = heights_of(given, pieces, places, numbers, gauge)
        edges = _edges(numbers)
    read_at = find_rows((found.near[:, :2] / gauge.scale).view(np.int64), in_mesh.view(np.int64))
    is_contour = _contours(given, pieces, numbers, read_at, survey.rows)
    nearest = sought.result()[:, 0]
    roles = np.where(np.isfinite(heights), HELD, 0).astype(np.uint8)
    roles[numbers[~is_contour]] |= CREASED  # the ground goes on across a contour
    roles[_stranded(in_mesh, points.index.points, nearest, gauge)] |= HELD
    is_read = np.bincount(read_at + 1, minlength=len(places) + 1)[1:] > 0
    starts = _starts(in_mesh, heights, sites[:, 2:], points.index, nearest)
    vertices = LineVertices(places, roles, starts, is_read, gauge.scale, water)

    is_replaced = (read_at >= 0) & vertices.is_held[read_at]
    apart = np.abs(found.near[is_replaced, 2:] - heights[read_at[is_replaced], None])
    tolerance = 0 if survey.target_range is None else _SAME_HEIGHT * np.ptp(survey.target_range)
    facts = LineFacts(
        lines=given.count,
        lakes=len(np.unique(given.lakes[given.lakes != NO_LAKE])),
        edges=len(edges),
        added_vertices=int((~is_read).sum()),
        displaced_rows=found.flooded + int((apart > tolerance).any(axis=1).sum()),
        spacing=gauge.spacing,
    )
    length = float(np.hypot(*(np.ptp(pieces.ends[is_contour], axis=1) / gauge.scale).T).sum())
    distance = distance_between(length, survey) if length else None
    lines = Lines(vertices, forwards(places[edges]), given.table(), facts, distance)
    rows = survey.rows - found.flooded - int(is_replaced.sum()) + int(vertices.is_added.sum())
    return _with_lines(survey, lines, found.sample, rows), lines
