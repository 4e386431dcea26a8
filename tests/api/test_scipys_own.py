"""Runs the installed SciPy's tests of this family, with our names in place of its own."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.interpolate
import scipy.spatial
from support import ROOT

NAMES = ("griddata", "LinearNDInterpolator", "NearestNDInterpolator", "CloughTocher2DInterpolator")
# From SciPy 1.18. Each requires the NaN that SciPy gives at points on its hull, where we have the value.
DIFFERENT = {
    "test_interp_from_boundary",
    "test_reproduction_NaN_on_input_points",
    "test_reproduction_NaN_on_points_linear_combination",
}


OF_DELAUNAY = {
    "test_2d_square", "test_convex_hull", "test_find_simplex",  # Qhull's diagonal and order on a square
    "test_furthest_site", "test_joggle", "test_plane_distance",  # what is not offered
    "test_nd_simplex",  # it goes up to 7-D
}  # fmt: skip


def pytest_configure(config):
    """The inner run loads this module as a plugin."""
    import dtl_dist as dtl

    for name in NAMES:
        setattr(scipy.interpolate, name, getattr(dtl, name))
        setattr(scipy.interpolate._interpnd, name, getattr(dtl, name))
    if any("test_qhull" in argument for argument in config.args):
        scipy.spatial.Delaunay = scipy.spatial._qhull.Delaunay = dtl.Delaunay


def pytest_terminal_summary(terminalreporter):
    from dtl_dist.dropin.walk import compact

    terminalreporter.write_line("calls to dtl_dist" if compact.signatures else "only SciPy ran")


def failures_of(package, names, chosen, fewest_passed, tmp_path):
    files = [str(Path(package.__file__).parent / "tests" / name) for name in names]
    (tmp_path / "pytest.ini").write_text(f"[pytest]\npythonpath = {ROOT / 'tests'} {ROOT / 'tests' / 'api'}\n")
    options = ["-c", tmp_path / "pytest.ini", "-p", "test_scipys_own", "-p", "no:cacheprovider", "--noconftest"]
    command = [sys.executable, "-m", "pytest", *options, "-q", "-rf", "-k", chosen, *files]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "error" not in report.splitlines()[-1] and "calls to dtl_dist" in report, report
    assert int(re.search(r"(\d+) passed", report)[1]) >= fewest_passed, report
    return re.findall(r"^FAILED \S*::(\w+)(\S*)", report, re.MULTILINE)


@pytest.mark.slow
def test_those_of_the_interpolators(tmp_path):
    names = "test_ndgriddata.py", "test_interpnd.py"
    failed = failures_of(scipy.interpolate, names, "not EstimateGradients", 60, tmp_path)
    assert [(name, case) for name, case in failed if not (name in DIFFERENT and case.endswith("-1]"))] == []


@pytest.mark.slow
def test_those_of_delaunay(tmp_path):
    chosen = "(TestDelaunay or TestUtilities or TestVertexNeighborVertices) and not (volume_area or 7d or 8d)"
    failed = failures_of(scipy.spatial, ["test_qhull.py"], chosen, 30, tmp_path)
    assert {name for name, _ in failed} == OF_DELAUNAY
    assert all(f"`{name}`" in (ROOT / "docs" / "python.md").read_text() for name in OF_DELAUNAY | DIFFERENT)
