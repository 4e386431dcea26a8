"""Predict held-out sites the way a model would: in the mesh of the other sites.

The value that the penalty leaves at a weightless vertex is smoother than any prediction, and choosing by it picks
too large a λ.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from dtl_dist.numerics.geometry.graph import Graph, PatchSize
from dtl_dist.numerics.geometry.hull import Hull
from dtl_dist.numerics.geometry.locate import locate
from dtl_dist.numerics.geometry.nearest import SiteTree
from dtl_dist.numerics.geometry.tile_mesh import TileMesh
from dtl_dist.numerics.geometry.triangulate import delaunay
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.bend import FieldValues, Regime
from dtl_dist.numerics.kriging.located import Located, PatchBatch
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.simple import batches
from dtl_dist.numerics.sampling import lowest, number_ranks


@dataclass(frozen=True)
class Fold:
    """Held-out sites, and the mesh of the rest, which predicts them.

    Values come in at every site of the sample, and go out at its held-out ones: first those inside the hull.
    """

    subset: int  # of the fit that did not see them
    held: Array
    kept: Array
    graph: Graph  # of the kept sites
    inside: Located
    outside: Located
    # Every variogram that is tried at one size has the same patches' members.
    _batches: dict[PatchSize, list[PatchBatch]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, points: Array, subset: int, kept: Array, held: Array, is_creased: Array | None) -> Fold | None:
        """Make a fold from sites in curve order. It is None if nothing is held out, or the rest has no mesh."""
        cells = delaunay(points[kept]) if len(held) else None
        if cells is None:
            return None
        simplices, hull = cells.finite_cells(np.ones(len(cells.vertices), np.uint8), 1)
        mesh = TileMesh(cells.points, simplices, hull, 0, len(kept), np.empty(0, np.int64), len(simplices))
        anchors = Hull.of(cells.points[np.unique(simplices[hull > 0])]).anchors
        found = locate(mesh, points[held], anchors)[0]
        inside = Located.of(cells.points, simplices, points[held[found >= 0]], found[found >= 0])
        beyond = points[held[found < 0]]
        nearest = SiteTree(cells.points).nearest(beyond).sites[:, 0]
        held = np.concatenate([held[found >= 0], held[found < 0]])
        graph = Graph.of_tile(mesh, mesh.points)
        graph = graph if is_creased is None else replace(graph, is_creased=is_creased[kept])
        return cls(subset, held, kept, graph, inside, Located.at_sites(beyond, nearest))

    def thinned(self, most: int) -> Fold:
        """Keep so many of the held-out sites at most."""
        rows = lowest(number_ranks(self.held), most)
        count = len(self.inside.queries)
        outside = self.outside.take(rows[rows >= count] - count)
        return replace(self, held=self.held[rows], inside=self.inside.take(rows[rows < count]), outside=outside)

    def flat(self, values: Array) -> Array:
        """Interpolate values linearly at the held-out sites."""
        return np.concatenate([each.blend(values[self.kept[each.corners]]) for each in (self.inside, self.outside)])

    def padded(self, bends: Array) -> Array:
        """Give the bends inside the hull a row of 0 for each site outside."""
        return np.pad(bends, [(0, len(self.outside.queries)), (0, 0)])

    def bends(self, values: Array, means: Array, spacing: float, regime: Regime) -> Array:
        """Work out a regime's whole bends (held, fields)."""
        fields = FieldValues(SiteValues(values.take(self.kept, axis=0), means))
        if regime.size not in self._batches:
            self._batches[regime.size] = list(batches(self.graph, self.inside, fields.psi, regime.size))
        out = np.zeros((len(self.held), values.shape[1]))
        for batch in self._batches[regime.size]:
            out[: len(self.inside.queries)][batch.rows] = regime.bend_batch(batch, fields, spacing)
        return out
