"""Unrolled determinants, written once as Python formulas and emitted as LLVM for each number type.

With d_k = v_k - q, the volume of the simplex with q in place of v_k is (-1)^k det(d_j, j != k), and
the sum of volume_k * |d_k|^2 is positive when q is inside the circumsphere. Volumes here are p! times
the geometric ones. Error bounds follow Higham, "Accuracy and Stability of Numerical Algorithms": a
sum of products with at most r roundings in each is off by at most about r * u times the same sum taken
over magnitudes.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, reduce
from operator import add
from typing import Any, Self

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from dtl_dist.numerics.jit.compiled import Lowering, primitive
from dtl_dist.numerics.jit.emit import Float

_DOUBLE = ir.DoubleType()
UNDERFLOW = 1e-280  # far above anything that gradual underflow can lose


class _Integer(Float):
    """Arithmetic modulo a power of two."""

    instructions = ("add", "sub", "mul", "sdiv")


class _Magnitude(Float):
    """Every sign is plus, which turns a determinant into the permanent that bounds its rounding."""

    instructions = ("fadd", "fadd", "fmul", "fdiv")

    def __neg__(self) -> Self:
        return self


Matrix = list[list[Float]]


def _minors(rows: Matrix) -> Callable[[tuple[int, ...]], Float]:
    """The function from a tuple of row numbers to their determinant over the leading columns."""

    @cache
    def minor(chosen: tuple[int, ...]) -> Float:
        column = len(chosen) - 1
        if column == 0:
            return rows[chosen[0]][0]
        total = rows[chosen[-1]][column] * minor(chosen[:-1])
        for k in reversed(range(column)):
            term = rows[chosen[k]][column] * minor(chosen[:k] + chosen[k + 1 :])
            total = total - term if (column - k) % 2 else total + term
        return total

    return minor


def _omitting_each(rows: Matrix) -> list[Float]:
    minor = _minors(rows)
    everyone = tuple(range(len(rows)))
    return [minor(everyone[:k] + everyone[k + 1 :]) for k in everyone]


def _squared_lengths(rows: Matrix) -> list[Float]:
    return [reduce(add, (x * x for x in row)) for row in rows]


def _determinant(rows: Matrix) -> Float:
    """Of p rows, their determinant; of p + 1 rows, the circumsphere determinant."""
    if len(rows) == len(rows[0]):
        return _minors(rows)(tuple(range(len(rows))))
    terms = [minor * lift for minor, lift in zip(_omitting_each(rows), _squared_lengths(rows), strict=True)]
    return reduce(add, terms[::2]) - reduce(add, terms[1::2])


def _rounding(size: int) -> float:
    """Twice the relative error of a determinant of this size, lifted or not."""
    return 2 * (2 * size + 1 + size * (size + 1) // 2) * 2.0**-53


def _unpack(builder: ir.IRBuilder, point: ir.Value) -> list[Float]:
    return [Float(builder, builder.extract_value(point, j)) for j in range(point.type.count)]


def _differences(
    builder: ir.IRBuilder, points: ir.Value, origin: ir.Value, convert: Callable[[Float], Float] = lambda x: x
) -> Matrix:
    base = [convert(x) for x in _unpack(builder, origin)]
    rows = [_unpack(builder, builder.extract_value(points, k)) for k in range(points.type.count)]
    return [[convert(x) - b for x, b in zip(row, base, strict=True)] for row in rows]


def _power(value: Float, exponent: int) -> Float:
    if exponent == 1:
        return value
    half = _power(value, exponent // 2)
    return half * half * value if exponent % 2 else half * half


def error_factor(p: int, lifted: bool) -> float:
    """Return a factor for the filter, after Shewchuk (1997).

    Times the longest row's squared length to the determinant's degree, this bounds the squared error.
    """
    return float((_rounding(p + lifted) * p ** (p / 2) * (p + 1 if lifted else 1)) ** 2)


def _squared_error_bound(rows: Matrix, lifted: bool) -> Float:
    p = len(rows[0])
    longest = reduce(Float.larger, _squared_lengths(rows))
    return _power(longest, p + 2 * lifted) * error_factor(p, lifted) + UNDERFLOW


def _pack(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Tuple | types.UniTuple, value: Float | Iterable[Any]
) -> ir.Value:
    if isinstance(value, Float):
        return value.value
    parts = [_pack(context, builder, *pair) for pair in zip(kind.types, value, strict=True)]
    return context.make_tuple(builder, kind, parts)


def _formula(
    result: types.Tuple | types.UniTuple,
    points: types.UniTuple,
    origin: types.UniTuple,
    evaluate: Callable[[Matrix], Sequence[object]],
) -> Lowering:
    def build(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        return _pack(context, builder, result, evaluate(_differences(builder, *args)))

    return result(points, origin), build


_PAIR = types.UniTuple(types.float64, 2)


@primitive
def quick_sphere(_context: BaseContext, corners: types.UniTuple, query: types.UniTuple) -> Lowering:
    """Return the circumsphere determinant, and the square of a bound on its error."""
    return _formula(_PAIR, corners, query, lambda rows: (_determinant(rows), _squared_error_bound(rows, True)))


@primitive
def quick_volumes(_context: BaseContext, corners: types.UniTuple, query: types.UniTuple) -> Lowering:
    """Return the volumes with ``query`` in place of each corner, and the square of a bound on their errors."""

    def evaluate(rows: Matrix) -> Sequence[object]:
        signed = [-minor if k % 2 else minor for k, minor in enumerate(_omitting_each(rows))]
        return signed, _squared_error_bound(rows, False)

    result = types.Tuple([types.UniTuple(types.float64, corners.count), types.float64])
    return _formula(result, corners, query, evaluate)


@primitive
def bounded_determinant(_context: BaseContext, points: types.UniTuple, origin: types.UniTuple) -> Lowering:
    """Return the determinant of ``points - origin`` (lifted if there are p + 1), and a tight bound on its error."""

    def evaluate(rows: Matrix) -> Sequence[object]:
        sizes: Matrix = [[_Magnitude(x.builder, x.value).call("fabs") for x in row] for row in rows]
        growth = _power(reduce(add, (x for row in sizes for x in row)) + 1.0, len(rows) + 1)
        return _determinant(rows), _determinant(sizes) * _rounding(len(rows)) + growth * UNDERFLOW

    return _formula(_PAIR, points, origin, evaluate)


@primitive
def cofactors(_context: BaseContext, points: types.UniTuple, origin: types.UniTuple) -> Lowering:
    """Return the cofactors of ``points - origin``.

    Row k is the volume times the gradient of the barycentric coordinate of ``points[k]``.
    """

    def evaluate(rows: Matrix) -> Sequence[object]:
        if len(rows) == 1:
            return [[Float(rows[0][0].builder, _DOUBLE(1))]]
        size = range(len(rows))
        minors = [_omitting_each([row[:j] + row[j + 1 :] for row in rows]) for j in size]
        return [[-minors[j][k] if (j + k) % 2 else minors[j][k] for j in size] for k in size]

    return _formula(points, points, origin, evaluate)


def _to_float(builder: ir.IRBuilder, integer: ir.Value) -> ir.Value:
    kind = integer.type
    word = ir.IntType(64)
    if kind.width == 64:
        return builder.sitofp(integer, _DOUBLE)
    negative = builder.icmp_signed("<", integer, kind(0))
    size = builder.select(negative, builder.neg(integer), integer)
    total = Float(builder, _DOUBLE(0))
    for shift in range(0, kind.width, 64):
        limb = builder.trunc(builder.lshr(size, kind(shift)), word)
        total = total + Float(builder, builder.uitofp(limb, _DOUBLE)) * 2.0**shift
    return builder.select(negative, (-total).value, total.value)


def _wrapped(points: types.UniTuple, origin: types.UniTuple, bits: int) -> Lowering:
    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        def to_integer(x: Float) -> _Integer:
            return _Integer(builder, builder.fptosi(builder.fmul(x.value, args[2]), ir.IntType(64)))

        rows = _differences(builder, args[0], args[1], to_integer)
        wide: Matrix = [[_Integer(builder, builder.sext(x.value, ir.IntType(bits))) for x in row] for row in rows]
        return _to_float(builder, _determinant(wide).value)

    return types.float64(points, origin, types.float64), build


@primitive
def narrow_determinant(
    _context: BaseContext, points: types.UniTuple, origin: types.UniTuple, scale: types.Type
) -> Lowering:
    """Return the determinant modulo 2^64, where ``scale`` makes every coordinate an integer below 2^62."""
    return _wrapped(points, origin, 64)


@primitive
def wide_determinant(
    _context: BaseContext, points: types.UniTuple, origin: types.UniTuple, scale: types.Type
) -> Lowering:
    """Return the determinant modulo 2^256, as ``narrow_determinant`` does.

    It is for up to 3-D: beyond, the unrolled code would be huge.
    """
    return _wrapped(points, origin, 256)
