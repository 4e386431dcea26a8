"""The public mesh."""

from __future__ import annotations

import os
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtl_dist.geometry.validate import validate
from dtl_dist.io.arrays import array_source
from dtl_dist.settings import Settings
from dtl_dist.stages.build import Build
from dtl_dist.stages.check import check_mesh
from dtl_dist.stages.surface import Surface
from dtl_dist.store.location import Location
from dtl_dist.store.model import index_type
from dtl_dist.store.tiles import scaled

PathLike = str | os.PathLike[str]


class Mesh:
    """A Delaunay triangulation. Its arrays are NumPy if it is in memory, and lazy if it is in a store."""

    def __init__(self, surface: Surface) -> None:
        self._surface = surface

    @cached_property
    def points(self) -> Any:
        """(vertices, p): the distinct sites, bit for bit as given."""
        surface = self._surface
        return surface.whole(partial(surface.tiles.read, "points"), "vertex", surface.layout.p, np.float64)

    @cached_property
    def simplices(self) -> Any:
        """(simplices, p + 1): indices into ``points``, positively oriented."""
        surface, layout = self._surface, self._surface.layout
        return surface.whole(partial(surface.tiles.read, "simplices"), "simplex", layout.p + 1, index_type(layout))

    def validate(self) -> None:
        """Raise ``ValueError``, naming the defect, unless this is a Delaunay triangulation of its hull."""
        if isinstance(self.simplices, np.ndarray):
            validate(scaled(np.asarray(self.points), self._surface.layout.scale), self.simplices)
        else:
            check_mesh(self._surface.runner(), self._surface.tiles)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a Zarr store that ``dtl_dist.load`` opens."""
        header = {key: value for key, value in self._surface.header.items() if key != "identity"}
        self._surface.save(Location.of(path), overwrite, self._surface.runner(), header | {"kind": "mesh", "fields": 0})
        if not self._surface.in_memory:  # lazy arrays would read a store that may have been replaced
            vars(self).pop("points", None)
            vars(self).pop("simplices", None)

    def export(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a ``.vtu`` or ``.ply`` file, with Ψ if this is the mesh of a model."""
        from dtl_dist.stages.export import export_mesh

        export_mesh(self._surface, Location.of(path), overwrite)

    def __getstate__(self) -> dict[str, Any]:
        return {"_surface": self._surface.portable()}

    def __repr__(self) -> str:
        layout = self._surface.layout
        return (
            f"<Mesh of {layout.total('vertex'):,} points in {layout.p}-D: "
            f"{layout.total('simplex'):,} simplices, {len(layout.tiles):,} tiles>"
        )


def triangulate(
    X: Any, tile_size: int | None = None, store: PathLike | None = None, client: Any = None,
    n_jobs: int | None = None, *, overwrite: bool = False,
) -> Mesh:  # fmt: skip
    """The exact Delaunay triangulation of the distinct rows of ``X``.

    Parameters
    ----------
    X : array or frame of shape (n, p)
        NumPy, pandas, Dask or Zarr, with p from 1 to 6.
    tile_size : int, optional
        Most points a tile should hold. The mesh does not depend on it.
    store : path or URL, optional
        Where to keep the mesh. By default in memory, or in scratch space on a cluster.
    client : dask.distributed.Client, optional
        By default the current client if there is one, else threads.
    n_jobs : int, optional
        Threads when there is no client. By default, all cores.
    overwrite : bool
        Whether to replace an existing store.

    Examples
    --------
    >>> triangulate([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]]).simplices.shape
    (4, 3)
    """
    settings = Settings(lam=0, tile_size=tile_size, n_jobs=n_jobs, overwrite=overwrite)
    location = None if store is None else Location.of(store)
    return Mesh(Build.prepare(array_source(X), settings, location, client).run())
