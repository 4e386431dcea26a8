"""Piecewise cubics with continuous slopes, in a plane.

The gradients minimise the squared second derivative along the edges (Nielson 1983), by Gauss-Seidel sweeps (Renka and
Cline 1984). Each triangle is cut at its centroid into three Bézier triangles (Clough and Tocher 1965). Across an edge
the derivative is linear in the direction from centroid to centroid, which no affine map changes (Farin 1986).
"""

import numpy as np

from dtl_dist.dropin.linear import at_sites, value_at
from dtl_dist.dropin.whole import Found, WholeMesh
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.jit.compiled import Array, inlined, kernel, pointer, stack


@kernel
def _weigh_edges(points: Array, starts: Array, targets: Array, values: Array, terms: Array, systems: Array) -> None:
    """The gradient g at a vertex solves ``Q g = fixed - sum of 2 w e (e . g')``, with w = 1 / |e|^3.

    ``terms`` gets w e for each edge, and ``systems`` the inverse of Q and ``fixed``. Missing values have no edges.
    """
    for vertex in range(len(points)):
        xx = xy = yy = fixed_x = fixed_y = 0.0
        for edge in range(starts[vertex], starts[vertex + 1]):
            x = points[targets[edge], 0] - points[vertex, 0]
            y = points[targets[edge], 1] - points[vertex, 1]
            rise = values[targets[edge]] - values[vertex]
            squared = x * x + y * y
            weight = 1 / (squared * np.sqrt(squared))
            if not np.isfinite(rise):
                weight = rise = 0.0
            terms[edge, 0] = weight * x
            terms[edge, 1] = weight * y
            xx += 4 * weight * x * x
            xy += 4 * weight * x * y
            yy += 4 * weight * y * y
            fixed_x += 6 * weight * x * rise
            fixed_y += 6 * weight * y * rise
        determinant = xx * yy - xy * xy
        if determinant > 1e-14 * xx * yy:
            systems[vertex, 0] = yy / determinant
            systems[vertex, 1] = -xy / determinant
            systems[vertex, 2] = xx / determinant
        else:  # the edges lie on one line, or there are none
            systems[vertex, 0] = systems[vertex, 2] = 1 / (xx + yy) if xx + yy > 0 else 0.0
            systems[vertex, 1] = 0.0
        systems[vertex, 3] = fixed_x
        systems[vertex, 4] = fixed_y


@kernel
def _sweep(points: Array, starts: Array, targets: Array, terms: Array, systems: Array, gradients: Array) -> float:
    """Take one sweep of Gauss-Seidel. Returns the largest change, relative to the gradient where that is above 1."""
    data = pointer(points)
    slopes = pointer(gradients)
    term = pointer(terms)
    others = pointer(targets)
    largest = 0.0
    for vertex in range(len(points)):
        right_x = systems[vertex, 3]
        right_y = systems[vertex, 4]
        for edge in range(starts[vertex], starts[vertex + 1]):
            other = 2 * others[edge]
            along = (data[other] - data[2 * vertex]) * slopes[other]
            along += (data[other + 1] - data[2 * vertex + 1]) * slopes[other + 1]
            right_x -= 2 * term[2 * edge] * along
            right_y -= 2 * term[2 * edge + 1] * along
        x = systems[vertex, 0] * right_x + systems[vertex, 1] * right_y
        y = systems[vertex, 1] * right_x + systems[vertex, 2] * right_y
        change = max(abs(x - slopes[2 * vertex]), abs(y - slopes[2 * vertex + 1]))
        largest = max(largest, change / max(1.0, abs(x), abs(y)))
        slopes[2 * vertex] = x
        slopes[2 * vertex + 1] = y
    return largest


def estimate_gradients(mesh: WholeMesh, columns: Array, tol: float, most_sweeps: int) -> tuple[Array, bool]:
    """Estimate the gradients (rows, columns, 2) at the first row of each site, and tell whether they converged."""
    graph = Graph.of(mesh.sites, mesh.simplices, len(mesh.sites))
    edges = mesh.sites, graph.starts, graph.targets
    terms = np.empty((len(graph.targets), 2))
    systems = np.empty((len(mesh.sites), 5))
    out = np.zeros((*columns.shape, 2))
    converged = True
    for column, values in enumerate(at_sites(mesh, columns).T):
        gradients = np.zeros_like(mesh.sites)
        _weigh_edges(*edges, values.copy(), terms, systems)
        converged &= any(_sweep(*edges, terms, systems, gradients) < tol for _ in range(most_sweeps))
        out[mesh.rows, column] = gradients
    return out, converged


