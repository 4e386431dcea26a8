"""The model store: see docs/store.md."""

from __future__ import annotations

import numpy as np

from dtl_dist.errors import DamagedStoreError, StoreError
from dtl_dist.jit.compiled import Array
from dtl_dist.store import arrays
from dtl_dist.store.arrays import ZarrArray
from dtl_dist.store.location import Location
from dtl_dist.store.tiles import ROWS_OF, Layout, Tiles
from dtl_dist.store.transaction import Record, digest, read_header, write_group

NODE_COLUMNS = {"node_x": 0, "node_y": 1}  # UGRID wants each coordinate of a 2-D mesh on its own
_CHUNKS_PER_TASK = 16  # of 2 MiB each: enough to be worth a task
_COLUMNS_OF = {
    "points": "axis",
    "simplices": "corner",
    "psi": "field",
    "observed": "field",
    "weight": "field",
    "edges": "end",
}


def path_of(name: str) -> str:
    """Return where an array is within a store."""
    return f"tiles/{name}" if name.startswith(("halo_", "ring_")) or name == "hull" else name


def row_ranges(layout: Layout, chunk_rows: dict[str, int]) -> list[tuple[str, int, int]]:
    """Share the arrays among tasks, as (name, start, stop) of some whole chunks each."""
    steps = {name: (layout.total(rows_of(name)), _CHUNKS_PER_TASK * rows) for name, rows in chunk_rows.items()}
    return [(name, at, min(at + step, total)) for name, (total, step) in steps.items() for at in range(0, total, step)]


def rows_of(name: str) -> str:
    """Return what the rows of an array are, such as "vertex"."""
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


def create_arrays(target: Location, layout: Layout, names: list[str], fields: int) -> dict[str, dict[str, int]]:
    """Create the empty arrays. Returns the rows per chunk of each, and a checksum of its metadata."""
    widths = {"axis": layout.p, "corner": layout.p + 1, "field": fields, "end": 2}
    types = {"hull": np.uint8, "simplices": index_type(layout), "vertices": index_type(layout), "edges": np.int32}
    planar = layout.p == 2
    write_group(target / "tiles", {})
    created = {}
    for name in [*names, *(NODE_COLUMNS if planar else ())]:
        column = _COLUMNS_OF.get(name.rpartition("_")[2])
        dtype = types.get(name.rpartition("_")[2], np.float64)
        shape = (layout.total(rows_of(name)), *([widths[column]] if column else []))
        dimensions = (rows_of(name), *([column] if column else []))
        array = arrays.create(
            target / path_of(name), shape, dtype, dimensions, _ugrid_attributes(name) if planar else {}
        )
        created[name] = {"chunk_rows": array.chunks[0], "structure": _structure(array)}
    if planar:
        topology = {
            "cf_role": "mesh_topology",
            "topology_dimension": 2,
            "node_coordinates": " ".join(NODE_COLUMNS),
            "face_node_connectivity": "simplices",
            "face_dimension": "simplex",
        }
        arrays.create(target / "mesh", (), np.int32, (), topology)
    return created


class StoredTiles(Tiles):
    """This is a finished mesh or model in a Zarr store. Nothing is read until a tile is asked for."""

    def __init__(self, location: Location, header: Record | None = None) -> None:
        """Given the ``header`` that it had, the store is not touched until then."""
        self.location = location
        self._folder, self.header = read_header(location) if header is None else (location, header)
        if "layout" not in self.header:
            raise StoreError(f"{location} holds {self.header['kind']}, not a model")
        self.layout = Layout(**self.header["layout"])
        self._open: dict[str, ZarrArray] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_open": {}}

    @property
    def chunk_rows(self) -> dict[str, int]:
        """Each array of the store has so many rows in a chunk."""
        return {name: array["chunk_rows"] for name, array in self.header["arrays"].items()}

    def rows(self, name: str, start: int, stop: int) -> Array:
        try:
            return self._rows(name, start, stop)
        finally:
            # Chunks of a store that replaced this one have good checksums, but the wrong contents.
            folder, header = read_header(self.location)
            if header["id"] != self.header["id"]:
                raise StoreError(f"{self.location} was replaced after it was opened; load it again")
            if folder != self._folder:
                self._folder = folder
                self._open = {}
                raise StoreError(f"{self.location} was being replaced while it was read; try again")

    def _rows(self, name: str, start: int, stop: int) -> Array:
        where = self._folder / path_of(name)
        if name not in self._open:
            array = arrays.open_checked(where)
            if _structure(array) != self.header["arrays"][name]["structure"]:
                raise DamagedStoreError(f"{where}/zarr.json fails its checksum")
            self._open[name] = array
        return arrays.read_rows(self._open[name], where, start, stop)

    def read(self, name: str, tile: int) -> Array:
        start, stop = self.layout.starts[rows_of(name)][tile : tile + 2].tolist()
        return self.rows(name, start, stop)
