"""The scales that a mesh is made in, and whether they pay."""

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.numerics.geometry import ordering
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.wide.surface import WideSurface
from dtl_dist.numerics.learning.features.learner import Held, has_stations, learn, searched
from dtl_dist.numerics.learning.features.left_out import ROUNDING
from dtl_dist.numerics.learning.features.readings import Readings, Standardised, standardised
from dtl_dist.numerics.learning.features.search import Attempt
from dtl_dist.numerics.learning.features.slips import WildCells, spikes_in_table, wild_cells
from dtl_dist.numerics.learning.features.surface import surface_from
from dtl_dist.numerics.learning.tuning import Grouping, ScaleSearch
from dtl_dist.numerics.threads import Mapper
from dtl_dist.numerics.weights import fields_alike


@dataclass(frozen=True)
class Suspect:
    """A feature whose repeated values may be groups, but were not taken for those."""

    feature: int
    ratio: float  # of the RMSE at new values to that at known ones


@dataclass(frozen=True)
class Study:
    """What a sample says before a mesh is made."""

    was_made: bool = False  # whether the sites were enough
    scales: list[float] | None = None  # None where the features stay as they are
    reason: str | None = None  # for keeping them, if they were not asked for
    group_feature: int | None = None  # whose repeated values are groups
    suspect: Suspect | None = None
    wild: WildCells | None = None
    rival: WideSurface | None = None  # of the first field without a mesh, to compare with


def _readings(sites: Readings, fields: list[int]) -> Readings | None:
    """Return some fields that have the same sites, without their spikes."""
    some = replace(sites, values=sites.values[:, fields]).take(np.flatnonzero(~np.isnan(sites.values[:, fields[0]])))
    if len(some.points) >= ScaleSearch.fewest and not some.are_margins:
        is_spike = np.any([spikes_in_table(some.points, column) for column in some.values.T], axis=0)
        some = some.take(np.flatnonzero(~is_spike))
    return some if len(some.points) >= ScaleSearch.fewest and np.ptp(some.points, axis=0).all() else None


def _are_tracks(readings: Readings) -> bool:
    """Tell whether the groups wander over a plane, and so cannot judge scales.

    Apart from its own track, a site has all its members on one other. Any stretch that brings in a second looks good,
    although a mesh joins both sides as it is.
    """
    return readings.groups is not None and readings.points.shape[1] == 2 and not readings.keys()


def _are_unlike(readings: Readings) -> bool:
    spreads = standardised(readings.points).spreads
    return bool(spreads.max() > ScaleSearch.unlike * spreads.min())


def _may_pay(readings: Readings, held: Held, each: Mapper) -> bool:
    """Tell quickly whether a search is worth its time. On most maps, no leap from the features as they are gains."""
    if _are_unlike(readings) or has_stations(readings):
        return True
    plain = Attempt.of(readings, ScaleSearch.glance, each, scales=np.ones(readings.points.shape[1]), ties=held.ties)
    at = plain.leapt(plain.sites.members.shape[1])
    return at is not plain.at and replace(plain, at=at).squares.mean() < ScaleSearch.worthwhile * plain.squares.mean()


def _has_flat_patches(plain: Attempt) -> bool:
    """Tell whether a usual site's members hardly differ in some feature, as in one of a few far levels."""
    sites = plain.sites
    is_among = ~sites.is_apart
    offsets = sites.readings.points[sites.members[is_among]] - sites.readings.points[sites.tested[is_among], None]
    extents = np.median(np.abs(offsets).max(axis=1), axis=0) * plain.spreads
    return bool(extents.min() < ScaleSearch.flat * extents.max())


def _reason(readings: Readings, best: Attempt, each: Mapper) -> str | None:
    """Say why the learnt scales are to be kept, if they clearly pay."""
    if best.factors.max() < ScaleSearch.uneven * best.factors.min():
        return None
    p = len(best.factors)
    grouped = replace(readings, groups=best.sites.readings.groups)
    plain = searched(grouped, best.effort, Held(np.ones(p), np.zeros(p, int)), each)
    ratio = np.sqrt((best.squares.mean() + ROUNDING) / (plain.squares.mean() + ROUNDING))
    gains = np.sqrt(plain.squares) - np.sqrt(best.squares)  # whose mean a few sites do not decide
    if ratio < ScaleSearch.worthwhile and gains.mean() > 2 * best.sites.doubt_of_mean(gains):
        return f"they take {1 - ratio:.0%} off the error"
    # A patch does not mind that, and so cannot show what it costs a mesh.
    if ratio < 1 / ScaleSearch.worthwhile and _are_unlike(readings) and _has_flat_patches(plain):
        return "the features' own units would make a mesh of slivers"
    return None


def _with_findings(found: Study, best: Attempt, fields: list[int], values: Standardised) -> Study:
    """Add what the search says of groups, and a rival without a mesh."""
    if len(best.factors) > 2:
        found = replace(found, rival=surface_from(best, fields, values, 1.0, Grouping.members).surface)
    is_apart = best.sites.is_apart
    if best.is_grouped or best.group_feature is None or not is_apart.any():
        return replace(found, group_feature=best.group_feature)
    ratio = np.sqrt(best.squares[is_apart].mean() / (best.squares[~is_apart].mean() + ROUNDING))
    return replace(found, suspect=Suspect(best.group_feature, float(ratio)))


def _scales(points: Array, factors: list[Array], ties: Array) -> list[float]:
    """Resolve each feature as finely as any field needs it."""
    ranges = np.array([ordering.ranges(points)[ties == tie].max() for tie in ties])
    shares = np.max(factors, axis=0) * ranges if factors else np.ones(len(ties))
    logarithms = np.log(np.maximum(shares / shares.max(), 1 / ScaleSearch.widest))
    return np.asarray(ranges * np.exp(logarithms.mean() - logarithms)).tolist()


def study(sites: Readings, is_asked: bool, plane: list[int], each: Mapper) -> Study:
    """Learn scales from distinct sites, with NaN where a field has no reading. Unless asked for, they must clearly pay.

    The features of a map's ``plane`` keep one scale.
    """
    found, p = Study(), sites.points.shape[1]
    if len(sites.points) >= ScaleSearch.fewest:
        is_wild = wild_cells(sites.points)
        found = Study(wild=WildCells.of(sites.points, is_wild))
        sites = sites.take(np.flatnonzero(~is_wild.any(axis=1)))
    spreads = standardised(sites.points).spreads
    held = Held.on_a_map(sites.points, plane) if plane else Held(ties=np.arange(p))
    factors = []
    for fields in fields_alike(np.isnan(sites.values.T))[: ScaleSearch.most_cohorts] if p > 1 else []:
        if (some := _readings(sites, fields)) is None:
            continue
        found = replace(found, was_made=True)
        values = standardised(some.values, some.shares)
        some = replace(some, values=values.columns)
        if not (is_asked or _may_pay(some, held, each)):
            factors.append(1 / spreads.max() * np.ones(p))
            continue
        if _are_tracks(some):
            best = searched(replace(some, groups=None), ScaleSearch.for_a_mesh, held, each)
        else:
            best = learn(some, ScaleSearch.for_a_mesh, held, each)
        factors.append(best.factors / (best.factors * spreads).max())
        if not (is_asked or found.reason):
            found = replace(found, reason=_reason(some, best, each))
        if fields[0] == 0:
            found = _with_findings(found, best, fields, values)
    if not (is_asked or found.reason):
        return found
    return replace(found, scales=_scales(sites.points, factors, np.asarray(held.ties)))
