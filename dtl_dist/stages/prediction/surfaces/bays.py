"""The hull's *bays*: where the survey's edge is straight or hollow, long slivers fill the space up to the hull.

A query in one of those has sites close by, while its simplex's corners and their patches are far away. So the blend
of the nearest sites' patches takes over there, as it does outside the hull.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtl_dist.model.tiled import TiledModel
from dtl_dist.numerics.geometry.barycentric import weight_gradients
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.located import Located
from dtl_dist.numerics.kriging.tuning import Blending
from dtl_dist.stages.prediction.surfaces.blend import Blend, eased
from dtl_dist.stages.prediction.surfaces.tile import TileQueries

DIFFERENCE = 1e-4  # spacings, for the gradients that have no formula


def _shares(located: Located, graph: Graph, spacing: float, blend: Blend) -> Array:
    distances = located.mean_distance(graph.points)
    far = 1 - eased(distances / (Blending.bay_spacings * spacing) - 1)
    if graph.is_creased is not None:  # the nearest sites may be across a breakline, or round a lake
        far *= located.blend(~graph.is_creased[located.corners])
    return np.asarray(far * (1 - eased(distances / (Blending.bay_radii * blend.distances[:, -1]) - 1)))


@dataclass(frozen=True)
class Bays:
    rows: Array  # among the queries that they were picked from
    here: TileQueries
    fields: list[int]  # that have bays
    blend: Blend
    shares: Array  # of the blend in the surface

    @classmethod
    def of(cls, model: TiledModel, here: TileQueries) -> Bays | None:
        """Pick the queries that are in bays, or return None if there are none."""
        surfaces = [surface for surface in here.tile.fit.surfaces if surface.has_bays]
        if not surfaces or not len(here.rows):
            return None
        distances = here.located.mean_distance(here.tile.mesh.points)
        far = np.flatnonzero(distances > Blending.bay_spacings * surfaces[0].spacing)
        if not len(far):
            return None
        blend = Blend.of(model, here.located.queries[far])
        shares = _shares(here.located.take(far), here.tile.graph, surfaces[0].spacing, blend)
        kept = np.flatnonzero(shares)
        if not len(kept):
            return None
        rows = here.rows[far[kept]]
        fields = [field for surface in surfaces for field in surface.fields]
        return cls(
            rows, TileQueries(here.tile, here.queries[rows], here.found[rows]), fields, blend.take(kept), shares[kept]
        )

    def mix(self, values: Array, blended: Array) -> None:
        """Move the rows of ``values`` that are in bays towards what the blend gives."""
        cells = self.rows[:, None], self.fields
        values[cells] += self.shares[:, None] * (blended[:, self.fields] - values[cells])

    def mix_gradients(self, slopes: Array, by_corners: Array) -> None:
        """Mix gradients (queries, fields, p) as ``mix`` does values. ``by_corners`` are the bays' values without the
        blend.
        """
        located, points = self.here.located, self.here.tile.mesh.points
        spacing = self.here.tile.fit.surfaces[0].spacing
        of_weights = weight_gradients(points, located.corners)
        excess = (self.blend.values() - by_corners)[:, self.fields]
        for axis, unit in enumerate(np.eye(points.shape[1])):
            ends = []
            for sign in (-1, 1):
                moved = located.queries + sign * unit * np.maximum(
                    DIFFERENCE * spacing, 4 * np.spacing(np.abs(located.queries))
                )
                step = (moved - located.queries)[:, [axis]]
                there = Located(moved, located.corners, located.weights + step * of_weights[:, :, axis])
                blend = Blend.of(self.blend.model, moved)
                shares = _shares(there, self.here.tile.graph, spacing, blend)
                ends.append(np.hstack([step, shares[:, None], blend.values()]))
            change = ends[1] - ends[0]
            self.mix(slopes[:, :, axis], change[:, 2:] / change[:, :1])
            slopes[self.rows[:, None], self.fields, axis] += excess * change[:, 1:2] / change[:, :1]
