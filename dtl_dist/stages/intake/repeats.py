"""The rows of a repeated site as one observation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.io.source import Batch
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.observations import Observations, observe, observe_with_blanks
from dtl_dist.settings import Settings
from dtl_dist.store.bundles import Bundle


def as_rows(batch: Batch, classes: Array | None) -> Bundle:
    """Return a batch's arrays. A class's field has 1 in its rows and -1 in the rest, and two classes have one field."""
    y = batch.y
    if classes is not None and y is not None:
        y = np.where(y[:, None] == (classes[1:] if len(classes) == 2 else classes), 1.0, -1.0)
    arrays = {"X": batch.X, "y": y, "weight": batch.weight, "group": batch.groups}
    return {name: array for name, array in arrays.items() if array is not None}


@dataclass(frozen=True)
class RowReducer:
    """Turns the user's rows into observations, by the ``duplicates`` policy."""

    policy: str = "all"
    absolute: bool = False
    has_blanks: bool = False

    @classmethod
    def of(cls, settings: Settings, has_blanks: bool) -> RowReducer:
        return cls(settings.duplicates, settings.loss == "absolute", has_blanks)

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
        if "group" in rows:
            observations.group = np.minimum.reduceat(rows["group"][order], starts[:-1])
        return replace(observations, role=rows["role"][order[starts[:-1]]]) if "role" in rows else observations
