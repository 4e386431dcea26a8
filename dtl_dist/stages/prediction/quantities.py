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
    quantity: str  # in words, such as "prediction" or "standard deviation"
    field: int = 0
    has_unit: bool = False  # whether it is in the unit of the target


def _of_each_field(header: Header, name: str, quantity: str, has_unit: bool = False) -> list[Column]:
    if header.fit.fields == 1:
        return [Column(name, quantity, 0, has_unit)]
    fields = header.fit.classes.values if header.fit.classes else header.fit.targets
    return [Column(f"{name}_{each}", quantity, field, has_unit) for field, each in enumerate(fields)]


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
        bars = _of_each_field(header, "std", "standard deviation", has_unit=True) if self.asked.std else []
        return _of_each_field(header, "prediction", "prediction", has_unit=True) + bars

    def of(self, found: Evaluated) -> Array:
        return np.hstack([found.values, found.std]) if self.asked.std else found.values


class Gradients(Quantity):
    """The slopes of each field in turn: along the features, and then along any covariates."""

    asked = Asked(gradients=True, uses_values=False)

    def columns(self, header: Header) -> list[Column]:
        slopes, names = _of_each_field(header, "slope", "slope"), header.features + header.covariates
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


def gives_classes(header: Header, columns: list[Column]) -> bool:
    """Tell whether the columns are a classifier's margins, which output turns into a class and probabilities."""
    return header.kind == "classifier" and columns[0].quantity == "prediction"
