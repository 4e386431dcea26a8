"""Temperature scaling (Guo and others 2017): one factor of the margins, which leaves the likeliest class as it is."""

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning.tuning import Temperature
from dtl_dist.numerics.sampling import lowest, number_ranks


def _each_class(margins: Array) -> Array:
    return np.hstack([-margins, margins]) if margins.shape[1] == 1 else margins


def log_probabilities(margins: Array, temperature: float) -> Array:
    """Turn margins (queries, classes), or one column for two classes, into (queries, classes) by the softmax."""
    scores = _each_class(margins) / temperature
    scores = scores - scores.max(axis=1, keepdims=True)
    return np.asarray(scores - np.log(np.exp(scores).sum(axis=1, keepdims=True)))


def learn_temperature(margins: Array, labels: Array, weights: Array) -> float:
    """Find the temperature of least log-loss at some held-out sites, whose ``labels`` are means of ±1."""
    some = lowest(number_ranks(np.arange(len(margins))), Temperature.most_sites)
    shares = (_each_class(labels[some]) + 1) / 2
    # By Laplace's rule, as in Platt (1999): if no site is wrong, that does not make the next one certain.
    shares = (len(some) * shares + 1) / (len(some) + shares.shape[1]) * weights[some, None]
    losses = [-(shares * log_probabilities(margins[some], 1 / each)).sum() for each in Temperature.tried]
    return float(1 / Temperature.tried[np.argmin([float(f"{loss:.9g}") for loss in losses])])
