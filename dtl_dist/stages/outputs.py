"""From sampled values of Ψ to what a model predicts."""

from typing import Any

import numpy as np

from dtl_dist.compiled import Array


def probabilities(scores: Array, header: dict[str, Any]) -> Array:
    """(queries, classes), each row summing to 1. A score is half the log-odds, or else the mean of labels ±1."""
    log_odds = header["parameters"]["loss"] == "exponential" and header["lam"] > 0
    each = 1 / (1 + np.exp(-2 * scores)) if log_odds else np.clip(0.5 + 0.5 * scores, 0, 1)
    if scores.shape[1] == 1:
        return np.hstack([1 - each, each])
    each = each + 1e-12  # a site may have every score at -1 or below
    return each / each.sum(axis=1, keepdims=True)


def labels(scores: Array, classes: Array) -> Array:
    """The likeliest class. Where there is no score, NaN for numeric labels and None for others."""
    best = classes[(scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(axis=1)]
    missing = np.isnan(scores[:, 0])
    if not missing.any():
        return best
    return np.where(missing, np.nan, best) if classes.dtype.kind in "iuf" else np.where(missing, None, best.astype(object))
