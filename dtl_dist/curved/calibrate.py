"""Fit error bars to the errors at held-out sites, so that 95% of those fall within 1.96 of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtl_dist.curved.error_bars import ErrorBars, FieldBars
from dtl_dist.jit.compiled import Array

NUGGETS = [0.02, 0.3, 4.0]
_FLOORS = (0.01, 0.05, 0.25, 1.0, 4.0, 30.0)  # of the median roughness
_GAP_POWERS = (0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
_LEAST_GAP_GAIN = 0.02
_FEWEST_IN_GAPS = 20
_COVERAGE = 0.95
_Z = 1.959964


@dataclass(frozen=True)
class Residuals:
    """These are the errors at some held-out sites, with what their error bars depend on."""

    errors: Array  # (sites, fields), NaN where a field has no reading
    roughness: Array  # (sites, nuggets, fields)
    linear_variance: Array
    is_outside: Array

    @classmethod
    def concatenate(cls, parts: list[Residuals]) -> Residuals:
        """Put several sets of residuals end to end."""
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])})

    def take(self, rows: Array) -> Residuals:
        """Return these rows."""
        return Residuals(*(array[rows] for array in vars(self).values()))

    def with_reading(self, field: int) -> Residuals:
        return self.take(np.isfinite(self.errors[:, field]))


def interval_score(errors: Array, std: Array) -> float:
    """Score 95% intervals as Gneiting and Raftery (2007) do: the width, and a charge for what falls outside."""
    return float(np.mean(2 * _Z * std + 2 / (1 - _COVERAGE) * np.maximum(np.abs(errors) - _Z * std, 0)))


def _covering(needed: Array) -> float:
    """The least that serves 95% of new cases, and not only of these."""
    return float(np.quantile(needed, min(1, _COVERAGE * (1 + 1 / len(needed)))))


def _std(bars: ErrorBars, field: FieldBars, held: Residuals, rough: Array) -> Array:
    variances = replace(bars, fields=[field]).variances(rough[:, None], held.linear_variance, held.is_outside)
    return np.sqrt(variances[:, 0])


def _search(std_of: Callable[[float], Array], errors: Array, low: float, high: float) -> float:
    """The least gain in a range that covers enough, by bisection."""
    for _ in range(16):
        middle = float(np.sqrt(low * high))
        if _covering(np.abs(errors) - _Z * std_of(middle)) <= 0:
            high = middle
        else:
            low = middle
    return high


def _fit_near(bars: ErrorBars, field: FieldBars, held: Residuals, nugget: int, j: int) -> tuple[float, FieldBars]:
    """The best floor and its gain, with their score."""
    if not len(held.errors):
        return 0.0, replace(field, floor=field.ceiling / 4, gain=1.0)
    rough = held.roughness[:, nugget, j]
    errors = held.errors[:, j]
    typical = float(np.median(rough[rough > 0])) if rough.any() else float(np.mean(errors**2))
    if not typical:
        return 0.0, field
    scored = []
    for floor in _FLOORS:
        base = (rough + floor * typical) * (bars.nugget + held.linear_variance)
        gain = _covering((errors / _Z) ** 2 / base) or float(np.mean(errors**2 / base))
        scored.append((interval_score(errors, np.sqrt(gain * base)), replace(field, floor=floor * typical, gain=gain)))
    return min(scored, key=lambda pair: pair[0])


def _fit_gaps(bars: ErrorBars, field: FieldBars, held: Residuals, nugget: int, j: int) -> FieldBars:
    rows = (held.linear_variance > 1.5 * bars.usual_linear_variance) & ~held.is_outside
    if rows.sum() < _FEWEST_IN_GAPS:
        return field
    held = held.take(rows)
    rough = held.roughness[:, nugget, j]
    errors = held.errors[:, j]

    def fitted(power: float) -> FieldBars:
        def std_of(gain: float) -> Array:
            return _std(bars, replace(field, gap_power=power, gap_gain=gain), held, rough)

        return replace(field, gap_power=power, gap_gain=_search(std_of, errors, _LEAST_GAP_GAIN, 1e6))

    return min(map(fitted, _GAP_POWERS), key=lambda each: interval_score(errors, _std(bars, each, held, rough)))


def _refit_gain(bars: ErrorBars, field: FieldBars, held: Residuals, nugget: int, j: int) -> FieldBars:
    """Scattered sites may lie in gaps or outside too, so their coverage is set last. The gaps keep their width."""
    if not field.gain or not len(held.errors):
        return field

    def scaled(factor: float) -> FieldBars:
        return replace(field, gain=field.gain * factor, gap_gain=field.gap_gain / factor)

    rough = held.roughness[:, nugget, j]
    return scaled(_search(lambda factor: _std(bars, scaled(factor), held, rough), held.errors[:, j], 0.1, 10))


def calibrate(
    scattered: Residuals, in_blocks: list[Residuals], spacing: float, slopes: Array, spreads: Array
) -> ErrorBars:
    """Fit error bars to the residuals.

    ``slopes`` are each field's usual one, a spacing, and ``spreads`` their variances.
    """
    usual = max(float(np.quantile(scattered.linear_variance, 0.8)), 0.1)
    starts = [FieldBars(0.0, 0.0, 1.0, 1.0, float(a), float(4 * b)) for a, b in zip(slopes, spreads, strict=True)]
    candidates = []
    for nugget, value in enumerate(NUGGETS):
        bars = ErrorBars(spacing, value, usual, [])
        fits = [_fit_near(bars, field, scattered.with_reading(j), nugget, j) for j, field in enumerate(starts)]
        score = sum(np.log(score) for score, _ in fits if score)  # so that the fields' units play no part
        candidates.append((score, nugget, replace(bars, fields=[field for _, field in fits])))
    _, nugget, bars = min(candidates, key=lambda candidate: candidate[:2])
    everywhere = Residuals.concatenate([scattered, *in_blocks])
    fields = [_fit_gaps(bars, field, everywhere.with_reading(j), nugget, j) for j, field in enumerate(bars.fields)]
    fields = [_refit_gain(bars, field, scattered.with_reading(j), nugget, j) for j, field in enumerate(fields)]
    return replace(bars, fields=fields)
