"""Choose one coordinate operation for a whole area.

Left alone, PROJ picks one for each point from those whose grids are installed. A surface then jumps where the
choice changes, and two workers may disagree.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from pyproj.transformer import AreaOfInterest, TransformerGroup

from dtl_dist.errors import InputError, warn
from dtl_dist.io.geo import crs as systems
from dtl_dist.io.geo.axes import Operation
from dtl_dist.numerics.jit.compiled import Array

_POOR_METRES = 5.0  # the datums that are taken to equal WGS 84, such as NAD83, are registered at up to 4
_FINE_METRES = 1.0  # no missing grid is worth a warning below this
_UNDECIDED = "unavailable until"  # how pyproj's definition of several candidates begins


def _planes(source: CRS, target: CRS) -> tuple[CRS, CRS]:
    """The horizontal systems, with the shifts that they state unless both are on one datum."""
    if systems.share_datum(source, target):
        return systems.horizontal(source), systems.horizontal(target)
    return systems.with_heights(source, None), systems.with_heights(target, None)


def _name_of(transformer: Transformer) -> str:
    return " + ".join(step for step in transformer.description.split(" + ") if not step.startswith("axis order"))


def _is_guess(transformer: Transformer) -> bool:
    return "Ballpark" in transformer.description


def _likeliest(candidates: Transformer, places: Array) -> Transformer | None:
    """Of those that PROJ picks at the places: one that serves them all, shifts the datum, and is picked most."""
    picked: dict[str, Transformer] = {}
    votes: Counter[str] = Counter()
    for east, north in places.tolist():
        if np.isfinite(candidates.transform(east, north, direction="INVERSE")).all():
            one = candidates.get_last_used_operation()
            picked[one.definition] = one
            votes[one.definition] += 1

    def merit(definition: str) -> tuple[int, bool, int, str]:
        served = np.isfinite(picked[definition].transform(places[:, 0], places[:, 1], direction="INVERSE")[0]).sum()
        return int(served), not _is_guess(picked[definition]), votes[definition], definition

    return picked[max(picked, key=merit)] if picked else None


def _group(source: CRS, target: CRS, places: Array) -> TransformerGroup:
    """All the operations for the area of these places, whether or not their grids are installed."""
    area = None
    with suppress(ProjError, ValueError):
        to_degrees = Transformer.from_crs(systems.horizontal(target), "EPSG:4326", always_xy=True)
        degrees = np.column_stack(to_degrees.transform(*places.T))
        degrees = degrees[np.isfinite(degrees).all(axis=1)]
        degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
        area = AreaOfInterest(*degrees.min(axis=0), *degrees.max(axis=0))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # ours says more
        return TransformerGroup(source, target, always_xy=True, area_of_interest=area)


def _shortcoming(chosen: Transformer, group: TransformerGroup) -> str | None:
    """What a user should know about a poor operation."""
    error = np.inf if _is_guess(chosen) else max(chosen.accuracy, 0)  # a shift that a file states has no figure
    better = [each for each in group.unavailable_operations if each.accuracy <= error / 2 and each.grids]
    # Where the registry itself equates two datums, as NAD83 and WGS 84, a grid would not tell which WGS 84 is meant.
    is_equated = not (_is_guess(chosen) or "helmert" in chosen.definition or "molo" in chosen.definition)
    if error <= _POOR_METRES and (error <= _FINE_METRES or is_equated or not better):
        return None
    message = f"has an accuracy of {error:g} m ({_name_of(chosen)})"
    if _is_guess(chosen):
        message = "shifts no datum, so its accuracy is unknown: places may be hundreds of metres off"
    if not better:
        return message
    grids = " and ".join(grid.short_name for grid in better[0].grids if not grid.available)
    gain = f", which would give {better[0].accuracy:g} m" if better[0].accuracy > 0 else ""
    return f"{message}. PROJ lacks the datum grid {grids}{gain}; install it with projsync, on the workers too"


def _candidates(source: CRS, target: CRS) -> Transformer:
    try:
        return Transformer.from_crs(*_planes(source, target), always_xy=True)
    except ProjError:  # a stated shift may name a grid that is not installed
        return Transformer.from_crs(systems.horizontal(source), systems.horizontal(target), always_xy=True)


def choose_operation(source: CRS, target: CRS, area: Callable[[], Array], where: str) -> Operation:
    """Pick the operation from one system to the other, and warn if it is poor.

    ``area`` gives some places (east, north) in the target system that stand for the data. It is called only if the
    datums differ. ``where`` names the data in messages.
    """
    between = f"from {systems.describe(source)} to {systems.describe(target)}"
    refusal = InputError(
        f"{where}: cannot reproject {between}; if the label is wrong, name the right system with --crs"
    )
    if not all(crs.is_projected or crs.is_geographic for crs in (source, target)):
        raise refusal
    try:
        chosen = _candidates(source, target)
    except ProjError:
        raise refusal from None
    if not systems.share_datum(source, target) or chosen.definition.startswith(_UNDECIDED):
        places = area()
        group = _group(*_planes(source, target), places)
        if chosen.definition.startswith(_UNDECIDED):
            found = _likeliest(chosen, places) or next(iter(group.transformers), None)
            if found is None:
                raise refusal
            chosen = found
        if shortcoming := _shortcoming(chosen, group):
            warn(f"{where}: the operation {between} {shortcoming}")
    accuracy = chosen.accuracy if chosen.accuracy >= 0 else None
    return Operation(source.to_wkt(), chosen.definition, _name_of(chosen), accuracy)
