"""Unrolled determinants, written once as Python formulas and emitted as LLVM for each number type.

With d_k = v_k - q, the volume of the simplex with q in place of v_k is (-1)^k det(d_j, j != k), and
the sum of volume_k * |d_k|^2 is positive when q is inside the circumsphere. Volumes here are p! times
the geometric ones. Error bounds follow Higham, "Accuracy and Stability of Numerical Algorithms": a
sum of products with at most r roundings in each is off by at most about r * u times the same sum taken
over magnitudes.
"""

from __future__ import annotations

from functools import cache, reduce
from operator import add
from typing import Any

from llvmlite import ir
from numba import types

from dtl_dist.compiled import primitive
from dtl_dist.emit import Float

_DOUBLE = ir.DoubleType()
UNDERFLOW = 1e-280  # far above anything that gradual underflow can lose


class _Integer(Float):
    """Arithmetic modulo a power of two."""

    instructions = ("add", "sub", "mul", "sdiv")


class _Magnitude(Float):
    """Every sign is plus, which turns a determinant into the permanent that bounds its rounding."""

    instructions = ("fadd", "fadd", "fmul", "fdiv")

    def __neg__(self) -> Any:
        return self


Matrix = list[list[Any]]


def _minors(rows: Matrix) -> Any:
    """The function from a tuple of row numbers to their determinant over the leading columns."""

    @cache
    def minor(chosen: tuple[int, ...]) -> Any:
        column = len(chosen) - 1
        if column == 0:
            return rows[chosen[0]][0]
        total = rows[chosen[-1]][column] * minor(chosen[:-1])
        for k in reversed(range(column)):
            term = rows[chosen[k]][column] * minor(chosen[:k] + chosen[k + 1 :])
            total = total - term if (column - k) % 2 else total + term
        return total

    return minor


def _omitting_each(rows: Matrix) -> list[Any]:
    minor, everyone = _minors(rows), tuple(range(len(rows)))
    return [minor(everyone[:k] + everyone[k + 1 :]) for k in everyone]


def _squared_lengths(rows: Matrix) -> list[Any]:
    return [reduce(add, (x * x for x in row)) for row in rows]


def _determinant(rows: Matrix) -> Any:
    """Of p rows, their determinant; of p + 1 rows, the circumsphere determinant."""
    if len(rows) == len(rows[0]):
        return _minors(rows)(tuple(range(len(rows))))
    terms = [minor * lift for minor, lift in zip(_omitting_each(rows), _squared_lengths(rows), strict=True)]
    return reduce(add, terms[::2]) - reduce(add, terms[1::2])


