"""Finding a GPU, and compiling and launching the CUDA kernels through CuPy."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from types import ModuleType
from typing import NamedTuple

import numpy as np

from dtl_dist.errors import DeviceError
from dtl_dist.numerics.geometry import adjacency, barycentric, determinants, graph, locate
from dtl_dist.numerics.kriging import patches, turns, variogram
from dtl_dist.numerics.objective import adam, losses, stencil

UNDECIDED = -2
HINT_RUN = 32  # a warp of queries shares one starting simplex
THREADS = 128
_NO_DEVICE = 100  # cudaErrorNoDevice
_IN_USE = threading.RLock()  # a process has one GPU


def cupy() -> ModuleType:
    try:
        import cupy
    except ImportError as error:
        raise DeviceError(
            'CuPy is not installed: pip install ".[cuda12]" (cupy-cuda12x) or ".[cuda13]" (cupy-cuda13x) '
            "in the dtl-dist folder, to match the driver"
        ) from error
    return cupy


def device_memory() -> int:
    """Return the bytes that this process can use on its GPU, or an error that says what is missing."""
    module = cupy()
    try:
        free = module.cuda.runtime.memGetInfo()[0]
    except Exception as error:
        if getattr(error, "status", None) == _NO_DEVICE:
            raise DeviceError(f"the NVIDIA driver finds no GPU ({error}); check CUDA_VISIBLE_DEVICES") from None
        raise DeviceError(
            f"CuPy is installed, but there is no working NVIDIA driver ({error}); install one that is as new "
            "as the CUDA of the cupy-cuda12x or cupy-cuda13x package"
        ) from None
    return int(free + module.get_default_memory_pool().free_bytes())


def check_device() -> int:
    """Return ``device_memory``, once a kernel of ours and one of CuPy's have run and given the right sum."""
    free = device_memory()
    try:
        psi = cupy().asarray(np.array([3.0, 5.0]))
        target = cupy().asarray(np.array([1.0, 2.0]))
        rows = cupy().asarray(np.zeros(3, np.int64))
        squares = cupy().empty(2, np.float64)
        launch("fit", "loss_values", Variant(2), 2, np.int32(losses.SQUARED), psi, target, rows, target, squares)
        total = float(squares.sum())
    except Exception as error:  # of the compiler, the loader or the driver
        raise DeviceError(
            f"the GPU cannot run a kernel ({type(error).__name__}: {error}); the extra cuda12 or cuda13, "
            "to match the driver, installs the compiler and the headers that CuPy needs"
        ) from None
    if total != 13:
        raise DeviceError(f"the GPU ran a test kernel, but gave {total} for 13")
    return free


@contextmanager
def using_device() -> Iterator[None]:
    """Take the GPU for this thread alone, and turn CuPy's error for a full one into one that says what to do.

    One task's launches fill a GPU, so a second would gain nothing, and would hold as much memory again.
    """
    try:
        with _IN_USE:
            yield
    except cupy().cuda.memory.OutOfMemoryError as error:
        raise DeviceError(
            f"the GPU is out of memory ({error}); add GPU workers, lower tile_size or use device='cpu'"
        ) from None


def source(name: str) -> str:
    return (files("dtl_dist.numerics.gpu") / "kernels" / f"{name}.cu").read_text()


class Variant(NamedTuple):
    p: int
    stored: str = "double"  # the C type of the penalty's stencil
    real: str = "double"  # and of its arithmetic


def options(variant: Variant) -> tuple[str, ...]:
    """Return the compiler's options.

    Constants come from the CPU code. Without fused multiply-adds, rounding is the CPU's too.
    """
    p = variant.p
    constants = {
        "P": p,
        "STORED": variant.stored,
        "REAL": variant.real,
        "LANES": stencil.LANES,
        "SQUARED": losses.SQUARED,
        "EXPONENTIAL": losses.EXPONENTIAL,
        "LARGEST_MARGIN": losses.LARGEST_MARGIN,
        "BETA2": adam.BETA2,
        "VOLUME_ERROR_FACTOR": determinants.error_factor(p, False),
        "UNDERFLOW_ERROR": determinants.UNDERFLOW,
        "WEIGHT_TOLERANCE": barycentric.WEIGHT_TOLERANCE,
        "HULL": adjacency.HULL,
        "OUTSIDE": locate.OUTSIDE,
        "UNDECIDED": UNDECIDED,
        "HINT_RUN": HINT_RUN,
        "LONGEST_WALK": 4096,
        "LARGEST_PATCH": graph.LARGEST_PATCH,
        "HUB": graph.HUB,
        "NOISIEST": patches.NOISIEST,
        "LOST_PIVOT": patches.LOST_PIVOT,
        "ROUNDING": turns.ROUNDING,
    }
    constants |= {
        name: getattr(variogram, name) for name in ("TOP", "REACH", "LEVELLING", "HALF_SILL", "XX", "XY", "YY")
    }
    return ("--std=c++17", "--fmad=false", *(f"-D{name}={value}" for name, value in constants.items()))


@cache
def _kernel(file: str, name: str, variant: Variant) -> Callable[..., None]:
    return cupy().RawKernel(source(file), name, options(variant))


def launch(file: str, name: str, variant: Variant, count: int, *arguments: object) -> None:
    """Run ``count`` threads. Every kernel takes that count first; other scalars must be NumPy's, of the C type."""
    if count:
        _kernel(file, name, variant)((-(-count // THREADS),), (THREADS,), (np.int64(count), *arguments))
