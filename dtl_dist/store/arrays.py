"""Zarr arrays whose every chunk is present and checksummed, and errors that name the one that is not."""

from __future__ import annotations

import json
import uuid
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, TypeAlias

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.store import ByteRequest, OffsetByteRequest, Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

from dtl_dist.errors import DamagedStoreError
from dtl_dist.numerics.jit.compiled import Array, for_kernel
from dtl_dist.store.location import Location, is_past_the_end, naming_full_disk
from dtl_dist.store.recent import Recent

_CHUNK_BYTES = 1 << 21
_CHUNKS = Recent(32 * _CHUNK_BYTES)  # of remote stores: those of two tiles, and of the halos
ZarrArray: TypeAlias = "zarr.Array[Any]"
Where = slice | tuple[slice, ...] | EllipsisType
_UNREADABLE = (FileNotFoundError, ValueError, RuntimeError)  # from a chunk that is missing, or damaged


class _Complete(WrapperStore[Any]):
    """A store that raises for a missing chunk, which Zarr would read as fill values."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        return _present(key, await super().get(key, prototype, byte_range))

    if hasattr(WrapperStore, "get_sync"):  # what the fused codec pipeline of Zarr 3.4 reads through

        def get_sync(self, key: str, **options: object) -> Buffer | None:
            return _present(key, self._store.get_sync(key, **options))


def _present(key: str, value: Buffer | None) -> Buffer | None:
    if value is None and "/c/" in f"/{key}":
        raise FileNotFoundError(key)
    return value


class _FetchedOnce(_Complete):
    """A store that fetches a chunk once while it is recent. Many tiles have their halos in one chunk."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._token = uuid.uuid4().hex

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        name = self._token, key, repr(byte_range)
        value = _CHUNKS.find(name)
        if value is None and (value := await super().get(key, prototype, byte_range)) is not None:
            _CHUNKS.keep(name, value, len(value))
        return value


class _S3Store(FsspecStore):
    """A store that asks for a whole object as a range, which saves s3fs a request for its size."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        try:
            return await super().get(key, prototype, byte_range or OffsetByteRequest(0))
        except OSError as error:
            if is_past_the_end(error):
                return prototype.buffer.from_bytes(b"")
            raise


def zarr_store(location: Location, read_only: bool = False) -> Store:
    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*asynchronous.*")
        kind = _S3Store if location.is_in_s3 else FsspecStore
        return kind.from_url(location.url, {"use_listings_cache": False}, read_only=read_only)


@dataclass(frozen=True)
class OutputArray:
    """An array to be written. It carries its metadata, so a task need not ask the storage for that."""

    location: Location
    metadata: bytes

    @classmethod
    def of(
        cls, location: Location, shape: tuple[int, ...], dtype: DTypeLike, dimensions: tuple[str, ...],
        attributes: dict[str, Any] | None = None, chunks: tuple[int, ...] | None = None, fill: int | None = None,
    ) -> OutputArray:  # fmt: skip
        """Describe an array, which is chunked by whole rows unless ``chunks`` says otherwise. Nothing is written."""
        if chunks is None and shape:
            row_bytes = np.dtype(dtype).itemsize * int(np.prod(shape[1:]))
            chunks = (max(1, min(shape[0], _CHUNK_BYTES // row_bytes)), *shape[1:])
        files: dict[str, Buffer] = {}
        zarr.create_array(
            MemoryStore(files),
            shape=shape,
            dtype=dtype,
            chunks=chunks or (),
            compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
            fill_value=np.nan if np.dtype(dtype).kind == "f" else fill,
            dimension_names=dimensions,
            attributes=attributes,
            zarr_format=3,
        )
        return cls(location, files["zarr.json"].to_bytes())

    def opened(self) -> ZarrArray:
        return self._on(zarr_store(self.location))

    def _on(self, store: Store) -> ZarrArray:
        return zarr.Array.from_dict(StorePath(store), json.loads(self.metadata))

    def create(self) -> None:
        """Store the array's metadata. Chunks that an interrupted run wrote stay."""
        (self.location / "zarr.json").write(self.metadata)

    def write(self, where: Where, values: Array) -> None:
        """Write whole chunks: two tasks must never share one."""
        with naming_full_disk(self.location):
            self.opened().with_config({"write_empty_chunks": True})[where] = values

    def is_intact(self, where: Where) -> bool:
        """Tell whether these chunks are there, and pass their checksums."""
        try:
            self._on(_Complete(zarr_store(self.location, read_only=True)))[where]
        except _UNREADABLE:
            return False
        return True


def create_all(outputs: list[OutputArray]) -> None:
    outputs[0].location.map(OutputArray.create, outputs)


def write_all(outputs: list[OutputArray], where: Where, values: Iterable[Array]) -> None:
    outputs[0].location.map(lambda pair: pair[0].write(where, pair[1]), zip(outputs, values, strict=True))


def are_intact(outputs: list[OutputArray], where: Where) -> bool:
    return all(outputs[0].location.map(lambda output: output.is_intact(where), outputs))


def open_checked(location: Location) -> ZarrArray:
    """Open an array for reading, such that a missing chunk is an error."""
    wrapper = _Complete if location.is_local else _FetchedOnce
    try:
        return zarr.open_array(wrapper(zarr_store(location, read_only=True)), mode="r", zarr_format=3)
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise DamagedStoreError(f"{location}/zarr.json is missing or unreadable: {error}") from None


def read_rows(array: ZarrArray, location: Location, start: int, stop: int) -> Array:
    """Read some rows, or raise an error that names the chunk which is missing or damaged."""
    try:
        return for_kernel(array[start:stop])
    except _UNREADABLE as error:
        rows = array.chunks[0]
        if start // rows != (stop - 1) // rows:
            for first in range(start - start % rows, stop, rows):
                read_rows(array, location, first, first + 1)
            raise
        chunk = location / array.metadata.encode_chunk_key((start // rows, *[0] * (array.ndim - 1)))
        defect = "is missing" if isinstance(error, FileNotFoundError) else "fails its checksum"
        raise DamagedStoreError(f"the chunk {chunk} {defect}") from None
