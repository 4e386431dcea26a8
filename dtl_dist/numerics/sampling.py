"""Samples by lowest hash."""

from __future__ import annotations

import numpy as np

from dtl_dist.numerics.geometry.rows import hash_rows
from dtl_dist.numerics.jit.compiled import Array

_LATTICE = 2.0**30  # cells along the box. Its hash does not depend on the unit or the origin of the coordinates


def ranks_of(points: Array, box: Array) -> Array:
    """Hash the places of points."""
    return hash_rows(np.floor((points - box[0]) / (box[1] - box[0]) * _LATTICE + 0.2360679775))
