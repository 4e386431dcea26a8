"""Incremental Delaunay triangulation of distinct points that are in curve order."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dtl_dist.errors import TooLargeError
from dtl_dist.numerics.geometry import cavity
from dtl_dist.numerics.geometry.cavity import INFINITE, LOCAL_VERTICES, UNUSED, is_ghost, stride_of
from dtl_dist.numerics.geometry.corners import corners_at, point_at, replaced
from dtl_dist.numerics.geometry.exact import dim_of
from dtl_dist.numerics.geometry.predicates import orientation, side
from dtl_dist.numerics.geometry.rows import scramble
from dtl_dist.numerics.jit.compiled import Array, Dim, kernel, pointer

MAX_DIMENSION = 6
WITHOUT_A_MESH = (
    "An estimator with algorithm='meshless' needs no mesh; "
    "nor do griddata and LinearNDInterpolator, from five dimensions on"
)
SIMPLICES_PER_POINT = {1: 1.0, 2: 2.0, 3: 6.77, 4: 31.8, 5: 187.0, 6: 1296.0}  # the limit for uniform points
MOST_CELLS = 2**28 - 1  # handles are 32-bit
_DONE, _NEEDS_CELLS, _NEEDS_SCRATCH = range(3)
_NEXT, _END, _FREE, _START, _EPOCH = range(5)  # the fields of the resumable state
_BATCH = 1 << 18  # insertions between chances for Ctrl-C


@dataclass
class Triangulation:
    """The cells as the insertion leaves them, ghosts and unused ones included: see ``cavity``."""

    points: Array
    vertices: Array
    links: Array

    def finite_cells(self, chosen: Array, wanted: int) -> tuple[Array, Array]:
        """Return the simplices whose ``chosen`` entry is ``wanted``, and for each a bit per facet on the hull."""
        room = int(np.count_nonzero(chosen == wanted))
        simplices = np.empty((room, self.points.shape[1] + 1), np.int32)
        hull = np.empty(room, np.uint8)
        count = _extract(self.vertices, self.links, chosen, wanted, simplices, hull, dim_of(self.points))
        return simplices[:count], hull[:count]


@kernel
def _extract(vertices: Array, links: Array, chosen: Array, wanted: int, simplices: Array, hull: Array, dim: Dim) -> int:
    ids = pointer(vertices)
    stride = stride_of(dim)
    count = 0
    for i in range(len(vertices)):
        if chosen[i] == wanted and not is_ghost(ids, i * stride, dim):
            bits = 0
            for k in range(len(dim) + 1):
                simplices[count, k] = ids[i * stride + k]
                if wanted:  # cells on the hull are always chosen
                    bits |= (ids[links[i, k]] == INFINITE) << k
            hull[count] = bits
            count += 1
    return count


@kernel
def _span(points: Array, order: Array, frame: Array, slots: Array, seed: Array, dim: Dim) -> int:
    """Swap points into the simplex ``frame`` until they fill it. Returns the dimension that they span."""
    corners = corners_at(pointer(frame), pointer(slots), 0, dim)
    rank = 0
    for vertex in order:
        point = point_at(pointer(points), vertex, dim)
        for k in range(1, len(dim) + 1):
            if seed[k] < 0 and side(corners, k, point) != 0:
                corners = replaced(corners, k, point)
                seed[k] = vertex
                rank += 1
                break
        if rank == len(dim):
            if orientation(corners) < 0:
                seed[0], seed[1] = seed[1], seed[0]
            break
    return rank


def first_simplex(points: Array, order: Array) -> tuple[Array, int]:
    """The dimension that the points span and, if that is all of them, a positive simplex."""
    p = points.shape[1]
    origin = points[order[0]]
    frame = np.tile(origin, (p + 1, 1))
    frame[1:][np.diag_indices(p)] = np.where(origin == 0, 1.0, 0.0)
    seed = np.array([order[0]] + [-1] * p, np.int32)
    return seed, _span(points, order, frame, np.arange(p + 1, dtype=np.int32), seed, dim_of(points))


@kernel
def _fill_rounds(rounds: Array, starts: Array, order: Array) -> None:
    """Amenta, Choi and Rote's biased order: random rounds, each 8 times the last and in curve order."""
    for i in range(len(order)):
        bits = scramble(i)
        depth = 0
        while bits & 7 == 0 and depth < 15:
            bits >>= 3
            depth += 1
        rounds[i] = 15 - depth
        starts[17 - depth] += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    for i in range(len(order)):
        order[starts[rounds[i] + 1]] = i
        starts[rounds[i] + 1] += 1


