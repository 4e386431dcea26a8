"""CPU kernels for the curvature penalty and its gradient: two linear passes over the simplices.

With t = tilt * G, a simplex has the unit normal n = (t, 1) / |(t, 1)|. The paper's has -t, which gives the
same angles. LLVM does not vectorise these loops by itself, so their bodies are emitted as vector code
for a group of neighbouring lanes. Each lane rounds exactly as scalar code would.

The arithmetic has the type of ``sums``. Ψ is always in doubles, and so are its differences until they are taken.
"""

from functools import reduce
from operator import add

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from dtl_dist.numerics.jit.compiled import Array, Dim, Lowering, inlined, kernel, pointer, primitive
from dtl_dist.numerics.jit.emit import Float
from dtl_dist.numerics.objective.stencil import LANES

_GROUP_BYTES = 32  # of one number from each simplex of a group: four doubles, or eight singles
_BLOCKS_AHEAD = 6  # that are prefetched
_INT = ir.IntType(32)
_WORD = ir.IntType(64)


def row_width(p: int) -> int:
    """Return the width of a row of sums. Rows of p + 1 numbers are padded to fill a vector register."""
    return 2 if p == 1 else 4 if p <= 3 else 8


def _dot(left: list[Float], right: list[Float]) -> Float:
    return reduce(add, (a * b for a, b in zip(left, right, strict=True)))


_row_width = inlined(row_width)


def _number_type(kind: types.CPointer) -> ir.Type:
    return ir.FloatType() if kind.dtype == types.float32 else ir.DoubleType()


def _item_bytes(kind: types.CPointer | types.Array) -> int:
    return 8 if kind.dtype == types.float64 else 4


def _group_size(sums: types.CPointer | types.Array) -> int:
    return _GROUP_BYTES // _item_bytes(sums)


class _Group:
    """Emits the loads and stores of a group of simplices."""

    def __init__(self, builder: ir.IRBuilder, p: int, sums: types.CPointer, ids: ir.Value, slopes: ir.Value) -> None:
        self.builder = builder
        self.p = p
        self.number = _number_type(sums)
        self.size = _group_size(sums)
        self._ids = ids
        *fields, self.weight = self.fields(slopes, p * p + 1)
        self.slopes = [fields[k * p : (k + 1) * p] for k in range(p)]

    def fields(self, block: ir.Value, count: int) -> list[Float]:
        return [self.load(self.builder.gep(block, [_WORD(i * LANES)]), self.size) for i in range(count)]

    def corners(self, lane: int) -> list[ir.Value]:
        """Each use loads them again, as there are too few registers to keep a group's."""
        places = (self.builder.gep(self._ids, [_WORD(k * LANES + lane)]) for k in range(self.p + 1))
        return [self.builder.zext(self.builder.load(place), _WORD) for place in places]

    def converted(self, numbers: Float) -> Float:
        given = numbers.value.type
        if given.element == self.number:
            return numbers
        convert = self.builder.fptrunc if self.number == ir.FloatType() else self.builder.fpext
        return Float(self.builder, convert(numbers.value, ir.VectorType(self.number, given.count)))

    def pack(self, scalars: list[ir.Value]) -> Float:
        vector = ir.VectorType(scalars[0].type, len(scalars))(ir.Undefined)
        for i, scalar in enumerate(scalars):
            vector = self.builder.insert_element(vector, scalar, _INT(i))
        return Float(self.builder, vector)

    def transpose(self, vectors: list[Float], count: int) -> list[Float]:
        return [self.pack([self.builder.extract_element(v.value, _INT(i)) for v in vectors]) for i in range(count)]

    def _as_vector(self, address: ir.Value, width: int) -> ir.Value:
        return self.builder.bitcast(address, ir.VectorType(address.type.pointee, width).as_pointer())

    def load(self, address: ir.Value, width: int) -> Float:
        return self.converted(Float(self.builder, self.builder.load(self._as_vector(address, width), align=4)))

    def row(self, table: ir.Value, vertex: ir.Value, width: int) -> ir.Value:
        return self.builder.gep(table, [self.builder.mul(vertex, _WORD(width))])

    def store(self, address: ir.Value, values: Float) -> None:
        self.builder.store(values.value, self._as_vector(address, values.value.type.count), align=4)

    def add_to_row(self, table: ir.Value, vertex: ir.Value, values: Float) -> None:
        width = values.value.type.count
        address = self.row(table, vertex, width)
        self.store(address, self.load(address, width) + values)


