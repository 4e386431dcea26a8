"""Points and simplices as tuples, which kernels keep in registers."""

from typing import Any

from llvmlite import ir
from numba import types

from dtl_dist.compiled import Point, inlined, primitive

_WORD = ir.IntType(64)


def _load_point(context: Any, builder: Any, data: Any, row: Any, point: Any) -> Any:
    start = builder.mul(row, _WORD(point.count))
    values = [builder.load(builder.gep(data, [builder.add(start, _WORD(j))])) for j in range(point.count)]
    return context.make_tuple(builder, point, values)


@primitive
def point_at(_context: Any, points: Any, row: Any, dim: Any) -> Any:
    """Row ``row`` of the coordinates behind the pointer ``points``."""
    point = types.UniTuple(types.float64, dim.count)

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _load_point(context, builder, args[0], args[1], point)

    return point(points, types.int64, dim), build


@primitive
def corners_at(_context: Any, points: Any, vertices: Any, start: Any, dim: Any) -> Any:
    """The points numbered ``vertices[start : start + p + 1]``."""
    point = types.UniTuple(types.float64, dim.count)
    corners = types.UniTuple(point, dim.count + 1)

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        values = []
        for slot in range(corners.count):
            vertex = builder.load(builder.gep(args[1], [builder.add(args[2], _WORD(slot))]))
            row = context.cast(builder, vertex, vertices.dtype, types.int64)
            values.append(_load_point(context, builder, args[0], row, point))
        return context.make_tuple(builder, corners, values)

    return corners(points, vertices, types.int64, dim), build


@primitive
def replaced(_context: Any, items: Any, slot: Any, item: Any) -> Any:
    """A copy of the tuple with ``item`` in place ``slot``."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        values = [
            builder.select(builder.icmp_signed("==", args[1], _WORD(k)), args[2], builder.extract_value(args[0], k))
            for k in range(items.count)
        ]
        return context.make_tuple(builder, items, values)

    return items(items, types.int64, items.dtype), build


@inlined
def precedes(a: Point, b: Point) -> bool:
    """Lexicographic order, which settles every tie so that row order never does."""
    for j in range(len(a)):
        if a[j] != b[j]:
            return a[j] < b[j]
    return False
