"""The sites of a sample, as the learners take them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.geometry.rows import spans
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning.tuning import Spacing
from dtl_dist.numerics.objective.observations import ADDED, HELD, Observations
from dtl_dist.numerics.sampling import Ranking


@dataclass(frozen=True)
class Sites:
    points: Array
    observations: Observations
    ranks: Array  # a hash of each one's place
    is_in_window: Array
    is_scored: Array  # those near a window's rim are not
    graph: Graph | None = None  # if lines part the sites: its rings do not cross them

    @property
    def groups(self) -> Array | None:
        """Each site's group, numbered by the lowest rank in it, so that their labels play no part."""
        if self.observations.group is None:
            return None
        order = np.argsort(self.ranks, kind="stable")
        _, firsts, groups = np.unique(self.observations.group[order], return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts))[groups][np.argsort(order)]

    def take(self, sites: Array) -> Sites:
        arrays = self.ranks[sites], self.is_in_window[sites], self.is_scored[sites]
        return Sites(self.points[sites], self.observations.take(sites), *arrays)

    def in_windows(self, fields: list[int]) -> Sites:
        """Return the sites of the windows, with the observations of these fields."""
        rows = np.flatnonzero(self.is_in_window)
        observations = replace(self.observations, repeats=None).of_fields(fields).take(rows)
        if observations.role is not None:  # contours are all that there is to hold out, so trials take them as readings
            observations.role[observations.role == HELD] = 0
        return Sites(self.points[rows], observations, self.ranks[rows], self.is_in_window[rows], self.is_scored[rows])

    def weights(self, field: int) -> Array:
        """Return the weight of one field's readings at each site. A breakline's heights are no readings."""
        weights = self.observations.by_field[:, 0]
        weights = weights[:, field if weights.shape[1] > 1 else 0]
        role = self.observations.role
        return weights if role is None else np.where(role & ADDED, 0, weights)

    def spacing(self) -> float:
        """Measure the sites' spacing along their densest direction: survey lines have that of their readings."""
        from scipy.spatial import KDTree

        points = self.points[self.is_in_window]
        if (role := self.observations.role) is not None and (is_read := role[self.is_in_window] & ADDED == 0).sum() > 2:
            points = points[is_read]
        some = points[:: max(1, len(points) // Spacing.most_measured)]
        distances = KDTree(points, balanced_tree=False).query(some, [min(3, len(points))])[0]
        return Spacing.edge_a_step * float(np.median(distances))


@dataclass(frozen=True)
class SampledRows:
    points: Array  # of each site, scaled
    ranks: Array
    is_thin: Array
    is_in_window: Array  # all the sites of a small set are
    starts: Array  # of each site's rows
    weights: Array  # of each row
    values: Array  # of each row: the target, and then the covariates

    def take(self, sites: Array) -> SampledRows:
        ends = np.r_[self.starts, len(self.weights)]
        rows, starts = spans(ends, sites), np.r_[0, np.cumsum(np.diff(ends)[sites])[:-1]]
        of_sites = (each[sites] for each in (self.points, self.ranks, self.is_thin, self.is_in_window))
        points, ranks, is_thin, is_in_window = of_sites
        return SampledRows(points, ranks, is_thin, is_in_window, starts, self.weights[rows], self.values[rows])

    @classmethod
    def of(cls, tables: list[Array], box: Array, scale: list[float]) -> SampledRows:
        """Join the thin sample and its windows. A site that several hold has the same rows in each."""
        p = len(scale)
        table = np.concatenate(tables)
        owners = np.repeat(np.arange(len(tables)), [len(each) for each in tables])
        places, firsts, sites = np.unique(table[:, :p], axis=0, return_index=True, return_inverse=True)
        rows = np.flatnonzero(owners == owners[firsts][sites])
        rows = rows[np.argsort(sites[rows], kind="stable")]
        is_in_window = np.full(len(places), len(tables) == 1)
        is_in_window[sites[owners > 0]] = True
        starts = np.searchsorted(sites[rows], np.arange(len(places)))
        ranks = Ranking.finest(box).ranks(places)
        return cls(
            places / scale, ranks, owners[firsts] == 0, is_in_window, starts, table[rows, p], table[rows, p + 1 :]
        )
