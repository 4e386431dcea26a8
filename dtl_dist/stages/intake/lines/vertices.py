"""The vertices that lines add to the rows of a fit."""

from dataclasses import dataclass

import numpy as np

from dtl_dist.errors import require
from dtl_dist.model.header import LineFacts
from dtl_dist.numerics.geometry.rows import find_points
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.leeway import Leeway
from dtl_dist.numerics.objective.observations import CREASED
from dtl_dist.store.bundles import Bundle


def dry_rows(points: Array, water: bytes | None) -> Array:
    """Tell which points are not on the water, which is given as WKB."""
    if water is None:
        return np.ones(len(points), bool)
    shapely = require("shapely", "vector")
    area = shapely.from_wkb(water)  # each caller has its own, as threads cannot share a prepared one
    shapely.prepare(area)
    return np.asarray(~shapely.contains_xy(area, *points.T))


@dataclass(frozen=True)
class LineVertices:
    places: Array  # in the features' own units
    roles: Array  # see Observations
    values: Array  # (vertices, fields)
    weights: Array  # of those, as a share of a usual row's
    is_read: Array  # whether the input has a row there
    is_replaced: Array  # whether the vertex gets a row of its own, in place of any such
    scale: Array
    water: bytes | None  # as WKB

    @property
    def has_creases(self) -> bool:
        """False if the ground goes on smoothly across all the lines."""
        return bool((self.roles & CREASED).any())

    @property
    def are_sure(self) -> bool:
        return bool((self.weights[self.is_replaced] == 1).all())

    def rows(self, mean_weight: float) -> Bundle:
        rows = {"X": self.places, "role": self.roles}
        if self.values.shape[1]:
            rows |= {"y": self.values, "weight": mean_weight * self.weights}
        return {name: array[self.is_replaced] for name, array in rows.items()}

    def sift(self, rows: Bundle) -> Bundle:
        """Give some of the input's rows their roles, and leave out those that the lines displace."""
        vertices = find_points(rows["X"] / self.scale, self.places / self.scale)
        roles = np.where(vertices >= 0, self.roles[vertices], 0).astype(np.uint8)
        rows = rows | {"role": roles} | ({"weight": rows.get("weight", np.ones(len(roles)))} if "y" in rows else {})
        kept = np.flatnonzero(dry_rows(rows["X"], self.water) & ~((vertices >= 0) & self.is_replaced[vertices]))
        return rows if len(kept) == len(roles) else {name: array.take(kept, axis=0) for name, array in rows.items()}


@dataclass(frozen=True)
class Lines:
    vertices: LineVertices
    edges: Array  # (edges, 2, 2): their ends, in the features' own units
    table: Array  # of the segments that were given: see Breaklines
    facts: LineFacts
    contour_distance: float | None  # if contours say more than the other readings
    leeway: Leeway | None
    has_input_contours: bool
