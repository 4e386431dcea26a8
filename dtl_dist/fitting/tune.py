"""Choose λ on held-out sites.

Held-out sites stay in the mesh with no weight, so every candidate reuses the meshes and halos. Candidates
lie on a logarithmic grid, which is crossed from strong to weak in long strides and then filled in around
the best. A level on which λ is stiff only passes the coarser fit on; one on which it is weak starts from
an earlier candidate. So a candidate costs a few dozen steps on the data, or none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dtl_dist.fitting import starts
from dtl_dist.fitting.fit import Fitter
from dtl_dist.fitting.scoring import Scorer
from dtl_dist.model.header import ValidationCurve
from dtl_dist.runtime.runner import progress

_RATIO = 10**0.75  # between neighbouring candidates
_STRIDE = 3
_WEAKEST = 0.3  # below this, a fit is no different from plain interpolation
_STIFF = 1000  # a level with more than this takes no steps
_WARM = 3  # and one with less starts from an earlier candidate
_STEPS = 40


@dataclass
class _Search:
    fitter: Fitter
    scorer: Scorer
    unit: float  # the λ of strength 1
    errors: dict[int, float] = field(default_factory=dict)
    _tops: dict[int, int] = field(default_factory=dict)  # the coarsest level that each candidate ran on

    def lam(self, place: float) -> float:
        return float(self.unit * _WEAKEST * _RATIO**place)

    def score(self, place: int) -> None:
        fitter = self.fitter
        name = f"search/{place}"
        finest = self.fitter.levels[0]
        subsets = list(range(1, fitter.objective.hold_out.folds + 1))
        power = 4 / finest.tiles.layout.p
        stiffness = [self.lam(place) / self.unit * (level.sites / finest.sites) ** power for level in fitter.levels]
        top = next((depth for depth, value in enumerate(stiffness) if value < _WARM), len(stiffness) - 1)
        top = top if self._tops else len(stiffness) - 1
        for depth in range(top, -1, -1):
            start = fitter.coarser_start(name, depth)
            if depth == top < len(stiffness) - 1:
                start = starts.Saved(self._earlier(place, depth))
            steps = 0 if stiffness[depth] > _STIFF else _STEPS if depth == 0 else 2 * _STEPS
            fitter.run(name, depth, self.lam(place), subsets, start, fitter.schedule(steps), fitter.tolerance(depth))
        self._tops[place] = top
        self.errors[place] = self.scorer.error(f"{name}/0") or 0.0

    def _earlier(self, place: int, depth: int) -> str:
        """The nearest candidate that has a result on this level."""
        nearest = min((other for other, top in self._tops.items() if top >= depth), key=lambda o: abs(o - place))
        return f"search/{nearest}/{depth}"

    @property
    def best(self) -> int:
        """The stiffest of the best. The last digits of an error depend on the tiling."""
        return min(self.errors, key=lambda place: (float(f"{self.errors[place]:.9g}"), -place))

    def lowest_point(self) -> float:
        """Of the parabola through the best candidate and its neighbours."""
        best = self.best
        if not {best - 1, best + 1} <= self.errors.keys():
            return self.lam(best)
        weaker, middle, stiffer = (self.errors[best + step] for step in (-1, 0, 1))
        bend = weaker - 2 * middle + stiffer
        return self.lam(best + (round(8 * (weaker - stiffer) / bend) / 16 if bend > 1e-9 * middle else 0))


def choose_lam(fitter: Fitter, mean_weight: float, may_interpolate: bool) -> tuple[float, ValidationCurve]:
    """λ and its validation curve."""
    objective = fitter.objective
    finest = fitter.levels[0]
    # At this λ the smoothing spans all the data, and the fit is a plane.
    last = _STRIDE * math.ceil(math.log(finest.sites ** (4 / finest.tiles.layout.p) / _WEAKEST, _RATIO) / _STRIDE + 0.3)
    with progress("choose lam", last // _STRIDE + 3) as advance:
        scorer = Scorer.prepare(fitter.job, finest.tiles, objective, fitter.tile_size)
        search = _Search(fitter, scorer, float(f"{mean_weight:.3g}") * float(np.mean(objective.loss_unit)))
        plain = scorer.error(None)
        if plain is None:  # too few sites to hold any out
            return 0.0 if may_interpolate else search.lam(0), ValidationCurve([], [])
        for place in range(last, -1, -_STRIDE):
            search.score(place)
            advance(1)
            least = search.errors[search.best]
            if least < plain and search.errors[place] > 1.002 * least and search.lam(place) < _STIFF * search.unit:
                break
        while untried := {search.best - 1, search.best + 1} & set(range(last + 1)) - search.errors.keys():
            search.score(max(untried))
            advance(1)
    fitter.job.space.drop("search")
    places = sorted(search.errors)
    curve = ValidationCurve([0.0, *map(search.lam, places)], [plain, *(search.errors[place] for place in places)])
    return 0.0 if may_interpolate and plain <= search.errors[search.best] else search.lowest_point(), curve
