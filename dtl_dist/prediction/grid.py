"""A model on a regular grid: lazily as xarray, or written chunk by chunk."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING

import dask
import numpy as np
from numpy.typing import ArrayLike

from dtl_dist.errors import InputError, TooLargeError
from dtl_dist.io import rasters
from dtl_dist.io.output import draft_of, refuse_existing, suffix_of
from dtl_dist.jit.compiled import Array
from dtl_dist.model.publish import output_store
from dtl_dist.model.tiled import TiledModel
from dtl_dist.prediction import outputs
from dtl_dist.prediction.sample import Sampler
from dtl_dist.runtime.runner import Graph, Runner, progress
from dtl_dist.store import arrays
from dtl_dist.store.location import Location

if TYPE_CHECKING:
    import xarray as xr

MOST_CELLS = 10**9
_CHUNK_SIDE = {1: 1 << 20, 2: 1024, 3: 96, 4: 32, 5: 16, 6: 10}
Window = tuple[slice, ...]


@dataclass(frozen=True)
class Grid:
    """Arrays have the last axis first, and a 2-D grid has its rows from the top down, as rasters do."""

    corner: Array  # the outer corner of the first cell, by axis
    step: Array
    counts: list[int]
    features: list[int]  # the feature along each axis

    @classmethod
    def of(cls, model: TiledModel, spacing: ArrayLike, bounds: ArrayLike | None = None) -> Grid:
        p = model.layout.p
        step = np.atleast_1d(np.asarray(spacing, float))
        if step.shape not in ((1,), (p,)) or not (np.isfinite(step) & (step > 0)).all():
            raise InputError(f"spacing must be one positive number, or {p}, not {spacing!r}")
        step = np.resize(step, p)
        if bounds is None:
            box = model.box
            low = np.floor(box[0] / step) * step
            high = box[1]
        else:
            edges = np.asarray(bounds, float).ravel()
            if len(edges) != 2 * p or not np.isfinite(edges).all() or (edges[:p] >= edges[p:]).any():
                raise InputError(f"bounds must be the {p} minima and then the {p} maxima, not {edges.tolist()}")
            low = edges[:p]
            high = edges[p:]
        with np.errstate(over="ignore", invalid="ignore"):
            counts = np.maximum(np.ceil((high - low) / step - 1e-6), 1)
            limit = dask.config.get("dtl.most-grid-cells", MOST_CELLS)
            if not (np.isfinite(low).all() and counts.prod() <= limit):
                shape = " x ".join(f"{count:,.0f}" for count in counts)
                raise TooLargeError(
                    f"a spacing of {step.tolist()} gives {shape} cells, over the limit "
                    f"of {limit:,.0f}; check the spacing, narrow the bounds, or set DASK_DTL__MOST_GRID_CELLS"
                )
        order = model.drawing_order
        low = low[order]
        step = step[order]
        counts = counts[order]
        if p == 2:
            low = low + [0, counts[1] * step[1]]
            step = step * [1, -1]
        return cls(low, step, counts.astype(int).tolist(), order)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.counts[::-1])

    @property
    def chunk(self) -> tuple[int, ...]:
        return tuple(min(count, _CHUNK_SIDE[len(self.counts)]) for count in self.shape)

    @property
    def transform(self) -> tuple[float, ...]:
        """The affine coefficients of a 2-D grid, in rasterio's order."""
        return tuple(map(float, (self.step[0], 0, self.corner[0], 0, self.step[1], self.corner[1])))

    def centres(self, axis: int, cells: slice = slice(None)) -> Array:
        return self.corner[axis] + (np.arange(*cells.indices(self.counts[axis])) + 0.5) * self.step[axis]

    def edges(self) -> list[list[slice]]:
        return [[slice(i, min(i + c, n)) for i in range(0, n, c)] for n, c in zip(self.shape, self.chunk, strict=True)]

    def windows(self) -> list[Window]:
        return list(product(*self.edges()))


def _has_numeric_labels(model: TiledModel) -> bool:
    return outputs.class_labels(model.header).dtype.kind in "iufb"


def bands(_index: int, window: Window, sampler: Sampler, grid: Grid) -> Array:
    """(bands, *window): each field, or else the class and each class's probability."""
    p = len(window)
    header = sampler.model.header
    axes = np.meshgrid(*(grid.centres(p - 1 - axis, cells) for axis, cells in enumerate(window)), indexing="ij")
    values = sampler.in_lazy_task(np.column_stack([axes[p - 1 - grid.features.index(j)].ravel() for j in range(p)]))
    if header.kind == "classifier":
        classes = outputs.class_labels(sampler.model.header)
        codes = classes.astype(float) if _has_numeric_labels(sampler.model) else np.arange(float(len(classes)))
        values = np.column_stack([outputs.labels(values, codes), outputs.probabilities(values, header)])
    return values.T.reshape(-1, *axes[0].shape)


