"""The numbers that ``DASK_DTL__`` variables, or Dask's configuration, may set."""

from numbers import Real

import dask.config

from dtl_dist.errors import InputError

_NAMES = ("checkpoint-seconds", "most-grid-cells", "most-line-vertices")


def checkpoint_seconds() -> float:
    """Return how much work a job may lose when it is killed."""
    return given_numbers().get("checkpoint-seconds", 60)


def given_numbers() -> dict[str, float]:
    """Return those that are set, by name."""
    found = {name: dask.config.get(f"dtl.{name}", None) for name in _NAMES}
    for name, value in found.items():
        if value is not None and not (isinstance(value, Real) and float(value) >= 0):
            raise InputError(f"DASK_DTL__{name.upper().replace('-', '_')} must be a number, 0 or more, not {value!r}")
    return {name: value for name, value in found.items() if value is not None}
