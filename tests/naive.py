"""The paper's formulas, written out plainly."""

from itertools import combinations

import numpy as np


def normals(points, simplices, psi, tilt=1.0):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    rises = psi[simplices[:, 1:]] - psi[simplices[:, :1]]
    gradients = tilt * np.linalg.solve(edges, rises[..., None])[..., 0]
    up = np.column_stack([-gradients, np.ones(len(simplices))])
    return up / np.sqrt((up**2).sum(axis=1, keepdims=True))


def pairs(simplices):
    """Rows of (vertex, simplex, another simplex, the number of such pairs at the vertex)."""
    rows = []
    for vertex in np.unique(simplices):
        around = list(combinations(np.flatnonzero((simplices == vertex).any(axis=1)), 2))
        rows += [(vertex, a, b, len(around)) for a, b in around]
    return np.array(rows)


def paper_penalty(points, simplices, psi, table=None):
    _, a, b, count = (pairs(simplices) if table is None else table).T
    n = normals(points, simplices, psi)
    return ((1 - (n[a] * n[b]).sum(axis=1)) / count).sum()


def mean_angles(points, simplices, psi):
    vertex, a, b, count = pairs(simplices).T
    n = normals(points, simplices, psi)
    return np.bincount(vertex, np.arccos(np.clip((n[a] * n[b]).sum(axis=1), -1, 1)) / count, len(points))


def weighted_penalty(points, simplices, psi, tilt):
    p, weights = points.shape[1], []
    for corners in points[simplices]:
        squared_height = 1 / (np.linalg.inv(np.column_stack([corners, np.ones(p + 1)]))[:p] ** 2).sum()
        length = max(np.linalg.norm(a - b) for a, b in combinations(corners, 2))
        weights.append(squared_height / (1 + (length / (4 * p * np.sqrt(squared_height))) ** 4))
    n, weights, total = normals(points, simplices, psi, tilt), np.array(weights), 0.0
    for vertex in range(len(points)):
        around = (simplices == vertex).any(axis=1)
        total += 1 - ((weights[around] @ n[around] / weights[around].sum()) ** 2).sum()
    return total
