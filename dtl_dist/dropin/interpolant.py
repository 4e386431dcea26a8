"""What the interpolators on a mesh share: their values, and the way from a call to its result."""

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from dtl_dist.dropin.coordinates import TimeUnits, check_count, flat_queries
from dtl_dist.dropin.linear import extended
from dtl_dist.dropin.whole import Found, WholeMesh
from dtl_dist.errors import InputError
from dtl_dist.io.reading.arrays import Data, MaybeLazy, as_floats, as_lazy, is_lazy
from dtl_dist.numerics.jit.compiled import Array


def _call(queries: Array, function: Callable[..., Array], arguments: tuple[object, ...]) -> Array:
    return function(as_floats(queries, "xi"), *arguments)


def by_blocks(
    function: Callable[..., Array], queries: MaybeLazy, width: int, dtype: DTypeLike, *arguments: object
) -> MaybeLazy:
    """Apply a function to blocks of queries, giving a Dask array (queries, width).

    The function, with the mesh that it holds, is in the graph once.
    """
    import dask

    lazy = as_lazy(queries)
    shared = dask.delayed([function], name=f"interpolant-{uuid.uuid4().hex}", traverse=False)[0]
    chunks = lazy.chunks[0], (width,)
    return lazy.map_blocks(_call, shared, arguments, chunks=chunks, meta=np.empty((0, width), dtype))


def _as_numbers(values: Data) -> MaybeLazy:
    """Float64 or complex128, in an array of our own, with NaN for what is masked."""
    if is_lazy(values):
        lazy = as_lazy(values)
        return lazy.astype(complex if lazy.dtype.kind == "c" else float)
    if np.iscomplexobj(values):
        return np.array(np.ma.filled(np.ma.asarray(values, complex), complex(np.nan, np.nan)), order="C")
    return as_floats(values, "values").reshape(np.shape(values)).copy()


class Interpolant(ABC):
    """Takes queries in any of SciPy's forms, locates them in a mesh, and fills in those that are outside."""

    fill_value: Data
    values_shape: tuple[int, ...]  # of one value
    _points: MaybeLazy  # as they were given
    _values: MaybeLazy
    _units: TimeUnits

    @property
    @abstractmethod
    def scale(self) -> Array | None:
        """What each coordinate is divided by, or None."""

    @property
    @abstractmethod
    def _mesh(self) -> WholeMesh: ...

    @abstractmethod
    def _take_values(self) -> None:
        """Prepare for calls, with new values."""

    @abstractmethod
    def _at(self, located: Found, columns: Array) -> Array:
        """(queries, columns) from real columns, NaN outside the hull."""

    @property
    def values(self) -> MaybeLazy:
        """The values (n, fields), as SciPy keeps them. Assign to it to use the mesh again."""
        return self._values

    @values.setter
    def values(self, values: Data) -> None:
        self._keep_values(values)
        self._take_values()

    def _keep_values(self, values: Data) -> None:
        numbers = _as_numbers(values)
        check_count(numbers, len(self._points))
        if not hasattr(self, "_values") or numbers.shape != self._values.shape:
            self.values_shape = numbers.shape[1:]
        self._values = numbers.reshape(len(numbers), math.prod(self.values_shape))

    def __call__(self, *args: Data, simplex_tolerance: float = 1.0) -> MaybeLazy:
        """Interpolate.

        Parameters
        ----------
        *args : arrays
            One array of shape (..., p), or p coordinate arrays that broadcast.
        simplex_tolerance : float
            Multiplies the hull's tolerance, which is a few roundings.

        Returns
        -------
        array
            The queries' shape, and then that of a value. Lazy for Dask queries.

        Examples
        --------
        >>> from dtl_dist import LinearNDInterpolator
        >>> LinearNDInterpolator([[0, 0], [1, 0], [0, 1]], [0, 2, 4])([[0.5, 0.5]])
        array([3.])
        """
        if not simplex_tolerance > 0:
            raise InputError(f"simplex_tolerance must be positive, not {simplex_tolerance!r}")
        queries, shape = flat_queries(args, self._units, self._points.shape[1])
        return self._evaluate(queries, float(simplex_tolerance)).reshape(shape + self.values_shape)

    def _fill(self, value: Data) -> Array:
        """Spread a fill value over a row of the fields."""
        fill = np.asarray(np.nan if value is None else value)
        if fill.dtype.kind not in "biufc":
            raise InputError(f'fill_value must be a number or, in 1-D, "extrapolate"; not {value!r}')
        return np.broadcast_to(fill, self.values_shape).ravel()

    def _evaluate(self, queries: MaybeLazy, tolerance: float) -> MaybeLazy:
        if isinstance(queries, np.ndarray):
            return self._block(queries, tolerance)
        nothing = self._block(np.empty((0, queries.shape[1])), tolerance)
        return by_blocks(self._block, queries, nothing.shape[1], nothing.dtype, tolerance)

    def _block(self, queries: Array, tolerance: float) -> Array:
        mesh = self._mesh
        fill = self.fill_value
        is_line = queries.shape[1] == 1
        queries = queries if self.scale is None else queries / self.scale
        located = mesh.locate(queries, tolerance)
        if is_line and isinstance(fill, str) and fill == "extrapolate":
            located = extended(mesh, queries, located)
            fill = np.nan
        values = located.unsorted(self._at(located, self._values.view(np.float64))).view(self._values.dtype)
        if fill is np.nan:
            return values
        is_outside = located.unsorted(located.found < 0)[:, None]
        if is_line and isinstance(fill, tuple) and len(fill) == 2:
            values = np.where(is_outside & (queries < mesh.sites[0]), self._fill(fill[0]), values)
            return np.where(is_outside & (queries > mesh.sites[0]), self._fill(fill[1]), values)
        return np.where(is_outside, self._fill(fill), values)
