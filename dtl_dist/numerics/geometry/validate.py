"""Exact checks that simplices are the Delaunay triangulation of their hull.

After Mehlhorn and others, "Checking Geometric Programs or Verification of Geometric Structures" (1999):
positive simplices that meet properly in facets, inside a locally convex boundary that faces one point
which is covered exactly once, tile a convex hull. Empty spheres across each facet then make it Delaunay.
"""

import numpy as np

from dtl_dist.errors import InvalidMeshError
from dtl_dist.numerics.geometry.adjacency import hull_facets, match_facets
from dtl_dist.numerics.geometry.corners import corners_at, point_at
from dtl_dist.numerics.geometry.determinants import quick_volumes
from dtl_dist.numerics.geometry.exact import determinant, dim_of
from dtl_dist.numerics.geometry.predicates import orientation, perturbed_side, side
from dtl_dist.numerics.jit.compiled import Array, Dim, for_kernel, inlined, kernel, pointer, widened

_DEFECTS = {
    1: "is flat or inverted",
    2: "overlaps its neighbour",
    3: "is not Delaunay: its circumsphere holds a neighbour's vertex",
    4: "has a boundary facet inside the hull: the mesh has a hole or is not convex",
}


@inlined
def _apex(simplices: Array, row: int, slot: int, neighbour: int) -> int:
    """The corner of the neighbour that is not on the shared facet."""
    apex = widened(simplices[row, slot])
    for j in range(simplices.shape[1]):
        apex += simplices[neighbour, j] - simplices[row, j]
    return apex


@kernel
def _inspect(points: Array, simplices: Array, neighbours: Array, dim: Dim) -> tuple[int, int]:
    """(defect, simplex), where defect 0 is none."""
    data = pointer(points)
    ids = pointer(simplices)
    size = len(dim) + 1
    for row in range(len(simplices)):
        if orientation(corners_at(data, ids, row * size, dim)) <= 0:
            return 1, row
    for row in range(len(simplices)):
        corners = corners_at(data, ids, row * size, dim)
        for k in range(size):
            if neighbours[row, k] > row:
                apex = point_at(data, _apex(simplices, row, k, neighbours[row, k]), dim)
                if side(corners, k, apex) >= 0:
                    return 2, row
                if determinant(corners, apex, 1.0)[0] > 0:
                    return 3, row
    return 0, 0


@kernel
def _count_holding(points: Array, simplices: Array, probe: Array, slots: Array, dim: Dim) -> int:
    anchors = corners_at(pointer(probe), pointer(slots), 0, dim)
    covered = 0
    for row in range(len(simplices)):
        corners = corners_at(pointer(points), pointer(simplices), row * len(slots), dim)
        volumes, squared_error = quick_volumes(corners, anchors[0])
        holds = True
        for k in range(len(slots)):
            holds = (
                holds and (volumes[k] if volumes[k] ** 2 > squared_error else perturbed_side(corners, k, anchors)) > 0
            )
        covered += holds
    return covered


@kernel
def _inspect_hull(
    points: Array, simplices: Array, hull_slots: Array, cones: Array, neighbours: Array, probe: Array,
    slots: Array, dim: Dim,
) -> int:  # fmt: skip
    """A facet that faces away from the probe, lacks a neighbour or folds inwards; else -1."""
    anchors = corners_at(pointer(probe), pointer(slots), 0, dim)
    for row in range(len(simplices)):
        corners = corners_at(pointer(points), pointer(simplices), row * len(slots), dim)
        if perturbed_side(corners, hull_slots[row], anchors) < 0:
            return row
        for k in range(len(slots)):
            if k != hull_slots[row]:
                if neighbours[row, k] < 0:
                    return row
                apex = _apex(cones, row, k, neighbours[row, k])
                if side(corners, hull_slots[row], point_at(pointer(points), apex, dim)) < 0:
                    return row
    return -1


def _fail(points: Array, simplex: Array, defect: str) -> InvalidMeshError:
    return InvalidMeshError(f"the simplex with corners {points[simplex].tolist()} {defect}")


def count_holding(points: Array, simplices: Array, probe: Array) -> int:
    """Tell how many simplices hold a point just inside the first corner of the simplex ``probe``."""
    return _count_holding(points, simplices, probe, np.arange(len(probe)), dim_of(points))


def check_simplices(points: Array, simplices: Array, own: int) -> Array:
    """Check simplices that include all those around the first ``own`` points.

    Returns a bit for each facet that has no neighbour.
    """
    unused = np.flatnonzero(np.bincount(simplices.ravel(), minlength=own)[:own] == 0)
    if len(unused):
        raise InvalidMeshError(f"the point {points[unused[0]].tolist()} is not a vertex of any simplex")
    repeats = np.flatnonzero((np.diff(np.sort(simplices, axis=1)) == 0).any(axis=1))
    if len(repeats):
        raise _fail(points, simplices[repeats[0]], "is flat: it repeats a vertex")
    neighbours, crowded = match_facets(simplices, len(points))
    if crowded >= 0:
        raise _fail(points, simplices[crowded], "overlaps others: three simplices share one of its facets")
    defect, number = _inspect(points, simplices, neighbours, dim_of(points))
    if defect:
        raise _fail(points, simplices[number], _DEFECTS[defect])
    return np.packbits(neighbours < 0, axis=1, bitorder="little")[:, 0]


def check_hull(points: Array, simplices: Array, hull: Array, probe: Array, covered: int) -> None:
    """Check the facets marked in ``hull``, given how many simplices of the whole mesh hold the probe."""
    size = simplices.shape[1]
    rows, slots = hull_facets(hull, size)
    facets = simplices[rows]
    cones = simplices[rows]
    cones[np.arange(len(rows)), slots] = len(points)
    neighbours, bad = match_facets(cones, len(points) + 1)
    if bad < 0:
        bad = _inspect_hull(points, facets, slots.copy(), cones, neighbours, probe, np.arange(size), dim_of(points))
    if bad >= 0:
        raise _fail(points, facets[bad], _DEFECTS[4])
    if covered != 1:
        raise InvalidMeshError(f"the simplices overlap: they cover the hull {covered} times")


def validate(points: Array, simplices: Array) -> None:
    """Raise ``InvalidMeshError``, naming the defect, unless this is a Delaunay triangulation of its hull."""
    if simplices.ndim != 2 or simplices.shape[1] != points.shape[1] + 1 or not len(simplices):
        raise InvalidMeshError(f"simplices of shape {simplices.shape} do not fit points of shape {points.shape}")
    if simplices.min() < 0 or simplices.max() >= len(points):
        raise InvalidMeshError("a simplex names a vertex that does not exist")
    if not np.isfinite(points).all():
        raise InvalidMeshError("a vertex is not finite")
    points = for_kernel(points, np.float64)
    simplices = for_kernel(simplices, np.int32)
    probe = points[simplices[0]]
    boundary = check_simplices(points, simplices, len(points))
    check_hull(points, simplices, boundary, probe, count_holding(points, simplices, probe))
