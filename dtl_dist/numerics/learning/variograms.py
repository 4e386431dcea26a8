"""What the readings of one cohort of fields say of their variogram. No mesh and no trial fit has a part in it."""

from dataclasses import dataclass

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import lengths
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.simple import krige
from dtl_dist.numerics.kriging.surface import FieldScale
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.learning import likelihood
from dtl_dist.numerics.learning.cohorts import by_weights
from dtl_dist.numerics.learning.conditionals import WIDE_PATCH, Conditionals
from dtl_dist.numerics.learning.field_scales import scale_of_one_reading, scales_of
from dtl_dist.numerics.learning.likelihood import Family, Parameters
from dtl_dist.numerics.learning.sites import Sites
from dtl_dist.numerics.threads import Mapper

_ON_A_PLANE = 1e-11  # of the readings' spread: what is left beside a plane is then rounding
_LEAST_JITTER = 1e-13  # of the sill for each site, on the diagonal of a dense system: with less, it is singular


@dataclass
class Learning:
    """Learns a variogram from the first of some fields, and scales it to each."""

    sample: Sites
    fields: list[int]
    spacing: float
    cell: float  # a length well below the spacing
    each: Mapper

    @cached_property
    def _conditionals(self) -> list[tuple[list[int], Conditionals | None]]:
        alike = by_weights(self.sample, self.fields)
        return [(fields, Conditionals.of(self.sample, fields, self.spacing, self.cell)) for fields in alike]

    @cached_property
    def of_first_field(self) -> Conditionals | None:
        """The conditionals of the first field, or None if too few sites have a reading."""
        conditionals = self._conditionals[0][1]
        return conditionals and conditionals.first_field()

    @property
    def sites(self) -> int:
        return len(self.of_first_field.points) if self.of_first_field else 1

    @cached_property
    def family(self) -> Family:
        extent = float(lengths(np.ptp(self.sample.points, axis=0))) / self.spacing
        return (
            Family(self.of_first_field.step, self.of_first_field.extent) if self.of_first_field else Family(1.0, extent)
        )

    @cached_property
    def parameters(self) -> Parameters:
        conditionals = self.of_first_field
        return likelihood.likeliest(conditionals, self.family, self.each) if conditionals else self.family.expected

    @cached_property
    def variogram(self) -> Variogram:
        return self.family.variogram(self.parameters)

    @cached_property
    def gap_variogram(self) -> Variogram:
        """The likeliest variogram, with the overshoot that the readings allow."""
        return likelihood.with_overshoot(self.of_first_field, self.variogram) if self.of_first_field else self.variogram

    @cached_property
    def scales(self) -> list[FieldScale]:
        return self.scales_under(self.variogram)

    def scales_under(self, variogram: Variogram) -> list[FieldScale]:
        scales: dict[int, FieldScale] = {}
        for fields, conditionals in self._conditionals:
            if conditionals is None:
                scales |= {field: scale_of_one_reading(self.sample, field) for field in fields}
            else:
                scales |= zip(fields, scales_of(self.sample, fields, conditionals, variogram), strict=True)
        return [scales[field] for field in self.fields]

    @cached_property
    def is_plane(self) -> bool:
        """Whether the readings lie on a plane, which a patch with a sill would bend a little."""
        conditionals = self.of_first_field
        if conditionals is None:
            return True
        trend = np.column_stack(
            [np.ones(len(conditionals.points)), (conditionals.points - conditionals.points[0]) / self.spacing]
        )
        left = conditionals.sites.values - trend @ np.linalg.lstsq(trend, conditionals.sites.values, rcond=None)[0]
        return bool(np.abs(left).max() < _ON_A_PLANE)

    def kriged_in_rings(self, graph: Graph, readings: SiteValues, sites: Array) -> Array:
        """Krige the field at some of a graph's sites, each from its own patch, which does not cross a crease."""
        members = readings.usable(graph.members(sites, WIDE_PATCH))
        places, slots = graph.points[sites], np.arange(len(sites))
        return krige(graph.points, readings, members, self.spacing, self.variogram, places, slots).values

    def kriged_at(self, points: Array, readings: SiteValues, known: Array) -> Array:
        """Krige the field at some points that have a reading, from them all at once."""
        from scipy.linalg import cho_factor, cho_solve
        from scipy.spatial.distance import pdist, squareform

        assert readings.noise is not None
        variogram = self.variogram
        nuggets = variogram.nugget * readings.noise[known]
        distances = pdist(variogram.stretched((points[known] - points[0]) / self.spacing))
        covariances = variogram.sill - squareform(variogram.at(distances))
        covariances[np.diag_indices(len(known))] += np.maximum(nuggets, _LEAST_JITTER * len(known) * variogram.sill)
        factor = cho_factor(covariances.T, overwrite_a=True, check_finite=False)
        coefficients = cho_solve(factor, readings.values[known] - readings.means, check_finite=False)
        return readings.values[known] - nuggets[:, None] * coefficients  # the jitter must not pass for noise