def lazy_grid(sampler: Sampler, grid: Grid) -> xr.Dataset:
    import dask.array as da
    import xarray as xr
    from dask.task_spec import DataNode, Task, TaskRef

    header = sampler.model.header
    name = f"grid-{uuid.uuid4().hex}"
    classify = header.kind == "classifier"
    attributes = {}
    names: list[str] = []
    for word in header.features + (
        ["prediction", *outputs.class_names(header)] if classify else outputs.field_names(header, sampler.width)
    ):
        names.append(outputs.safe_name(word, names))
    features = [names[j] for j in grid.features]
    names = names[len(features) :]
    graph: Graph = {f"{name}-model": DataNode(f"{name}-model", sampler)}
    for index, window in zip(product(*(range(len(axis)) for axis in grid.edges())), grid.windows(), strict=True):
        graph[name, 0, *index] = Task((name, 0, *index), bands, 0, window, TaskRef(f"{name}-model"), grid)
    chunks = ((len(names),), *(tuple(cells.stop - cells.start for cells in axis) for axis in grid.edges()))
    with dask.annotate(**({"resources": {"GPU": 1}} if sampler.gpu else {})):
        values = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))
    coordinates: dict[str, tuple[object, ...]] = {
        word: (word, grid.centres(j), {"axis": "XYZ"[j]} if len(features) == 2 else {})
        for j, word in enumerate(features)
    }
    if header.crs:
        from pyproj import CRS

        mapping = CRS(header.crs).to_cf() | {"spatial_ref": header.crs}
        if len(features) == 2:
            mapping["GeoTransform"] = " ".join(repr(grid.transform[i]) for i in (2, 0, 1, 5, 3, 4))
        coordinates["spatial_ref"] = ((), np.int32(0), mapping)
        attributes = {"grid_mapping": "spatial_ref"}
    dataset = xr.Dataset({word: (features[::-1], values[i], attributes) for i, word in enumerate(names)}, coordinates)
    if classify and not _has_numeric_labels(sampler.model):
        dataset[names[0]].attrs["classes"] = json.dumps(outputs.class_values(header))
    return dataset


def _write_window(index: int, window: Window, sampler: Sampler, grid: Grid, targets: list[Location]) -> None:
    for target, values in zip(targets, bands(index, window, sampler, grid), strict=True):
        arrays.write(target, window, values)


def _write_store(runner: Runner, sampler: Sampler, grid: Grid, dataset: xr.Dataset, target: Location) -> None:
    for name, variable in dataset.variables.items():
        is_band = name in dataset.data_vars
        attributes = dict(variable.attrs)
        if is_band and "spatial_ref" in dataset:
            attributes["coordinates"] = "spatial_ref"
        arrays.create(
            target / str(name),
            variable.shape,
            variable.dtype,
            tuple(map(str, variable.dims)),
            attributes,
            grid.chunk if is_band else None,
        )
        if not is_band:
            arrays.write(target / str(name), ..., variable.values)
    runner.map("grid", _write_window, grid.windows(), sampler, grid, [target / str(name) for name in dataset.data_vars])


def _stream(runner: Runner, sampler: Sampler, grid: Grid) -> Iterator[tuple[Window, Array]]:
    """One file has one writer, so windows come to this process a few at a time."""
    windows = grid.windows()
    wave = runner.threads * 2 if runner.client is None else min(16, 2 * len(runner.workers()) or 1)
    with progress("grid", len(windows)) as advance:
        for start in range(0, len(windows), wave):
            some = windows[start : start + wave]
            yield from zip(some, runner.map(None, bands, some, sampler, grid), strict=True)
            advance(len(some))


def grid_to(runner: Runner, sampler: Sampler, grid: Grid, output: Location, overwrite: bool) -> None:
    """Write a Zarr store, a NetCDF file or a tiled GeoTIFF, by the output's suffix."""
    suffix = suffix_of(output)
    dataset = lazy_grid(sampler, grid)
    runner = replace(runner, gpu=sampler.gpu)
    if suffix in ("", ".zarr"):
        with output_store(runner, output, overwrite) as transaction:
            _write_store(runner, sampler, grid, dataset, transaction.target)
            transaction.commit({"kind": "a grid", "model": sampler.model.header.id})
        return
    if suffix != ".nc" and len(grid.counts) != 2:
        raise InputError(f"a GeoTIFF is 2-D, and this model has {len(grid.counts)} features; write .zarr or .nc")
    refuse_existing(output, overwrite)
    with draft_of(output) as draft:
        if suffix == ".nc":
            rasters.write_netcdf(draft, dataset, _stream(runner, sampler, grid))
        else:
            rasters.write_geotiff(
                draft, dataset, grid.transform, sampler.model.header.crs, _stream(runner, sampler, grid)
            )
