"""Add to a surveyed input the vertices that make every piece of its lines a Delaunay edge, each with its heights.

That takes another pass over the input, for the readings near the lines. The client holds those, and the lines.
"""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dtl_dist.errors import InputError
from dtl_dist.io.reading.vectors.breaklines import ReadLines
from dtl_dist.io.source import Source
from dtl_dist.model.header import LineFacts
from dtl_dist.numerics.geometry.lines.contours import Contouring, contouring
from dtl_dist.numerics.geometry.lines.given import DRY, Breaklines, forwards
from dtl_dist.numerics.geometry.lines.network import Network
from dtl_dist.numerics.geometry.lines.pieces import Gauge, cut_at_crossings, divided, snapped
from dtl_dist.numerics.geometry.lines.splitting import Encroachers, split_until_clear
from dtl_dist.numerics.geometry.lines.tuning import Contours, Reach
from dtl_dist.numerics.geometry.lines.water import with_dams
from dtl_dist.numerics.geometry.ordering import Distinct, bounds, distinct_sites
from dtl_dist.numerics.geometry.rows import find_points
from dtl_dist.numerics.geometry.tiling import Tiling
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.drift import Drift
from dtl_dist.numerics.learning.draping.among import without_idle_pieces
from dtl_dist.numerics.learning.draping.ground import Ground
from dtl_dist.numerics.learning.draping.vertices import Settled, Statements, settle
from dtl_dist.numerics.learning.spikes import find_spikes, judged_readings
from dtl_dist.numerics.objective.observations import Observations
from dtl_dist.runtime.plan import tile_count
from dtl_dist.runtime.variables import given_numbers
from dtl_dist.settings import Settings
from dtl_dist.stages.intake.lines.level_lines import LevelLines
from dtl_dist.stages.intake.lines.nearby import PLACE, VALUES, WEIGHT, Nearby, gather
from dtl_dist.stages.intake.lines.reach import near_the_sites, warn_of_the_unused, within_the_hull
from dtl_dist.stages.intake.lines.vertices import Lines, LineVertices
from dtl_dist.stages.intake.reader import Reader
from dtl_dist.stages.intake.repeats import RowReducer
from dtl_dist.stages.intake.survey import Survey, in_tiling_sample
from dtl_dist.store.tiles import scaled

_MOST_VERTICES = 5_000_000  # the client holds them all, at about half a kilobyte each while it cuts the lines
_SAME_HEIGHT = 1e-9  # of the range: a reading that is so near to its line's height is not displaced by it


@dataclass(frozen=True)
class LineJob:
    reader: Reader
    source: Source
    survey: Survey
    settings: Settings
    drift: Drift | None

    def contours_among(self, lines: Breaklines, rows_on_them: int) -> Contouring | None:
        """Find the contours. They bound a target, and not what a drift leaves of it."""
        survey = self.survey
        if self.drift is not None:
            return None
        return contouring(lines, survey.box, np.array(survey.scale), survey.rows - rows_on_them)


def _gauge(job: LineJob, lines: Breaklines, level: LevelLines | None) -> Gauge:
    survey = job.survey
    scale = np.array(survey.scale)
    rows_on_contours = level.rows if level else 0
    sides = np.ptp(survey.box, axis=0) / scale
    spacing = float(np.sqrt(sides).prod() / np.sqrt(max(survey.rows - rows_on_contours, 1)))
    if contours := job.contours_among(lines, rows_on_contours):
        along = contours.distance / Contours.pieces_across
        spacing = along if contours.prevail else min(spacing, along)
    largest = max(np.abs(each / scale).max() for each in (survey.box, lines.ends[:, :, :2]))
    drawn = len(level.lines.ends) if level else 0
    most = given_numbers().get("most-line-vertices", _MOST_VERTICES)
    return Gauge(scale, spacing, float(np.spacing(largest)), drawn, most)


def _cut(lines: Breaklines, sites: Array, gauge: Gauge, threads: int) -> Network:
    pieces = cut_at_crossings(divided(lines.ends[:, :, :2], gauge), gauge)
    points = Encroachers(sites, np.zeros((len(sites), 2)), gauge)
    pieces = snapped(pieces, sites, points.index, gauge)
    if not len(pieces.segments):
        raise InputError("the breaklines have no length")
    steps = (lines.ends[:, 1, :2] - lines.ends[:, 0, :2]) / gauge.scale
    with ThreadPoolExecutor(threads) as pool:
        pieces = split_until_clear(pieces, steps / np.hypot(*steps.T)[:, None], points, gauge, pool)
    return Network(lines, gauge, pieces, *pieces.vertices(gauge))


