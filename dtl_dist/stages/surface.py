"""A finished mesh or model, wherever its tiles are, and the tiles of it that this process has open."""

from __future__ import annotations

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dtl_dist.compiled import Array
from dtl_dist.io.geo.axes import MapAxes, axes_by_name
from dtl_dist.stages.publish import output_store, publish
from dtl_dist.stages.runner import Runner, current_client
from dtl_dist.store.location import Location
from dtl_dist.store.model import StoredTiles
from dtl_dist.store.tiles import MESH_ARRAYS, ROWS_OF, Layout, Tiles, WorkTiles
from dtl_dist.store.workspace import MemorySpace

_CACHE_BYTES = 600 << 20


class _Cache:
    """The most recently used values, up to a total size."""

    def __init__(self, limit: float) -> None:
        self._limit, self._lock = limit, threading.Lock()
        self._entries: OrderedDict[Any, tuple[Any, int]] = OrderedDict()

    def __reduce__(self) -> Any:
        return _Cache, (self._limit,)

    def get(self, key: Any, load: Callable[[], Any], size: int) -> Any:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
        value = load()
        with self._lock:
            self._entries[key] = value, size
            while len(self._entries) > 1 and sum(size for _, size in self._entries.values()) > self._limit:
                self._entries.popitem(last=False)
        return value


_FROM_DISK = _Cache(_CACHE_BYTES)


def encode_classes(classes: Array | None) -> dict[str, Any] | None:
    if classes is None:
        return None
    kind = classes.dtype.kind
    values = np.char.decode(classes, "latin-1") if kind == "S" else classes.view(np.int64) if kind in "mM" else classes
    plain = [value.item() if isinstance(value, np.generic) else value for value in values.tolist()]
    return {"dtype": classes.dtype.str, "values": plain}


@dataclass
class Surface:
    tiles: Tiles
    header: dict[str, Any]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    _cache: _Cache = field(default_factory=lambda: _Cache(np.inf), repr=False)

    @classmethod
    def open(cls, location: Location) -> Surface:
        tiles = StoredTiles(location)
        return cls(tiles, {key: value for key, value in tiles.header.items() if key not in ("layout", "arrays")})

    @property
    def layout(self) -> Layout:
        return self.tiles.layout

    @property
    def in_memory(self) -> bool:
        return isinstance(self.tiles, WorkTiles) and isinstance(self.tiles.space, MemorySpace)

    @property
    def classes(self) -> Array:
        dtype, values = np.dtype(self.header["classes"]["dtype"]), self.header["classes"]["values"]
        if dtype.kind in "mM":
            return np.array(values, np.int64).view(dtype)
        return np.array([value.encode("latin-1") for value in values] if dtype.kind == "S" else values, dtype)

    @property
    def map_axes(self) -> MapAxes | None:
        if "map_axes" not in self.header:
            return axes_by_name(self.header["features"])
        return MapAxes(*self.header["map_axes"]) if self.header["map_axes"] else None

    @property
    def drawing_order(self) -> list[int]:
        """The features as grids and pictures lay them out: across, up, and then the rest."""
        order = list(range(self.layout.p))
        return [1, 0, *order[2:]] if self.map_axes == MapAxes(east=1, north=0) else order

    def cached(self, what: str, tile: int, load: Callable[[], Any], size: int) -> Any:
        return (self._cache if self.in_memory else _FROM_DISK).get((self.token, what, tile), load, size)

    def runner(self, client: Any = None, n_jobs: int | None = None) -> Runner:
        """Tiles in this process's memory are worked on here, whatever client there is."""
        return Runner(None if self.in_memory else current_client(client), n_jobs)

    def whole(self, read: Callable[[int], Array], rows: str, width: int, dtype: Any) -> Any:
        """Every tile's rows as one array: NumPy if the tiles are in memory, else lazy."""
        counts = self.layout.counts[rows]
        if self.in_memory:
            return np.concatenate([read(tile) for tile in self.layout.tiles])  # a copy, also of one tile
        import dask.array as da

        name = f"{rows}-{uuid.uuid4().hex}"
        graph = {(name, tile, 0): (read, tile) for tile in self.layout.tiles}
        return da.Array(graph, name, (tuple(counts), (width,)), meta=np.empty((0, width), dtype))

    def portable(self) -> Surface:
        """Itself, unless its tiles are in scratch space that ends with this process."""
        if self.in_memory or not isinstance(self.tiles, WorkTiles):
            return self
        copy = WorkTiles(MemorySpace(), self.tiles.name, self.layout)
        for tile in self.layout.tiles:
            names = ROWS_OF if self.header.get("fields") else MESH_ARRAYS
            copy.write(tile, {name: self.tiles.read(name, tile) for name in names})
        return Surface(copy, self.header)

    def save(self, location: Location, overwrite: bool, runner: Runner, header: dict[str, Any]) -> None:
        """Write the tiles under this header. If that replaces their own store, they are read from the new one."""
        is_own = isinstance(self.tiles, StoredTiles) and self.tiles.location.is_same(location)
        with output_store(runner, location, overwrite, hidden=False) as transaction:
            publish(runner, self.tiles, header, transaction)
        if is_own and header["kind"] == self.header["kind"]:
            reopened = Surface.open(location)
            self.tiles = reopened.tiles
            self.header = reopened.header
