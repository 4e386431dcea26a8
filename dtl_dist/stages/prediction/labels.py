"""What a grid's bands and axes are called, with their units, as the CF conventions have it."""

import json
import re

from dtl_dist.io.writing.rasters import Attributes, Variable
from dtl_dist.model.header import Header
from dtl_dist.stages.prediction import outputs
from dtl_dist.stages.prediction.grids.grid import Grid
from dtl_dist.stages.prediction.quantities import Column, gives_classes

CONVENTIONS = "CF-1.8"
_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


def _measured(header: Header, name: str) -> Attributes:
    return {"long_name": name} | header.meaning(name).as_attributes()


def _map_attributes(header: Header, crs: str | None) -> list[Attributes]:
    """Return the attributes of east and north, if the features are a map."""
    if crs is None:
        from dtl_dist.io.geo.axes import axes_by_name

        named = axes_by_name(header.features)
        return [dict(each) for each in _DEGREES] if named and named.in_degrees else []
    from pyproj import CRS

    from dtl_dist.io.geo.crs import horizontal, turn_of, unit_of

    plane = horizontal(CRS(crs))
    if turn_of(plane) not in (None, 360):  # CF has no names for longitudes in grads
        return [{"units": unit_of(plane).name} for _ in "xy"]
    if plane.is_geographic and not plane.is_derived:
        return [dict(each) for each in _DEGREES]
    if plane.is_geographic:
        return [{"standard_name": f"grid_{word}", "units": "degrees"} for word in ("longitude", "latitude")]
    return [{"standard_name": f"projection_{axis}_coordinate", "units": unit_of(plane).symbol} for axis in "xy"]


def axes_of(header: Header, crs: str | None, order: list[int], is_moved: bool) -> list[Variable]:
    """Describe each axis of a grid. ``is_moved`` says that the map is in another system than the input was."""
    axes = [Variable(name, _measured(header, name)) for name in header.features]
    if len(axes) > 1:
        on_map = (header.axes.east, header.axes.north) if header.axes else (0, 1)
        for j, attributes, word in zip(on_map, _map_attributes(header, crs), "xy", strict=False):
            name = {"longitude": "lon", "latitude": "lat"}.get(attributes.get("standard_name", ""), word)
            name = name if is_moved else header.features[j]
            axes[j] = Variable(name, {"long_name": name, "axis": word.upper()} | attributes)
    for axis in axes:
        if re.search(r"\bsince\b", str(axis.attributes.get("units"))):
            axis.attributes |= {"standard_name": "time", "axis": "T"}
        elif "positive" in axis.attributes and len(axes) > 2:
            axis.attributes["axis"] = "Z"
    axes = [axes[j] for j in order]
    for axis, word in zip(axes, "XY" if len(axes) == 2 else "", strict=False):
        axis.attributes.setdefault("axis", word)
    return axes


def bands_of(header: Header, columns: list[Column]) -> list[Variable]:
    targets = header.fit.targets
    if gives_classes(header, columns):
        labels: Attributes = {"long_name": targets[0]}
        if not outputs.has_numeric_labels(header):
            labels["classes"] = json.dumps(outputs.class_values(header))
        chances = [Variable(name, {"units": "1"}) for name in outputs.class_names(header)]
        return [Variable("prediction", labels, targets[0]), *chances]
    bands = []
    for column in columns:
        name = column.name
        target = targets[0 if header.fit.classes else column.field]
        if column.quantity == "prediction":
            bands.append(Variable(name, _measured(header, target), target))
        else:
            unit = header.units.get(target, "").partition(" since ")[0] if column.has_unit else ""
            bands.append(
                Variable(name, {"long_name": f"{column.quantity} of {target}"} | ({"units": unit} if unit else {}))
            )
    return bands


def variables_of(header: Header, grid: Grid, columns: list[Column]) -> tuple[list[Variable], list[Variable]]:
    """Return the axes and the bands, under distinct names that a store can hold."""
    is_moved = header.input_crs is not None
    if grid.to_model is not None and grid.crs is not None and header.crs is not None:
        from pyproj import CRS

        kinds = {
            (each.is_geographic, each.is_geographic and each.is_derived) for each in map(CRS, (grid.crs, header.crs))
        }
        is_moved |= len(kinds) > 1
    axes = axes_of(header, grid.crs, grid.features, is_moved)
    bands = bands_of(header, columns)
    names: list[str] = []
    for variable in [*(axes[grid.features.index(j)] for j in range(len(axes))), *bands]:
        variable.name = outputs.safe_name(variable.name, names)
        names.append(variable.name)
    return axes, bands
