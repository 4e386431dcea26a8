"""A drop-in replacement for ``scipy.spatial.Delaunay``."""

import numpy as np
from numpy.typing import ArrayLike

from dtl_dist.dropin.coordinates import checked_points
from dtl_dist.dropin.walk import fill_transforms, search_all
from dtl_dist.dropin.whole import OwnMesh
from dtl_dist.errors import InputError
from dtl_dist.io.reading.arrays import as_floats
from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.graph import Graph
from dtl_dist.numerics.jit.compiled import Array, for_kernel

_USUAL_TOLERANCE = 100 * np.finfo(float).eps  # SciPy's, of a barycentric weight


class Delaunay:
    """The exact Delaunay triangulation, in memory, with the attributes of SciPy's. Each is computed when asked for.

    Indices are rows of ``points``, as given. Of repeated rows the first is the vertex. Simplices on the hull that are
    flat to within rounding are left out.

    Parameters
    ----------
    points : array of shape (n, p)
        With p from 1 to 6.
    furthest_site : bool
        Must be false.
    incremental : bool
        Plays no part: ``add_points`` always works, by triangulating again.
    qhull_options : str, optional
        Plays no part: no point needs to be moved or merged.

    Examples
    --------
    >>> tri = Delaunay([[0, 0], [1, 0], [0, 1], [1, 0]])
    >>> sorted(tri.simplices[0].tolist()), tri.coplanar.tolist()
    ([0, 1, 2], [[3, 0, 1]])
    """

    furthest_site = False
    _assigned: Array | None = None  # simplices that the user has put in place of the mesh's

    def __init__(
        self, points: ArrayLike, furthest_site: bool = False, incremental: bool = False,
        qhull_options: str | None = None,
    ) -> None:  # fmt: skip
        if furthest_site:
            raise InputError("furthest_site=True is not supported")
        self.points = checked_points(as_floats(points, "points"))
        self._mesh = OwnMesh(self.points)

    @cached_property
    def _mesh(self) -> OwnMesh:
        return OwnMesh(self.points)

    @property
    def npoints(self) -> int:
        """The number of rows of ``points``."""
        return len(self.points)

    @property
    def ndim(self) -> int:
        """The number of columns of ``points``."""
        return self.points.shape[1]

    @cached_property
    def _simplices(self) -> Array:
        return self._mesh.rows.take(self._mesh.simplices)

    @property
    def simplices(self) -> Array:
        """The simplices (simplices, p + 1), positively oriented: counterclockwise in a plane.

        Once others are assigned, ``find_simplex`` tries each of those in turn.
        """
        return self._simplices if self._assigned is None else self._assigned

    @simplices.setter
    def simplices(self, simplices: ArrayLike) -> None:
        rows = np.asarray(simplices)
        is_shaped = rows.ndim == 2 and rows.shape[1] == self.ndim + 1 and rows.dtype.kind in "iu"
        if not is_shaped or ((rows < 0) | (rows >= self.npoints)).any():
            raise InputError(f"simplices must be rows of {self.ndim + 1} indices of the points")
        self._assigned = for_kernel(rows, np.int32)
        for name in ("nsimplex", "transform", "vertex_neighbor_vertices"):
            vars(self).pop(name, None)

    @cached_property
    def nsimplex(self) -> int:
        """The number of simplices."""
        return len(self._mesh.simplices if self._assigned is None else self._assigned)

    @cached_property
    def neighbors(self) -> Array:
        """The simplex opposite each corner, or -1, as (simplices, p + 1)."""
        return self._mesh.neighbours.copy()

    @cached_property
    def convex_hull(self) -> Array:
        """(facets, p): the corners of each facet of the hull."""
        cells, slots = np.nonzero(self._mesh.neighbours < 0)
        corners = self._mesh.rows[self._mesh.simplices[cells]]
        return corners[np.arange(self.ndim + 1) != slots[:, None]].reshape(-1, self.ndim)

    @cached_property
    def transform(self) -> Array:
        """Barycentric transforms (simplices, p + 1, p): the first p weights of x in simplex i are ``T[i, :p] @ (x -
        T[i, p])``.

        It is NaN for a simplex that is flat to within rounding.
        """
        out = np.empty((len(self.simplices), self.ndim + 1, self.ndim))
        fill_transforms(self.points, self.simplices, self._mesh.hull.anchors, out, self._mesh.dim)
        return out

    @cached_property
    def vertex_neighbor_vertices(self) -> tuple[Array, Array]:
        """(starts, indices): the neighbours of vertex k are ``indices[starts[k]:starts[k + 1]]``."""
        graph = Graph.of(self.points, self.simplices, self.npoints)
        return graph.starts.astype(np.int32), graph.targets

    @cached_property
    def _vertex_of(self) -> Array:
        """For each row, the first that has its site."""
        vertices = np.empty(self.npoints, np.int32)
        vertices[self._mesh.order] = self._mesh.rows.repeat(np.diff(self._mesh.starts))
        return vertices

    @cached_property
    def vertex_to_simplex(self) -> Array:
        """(n,): a simplex that has each point as a corner."""
        found = np.empty(self.npoints, np.int32)
        found[self._mesh.rows] = self._mesh.simplex_at
        return found[self._vertex_of]

    @cached_property
    def coplanar(self) -> Array:
        """(repeats, 3): each row that repeats a vertex, a simplex at that vertex, and the vertex."""
        rows = np.flatnonzero(self._vertex_of != np.arange(self.npoints))
        return np.column_stack([rows, self.vertex_to_simplex[rows], self._vertex_of[rows]]).astype(np.int32)

    @cached_property
    def min_bound(self) -> Array:
        """(p,): the least of each coordinate."""
        return self.points.min(axis=0)

    @cached_property
    def max_bound(self) -> Array:
        """(p,): the greatest of each coordinate."""
        return self.points.max(axis=0)

    def find_simplex(self, xi: ArrayLike, bruteforce: bool = False, tol: float | None = None) -> Array:
        """The simplex that holds each query.

        Parameters
        ----------
        xi : array of shape (..., p)
        bruteforce : bool
            Plays no part: the search is exact, and by brute force once ``simplices`` has been assigned.
        tol : float, optional
            Widens the hull's tolerance in proportion. SciPy's default, 100 roundings, leaves it as it is.

        Returns
        -------
        array of shape (...)
            -1 outside the hull.

        Examples
        --------
        >>> Delaunay([[0, 0], [1, 0], [0, 1]]).find_simplex([[0.25, 0.25], [1, 1]]).tolist()
        [0, -1]
        """
        queries = as_floats(xi, "xi")
        if queries.shape[-1:] != (self.ndim,):
            raise InputError(f"wrong dimensionality in xi: it has shape {queries.shape}, for {self.ndim}-D points")
        tol = _USUAL_TOLERANCE if tol is None else tol
        rows = queries.reshape(-1, self.ndim)
        if self._assigned is not None:
            found = np.empty(len(rows), np.int32)
            search_all(self.transform, rows, float(tol), found)
            return found.reshape(queries.shape[:-1])
        located = self._mesh.locate(rows, float(tol / _USUAL_TOLERANCE))
        return located.unsorted(located.found.copy()).reshape(queries.shape[:-1])

    def add_points(self, points: ArrayLike, restart: bool = False) -> None:
        """Triangulate again, with more rows.

        Parameters
        ----------
        points : array of shape (m, p)
        restart : bool
            Plays no part.

        Examples
        --------
        >>> tri = Delaunay([[0, 0], [1, 0], [0, 1]], incremental=True)
        >>> tri.add_points([[1, 1]])
        >>> tri.nsimplex
        2
        """
        self.__dict__ = vars(Delaunay(np.concatenate([self.points, as_floats(points, "points")])))

    def close(self) -> None:
        """Forget the latest queries, whose simplices are kept for the next call.

        Examples
        --------
        >>> Delaunay([[0, 0], [1, 0], [0, 1]]).close()
        """
        self._mesh.forget()

    def __getstate__(self) -> dict[str, Array | None]:
        """The mesh depends on the points alone, and is made again when it is first used."""
        return {"points": self.points, "_assigned": self._assigned}
