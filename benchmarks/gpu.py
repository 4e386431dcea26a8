"""The GPU beside the CPU:  python benchmarks/gpu.py

It first prints each kernel's registers, which needs CuPy and NVRTC but no GPU.
"""

import re

import numpy as np
from cupy.cuda import nvrtc
from measure import noisy_wave, row, timed, uniform
from step import make_problem

import dtl_dist as dtl
from dtl_dist.errors import DeviceError
from dtl_dist.numerics.gpu import device
from dtl_dist.numerics.gpu.problem import CudaProblem
from dtl_dist.numerics.objective.adam import Schedule


def registers(p):
    found = {}
    for file in ("fit", "locate", "patches"):
        program = nvrtc.createProgram(device.source(file), f"{file}.cu", [], [])
        nvrtc.compileProgram(
            program, [*device.options(device.Variant(p)), "-ftz=true", "-arch=sm_80", "--ptxas-options=-v"]
        )
        pattern = r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"
        for name, spilled, used in re.findall(pattern, nvrtc.getProgramLog(program), re.DOTALL):
            found[name] = used if spilled == "0" else f"{used}, spills {spilled} B"
    return found


def compare(p, n=1_000_000):
    host, state, _ = make_problem(n, p)
    steps, X, queries = [Schedule(400, 1.0, 0.02, 25).at(i + 1) for i in range(50)], uniform(n, p), uniform(n, p, 1)
    results = {}
    for name, problem in (("cpu", host), ("gpu", CudaProblem.of(host))):
        placed, model = problem.to_device(state[None]), dtl.DTLRegressor(lam=1000, device=name)
        results[name] = [
            timed(lambda: problem.advance(placed, (), steps, True)[1], 2),  # noqa: B023
            timed(lambda: model.fit(X, noisy_wave(X)).psi_),  # noqa: B023
            timed(lambda: model.predict(queries), 2),  # noqa: B023
        ]
    for case, (cpu, expected), (gpu, value) in zip(("50 steps", "Fit", "Predict"), *results.values(), strict=True):
        row(
            f"{case}, 1M in {p}-D",
            f"{cpu:.3g} s",
            f"{gpu:.3g} s",
            f"{cpu / gpu:.1f}",
            f"{np.abs(value - expected).max():.1g}",
        )


if __name__ == "__main__":
    table = [registers(p) for p in range(1, 7)]
    row("Registers", *(f"{p}-D" for p in range(1, 7)))
    row(*["---"] * 7)
    for name in table[0]:
        row(f"`{name}`", *(column[name] for column in table))
    try:
        device.device_memory()
    except DeviceError as error:
        raise SystemExit(f"no timings: {error}") from None
    row("Case", "CPU", "GPU", "CPU / GPU", "Largest difference")
    row(*["---"] * 5)
    for p in (2, 3):
        compare(p)
