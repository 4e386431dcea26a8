"""Values at located queries. Sites take theirs from the rows of the input, so a change to those shows at once."""

import numpy as np

from dtl_dist.dropin.whole import Found, WholeMesh
from dtl_dist.numerics.jit.compiled import Array, inlined, kernel


@inlined
def value_at(columns: Array, means: Array, source: int, column: int) -> float:
    """Return a site's value: that of its row, or the mean of its rows if it is repeated."""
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


def blend(mesh: WholeMesh, columns: Array, located: Found) -> Array:
    """Interpolate linearly, giving (queries, columns) with NaN outside the hull."""
    out = np.empty((len(located.found), columns.shape[1]))
    _blend(columns, mesh.means(columns), mesh.sources, located.found, located.corners, located.weights, out)
    return out


def at_sites(mesh: WholeMesh, columns: Array) -> Array:
    """Return the value of each site, as (sites, columns)."""
    values = columns.take(mesh.rows, axis=0)
    values[mesh.sources < 0] = mesh.means(columns)
    return values


def extended(mesh: WholeMesh, queries: Array, located: Found) -> Found:
    """On a line, give the queries beyond each end to the last interval there, with weights beyond 0 and 1."""
    x = queries[:, 0] if located.order is None else queries[located.order, 0]
    out = Found(located.found.copy(), located.corners.copy(), located.weights.copy(), located.order)
    for cell, slot in zip(*np.nonzero(mesh.neighbours < 0), strict=True):
        low, high = mesh.sites[mesh.simplices[cell], 0]
        rows = (located.found < 0) & (x < low if slot else x > high)
        out.found[rows] = cell
        out.corners[rows] = mesh.simplices[cell]
        out.weights[rows] = np.column_stack([high - x[rows], x[rows] - low]) / (high - low)
    return out
