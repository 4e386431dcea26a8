"""Predict held-out sites the way a model would: in the mesh of the other sites.

The value that the penalty leaves at a weightless vertex is smoother than any prediction, and choosing by it picks
too large a λ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtl_dist.curved import error_bars
from dtl_dist.curved.bend import Located, bends, gap_shares
from dtl_dist.curved.calibrate import NUGGETS, Residuals
from dtl_dist.curved.patches import Variogram
from dtl_dist.geometry.graph import Graph
from dtl_dist.geometry.hull import Hull
from dtl_dist.geometry.locate import locate
from dtl_dist.geometry.nearest import SiteTree
from dtl_dist.geometry.tile_mesh import TileMesh
from dtl_dist.geometry.triangulate import delaunay
from dtl_dist.jit.compiled import Array


@dataclass(frozen=True)
class Fold:
    """A fold predicts its held-out sites from the rest.

    Values come in at every site of the sample, and go out at its held-out ones: first those inside the hull.
    """

    subset: int  # of the fit that did not see them
    held: Array
    kept: Array
    mesh: TileMesh  # of the kept sites
    inside: Located
    outside: Located

    @classmethod
    def of(cls, points: Array, subset: int, kept: Array, held: Array) -> Fold | None:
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
        nearest = SiteTree(cells.points).improve(beyond, np.full(len(beyond), np.inf), np.full_like(beyond, np.inf))
        held = np.concatenate([held[found >= 0], held[found < 0]])
        return cls(subset, held, kept, mesh, inside, error_bars.beyond_the_hull(beyond, nearest))

    @cached_property
    def graph(self) -> Graph:
        """These are the edges among the kept sites."""
        return Graph.of(self.mesh.points, self.mesh.simplices, self.mesh.own)

    def flat(self, values: Array) -> Array:
        """Interpolate values linearly at the held-out sites."""
        return np.concatenate([each.blend(values[self.kept[each.corners]]) for each in (self.inside, self.outside)])

    def bends(self, values: Array, spacing: float, variograms: Sequence[Variogram], in_gaps: bool) -> Array:
        """Work out the bends (variograms, held, columns).

        With ``in_gaps``, they are 0 at the sites that are in none.
        """
        rows = np.flatnonzero(self.gap_shares(spacing)) if in_gaps else np.arange(len(self.inside.queries))
        out = np.zeros((len(variograms), len(self.held), values.shape[1]))
        out[:, rows] = bends(self.graph, values[self.kept], self.inside.take(rows), spacing, variograms)
        return out

    def gap_shares(self, spacing: float) -> Array:
        """Tell how far each held-out site is into a gap."""
        return np.pad(gap_shares(self.graph, self.inside, spacing), (0, len(self.outside.queries)))

    def residuals(self, observed: Array, predicted: Array, spacing: float) -> Residuals:
        """Gather what the error bars are calibrated on."""
        both = self.inside, self.outside
        rough = [error_bars.roughness(self.graph, observed[self.kept], each, spacing, NUGGETS) for each in both]
        return Residuals(
            errors=predicted - observed[self.held],
            roughness=np.concatenate(rough, axis=1).transpose(1, 0, 2),
            linear_variance=np.concatenate([error_bars.linear_variance(self.graph, each, spacing) for each in both]),
            is_outside=np.arange(len(self.held)) >= len(self.inside.queries),
        )
