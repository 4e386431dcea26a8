"""The Delaunay Triangulation Learner on Dask. Names outside ``__all__`` are private."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use: `dtl --help` and Dask workers should not pay for scikit-learn.
_HOMES = {
    "DTLClassifier": "estimators",
    "DTLRegressor": "estimators",
    "LinearNDInterpolator": "interpolate",
    "griddata": "interpolate",
    "load": "estimators",
    "run_pipeline": "pipeline",
    "triangulate": "mesh",
}
__all__ = [
    "DTLClassifier",
    "DTLRegressor",
    "LinearNDInterpolator",
    "griddata",
    "load",
    "plot",
    "run_pipeline",
    "triangulate",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
