"""The cubic spline on a line, with de Boor's not-a-knot ends. Missing values cut it into splines of their own."""

import numpy as np

from dtl_dist.dropin.linear import at_sites
from dtl_dist.dropin.whole import Found, WholeMesh
from dtl_dist.numerics.jit.compiled import Array, helper, inlined, kernel


@inlined
def _end(near: float, far: float, near_slope: float, far_slope: float) -> float:
    """The right side of ``far * s0 + (near + far) * s1``, from the widths of the two intervals at an end."""
    return ((3 * near + 2 * far) * far * near_slope + near * near * far_slope) / (near + far)


@helper
def _solve_run(widths: Array, rises: Array, slopes: Array, upper: Array, first: int, last: int) -> None:
    """The slopes at sites ``first`` to ``last``. ``rises`` are per unit of width. Thomas's elimination."""
    if last - first == 1:
        slopes[first] = slopes[last] = rises[first]
    elif last - first == 2:  # a parabola
        bend = (rises[first + 1] - rises[first]) / (widths[first] + widths[first + 1])
        slopes[first] = rises[first] - bend * widths[first]
        slopes[first + 1] = rises[first] + bend * widths[first]
        slopes[last] = rises[first + 1] + bend * widths[first + 1]
    elif last - first > 2:
        upper[first] = (widths[first] + widths[first + 1]) / widths[first + 1]
        slopes[first] = _end(widths[first], widths[first + 1], rises[first], rises[first + 1]) / widths[first + 1]
        for i in range(first + 1, last):
            pivot = 2 * (widths[i - 1] + widths[i]) - widths[i] * upper[i - 1]
            upper[i] = widths[i - 1] / pivot
            slopes[i] = (3 * (widths[i] * rises[i - 1] + widths[i - 1] * rises[i]) - widths[i] * slopes[i - 1]) / pivot
        both = widths[last - 1] + widths[last - 2]
        right = _end(widths[last - 1], widths[last - 2], rises[last - 1], rises[last - 2])
        slopes[last] = (right - both * slopes[last - 1]) / (widths[last - 2] - both * upper[last - 1])
        for i in range(last - 1, first - 1, -1):
            slopes[i] -= upper[i] * slopes[i + 1]


@kernel
def _fill_slopes(widths: Array, rises: Array, slopes: Array, upper: Array) -> None:
    first = 0
    for last in range(len(slopes)):
        if last == len(rises) or not np.isfinite(rises[last]):
            _solve_run(widths, rises, slopes, upper, first, last)
            first = last + 1


def spline_slopes(mesh: WholeMesh, columns: Array) -> Array:
    """Solve for the slopes (sites, columns) of the not-a-knot cubic spline (de Boor 1978)."""
    order = np.argsort(mesh.sites[:, 0])
    widths = np.diff(mesh.sites[order, 0])
    out = np.empty((len(order), columns.shape[1]))
    for column, values in enumerate(at_sites(mesh, columns)[order].T):
        slopes = np.zeros(len(order))
        _fill_slopes(widths, np.diff(values) / widths, slopes, np.empty(len(order)))
        out[order, column] = slopes
    return out


def spline_bends(mesh: WholeMesh, columns: Array, slopes: Array, located: Found) -> Array:
    """Work out what Hermite's cubic adds to the straight line, as (queries, columns)."""
    out = np.zeros((len(located.found), columns.shape[1]))
    rows = np.flatnonzero(located.found >= 0)
    rows = rows[located.weights[rows].all(axis=1)]
    left, right = located.corners[rows].T
    u, v = located.weights[rows].T[:, :, None]
    values = at_sites(mesh, columns)
    width = mesh.sites[right] - mesh.sites[left]
    rise = values[right] - values[left]
    out[rows] = u * v * (u * (width * slopes[left] - rise) - v * (width * slopes[right] - rise))
    return out
