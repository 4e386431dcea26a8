"""The exact layer of the predicates: one native function per dimension, which all kernels share.

Numba copies a callee into every caller and optimises it again there. This code is large and seldom run,
so kernels reach it through a symbol instead, which halves the time they take to compile.
"""

import threading

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing import Signature

from dtl_dist.numerics.geometry.bignum import big_determinant, split_float
from dtl_dist.numerics.geometry.corners import corners_at, point_at
from dtl_dist.numerics.geometry.determinants import bounded_determinant, narrow_determinant, wide_determinant
from dtl_dist.numerics.jit.compiled import (
    Array,
    Dim,
    Lowering,
    Pointer,
    float_bits,
    power_of_two,
    primitive,
    stack,
    widened,
)
from dtl_dist.numerics.jit.kernel_cache import cached

_SIGNATURE = types.float64(types.CPointer(types.float64), types.int64, types.float64, types.CPointer(types.int64))
_linked: dict[int, CFunc] = {}
_linking = threading.Lock()


def _compile(p: int) -> CFunc:
    dim = (0,) * p
    has_wide = p <= 3

    def exact_determinant(coordinates: Pointer, size: int, tolerance: float, exponent: Pointer) -> float:
        rows = stack(8, np.int64)
        for k in range(p + 1):
            rows[k] = k
        corners = corners_at(coordinates, rows, 0, dim)
        origin = point_at(coordinates, size, dim)
        lifted = size > p
        estimate, error = bounded_determinant(corners, origin) if lifted else bounded_determinant(corners[:-1], origin)
        exponent[0] = 0
        if error < abs(estimate) * tolerance < np.inf:
            return estimate

        unit = widened(2000)
        largest = 0.0
        for i in range((size + 1) * p):
            unit = min(unit, split_float(coordinates[i])[1])
            largest = max(largest, abs(coordinates[i]))
        if largest == 0:
            return 0.0
        top = (float_bits(largest) >> 52) - 1022
        exponent[0] = unit * (p + 2 * lifted)
        if top - unit <= 62 and abs(exponent[0]) < 900:
            most = (abs(estimate) + error) * power_of_two(-exponent[0])
            scale = power_of_two(-unit)
            if most < 2.0**62:
                if lifted:
                    return narrow_determinant(corners, origin, scale)
                return narrow_determinant(corners[:-1], origin, scale)
            if has_wide and most < 2.0**254:
                if lifted:
                    return wide_determinant(corners, origin, scale)
                return wide_determinant(corners[:-1], origin, scale)
        value, exponent[0] = big_determinant(coordinates, size, widened(p), unit, top)
        return value

    callback = cached(CFunc(exact_determinant, (_SIGNATURE.args, _SIGNATURE.return_type), {}, {"error_model": "numpy"}))
    callback.compile()
    return callback


def dim_of(points: Array) -> Dim:
    """Return the ``dim`` argument of kernels for these points. Getting it links their exact layer."""
    p = points.shape[1]
    with _linking:
        if p not in _linked:
            _linked[p] = _compile(p)
            binding.add_symbol(f"dtl_exact_determinant_{p}", _linked[p].address)
    return (0,) * p


@primitive
def determinant(
    _context: BaseContext, points: types.UniTuple, origin: types.UniTuple, tolerance: types.Type
) -> Lowering:
    """Return (m, e) such that m * 2^e is the determinant of ``points - origin``, lifted if there are p + 1 points.

    The sign is exact, and the value is good to the relative ``tolerance``: 1 asks for the sign alone.
    """
    result = types.Tuple([types.float64, types.int64])

    def build(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        double = ir.DoubleType()
        word = ir.IntType(64)
        rows = [*cgutils.unpack_tuple(builder, args[0]), args[1]]
        values = [value for row in rows for value in cgutils.unpack_tuple(builder, row)]
        coordinates = cgutils.alloca_once(builder, double, size=len(values))
        exponent = cgutils.alloca_once(builder, word)
        for i, value in enumerate(values):
            builder.store(value, builder.gep(coordinates, [word(i)]))
        kind = ir.FunctionType(double, [coordinates.type, word, double, exponent.type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"dtl_exact_determinant_{origin.count}")
        mantissa = builder.call(function, [coordinates, word(points.count), args[2], exponent])
        return context.make_tuple(builder, result, [mantissa, builder.load(exponent)])

    return result(points, origin, types.float64), build
