"""What is doubtful about some predictions, counted wherever they are made, and worded once."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np

from dtl_dist.errors import DataWarning
from dtl_dist.jit.compiled import Array
from dtl_dist.model.drift import Drift
from dtl_dist.model.header import Header

# Times the range of a covariate in the fit. A summit above all stations is within it; feet for metres seldom are.
_FAR = 1.0


@dataclass(frozen=True)
class FarValues:
    """The values of one covariate that are far beyond those of the fit."""

    count: int
    least: float
    most: float

    def __add__(self, other: FarValues) -> FarValues:
        return FarValues(self.count + other.count, min(self.least, other.least), max(self.most, other.most))


@dataclass(frozen=True)
class Cautions:
    """Counts of queries. Their sum does not depend on how the queries are shared out."""

    outside: int = 0  # the hull
    limited: int = 0  # moved by more than their error bar, by a limit that the user did not set
    far: dict[str, FarValues] = field(default_factory=dict)  # by covariate

    def __add__(self, other: Cautions) -> Cautions:
        both = {name: self.far[name] + other.far[name] for name in self.far.keys() & other.far.keys()}
        return Cautions(self.outside + other.outside, self.limited + other.limited, self.far | other.far | both)

    def messages(self, header: Header, what: str) -> list[str]:
        """Word the warnings about these "cells" or "queries". Those outside the hull get none."""
        messages = []
        for name, low, high in zip(header.covariates, *header.drift.span, strict=True) if header.drift else ():
            if far := self.far.get(name):
                messages.append(
                    f"at {far.count:,} {what}, {name!r} runs from {far.least:.6g} to {far.most:.6g}, far beyond the "
                    f"{low:.6g} to {high:.6g} of the fit. Check its unit and its nodata value; if they are right, "
                    "the slope may not hold so far"
                )
        if self.limited:
            messages.append(
                f"{self.limited:,} {what} are held at 0, as all the readings have one sign, though the surface passes "
                "0 there by more than its error bar. Fit with --value-range none to let it, or with a range such as "
                "0,inf to keep the limit without this warning (value_range in Python)"
            )
        return messages

    def warn(self, header: Header, what: str) -> None:
        """Give those warnings."""
        for message in self.messages(header, what):
            warnings.warn(message, DataWarning, stacklevel=4)

    def warn_from_task(self, header: Header, what: str) -> None:
        """Give them from a task of a lazy result, which may be on a worker."""
        for message in self.messages(header, f"{what} of one chunk"):
            from distributed import warn  # which reaches the client, and elsewhere is Python's own

            warn(message, DataWarning)


def far_values(drift: Drift, covariates: Array) -> dict[str, FarValues]:
    """Find the covariates of some queries (queries, covariates) that are far beyond those of the fit."""
    found = {}
    for name, values, low, high in zip(drift.names, covariates.T, *drift.span, strict=True):
        far = values[np.abs(values - np.clip(values, low, high)) > _FAR * (high - low)]
        if len(far):
            found[name] = FarValues(len(far), float(far.min()), float(far.max()))
    return found