def _refuse_a_flood(flooded: int, rows: int) -> None:
    if flooded > Reach.most_flooded * rows:
        raise InputError(
            f"{flooded:,} of the {rows:,} readings are on water, and would be displaced. A polygon is flat inside if "
            "it has one height, or is given as --water. If it is a shoreline round soundings, give its rings as lines "
            "to --breaklines, as Shapely's polygon.boundary does"
        )


def _distinct_places(rows: Array, gauge: Gauge) -> Distinct:
    """The sites of some gathered rows, in the features' own units."""
    if not len(rows):
        return Distinct(rows[:, PLACE], np.empty(0, np.int64), np.zeros(1, np.int64))
    found = distinct_sites(rows[:, PLACE] / gauge.scale)
    return found._replace(sites=np.minimum.reduceat(rows[found.order, PLACE], found.starts[:-1]) + 0.0)


def _vertices_at(places: Array, network: Network) -> Array:
    """The vertex at each place, or -1."""
    return find_points(places / network.gauge.scale, network.points)


def _ground(job: LineJob, network: Network, rows: Array, places: Distinct) -> Ground:
    count = len(network.places)
    numbers = _vertices_at(places.sites, network)
    is_apart = numbers < 0
    numbers[is_apart] = count + np.arange(is_apart.sum())
    points = np.concatenate([network.points, places.sites[is_apart] / network.gauge.scale])
    values = np.zeros((len(points), 1, rows[:, VALUES].shape[1]))
    weights = np.zeros_like(values)
    if len(rows):
        reducer = RowReducer.of(job.settings, job.survey.has_blanks)
        read = reducer(
            {"X": rows[:, PLACE], "y": rows[:, VALUES], "weight": rows[:, WEIGHT]}, places.order, places.starts
        )
        assert read is not None
        values[numbers], weights[numbers] = read.value, read.by_field
        if job.settings.outliers == "drop":  # the tiles drop them only after the lines have their heights
            for field, column in enumerate(judged_readings(read, 0.0).T):
                weights[numbers[find_spikes(points[numbers], column, is_dropping=True) != 0], 0, field] = 0
    return Ground(
        network, points, Observations(values, weights.max(axis=2), field_weight=weights), job.reader.runner.on_threads
    )


def _with_lines(survey: Survey, lines: Lines, stated: Array, sample: Array, rows: int) -> Survey:
    """Only heights that lines state widen the range of the targets, from which a limit may follow."""
    vertices = lines.vertices
    ranges = survey.target_range, survey.counted_range
    target_range, counted_range = (None if each is None else bounds(np.vstack([each, stated])) for each in ranges)
    is_sampled = in_tiling_sample(vertices.places, survey.tile_size)
    sample = np.concatenate([sample, vertices.places[is_sampled], vertices.places[:1]])
    digest = hashlib.sha256(f"{survey.digest} {lines.facts.digest}".encode())
    for array in (vertices.roles, vertices.values.astype(np.float32)):  # another machine may round them otherwise
        digest.update(array.tobytes())
    return replace(
        survey,
        rows=rows,
        target_range=target_range,
        counted_range=counted_range,
        digest=digest.hexdigest(),
        tiling=Tiling.from_sample(scaled(sample, survey.scale), tile_count(rows, survey.tile_size)),
    )


def _statements(
    job: LineJob, network: Network, read: ReadLines, level: LevelLines | None, contours: Contouring | None
) -> Statements:
    """The input's lines have the first numbers."""
    given = network.given
    own = level.lines.numbers if level else 0
    levels = np.repeat(given.levels[:, None], len(job.source.targets), axis=1)
    if level:
        levels[:own] = level.values[: given.numbers]
    numbers = np.arange(given.numbers)
    smooths = level is not None and job.settings.lam not in ("auto", 0)
    is_zero = np.isin(numbers, own + read.zeros)
    return Statements(
        levels.shape[1], contours, levels, numbers < own, is_zero, read.is_trusted, read.tolerance, smooths
    )


