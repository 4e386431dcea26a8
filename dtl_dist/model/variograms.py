"""A model's learnt variograms, told in the data's own units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dtl_dist.model.header import Header
from dtl_dist.numerics.kriging.located import lengths
from dtl_dist.numerics.kriging.surface import FieldScale, LearntSurface
from dtl_dist.numerics.kriging.wide import WideField, WideSurface


@dataclass(frozen=True)
class Described:
    """This describes one target's variogram. A range is where it reaches half its sill."""

    target: str
    noise: float  # the standard deviation of a reading of usual weight about the field
    sill: float  # the variance of the field, without that noise
    mean: float
    ranges: list[float]  # along each feature, in its own unit
    range: float | None  # the longest; None where the features were scaled differently, and so share no unit
    direction: float | None  # of that, in degrees from the first feature towards the second; None if there is none
    ratio: float  # of the longest range to the shortest

    def text(self, header: Header) -> str:
        """Say it in one line."""

        def quantity(value: float, name: str) -> str:
            return f"{value:.3g} {header.units.get(name, '')}".rstrip()

        names = header.features
        if self.range is None:
            ranges = "range " + " and ".join(
                f"{quantity(r, x)} along {x}" for r, x in zip(self.ranges, names, strict=True)
            )
        else:
            ranges = f"range {quantity(self.range, names[0])}"
        direction = "no direction"
        if self.direction is not None:
            direction = f"direction {self.direction:.0f}° from {names[0]} towards {names[1]}, ratio {self.ratio:.2g}"
        return f"{self.target}: {ranges}, noise {quantity(self.noise, self.target)}, {direction}"


def surface_of(header: Header, field: int) -> tuple[LearntSurface, FieldScale]:
    """Return the surface that a field belongs to, and its scale."""
    surface = next(each for each in header.fit.surfaces if field in each.fields)
    return surface, surface.scales[surface.fields.index(field)]


def _describe(header: Header, units: list[float], field: int) -> Described:
    surface, scale = surface_of(header, field)
    variogram = surface.variogram
    assert variogram.range is not None
    length = variogram.range * surface.spacing
    ranges = length * np.array(units) / lengths(variogram.stretched(np.eye(len(units))))
    longest = length * math.sqrt(variogram.ratio) * units[0] if len(set(units)) == 1 else None
    direction = None
    if variogram.ratio != 1:
        turned = math.atan2(units[1] * math.sin(variogram.angle), units[0] * math.cos(variogram.angle))
        direction = math.degrees(turned)
    noise = math.sqrt(variogram.nugget * scale.factor + scale.repeat_variance)
    sill = variogram.sill * scale.factor
    return Described(
        header.fit.targets[field], noise, sill, scale.mean, ranges.tolist(), longest, direction, variogram.ratio
    )


def _describe_wide(target: str, surface: WideSurface, field: WideField) -> Described:
    variogram, scales = surface.variogram, surface.scales
    noise = math.sqrt(variogram.nugget * field.factor * (field.floor + field.gain) + field.constant)
    return Described(target, noise, variogram.sill * field.factor, field.mean, scales, None, None, 1.0)


def describe(header: Header, units: list[float]) -> list[Described]:
    """Describe each target's variogram, if the model has them. The mesh's coordinates are in these ``units``."""
    fit = header.fit
    if fit.wide:
        found = {field: (each, own) for each in fit.wide for field, own in zip(each.fields, each.trends, strict=True)}
        return [_describe_wide(target, *found[field]) for field, target in enumerate(fit.targets)]
    return [_describe(header, units, field) for field in range(header.fit.fields if header.fit.surfaces else 0)]
