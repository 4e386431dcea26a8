"""Points and simplices as tuples, which kernels keep in registers."""

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from dtl_dist.numerics.jit.compiled import Lowering, Point, inlined, primitive

_WORD = ir.IntType(64)


def _load_point(
    context: BaseContext, builder: ir.IRBuilder, data: ir.Value, row: ir.Value, point: types.UniTuple
) -> ir.Value:
    start = builder.mul(row, _WORD(point.count))
    values = [builder.load(builder.gep(data, [builder.add(start, _WORD(j))])) for j in range(point.count)]
    return context.make_tuple(builder, point, values)


@primitive
def point_at(_context: BaseContext, points: types.Type, row: types.Type, dim: types.UniTuple) -> Lowering:
    """Return row ``row`` of the coordinates behind the pointer ``points``."""
    point = types.UniTuple(types.float64, dim.count)

    def build(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        return _load_point(context, builder, args[0], args[1], point)

    return point(points, types.int64, dim), build


@primitive
def corners_at(
    _context: BaseContext, points: types.Type, vertices: types.CPointer, start: types.Type, dim: types.UniTuple
) -> Lowering:
    """Return the points numbered ``vertices[start : start + p + 1]``."""
    point = types.UniTuple(types.float64, dim.count)
    corners = types.UniTuple(point, dim.count + 1)

    def build(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        values = []
        for slot in range(corners.count):
            vertex = builder.load(builder.gep(args[1], [builder.add(args[2], _WORD(slot))]))
            row = context.cast(builder, vertex, vertices.dtype, types.int64)
            values.append(_load_point(context, builder, args[0], row, point))
        return context.make_tuple(builder, corners, values)

    return corners(points, vertices, types.int64, dim), build


@primitive
def replaced(_context: BaseContext, items: types.UniTuple, slot: types.Type, item: types.Type) -> Lowering:
    """Return a copy of the tuple with ``item`` at ``slot``."""

    def build(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        values = [
            builder.select(builder.icmp_signed("==", args[1], _WORD(k)), args[2], builder.extract_value(args[0], k))
            for k in range(items.count)
        ]
        return context.make_tuple(builder, items, values)

    return items(items, types.int64, items.dtype), build


@inlined
def precedes(a: Point, b: Point) -> bool:
    """Tell whether a comes before b in lexicographic order, which settles every tie so that row order never does."""
    for j in range(len(a)):
        if a[j] != b[j]:
            return a[j] < b[j]
    return False
