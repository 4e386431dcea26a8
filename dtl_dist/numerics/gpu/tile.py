"""Point location and interpolation on a GPU, with the exact CPU path for what its filter cannot decide."""

import numpy as np

from dtl_dist.numerics.geometry.barycentric import interpolate as on_the_cpu
from dtl_dist.numerics.geometry.locate import OUTSIDE, locate
from dtl_dist.numerics.geometry.tile_mesh import TileMesh
from dtl_dist.numerics.gpu.device import HINT_RUN, UNDECIDED, Variant, cupy, launch, using_device
from dtl_dist.numerics.jit.compiled import Array


class DeviceTile:
    """Keeps a tile's mesh and Ψ on the GPU."""

    def __init__(self, mesh: TileMesh, psi: Array) -> None:
        self.mesh = mesh
        self.psi = psi
        with using_device():
            arrays = mesh.points, mesh.simplices, mesh.neighbours, psi
            self._arrays = [cupy().asarray(np.ascontiguousarray(array)) for array in arrays]

    def interpolate(self, queries: Array, anchors: Array) -> tuple[Array, Array]:
        """Return the values (queries, k) and the simplex of queries in curve order, as the CPU gives them."""
        count, p = queries.shape
        fields = self.psi.shape[1]
        mesh = self.mesh
        hints = locate(mesh, queries[::HINT_RUN].copy(), anchors)[1]
        with using_device():
            results = cupy().empty(count, np.int32), cupy().empty((fields, count), np.float64)
            inputs = cupy().asarray(queries.T.copy()), cupy().asarray(hints)
            launch(
                "locate",
                "locate_and_interpolate",
                Variant(p),
                count,
                np.int32(fields),
                *self._arrays,
                *inputs,
                *results,
            )
            found = results[0].get()
            values = results[1].get().T.copy()
        values[found == OUTSIDE] = np.nan
        rest = np.flatnonzero(found == UNDECIDED)
        found[rest] = locate(mesh, queries[rest], anchors)[0]
        values[rest] = on_the_cpu(mesh.points, mesh.simplices, self.psi, queries[rest], found[rest])
        return values, found
