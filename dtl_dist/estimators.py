"""The scikit-learn estimators."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from sklearn.utils.validation import check_is_fitted

from dtl_dist.compiled import Array
from dtl_dist.errors import InputError
from dtl_dist.io.arrays import array_source, as_floats, as_lazy, check_matrix, column_names, is_lazy
from dtl_dist.learn.angles import mean_angles
from dtl_dist.mesh import Mesh, PathLike
from dtl_dist.settings import Settings
from dtl_dist.stages import outputs, preflight
from dtl_dist.stages.build import NOT_CONVERGED, Build
from dtl_dist.stages.sample import Sampler, sample_lazily
from dtl_dist.stages.surface import Surface
from dtl_dist.store.location import Location
from dtl_dist.store.tiles import Tiles

_PARAMETERS = """
    Parameters
    ----------
    lam : "auto" or float
        Weight of the curvature penalty. 0 is plain Delaunay interpolation; "auto" chooses on held-out sites.
    loss : str
        "squared" or "absolute" for regression; "exponential" or "squared" for classification.
    curvature : "weighted" or "paper"
        "paper" is the published penalty, in the data's units.
    rescale : bool
        Divide each feature by its range first.
    duplicates : "all", "first", "last", "min", "max" or "error"
        Which rows of a repeated site count in the loss.
    outside : "nearest", "observed" or "nan"
        Outside the hull: Ψ of the nearest site, its observed value, or NaN.
    max_edge : float, optional
        Predict NaN inside simplices with a longer edge, in the features' own units.
    max_iter, tol, learning_rate : optional
        Most Adam steps a level, the RMS step at which to stop, and the first step size. The last two are in
        units of the target's noise scale.
    tile_size : int, optional
        Most points a tile should hold. The result does not depend on it.
    store : path or URL, optional
        Where to keep the model. By default in memory, or in scratch space on a cluster.
    client : dask.distributed.Client, optional
        By default the current client if there is one, else threads.
    device : "cpu", "gpu" or "auto"
    n_jobs : int, optional
        Threads when there is no client. By default, all cores.
    overwrite, resume : bool
        Replace an existing ``store``, or go on with an interrupted fit in it.

    Attributes
    ----------
    mesh_ : Mesh
    psi_, curvature_ : array
        The value, and the mean angle between normals in radians, at each of ``mesh_.points``.
    lam_ : float
    n_iter_ : int
        Adam steps on the finest level.
    history_ : dict of arrays
        ``level``, ``sites``, ``iteration``, ``loss``, ``penalty``, ``step`` and ``learning_rate``.
    validation_curve_ : dict of arrays, or None
        ``lam`` and held-out ``error``, when λ was chosen.
