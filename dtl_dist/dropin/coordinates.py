"""Points and queries in the forms that SciPy takes."""

import datetime

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.io.reading.arrays import Data, MaybeLazy, as_floats, as_lazy, is_lazy
from dtl_dist.numerics.jit.compiled import Array

TimeUnits = dict[int, str]  # of the axes that hold dates or durations: NumPy's type of each


def _as_times(axis: Data) -> Array | None:
    if isinstance(axis, float | int) or is_lazy(axis):
        return None
    array = np.asarray(axis)
    if array.dtype == object and array.size and isinstance(array.flat[0], datetime.date):
        return array.astype("datetime64[us]")
    return array if array.dtype.kind in "mM" else None


def _as_numbers(axis: Data, unit: str | None) -> Array:
    """Convert an axis to numbers. Times count from 1970 in the unit of the points, whatever their own is."""
    times = _as_times(axis) if unit else None
    if times is None:
        return as_floats(axis, "a coordinate").reshape(np.shape(axis))
    zero = np.zeros((), unit)
    try:
        return np.asarray((times - zero) / np.ones((), zero.dtype.str.replace("M8", "m8")))
    except TypeError:
        raise InputError(f"times of type {times.dtype} cannot be measured in the points' {zero.dtype}") from None


def _axes(points: Data) -> Data:
    """Return the coordinates as a tuple of axes, if they come apart."""
    if isinstance(points, tuple) and len(points) == 1:
        return points[0]
    if hasattr(points, "iloc") and points.ndim == 2 and any(kind.kind in "mM" for kind in points.dtypes):
        return points if is_lazy(points) else tuple(points.iloc[:, j] for j in range(points.shape[1]))
    return points


def time_units(points: Data) -> TimeUnits:
    """Find the axes that hold dates or durations, with NumPy's type of each."""
    points = _axes(points)
    found = [_as_times(axis) for axis in (points if isinstance(points, tuple) else [points])]
    return {j: times.dtype.str for j, times in enumerate(found) if times is not None}


def coordinates(points: Data, units: TimeUnits, p: int | None = None) -> MaybeLazy:
    """Return (..., p) from an array of points, or from a tuple of coordinate arrays that broadcast."""
    points = _axes(points)
    if isinstance(points, tuple):
        if all(isinstance(axis, float) for axis in points):
            return np.array(points)
        if any(map(is_lazy, points)):
            import dask.array as da

            return da.stack(da.broadcast_arrays(*map(as_lazy, points)), axis=-1)
        axes = [_as_numbers(axis, units.get(j)) for j, axis in enumerate(points)]
        stacked = np.empty((*np.broadcast(*axes).shape, len(axes)))
        for j, axis in enumerate(axes):
            stacked[..., j] = axis
        return stacked
    points = as_lazy(points) if is_lazy(points) else _as_numbers(points, units.get(0))
    if points.ndim == 0 and p == 1:
        return points.reshape(1)
    if points.ndim == 1 and len(points) % (p or 1) == 0:
        return points.reshape(-1, p or 1)
    return points


def flat_queries(xi: Data, units: TimeUnits, p: int) -> tuple[MaybeLazy, tuple[int, ...]]:
    """Return the queries as (queries, p), and the shape that they came in."""
    xi = coordinates(xi, units, p)
    if xi.shape[-1:] != (p,):
        raise InputError(f"number of dimensions in xi does not match x: xi has shape {xi.shape}, for {p}-D points")
    flat = xi.reshape(-1, p)
    return flat if isinstance(flat, np.ndarray) else as_lazy(flat), xi.shape[:-1]


def on_a_line(xi: Data, units: TimeUnits) -> MaybeLazy:
    """Return 1-D queries as (1, ..., 1): SciPy's ``griddata`` takes any shape, even none, and keeps that shape."""
    xi = _axes(xi)
    return (as_lazy(xi) if is_lazy(xi) else _as_numbers(xi, units.get(0)))[None, ..., None]


def checked_points(points: MaybeLazy) -> Array:
    """Return a copy in memory, which the caller's later changes do not reach."""
    points = np.array(points, np.float64, order="C")
    if points.ndim != 2 or not points.size:
        raise InputError(f"points must have shape (rows, dimensions) and hold some, not {points.shape}")
    if not np.isfinite(points).all():
        raise InputError(f"points contain NaN or infinity in row {np.argmin(np.isfinite(points).all(axis=1))}")
    return points


def check_count(values: MaybeLazy, rows: int) -> None:
    if values.ndim == 0 or len(values) != rows:
        raise InputError(f"different number of values and points: values has shape {values.shape} for {rows:,} points")
