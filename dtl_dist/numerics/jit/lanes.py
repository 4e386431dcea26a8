"""Eight doubles as one value in a kernel. Each lane rounds exactly as scalar code would."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from dtl_dist.numerics.jit.compiled import Lowering, primitive
from dtl_dist.numerics.jit.emit import Float

WIDTH = 8
Lanes = Any  # as annotations name it; Python never sees such a value
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _define(function: Callable[..., object], instruction: str) -> None:
    @type_callable(function)
    def typing(_context: Context) -> Callable[..., types.Type | None]:
        return lambda left, right: _LANES if left == right == _LANES else None

    @lower_builtin(function, _LANES, _LANES)
    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        return getattr(builder, instruction)(*args)


for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.isub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_function, _instruction)


def _address(builder: ir.IRBuilder, data: ir.Value, index: ir.Value) -> ir.Value:
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


@primitive
def load(_context: BaseContext, data: types.CPointer, index: types.Integer) -> Lowering:

    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        return builder.load(_address(builder, *args), align=8)

    return _LANES(data, types.int64), build


@primitive
def store(_context: BaseContext, data: types.CPointer, index: types.Integer, value: types.Type) -> Lowering:

    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> None:
        builder.store(args[2], _address(builder, args[0], args[1]), align=8)

    return types.void(data, types.int64, _LANES), build


@primitive
def spread(_context: BaseContext, value: types.Float) -> Lowering:

    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        vector = _VECTOR(ir.Undefined)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, args[0], ir.IntType(32)(lane))
        return vector

    return _LANES(types.float64), build


@primitive
def root(_context: BaseContext, value: types.Type) -> Lowering:

    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        return Float(builder, args[0]).call("sqrt").value

    return _LANES(_LANES), build


def _comparison(relation: str) -> Lowering:
    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        return builder.select(builder.fcmp_ordered(relation, *args), _VECTOR([1.0] * WIDTH), _VECTOR([0.0] * WIDTH))

    return _LANES(_LANES, _LANES), build


@primitive
def above(_context: BaseContext, left: types.Type, right: types.Type) -> Lowering:
    """Return 1 in the lanes where the left number is the greater, and 0 in the others."""
    return _comparison(">")


@primitive
def same(_context: BaseContext, left: types.Type, right: types.Type) -> Lowering:
    """Return 1 in the lanes where the numbers are equal, and 0 in the others."""
    return _comparison("==")


@primitive
def inverse_root_above(_context: BaseContext, value: types.Type, floor: types.Type) -> Lowering:
    """Return 1 / sqrt(value) in the lanes where the value is above the floor, and 0 in the others."""

    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        number = Float(builder, args[0])
        inverse = number.constant(1.0) / number.call("sqrt")
        return builder.select(builder.fcmp_ordered(">", *args), inverse.value, number.constant(0.0).value)

    return _LANES(_LANES, _LANES), build
