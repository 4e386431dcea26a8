"""A tile's view of the global mesh."""

from dataclasses import dataclass

import numpy as np

from dtl_dist.lazy import cached_property
from dtl_dist.numerics.geometry.adjacency import neighbours_of
from dtl_dist.numerics.geometry.stars import Stars, stars_of
from dtl_dist.numerics.jit.compiled import Array, for_kernel, kernel


@dataclass
class TileMesh:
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
    def stars(self) -> Stars | None:
        """The edges and the adjacency, if the mesh is in a plane."""
        return stars_of(self.simplices, self.hull, len(self.points)) if self.points.shape[1] == 2 else None

    @cached_property
    def neighbours(self) -> Array:
        """The simplex opposite each corner, or HULL or CUT."""
        return self.stars.neighbours if self.stars else neighbours_of(self.simplices, self.hull, len(self.points))

    @cached_property
    def home(self) -> int:
        """A simplex that touches the tile's box, so that a walk from it can reach any query there."""
        return int(np.argmax(self.simplices.ravel() < self.own)) // self.simplices.shape[1]

    @property
    def ids(self) -> Array:
        """The global numbers of the points."""
        return np.concatenate([np.arange(self.first, self.first + self.own), self.halo])


@kernel
def _fill_local(ids: Array, first: int, own: int, halo: Array, local: Array) -> bool:
    for i in range(len(ids)):
        index = ids[i] - first
        if not 0 <= index < own:
            low = 0
            high = len(halo)
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if halo[middle] < ids[i] else (low, middle)
            if low == len(halo) or halo[low] != ids[i]:
                return False
            index = own + low
        local[i] = index
    return True


def to_local(blocks: list[Array], first: int, own: int, halo: Array) -> Array | None:
    """Return blocks of simplices as one array of local numbers, or None if a vertex is not in the tile's mesh."""
    local = np.empty((sum(map(len, blocks)), blocks[0].shape[1]), np.int32)
    start = 0
    for block in blocks:
        if not _fill_local(for_kernel(block).ravel(), first, own, halo, local[start:].ravel()):
            return None
        start += len(block)
    return local
