import logging
import os
import re
import shutil
import subprocess
import sys

import device_checks
import numpy as np
import pytest
from dask.sizeof import sizeof
from distributed.protocol import serialize
from support import ROOT, noisy

import dtl_dist as dtl
from dtl_dist.errors import DeviceError
from dtl_dist.numerics.gpu import device
from dtl_dist.stages.fitting import resident

CHECKS = ["losses_and_penalties", "dimensions", "patches", "single_precision", "on_a_cluster", "across_devices"]
CHECKS += ["breaklines", "quadratics"]
STAND_IN_CHECKS = ["traffic", "tiles_stay_on_the_device", "one_task_at_a_time", "out_of_memory", "no_compiler"]


def missing_device():
    try:
        device.device_memory()
    except DeviceError as error:
        return str(error)


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("check", CHECKS)
def test_on_a_real_device(check):
    if reason := missing_device():
        pytest.skip(reason)
    getattr(device_checks, check)()


@pytest.fixture(scope="module")
def on_the_cpu(tmp_path_factory):
    if not shutil.which("g++"):
        pytest.skip("running the CUDA source on the CPU needs g++")
    folders = {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests" / "host_cuda"), str(ROOT / "tests")])}
    folders["HOST_CUDA_CACHE"] = str(tmp_path_factory.mktemp("kernels"))

    def run(check, **variables):
        command = [sys.executable, ROOT / "tests" / "device_checks.py", check]
        done = subprocess.run(command, env=os.environ | folders | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]

    return run


@pytest.mark.parametrize("check", ["dimensions", *CHECKS[3:-1], *STAND_IN_CHECKS])
@pytest.mark.slow
def test_the_shipped_source_on_the_cpu(on_the_cpu, check):
    on_the_cpu(check)


@pytest.mark.slow
@pytest.mark.parametrize("check", ["losses_and_penalties", "patches", "quadratics"])
def test_the_shipped_source_under_address_sanitizer(on_the_cpu, check):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not os.path.isabs(libraries[0]) and not os.environ.get("CI"):
        pytest.skip("g++ has no AddressSanitizer library here")
    on_the_cpu(
        check,
        HOST_CUDA_FLAGS="-fsanitize=address -g",
        LD_PRELOAD=" ".join(libraries),
        ASAN_OPTIONS="detect_leaks=0",
    )


COMPILE = """
import io, re, sys
from cupy._core import core
from cupy.cuda import compiler
from dtl_dist.numerics.gpu import device

def compiled(source, options, architecture):
    options = core.assemble_cupy_compiler_options(options) + ("-ftz=true", "--ptxas-options=-v")
    if hasattr(core, "add_cupy_include_dirs"):  # from CuPy 14.3 on, these are steps of their own
        options = core.add_cupy_include_dirs(core.add_runtime_include_dirs(options))
    folders = [option[2:] for option in options if option.startswith("-I")]
    assert all(folder.startswith(sys.prefix) for folder in folders), folders
    log = io.StringIO()
    binary, _ = compiler._compile_using_nvrtc_no_warning(source, options, architecture, log_stream=log)
    return binary, log.getvalue()

architecture = sys.argv[1]
compiler._get_arch_for_options_for_nvrtc = lambda arch: (f"-arch=sm_{arch}", "cubin")  # its own asks the driver
compiled("#include <cupy/carray.cuh>\\n#include <cuda_fp16.h>\\n", ("--std=c++17",), architecture)
for p in range(1, 7):
    for file, *types in [["fit"], ["fit", "float", "float"], ["fit", "float", "double"], ["locate"], ["patches"]]:
        binary, log = compiled(device.source(file), device.options(device.Variant(p, *types)), architecture)
        names = re.findall(r"__global__ void (\\w+)", device.source(file))
        spills = re.findall(r"(\\d+) bytes spill", log)
        assert all(name.encode() in binary for name in names) and "warning" not in log, log
        assert len(spills) >= 2 * len(names) and (p > 3 or set(spills) == {"0"}), log
"""


@pytest.mark.parametrize("architecture", ["75", "80", "90"])
@pytest.mark.slow
def test_cupy_compiles_every_variant_with_the_extra_alone(architecture):
    """Every folder of headers must come from this environment, and none from a CUDA of the system's."""
    if not os.environ.get("CI"):
        pytest.importorskip("cupy", reason="compiling for a GPU needs the cuda12 or cuda13 extra")
    hidden = {name: value for name, value in os.environ.items() if not re.match("CUDA|CONDA|LD_|PATH|CPATH", name)}
    command = [sys.executable, "-c", COMPILE, architecture]
    done = subprocess.run(command, env=hidden | {"PATH": ""}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_no_cupy_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(DeviceError, match="CuPy is not installed.*cupy-cuda12x.*cupy-cuda13x"):
        dtl.DTLRegressor(device="gpu", store=tmp_path / "model").fit(*noisy(50))
    assert not list(tmp_path.iterdir())


def test_no_driver_is_named():
    pytest.importorskip("cupy")
    if not missing_device():
        pytest.skip("there is a GPU")
    with pytest.raises(DeviceError, match="NVIDIA driver"):
        dtl.DTLRegressor(device="gpu").fit(*noisy(50))


@pytest.mark.slow
def test_no_gpu_worker_is_named_and_auto_says_what_it_chose(client, caplog):
    with pytest.raises(DeviceError, match="no GPU worker"):
        dtl.DTLRegressor(device="gpu", client=client).fit(*noisy(50))
    with caplog.at_level(logging.WARNING, "dtl_dist"):
        dtl.DTLRegressor(lam=0, device="auto", client=client).fit(*noisy(50))
    assert "chose the CPU, because there is no GPU worker" in caplog.text


def test_dask_moves_a_state_by_pickling():
    """Its own serialiser for device arrays restores them through numba.cuda."""
    state = resident._States({0: np.zeros((1, 3, 1000))}, {})
    assert serialize(state)[0]["serializer"] == "pickle" and sizeof(state) >= 24_000
