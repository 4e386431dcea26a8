"""A tile's problem on a GPU. Only halo values, results and a few sums cross to the host."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from dtl_dist.errors import DeviceError
from dtl_dist.numerics.geometry.rows import group_by
from dtl_dist.numerics.gpu.device import Variant, cupy, launch, using_device
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.objective.adam import AdamStep
from dtl_dist.numerics.objective.problem import Problem
from dtl_dist.numerics.objective.stencil import LANES

if TYPE_CHECKING:
    import cupy as cp

_C_TYPES = {np.dtype(np.float32): "float", np.dtype(np.float64): "double"}


@dataclass
class CudaProblem(Problem):
    """A tile's problem on a GPU.

    The corners at vertex v are ``slots[slot_starts[v]:slot_starts[v + 1]]``, in simplex order.
    """

    slot_starts: cp.ndarray
    slots: cp.ndarray

    @classmethod
    def of(cls, host: Problem) -> CudaProblem:
        if host.corners.size >= 2**31:
            raise DeviceError("a tile has too many simplices for a GPU's 32-bit indices; lower tile_size")
        order, starts = group_by(host.corners.transpose(0, 2, 1).ravel(), len(host.coefficient))
        slots = np.arange(host.corners.size, dtype=np.int32).reshape(host.corners.shape).transpose(0, 2, 1).ravel()
        fields: dict[str, Any] = vars(host) | {"slot_starts": starts.astype(np.int32), "slots": slots[order]}
        with using_device():
            fields = {name: cupy().asarray(x) if isinstance(x, np.ndarray) else x for name, x in fields.items()}
            fields["imports"] = [(indices, cupy().asarray(to)) for indices, to in host.imports]
            return cls(**fields)

    start = using_device()(Problem.start)
    advance = using_device()(Problem.advance)
    synchronised = using_device()(Problem.synchronised)
    measure = using_device()(Problem.measure)
    mean_gradients = using_device()(Problem.mean_gradients)

    def to_device(self, array: Array) -> cp.ndarray:
        return cupy().asarray(np.ascontiguousarray(array))

    def to_host(self, array: cp.ndarray) -> Array:
        return np.ascontiguousarray(array.get())

    def _launch(self, name: str, dtype: DTypeLike, count: int, *arguments: object) -> None:
        variant = Variant(self.p, _C_TYPES[self.slopes.dtype], _C_TYPES[np.dtype(dtype)])
        launch("fit", name, variant, count, *arguments)

    def _sum_normals(
        self, psi: cp.ndarray, tilt: np.float64, scaled: bool, per_corner: cp.ndarray, sums: cp.ndarray
    ) -> None:
        self._launch(
            "simplex_normals", sums.dtype, len(self.corners) * LANES, self.corners, self.slopes, psi, tilt, per_corner
        )
        self._launch(
            "vertex_sums",
            sums.dtype,
            len(psi),
            self.slot_starts,
            self.slots,
            per_corner,
            self.coefficient,
            np.int32(scaled),
            sums,
        )

    def _scratch(self, dtype: DTypeLike) -> tuple[cp.ndarray, cp.ndarray]:
        return cupy().empty(self.corners.shape, dtype), cupy().empty((self.p + 1, len(self.coefficient)), dtype)

    def run(self, state: cp.ndarray, column: int, steps: list[AdamStep]) -> None:
        per_corner, sums = self._scratch(self.slopes.dtype)
        psi = state[0]
        width, lam, tilt = np.array([self.width, self.lam[column], self.tilt[column]])
        data = self.target[column], self.weight_of(column), self.starts, self.shares
        for step in steps:
            self._sum_normals(psi, tilt, True, per_corner, sums)
            self._launch(
                "simplex_forces", sums.dtype, len(self.corners) * LANES, np.int64(len(psi)), self.corners,
                self.slopes, psi, tilt, sums, per_corner,
            )  # fmt: skip
            self._launch(
                "adam_update", sums.dtype, len(psi), np.int32(self.loss), self.slot_starts, self.slots, per_corner,
                self.stiffness, *data, width, lam, tilt, *np.array(step), state,
            )  # fmt: skip

    def evaluate(self, psi: cp.ndarray, column: int) -> tuple[cp.ndarray, cp.ndarray]:
        per_corner, sums = self._scratch(np.float64)
        loss = cupy().empty(len(psi), np.float64)
        self._sum_normals(psi, np.float64(self.tilt[column]), False, per_corner, sums)
        self._launch(
            "loss_values",
            sums.dtype,
            len(psi),
            np.int32(self.loss),
            psi,
            self.target[column],
            self.starts,
            self.shares,
            loss,
        )
        return loss, sums.T
