"""What can be asked of a model at a query. Each quantity names its columns, and gives (queries, columns) floats."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dtl_dist.model.header import Header
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.stages.prediction.surfaces.interface import Asked, Evaluated


@dataclass(frozen=True)
class Column:
    """One column of a result: some quantity of one field."""

    name: str  # as output calls it
    quantity: str  # such as "prediction" or "std"
    field: int = 0


def _of_each_field(quantity: str, header: Header) -> list[Column]:
    if header.fit.fields == 1:
        return [Column(quantity, quantity)]
    names = header.fit.classes.values if header.fit.classes else header.fit.targets
    return [Column(f"{quantity}_{name}", quantity, field) for field, name in enumerate(names)]


class Quantity(ABC):
    """Something that is worked out from a surface, after any drift."""

    asked: Asked

    @abstractmethod
    def columns(self, header: Header) -> list[Column]:
        """List the columns of the result, in order."""

    @abstractmethod
    def of(self, found: Evaluated) -> Array:
        """Work out the result (queries, columns)."""


class Predictions(Quantity):
    """The value of each field, and then with ``std`` the error bar of each."""

    def __init__(self, std: bool = False) -> None:
        self.asked = Asked(std=std)

    def columns(self, header: Header) -> list[Column]:
        return _of_each_field("prediction", header) + (_of_each_field("std", header) if self.asked.std else [])

    def of(self, found: Evaluated) -> Array:
        return np.hstack([found.values, found.std]) if self.asked.std else found.values


class Gradients(Quantity):
    """The slopes of each field in turn: along the features, and then along any covariates."""

    asked = Asked(gradients=True)

    def columns(self, header: Header) -> list[Column]:
        slopes, names = _of_each_field("slope", header), header.features + header.covariates
        return [Column(f"{each.name}_{name}", "slope", each.field) for each in slopes for name in names]

    def of(self, found: Evaluated) -> Array:
        return found.gradients.reshape(len(found.gradients), -1)


class Containment(Quantity):
    """1 in the hull, and 0 outside."""

    asked = Asked(values=False)

    def columns(self, header: Header) -> list[Column]:
        return [Column("inside", "inside")]

    def of(self, found: Evaluated) -> Array:
        return found.is_inside[:, None].astype(float)
