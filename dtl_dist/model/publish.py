"""Write tiles to the Zarr store. Each task writes whole chunks, from whichever tiles they overlap."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dtl_dist import __version__
from dtl_dist.jit.compiled import Array
from dtl_dist.model.header import Header
from dtl_dist.runtime.preflight import check_shared
from dtl_dist.runtime.runner import Runner
from dtl_dist.store import arrays
from dtl_dist.store.location import Location
from dtl_dist.store.model import NODE_COLUMNS, create_arrays, path_of, row_ranges, rows_of
from dtl_dist.store.tiles import MESH_ARRAYS, RING_ARRAYS, VALUE_ARRAYS, WEIGHT_ARRAYS, Tiles
from dtl_dist.store.transaction import Transaction


@contextmanager
def output_store(runner: Runner, location: Location, overwrite: bool, hidden: bool = True) -> Iterator[Transaction]:
    """Yield the transaction of a store that is not worth resuming: a failure leaves things as they were."""
    with Transaction(location, overwrite, hidden=hidden) as transaction:
        try:
            transaction.start_afresh()
            check_shared(runner, transaction.space.folder, location)
            yield transaction
        except BaseException:
            transaction.abandon()
            raise


def gather_rows(read: Callable[[int], Array], starts: Array, start: int, stop: int) -> Array:
    """Rows ``start:stop`` of pieces laid end to end, where piece i begins at ``starts[i]``."""
    pieces = range(np.searchsorted(starts, start, "right") - 1, np.searchsorted(starts, stop))
    return np.concatenate([read(i)[max(start - starts[i], 0) : stop - starts[i]] for i in pieces])


def _write(_index: int, piece: tuple[str, int, int], tiles: Tiles, target: Location) -> None:
    name, start, stop = piece

    def read(tile: int) -> Array:
        return tiles.read("points", tile)[:, NODE_COLUMNS[name]] if name in NODE_COLUMNS else tiles.read(name, tile)

    rows = gather_rows(read, tiles.layout.starts[rows_of(name)], start, stop)
    arrays.write(target / path_of(name), slice(start, stop), rows)


def array_names(header: Header) -> list[str]:
    """List the arrays that each tile of such a model has."""
    names = list(MESH_ARRAYS)
    if header.fit.fields:
        names += VALUE_ARRAYS
    if header.fit.has_rings:
        names += RING_ARRAYS
    if header.fit.has_weights:
        names += WEIGHT_ARRAYS
    return names


def publish(runner: Runner, tiles: Tiles, header: Header, transaction: Transaction) -> None:
    """Write all the tiles' arrays into the transaction's store, and commit it."""
    layout = tiles.layout
    transaction.lease.claim.confirm()
    created = create_arrays(transaction.target, layout, array_names(header), header.fit.fields)
    pieces = row_ranges(layout, {name: array["chunk_rows"] for name, array in created.items()})
    runner.map("store", _write, pieces, tiles, transaction.target)
    own = {
        "id": uuid.uuid4().hex,
        "written_by": f"dtl-dist {__version__}",
        "layout": layout.record(),
        "arrays": created,
    }
    conventions = {"Conventions": "UGRID-1.0"} if layout.p == 2 else {}
    transaction.commit(header.record() | own, conventions, header.format_version)
