"""Runs the installed SciPy's tests of this family, with our names in place of its own."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.interpolate
from support import ROOT

NAMES = ("griddata", "LinearNDInterpolator", "NearestNDInterpolator", "CloughTocher2DInterpolator")
# From SciPy 1.18. Each requires the NaN that SciPy gives at points on its hull, where we have the value.
DIFFERENT = {
    "test_interp_from_boundary",
    "test_reproduction_NaN_on_input_points",
    "test_reproduction_NaN_on_points_linear_combination",
}


def pytest_configure(config):
    """The inner run loads this module as a plugin."""
    import dtl_dist as dtl

    for name in NAMES:
        setattr(scipy.interpolate, name, getattr(dtl, name))
        setattr(scipy.interpolate._interpnd, name, getattr(dtl, name))


def pytest_terminal_summary(terminalreporter):
    from dtl_dist.dropin.clough_tocher import _evaluate

    terminalreporter.write_line("calls to dtl_dist" if _evaluate.signatures else "only SciPy ran")


@pytest.mark.slow
def test_scipys_own_tests(tmp_path):
    folder = Path(scipy.interpolate.__file__).parent / "tests"
    files = [str(folder / name) for name in ("test_ndgriddata.py", "test_interpnd.py")]
    (tmp_path / "pytest.ini").write_text(f"[pytest]\npythonpath = {ROOT / 'tests'} {ROOT / 'tests' / 'api'}\n")
    options = ["-c", tmp_path / "pytest.ini", "-p", "test_scipys_own", "-p", "no:cacheprovider", "--noconftest"]
    command = [sys.executable, "-m", "pytest", *options, "-q", "-rf", "-k", "not EstimateGradients", *files]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    failed = re.findall(r"^FAILED \S*::(\w+)(\S*)", report, re.MULTILINE)
    assert all(name in DIFFERENT and case.endswith("-1]") for name, case in failed), report
    assert "error" not in report.splitlines()[-1]
    assert int(re.search(r"(\d+) passed", report)[1]) >= 60 and "calls to dtl_dist" in report
