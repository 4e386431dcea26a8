"""NetCDF files and Zarr stores, whose variables are columns. Those on a grid are flattened into rows."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import zarr

from dtl_dist.errors import InputError, require
from dtl_dist.io.binary import row_pieces, to_arrow
from dtl_dist.io.table import CHUNK_ROWS, Chunk, Table
from dtl_dist.store.arrays import zarr_store
from dtl_dist.store.location import Location

NETCDF_LOCK = threading.RLock()  # the NetCDF library is not thread-safe


def _decoded(values: Any, attributes: dict[str, Any]) -> Any:
    """Apply CF scale and fill attributes, for arrays that xarray cannot open because they name no dimensions."""
    known = {k: v for k, v in attributes.items() if k in ("scale_factor", "add_offset", "_FillValue", "missing_value")}
    if not known:
        return values
    import xarray as xr

    return xr.decode_cf(xr.Dataset({"values": (("row", "column")[: values.ndim], values, known)}))["values"].values


def _has_dimensions(array: Any) -> bool:
    return (
        not array.ndim or bool(getattr(array.metadata, "dimension_names", None)) or "_ARRAY_DIMENSIONS" in array.attrs
    )


class ZarrTable(Table):
    """A 2-D array, or a group of 1-D arrays."""

    def __init__(self, path: str, node: Any) -> None:
        self._is_group = isinstance(node, zarr.Group)
        if self._is_group:
            arrays = {name: array for name, array in sorted(node.arrays()) if array.ndim == 1}
            self._shapes = [(array.shape[0], (array.shards or array.chunks)[0]) for array in arrays.values()]
            super().__init__(path, list(arrays))
            if not arrays:
                raise InputError(f"{path} is a Zarr group with no 1-D arrays; to read a 2-D array, give its own path")
        elif node.ndim in (1, 2):
            super().__init__(path, [str(i) for i in range(math.prod(node.shape[1:]))], False)
            self._shapes = [(node.shape[0], (node.shards or node.chunks)[0])] * len(self.names)
        else:
            raise InputError(f"{path} has shape {node.shape}; a table is (rows, columns)")

    def others(self, columns: list[int]) -> list[int]:
        return [i for i, (rows, _) in enumerate(self._shapes) if self._is_group and rows == self._shapes[columns[0]][0]]

    def pieces(self, columns: list[int]) -> list[Any]:
        lengths = {self.names[i]: self._shapes[i][0] for i in columns}
        if len(set(lengths.values())) > 1:
            raise InputError(f"mismatched lengths in {self.path}: {lengths}")
        rows, chunk = self._shapes[columns[0]]
        return row_pieces(rows, CHUNK_ROWS if chunk > 4 * CHUNK_ROWS else chunk * max(1, CHUNK_ROWS // chunk))

    def read(self, piece: Any, columns: list[int]) -> Iterator[Chunk]:
        node: Any = zarr.open(zarr_store(Location(self.path), read_only=True), mode="r")
        rows = slice(*piece)
        if self._is_group:
            arrays = [_decoded(array[rows], dict(array.attrs)) for array in (node[self.names[i]] for i in columns)]
        else:
            block = _decoded(node[rows], dict(node.attrs)).reshape(piece[1] - piece[0], -1)
            arrays = [block[:, i] for i in columns]
        yield Chunk(
            {i: to_arrow(a, self.names[i], self.path) for i, a in zip(columns, arrays, strict=True)},
            self,
            piece[0],
        )


class DatasetTable(Table):
    """Whatever xarray opens."""

    def __init__(self, path: str, is_zarr: bool) -> None:
        super().__init__(path)
        self._is_zarr = is_zarr
        with self._open() as dataset:
            variables = {str(name): variable for name, variable in dataset.variables.items() if variable.ndim}
            attributes = [variable.attrs for variable in dataset.variables.values()] + [dataset.attrs]
        self.names, self._sizes = list(variables), [dict(variable.sizes) for variable in variables.values()]
        self.crs = next((a[key] for a in attributes for key in ("crs_wkt", "spatial_ref") if key in a), None)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import xarray as xr

        options: dict[str, Any] = {
            "decode_times": False,
            "decode_timedelta": False,
            "create_default_indexes": False,
        }
        location = Location(self.path)
        if self._is_zarr:
            yield xr.open_zarr(zarr_store(location, read_only=True), chunks=None, consolidated=False, **options)
            return
        require("netCDF4", "netcdf")
        with NETCDF_LOCK:
            source: Any = self.path if location.is_local else location.read()
            with xr.open_dataset(source, engine="netcdf4", **options) as dataset:
                yield dataset

    def _grid(self, columns: list[int]) -> dict[Any, int]:
        """The dimensions of the rows: those of the widest column, or the product of separate axes."""
        sizes = sorted((self._sizes[i] for i in columns), key=len, reverse=True)
        grid = {name: size for each in sizes for name, size in each.items()}
        if len(grid) > len(sizes[0]) and not any(grid.keys() <= each.keys() for each in self._sizes):
            lengths = {self.names[i]: self._sizes[i] for i in columns}
            raise InputError(f"mismatched lengths in {self.path}: these columns share no dimensions: {lengths}")
        return next(each for each in [*sizes, *self._sizes, grid] if each.keys() == grid.keys())

    def others(self, columns: list[int]) -> list[int]:
        return [i for i, sizes in enumerate(self._sizes) if sizes.keys() <= self._grid(columns).keys()]

    def pieces(self, columns: list[int]) -> list[Any]:
        first, *rest = self._grid(columns).values()
        return row_pieces(first, max(1, CHUNK_ROWS // max(1, math.prod(rest))))

    def read(self, piece: Any, columns: list[int]) -> Iterator[Chunk]:
        grid = self._grid(columns)
        first = next(iter(grid))
        block, arrays = grid | {first: piece[1] - piece[0]}, {}
        with self._open() as dataset:
            for i in columns:
                variable = dataset.variables[self.names[i]].isel({first: slice(*piece)}, missing_dims="ignore")
                arrays[i] = to_arrow(variable.set_dims(block).values.ravel(), self.names[i], self.path)
        yield Chunk(arrays, self, piece[0] * math.prod(grid.values()) // grid[first])


def open_zarr(path: str) -> Table:
    node = zarr.open(zarr_store(Location(path), read_only=True), mode="r")
    arrays = [array for _, array in node.arrays()] if isinstance(node, zarr.Group) else []
    return DatasetTable(path, True) if arrays and all(map(_has_dimensions, arrays)) else ZarrTable(path, node)
