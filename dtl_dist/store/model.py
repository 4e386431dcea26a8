"""The model store: see docs/store.md."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dtl_dist.errors import DamagedStoreError, StoreError
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store import arrays
from dtl_dist.store.arrays import OutputArray, ZarrArray
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.location import Location
from dtl_dist.store.recent import Recent
from dtl_dist.store.tiles import LEEWAY_ENTRIES, ROWS_OF, Layout, Tiles
from dtl_dist.store.transaction import Record, digest, read_header, write_group

NODE_COLUMNS = {"node_x": 0, "node_y": 1}  # UGRID wants each coordinate of a 2-D mesh on its own
_CHUNKS_PER_TASK = 16  # of 2 MiB each: enough to be worth a task
_OPEN_ARRAYS = Recent(256)  # by count: those of a dozen stores
Result = TypeVar("Result")
_COLUMNS_OF = {
    "points": "axis",
    "outliers": "axis",
    "simplices": "corner",
    "psi": "field",
    "peak": "field",
    "observed": "field",
    "weight": "field",
    "edges": "end",
    "creased": "flag",
    "leeway": "leeway_entry",
    "segments": "segment_entry",
    "sites": "site_entry",
}


def path_of(name: str) -> str:
    return f"tiles/{name}" if name.startswith(("halo_", "ring_")) or name == "hull" else name


class RowRange(NamedTuple):
    """Some whole chunks of one array."""

    name: str
    start: int
    stop: int


def row_ranges(layout: Layout, chunk_rows: dict[str, int]) -> list[RowRange]:
    """Share the arrays among tasks."""
    steps = {name: (layout.total(rows_of(name)), _CHUNKS_PER_TASK * rows) for name, rows in chunk_rows.items()}
    return [
        RowRange(name, at, min(at + step, total))
        for name, (total, step) in steps.items()
        for at in range(0, total, step)
    ]


def rows_of(name: str) -> str:
    return "vertex" if name in NODE_COLUMNS else ROWS_OF[name]


def index_type(layout: Layout) -> type:
    """Return the narrowest integer type that numbers all the vertices."""
    return np.int32 if layout.total("vertex") < 2**31 else np.int64


def _structure(array: ZarrArray) -> int:
    codecs = [codec.to_dict()["name"] for codec in getattr(array.metadata, "codecs", ())]
    return digest([array.shape, array.chunks, array.dtype.name, codecs])


def _ugrid_attributes(name: str) -> Record:
    if name == "simplices":
        return {"cf_role": "face_node_connectivity", "start_index": 0}
    return {"mesh": "mesh", "location": "node"} if name in ("psi", "observed") else {}


def create_arrays(
    target: Location, layout: Layout, names: list[str], fields: int, covariates: int
) -> dict[str, OutputArray]:
    """Create the empty arrays of a model, and return those that have rows."""
    widths = {"axis": layout.p, "corner": layout.p + 1, "field": fields, "end": 2, "flag": 1, "segment_entry": 8}
    widths |= {"site_entry": 2 + layout.p + covariates, "leeway_entry": LEEWAY_ENTRIES}
    types = {"hull": np.uint8, "simplices": index_type(layout), "vertices": index_type(layout), "edges": np.int32}
    types |= {"creased": np.uint8, "peak": np.uint8, "line_edges": index_type(layout)}
    planar = layout.p == 2 and "simplices" in names
    outputs = {}
    for name in [*names, *(NODE_COLUMNS if planar else ())]:
        column = _COLUMNS_OF.get(name.rpartition("_")[2])
        dtype = types.get(name) or types.get(name.rpartition("_")[2], np.float64)
        shape = (layout.total(rows_of(name)), *([widths[column]] if column else []))
        dimensions = (rows_of(name), *([column] if column else []))
        attributes = _ugrid_attributes(name) if planar else {}
        outputs[name] = OutputArray.of(target / path_of(name), shape, dtype, dimensions, attributes)
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": " ".join(NODE_COLUMNS),
        "face_node_connectivity": "simplices",
        "face_dimension": "simplex",
    }
    scalars = [OutputArray.of(target / "mesh", (), np.int32, (), topology)] if planar else []
    write_group(target / "tiles", {})
    arrays.create_all([*outputs.values(), *scalars])
    return outputs


def array_record(output: OutputArray) -> dict[str, int]:
    """Return what the header says of an array: its rows per chunk, and a checksum of its metadata."""
    array = output.opened()
    return {"chunk_rows": array.chunks[0], "structure": _structure(array)}


class StoredTiles(Tiles):
    """A finished mesh or model in a Zarr store. Nothing is read until a tile is asked for."""

    def __init__(self, location: Location, header: Record | None = None) -> None:
        """Open a store. Given the ``header`` that it had, it is not touched until a tile is asked for."""
        self.location = location
        self._folder, self.header = read_header(location) if header is None else (location, header)
        if "layout" not in self.header:
            raise StoreError(f"{location} holds {self.header['kind']}, not a model")
        self.layout = Layout(**self.header["layout"])
        self._token = uuid.uuid4().hex  # under which each process keeps the arrays that it has opened
        self._verified = b""  # the root's metadata, when it was last found to be this store's

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_verified": b""}

    @property
    def chunk_rows(self) -> dict[str, int]:
        return {name: array["chunk_rows"] for name, array in self.header["arrays"].items()}

    def _confirm(self) -> None:
        """Chunks of a store that replaced this one have good checksums, but the wrong contents."""
        try:
            metadata = (self.location / "zarr.json").read()
        except (FileNotFoundError, NotADirectoryError):
            metadata = b""
        if metadata and metadata == self._verified:
            return
        folder, header = read_header(self.location)
        if header["id"] != self.header["id"]:
            raise StoreError(f"{self.location} was replaced after it was opened; load it again")
        if folder != self._folder:
            self._folder = folder
            raise StoreError(f"{self.location} was being replaced while it was read; try again")
        self._verified = metadata

    def _confirmed(self, read: Callable[[], Result]) -> Result:
        try:
            return read()
        finally:
            self._confirm()

    def _rows(self, name: str, start: int, stop: int) -> Array:
        where = self._folder / path_of(name)

        def open_array() -> ZarrArray:
            array = arrays.open_checked(where)
            if _structure(array) != self.header["arrays"][name]["structure"]:
                raise DamagedStoreError(f"{where}/zarr.json fails its checksum")
            return array

        return arrays.read_rows(_OPEN_ARRAYS.get((self._token, where), open_array, 1), where, start, stop)

    def rows(self, name: str, start: int, stop: int) -> Array:
        return self._confirmed(lambda: self._rows(name, start, stop))

    def read_many(self, names: Sequence[str], tile: int) -> Bundle:
        def read(name: str) -> Array:
            return self._rows(name, *self.layout.starts[rows_of(name)][tile : tile + 2].tolist())

        return dict(zip(names, self._confirmed(lambda: self.location.map(read, names)), strict=True))

    def map(self, function: Callable[[int], Result], tiles: Iterable[int]) -> list[Result]:
        return self.location.map(function, tiles)
