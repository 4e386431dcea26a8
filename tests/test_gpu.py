import logging
import os
import re
import shutil
import subprocess
import sys

import device_checks
import pytest
from support import ROOT, noisy

import dtl_dist as dtl
from dtl_dist.errors import DeviceError
from dtl_dist.learn import cuda

CHECKS = ["losses_and_penalties", "dimensions", "on_a_cluster", "across_devices"]


def missing_device():
    try:
        cuda.device_memory()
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


@pytest.mark.parametrize("check", [*CHECKS[1:], "traffic", "out_of_memory"])
def test_the_shipped_source_on_the_cpu(on_the_cpu, check):
    on_the_cpu(check)


def test_the_shipped_source_under_address_sanitizer(on_the_cpu):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not os.path.isabs(libraries[0]) and not os.environ.get("CI"):
        pytest.skip("g++ has no AddressSanitizer library here")
    on_the_cpu(
        CHECKS[0],
        HOST_CUDA_FLAGS="-fsanitize=address -g",
        LD_PRELOAD=" ".join(libraries),
        ASAN_OPTIONS="detect_leaks=0",
    )


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("p", range(1, 7))
def test_nvrtc_compiles_every_variant(architecture, p):
    if not os.environ.get("CI"):
        pytest.importorskip("cupy", reason="compiling for a GPU needs the cuda12 or cuda13 extra")
    from cupy.cuda import nvrtc

    for file in ("fit", "sample"):
        program = nvrtc.createProgram(cuda.source(file), f"{file}.cu", [], [])
        # CuPy adds -ftz itself.
        nvrtc.compileProgram(program, [*cuda.options(p), "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"])
        log, binary = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
        names, spills = (
            re.findall(r"__global__ void (\w+)", cuda.source(file)),
            re.findall(r"(\d+) bytes spill", log),
        )
        assert all(name.encode() in binary for name in names) and "warning" not in log
        assert len(spills) >= 2 * len(names) and (p > 3 or set(spills) == {"0"})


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


def test_no_gpu_worker_is_named_and_auto_says_what_it_chose(client, caplog):
    with pytest.raises(DeviceError, match="no GPU worker"):
        dtl.DTLRegressor(device="gpu", client=client).fit(*noisy(50))
    with caplog.at_level(logging.WARNING, "dtl_dist"):
        dtl.DTLRegressor(lam=0, device="auto", client=client).fit(*noisy(50))
    assert "chose the CPU, because there is no GPU worker" in caplog.text
