"""How kernels are compiled, and the low-level helpers they share.

Kernels take the dimension as ``dim``, a tuple of p zeros. Its length is part of its type, so Numba
compiles and caches one version per dimension, with the small loops unrolled.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from dtl_dist.numerics.jit.kernel_cache import cached
from dtl_dist.numerics.jit.notice import announce_compiling

Array = NDArray[Any]
Dim = tuple[int, ...]
Point = tuple[float, ...]
Corners = tuple[Point, ...]
Compiled = Callable[..., Any]
Decorator = Callable[[Compiled], Compiled]
# A primitive takes Numba's types of its arguments, and gives its signature and a function that emits its code.
Lowering = tuple[Signature, Callable[..., ir.Value | None]] | None


class Pointer(Protocol):
    """The address of some numbers, inside a kernel."""

    def __getitem__(self, index: int) -> Any: ...

    def __setitem__(self, index: int, value: float) -> None: ...


_njit: Any = numba.njit
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Called from kernels only, and cached as part of them.
helper: Decorator = _njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)
inlined: Decorator = _njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
primitive: Decorator = intrinsic
# To 64 bits. On a constant, it also spares the callee a version for that literal.
widened: Compiled = np.int64


def kernel(function: Compiled) -> Compiled:
    """Make a function a compiled and cached kernel.

    Without Numba's runtime a kernel cannot allocate, and pays for no reference counts.
    """
    return cached(_njit(_nrt=False, **_OPTIONS)(function))


def allocating_kernel(function: Compiled) -> Compiled:
    return cached(_njit(_nrt=True, **_OPTIONS)(function))


def for_kernel(values: object, dtype: DTypeLike | None = None) -> Array:
    """Make an array contiguous and writable, copying only if need be: Numba would compile again for any other kind."""
    return np.require(values, dtype, ["C", "W", "E"])


def aligned(size: int) -> Array:
    """Allocate doubles that begin at a cache line: a vector that straddles two costs double."""
    room = np.empty(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size]


@primitive
def pointer(_context: BaseContext, array: types.Array) -> Lowering:
    """Return the data of a contiguous array, indexed flat and with no test for negative indices."""
    if array.layout != "C":
        return None

    def build(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@primitive
def stack(_context: BaseContext, size: types.Integer, dtype: types.NumberClass) -> Lowering:
    """Return uninitialised scratch space of a constant size, which lives until the kernel returns."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def build(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, _args: list[ir.Value]) -> ir.Value:
        return cgutils.alloca_once(builder, context.get_data_type(dtype.dtype), size=size.literal_value)

    return types.CPointer(dtype.dtype)(size, dtype), build


@primitive
def float_bits(_context: BaseContext, value: types.Type) -> Lowering:

    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        return builder.bitcast(args[0], ir.IntType(64))

    return types.int64(types.float64), build


@primitive
def power_of_two(_context: BaseContext, exponent: types.Type) -> Lowering:
    """Return 2 ** exponent, for exponents from -1022 to 1023."""

    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        word = ir.IntType(64)
        return builder.bitcast(builder.shl(builder.add(args[0], word(1023)), word(52)), ir.DoubleType())

    return types.float64(types.int64), build


@primitive
def trailing_zeros(_context: BaseContext, value: types.Type) -> Lowering:
    """Count the zero bits below an integer's lowest one."""

    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), build


announce_compiling()
