"""The paper's discrete curvature K(v): the mean angle between the normals around a vertex."""

import numpy as np

from dtl_dist.numerics.geometry.barycentric import differentiate
from dtl_dist.numerics.geometry.rows import group_by, touching
from dtl_dist.numerics.geometry.seams import Piece
from dtl_dist.numerics.jit.compiled import Array, kernel
from dtl_dist.numerics.objective.stencil import canonical_simplices


@kernel
def _fill_angles(normals: Array, around: Array, starts: Array, vertices: Array, out: Array) -> None:
    for i, vertex in enumerate(vertices):
        count = starts[vertex + 1] - starts[vertex]
        total = 0.0
        for a in range(starts[vertex], starts[vertex + 1]):
            for b in range(starts[vertex], a):
                chord = 0.0
                for j in range(normals.shape[1]):
                    chord += (normals[around[a], j] - normals[around[b], j]) ** 2
                total += 2 * np.arcsin(min(0.5 * np.sqrt(chord), 1.0))  # arccos would lose small angles
        out[i] = 2 * total / (count * (count - 1)) if count > 1 else 0.0


def mean_angles(points: Array, simplices: Array, psi: Array, vertices: Array) -> Array:
    """Work out the angles (vertices, k) in radians. All the simplices around those vertices must be present."""
    marked = np.zeros(len(points), bool)
    marked[vertices] = True
    stars = Piece(np.arange(len(points)), points, simplices, simplices[:, 0]).take(touching(simplices, marked))
    points = stars.points
    psi = psi[stars.keys]
    vertices = np.searchsorted(stars.keys, vertices)
    order = np.lexsort(points.T)  # so that sums do not depend on the tiling
    simplices = order.astype(np.int32)[canonical_simplices(stars.simplices, np.argsort(order).astype(np.int32))]
    slots, starts = group_by(simplices.ravel(), len(points))
    everywhere = np.arange(len(simplices), dtype=np.int32)
    out = np.empty((psi.shape[1], len(vertices)))
    for field, angles in enumerate(out):
        slopes = differentiate(points, simplices, psi[:, [field]].copy(), everywhere)[:, 0]
        normals = np.column_stack([slopes, np.ones(len(slopes))])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        _fill_angles(normals, slots // simplices.shape[1], starts, vertices, angles)
    return out.T
