"""Choose λ by the score of trial fits: on held-out sites (Stone 1974), or against the kriged values at all of them.

Candidates lie on a logarithmic grid, which is crossed from strong to weak in long strides and then filled in around
the best.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from dtl_dist.model.header import ValidationCurve
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.stages.choosing.trial import Trials
from dtl_dist.stages.choosing.tuning import Ladder, TrialFits

Scorer = Callable[[list[Array], bool], float]  # of Ψ for each subset, and whether that was fitted


def last_rung(sites: int, p: int) -> int:
    """Return the rung of the candidate whose smoothing spans all the sites, and gives a plane."""
    return Ladder.stride * math.ceil(math.log(sites ** (4 / p) / TrialFits.weakest, Ladder.ratio) / Ladder.stride + 0.3)


@dataclass
class Search:
    """The score of each λ that was tried. The candidates are the rungs of a logarithmic ladder."""

    trials: Trials
    subsets: list[int]  # of the sites, on each of which a trial is fitted
    last: int
    may_interpolate: bool
    psi: dict[float, list[Array]] = field(default_factory=dict)  # of each candidate that was tried, by its rung
    scores: dict[float, float] = field(default_factory=dict)
    plain: float = math.inf  # the error at λ = 0

    def lam(self, rung: float) -> float:
        return float(TrialFits.weakest * Ladder.ratio**rung / self.trials.terms.strength)

    def _try(self, rung: float, scorer: Scorer) -> None:
        self.psi[rung] = self.trials.fit(self.lam(rung), self.subsets, "search")
        self.scores[rung] = scorer(self.psi[rung], True)

    @property
    def best(self) -> float:
        """The strongest λ among those that score best."""
        return min(self.scores, key=lambda rung: (float(f"{self.scores[rung]:.9g}"), -rung))

    def stride(self, scorer: Scorer) -> None:
        """Cross the ladder from strong to weak in long strides, until the score rises."""
        self.plain = scorer(self.trials.fit(0, self.subsets, "search"), False)
        for rung in range(self.last, -1, -Ladder.stride):
            self._try(rung, scorer)
            least = self.scores[self.best]
            is_rising = least < self.plain and self.scores[rung] > Ladder.rising * least
            if is_rising and TrialFits.weakest * Ladder.ratio**rung < Ladder.not_yet_rising:
                break

    def fill_in(self, scorer: Scorer) -> None:
        while untried := {self.best - 1, self.best + 1} & set(range(self.last + 1)) - self.scores.keys():
            self._try(max(untried), scorer)
        # A steep curve is lopsided, so a parabola through such long steps misses: halve the one towards its lowest
        # point. On a shallow curve that would chase the noise.
        best = self.best
        is_steep = max(self.scores.get(best + step, 0) for step in (-1, 1)) > Ladder.steep * self.scores[best]
        if is_steep and best % 1 == 0 and abs(self._lowest_rung() - best) >= 0.2 and not self.interpolates:
            self._try(best + math.copysign(0.5, self._lowest_rung() - best), scorer)

    def score_again(self, scorer: Scorer) -> None:
        """Score the same fits by another surface through them."""
        self.plain = scorer(self.trials.fit(0, self.subsets, "search"), False)
        self.scores = {rung: scorer(psi, True) for rung, psi in self.psi.items()}
        self.fill_in(scorer)

    @property
    def interpolates(self) -> bool:
        return self.may_interpolate and self.plain <= self.scores[self.best]

    def _lowest_rung(self) -> float:
        """Return the lowest point, in rungs, of the parabola through the best candidate and its neighbours."""
        rungs = sorted(self.scores)
        index = rungs.index(self.best)
        if not 0 < index < len(rungs) - 1:
            return self.best
        weaker, best, stronger = rungs[index - 1 : index + 2]
        falling = (self.scores[best] - self.scores[weaker]) / (best - weaker)
        rising = (self.scores[stronger] - self.scores[best]) / (stronger - best)
        if rising - falling <= 1e-9 * self.scores[best]:
            return best
        return round(8 * (weaker + best - falling * (stronger - weaker) / (rising - falling))) / 16

    def chosen(self) -> float:
        """Return the best λ, which may lie between two rungs."""
        return 0.0 if self.interpolates else self.lam(self._lowest_rung())

    def curve(self) -> ValidationCurve:
        rungs = sorted(self.scores)
        return ValidationCurve([0.0, *map(self.lam, rungs)], [self.plain, *(self.scores[rung] for rung in rungs)])
