"""What was learnt of some fields, and the values and error bars that follow from it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dtl_dist.numerics.geometry.graph import Graph, PatchSize
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.bend import Curving, FieldValues, Regime, gap_shares
from dtl_dist.numerics.kriging.located import Located, PatchBatch, lengths
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.replies import Kriged, Wanted
from dtl_dist.numerics.kriging.simple import ask, batches
from dtl_dist.numerics.kriging.tuning import Gaps
from dtl_dist.numerics.kriging.variogram import TINY, Described, NewGroups, Variogram


@dataclass(frozen=True)
class Empirical:
    """An empirical variogram: half the mean squared difference of pairs of readings, in bins of distance."""

    distance: list[float]  # stretched, in spacings
    semivariance: list[float]  # in the field's unit, squared


@dataclass(frozen=True)
class FieldScale:
    """The numbers that turn a variogram's shape into one field's own. Variances are in the field's unit, squared."""

    mean: float
    variance: float  # of all the readings
    factor: float  # γ at one spacing
    repeat_variance: float  # what one reading has beyond the mean of a usual site's readings
    weight: float  # of a usual site
    floor: float  # error bars scale the variance by floor + gain * roughness, where a usual roughness is 1
    gain: float
    gap_gain: float  # the scale in gaps, for a usual roughness
    empirical: Empirical


