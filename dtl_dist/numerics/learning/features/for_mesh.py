"""The scales that a mesh is made in, and whether they pay."""

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.numerics.geometry import ordering
from dtl_dist.numerics.kriging.wide.surface import WideSurface
from dtl_dist.numerics.learning.features.learner import Held, has_stations, learn, searched
from dtl_dist.numerics.learning.features.left_out import ROUNDING
from dtl_dist.numerics.learning.features.readings import Readings, standardised
from dtl_dist.numerics.learning.features.search import Attempt
from dtl_dist.numerics.learning.features.slips import spikes_in_table, wild_cells
from dtl_dist.numerics.learning.features.surface import surface_from
from dtl_dist.numerics.learning.tuning import Grouping, ScaleSearch
from dtl_dist.numerics.threads import Mapper
from dtl_dist.numerics.weights import fields_alike


@dataclass(frozen=True)
class Study:
    """What a sample says before a mesh is made."""

    was_made: bool = False  # whether the sites were enough
    scales: list[float] | None = None  # None where the features stay as they are
    gain: float | None = None  # the share of the sample's error that they take away, if they were not asked for
    group_feature: int | None = None  # whose repeated values are groups
    rival: WideSurface | None = None  # of the first field without a mesh, to compare with


def _readings(sites: Readings, fields: list[int]) -> Readings | None:
    """Return some fields that have the same sites, without those that must have no say."""
    some = replace(sites, values=sites.values[:, fields]).take(np.flatnonzero(~np.isnan(sites.values[:, fields[0]])))
    if len(some.points) >= ScaleSearch.fewest:
        some = some.take(np.flatnonzero(~wild_cells(some.points).any(axis=1)))
        if not some.are_margins:
            is_spike = np.any([spikes_in_table(some.points, column) for column in some.values.T], axis=0)
            some = some.take(np.flatnonzero(~is_spike))
    return some if len(some.points) >= ScaleSearch.fewest and np.ptp(some.points, axis=0).all() else None


def _are_tracks(readings: Readings) -> bool:
    """Tell whether the groups wander over a plane, and so cannot judge scales.

    Apart from its own track, a site has all its members on one other. Any stretch that brings in a second looks good,
    although a mesh joins both sides as it is.
    """
    return readings.groups is not None and readings.points.shape[1] == 2 and not readings.keys()


def _may_pay(readings: Readings, held: Held, each: Mapper) -> bool:
    """Tell quickly whether a search is worth its time. On most maps, no leap from the features as they are gains."""
    spreads = standardised(readings.points).spreads
    if spreads.max() > ScaleSearch.unlike * spreads.min() or has_stations(readings):
        return True
    plain = Attempt.of(readings, ScaleSearch.glance, each, scales=np.ones(len(spreads)), ties=held.ties)
    at = plain.leapt(plain.sites.members.shape[1])
    return at is not plain.at and replace(plain, at=at).squares.mean() < ScaleSearch.worthwhile * plain.squares.mean()


def _gain(readings: Readings, best: Attempt, each: Mapper) -> float:
    """Return the share of the RMSE that the learnt scales take away, if that is clear; and else 0."""
    if best.factors.max() < ScaleSearch.uneven * best.factors.min():
        return 0.0
    p = len(best.factors)
    grouped = replace(readings, groups=best.sites.readings.groups)
    plain = searched(grouped, best.effort, Held(np.ones(p), np.zeros(p, int)), each)
    ratio = np.sqrt((best.squares.mean() + ROUNDING) / (plain.squares.mean() + ROUNDING))
    gains = np.sqrt(plain.squares) - np.sqrt(best.squares)  # whose mean a few sites do not decide
    is_clear = ratio < ScaleSearch.worthwhile and gains.mean() > 2 * best.sites.doubt_of_mean(gains)
    return float(1 - ratio) if is_clear else 0.0


def study(sites: Readings, is_asked: bool, plane: list[int], each: Mapper) -> Study:
    """Learn scales from distinct sites, with NaN where a field has no reading. Unless asked for, they must clearly pay.

    The features of a map's ``plane`` keep one scale.
    """
    p = sites.points.shape[1]
    spreads = standardised(sites.points).spreads
    held = Held.on_a_map(sites.points, plane) if plane else Held(ties=np.arange(p))
    factors, gain, found = [], 0.0, Study()
    for fields in fields_alike(np.isnan(sites.values.T))[: ScaleSearch.most_cohorts] if p > 1 else []:
        if (some := _readings(sites, fields)) is None:
            continue
        values = standardised(some.values, some.shares)
        some = replace(some, values=values.columns)
        if not (is_asked or _may_pay(some, held, each)):
            found = replace(found, was_made=True)
            factors.append(1 / spreads.max() * np.ones(p))
            continue
        if _are_tracks(some):
            best = searched(replace(some, groups=None), ScaleSearch.for_a_mesh, held, each)
        else:
            best = learn(some, ScaleSearch.for_a_mesh, held, each)
        factors.append(best.factors / (best.factors * spreads).max())
        gain = gain if is_asked else max(gain, _gain(some, best, each))
        if fields[0] == 0:
            rival = surface_from(best, fields, values, 1.0, Grouping.members).surface if p > 2 else None
            found = Study(True, group_feature=best.group_feature if best.is_grouped else None, rival=rival)
    if not (is_asked or gain):
        return found
    ranges = np.array([ordering.ranges(sites.points)[held.ties == tie].max() for tie in np.asarray(held.ties)])
    # A feature must be resolved as finely as any field needs it.
    shares = np.max(factors, axis=0) * ranges if factors else np.ones(p)
    logarithms = np.log(np.maximum(shares / shares.max(), 1 / ScaleSearch.widest))
    return replace(found, scales=(ranges * np.exp(logarithms.mean() - logarithms)).tolist(), gain=gain or None)