@inlined
def _crossing(points: Array, simplices: Array, other: int, a: int, b: int, x: float, y: float) -> float:
    """How far from a to b the way from the centroid, at (x, y) from a, to that of the ``other`` triangle crosses."""
    if other < 0:
        return 0.5
    way_x = -x
    way_y = -y
    for k in range(3):
        way_x += (points[simplices[other, k], 0] - points[a, 0]) / 3
        way_y += (points[simplices[other, k], 1] - points[a, 1]) / 3
    return (x * way_y - y * way_x) / ((points[b, 0] - points[a, 0]) * way_y - (points[b, 1] - points[a, 1]) * way_x)


@kernel
def _evaluate(
    points: Array, simplices: Array, neighbours: Array, rows: Array, sources: Array, columns: Array, means: Array,
    gradients: Array, parts: int, found: Array, corners: Array, weights: Array, out: Array,
) -> None:  # fmt: skip
    """``gradients`` is (rows, fields * 2 * parts), as a complex number has two parts. Side k faces corner k."""
    weight = stack(3, np.float64)
    inward = stack(6, np.float64)  # from each corner to the centroid
    crossing = stack(3, np.float64)
    # Control values: at each corner, a third of the way from it to the next corner, to the last and to the centroid,
    # and in the middle of each side's triangle.
    value = stack(3, np.float64)
    forward = stack(3, np.float64)
    backward = stack(3, np.float64)
    inner = stack(3, np.float64)
    middle = stack(3, np.float64)
    for i in range(len(found)):
        if found[i] < 0:
            continue
        ids = pointer(simplices[found[i]])
        side = 0
        for k in range(3):
            for j in range(3):
                if corners[i, j] == ids[k]:
                    weight[k] = weights[i, j]
            side = k if weight[k] < weight[side] else side
            for axis in range(2):
                steps = points[ids[(k + 1) % 3], axis] - points[ids[k], axis]
                inward[2 * k + axis] = (steps + (points[ids[(k + 2) % 3], axis] - points[ids[k], axis])) / 3
        for k in range(3):
            a = (k + 1) % 3
            other = neighbours[found[i], k]
            crossing[k] = _crossing(
                points, simplices, other, ids[a], ids[(k + 2) % 3], inward[2 * a], inward[2 * a + 1]
            )
        for column in range(columns.shape[1]):
            first = 2 * column - column % parts
            for k in range(3):
                x = gradients[rows[ids[k]], first] / 3
                y = gradients[rows[ids[k]], first + parts] / 3
                value[k] = value_at(columns, means, sources[ids[k]], column)
                to = ids[(k + 1) % 3]
                forward[k] = (
                    value[k] + x * (points[to, 0] - points[ids[k], 0]) + y * (points[to, 1] - points[ids[k], 1])
                )
                to = ids[(k + 2) % 3]
                backward[k] = (
                    value[k] + x * (points[to, 0] - points[ids[k], 0]) + y * (points[to, 1] - points[ids[k], 1])
                )
                inner[k] = value[k] + x * inward[2 * k] + y * inward[2 * k + 1]
            for k in range(3):
                a = (k + 1) % 3
                b = (k + 2) % 3
                t = crossing[k]
                at_a = inner[a] - (1 - t) * value[a] - t * forward[a]
                at_b = inner[b] - (1 - t) * backward[b] - t * value[b]
                middle[k] = 0.5 * (at_a + at_b) + (1 - t) * forward[a] + t * backward[b]
            a = (side + 1) % 3
            b = (side + 2) % 3
            u = weight[a] - weight[side]
            v = weight[b] - weight[side]
            w = 3 * weight[side]
            if w == 0 and u * v == 0:  # a site keeps its value, even beside a missing one
                out[i, column] = value[a] if v == 0 else value[b]
                continue
            total = u**3 * value[a] + v**3 * value[b] + 3 * u * v * (u * forward[a] + v * backward[b])
            if w != 0:
                near_a = (inner[a] + middle[side] + middle[b]) / 3
                near_b = (inner[b] + middle[side] + middle[a]) / 3
                centre = (near_a + near_b + (inner[side] + middle[a] + middle[b]) / 3) / 3
                total += 3 * w * (u * u * inner[a] + 2 * u * v * middle[side] + v * v * inner[b])
                total += 3 * w * w * (u * near_a + v * near_b) + w**3 * centre
            out[i, column] = total


def evaluate(mesh: WholeMesh, columns: Array, gradients: Array, located: Found) -> Array:
    """Evaluate the cubics as (queries, columns), with NaN outside the hull.

    ``gradients`` (rows, fields, 2) are real or complex.
    """
    out = np.full((len(located.found), columns.shape[1]), np.nan)
    parts = gradients.itemsize // 8
    _evaluate(
        mesh.sites, mesh.simplices, mesh.neighbours, mesh.rows, mesh.sources, columns, mesh.means(columns),
        gradients.view(np.float64).reshape(len(gradients), -1), parts, located.found, located.corners, located.weights,
        out,
    )  # fmt: skip
    return out
