"""Values at placed queries. Sites take theirs from the rows of the input, so a change to those shows at once."""

import numpy as np

from dtl_dist.dropin.whole import Placed, WholeMesh
from dtl_dist.jit.compiled import Array, inlined, kernel


@inlined
def value_at(columns: Array, means: Array, source: int, column: int) -> float:
    return columns[source, column] if source >= 0 else means[~source, column]


@kernel
def _blend(
    columns: Array, means: Array, sources: Array, found: Array, corners: Array, weights: Array, out: Array
) -> None:
    for i in range(len(found)):
        for column in range(columns.shape[1]):
            total = 0.0 if found[i] >= 0 else np.nan
            for k in range(corners.shape[1] if found[i] >= 0 else 0):
                if weights[i, k] != 0:  # a missing value does not reach the facet opposite
                    total += weights[i, k] * value_at(columns, means, sources[corners[i, k]], column)
            out[i, column] = total


def blend(mesh: WholeMesh, columns: Array, placed: Placed) -> Array:
    """(queries, columns), NaN outside the hull."""
    out = np.empty((len(placed.found), columns.shape[1]))
    _blend(columns, mesh.means(columns), mesh.sources, placed.found, placed.corners, placed.weights, out)
    return out


def at_sites(mesh: WholeMesh, columns: Array) -> Array:
    values = columns.take(mesh.rows, axis=0)
    values[mesh.sources < 0] = mesh.means(columns)
    return values


def extended(mesh: WholeMesh, queries: Array, placed: Placed) -> Placed:
    """On a line: the queries beyond each end belong to the last interval there, with weights beyond 0 and 1."""
    x = queries[:, 0] if placed.order is None else queries[placed.order, 0]
    out = Placed(placed.found.copy(), placed.corners.copy(), placed.weights.copy(), placed.order)
    for cell, slot in zip(*np.nonzero(mesh.neighbours < 0), strict=True):
        low, high = mesh.sites[mesh.simplices[cell], 0]
        rows = (placed.found < 0) & (x < low if slot else x > high)
        out.found[rows] = cell
        out.corners[rows] = mesh.simplices[cell]
        out.weights[rows] = np.column_stack([high - x[rows], x[rows] - low]) / (high - low)
    return out
