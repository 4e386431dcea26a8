"""Drop-in replacements for SciPy's scattered linear interpolation. docs/python.md lists the differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dtl_dist.build import build
from dtl_dist.errors import InputError
from dtl_dist.geometry.nearest import SiteTree
from dtl_dist.geometry.ordering import curve_order, distinct_sites
from dtl_dist.geometry.triangulate import MAX_DIMENSION
from dtl_dist.io.arrays import Data, MaybeLazy, array_source, as_floats, as_lazy, is_lazy
from dtl_dist.jit.compiled import Array
from dtl_dist.learn.observations import observe
from dtl_dist.meshing.prepare import prepare
from dtl_dist.model.pickles import from_plain, to_plain
from dtl_dist.prediction.quantities import Values
from dtl_dist.prediction.sample import Sampler, sample_lazily
from dtl_dist.settings import Settings


def _coordinates(points: Data, p: int | None = None) -> MaybeLazy:
    """(..., p) from an array of points, or from a tuple of coordinate arrays that broadcast."""
    if isinstance(points, tuple) and len(points) == 1:
        points = points[0]
    if isinstance(points, tuple):
        if not any(map(is_lazy, points)):
            return np.stack(np.broadcast_arrays(*(as_floats(axis, "a coordinate") for axis in points)), axis=-1)
        import dask.array as da

        return da.stack(da.broadcast_arrays(*map(as_lazy, points)), axis=-1)
    points = as_lazy(points) if is_lazy(points) else as_floats(points, "points")
    if points.ndim == 1 and len(points) % (p or 1) == 0:
        return points.reshape(-1, p or 1)
    return points


class _Values:
    """Values of any trailing shape, real or complex, as real columns and back."""

    def __init__(self, values: Data, rows: int) -> None:
        values = as_lazy(values) if is_lazy(values) else np.asanyarray(values)
        if values.ndim == 0 or len(values) != rows:
            raise InputError(
                f"different number of values and points: values has shape {values.shape} for {rows:,} points"
            )
        self.shape = values.shape[1:]
        self.is_complex = values.dtype.kind == "c"
        flat = values.reshape(rows, int(np.prod(self.shape)))
        self.columns = np.concatenate([flat.real, flat.imag], axis=1) if self.is_complex else flat

    def restore(self, columns: Data, shape: tuple[int, ...]) -> MaybeLazy:
        half = columns.shape[1] // 2
        return (columns[:, :half] + 1j * columns[:, half:] if self.is_complex else columns).reshape(shape + self.shape)


def _queries(xi: Data, p: int) -> tuple[MaybeLazy, tuple[int, ...]]:
    xi = _coordinates(xi, p)
    if xi.shape[-1:] != (p,):
        raise InputError(f"number of dimensions in xi does not match x: xi has shape {xi.shape}, for {p}-D points")
    flat = xi.reshape(-1, p)
    return as_lazy(flat) if is_lazy(flat) else flat, xi.shape[:-1]


class LinearNDInterpolator:
    """Piecewise linear interpolation on the exact Delaunay triangulation, called as SciPy's is.

    Parameters
    ----------
    points : array of shape (n, p), or a tuple of p coordinate arrays
    values : array of shape (n, ...)
        Real or complex.
    fill_value : float
        The result outside the hull.
    rescale : bool
        Divide each coordinate by its range first.

    Examples
    --------
    >>> LinearNDInterpolator([[0, 0], [1, 0], [0, 1]], [0, 2, 4])(0.25, [0.25, 2])
    array([1.5, nan])
    """

    def __init__(self, points: Data, values: Data, fill_value: complex = np.nan, rescale: bool = False) -> None:
        if hasattr(points, "simplices"):  # a SciPy Delaunay object, or a mesh
            points = points.points
        points = _coordinates(points)
        self._values = _Values(values, len(points))
        self.fill_value = fill_value
        source = array_source(points, self._values.columns)
        self._model = build(prepare(source, Settings(lam=0, rescale=rescale)))
        del self._values.columns

    def __call__(self, *args: Data) -> MaybeLazy:
        """Interpolate.

        Parameters
        ----------
        *args : arrays
            One array of shape (..., p), or p coordinate arrays that broadcast.

        Returns
        -------
        array
            The queries' shape, and then that of a value. Lazy for Dask queries.

        Examples
        --------
        >>> LinearNDInterpolator([[0, 0], [1, 0], [0, 1]], [0, 2, 4])([[0.5, 0.5]])
        array([3.])
        """
        queries, shape = _queries(args[0] if len(args) == 1 else args, self._model.layout.p)
        sampler = Sampler(self._model, Values(), outside="nan")
        columns = (
            sampler(queries, self._model.runner())
            if isinstance(queries, np.ndarray)
            else sample_lazily(sampler, queries)
        )
        result = self._values.restore(columns, shape)
        return result if self.fill_value is np.nan else np.where(np.isnan(result), self.fill_value, result)

    def __getstate__(self) -> dict[str, object]:
        values = {"shape": self._values.shape, "is_complex": self._values.is_complex}
        return {"model": to_plain(self._model), "values": values, "fill_value": self.fill_value}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_old = "_surface" in state
        self._model = from_plain(state["_surface"].to_plain() if is_old else state["model"])
        self._values = _Values.__new__(_Values)
        vars(self._values).update(vars(state["_values"]) if is_old else state["values"])
        self.fill_value = state["fill_value"]


def _nearest(points: Array, columns: Array, rescale: bool) -> Callable[[Array], Array]:
    """This needs no mesh, so flat points will do."""
    if points.ndim != 2 or not len(points) or not 0 < points.shape[1] <= MAX_DIMENSION:
        raise InputError(f"points must have shape (rows, 1 to {MAX_DIMENSION}), not {points.shape}")
    finite = np.isfinite(points).all(axis=1) & np.isfinite(columns).all(axis=1)
    if not finite.all():
        raise InputError(f"points or values contain NaN or infinity in row {np.argmin(finite)}")
    scale = np.where(rescale & (np.ptp(points, axis=0) > 0), np.ptp(points, axis=0), 1.0)
    sites, order, starts = distinct_sites(points / scale)
    tree = SiteTree(sites)
    known = observe(columns, None, order, starts, "all", False).value[:, 0]

    def lookup(queries: Array) -> Array:
        queries, out = as_floats(queries, "xi") / scale, np.full((len(queries), known.shape[1]), np.nan)
        rows = np.flatnonzero(np.isfinite(queries).all(axis=1))
        rows = rows[curve_order(queries[rows])]
        out[rows] = known[tree.improve(queries[rows], np.full(len(rows), np.inf), np.full_like(queries[rows], np.inf))]
        return out

    return lookup


def griddata(
    points: Data, values: Data, xi: Data, method: str = "linear", fill_value: complex = np.nan, rescale: bool = False
) -> MaybeLazy:
    """Interpolate scattered data, called as ``scipy.interpolate.griddata`` is.

    Parameters
    ----------
    points : array of shape (n, p), or a tuple of p coordinate arrays
    values : array of shape (n, ...)
    xi : array of shape (..., p), or a tuple of p coordinate arrays that broadcast
    method : "linear" or "nearest"
    fill_value : float
        The result outside the hull. It plays no part in "nearest".
    rescale : bool
        Divide each coordinate by its range first.

    Returns
    -------
    array
        The queries' shape, and then that of a value. Lazy for Dask queries.

    Examples
    --------
    >>> griddata(([0, 1, 0], [0, 0, 1]), [0, 2, 4], ([0.25, 2], [0.25, 2]), fill_value=-1)
    array([ 1.5, -1. ])
    """
    if method == "cubic":
        raise InputError("method='cubic' is not supported; for a smooth surface, use dtl_dist.DTLRegressor")
    if method not in ("linear", "nearest"):
        raise InputError(f"Unknown interpolation method {method!r}; choose 'linear' or 'nearest'")
    points = _coordinates(points)
    if points.shape[1:] == (1,):  # SciPy takes 1-D queries of any shape, and keeps that shape
        xi = xi[0] if isinstance(xi, tuple) and len(xi) == 1 else xi
        xi = (as_lazy(xi) if is_lazy(xi) else as_floats(xi, "xi"))[..., None]
    if method == "linear":
        return LinearNDInterpolator(points, values, fill_value, rescale)(xi)
    table = _Values(values, len(points))
    lookup = _nearest(as_floats(points, "points"), as_floats(table.columns, "values"), rescale)
    queries, shape = _queries(xi, points.shape[1])
    if isinstance(queries, np.ndarray):
        return table.restore(lookup(queries), shape)
    chunks = queries.chunks[0], (table.columns.shape[1],)
    return table.restore(queries.map_blocks(lookup, chunks=chunks, meta=np.empty((0, 0))), shape)
