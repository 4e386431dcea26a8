"""Values and gradients of the linear function on a simplex, finite however thin the simplex is."""

import math

import numpy as np

from dtl_dist.numerics.geometry.corners import corners_at, point_at, precedes, replaced
from dtl_dist.numerics.geometry.determinants import cofactors, quick_volumes
from dtl_dist.numerics.geometry.exact import determinant, dim_of
from dtl_dist.numerics.jit.compiled import Array, Corners, Dim, Point, Pointer, helper, inlined, kernel, pointer, stack

WEIGHT_TOLERANCE = 1e-11  # a bound; the errors that occur are a hundred times smaller
_STEEPEST = 1e100


@helper
def sorted_corners(points: Pointer, simplex: Pointer, start: int, ids: Pointer, dim: Dim) -> Corners:
    """Return corners in lexicographic order, so that rounding does not depend on how the mesh was built."""
    for k in range(len(dim) + 1):
        vertex = simplex[start + k]
        index = k
        while index and precedes(point_at(points, vertex, dim), point_at(points, ids[index - 1], dim)):
            ids[index] = ids[index - 1]
            index -= 1
        ids[index] = vertex
    return corners_at(points, ids, 0, dim)


@inlined
def fill_weights(corners: Corners, query: Point, weights: Pointer) -> None:
    """Fill in the barycentric weights of a query that is in the simplex, exactly if the simplex is thin."""
    volumes, squared_error = quick_volumes(corners, query)
    total = 0.0
    for k in range(len(corners)):
        weights[k] = abs(volumes[k])
        total += weights[k]
    if not squared_error < (WEIGHT_TOLERANCE * total) ** 2 < np.inf:
        exponents = stack(8, np.int64)
        top = -(2**30)
        total = 0.0
        for k in range(len(corners)):
            part = replaced(corners, k, query)
            mantissa, exponents[k] = determinant(part[1:], part[0], WEIGHT_TOLERANCE)
            weights[k] = abs(mantissa)
            top = max(top, exponents[k]) if mantissa else top
        for k in range(len(corners)):
            weights[k] = math.ldexp(weights[k], exponents[k] - top)
            total += weights[k]
    for k in range(len(corners)):
        weights[k] /= total


@inlined
def slopes_of(corners: Corners, slopes: Pointer) -> None:
    """Row k of the flat p x p ``slopes`` becomes the gradient of corner k + 1's barycentric coordinate."""
    p = len(corners) - 1
    rows = cofactors(corners[1:], corners[0])
    volume = 0.0
    for j in range(p):
        volume += (corners[1][j] - corners[0][j]) * rows[0][j]
    exponent = 0
    if not quick_volumes(corners, corners[0])[1] < (1e-9 * volume) ** 2:
        volume, exponent = determinant(corners[1:], corners[0], 1e-9)
    for k in range(p):
        for j in range(p):
            slope = math.ldexp(rows[k][j] / volume, -exponent) if exponent else rows[k][j] / volume
            slopes[k * p + j] = min(max(slope, -_STEEPEST), _STEEPEST)


@kernel
def _interpolate(
    points: Array, simplices: Array, values: Array, queries: Array, found: Array, out: Array, dim: Dim
) -> None:
    ids = stack(8, np.int32)
    weights = stack(8, np.float64)
    size = len(dim) + 1
    for i in range(len(queries)):
        if found[i] >= 0:
            corners = sorted_corners(pointer(points), pointer(simplices), found[i] * size, ids, dim)
            fill_weights(corners, point_at(pointer(queries), i, dim), weights)
            for column in range(values.shape[1]):
                total = 0.0
                for k in range(size):
                    total += weights[k] * values[ids[k], column]
                out[i, column] = total


@kernel
def _differentiate(points: Array, simplices: Array, values: Array, found: Array, out: Array, dim: Dim) -> None:
    ids = stack(8, np.int32)
    slopes = stack(36, np.float64)
    p = len(dim)
    for i in range(len(found)):
        if found[i] >= 0:
            slopes_of(sorted_corners(pointer(points), pointer(simplices), found[i] * (p + 1), ids, dim), slopes)
            for column in range(values.shape[1]):
                for j in range(p):
                    total = 0.0
                    for k in range(p):
                        total += slopes[k * p + j] * (values[ids[k + 1], column] - values[ids[0], column])
                    out[i, column, j] = total


def interpolate(points: Array, simplices: Array, values: Array, queries: Array, found: Array) -> Array:
    """Interpolate (vertices, k) values linearly into (queries, k), with NaN where ``found`` is negative."""
    out = np.full((len(queries), values.shape[1]), np.nan)
    _interpolate(points, simplices, values, queries, found, out, dim_of(points))
    return out


@kernel
def _fill_corners(
    points: Array, simplices: Array, queries: Array, found: Array, corners: Array, weights: Array, dim: Dim
) -> None:
    for i in range(len(queries)):
        simplex = sorted_corners(
            pointer(points), pointer(simplices), found[i] * (len(dim) + 1), pointer(corners[i]), dim
        )
        fill_weights(simplex, point_at(pointer(queries), i, dim), pointer(weights[i]))


def corner_weights(points: Array, simplices: Array, queries: Array, found: Array) -> tuple[Array, Array]:
    """Return the corners of ``simplices[found]`` in lexicographic order, and their barycentric weights."""
    corners = np.empty((len(found), simplices.shape[1]), np.int32)
    weights = np.empty(corners.shape)
    _fill_corners(points, simplices, queries, found, corners, weights, dim_of(points))
    return corners, weights


def weight_gradients(points: Array, corners: Array) -> Array:
    """Work out the gradient of each corner's barycentric weight, as (simplices, p + 1, p)."""
    count, size = corners.shape
    apart = np.arange(corners.size, dtype=np.int32).reshape(count, size)
    return differentiate(points[corners.ravel()], apart, np.tile(np.eye(size), (count, 1)), apart[:, 0] // size)


def differentiate(points: Array, simplices: Array, values: Array, found: Array) -> Array:
    """Work out the gradients (len(found), k, p) on the simplices ``found``, with NaN where that is negative."""
    out = np.full((len(found), values.shape[1], points.shape[1]), np.nan)
    _differentiate(points, simplices, values, found, out, dim_of(points))
    return out
