"""A tile's view of the global mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtl_dist.geometry.adjacency import neighbours_of
from dtl_dist.jit.compiled import Array, for_kernel, kernel


@dataclass
class Patch:
    """Every simplex that meets a tile's box, in local vertex numbers.

    The tile's ``own`` vertices come first, with global numbers from ``first``; the rest have the ascending
    global numbers in ``halo``. The ``owned`` simplices come first too: each simplex is owned by one tile.
    """

    points: Array
    simplices: Array
    hull: Array
    first: int
    own: int
    halo: Array
    owned: int

    @cached_property
    def neighbours(self) -> Array:
        return neighbours_of(self.simplices, self.hull, len(self.points))

    @cached_property
    def home(self) -> int:
        """A simplex that touches the box."""
        return int(np.argmax(self.simplices.ravel() < self.own)) // self.simplices.shape[1]

    @property
    def ids(self) -> Array:
        return np.concatenate([np.arange(self.first, self.first + self.own), self.halo])


@kernel
def _fill_local(ids: Array, first: int, own: int, halo: Array, local: Array) -> bool:
    for i in range(len(ids)):
        place = ids[i] - first
        if not 0 <= place < own:
            low = 0
            high = len(halo)
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if halo[middle] < ids[i] else (low, middle)
            if low == len(halo) or halo[low] != ids[i]:
                return False
            place = own + low
        local[i] = place
    return True


def to_local(blocks: list[Array], first: int, own: int, halo: Array) -> Array | None:
    """Blocks of simplices as one array of local numbers, or None if a vertex is not in the patch."""
    local = np.empty((sum(map(len, blocks)), blocks[0].shape[1]), np.int32)
    start = 0
    for block in blocks:
        if not _fill_local(for_kernel(block).ravel(), first, own, halo, local[start:].ravel()):
            return None
        start += len(block)
    return local
