"""CPU kernels for the curvature penalty and its gradient: two linear passes over the simplices.

With t = tilt * G, a simplex has the unit normal n = (t, 1) / |(t, 1)|. The paper's has -t, which gives the
same angles. Each block is gathered, computed and scattered in separate loops, so the middle one vectorises.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from dtl_dist.compiled import Array, Dim, Pointer, inlined, kernel, pointer, primitive, stack
from dtl_dist.learn.stencil import LANES


def row_width(p: int) -> int:
    """Rows of p + 1 numbers are padded to fill a vector register."""
    return 2 if p == 1 else 4 if p <= 3 else 8


_row_width = inlined(row_width)


@primitive
def _add_row(_context: Any, target: Any, target_row: Any, source: Any, source_row: Any, dim: Any) -> Any:
    """``target[target_row] += source[source_row]`` as one vector operation."""
    row = ir.VectorType(ir.DoubleType(), row_width(dim.count))

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        to, by = (builder.gep(builder.bitcast(args[i], row.as_pointer()), [args[i + 1]]) for i in (0, 2))
        builder.store(builder.fadd(builder.load(to, align=8), builder.load(by, align=8)), to, align=8)

    return types.void(target, types.int64, source, types.int64, dim), build


@inlined
def _tilts(ids: Pointer, slopes: Pointer, psi: Pointer, tilt: float, out: Pointer, dim: Dim) -> None:
    """Rows 0..p-1 of ``out`` become the block's t, and row p becomes 1 / |(t, 1)|."""
    p, rises = len(dim), stack(384, np.float64)
    for lane in range(LANES):
        base = psi[ids[lane]]
        for k in range(p):
            rises[k * LANES + lane] = psi[ids[(k + 1) * LANES + lane]] - base
    for lane in range(LANES):
        squared = 1.0
        for j in range(p):
            slope = rises[lane] * slopes[j * LANES + lane]
            for k in range(1, p):
                slope += rises[k * LANES + lane] * slopes[(k * p + j) * LANES + lane]
            slope *= tilt
            out[j * LANES + lane] = slope
            squared += slope * slope
        out[p * LANES + lane] = 1 / np.sqrt(squared)


@kernel
def sum_normals(corners: Array, slopes: Array, psi: Array, tilt: float, sums: Array, dim: Dim) -> None:
    """``sums`` (vertices, row_width) becomes the sum of w_s n_s around each vertex."""
    p, width = len(dim), _row_width(len(dim))
    tilts, normals, out = stack(448, np.float64), stack(512, np.float64), pointer(sums)
    for i in range(sums.size):
        out[i] = 0.0
    for block in range(len(corners)):
        ids, rows = pointer(corners[block]), pointer(slopes[block])
        _tilts(ids, rows, pointer(psi), tilt, tilts, dim)
        for lane in range(LANES):
            size = rows[p * p * LANES + lane] * tilts[p * LANES + lane]
            for j in range(width):
                normals[lane * width + j] = size * tilts[j * LANES + lane] if j < p else size if j == p else 0.0
        for lane in range(LANES):
            for k in range(p + 1):
                _add_row(out, ids[k * LANES + lane], normals, lane, dim)


@kernel
def penalty_gradient(
    corners: Array, slopes: Array, coefficient: Array, psi: Array, tilt: float, sums: Array, gradient: Array, dim: Dim
) -> None:
    """``gradient`` becomes dR/dΨ, given the ``sums`` of the same Ψ, which are used up."""
    p, width = len(dim), _row_width(len(dim))
    tilts, pulls, forces = stack(448, np.float64), stack(512, np.float64), stack(448, np.float64)
    scaled, out = pointer(sums), pointer(gradient)
    for vertex in range(len(psi)):
        out[vertex], factor = 0.0, coefficient[vertex]
        for j in range(width):
            scaled[vertex * width + j] *= factor
    for block in range(len(corners)):
        ids, rows = pointer(corners[block]), pointer(slopes[block])
        _tilts(ids, rows, pointer(psi), tilt, tilts, dim)
        for i in range(LANES * width):
            pulls[i] = 0.0
        for lane in range(LANES):
            for k in range(p + 1):
                _add_row(pulls, lane, scaled, ids[k * LANES + lane], dim)
        for lane in range(LANES):
            # Only the part of the pull across the normal can turn it.
            inverse, along = tilts[p * LANES + lane], pulls[lane * width + p]
            for j in range(p):
                along += pulls[lane * width + j] * tilts[j * LANES + lane]
            along *= inverse * inverse
            size = -2 * tilt * rows[p * p * LANES + lane] * inverse
            for j in range(p):
                tilts[j * LANES + lane] = size * (pulls[lane * width + j] - along * tilts[j * LANES + lane])
        for lane in range(LANES):
            first = 0.0
            for k in range(p):
                force = tilts[lane] * rows[k * p * LANES + lane]
                for j in range(1, p):
                    force += tilts[j * LANES + lane] * rows[(k * p + j) * LANES + lane]
                forces[(k + 1) * LANES + lane] = force
                first -= force
            forces[lane] = first
        for lane in range(LANES):
            for k in range(p + 1):
                out[ids[k * LANES + lane]] += forces[k * LANES + lane]
