"""What the held-out sites say of a finished choice: its errors, its probabilities, and its bars at new groups."""

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.model.header import HeldOut
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.bend import Curving, FieldValues
from dtl_dist.numerics.kriging.patches import NOISIEST, SiteValues
from dtl_dist.numerics.kriging.surface import LearntSurface
from dtl_dist.numerics.kriging.wide.surface import Patched, WideSurface
from dtl_dist.numerics.learning.calibration import Apart, for_new_groups
from dtl_dist.numerics.learning.folds import Fold
from dtl_dist.numerics.learning.temperature import learn_temperature
from dtl_dist.numerics.sampling import lowest, number_ranks
from dtl_dist.numerics.weights import noise_of, usual_weight
from dtl_dist.stages.choosing.trial import Trials
from dtl_dist.stages.choosing.tuning import Rivalry


@dataclass(frozen=True)
class Scoring:
    """Predicts the sites of some folds as the model would."""

    trials: Trials
    readings: SiteValues  # at the trials' sites, in noise units
    folds: list[Fold]
    lam: float
    curving: Curving | None

    def _kept(self, fold: Fold) -> SiteValues:
        readings = self.readings
        noise = None if readings.noise is None else readings.noise[fold.kept]
        return SiteValues(readings.values[fold.kept], readings.means, noise)

    @cached_property
    def _predictions(self) -> dict[int, Array]:
        """For each fold's number."""
        fits = self.trials.fit(self.lam, [fold.subset for fold in self.folds], "search")
        found = {}
        for number, (fold, psi) in enumerate(zip(self.folds, fits, strict=True)):
            found[number] = fold.flat(psi)
            if self.curving is not None:
                fields = FieldValues(SiteValues(psi[fold.kept], self.readings.means), self._kept(fold))
                found[number] += fold.padded(self.curving.bend(fold.graph, fields, fold.inside))
        return found

    def _of_kind(self, is_apart: bool) -> dict[int, Fold]:
        return {number: fold for number, fold in enumerate(self.folds) if self.trials.is_apart(fold) == is_apart}

    def _errors(self, folds: dict[int, Fold]) -> Array:
        predictions = np.concatenate([self._predictions[number] for number in folds])
        return self.trials.site_errors(list(folds.values()), predictions, self.lam > 0)

    def held_out(self) -> HeldOut | None:
        """Return the mean losses, in noise units."""
        among, apart = self._of_kind(False), self._of_kind(True)
        if not among:
            return None
        errors = self._errors(among)
        flat = np.concatenate([fold.flat(self.trials.observed) for fold in among.values()])
        linear_error = float(self.trials.site_errors(list(among.values()), flat, False).mean())
        at_new_groups = float(self._errors(apart).mean()) if apart else None
        return HeldOut("mean loss", float(errors.mean()), linear_error, len(errors), at_new_groups)

    def temperature(self) -> float | None:
        """Learn it at new groups if there are any, as a query may be of one."""
        if not (folds := self._of_kind(True) or self._of_kind(False)):
            return None
        held = np.concatenate([fold.held for fold in folds.values()])
        observations = self.trials.observations
        margins = np.concatenate([self._predictions[number] for number in folds])
        return learn_temperature(margins, observations.value[held, 0], observations.weight[held, 0])

    def with_new_groups(self, surface: LearntSurface) -> LearntSurface:
        """Widen a surface's bars until they cover the sites whose groups were held out."""
        among, apart = self._of_kind(False), self._of_kind(True)
        unit = float(self.trials.objective.noise[0])
        first = replace(surface, fields=surface.fields[:1], scales=surface.scales[:1])
        factor = first.scales[0].factor

        def sites_of(fold: Fold) -> SiteValues:
            kept = self._kept(fold)
            return SiteValues((kept.values - kept.means) * unit, np.zeros(1), kept.noise)

        def unknown(folds: dict[int, Fold]) -> Array:
            return np.concatenate(
                [[], *(first.unknown(each.graph, sites_of(each), each.inside) for each in folds.values())]
            )

        if not (factor and all(sum(len(fold.inside.queries) for fold in kind.values()) for kind in (among, apart))):
            return surface
        squares, variances = [], []
        for number, fold in apart.items():
            errors = (self._predictions[number] - self.readings.values[fold.held])[: len(fold.inside.queries), 0]
            squares.append((unit * errors) ** 2 / factor)
            variances.append(
                first.variances(fold.graph, FieldValues(sites_of(fold), sites_of(fold)), fold.inside)[:, 0] / factor
            )
        held = np.concatenate([fold.held[: len(fold.inside.queries)] for fold in apart.values()])
        groups = np.asarray(self.trials.groups)[held]
        sites = Apart(np.concatenate(squares), np.concatenate(variances), unknown(apart), groups)
        return replace(surface, new_groups=for_new_groups(sites, unknown(among)))

    def gain_without_a_mesh(self, rival: WideSurface) -> float:
        """Return the share of the first field's RMSE that this surface takes away, if that is clear; and else 0."""
        trials = self.trials
        points, values = trials.points * trials.terms.scale, trials.observations.value[:, 0, :1]
        weights = trials.observations.by_field[:, 0, 0]
        noise = noise_of(weights, usual_weight(weights))
        rival = replace(rival, fields=[0], trends=rival.trends[:1])
        ours, theirs = [], []
        for number, fold in enumerate(self.folds):
            kept = fold.kept[noise[fold.kept] < NOISIEST]
            rows = lowest(number_ranks(fold.held), Rivalry.most_scored // len(self.folds))
            found = Patched.of(rival, points[kept], values[kept], noise[kept]).at(points[fold.held[rows]]).values
            roots = np.minimum(1 / noise[fold.held[rows], None], 1) ** 0.5
            truth = self.readings.values[fold.held[rows], :1]
            ours.append(np.abs(self._predictions[number][rows, :1] - truth) * roots)
            theirs.append(np.abs(trials.objective.normalised(found) - truth) * roots)
        mine, other = np.concatenate([np.zeros((1, 1)), *ours]), np.concatenate([np.zeros((1, 1)), *theirs])
        is_clear = (mine - other).mean() > 2 * (mine - other).std() / np.sqrt(len(mine))
        ratio = float(np.sqrt(np.mean(other**2) / np.mean(mine**2))) if is_clear else 1.0
        return 1 - ratio if ratio < Rivalry.clearly else 0.0
