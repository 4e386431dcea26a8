"""The part of CuPy that the product uses, running the shipped CUDA source on the CPU, thread by thread.

As in CuPy, device arrays do not mix with NumPy's, and kernel arguments are passed as raw bytes. Unlike
there, each argument is checked against the kernel's signature.
"""

import ctypes
import hashlib
import operator
import os
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np

__all__ = [
    "RawKernel",
    "__version__",
    "asarray",
    "asnumpy",
    "cuda",
    "empty",
    "get_default_memory_pool",
    "ndarray",
    "traffic",
]
__version__ = "0"
traffic = {"uploaded": 0, "downloaded": 0, "launches": 0}
_TYPES = {"int": np.int32, "long long": np.int64, "double": np.float64, "float": np.float32}
_PRELUDE = """
#include <cmath>
#include <utility>
#define __global__
#define __device__
struct Index { unsigned x; };
static thread_local Index blockIdx, blockDim, threadIdx;
template <class... A, size_t... I>
void call(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) { kernel(*(A*)arguments[I]...); }
template <class... A>
void run(void (*kernel)(A...), unsigned blocks, unsigned threads, void** arguments) {
    blockDim.x = threads;
    // Backwards, so that a kernel that leans on the order of its threads goes wrong.
    for (blockIdx.x = blocks; blockIdx.x--;)
        for (threadIdx.x = threads; threadIdx.x--;) call(kernel, arguments, std::index_sequence_for<A...>{});
}
"""


class OutOfMemoryError(MemoryError):
    pass


def _unwrap(value):
    if isinstance(value, tuple):
        return tuple(map(_unwrap, value))
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was mixed with device arrays")
    return value._data if isinstance(value, ndarray) else value


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data):
        if data.nbytes > float(os.environ.get("HOST_CUDA_LARGEST", "inf")):
            raise OutOfMemoryError(f"cannot allocate {data.nbytes} bytes")
        self._data = np.asarray(data)

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    nbytes = property(lambda self: self._data.nbytes)
    T = property(lambda self: ndarray(self._data.T))

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array")

    def __len__(self):
        return len(self._data)

    def __float__(self):
        traffic["downloaded"] += 8
        return float(self._data)

    def __getitem__(self, index):
        return ndarray(self._data[_unwrap(index)])

    def __setitem__(self, index, value):
        self._data[_unwrap(index)] = _unwrap(value)

    def copy(self):
        return ndarray(self._data.copy())

    def take(self, indices, axis):
        return ndarray(self._data.take(_unwrap(indices), axis))

    def sum(self):
        return ndarray(self._data.sum())

    def get(self):
        traffic["downloaded"] += self.nbytes
        return self._data.copy()


for _function in (operator.add, operator.sub, operator.mul, operator.pow):
    setattr(ndarray, f"__{_function.__name__}__", lambda a, b, f=_function: ndarray(f(a._data, _unwrap(b))))
ndarray.__radd__ = ndarray.__add__


def asarray(array):
    traffic["uploaded"] += array.nbytes
    return ndarray(array.copy(order="K"))


def asnumpy(array):
    return array.get()


def empty(shape, dtype):
    return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 2**30, dtype))


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


cuda = SimpleNamespace(
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    runtime=SimpleNamespace(
        memGetInfo=lambda: (int(os.environ.get("HOST_CUDA_MEMORY", 2**32)),) * 2, getDeviceCount=lambda: 2
    ),
)


def _build(code, options):
    launchers = [
        f'extern "C" void launch_{name}(unsigned b, unsigned t, void** a) {{ run({name}, b, t, a); }}'
        for name in re.findall(r"__global__ void (\w+)", code)
    ]
    text = "\n".join([_PRELUDE, code, *launchers])
    flags = [{"--fmad=false": "-ffp-contract=off"}.get(option, option) for option in options]
    flags += os.environ.get("HOST_CUDA_FLAGS", "").split()
    library = Path(os.environ["HOST_CUDA_CACHE"], hashlib.sha256(repr((text, flags)).encode()).hexdigest() + ".so")
    if not library.exists():
        draft = library.with_suffix(f".{os.getpid()}.{id(text)}")
        command = ["g++", "-O1", "-shared", "-fPIC", *flags, "-x", "c++", "-", "-o", draft]
        subprocess.run(command, input=text.encode(), check=True, env=os.environ | {"LD_PRELOAD": ""})
        draft.replace(library)
    return ctypes.CDLL(str(library))


class RawKernel:
    def __init__(self, code, name, options):
        self._launch = getattr(_build(code, options), f"launch_{name}")
        parameters = re.search(rf"void {name}\((.*?)\)", code, re.DOTALL)[1]
        for macro, value in re.findall(r"-D(\w+)=(float|double)", " ".join(options)):
            parameters = parameters.replace(macro, value)
        parameters = parameters.split(",")
        self._signature = [(_TYPES[re.search(r"long long|double|float|int", p)[0]], "*" in p) for p in parameters]

    def __call__(self, grid, block, arguments):
        assert len(grid) == len(block) == 1 and 0 < block[0] <= 1024 and grid[0] > 0
        cells = []
        for argument, (dtype, is_pointer) in zip(arguments, self._signature, strict=True):
            if is_pointer:
                assert argument._data.dtype == dtype and argument._data.flags.c_contiguous
                cells.append(np.array(argument._data.ctypes.data, np.uintp))
            else:
                assert type(argument) is dtype
                cells.append(np.array(argument))
        traffic["launches"] += 1
        self._launch(grid[0], block[0], (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells)))
