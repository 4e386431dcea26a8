"""A check of a triangulation in Python's exact integers, which shares no code with the product."""

from collections import defaultdict
from fractions import Fraction

import numpy as np


def determinant(rows):
    """Bareiss elimination."""
    rows, sign, previous = [list(row) for row in rows], 1, 1
    for k in range(len(rows) - 1):
        pivot = next((i for i in range(k, len(rows)) if rows[i][k]), None)
        if pivot is None:
            return 0
        if pivot != k:
            rows[k], rows[pivot], sign = rows[pivot], rows[k], -sign
        for i in range(k + 1, len(rows)):
            rows[i] = [(a * rows[k][k] - rows[i][k] * b) // previous for a, b in zip(rows[i], rows[k], strict=True)]
        previous = rows[k][k]
    return sign * rows[-1][-1]


def as_integers(points):
    """The coordinates times a common power of two, and that factor."""
    ratios = [[x.as_integer_ratio() for x in point] for point in np.asarray(points).tolist()]
    scale = max(below for point in ratios for _, below in point)
    return [[above * (scale // below) for above, below in point] for point in ratios], scale


def volume(corners):
    return determinant([[a - b for a, b in zip(corner, corners[0], strict=True)] for corner in corners[1:]])


def power(corners, query):
    """Positive if the query is strictly inside the sphere of a positive simplex."""
    rows = [[a - b for a, b in zip(corner, query, strict=True)] for corner in corners]
    return determinant([[sum(x * x for x in row), *row] for row in rows])


def check(mesh, X):
    """Assert that the mesh is a Delaunay triangulation of the hull of X. Returns p! times its volume."""
    points, simplices = np.asarray(mesh.points), np.asarray(mesh.simplices).tolist()
    assert len(points) == len(np.unique(X, axis=0)) and np.array_equal(np.unique(points, axis=0), np.unique(X, axis=0))
    assert {v for simplex in simplices for v in simplex} == set(range(len(points)))
    (exact, scale), facets, total = as_integers(points), defaultdict(list), 0

    def side(simplex, slot, point):
        return volume([point if k == slot else exact[v] for k, v in enumerate(simplex)])

    for simplex in simplices:
        size = volume([exact[v] for v in simplex])
        assert size > 0
        total += size
        for slot in range(len(simplex)):
            facets[frozenset(simplex[:slot] + simplex[slot + 1 :])].append((simplex, slot))
    rim, ridges = {facet: sides[0] for facet, sides in facets.items() if len(sides) == 1}, defaultdict(list)
    for facet, sides in facets.items():
        if facet not in rim:
            (simplex, slot), (other, other_slot) = sides
            assert side(simplex, slot, exact[other[other_slot]]) < 0
            assert power([exact[v] for v in simplex], exact[other[other_slot]]) <= 0
    for facet in rim:
        for vertex in facet:
            ridges[facet - {vertex}].append((facet, vertex))
    for (facet, _), (_, vertex) in ridges.values():
        assert side(*rim[facet], exact[vertex]) >= 0
    # The centre of one simplex lies in no other, and inside every hull facet.
    size = len(simplices[0])
    centre = [sum(exact[v][j] for v in simplices[0]) for j in range(size - 1)]
    exact = [[size * x for x in point] for point in exact]
    assert all(side(*sides, centre) > 0 for sides in rim.values())
    near = np.flatnonzero(
        (
            (points[simplices].min(1) <= points[simplices[0]].max(0))
            & (points[simplices].max(1) >= points[simplices[0]].min(0))
        ).all(1)
    )
    assert sum(all(side(simplices[i], k, centre) >= 0 for k in range(size)) for i in near) == 1
    return Fraction(total, scale ** (size - 1))
