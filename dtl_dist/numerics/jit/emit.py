"""Arithmetic that emits LLVM, so that a formula is written once in Python and comes out unrolled."""

from __future__ import annotations

from typing import Self

from llvmlite import ir
from numba.core import cgutils


class Float:
    """A number, or a vector of numbers, in the code being emitted. Operators emit the instruction."""

    instructions = ("fadd", "fsub", "fmul", "fdiv")

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    def constant(self, number: float) -> Self:
        kind = self.value.type
        return type(self)(self.builder, kind([number] * kind.count if isinstance(kind, ir.VectorType) else number))

    def _emit(self, instruction: int, other: Float | float) -> Self:
        operand = other if isinstance(other, Float) else self.constant(other)
        emit = getattr(self.builder, self.instructions[instruction])
        return type(self)(self.builder, emit(self.value, operand.value))

    def __add__(self, other: Float | float) -> Self:
        return self._emit(0, other)

    def __sub__(self, other: Float | float) -> Self:
        return self._emit(1, other)

    def __mul__(self, other: Float | float) -> Self:
        return self._emit(2, other)

    def __truediv__(self, other: Float | float) -> Self:
        return self._emit(3, other)

    def __neg__(self) -> Self:
        return self * -1

    def larger(self, other: Float) -> Float:
        is_larger = self.builder.fcmp_ordered(">", self.value, other.value)
        return Float(self.builder, self.builder.select(is_larger, self.value, other.value))

    def call(self, name: str) -> Self:
        kind = self.value.type
        is_vector = isinstance(kind, ir.VectorType)
        suffix = f"v{kind.count}{kind.element.intrinsic_name}" if is_vector else kind.intrinsic_name
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), f"llvm.{name}.{suffix}"
        )
        return type(self)(self.builder, self.builder.call(function, [self.value]))
