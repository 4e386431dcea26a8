"""The options of each command, from which both the flags and the pipeline keys are made."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields
from typing import Any

from dtl_dist.errors import InputError, suggestion
from dtl_dist.settings import Settings

PLOT_KINDS = ("surface", "mesh", "probabilities", "curvature", "convergence", "validation_curve")
DATASETS = ("terrain", "arctan", "plane", "moons", "circles")
PEERS = ("linear", "tree", "network")


@dataclass(frozen=True)
class Option:
    kind: Any  # a type, or a tuple of choices
    help: str
    many: bool = False
    path: bool = False
    suffixes: tuple[str, ...] = ()
    positive: bool = False

    def convert(self, name: str, value: Any) -> Any:
        """The typed value of a flag's text or a pipeline's entry. Lists may be written with commas."""
        if not self.many:
            return self._one(name, value)
        values = value if isinstance(value, list) else [value]
        if not self.path:
            is_text = [isinstance(v, str) and (self.kind is not str or not isinstance(value, list)) for v in values]
            values = [x for v, text in zip(values, is_text, strict=True) for x in (v.split(",") if text else [v])]
        if not values:
            raise InputError(f"{name} is empty")
        return [self._one(name, item) for item in values]

    def _one(self, name: str, value: Any) -> Any:
        if isinstance(self.kind, tuple):
            if value not in self.kind:
                raise InputError(f"{name}={value!r} is not known; {suggestion(value, self.kind)}")
            return value
        if self.suffixes and os.path.splitext(str(value).rstrip("/"))[1].lower() not in self.suffixes:
            raise InputError(f"{name} must end in {' or '.join(filter(None, self.suffixes))}")
        if value == "auto" and name.endswith("lam"):
            return value
        if isinstance(value, str | int | float) and isinstance(value, bool) == (self.kind is bool):
            try:
                number = float(value) if self.kind is int else None
                if (number is None or number == int(number)) and not (self.positive and not float(value) > 0):
                    return self.kind(value if number is None else number)
            except (ValueError, OverflowError):
                pass
        wanted = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}[self.kind]
        wanted = wanted.replace("a ", "a positive ", self.positive)
        raise InputError(f"{name} must be {wanted}{' or auto' * name.endswith('lam')}, not {value!r}")


def _path(text: str, many: bool = False) -> Option:
    return Option(str, text, many, path=True)


_SETTINGS = {field.name: Option(field.metadata["kind"], field.metadata["help"]) for field in fields(Settings)}


def _settings(*names: str) -> dict[str, Option]:
    return {name: _SETTINGS[name] for name in names}


def _writing(*suffixes: str) -> dict[str, Option]:
    return {"output": Option(str, "where to write", path=True, suffixes=suffixes)} | _settings("overwrite")


_PICTURE = _writing(".png", ".jpg", ".svg", ".pdf")
_READING = {
    "input": _path("files, folders, globs or URLs", many=True),
    "features": Option(str, "the coordinate columns, by name or by number from 0, such as x,y", many=True),
    "classes": Option(int, "the lidar classes to keep, such as 2,9", many=True),
    "delimiter": Option(str, "between the cells of a text file: a character, tab or space"),
    "decimal": Option(str, "the decimal mark of a text file"),
    "encoding": Option(str, "the code page of a text file, such as cp1252"),
    "header": Option(bool, "whether a text file has a row of names"),
    "nodata": Option(float, "values that stand for missing data, such as -9999,1.70141e38", many=True),
    "crs": Option(str, "the input's coordinate system, such as EPSG:32633, in place of what its files say"),
}
_BUILDING = _READING | {"store": _path("the Zarr store to write")}
_MODEL = {"model": _path("a model's store")}
_SAMPLING = _MODEL | _settings("outside", "max_edge", "device", "n_jobs")
_BOUNDS = {
    "bounds": Option(
        float, "all the minima, then all the maxima, in the order of the features: xmin,ymin,xmax,ymax", many=True
    )
}
_TARGET = {"target": Option(str, "the column, or columns, to fit", many=True)}

# For each command, its options, and those that it needs.
COMMANDS: dict[str, tuple[dict[str, Option], tuple[str, ...]]] = {
    "sample": (
        {
            "dataset": Option(DATASETS, "which example"),
            "rows": Option(int, "how many", positive=True),
            "noise": Option(float, "its standard deviation"),
            "seed": Option(int, "of the random numbers"),
        }
        | _writing(".parquet"),
        ("dataset", "rows", "output"),
    ),
    "mesh": (
        _BUILDING | _settings("rescale", "tile_size", "n_jobs", "overwrite", "resume"),
        ("input", "store"),
    ),
    "fit": (
        _BUILDING
        | _TARGET
        | {
            "weight": Option(str, "the column of sample weights"),
            "mesh": _path("a stored mesh or model of the same sites"),
        }
        | _SETTINGS,
        ("input", "store", "target"),
    ),
    "predict": (
        _SAMPLING | _READING | _writing("", ".zarr", ".csv", ".parquet"),
        ("model", "input", "output"),
    ),
    "grid": (
        _SAMPLING
        | _writing("", ".zarr", ".nc", ".tif", ".tiff")
        | {"spacing": Option(float, "the cell size, or one for each feature", many=True, positive=True)}
        | _BOUNDS,
        ("model", "output", "spacing"),
    ),
    "plot": (
        _MODEL | _PICTURE | {"kind": Option(PLOT_KINDS, "one panel (default: all)")} | _BOUNDS,
        ("model", "output"),
    ),
    "export": (_MODEL | _writing(".vtu", ".ply"), ("model", "output")),
    "compare": (
        {
            "models": _path("the models to score", many=True),
            "train": _path("the rows that they were fitted on"),
            "test": _path("rows with the true target"),
            "peers": Option(PEERS, "other learners to fit and score", many=True),
        }
        | _PICTURE,
        ("models", "train", "test", "output"),
    ),
    "info": (_MODEL | {"json": Option(bool, "print JSON")}, ("model",)),
    "check": (_MODEL | _settings("n_jobs"), ("model",)),
}
