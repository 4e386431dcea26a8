"""From the values of Ψ at queries to what a model predicts, and the names that output gives to that."""

import re
from collections.abc import Container

import numpy as np

from dtl_dist.model.header import Header
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning.temperature import log_probabilities
from dtl_dist.numerics.objective.objective import probability


def class_labels(header: Header) -> Array:
    return header.fit.classes.labels() if header.fit.classes else np.empty(0)


def has_numeric_labels(header: Header) -> bool:
    return class_labels(header).dtype.kind in "iufb"


def class_values(header: Header) -> list[bool | int | float | str]:
    return header.fit.classes.values if header.fit.classes else []


def probabilities(scores: Array, header: Header) -> Array:
    """Turn scores into probabilities (queries, classes), each row summing to 1."""
    if header.fit.temperature is not None:
        return np.asarray(np.exp(log_probabilities(scores, header.fit.temperature)))
    each = probability(scores, header.settings.loss == "exponential" and header.fit.lam > 0)
    if scores.shape[1] == 1:
        return np.hstack([1 - each, each])
    each = each + 1e-12 / (1 + np.exp(-scores))  # keeps the order where probabilities were clipped
    return each / each.sum(axis=1, keepdims=True)


def likeliest(scores: Array) -> Array:
    return (scores[:, 0] > 0).astype(np.int64) if scores.shape[1] == 1 else scores.argmax(axis=1)


def labels(scores: Array, classes: Array) -> Array:
    """Return the likeliest class. Where there is no score, NaN for numeric labels and None for others."""
    best = classes[likeliest(scores)]
    missing = np.isnan(scores[:, 0])
    if missing.any():
        best = best.astype(float if classes.dtype.kind in "iuf" else object)
        best[missing] = np.nan if best.dtype == float else None
    return best


def class_names(header: Header) -> list[str]:
    return [f"probability_{label}" for label in class_values(header)]


def safe_name(name: str, taken: Container[str]) -> str:
    """Return a name that can be a folder in a store or a NetCDF variable, and is not yet taken."""
    name = re.sub(r"^__|^[^\w]|[/\\\x00-\x1f]|\s$", "_", name) or "column"
    while name in taken or name == "zarr.json":
        name += "_"
    return name
