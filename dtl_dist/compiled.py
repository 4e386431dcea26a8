"""How kernels are compiled, and the low-level helpers they share.

Kernels take the dimension as ``dim``, a tuple of p zeros. Its length is part of its type, so Numba
compiles and caches one version per dimension, with the small loops unrolled.
"""

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import intrinsic
from numpy.typing import NDArray

from dtl_dist.kernel_cache import cached

Array = NDArray[Any]
Dim = tuple[int, ...]
Point = tuple[float, ...]
Corners = tuple[Point, ...]
Pointer = Any
Decorator = Callable[[Callable[..., Any]], Any]

_njit: Any = numba.njit
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Called from kernels only, and cached as part of them.
helper: Decorator = _njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)
inlined: Decorator = _njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
primitive: Decorator = intrinsic
# To 64 bits. On a constant, it also spares the callee a version for that literal.
widened: Callable[[Any], Any] = np.int64


def kernel(function: Callable[..., Any]) -> Any:
    """Without Numba's runtime a kernel cannot allocate, and pays for no reference counts."""
    return cached(_njit(_nrt=False, **_OPTIONS)(function))


def allocating_kernel(function: Callable[..., Any]) -> Any:
    return cached(_njit(_nrt=True, **_OPTIONS)(function))


def for_kernel(values: Any, dtype: Any = None) -> Array:
    """Contiguous and writable, copied only if need be: Numba would compile again for any other kind."""
    return np.require(values, dtype, ["C", "W", "E"])


@primitive
def pointer(_context: Any, array: Any) -> Any:
    """The data of a contiguous array, indexed flat and with no test for negative indices."""
    if array.layout != "C":
        return None

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@primitive
def stack(_context: Any, size: Any, dtype: Any) -> Any:
    """Uninitialised scratch space of a constant size, which lives until the kernel returns."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def build(context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(dtype.dtype), size=size.literal_value)

    return types.CPointer(dtype.dtype)(size, dtype), build


@primitive
def float_bits(_context: Any, value: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.IntType(64))

    return types.int64(types.float64), build


@primitive
def power_of_two(_context: Any, exponent: Any) -> Any:
    """2 ** exponent, for exponents from -1022 to 1023."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        return builder.bitcast(builder.shl(builder.add(args[0], word(1023)), word(52)), ir.DoubleType())

    return types.float64(types.int64), build


@primitive
def trailing_zeros(_context: Any, value: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), build


class _CompileNotice(event.Listener):
    """Says once that the wait is for the compiler. Numba sends no event when the cache has the kernel."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith("dtl_dist"):
            self.said = True
            print("dtl: compiling kernels for the first time; later runs use the cache", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