@dataclass(frozen=True)
class LearntSurface:
    """What was learnt of one field, or of several that are alike."""

    fields: list[int]
    spacing: float
    variogram: Variogram  # the likeliest for the readings, which gives the error bars
    size: PatchSize  # of the patches that give them among the sites; in gaps they are those of ``beyond``
    scales: list[FieldScale]  # for each of the fields
    beyond: Regime  # for the patches of the nearest sites: outside the hull, and in its bays
    curving: Curving | None  # None for flat simplices
    sites: int  # that it was learnt from
    new_groups: NewGroups | None = None

    @property
    def has_bays(self) -> bool:
        """Whether the nearest sites take over in the hull's bays: not for flat simplices, or a plane."""
        return self.curving is not None and self.curving.near.variogram.range is not None

    @property
    def regimes(self) -> list[Regime]:
        return [Regime(self.variogram, 1.0, self.size), self.beyond, *(self.curving.regimes if self.curving else [])]

    def scale_of(self, field: int) -> FieldScale:
        return self.scales[self.fields.index(field)]

    def described(self, field: int, units: list[float]) -> Described:
        """Describe one field's variogram in the data's own units. The mesh's coordinates are in these ``units``."""
        variogram, scale = self.variogram, self.scale_of(field)
        assert variogram.range is not None
        length = variogram.range * self.spacing
        ranges = length * np.array(units) / lengths(variogram.stretched(np.eye(len(units))))
        longest = length * math.sqrt(variogram.ratio) * units[0] if len(set(units)) == 1 else None
        direction = None
        if variogram.ratio != 1:
            turned = math.atan2(units[1] * math.sin(variogram.angle), units[0] * math.cos(variogram.angle))
            direction = math.degrees(turned)
        noise = math.sqrt(variogram.nugget * scale.factor + scale.repeat_variance)
        sill = variogram.sill * scale.factor
        return Described(noise, sill, scale.mean, ranges.tolist(), longest, direction, variogram.ratio)

    def _asked(
        self, graph: Graph, sites: SiteValues, located: Located, regime: Regime
    ) -> Iterator[tuple[PatchBatch, Kriged]]:
        """Each batch, and what its queries' patches say: a row for each corner of each query."""
        for batch in batches(graph, located, sites, regime.size):
            yield batch, ask(batch, sites, self.spacing, regime.variogram, Wanted(variances=True)).kriged(batch.slots)

    def values_beyond(self, graph: Graph, fields: FieldValues, located: Located, may_overshoot: bool = False) -> Array:
        """Blend the values (queries, fields) of the corners' patches, as they are made outside the hull."""
        sites = self.beyond.source(fields)
        out = np.empty((len(located.queries), sites.values.shape[1]))
        for batch, kriged in self._asked(graph, sites, located, self.beyond):
            values = kriged.values if may_overshoot else kriged.limited
            out[batch.rows] = batch.located.blend(values.reshape(*batch.slots.shape, -1))
        return out

    def _blend_variances(self, batch: PatchBatch, kriged: Kriged, in_gaps: bool) -> Array:
        factor, floor, gain, gap_gain, whole = (
            np.array([getattr(scale, name) for scale in self.scales])
            for name in ("factor", "floor", "gain", "gap_gain", "variance")
        )
        if in_gaps:
            gain = gap_gain * Gaps.roughness * gain / (floor + gain + TINY)
            floor = gap_gain - gain
        unknown = kriged.variance[:, None] * factor
        local = floor + gain * kriged.roughness / (factor + TINY)
        # Once nothing is known of the field, how rough a patch is says nothing either.
        lost = unknown / (unknown + whole + TINY)
        each = (unknown + self.variogram.nugget * factor) * (local + lost * (floor + gain - local))
        if self.new_groups is not None:
            each += factor * self.new_groups.at(kriged.variance)[:, None]
        return batch.located.blend(each.reshape(*batch.slots.shape, -1))

    def unknown(self, graph: Graph, readings: SiteValues, located: Located) -> Array:
        """Return the least of the corners' kriging variances (queries,), in units of the variogram's factor."""
        out = np.empty(len(located.queries))
        for batch, kriged in self._asked(graph, readings, located, Regime(self.variogram, 1.0, self.size)):
            out[batch.rows] = kriged.variance.reshape(batch.slots.shape).min(axis=1)
        return out

    def _variances(self, graph: Graph, readings: SiteValues, located: Located, in_gaps: bool) -> Array:
        out = np.empty((len(located.queries), len(self.fields)))
        regime = Regime(self.variogram, 1.0, self.beyond.size if in_gaps else self.size)
        for batch, kriged in self._asked(graph, readings, located, regime):
            out[batch.rows] = self._blend_variances(batch, kriged, in_gaps)
        return out

    def _repeat_variances(self, count: int) -> Array:
        return np.tile([float(scale.repeat_variance) for scale in self.scales], (count, 1))

    def variances(self, graph: Graph, fields: FieldValues, located: Located) -> Array:
        """Blend the variances (queries, fields) of a new reading of usual weight, by the corners' patches."""
        assert fields.readings is not None
        out = self._repeat_variances(len(located.queries))
        gap = np.zeros(len(out)) if self.size == self.beyond.size else gap_shares(graph, located, self.spacing)
        for in_gaps, shares in ((False, 1 - gap), (True, gap)):
            rows = np.flatnonzero(shares)
            out[rows] += shares[rows, None] * self._variances(graph, fields.readings, located.take(rows), in_gaps)
        return out

    def bend_and_variances(self, graph: Graph, fields: FieldValues, located: Located) -> tuple[Array, Array]:
        """Work out what the surface adds to the flat one, and the variances.

        Where the same patches give both, as they do for a small set, each is solved once.
        """
        if self.curving is None:
            return np.zeros((len(located.queries), len(self.fields))), self.variances(graph, fields, located)
        near = self.curving.near
        is_one = near.of_readings and near.variogram == self.variogram and near.size == self.size == self.beyond.size
        if self.curving.far is not None or not is_one:
            return self.curving.bend(graph, fields, located), self.variances(graph, fields, located)
        variances = self._repeat_variances(len(located.queries))
        bend = np.empty_like(variances)
        for batch in batches(graph, located, near.source(fields), self.size):
            bent, kriged = near.bend_and_krige(batch, fields, self.spacing)
            bend[batch.rows] = near.share * bent
            variances[batch.rows] += self._blend_variances(batch, kriged, in_gaps=False)
        return bend, variances