@kernel
def _insert_in_plane(
    points: Array, order: Array, stop: int, vertices: Array, links: Array, scratch: Array, state: Array, dim: Dim
) -> None:
    data = pointer(points)
    ids = pointer(vertices)
    across = pointer(links)
    cell = state[_START]
    end = state[_END]
    for i in range(state[_NEXT], stop):
        if order[i] >= 0:
            cell = cavity.walk(data, ids, across, cell, point_at(data, order[i], dim), dim)
            cell = cavity.insert_in_plane(
                data, ids, across, cell, order[i], end, pointer(scratch[0]), pointer(scratch[1]), dim
            )
            end += 8
    state[_NEXT] = stop
    state[_START] = cell
    state[_END] = end


@kernel
def _insert(
    points: Array, order: Array, stop: int, vertices: Array, links: Array, marks: Array, local: Array,
    scratch: Array, table: Array, state: Array, dim: Dim,
) -> int:  # fmt: skip
    p = len(dim)
    stride = stride_of(dim)
    data = pointer(points)
    ids = pointer(vertices)
    across = pointer(links)
    queue = pointer(scratch[0])
    dead = pointer(scratch[1])
    rim = pointer(scratch[2])
    copy = pointer(scratch[3])
    for i in range(state[_NEXT], stop):
        state[_NEXT] = i
        if order[i] < 0:
            continue
        query = point_at(data, order[i], dim)
        cell = cavity.walk(data, ids, across, state[_START], query, dim)
        state[_EPOCH] += 2
        deaths, facets = cavity.find_cavity(
            data, ids, across, pointer(marks), cell, query, state[_EPOCH], queue, dead, rim, scratch.shape[1], dim
        )
        if deaths < 0:
            return _NEEDS_SCRATCH
        if state[_END] + facets * stride > vertices.size:
            return _NEEDS_CELLS
        cavity.copy_rim(ids, across, rim, facets, copy, dim)
        for j in range(facets, deaths):
            ids[dead[j]] = UNUSED
            across[dead[j]] = state[_FREE]
            state[_FREE] = dead[j]
        for j in range(deaths, facets):
            if state[_FREE] >= 0:
                dead[j] = state[_FREE]
                state[_FREE] = across[dead[j]]
            else:
                dead[j] = state[_END]
                state[_END] += stride
        for j in range(facets):
            new = dead[j]
            outer = copy[j * (p + 1)]
            merged = 0
            ids[new] = order[i]
            across[new] = outer
            across[outer] = new
            for k in range(1, p + 1):
                ids[new + k] = copy[j * (p + 1) + k]
                merged |= copy[j * (p + 1) + k]
            cell = new if merged >= 0 else cell
        state[_START] = cell
        if p == 3 and facets <= 2 * LOCAL_VERTICES - 4:
            base = state[_EPOCH] * LOCAL_VERTICES
            cavity.link_in_space(ids, across, dead, facets, pointer(local), base, pointer(table))
        else:
            cavity.link_by_hash(ids, across, dead, facets, pointer(table), dim)
    state[_NEXT] = stop
    return _DONE


