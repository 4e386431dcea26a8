"""Choose λ on scattered held-out sites.

Candidates lie on a logarithmic grid, which is crossed from strong to weak in long strides and then filled in around
the best.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from dtl_dist.choosing.trial import WEAKEST, Trials
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import ValidationCurve

_RATIO = 10**0.75  # between neighbouring candidates
_STRIDE = 3
_STEEP = 1.05
_NOT_YET_RISING = 1000  # above it, the error may rise and fall again
LAST_IN_WINDOWS = 5  # a later candidate smooths over much of a window
Scorer = Callable[[list[Array], bool], float]  # of Ψ for each fold, and whether that was fitted


def last_place(sites: int, p: int) -> int:
    """Of the candidate whose smoothing spans all the sites, and gives a plane."""
    return _STRIDE * math.ceil(math.log(sites ** (4 / p) / WEAKEST, _RATIO) / _STRIDE + 0.3)


@dataclass
class Search:
    trials: Trials
    last: int
    may_interpolate: bool
    psi: dict[float, list[Array]] = field(default_factory=dict)  # of each candidate that was tried, by its place
    errors: dict[float, float] = field(default_factory=dict)
    plain: float = math.inf  # the error at λ = 0

    def lam(self, place: float) -> float:
        return float(WEAKEST * _RATIO**place / self.trials.terms.stiffness)

    def _try(self, place: float, scorer: Scorer) -> None:
        self.psi[place] = self.trials.fit(self.lam(place), self.trials.scattered, "search")
        self.errors[place] = scorer(self.psi[place], True)

    @property
    def best(self) -> float:
        """The strongest of the best."""
        return min(self.errors, key=lambda place: (float(f"{self.errors[place]:.9g}"), -place))

    def stride(self, scorer: Scorer) -> None:
        self.plain = scorer(self.trials.fit(0, self.trials.scattered, "search"), False)
        for place in range(self.last, -1, -_STRIDE):
            self._try(place, scorer)
            least = self.errors[self.best]
            is_rising = least < self.plain and self.errors[place] > 1.002 * least
            if is_rising and WEAKEST * _RATIO**place < _NOT_YET_RISING:
                break

    def fill_in(self, scorer: Scorer) -> None:
        while untried := {self.best - 1, self.best + 1} & set(range(self.last + 1)) - self.errors.keys():
            self._try(max(untried), scorer)
        # A steep curve is lopsided, so a parabola through such long steps misses: halve the one towards its lowest
        # point. On a shallow curve that would chase the noise.
        best = self.best
        is_steep = max(self.errors.get(best + step, 0) for step in (-1, 1)) > _STEEP * self.errors[best]
        if is_steep and best % 1 == 0 and abs(self._lowest_place() - best) >= 0.2 and not self.interpolates:
            self._try(best + math.copysign(0.5, self._lowest_place() - best), scorer)

    def score_again(self, scorer: Scorer) -> None:
        """By another surface through the same fits."""
        self.plain = scorer(self.trials.fit(0, self.trials.scattered, "search"), False)
        self.errors = {place: scorer(psi, True) for place, psi in self.psi.items()}
        self.fill_in(scorer)

    @property
    def interpolates(self) -> bool:
        return self.may_interpolate and self.plain <= self.errors[self.best]

    def _lowest_place(self) -> float:
        """Of the parabola through the best candidate and its neighbours."""
        places = sorted(self.errors)
        index = places.index(self.best)
        if not 0 < index < len(places) - 1:
            return self.best
        weaker, best, stronger = places[index - 1 : index + 2]
        falling = (self.errors[best] - self.errors[weaker]) / (best - weaker)
        rising = (self.errors[stronger] - self.errors[best]) / (stronger - best)
        if rising - falling <= 1e-9 * self.errors[best]:
            return best
        return round(8 * (weaker + best - falling * (stronger - weaker) / (rising - falling))) / 16

    def chosen(self) -> float:
        return 0.0 if self.interpolates else self.lam(self._lowest_place())

    def curve(self) -> ValidationCurve:
        places = sorted(self.errors)
        return ValidationCurve([0.0, *map(self.lam, places)], [self.plain, *(self.errors[place] for place in places)])