def _rounding(size: int) -> float:
    """Twice the relative error of a determinant of this size, lifted or not."""
    return 2 * (2 * size + 1 + size * (size + 1) // 2) * 2.0**-53


def _unpack(builder: Any, point: Any) -> list[Float]:
    return [Float(builder, builder.extract_value(point, j)) for j in range(point.type.count)]


def _differences(builder: Any, points: Any, origin: Any, convert: Any = lambda x: x) -> Matrix:
    base = [convert(x) for x in _unpack(builder, origin)]
    rows = [_unpack(builder, builder.extract_value(points, k)) for k in range(points.type.count)]
    return [[convert(x) - b for x, b in zip(row, base, strict=True)] for row in rows]


def _power(value: Float, exponent: int) -> Float:
    if exponent == 1:
        return value
    half = _power(value, exponent // 2)
    return half * half * value if exponent % 2 else half * half


def doubt_factor(p: int, lifted: bool) -> float:
    """Times the longest row's squared length to the determinant's degree, this bounds the squared error."""
    return float((_rounding(p + lifted) * p ** (p / 2) * (p + 1 if lifted else 1)) ** 2)


def _squared_doubt(rows: Matrix, lifted: bool) -> Float:
    p, longest = len(rows[0]), reduce(Float.larger, _squared_lengths(rows))
    return _power(longest, p + 2 * lifted) * doubt_factor(p, lifted) + UNDERFLOW


def _pack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(value, Float):
        return value.value
    parts = [_pack(context, builder, *pair) for pair in zip(kind, value, strict=True)]
    return context.make_tuple(builder, kind, parts)


def _formula(result: Any, points: Any, origin: Any, evaluate: Any) -> Any:
    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _pack(context, builder, result, evaluate(_differences(builder, *args)))

    return result(points, origin), build


_PAIR = types.UniTuple(types.float64, 2)


@primitive
def quick_sphere(_context: Any, corners: Any, query: Any) -> Any:
    """The circumsphere determinant, and the square of a bound on its error."""
    return _formula(_PAIR, corners, query, lambda rows: (_determinant(rows), _squared_doubt(rows, True)))


@primitive
def quick_volumes(_context: Any, corners: Any, query: Any) -> Any:
    """The volumes with ``query`` in place of each corner, and the square of a bound on their errors."""

    def evaluate(rows: Matrix) -> Any:
        signed = [-minor if k % 2 else minor for k, minor in enumerate(_omitting_each(rows))]
        return signed, _squared_doubt(rows, False)

    result = types.Tuple([types.UniTuple(types.float64, corners.count), types.float64])
    return _formula(result, corners, query, evaluate)


@primitive
def bounded_determinant(_context: Any, points: Any, origin: Any) -> Any:
    """The determinant of ``points - origin`` (lifted if there are p + 1), and a tight bound on its error."""

    def evaluate(rows: Matrix) -> Any:
        sizes = [[_Magnitude(x.builder, x.value).call("fabs") for x in row] for row in rows]
        growth = _power(reduce(add, (x for row in sizes for x in row)) + 1.0, len(rows) + 1)
        return _determinant(rows), _determinant(sizes) * _rounding(len(rows)) + growth * UNDERFLOW

    return _formula(_PAIR, points, origin, evaluate)


@primitive
def cofactors(_context: Any, points: Any, origin: Any) -> Any:
    """Row k is the volume times the gradient of the barycentric coordinate of ``points[k]``."""

    def evaluate(rows: Matrix) -> Any:
        if len(rows) == 1:
            return [[Float(rows[0][0].builder, _DOUBLE(1))]]
        size = range(len(rows))
        minors = [_omitting_each([row[:j] + row[j + 1 :] for row in rows]) for j in size]
        return [[-minors[j][k] if (j + k) % 2 else minors[j][k] for j in size] for k in size]

    return _formula(points, points, origin, evaluate)


def _to_float(builder: Any, integer: Any) -> Any:
    kind, word = integer.type, ir.IntType(64)
    if kind.width == 64:
        return builder.sitofp(integer, _DOUBLE)
    negative = builder.icmp_signed("<", integer, kind(0))
    size = builder.select(negative, builder.neg(integer), integer)
    total = Float(builder, _DOUBLE(0))
    for shift in range(0, kind.width, 64):
        limb = builder.trunc(builder.lshr(size, kind(shift)), word)
        total = total + Float(builder, builder.uitofp(limb, _DOUBLE)) * 2.0**shift
    return builder.select(negative, (-total).value, total.value)


def _wrapped(points: Any, origin: Any, bits: int) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def to_integer(x: Float) -> _Integer:
            return _Integer(builder, builder.fptosi(builder.fmul(x.value, args[2]), ir.IntType(64)))

        rows = _differences(builder, args[0], args[1], to_integer)
        wide = [[_Integer(builder, builder.sext(x.value, ir.IntType(bits))) for x in row] for row in rows]
        return _to_float(builder, _determinant(wide).value)

    return types.float64(points, origin, types.float64), build


@primitive
def narrow_determinant(_context: Any, points: Any, origin: Any, scale: Any) -> Any:
    """The determinant modulo 2^64, where ``scale`` makes every coordinate an integer below 2^62."""
    return _wrapped(points, origin, 64)


@primitive
def wide_determinant(_context: Any, points: Any, origin: Any, scale: Any) -> Any:
    """The same modulo 2^256. For up to 3-D: beyond, the unrolled code would be huge."""
    return _wrapped(points, origin, 256)