def _start(seed: Array, capacity: int, stride: int) -> tuple[Array, Array]:
    """One simplex and the ghosts around it."""
    vertices = np.empty((capacity, stride), np.int32)
    links = np.empty((capacity, stride), np.int32)
    cells = [seed.tolist()]
    for slot in range(len(seed)):
        ghost = [INFINITE if k == slot else v for k, v in enumerate(cells[0])]
        cells.append([ghost[1], ghost[0], *ghost[2:]])
    vertices[: len(cells), : len(seed)] = cells
    for a, b in combinations(range(len(cells)), 2):
        (slot_a,) = (k for k, v in enumerate(cells[a]) if v not in cells[b])
        (slot_b,) = (k for k, v in enumerate(cells[b]) if v not in cells[a])
        links[a, slot_a] = b * stride + slot_b
        links[b, slot_b] = a * stride + slot_a
    return vertices, links


def _on_a_line(points: Array) -> Triangulation:
    """In 1-D the cells join sorted neighbours, in a loop closed by two ghosts."""
    loop = np.r_[INFINITE, np.argsort(points[:, 0])]
    cells = np.arange(len(loop))
    vertices, links = np.zeros((2, len(loop), 4), np.int32)
    vertices[:, 0] = loop
    vertices[:, 1] = np.roll(loop, -1)
    links[:, 0] = np.roll(cells, -1) * 4 + 1
    links[:, 1] = np.roll(cells, 1) * 4
    return Triangulation(points, vertices, links)


def _grown(array: Array, rows: int) -> Array:
    larger = np.zeros((rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def delaunay(points: Array, most_cells: int = MOST_CELLS) -> Triangulation | None:
    """Triangulate distinct points, fastest if they are in curve order. None if they are flat or too few."""
    count, p = points.shape
    if count <= p:
        return None
    if p == 1:
        return _on_a_line(points)
    order = np.empty(count, np.int32)
    _fill_rounds(np.empty(count, np.int8), np.zeros(18, np.int64), order)
    seed, rank = first_simplex(points, order)
    if rank < p:
        return None
    is_seed = np.zeros(count, bool)
    is_seed[seed] = True
    order[is_seed[order]] = -1

    stride = 4 if p <= 3 else 8
    dim = dim_of(points)
    capacity = 2 * count if p == 2 else min(int(1.05 * SIMPLICES_PER_POINT[p] * count), most_cells) + 64
    vertices, links = _start(seed, capacity, stride)
    state = np.array([0, (p + 2) * stride, -1, 0, 0], np.int64)
    scratch = np.empty((2, 2 * count + 8) if p == 2 else (3 + p + 1, 4096), np.int32)
    table = np.empty(8 * p * 4096, np.int32)
    marks = np.zeros(capacity, np.int32)
    local = np.zeros(count + 1, np.int64)
    while state[_NEXT] < count:
        stop = min(count, int(state[_NEXT]) + int(_BATCH / SIMPLICES_PER_POINT[p]))
        if p == 2:
            _insert_in_plane(points, order, stop, vertices, links, scratch, state, dim)
            continue
        status = _insert(points, order, stop, vertices, links, marks, local, scratch, table, state, dim)
        if status == _NEEDS_SCRATCH:
            scratch = np.empty((len(scratch), 4 * scratch.shape[1]), np.int32)
            table = np.empty(4 * len(table), np.int32)
        elif status == _NEEDS_CELLS:
            if capacity >= most_cells:
                raise TooLargeError(
                    f"the mesh passed the limit of {most_cells:,} simplices for one task after {state[_NEXT]:,} "
                    f"of its {count:,} points. Points along a few lines or curves give a mesh that grows "
                    f"quadratically: thin them, or drop a feature. {WITHOUT_A_MESH}"
                )
            capacity = min(2 * capacity, most_cells)
            vertices, links, marks = (_grown(array, capacity) for array in (vertices, links, marks))
    used = state[_END] // stride
    return Triangulation(points, vertices[:used], links[:used])
