"""Speed and memory beside the peers, in one run:  python benchmarks/speed.py [section ...]

Our times are of the public call, with its sorting and output. CGAL's is of its range insert alone.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.interpolate
from cases import DATA, lidar
from job import choosing, device_share
from measure import clustered, noisy_wave, peak_megabytes, row, timed, uniform
from scipy.spatial import Delaunay

import dtl_dist as dtl
from dtl_dist.errors import DataWarning
from dtl_dist.numerics.geometry.rows import hash_rows

MILLION = 1_000_000


def ours(X, n_jobs=1, repeats=3):
    def call():
        mesh = dtl.triangulate(X, n_jobs=n_jobs)
        return mesh.points, mesh.simplices

    dtl.triangulate(uniform(300, X.shape[1]), tile_size=150)  # loads the kernels
    return timed(call, repeats)


def signature(points, simplices):
    """The same for the same simplices, however they are numbered."""
    corners = hash_rows(np.asarray(points, float))[simplices].sum(axis=1, keepdims=True)
    return int(hash_rows(corners).sum())


def cgal(X):
    from CGAL import CGAL_Kernel, CGAL_Triangulation_2, CGAL_Triangulation_3

    planar = X.shape[1] == 2
    points = [(CGAL_Kernel.Point_2 if planar else CGAL_Kernel.Point_3)(*x) for x in X.tolist()]
    times = []
    for _ in range(15 if planar else 2):
        mesh = (
            CGAL_Triangulation_2.Delaunay_triangulation_2()
            if planar
            else CGAL_Triangulation_3.Delaunay_triangulation_3()
        )
        start = time.perf_counter()
        mesh.insert(points)
        times.append(time.perf_counter() - start)
    return (min(times), mesh.number_of_vertices(), mesh.number_of_faces() if planar else mesh.number_of_finite_cells())


def other_peers(X):
    import shull
    import startinpy
    import triangle

    if X.shape[1] == 3:
        return {"shull": lambda: shull.Delaunay3d(X).simplices, "SciPy": lambda: Delaunay(X - 0.5).simplices}

    def startin():
        mesh = startinpy.DT()
        mesh.snap_tolerance = 1e-12
        mesh.insert(np.column_stack([X, X[:, 0]])[np.lexsort((X[:, 0], np.floor(X[:, 1] * 700)))])
        return mesh.points[:, :2], mesh.triangles

    return {
        "shull": lambda: shull.Delaunay(X).simplices,
        "Triangle": lambda: triangle.delaunay(X),
        "startin": startin,
        "SciPy": lambda: Delaunay(X - 0.5).simplices,
    }


def against(case, seconds, peer, theirs, agree):
    row(case, f"{seconds:.3g} s", f"{peer} {theirs:.3g} s", f"{theirs / seconds:.3g}", agree)


def verdict(same, what="same simplices"):
    return what if same else f"NOT the {what}"


def against_cgal(case, X, seconds, points, simplices):
    theirs, vertices, cells = cgal(X)
    against(case, seconds, "CGAL", theirs, verdict((vertices, cells) == (len(points), len(simplices)), "same counts"))


def uniform_meshes():
    for p in (2, 3):
        X, case = uniform(MILLION, p), f"Triangulate 1M uniform {p}-D"
        (seconds, mesh), (parallel, other) = (ours(X, n_jobs, 15 if p == 2 else 5) for n_jobs in (1, 2))
        against(
            f"{case}, two threads", parallel, "our one thread", seconds, verdict(signature(*mesh) == signature(*other))
        )
        against_cgal(case, X, seconds, *mesh)
        for peer, call in other_peers(X).items():
            theirs, result = timed(call, 2 if p == 2 and peer in ("shull", "Triangle") else 1)
            result = result if isinstance(result, tuple) else (X, result)
            against(case, seconds, peer, theirs, verdict(signature(*mesh) == signature(*result)))


def hard_meshes():
    def lattice(side, p):
        return np.stack(np.meshgrid(*[np.arange(float(side))] * p), axis=-1).reshape(-1, p)

    cases = {
        "1000 × 1000 lattice": lambda: lattice(1000, 2),
        "100³ lattice": lambda: lattice(100, 3),
        "1M in clusters, 2-D": lambda: clustered(MILLION, 2),
        "1M in clusters, 3-D": lambda: clustered(MILLION, 3),
    }
    if DATA.exists():
        cases["IGN lidar, 2-D"] = lambda: lidar("test_semis_2023_0292_6833_LA93_IGN69.laz", "x y", False)
        cases["Lone Star lidar, 3-D"] = lambda: lidar("lone-star.copc.laz", ground=False)
    for case, load in cases.items():
        X = load()
        seconds, mesh = ours(X, repeats=3 if X.shape[1] == 2 else 1)
        against_cgal(case, X, seconds, *mesh)


def high_dimensions():
    for n, p in ((20_000, 4), (5_000, 5), (2_000, 6)):
        X = uniform(n, p)
        (seconds, mesh), (theirs, qhull) = ours(X, repeats=2), timed(lambda X=X: Delaunay(X - 0.5))
        against(f"{n:,} in {p}-D", seconds, "SciPy", theirs, verdict(signature(*mesh) == signature(X, qhull.simplices)))


def prediction():
    X, queries = uniform(MILLION, 2) - 0.5, uniform(MILLION, 2, 1) - 0.5
    y, grid = noisy_wave(X), tuple(np.mgrid[-0.5:0.5:1000j, -0.5:0.5:1000j])

    def same(a, b):
        return verdict(np.allclose(a, b, rtol=0, atol=1e-7, equal_nan=True), "same values")

    seconds, values = timed(lambda: dtl.griddata(X, y, grid), 5)
    theirs, expected = timed(lambda: scipy.interpolate.griddata(X, y, grid))
    against("`griddata`, 1M points to 1000 × 1000", seconds, "SciPy", theirs, same(values, expected))
    models = [dtl.DTLRegressor(lam=0, outside="nan", n_jobs=1).fit(X, y) for _ in range(3)]
    seconds, values = timed(lambda: models.pop().predict(queries), 3)  # each a first call, which opens the tiles
    peer = scipy.interpolate.LinearNDInterpolator(X, y)
    theirs, expected = timed(lambda: peer(queries))
    against("Predict 1M unordered queries, one thread", seconds, "SciPy", theirs, same(values, expected))


def drop_in():
    def close(a, b):
        return verdict(np.allclose(a, b, rtol=0, atol=1e-4, equal_nan=True), "same values")

    def both(case, call, repeats, their_repeats=None):
        seconds, ours = timed(lambda: call(dtl), repeats)
        theirs, expected = timed(lambda: call(scipy.interpolate), their_repeats or repeats)
        against(case, seconds, "SciPy", theirs, close(ours, expected))

    def smooth(X):
        return np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1])

    X = uniform(MILLION, 2) - 0.5
    grid = tuple(np.mgrid[-0.49:0.49:1000j, -0.49:0.49:1000j])
    seconds, count = timed(lambda: len((tri := dtl.Delaunay(X)).neighbors) + len(tri.simplices), 4)
    theirs, expected = timed(lambda: len((tri := Delaunay(X)).neighbors) + len(tri.simplices))
    against("`Delaunay` with `neighbors`, 1M", seconds, "SciPy", theirs, verdict(count == expected, "same counts"))
    both("Cubic `griddata`, 1M to 1000 × 1000", lambda module: module.griddata(X, smooth(X), grid, "cubic"), 3, 1)

    some = X[:50_000]
    y = smooth(some)
    meshes = {dtl: dtl.Delaunay(some), scipy.interpolate: Delaunay(some)}
    cells = tuple(np.mgrid[-0.49:0.49:250j, -0.49:0.49:200j])
    shifts = {module: iter(np.linspace(1e-13, 1e-12, 20)) for module in meshes}
    case = "New values on a mesh of 50,000"
    both(f"{case}, the same queries", lambda module: module.LinearNDInterpolator(meshes[module], y)(cells), 20)
    both(
        f"{case}, new queries",
        lambda module: module.LinearNDInterpolator(meshes[module], y)(cells[0] + next(shifts[module]), cells[1]),
        20,
    )
    ready = {module: module.LinearNDInterpolator(mesh, y) for module, mesh in meshes.items()}
    both("1,000 calls of one query", lambda module: [ready[module](a, b) for a, b in X[-1000:].tolist()], 5)
    both("`griddata`, 100 points and queries", lambda module: module.griddata(X[:100], y[:100], X[100:200]), 200)


def awkward_inputs():
    """Each beside the same amount of our own work on easy input."""

    def grid(X, bounds):
        cells = dtl.DTLRegressor(lam=0).fit(X, X[:, 0]).grid((bounds[2] - bounds[0]) / 5000, bounds)
        return timed(lambda: float(cells["prediction"].mean()))[0]

    def predict(X):
        model = dtl.DTLRegressor(lam=0, n_jobs=1).fit(X, X[:, 0])
        return timed(lambda: model.predict(X[::-1] + 1e-9), 2)[0]

    def room(count):
        wall, side = np.linspace(-125, 125, count // 4, endpoint=False), np.full(count // 4, 125.0)
        return np.vstack([np.column_stack(xy) for xy in ((wall, -side), (side, wall), (-wall, side), (-side, -wall))])

    X = uniform(MILLION, 2)
    disc = X[:100_000][np.linalg.norm(X[:100_000] - 0.5, axis=1) < 0.5]
    against(
        "25M cells, 99% outside the hull",
        grid(disc, (-4, -4, 5, 5)),
        "all inside",
        grid(disc, (0.2, 0.2, 0.8, 0.8)),
        "",
    )
    crowd = np.vstack([0.3 + 0.01 * X[10_000:], X[:10_000]])
    against("Predict with 99% of 1M in 0.01% of the area", predict(crowd), "uniform", predict(X), "")
    large, small = (ours(room(count), repeats=1)[0] for count in (MILLION, MILLION // 10))
    against("Triangulate 1M on the walls of a room", large, "10 × the time of 100,000", 10 * small, "")


def adam_step():
    from step import compare_steps

    for n, p in ((MILLION, 2), (MILLION, 3), (300_000, 2)):  # the last is a default tile
        seconds, plain, streaming, simplices, error = compare_steps(n, p)
        case = f"One Adam step, {n:,} in {p}-D ({seconds / simplices * 1e9:.0f} ns a simplex)"
        against(case, seconds, "NumPy", plain, verdict(error < 1e-5, "same values"))
        against(case, seconds, "one streaming pass", streaming, "")


def memory():
    data = "import numpy as np; X = np.random.default_rng(0).random((1_000_000, 2)) - 0.5"
    mine = peak_megabytes(f"{data}\nimport dtl_dist; m = dtl_dist.triangulate(X); m.points, m.simplices")
    theirs = peak_megabytes(f"{data}\nfrom scipy.spatial import Delaunay; Delaunay(X)")
    row("Peak memory, 1M in 2-D", f"{mine:.0f} MB", f"SciPy {theirs:.0f} MB", f"{theirs / mine:.3g}", "")


def start_up():
    def python(*arguments):
        return timed(lambda: subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL), 4)[0]

    with tempfile.TemporaryDirectory() as folder:
        X, table = uniform(1000, 2), Path(folder, "rows.csv")
        np.savetxt(table, np.column_stack([X, noisy_wave(X)]), delimiter=",", header="x,y,z", comments="")
        fit = ["fit", table, Path(folder, "model"), "--features", "x,y", "--target", "z", "--overwrite", "--quiet"]
        baseline = python("-c", "import scipy.interpolate, pandas")
        for case, arguments in (("`dtl fit` on 1,000 rows", fit), ("`dtl --help`", ["--help"])):
            against(case, python("-m", "dtl_dist", *arguments), "importing SciPy and pandas", baseline, "")
        script = "import numpy as np; X = np.random.rand(100, 2); from {} import griddata; griddata(X, X, X)"
        theirs = python("-c", script.format("scipy.interpolate"))
        against("A script with one small `griddata`", python("-c", script.format("dtl_dist")), "SciPy", theirs, "")
        command = [sys.executable, "-c", script.format("dtl_dist")]
        cold = timed(lambda: subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": folder}))[0]
        against("The same with nothing cached", cold, "SciPy", theirs, "")


SECTIONS = [uniform_meshes, hard_meshes, high_dimensions, prediction, awkward_inputs, adam_step, memory, start_up]
SECTIONS += [drop_in, choosing, device_share]

if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    row("Case", "dtl-dist", "Peer", "Peer / ours", "Answers")
    row(*["---"] * 5)
    for section in SECTIONS:
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
