"""What a pickle holds of a model: plain, versioned data, which names none of our classes."""

from typing import TypedDict

from dtl_dist.errors import StoreError
from dtl_dist.model.header import Header
from dtl_dist.model.tiled import TiledModel
from dtl_dist.store.bundles import Bundle
from dtl_dist.store.location import Location
from dtl_dist.store.model import StoredTiles
from dtl_dist.store.tiles import FINEST, Layout, WorkTiles
from dtl_dist.store.transaction import FORMAT_VERSION, Record
from dtl_dist.store.workspace import MemorySpace


class Pickled(TypedDict):
    version: int  # of the store's format
    header: Record  # with the layout, as in a store
    store: str | None  # where the tiles are, or else
    tiles: list[Bundle]  # each one's arrays


def to_plain(model: TiledModel) -> Pickled:
    """Turn a model into plain data.

    A model in a store keeps its path. Any other is copied, as scratch space ends with this process.
    """
    version = model.header.format_version
    if isinstance(model.tiles, StoredTiles):
        return Pickled(version=version, header=model.tiles.header, store=model.tiles.location.url, tiles=[])
    header = model.header.record() | {"layout": model.layout.record()}
    tiles = [model.tiles.read_many(model.header.array_names, tile) for tile in model.layout.tiles]
    return Pickled(version=version, header=header, store=None, tiles=tiles)


def from_plain(plain: Pickled) -> TiledModel:
    """Make a model from what ``to_plain`` gave, in this or an earlier release."""
    if plain["version"] > FORMAT_VERSION:
        raise StoreError(f"this pickle has version {plain['version']}, newer than this dtl-dist reads: upgrade it")
    header = Header.of(plain["header"])
    if plain["store"] is not None:
        return TiledModel(StoredTiles(Location(plain["store"]), plain["header"]), header)
    tiles = WorkTiles(MemorySpace(), FINEST, Layout(**plain["header"]["layout"]))
    for tile, arrays in enumerate(plain["tiles"]):
        tiles.write(tile, arrays)
    return TiledModel(tiles, header)
