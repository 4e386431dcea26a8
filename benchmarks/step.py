"""One Adam step on a whole mesh: ours, the same in vectorised NumPy, and a streaming pass over its bytes."""

import numpy as np
from measure import noisy_wave, timed, uniform

import dtl_dist as dtl
from dtl_dist.numerics.geometry.ordering import bounds, global_order
from dtl_dist.numerics.objective.adam import BETA2, Schedule
from dtl_dist.numerics.objective.curvature import row_width
from dtl_dist.numerics.objective.losses import SQUARED
from dtl_dist.numerics.objective.problem import CpuProblem
from dtl_dist.numerics.objective.stencil import build_stencil, canonical_simplices


def make_problem(n, p, in_singles=True):
    mesh = dtl.triangulate(uniform(n, p))
    order = global_order(mesh.points, bounds(mesh.points))
    points, simplices = (mesh.points[order], canonical_simplices(mesh.simplices, np.argsort(order).astype(np.int32)))
    y, none = 10 * noisy_wave(points), np.empty(0, np.int64)
    stencil = build_stencil(points * n ** (1 / p), simplices, True, in_singles=in_singles)
    problem = CpuProblem(
        **vars(stencil) | {"ceiling": np.array([n])},
        own=np.arange(n), exports=none, imports=[], loss=SQUARED, target=y[None], weight=np.ones((1, n)),
        starts=none, shares=np.empty(0), width=1.0, lam=[10.0], tilt=[0.2], unit=1.0,
        held=none, heights=np.empty((1, 0)),
    )  # fmt: skip
    return problem, np.stack([y, 0 * y, 0 * y]), len(simplices)


def numpy_step(problem, corners, slopes, weight, state, step):
    """``corners`` is (p + 1, simplices) and ``slopes`` is (p, p, simplices)."""
    (psi, first, second), lam, tilt = state, problem.lam[0], problem.tilt[0]

    def scatter(values):
        return sum(np.bincount(corner, value, len(psi)) for corner, value in zip(corners, values, strict=True))

    t = tilt * np.einsum("kjs,ks->js", slopes, psi[corners[1:]] - psi[corners[0]])
    inverse = 1 / np.sqrt(1 + (t * t).sum(axis=0))
    normals = np.vstack([t * inverse, inverse])
    sums = [problem.coefficient * scatter([weight * part] * len(corners)) for part in normals]
    pull = np.array([part[corners].sum(axis=0) for part in sums])
    turn = -2 * tilt * weight * inverse * (pull - (pull * normals).sum(axis=0) * normals)[:-1]
    forces = np.einsum("kjs,js->ks", slopes, turn)
    gradient = 2 * problem.weight[0] * (psi - problem.target[0]) + lam * scatter([-forces.sum(axis=0), *forces])
    first = step.momentum * first + (1 - step.momentum) * gradient
    second = BETA2 * second + (1 - BETA2) * gradient**2
    floor = step.floor * (2 * problem.weight[0] + lam * tilt**2 * problem.stiffness)
    return psi - step.gain * first / (np.sqrt(second) * step.spread + step.epsilon + floor)


def compare_steps(n, p):
    """Our time, NumPy's, the streaming pass's, the number of simplices, and the largest difference."""
    problem, state, simplices = make_problem(n, p)
    step, after = Schedule(400, 1.0, 0.02, 25).at(10), state.copy()
    problem.run(after, 0, [step])
    corners, rows = map(np.hstack, (list(problem.corners.astype(np.intp)), list(problem.slopes.astype(float))))
    plain, expected = timed(lambda: numpy_step(problem, corners, rows[:-1].reshape(p, p, -1), rows[-1], state, step), 2)
    error = np.abs(after[0] - expected).max()
    seconds = timed(lambda: problem.run(after, 0, [step] * 10), 4)[0] / 10
    # Each byte once, read only, were all in doubles:
    # the stencil, the state, target, weight, coefficient, stiffness, gradient and sums.
    block = np.ones(problem.corners.nbytes // 8 + problem.slopes.size + n * (8 + row_width(p)), np.int64)
    return seconds, plain, timed(block.sum, 7)[0], simplices, error
