"""The parameters that estimators, flags and pipeline keys share."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from dtl_dist.errors import InputError, suggestion

LOSSES = {False: ("squared", "absolute"), True: ("exponential", "squared")}
NOT_IN_THE_MODEL = ("device", "n_jobs", "overwrite", "resume")


def _option(default: Any, kind: type | tuple[str, ...], text: str) -> Any:
    return field(default=default, metadata={"kind": kind, "help": text})


@dataclass(frozen=True)
class Settings:
    classify: bool = _option(False, bool, "the target is a class label")
    lam: float | str = _option("auto", float, "weight of the curvature penalty; 0 interpolates (default: auto)")
    loss: str = _option(None, ("squared", "absolute", "exponential"), "default: squared; exponential to classify")
    curvature: str = _option("weighted", ("weighted", "paper"), "the penalty (default: weighted)")
    rescale: bool = _option(False, bool, "divide each feature by its range first")
    duplicates: str = _option("all", ("all", "first", "last", "min", "max", "error"), "rows kept at a repeated site")
    outside: str = _option("nearest", ("nearest", "observed", "nan"), "the prediction outside the hull")
    max_edge: float | None = _option(None, float, "predict NaN in simplices with a longer edge")
    max_iter: int | None = _option(None, int, "most Adam steps on each level")
    tol: float | None = _option(None, float, "stop when the RMS step is below this many noise scales")
    learning_rate: float | None = _option(None, float, "Adam's first step size, in noise scales")
    tile_size: int | None = _option(None, int, "most points a tile should hold")
    device: str = _option("cpu", ("cpu", "gpu", "auto"), "where to fit and predict (default: cpu)")
    n_jobs: int | None = _option(None, int, "threads when there is no cluster (default: all cores)")
    overwrite: bool = _option(False, bool, "replace an existing store")
    resume: bool = _option(False, bool, "go on with an interrupted run")

    def __post_init__(self) -> None:
        if self.loss is None:
            object.__setattr__(self, "loss", LOSSES[bool(self.classify)][0])
        for option in fields(self):
            value = getattr(self, option.name)
            if not (value is None and option.default is None):
                object.__setattr__(self, option.name, _checked(option.name, value, option.metadata["kind"]))
        if self.loss not in LOSSES[self.classify]:
            task = "classification" if self.classify else "regression"
            raise InputError(f"loss={self.loss!r} is not for {task}; choose from {', '.join(LOSSES[self.classify])}")
        if self.classify and self.duplicates in ("min", "max"):
            raise InputError(f"duplicates={self.duplicates!r} has no meaning for class labels")
        if self.overwrite and self.resume:
            raise InputError("overwrite and resume exclude each other")

    @classmethod
    def of(cls, options: dict[str, Any]) -> Settings:
        """From those of the options that are settings."""
        return cls(**{option.name: options[option.name] for option in fields(cls) if option.name in options})

    def record(self) -> dict[str, Any]:
        """What determines the stored model."""
        return {name: value for name, value in asdict(self).items() if name not in NOT_IN_THE_MODEL}


def _checked(name: str, value: Any, kind: type | tuple[str, ...]) -> Any:
    if isinstance(kind, tuple):
        if not isinstance(value, str) or value not in kind:
            raise InputError(f"{name}={value!r} is not known; {suggestion(value, kind)}")
        return value
    if kind is bool:
        if isinstance(value, str) or value not in (True, False):
            raise InputError(f"{name} must be true or false, not {value!r}")
        return bool(value)
    if name == "lam" and isinstance(value, str) and value == "auto":
        return value
    is_number = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
    if is_number and math.isfinite(value):
        allowed = value >= 0 if name in ("lam", "tol") else value != 0 if name == "n_jobs" else value > 0
        if allowed:
            return kind(value)
    wanted = {"lam": '"auto" or a number that is not negative', "tol": "a number that is not negative"}
    raise InputError(f"{name} must be {wanted.get(name, f'a positive {kind.__name__}')}, not {value!r}")
