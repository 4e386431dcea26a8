"""Zarr arrays whose every chunk is present and checksummed, and errors that name the one that is not."""

import warnings
from types import EllipsisType
from typing import Any, TypeAlias

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dtl_dist.errors import DamagedStoreError
from dtl_dist.jit.compiled import Array, for_kernel
from dtl_dist.store.location import Location, naming_full_disk

_CHUNK_BYTES = 1 << 21
ZarrArray: TypeAlias = "zarr.Array[Any]"


class _NoGaps(WrapperStore[Any]):
    """Zarr reads a missing chunk as fill values. This store raises instead."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        return _present(key, await super().get(key, prototype, byte_range))

    if hasattr(WrapperStore, "get_sync"):  # what the fused codec pipeline of Zarr 3.4 reads through

        def get_sync(self, key: str, **options: object) -> Buffer | None:
            return _present(key, self._store.get_sync(key, **options))


def _present(key: str, value: Buffer | None) -> Buffer | None:
    if value is None and "/c/" in f"/{key}":
        raise FileNotFoundError(key)
    return value


def zarr_store(location: Location, read_only: bool = False) -> Store:
    """Make Zarr's store for a local or remote folder."""
    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*asynchronous.*")
        return FsspecStore.from_url(location.url, {"use_listings_cache": False}, read_only=read_only)


def create(
    location: Location, shape: tuple[int, ...], dtype: DTypeLike, dimensions: tuple[str, ...],
    attributes: dict[str, Any] | None = None, chunks: tuple[int, ...] | None = None,
) -> ZarrArray:  # fmt: skip
    """Create an empty array, which is chunked by whole rows unless ``chunks`` says otherwise."""
    if chunks is None and shape:
        row_bytes = np.dtype(dtype).itemsize * int(np.prod(shape[1:]))
        chunks = (max(1, min(shape[0], _CHUNK_BYTES // row_bytes)), *shape[1:])
    location.remove()  # Zarr's own overwrite takes a remote path for a glob
    with naming_full_disk(location):
        return zarr.create_array(
            zarr_store(location),
            shape=shape,
            dtype=dtype,
            chunks=chunks or (),
            compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
            fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
            dimension_names=dimensions,
            attributes=attributes,
            zarr_format=3,
        )


def write(location: Location, where: slice | tuple[slice, ...] | EllipsisType, values: Array) -> None:
    """Write whole chunks: two tasks must never share one."""
    array = zarr.open_array(zarr_store(location), mode="r+", zarr_format=3)
    with naming_full_disk(location):
        array.with_config({"write_empty_chunks": True})[where] = values


def open_checked(location: Location) -> ZarrArray:
    """Open an array for reading, such that a missing chunk is an error."""
    try:
        return zarr.open_array(_NoGaps(zarr_store(location, read_only=True)), mode="r", zarr_format=3)
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise DamagedStoreError(f"{location}/zarr.json is missing or unreadable: {error}") from None


def read_rows(array: ZarrArray, location: Location, start: int, stop: int) -> Array:
    """Read some rows, or raise an error that names the chunk which is missing or damaged."""
    try:
        return for_kernel(array[start:stop])
    except (FileNotFoundError, ValueError, RuntimeError) as error:
        rows = array.chunks[0]
        if start // rows != (stop - 1) // rows:
            for first in range(start - start % rows, stop, rows):
                read_rows(array, location, first, first + 1)
            raise
        chunk = location / array.metadata.encode_chunk_key((start // rows, *[0] * (array.ndim - 1)))
        defect = "is missing" if isinstance(error, FileNotFoundError) else "fails its checksum"
        raise DamagedStoreError(f"the chunk {chunk} {defect}") from None
