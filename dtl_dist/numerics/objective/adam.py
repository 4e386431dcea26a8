"""Adam (Kingma and Ba 2015), with a step schedule and a floor under its denominator.

Plain Adam keeps moving each value by about the learning rate, and on a stiff surface that jitter is the
roughness that remains. So to ε is added a multiple of the vertex's own stiffness. Far from the optimum
the step is Adam's; near it, the step becomes one of preconditioned momentum, which is stable and converges.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtl_dist.numerics.jit.compiled import Array, inlined, kernel
from dtl_dist.numerics.objective import losses
from dtl_dist.numerics.objective.losses import EXPONENTIAL, LARGEST_MARGIN, SQUARED

BETA1, BETA2, EPSILON = 0.9, 0.999, 1e-8  # Kingma and Ba's (2015)
_FIRST_STEP = 0.65  # of its length: with no momentum yet, a whole one would turn the roughest error over, not damp it
_WARM_UP = 6  # steps, which are damped: about as many as the momentum remembers


class AdamStep(NamedTuple):
    """The numbers of one step. The update is ``gain * m / (sqrt(v) * spread + epsilon + floor * stiffness)``."""

    gain: float
    spread: float
    epsilon: float
    floor: float
    momentum: float  # β₁


@dataclass(frozen=True)
class Schedule:
    """The steps of one level. The logarithm of the learning rate falls along a cosine."""

    steps: int
    rate: float
    last_rate: float  # as a fraction of the first; 0 would pass any stopping test
    longest_step: float  # the largest step, in Jacobi steps; momentum is stable below 2(1 + β₁)/(1 - β₁)
    momentum: float = BETA1

    def rate_at(self, step: int) -> float:
        cosine = 0.5 + 0.5 * math.cos(math.pi * (step - 1) / self.steps)
        return float(self.rate * self.last_rate ** (1 - cosine))

    def at(self, step: int) -> AdamStep:
        """Return the numbers of one step.

        Steps count from 1. The first are damped, as bias correction would make them overshoot.
        """
        rate = self.rate_at(step)
        first = 1 - self.momentum**step
        damping = first * min(1, step / _WARM_UP)
        spread = 1 / (rate * math.sqrt(1 - BETA2**step))
        return AdamStep(damping / first, spread, EPSILON / rate, 1 / self.longest_step, self.momentum)


@dataclass(frozen=True)
class Accelerated(Schedule):
    """The steps of a level whose condition number is known, which need no damping.

    The momentum builds up as Nesterov's (1983) does, to the best for that number (Polyak 1964). Each step is
    ``longest_step`` of the longest that is stable with its momentum.
    """

    def at(self, step: int) -> AdamStep:
        momentum = min(self.momentum, (step - 1) / (step + 2))
        longest = self.longest_step * 2 * (1 + momentum) / (1 - momentum) * (_FIRST_STEP if step == 1 else 1)
        return super().at(step)._replace(gain=1.0, floor=1 / longest, momentum=momentum)


@inlined
def _moved(state: Array, i: int, gradient: float, stiffness: float, step: tuple[float, ...]) -> float:
    gain, spread, epsilon, floor, momentum = step
    first = momentum * state[1, i] + (1 - momentum) * gradient
    second = BETA2 * state[2, i] + (1 - BETA2) * gradient * gradient
    state[1, i] = first
    state[2, i] = second
    return state[0, i] - gain * first / (np.sqrt(second) * spread + epsilon + floor * stiffness)


@kernel
def update(
    loss: int, state: Array, penalty_gradient: Array, stiffness: Array, target: Array, weight: Array,
    starts: Array, shares: Array, width: float, lam: float, tilt: float, step: tuple[float, ...],
) -> None:  # fmt: skip
    """Take one step on ``state``, whose rows are Ψ and its two moments.

    Each loss has a loop of its own, so that it can vectorise.
    """
    penalty_scale = lam * tilt * tilt
    if loss == SQUARED:
        for i in range(len(weight)):
            _, slope, curve = losses.squared(state[0, i], target[i])
            gradient = weight[i] * slope + lam * penalty_gradient[i]
            state[0, i] = _moved(state, i, gradient, weight[i] * curve + penalty_scale * stiffness[i], step)
        return
    limit = LARGEST_MARGIN if loss == EXPONENTIAL else np.inf
    for i in range(len(weight)):
        if loss == EXPONENTIAL:
            _, slope, curve = losses.exponential(state[0, i], target[i])
        else:
            _, slope, curve = losses.absolute(state[0, i], target, shares, starts[i], starts[i + 1], width)
        gradient = weight[i] * slope + lam * penalty_gradient[i]
        moved = _moved(state, i, gradient, weight[i] * curve + penalty_scale * stiffness[i], step)
        state[0, i] = min(max(moved, -limit), limit)