@primitive
def _field(_context: BaseContext, blocks: types.Array, block: types.Type, lane: types.Type) -> Lowering:
    """A pointer to ``blocks[block, 0, lane]``."""

    def build(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> ir.Value:
        array = context.make_array(blocks)(context, builder, args[0])
        return cgutils.get_item_pointer(context, builder, blocks, array, [args[1], _WORD(0), args[2]])

    return types.CPointer(blocks.dtype)(blocks, types.int64, types.int64), build


@primitive
def _prefetch(
    _context: BaseContext,
    blocks: types.Array,
    block: types.Type,
    lane: types.Type,
    sums: types.Array,
    dim: types.UniTuple,
) -> Lowering:
    """One group's share of a block, in memory order. The block may lie past the end."""
    fields = dim.count + 1 if blocks.dtype == types.int32 else dim.count**2 + 1
    lane_bytes = fields * _item_bytes(blocks)

    def build(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> None:
        data = builder.bitcast(context.make_array(blocks)(context, builder, args[0]).data, cgutils.voidptr_t)
        start = builder.mul(builder.add(builder.mul(args[1], _WORD(LANES)), args[2]), _WORD(lane_bytes))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, _group_size(sums) * lane_bytes, 64):
            address = builder.gep(data, [builder.add(start, _WORD(offset))])
            builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, into the second level

    return types.void(blocks, types.int64, types.int64, sums, dim), build


@primitive
def _add_normals(
    _context: BaseContext, ids: types.Type, slopes: types.Type, psi: types.Type, tilt: types.Type, tilts: types.Type,
    sums: types.CPointer, dim: types.UniTuple,
) -> Lowering:  # fmt: skip
    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> None:
        group = _Group(builder, dim.count, sums, *args[:2])
        values = [[builder.load(builder.gep(args[2], [v])) for v in group.corners(lane)] for lane in range(group.size)]
        base, *others = (group.pack(list(corner)) for corner in zip(*values, strict=True))
        rises = [group.converted(value - base) for value in others]
        factor = group.converted(group.pack([args[3]] * group.size))
        tilted = [_dot(rises, [row[j] for row in group.slopes]) * factor for j in range(group.p)]
        one = factor.constant(1.0)
        inverse = one / reduce(add, (t * t for t in tilted), one).call("sqrt")
        for i, field in enumerate([*tilted, inverse]):
            group.store(builder.gep(args[4], [_WORD(i * LANES)]), field)
        size = group.weight * inverse
        padding = [size.constant(0.0)] * (row_width(group.p) - group.p - 1)
        for lane, normal in enumerate(group.transpose([*(size * t for t in tilted), size, *padding], group.size)):
            for vertex in group.corners(lane):
                group.add_to_row(args[5], vertex, normal)

    return types.void(ids, slopes, psi, types.float64, tilts, sums, dim), build


@primitive
def _find_forces(
    _context: BaseContext, ids: types.Type, slopes: types.Type, tilt: types.Type, tilts: types.Type,
    pulls: types.CPointer, dim: types.UniTuple,
) -> Lowering:  # fmt: skip
    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> None:
        group = _Group(builder, dim.count, pulls, *args[:2])
        width = row_width(dim.count)
        around = [
            [group.load(group.row(args[4], v, width), width) for v in group.corners(i)] for i in range(group.size)
        ]
        *pull, upward = group.transpose([reduce(add, rows) for rows in around], group.p + 1)
        *tilted, inverse = group.fields(args[3], group.p + 1)
        # Only the part of the pull across the normal can turn it.
        along = reduce(add, (a * t for a, t in zip(pull, tilted, strict=True)), upward) * (inverse * inverse)
        size = group.converted(group.pack([args[2]] * group.size)) * -2.0 * group.weight * inverse
        turn = [size * (a - along * t) for a, t in zip(pull, tilted, strict=True)]
        forces = [_dot(turn, row) for row in group.slopes]
        # The forces take the place of the tilts, as loading a lane costs less than shuffling it out of a vector.
        for k, force in enumerate([-reduce(add, forces), *forces]):
            group.store(builder.gep(args[3], [_WORD(k * LANES)]), force)

    return types.void(ids, slopes, types.float64, tilts, pulls, dim), build


@kernel
def sum_normals(corners: Array, slopes: Array, psi: Array, tilt: float, tilts: Array, sums: Array, dim: Dim) -> None:
    """``sums`` (vertices, row_width) becomes the sum of w_s n_s around each vertex.

    ``tilts``, in the shape of ``corners``, becomes each simplex's t and 1 / |(t, 1)|.
    """
    out = pointer(sums)
    for i in range(sums.size):
        out[i] = 0.0
    for block in range(len(corners)):
        for lane in range(0, LANES, _GROUP_BYTES // sums.itemsize):
            _prefetch(corners, block + _BLOCKS_AHEAD, lane, sums, dim)
            _prefetch(slopes, block + _BLOCKS_AHEAD, lane, sums, dim)
            ids = _field(corners, block, lane)
            _add_normals(ids, _field(slopes, block, lane), pointer(psi), tilt, _field(tilts, block, lane), out, dim)


@kernel
def penalty_gradient(
    corners: Array, slopes: Array, coefficient: Array, tilt: float, tilts: Array, sums: Array, gradient: Array, dim: Dim
) -> None:
    """``gradient`` becomes dR/dΨ, given the ``tilts`` and ``sums`` of one Ψ, which are used up."""
    out = pointer(gradient)
    pulls = pointer(sums)
    width = _row_width(len(dim))
    for vertex in range(len(coefficient)):
        out[vertex] = coefficient[vertex]  # which rounds it
        factor = out[vertex]
        for j in range(width):
            pulls[vertex * width + j] *= factor
        out[vertex] = 0.0
    for block in range(len(corners)):
        for lane in range(0, LANES, _GROUP_BYTES // sums.itemsize):
            _prefetch(corners, block + _BLOCKS_AHEAD, lane, sums, dim)
            _prefetch(slopes, block + _BLOCKS_AHEAD, lane, sums, dim)
            _find_forces(
                _field(corners, block, lane), _field(slopes, block, lane), tilt, _field(tilts, block, lane), pulls, dim
            )
        ids = pointer(corners[block])
        forces = pointer(tilts[block])
        for lane in range(LANES):
            for k in range(len(dim) + 1):
                out[np.uint32(ids[k * LANES + lane])] += forces[k * LANES + lane]
