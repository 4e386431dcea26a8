"""Put a learnt variogram in each field's own unit, with its error bars."""

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import lengths
from dtl_dist.numerics.kriging.surface import Empirical, FieldScale
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.learning.calibration import calibrate, covering_factor, repeat_variance
from dtl_dist.numerics.learning.conditionals import Conditionals
from dtl_dist.numerics.learning.sites import Sites
from dtl_dist.numerics.learning.tuning import Calibration


def _empirical(conditionals: Conditionals, variogram: Variogram) -> list[Empirical]:
    """Bin the empirical variogram of each field, from the pairs of a tested site and one of its neighbours."""
    pair, slot = np.nonzero(np.arange(conditionals.members.sites.shape[1]) < conditionals.members.counts[:, None])
    first, second = conditionals.tested[pair], conditionals.members.sites[pair, slot]
    distances = lengths(
        variogram.stretched((conditionals.points[first] - conditionals.points[second]) / conditionals.spacing)
    )
    bins = np.unique(np.floor(Calibration.bins_a_doubling * np.log2(distances)), return_inverse=True)[1]
    counts = np.bincount(bins)
    is_kept = counts >= min(Calibration.fewest_pairs, counts.max())

    def means(values: Array) -> list[float]:
        return (np.bincount(bins, values) / counts)[is_kept].tolist()

    fields = zip(conditionals.sites.values.T, conditionals.spreads, strict=True)
    return [Empirical(means(distances), means((y[first] - y[second]) ** 2 / 2 * unit**2)) for y, unit in fields]


def scale_of_one_reading(sample: Sites, field: int) -> FieldScale:
    """Return the scale of a field with one reading of any weight at most, which says nothing of how it varies."""
    weights = sample.weights(field)
    value = float(np.nan_to_num(sample.observations.value[weights.argmax(), 0, field]))
    return FieldScale(
        mean=value,
        variance=0.0,
        factor=0.0,
        repeat_variance=0.0,
        weight=float(weights.max()) or 1.0,
        floor=1.0,
        gain=0.0,
        gap_gain=1.0,
        empirical=Empirical([], []),
    )


def scales_of(sample: Sites, fields: list[int], conditionals: Conditionals, variogram: Variogram) -> list[FieldScale]:
    """Scale the variogram to each of the fields that the conditionals hold."""
    found = conditionals.predict(variogram)
    factors = found.misfit.factor
    squares = found.misfit.errors**2 / found.misfit.variances / factors
    roughness = found.kriged.roughness / factors
    is_long = conditionals.steps > Calibration.long_step
    scales = []
    for j, (field, empirical) in enumerate(zip(fields, _empirical(conditionals, variogram), strict=True)):
        floor, gain, _ = calibrate(squares[:, j], np.ones(len(squares)), roughness[:, j], Calibration.learnt)
        gap_gain = covering_factor(squares[is_long, j]) if is_long.sum() >= Calibration.fewest_long else floor + gain
        variance = float(conditionals.spreads[j] ** 2 * conditionals.sites.values[:, j].any())
        mean = float(conditionals.centres[j] + conditionals.spreads[j] * found.means[j])
        assert sample.observations.repeats is not None
        repeats = repeat_variance(sample.weights(field), sample.observations.repeats[:, field], conditionals.weight)
        factor = float(factors[j]) * variance
        scales.append(
            FieldScale(mean, variance, factor, repeats, conditionals.weight, floor, gain, gap_gain, empirical)
        )
    return scales