"""


def _tile_angles(tiles: Tiles, tile: int) -> Array:
    patch = tiles.patch(tile)
    return mean_angles(
        tiles.with_halo("points", tile), patch.simplices, tiles.with_halo("psi", tile), np.arange(patch.own)
    )


class _Learner(BaseEstimator):
    _classify = False

    def __init__(
        self, lam: float | str = "auto", loss: str = "squared", curvature: str = "weighted", rescale: bool = False,
        duplicates: str = "all", outside: str = "nearest", max_edge: float | None = None,
        max_iter: int | None = None, tol: float | None = None, learning_rate: float | None = None,
        tile_size: int | None = None, store: PathLike | None = None, client: Any = None, device: str = "cpu",
        n_jobs: int | None = None, overwrite: bool = False, resume: bool = False,
    ) -> None:  # fmt: skip
        self.lam = lam
        self.loss = loss
        self.curvature = curvature
        self.rescale = rescale
        self.duplicates = duplicates
        self.outside = outside
        self.max_edge = max_edge
        self.max_iter = max_iter
        self.tol = tol
        self.learning_rate = learning_rate
        self.tile_size = tile_size
        self.store = store
        self.client = client
        self.device = device
        self.n_jobs = n_jobs
        self.overwrite = overwrite
        self.resume = resume

    def _settings(self) -> Settings:
        parameters = self.get_params(deep=False)
        return Settings(self._classify, **{k: v for k, v in parameters.items() if k not in ("store", "client")})

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Triangulate the rows of ``X`` and fit the values at its sites."""
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        if self._classify and not is_lazy(y) and np.asarray(y).shape[1:] == (1,):
            message = "A column-vector y was passed when a 1d array was expected; its one column is used"
            warnings.warn(message, DataConversionWarning, stacklevel=2)
        settings, store = self._settings(), None if self.store is None else Location.of(self.store)
        source = array_source(X, y, sample_weight, self._classify)
        self._adopt(Build.prepare(source, settings, store, self.client).run())
        if not self._surface.header["converged"]:
            warnings.warn(NOT_CONVERGED, ConvergenceWarning, stacklevel=2)
        return self

    def _adopt(self, surface: Surface) -> None:
        header, curve = surface.header, surface.header["validation_curve"]
        self.mesh_ = Mesh(surface)
        self.lam_, self.n_iter_, self.n_features_in_ = header["lam"], header["n_iter"], surface.layout.p
        self.history_ = {name: np.array(values) for name, values in header["history"].items()}
        self.validation_curve_ = curve and {name: np.array(values) for name, values in curve.items()}
        self.__dict__.pop("feature_names_in_", None)
        if header["named"]:
            self.feature_names_in_ = np.array(header["features"], object)
        if self._classify:
            self.classes_ = surface.classes

    @property
    def _surface(self) -> Surface:
        check_is_fitted(self, "mesh_")
        return self.mesh_._surface

    def _as_fields(self, values: Any) -> Any:
        header = self._surface.header
        return values[:, 0] if header["vector"] and header["fields"] == 1 else values

    def _at_vertices(self, read: Callable[..., Array]) -> Any:
        return self._as_fields(self._surface.whole(read, "vertex", self._surface.header["fields"], np.float64))

    @property
    def psi_(self) -> Any:
        return self._at_vertices(partial(self._surface.tiles.read, "psi"))

    @property
    def curvature_(self) -> Any:
        return self._at_vertices(partial(_tile_angles, self._surface.tiles))

    def _sample(self, Q: Any, what: str = "value") -> Any:
        surface, settings, names = self._surface, self._settings(), column_names(Q)
        if names and surface.header["named"] and names != surface.header["features"]:
            raise InputError(
                "The feature names should match those that were passed during fit, in the same order: "
                f"expected {surface.header['features']}, got {names}"
            )
        queries = as_lazy(Q) if is_lazy(Q) else as_floats(Q, "Q")
        check_matrix(queries, "Q")
        if queries.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {queries.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input"
            )
        runner = surface.runner(self.client, settings.n_jobs)
        gpu = what == "value" and bool(preflight.choose_device(runner, settings.device))
        sampler = Sampler(surface, what, settings.outside, settings.max_edge, gpu)
        return sample_lazily(sampler, queries) if is_lazy(Q) else sampler(queries, runner)

    def gradient(self, Q: Any) -> Any:
        """(m, p) slopes in the user's units, or (m, k, p) for k fields. Outside the hull, 0 or NaN."""
        slopes = self._sample(Q, "gradient")
        return self._as_fields(slopes.reshape(len(slopes), self._surface.header["fields"], self.n_features_in_))

    def contains(self, Q: Any) -> Any:
        """Whether each query is in the hull, which is closed to within a few roundings."""
        return self._sample(Q, "contains")[:, 0] == 1

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a Zarr store that ``dtl_dist.load`` opens."""
        surface, settings = self._surface, self._settings()
        current = surface.header["parameters"] | {"outside": settings.outside, "max_edge": settings.max_edge}
        runner = surface.runner(self.client, settings.n_jobs)
        surface.save(Location.of(path), overwrite, runner, surface.header | {"parameters": current})
        self.mesh_ = Mesh(surface)

    def grid(self, spacing: Any, bounds: Any = None) -> Any:
        """The prediction at the centres of a grid's cells, as a lazy ``xarray.Dataset``.

        ``spacing`` is one cell size or one for each feature. ``bounds`` are the outer edges, all the minima
        and then all the maxima; by default the data's, widened to multiples of the spacing.
        """
        from dtl_dist.stages.grid import Grid, lazy_grid

        surface, settings = self._surface, self._settings()
        gpu = bool(preflight.choose_device(surface.runner(self.client), settings.device))
        return lazy_grid(
            Sampler(surface, "value", settings.outside, settings.max_edge, gpu),
            Grid.of(surface, spacing, bounds),
        )

    def __sklearn_clone__(self) -> Self:
        """A client is a connection: clones share it."""
        parameters = self.get_params(deep=False)
        return type(self)(**{k: v if k == "client" else copy.deepcopy(v) for k, v in parameters.items()})

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "client": None}


class DTLRegressor(MultiOutputMixin, RegressorMixin, _Learner):
    __doc__ = f"""A piecewise linear surface on the Delaunay mesh of the data, smoothed by a curvature penalty.
    {_PARAMETERS}
    Examples
    --------
    >>> model = DTLRegressor(lam=0).fit([[0, 0], [1, 0], [0, 1]], [0, 2, 4])
    >>> model.predict([[0.25, 0.25]])
    array([1.5])
    """

    def predict(self, X: Any) -> Any:
        """One row for each query, in order: NumPy for NumPy and pandas, lazy for Dask and Zarr."""
        return self._as_fields(self._sample(X))


class DTLClassifier(ClassifierMixin, _Learner):
    __doc__ = f"""The Delaunay Triangulation Learner for class labels: each class against the rest, on one mesh.
    {_PARAMETERS}
    Examples
    --------
    >>> model = DTLClassifier(lam=0).fit([[0, 0], [1, 0], [0, 1]], ["sand", "rock", "rock"])
    >>> model.predict([[0.1, 0.1]]).tolist()
    ['sand']
    """
    _classify = True

    def __init__(
        self, lam: float | str = "auto", loss: str = "exponential", curvature: str = "weighted",
        rescale: bool = False, duplicates: str = "all", outside: str = "nearest", max_edge: float | None = None,
        max_iter: int | None = None, tol: float | None = None, learning_rate: float | None = None,
        tile_size: int | None = None, store: PathLike | None = None, client: Any = None, device: str = "cpu",
        n_jobs: int | None = None, overwrite: bool = False, resume: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(
            lam, loss, curvature, rescale, duplicates, outside, max_edge, max_iter, tol, learning_rate,
            tile_size, store, client, device, n_jobs, overwrite, resume,
        )  # fmt: skip

    def decision_function(self, X: Any) -> Any:
        """Ψ at the queries: (m,) for two classes, positive for the second; else (m, classes)."""
        return self._as_fields(self._sample(X))

    def predict_proba(self, X: Any) -> Any:
        """(m, classes), in the order of ``classes_``. Each row sums to 1."""
        scores, convert = self._sample(X), partial(outputs.probabilities, header=self._surface.header)
        if not is_lazy(scores):
            return convert(scores)
        return scores.map_blocks(convert, chunks=(scores.chunks[0], len(self.classes_)), meta=np.empty((0, 0)))

    def predict(self, X: Any) -> Any:
        """The likeliest class. Where there is none (a NaN query, ``outside="nan"``), NaN or None."""
        scores, convert = self._sample(X), partial(outputs.labels, classes=self._surface.classes)
        return scores.map_blocks(convert, drop_axis=1, meta=self.classes_[:0]) if is_lazy(scores) else convert(scores)


def load(path: PathLike) -> Any:
    """Open the regressor, classifier or mesh in a store. Tiles are read when they are needed."""
    surface = Surface.open(Location.of(path))
    if surface.header["kind"] == "mesh":
        return Mesh(surface)
    parameters = dict(surface.header["parameters"])
    model = (DTLClassifier if parameters.pop("classify") else DTLRegressor)(**parameters)
    model._adopt(surface)
    return model
