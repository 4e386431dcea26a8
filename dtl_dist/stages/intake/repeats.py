"""The rows of a repeated site as one observation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.observations import Observations, observe, observe_with_blanks
from dtl_dist.settings import Settings
from dtl_dist.stages.intake.survey import Survey
from dtl_dist.store.bundles import Bundle


@dataclass(frozen=True)
class RowReducer:
    """Turns the user's rows into observations, by the ``duplicates`` policy."""

    policy: str = "all"
    absolute: bool = False
    has_blanks: bool = False

    @classmethod
    def of(cls, settings: Settings, survey: Survey) -> RowReducer:
        return cls(settings.duplicates, settings.loss == "absolute", survey.has_blanks)

    def __call__(self, rows: Bundle, order: Array, starts: Array) -> Observations | None:
        if self.policy == "error" and len(starts) <= len(order):
            site = int(np.argmax(np.diff(starts)))
            raise InputError(
                f"the site {rows['X'][order[starts[site]]].tolist()} is repeated in "
                f"{starts[site + 1] - starts[site]} rows, and duplicates='error'"
            )
        if "y" not in rows:
            return None
        reduce = observe_with_blanks if self.has_blanks else observe
        observations = reduce(rows["y"], rows.get("weight"), order, starts, self.policy, self.absolute)
        return replace(observations, role=rows["role"][order[starts[:-1]]]) if "role" in rows else observations
