"""How far from the sites lines are used. Those with heights may widen the map, and those without may not."""

import numpy as np
import shapely

from dtl_dist.errors import warn
from dtl_dist.io.reading.vectors.breaklines import ReadLines
from dtl_dist.numerics.geometry.lines.given import DRY, Breaklines
from dtl_dist.numerics.geometry.lines.pieces import Gauge
from dtl_dist.numerics.geometry.lines.tuning import Reach
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.stages.intake.survey import Survey


def _widened(survey: Survey, share: float) -> Array:
    side = (np.ptp(survey.box, axis=0) / survey.scale).max()
    return np.asarray(survey.box + share * side * np.outer([-1, 1], survey.scale))


def _is_level(given: Breaklines) -> Array:
    return np.asarray(np.isfinite(given.levels[given.lines]) & (given.waters == DRY))


def surroundings(survey: Survey, given: Breaklines) -> Array:
    """Return the box beyond which none of these lines is used."""
    return _widened(survey, Reach.whole_map if _is_level(given).sum() > survey.rows else Reach.far)


def near_the_sites(given: Breaklines, survey: Survey) -> Breaklines:
    """Keep what has a bearing on the sites."""
    has_heights = given.has_heights[given.lines]
    is_level = _is_level(given)
    is_contour = is_level & (len(np.unique(given.ends[is_level, 0, 2])) > 1)
    is_near = given.meeting(_widened(survey, Reach.near))[given.lines]
    kept = [
        given.take(is_contour).cut_to(surroundings(survey, given)),
        given.take(has_heights & is_near & ~is_contour).cut_to(_widened(survey, Reach.far)),
        given.take(~has_heights).cut_to(survey.box),
    ]
    return Breaklines.of_table(np.concatenate([each.table() for each in kept]))


def within_the_hull(given: Breaklines, corners: Array, gauge: Gauge) -> Breaklines:
    """Cut the lines that have no heights at a hull. Water has no readings, so it stays whole if it is beside that."""
    hull = shapely.multipoints(corners / gauge.scale).convex_hull
    if given.has_heights[given.lines].all() or not hull.area:
        return given
    areas = shapely.transform(given.areas, lambda places: places / gauge.scale)
    is_far = ~given.has_heights & (shapely.distance(areas, hull) > Reach.shore * gauge.spacing)
    given = given.take(~is_far[given.lines])
    is_cut = ~given.has_heights[given.lines] & (given.waters == DRY)
    widened = hull.buffer(
        max(Reach.past_the_hull * gauge.spacing, 16 * gauge.on_other_line), join_style="bevel"
    ).convex_hull
    shapely.prepare(widened)
    is_cut &= ~shapely.contains_xy(widened, *(given.ends[:, :, :2] / gauge.scale).T).all(axis=0)
    ring = shapely.get_coordinates(shapely.normalize(widened))[::-1] * gauge.scale  # anticlockwise
    return given.cut_to_convex(is_cut, np.stack([ring[:-1], ring[1:]], axis=1))


def warn_of_the_unused(read: ReadLines, used: Breaklines, has_target: bool) -> None:
    """Count the lines that are left out, and those that are cut short."""
    given = read.lines
    before, after = (np.bincount(each.lines, each.lengths(), given.numbers) for each in (given, used))
    left_out = read.far + np.count_nonzero((before > 0) & (after == 0))
    cut = (after > 0) & ~np.isclose(before, after, 1e-9, 0)
    messages = [f"{left_out:,} breaklines are far from the sites, and are left out"] if left_out else []
    if left_out and not len(used.ends):
        messages = ["the breaklines miss the sites, so none is used; check their system"]
    if count := np.count_nonzero(cut & given.has_heights):
        messages.append(f"{count:,} breaklines run far beyond the sites, and are cut short")
    if count := np.count_nonzero(cut & ~given.has_heights):
        messages.append(f"{count:,} lines or polygons have no heights, and are cut short where the readings end")
    if messages and not has_target:
        messages.append("a fit on this mesh uses those too that its target's column gives heights")
    if messages:
        warn("; ".join(messages))
