"""Choose λ on scattered held-out sites.

Candidates lie on a logarithmic grid, which is crossed from strong to weak in long strides and then filled in around
the best.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from dtl_dist.fitting.trial import Trials
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import ValidationCurve

_RATIO = 10**0.75  # between neighbouring candidates
_STRIDE = 3
_WEAKEST = 0.3  # below this stiffness, a fit is no different from plain interpolation
_NOT_YET_RISING = 1000  # above it, the error may rise and fall again
LAST_IN_WINDOWS = 5  # a later candidate smooths over much of a window
Scorer = Callable[[list[Array], bool], float]  # of Ψ for each fold, and whether that was fitted


def last_place(sites: int, p: int) -> int:
    """Of the candidate whose smoothing spans all the sites, and gives a plane."""
    return _STRIDE * math.ceil(math.log(sites ** (4 / p) / _WEAKEST, _RATIO) / _STRIDE + 0.3)


@dataclass
class Search:
    trials: Trials
    last: int
    may_interpolate: bool
    psi: dict[int, list[Array]] = field(default_factory=dict)  # of each candidate that was tried, by its place
    errors: dict[int, float] = field(default_factory=dict)
    plain: float = math.inf  # the error at λ = 0

    def lam(self, place: float) -> float:
        return float(_WEAKEST * _RATIO**place / self.trials.terms.stiffness)

    def _try(self, place: int, scorer: Scorer) -> None:
        self.psi[place] = self.trials.fit(self.lam(place), self.trials.scattered, "search")
        self.errors[place] = scorer(self.psi[place], True)

    @property
    def best(self) -> int:
        """The strongest of the best."""
        return min(self.errors, key=lambda place: (float(f"{self.errors[place]:.9g}"), -place))

    def stride(self, scorer: Scorer) -> None:
        self.plain = scorer(self.trials.fit(0, self.trials.scattered, "search"), False)
        for place in range(self.last, -1, -_STRIDE):
            self._try(place, scorer)
            least = self.errors[self.best]
            is_rising = least < self.plain and self.errors[place] > 1.002 * least
            if is_rising and _WEAKEST * _RATIO**place < _NOT_YET_RISING:
                break

    def fill_in(self, scorer: Scorer) -> None:
        while untried := {self.best - 1, self.best + 1} & set(range(self.last + 1)) - self.errors.keys():
            self._try(max(untried), scorer)

    def score_again(self, scorer: Scorer) -> None:
        """By another surface through the same fits."""
        self.plain = scorer(self.trials.fit(0, self.trials.scattered, "search"), False)
        self.errors = {place: scorer(psi, True) for place, psi in self.psi.items()}
        self.fill_in(scorer)

    @property
    def interpolates(self) -> bool:
        return self.may_interpolate and self.plain <= self.errors[self.best]

    def chosen(self) -> float:
        """0, or the lowest point of the parabola through the best candidate and its neighbours."""
        best = self.best
        if self.interpolates:
            return 0.0
        if not {best - 1, best + 1} <= self.errors.keys():
            return self.lam(best)
        weaker, middle, stronger = (self.errors[best + step] for step in (-1, 0, 1))
        bend = weaker - 2 * middle + stronger
        return self.lam(best + (round(8 * (weaker - stronger) / bend) / 16 if bend > 1e-9 * middle else 0))

    def curve(self) -> ValidationCurve:
        places = sorted(self.errors)
        return ValidationCurve([0.0, *map(self.lam, places)], [self.plain, *(self.errors[place] for place in places)])
