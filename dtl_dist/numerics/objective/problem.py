"""One tile's share of the optimisation, and the seam between the CPU and GPU backends."""

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from dtl_dist.numerics.jit.compiled import Array, aligned
from dtl_dist.numerics.objective import adam, curvature, losses
from dtl_dist.numerics.objective.adam import AdamStep

DeviceArray = Array  # or CuPy's, which has the same interface
_KEPT_BYTES = 64 << 20
_thread = threading.local()


@dataclass
class Problem(ABC):
    """One tile's share of the fit.

    Arrays are over the tile's vertices, halo included, and live on the backend's device.

    Each *column* is a separate fit on the same mesh: one field in one subset. The Adam *state* is an array
    (columns, 3, vertices) of Ψ and its two moments. It is never changed in place, so tasks can run twice.
    """

    corners: Array
    slopes: Array
    coefficient: Array
    stiffness: Array
    ceiling: Array  # (1,): summed over own vertices
    own: Array  # the tile's own vertices, in the order of its sites
    exports: Array  # own vertices that other tiles read
    imports: list[tuple[Array, Array]]  # for each neighbour: indices in its export, and the vertices they fill
    loss: int
    target: Array  # (columns, vertices), or (columns, rows) for absolute loss
    weight: Array  # (subsets, vertices), or (columns, vertices) where fields have blanks
    starts: Array  # absolute loss: the rows of each vertex
    shares: Array
    width: float
    lam: list[float]  # for each column
    tilt: list[float]
    unit: float  # the length that is 1 in the stencil
    held: Array  # the vertices that breaklines hold
    heights: Array  # (columns, held)

    @property
    def p(self) -> int:
        return self.corners.shape[1] - 1

    @property
    def nbytes(self) -> int:
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    def __sizeof__(self) -> int:
        return self.nbytes  # Dask decides by this what to move and what to spill

    def weight_of(self, column: int) -> Array:
        return self.weight[column * len(self.weight) // len(self.lam)]

    @abstractmethod
    def to_device(self, array: Array) -> DeviceArray: ...

    @abstractmethod
    def to_host(self, array: DeviceArray) -> Array:
        """Copy an array from the device, if it is on one."""

    @abstractmethod
    def run(self, state: DeviceArray, column: int, steps: list[AdamStep]) -> None:
        """Take steps on one column's state (3, vertices), in place."""

    @abstractmethod
    def evaluate(self, psi: DeviceArray, column: int) -> tuple[DeviceArray, DeviceArray]:
        """Return the loss per unit of weight (vertices,), and the sums of normals. The next call may reuse both."""

    def start(self, values: Array) -> DeviceArray:
        """Return the state from (columns, 1 or 3, own) values. The halo is filled by the first exchange."""
        state = np.zeros((len(self.lam), 3, len(self.coefficient)))
        own = self.to_host(self.own)
        for column, row in np.ndindex(values.shape[:2]):  # several times as fast as one assignment
            state[column, row][own] = values[column, row]
        return self.to_device(state)

    def export(self, state: DeviceArray) -> Array:
        """Return the part of the state that other tiles read."""
        return self.to_host(state.take(self.exports, axis=2))

    def at_own(self, state: DeviceArray) -> Array:
        """Return some rows of the state at the tile's own sites, in their order."""
        return self.to_host(state.take(self.own, axis=2))

    def synchronised(self, state: DeviceArray, halos: tuple[Array, ...]) -> DeviceArray:
        """Return a copy of the state whose halo has the neighbours' exports, and whose held vertices their heights."""
        state = state.copy()
        for (indices, vertices), halo in zip(self.imports, halos, strict=True):
            state[:, :, vertices] = self.to_device(halo.take(indices, axis=2))
        if len(self.held):
            state[:, 0, self.held] = self.heights
            state[:, 2, self.held] = np.inf  # with such a second moment, Adam takes no step
        return state

    def advance(
        self, state: DeviceArray, halos: tuple[Array, ...], steps: list[AdamStep], watch: bool
    ) -> tuple[DeviceArray, list[float]]:
        """Return the state after these steps and, if ``watch``, each column's squared last step on own vertices."""
        state = self.synchronised(state, halos)
        moved = []
        for column, values in enumerate(state):
            self.run(values, column, steps[:-1] if watch else steps)
            if watch:
                before = values[0].copy()
                self.run(values, column, steps[-1:])
                moved.append(float(((values[0] - before)[self.own] ** 2).sum()))
        return state, moved

    def measure(self, state: DeviceArray) -> Array:
        """Sum the loss and the penalty on own vertices, as (columns, 2), given a synchronised state."""
        totals = []
        for column, values in enumerate(state):
            loss, sums = self.evaluate(values[0], column)
            aligned = sum(sums[:, j] ** 2 for j in range(self.p + 1)) * self.coefficient
            loss = (loss * self.weight_of(column))[self.own]
            totals.append((float(loss.sum()), max(float(self.ceiling[0] - aligned[self.own].sum()), 0.0)))
        return np.array(totals)

    def mean_gradients(self, state: DeviceArray) -> Array:
        """Work out the slope of each vertex's mean normal, as (own, columns, p), given a synchronised state."""
        gradients = []
        for column, values in enumerate(state):
            sums = self.to_host(self.evaluate(values[0], column)[1][self.own])
            gradients.append(
                sums[:, : self.p] / (np.maximum(sums[:, [self.p]], 1e-300) * (self.tilt[column] * self.unit))
            )
        return np.stack(gradients, axis=1)


def _scratch(size: int) -> Array:
    """Each thread keeps its scratch, as faulting in new pages for every task costs as much as a step."""
    room = getattr(_thread, "room", np.empty(0))
    if len(room) < size:
        room = aligned(size)
        if room.nbytes <= _KEPT_BYTES:
            _thread.room = room
    return room[:size]


class CpuProblem(Problem):
    def to_device(self, array: Array) -> Array:
        return array

    def to_host(self, array: Array) -> Array:
        return array

    def _buffers(self, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        """Room for the simplices' tilts, the sums of normals and one value a vertex, until this thread asks again."""
        count = len(self.coefficient)
        edges = np.cumsum([self.corners.size, count * curvature.row_width(self.p), count])
        room = _scratch(-(-edges[-1] * np.dtype(dtype).itemsize // 8)).view(dtype)
        tilts, sums, values, _ = np.split(room, edges)
        return tilts.reshape(self.corners.shape), sums.reshape(count, -1), values

    def run(self, state: Array, column: int, steps: list[AdamStep]) -> None:
        tilts, sums, gradient = self._buffers(self.slopes.dtype)
        dim = (0,) * self.p
        lam = self.lam[column]
        tilt = self.tilt[column]
        target = self.target[column]
        weight = self.weight_of(column)
        for step in steps:
            curvature.sum_normals(self.corners, self.slopes, state[0], tilt, tilts, sums, dim)
            curvature.penalty_gradient(self.corners, self.slopes, self.coefficient, tilt, tilts, sums, gradient, dim)
            adam.update(
                self.loss, state, gradient, self.stiffness, target, weight, self.starts, self.shares,
                self.width, lam, tilt, tuple(step),
            )  # fmt: skip

    def evaluate(self, psi: Array, column: int) -> tuple[Array, Array]:
        tilts, sums, loss = self._buffers(np.float64)  # the penalty is a small difference of large sums
        curvature.sum_normals(self.corners, self.slopes, psi, self.tilt[column], tilts, sums, (0,) * self.p)
        losses.loss_values(self.loss, psi, self.target[column], self.starts, self.shares, loss)
        return loss, sums