def _facts(
    job: LineJob, network: Network, found: Nearby, read_at: Array, settled: Settled, vertices: LineVertices
) -> LineFacts:
    given, survey = network.given, job.survey
    replaced = np.flatnonzero((read_at >= 0) & settled.is_replaced[read_at] & (found.rows[:, WEIGHT] > 0))
    apart = np.abs(found.rows[replaced, VALUES][:, : settled.values.shape[1]] - settled.values[read_at[replaced]])
    tolerance = 0 if survey.target_range is None else _SAME_HEIGHT * np.ptp(survey.target_range)
    waters = np.unique(given.waters[given.waters != DRY])
    rivers = int((np.isnan(given.levels[waters]) & given.has_heights[waters]).sum()) + settled.found_rivers
    return LineFacts(
        lines=given.count,
        lakes=len(waters) - rivers,
        edges=len(network.edges),
        added_vertices=int((~vertices.is_read).sum()),
        displaced_rows=found.flooded + int((apart > tolerance).any(axis=1).sum()),
        spacing=network.gauge.spacing,
        rivers=rivers,
        found_levels=settled.found_levels,
        tolerance=settled.tolerance,
        digest=hashlib.sha256(network.places.tobytes() + (vertices.water or b"")).hexdigest(),
    )


def add_lines(job: LineJob, read: ReadLines, level: LevelLines | None) -> tuple[Survey, Lines | None]:
    """Cut breaklines and the input's contours to suit the sites, and return the survey as it is with their vertices."""
    survey, source = job.survey, job.source
    own = [level.lines] if level else []
    if len(read.lines.ends) and not read.lines.lengths().any():
        raise InputError("the breaklines have no length")
    near = near_the_sites(read.lines, survey).in_order()
    lines = Breaklines.joined([*own, near]).in_order()
    if not len(lines.ends):
        warn_of_the_unused(read, near, bool(source.targets))
        return survey, None
    gauge = _gauge(job, lines, level)
    areas = lines.areas[shapely.area(lines.areas) > 0]
    water = shapely.to_wkb(shapely.normalize(shapely.union_all(areas))) if len(areas) else None
    pieces = divided(lines.ends[:, :, :2], gauge)
    needs_readings = ~lines.has_heights[lines.lines[pieces.segments]] | (job.drift is not None)
    found = gather(job.reader, source, survey, gauge, pieces.ends.mean(axis=1), needs_readings, water, job.drift)
    for flooded, readings in [*found.readings.T.tolist(), (found.flooded, survey.rows)]:
        _refuse_a_flood(flooded, readings)

    used = within_the_hull(near, found.hull, gauge)
    lines = with_dams(Breaklines.joined([*own, used]), gauge).in_order()
    if not len(lines.ends):
        warn_of_the_unused(read, used, bool(source.targets))
        return survey, None
    places = _distinct_places(found.rows, gauge)
    network = _cut(lines, places.sites, gauge, job.reader.runner.threads)
    on_level = network.touched(np.isfinite(lines.levels[network.lines]))
    read_at = _vertices_at(found.rows[:, PLACE], network)
    contours = job.contours_among(lines, max(int(on_level[read_at[read_at >= 0]].sum()), level.rows if level else 0))
    if level and contours is None:  # beside all these lines with heights, the input's are level by chance
        return add_lines(job, read, None)
    warn_of_the_unused(read, used, bool(source.targets))
    if contours and contours.prevail and source.targets and not lines.has_heights[network.lines].all():
        lines = without_idle_pieces(_ground(job, network, found.rows, places))
    if lines is not network.given:
        network = _cut(lines, places.sites, gauge, job.reader.runner.threads)
        read_at = _vertices_at(found.rows[:, PLACE], network)
    count = len(network.places)
    is_read = np.bincount(read_at + 1, minlength=count + 1)[1:] > 0
    if survey.target_range is None:
        settled = Settled(np.empty((count, 0)), np.ones(count), np.zeros(count, np.uint8), ~is_read, is_read, None, 0.0)
    else:
        said = _statements(job, network, read, level, contours)
        whole = float(np.ptp(survey.target_range)) if survey.least_weight else 0.0  # weightless rows hold anything
        settled = settle(_ground(job, network, found.rows, places), said, whole)
    vertices = LineVertices(
        network.places, settled.roles, settled.values, settled.weights, is_read, settled.is_replaced, gauge.scale, water
    )

    facts = _facts(job, network, found, read_at, settled, vertices)
    facts = replace(facts, contours=0 if contours is None else int(contours.is_contour.sum()))
    distance = contours.distance if contours is not None and contours.prevail else None
    edges = forwards(network.places[network.edges])
    added = Lines(vertices, edges, near.table(), facts, distance, settled.leeway, level is not None)
    replaced_rows = int(settled.is_replaced[read_at[read_at >= 0]].sum())
    rows = survey.rows - found.flooded - replaced_rows + int(settled.is_replaced.sum())
    return _with_lines(survey, added, settled.values[settled.is_stated], found.sample, rows), added
