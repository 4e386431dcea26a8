"""The losses at one site, each as (value, derivative, bound on the second derivative) per unit of weight."""

import numpy as np

from dtl_dist.numerics.jit.compiled import Array, inlined, kernel

SQUARED, ABSOLUTE, EXPONENTIAL = range(3)
LOSS_CODES = {"squared": SQUARED, "absolute": ABSOLUTE, "exponential": EXPONENTIAL}
# Exponential loss falls for ever where the classes are pure, so margins stop here: a probability of 0.9997.
LARGEST_MARGIN = 4.0

Terms = tuple[float, float, float]


@inlined
def squared(psi: float, target: float) -> Terms:
    return (psi - target) ** 2, 2 * (psi - target), 2.0


@inlined
def exponential(psi: float, mean_label: float) -> Terms:
    """Return the terms of exponential loss, at a site whose labels ±1 have this mean."""
    growth = np.exp(psi)
    positive = 0.5 * (1 + mean_label) / growth
    negative = 0.5 * (1 - mean_label) * growth
    return positive + negative, negative - positive, positive + negative


@inlined
def absolute(psi: float, targets: Array, shares: Array, start: int, stop: int, width: float) -> Terms:
    """Return the terms of absolute loss over a site's rows.

    The kink is rounded over ``width``: on a true kink, Adam never stops chattering.
    """
    value = slope = 0.0
    for row in range(start, stop):
        value += shares[row] * abs(psi - targets[row])
        slope += shares[row] * min(max((psi - targets[row]) / width, -1.0), 1.0)
    return value, slope, 1 / width


@kernel
def loss_values(loss: int, psi: Array, target: Array, starts: Array, shares: Array, out: Array) -> None:
    """Fill in each site's loss per unit of weight."""
    for i in range(len(psi)):
        if loss == SQUARED:
            out[i] = squared(psi[i], target[i])[0]
        elif loss == EXPONENTIAL:
            out[i] = exponential(psi[i], target[i])[0]
        else:
            out[i] = absolute(psi[i], target, shares, starts[i], starts[i + 1], 1.0)[0]
