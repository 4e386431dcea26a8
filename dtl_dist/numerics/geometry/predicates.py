"""Exact predicates, in three layers.

1. Floating-point filters, after Shewchuk, "Adaptive Precision Floating-Point Arithmetic and Fast Robust
   Geometric Predicates" (1997).
2. Integer arithmetic, in ``exact``. The filter's bound says how large the determinant can be, so a wrapped 64-bit or
   256-bit evaluation is often exact: the idea of Brönnimann, Emiris, Pan and Pion, "Sign Determination
   in Residue Number Systems" (1999). Long integers take the rest.
3. Symbolic perturbation of the lifted coordinate, after Devillers and Teillaud, "Perturbations for
   Delaunay and Weighted Delaunay 3D Triangulations" (2011), ordered by the points' coordinates.
"""

from dtl_dist.numerics.geometry.corners import precedes, replaced
from dtl_dist.numerics.geometry.determinants import quick_sphere, quick_volumes
from dtl_dist.numerics.geometry.exact import determinant
from dtl_dist.numerics.jit.compiled import Corners, Point, helper, inlined, widened


@inlined
def orientation(corners: Corners) -> float:
    """Return a number with the exact sign of det(v1 - v0, ..., vp - v0)."""
    volumes, squared_error = quick_volumes(corners, corners[0])
    return volumes[0] if volumes[0] ** 2 > squared_error else determinant(corners[1:], corners[0], 1.0)[0]


@helper
def side(corners: Corners, slot: int, query: Point) -> float:
    """Return a positive number if ``query`` is on the side of facet ``slot`` that its corner is on; 0 if on it."""
    return orientation(replaced(corners, slot, query))


@inlined
def way_out(corners: Corners, query: Point) -> tuple[int, bool]:
    """Find the facet that the query is furthest beyond, or -1 if it is inside; and tell if rounding leaves doubt."""
    volumes, squared_error = quick_volumes(corners, query)
    least = volumes[0]
    leave = 0
    for k in range(1, len(corners)):
        leave = k if volumes[k] < least else leave
        least = volumes[k] if volumes[k] < least else least
    return -1 if least > 0 else leave, not least * least > squared_error


@helper
def perturbed_side(corners: Corners, slot: int, anchors: Corners) -> float:
    """Return the side of a point moved from ``anchors[0]`` ever less towards each later anchor. Never 0."""
    for anchor in anchors:
        sign = side(corners, slot, anchor)
        if sign != 0:
            return sign
    return 1.0


@helper
def _in_sphere_exactly(corners: Corners, query: Point) -> bool:
    sign = determinant(corners, query, 1.0)[0]
    tried = 0
    # On a tie, lift each point a little, the lexicographically last one most. Lifting the query puts it
    # outside; lifting a corner decides by the query's barycentric coordinate there.
    while sign == 0:
        last = query
        slot = widened(-1)
        for k in range(len(corners)):
            if not (tried >> k) & 1 and precedes(last, corners[k]):
                last = corners[k]
                slot = k
        if slot < 0:
            return False
        sign = side(corners, slot, query)
        tried |= 1 << slot
    return sign > 0


@inlined
def in_sphere(corners: Corners, query: Point) -> bool:
    """Tell whether ``query`` is inside the circumsphere of a positively oriented simplex.

    There are no ties: they are broken by the symbolic perturbation of Devillers and Teillaud (2011).
    """
    estimate, squared_error = quick_sphere(corners, query)
    if estimate * estimate > squared_error:
        return estimate > 0
    return _in_sphere_exactly(corners, query)
