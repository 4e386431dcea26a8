"""Run groups of kernels on one simplex, so that they are in the cache when a job comes to them: see ``jit.ahead``.

    python -m dtl_dist.numerics.rehearsals DIMENSION NAME...

Each must pass the types that a job does, and needs no triangulation, which the job is compiling meanwhile.
"""

import gc
import os
import sys
import threading
from itertools import permutations

import numpy as np

from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.geometry.hull import Hull, standing_of
from dtl_dist.numerics.geometry.locate import locate
from dtl_dist.numerics.geometry.nearest import SiteTree
from dtl_dist.numerics.geometry.tile_mesh import TileMesh
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.kriging.bend import FieldValues, Regime, gap_shares
from dtl_dist.numerics.kriging.located import Located
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.variogram import Variogram
from dtl_dist.numerics.objective.adam import Schedule
from dtl_dist.numerics.objective.losses import SQUARED
from dtl_dist.numerics.objective.problem import CpuProblem
from dtl_dist.numerics.objective.stencil import build_stencil, canonical_simplices


def _simplex(p: int) -> TileMesh:
    corners = np.arange(p + 1, dtype=np.int32)[None]
    on_hull = np.array([2 ** (p + 1) - 1], np.uint8)
    return TileMesh(np.eye(p + 1, p, -1), corners, on_hull, 0, p + 1, np.empty(0, np.int64), 1)


def _centre(mesh: TileMesh) -> Array:
    return np.asarray(mesh.points.mean(axis=0, keepdims=True))


def _bend(p: int, regime: Regime) -> None:
    mesh = _simplex(p)
    targets = np.array([target for _, target in permutations(range(p + 1), 2)], np.int32)
    graph = Graph(mesh.points, p * np.arange(p + 2), targets)
    located = Located(_centre(mesh), mesh.simplices, np.full((1, p + 1), 1 / (p + 1)))
    regime.bends(graph, FieldValues(SiteValues(np.zeros((p + 1, 1)), np.zeros(1))), located, 1.0)
    gap_shares(graph, located, 1.0)


def patches(p: int) -> None:
    _bend(p, Regime(Variogram(1.0, 0.1, range=1.0), 1.0))


def quadratics(p: int) -> None:
    _bend(p, Regime(Variogram(1.0, 0.1), 1.0, is_quadratic=True))


def penalty(p: int) -> None:
    mesh = _simplex(p)
    stencil = build_stencil(mesh.points, canonical_simplices(mesh.simplices, mesh.simplices[0]), True)
    none, ones = np.empty(0, np.int64), np.ones((1, p + 1))
    problem = CpuProblem(
        **vars(stencil), own=none, exports=none, imports=[], loss=SQUARED, target=ones, weight=ones,
        starts=np.arange(1), shares=np.ones(0), width=1.0, lam=[1.0], tilt=[1.0], unit=1.0, held=none, heights=ones,
    )  # fmt: skip
    state = np.zeros((3, p + 1))
    problem.run(state, 0, [Schedule(1, 1.0, 1.0, 1.0).at(1)])
    problem.evaluate(state[0], 0)


def locating(p: int) -> None:
    mesh = _simplex(p)
    hull, queries, found = Hull.of(mesh.points), _centre(mesh), np.zeros(1, np.int32)
    standing_of(mesh.points, mesh.simplices, hull, queries, found)
    Located.of(mesh.points, mesh.simplices, queries, found)
    locate(mesh, queries, hull.anchors)
    SiteTree(mesh.points).nearest(queries)


def _end_with_the_input() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    gc.disable()  # the compiler makes millions of objects, and this process is over in seconds
    threading.Thread(target=_end_with_the_input, daemon=True).start()
    for name in sys.argv[2:]:
        {each.__name__: each for each in (patches, quadratics, penalty, locating)}[name](int(sys.argv[1]))
