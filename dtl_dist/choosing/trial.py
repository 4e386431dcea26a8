"""A sample of the sites, meshed in this task's memory, on which fits are tried with some sites held out.

Held-out sites stay in that mesh with no weight, so every trial reuses it and its coarse levels.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from dtl_dist.choosing.scoring import Fold
from dtl_dist.choosing.windows import Sites
from dtl_dist.curved.bend import lengths
from dtl_dist.fitting import starts
from dtl_dist.fitting.fit import Fitter
from dtl_dist.fitting.halo import prepare_level, read_observations
from dtl_dist.fitting.pyramid import Pyramid
from dtl_dist.geometry.graph import Graph
from dtl_dist.geometry.rows import find_rows, hash_rows
from dtl_dist.geometry.tile_mesh import TileMesh
from dtl_dist.geometry.tiling import Tiling
from dtl_dist.geometry.triangulate import MOST_CELLS
from dtl_dist.jit.compiled import Array
from dtl_dist.meshing.stitch import stitch
from dtl_dist.objective.objective import HoldOut, Objective, Partition
from dtl_dist.objective.observations import Observations
from dtl_dist.runtime.job import Job
from dtl_dist.runtime.runner import Runner
from dtl_dist.settings import Settings
from dtl_dist.store.tiles import FINEST
from dtl_dist.store.workspace import Bundle, MemorySpace

WEAKEST = 0.3  # below this strength, a fit is no different from plain interpolation
_STRONG = 1000  # a level with more than this takes no steps
_WARM = 3  # and one with less starts from an earlier trial
_STEPS = 40
_FEWER_STEPS = 24
_BLOCK_WIDTHS = (8, 24)  # in spacings, in a plane; other dimensions hold out about as many sites a block
_GAPS_A_BLOCK = 3
_BLOCK_SHARE = 1 / 8
_FEWEST_BLOCKS = 40
_MOST_SCORED_IN_BLOCKS = 3000


@dataclass(frozen=True)
class Terms:
    """This is what a trial takes over from the whole fit."""

    objective: Objective
    settings: Settings
    cell: float  # a length well below the spacing of the sites
    strength: float  # of λ = 1 on the level that was sampled: about its smoothing length in spacings, to the fourth


def _usual_gap(mesh: TileMesh, is_scored: Array) -> float:
    """The longest edge of the simplex that a random place falls in, as a median: how far apart survey lines are."""
    simplices = mesh.simplices[:: 1 + len(mesh.simplices) // 50_000]
    corners = mesh.points[simplices[is_scored[simplices].any(axis=1)]]  # not those between windows
    volumes = np.abs(np.linalg.det((corners[:, 1:] - corners[:, :1]) / np.ptp(mesh.points, axis=0)))
    edges = np.max([lengths(a - b) for a, b in combinations(corners.transpose(1, 0, 2), 2)], axis=0)
    order = np.argsort(edges)
    return float(edges[order[np.searchsorted(volumes[order].cumsum(), 0.5 * volumes.sum())]])


def _hold_out(sites: int, p: int, origin: Array, cell: float, spacing: float, gap: float) -> HoldOut:
    """A tenth of a large set, scattered. A small one needs more, in several folds, or noise would choose."""
    share = 0.1 if sites > 20_000 else 0.2
    scattered = Partition(cell, share, folds=int(np.clip(600 // (share * sites), 1, 5)))
    widest = (sites / _FEWEST_BLOCKS) ** (1 / p)
    widths = sorted({min(width ** min(1, 2 / p), widest) for width in _BLOCK_WIDTHS})
    # Blocks must be wider than the data's own gaps, or they would test only the way along a survey line.
    wide = min(_GAPS_A_BLOCK * gap / spacing, sites / _FEWEST_BLOCKS / 2)
    if p == 2 and wide > 1.5 * widths[-1]:
        widths = [widths[-1], wide]
    folds = int(np.clip(1500 // (_BLOCK_SHARE * sites), 1, 3))
    return HoldOut(origin, [scattered, *(Partition(w * spacing, _BLOCK_SHARE, folds) for w in widths if w >= 2)])


@dataclass
class Trials:
    """This holds the sample's mesh and folds, and fits Ψ on them."""

    fitter: Fitter
    terms: Terms
    points: Array
    observations: Observations
    is_scored: Array
    spacing: float
    _tops: dict[float, int] = field(default_factory=dict)  # the coarsest level that each λ ran on

    @classmethod
    def of(cls, sites: Sites, terms: Terms, threads: int) -> Trials:
        """Mesh a sample, and decide what to hold out."""
        job = Job(Runner(n_jobs=threads), MemorySpace(), MOST_CELLS)
        job.space.put("sample", X=sites.points)
        p = sites.points.shape[1]

        def observe(_rows: Bundle, order: Array, _starts: Array) -> Observations:
            return sites.observations.take(order)

        tiles = stitch(job, FINEST, [["sample"]], Tiling([]), [1.0] * p, observe, show=False).tiles
        mesh = tiles.mesh(0)
        spacing = Graph.of(mesh.points, mesh.simplices, mesh.own).spacing()
        is_scored = sites.is_scored[find_rows(mesh.points.view(np.int64), sites.points.view(np.int64))]
        hold_out = _hold_out(mesh.own, p, tiles.layout.box[0], terms.cell, spacing, _usual_gap(mesh, is_scored))
        objective = replace(terms.objective, hold_out=hold_out)
        level = prepare_level(job, tiles, np.empty(0))
        fitter = Fitter(job, Pyramid(job, [level], objective, mesh.own), objective, terms.settings)
        return cls(fitter, terms, mesh.points, read_observations(tiles, 0), is_scored, spacing)

    @property
    def objective(self) -> Objective:
        """This is the fit's objective, with the folds."""
        return self.fitter.objective

    @cached_property
    def observed(self) -> Array:
        """These are the readings (sites, fields), in noise units as a fit's result is.

        A weak fit stands in for the gaps of a field.
        """
        observed = self.objective.normalised(self.observations.value[:, 0])
        if self.observations.field_weight is None or not self.scattered:
            return observed
        (filled,) = self.fit(WEAKEST / self.terms.strength, self.scattered[:1], "gaps")
        return np.where(self.has_reading, observed, filled)

    @property
    def has_reading(self) -> Array:
        """This tells which of (sites, fields) have a reading."""
        return np.broadcast_to(self.observations.by_field[:, 0] > 0, self.observations.value[:, 0].shape)

    @cached_property
    def _held(self) -> Array:
        return self.objective.hold_out.held(self.points)

    def _folds(self, subsets: range, most_scored: int) -> list[Fold]:
        has_weight = self.observations.weight[:, 0] > 0

        def prepare(_index: int, subset: int) -> Fold | None:
            held = np.flatnonzero(self._held[:, subset] & self.is_scored & has_weight)
            some = np.sort(held[np.argsort(hash_rows(held[:, None]))[:most_scored]])
            return Fold.of(self.points, subset, np.flatnonzero(~self._held[:, subset]), some)

        return [fold for fold in self.fitter.job.runner.map(None, prepare, subsets) if fold is not None]

    @cached_property
    def scattered(self) -> list[Fold]:
        """These folds hold out scattered sites."""
        return self._folds(range(1, 1 + self.objective.hold_out.partitions[0].folds), len(self.points))

    @cached_property
    def blocks(self) -> list[Fold]:
        """These folds hold out blocks of sites."""
        first = 1 + self.objective.hold_out.partitions[0].folds
        return self._folds(range(first, self._held.shape[1]), _MOST_SCORED_IN_BLOCKS)

    def site_errors(self, folds: list[Fold], predictions: list[Array], fitted: bool = True) -> Array:
        """Return the validation error at each of these folds' sites, weighted so that their plain mean is the whole."""
        held = np.concatenate([fold.held for fold in folds])
        errors = self.objective.held_out_losses(np.concatenate(predictions), self.observations.value[held, 0], fitted)
        weights = np.broadcast_to(self.observations.by_field[held, 0], errors.shape)
        return np.asarray((errors * weights).mean(axis=1) / weights.mean())

    def error(self, folds: list[Fold], predictions: list[Array], fitted: bool = True) -> float:
        """Return the mean held-out error of these folds."""
        return float(self.site_errors(folds, predictions, fitted).mean())

    def fit(self, lam: float, folds: list[Fold], name: str) -> list[Array]:
        """Return ψ (sites, fields) in noise units, without each fold's sites.

        A level on which λ is strong only passes the coarser fit on. One on which it is weak starts from the nearest
        earlier trial of the same ``name``. So a trial costs a few dozen steps on the sample, or none.
        """
        if not folds:
            return []
        if not lam:
            return [self.observed] * len(folds)
        fitter = self.fitter
        levels = fitter.pyramid.complete()
        power = 4 / self.points.shape[1]
        strength = [lam * self.terms.strength * (level.sites / levels[0].sites) ** power for level in levels]
        is_well_conditioned = fitter.is_well_conditioned(strength[0])
        tops = self._tops if folds is self.scattered else {}
        top = len(levels) - 1
        if tops:
            top = next((depth for depth, value in enumerate(strength) if value < _WARM), top)
        start: starts.Start = starts.plane
        if top < len(levels) - 1:
            earlier = min((each for each in tops if tops[each] >= top), key=lambda each: abs(np.log(each / lam)))
            start = starts.Saved(f"{name}/{earlier}/{top}")
        steps = _FEWER_STEPS if is_well_conditioned else _STEPS
        counts = [0 if strength[depth] > _STRONG else steps * (2 if depth else 1) for depth in range(top + 1)]
        schedules = [fitter.schedule(is_well_conditioned, count) for count in counts]
        fitter.descend_levels(f"{name}/{lam}", lam, [fold.subset for fold in folds], start, schedules)
        tops[lam] = top
        state = fitter.job.space.array(f"{name}/{lam}/0/0", "state")[:, 0]
        return [np.ascontiguousarray(columns.T) for columns in np.split(state, len(folds))]
