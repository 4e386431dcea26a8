"""CPU kernels for the curvature penalty and its gradient: two linear passes over the simplices.

With t = tilt * G, a simplex has the unit normal n = (t, 1) / |(t, 1)|. The paper's has -t, which gives the
same angles. LLVM does not vectorise these loops by itself, so their bodies are emitted as vector code
for a group of neighbouring lanes. Each lane rounds exactly as scalar code would.

The arithmetic has the type of ``sums``. Ψ is always in doubles, and so are its differences until they are taken.
"""

from functools import reduce
from operator import add

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from dtl_dist.jit.compiled import Array, Dim, Lowering, kernel, pointer, primitive
from dtl_dist.jit.emit import Float
from dtl_dist.objective.stencil import LANES

_GROUP_BYTES = 32  # of one number from each simplex of a group: four doubles, or eight singles
_BLOCKS_AHEAD = 6  # that are prefetched
_INT = ir.IntType(32)
_WORD = ir.IntType(64)


def row_width(p: int) -> int:
    """Return the width of a row of sums. Rows of p + 1 numbers are padded to fill a vector register."""
    return 2 if p == 1 else 4 if p <= 3 else 8


def _dot(left: list[Float], right: list[Float]) -> Float:
    return reduce(add, (a * b for a, b in zip(left, right, strict=True)))


def _number_type(kind: types.Type) -> ir.Type:
    return ir.FloatType() if kind.dtype == types.float32 else ir.DoubleType()


def _group_size(sums: types.Type) -> int:
    return 8 * _GROUP_BYTES // int(sums.dtype.bitwidth)


class _Group:
    """Emits the loads and stores of a group of simplices, and works out their tilts."""

    def __init__(
        self, builder: ir.IRBuilder, p: int, sums: types.Type, ids: ir.Value, slopes: ir.Value, psi: ir.Value,
        tilt: ir.Value,
    ) -> None:  # fmt: skip
        self.builder = builder
        self.p = p
        self.number = _number_type(sums)
        self.size = _group_size(sums)
        self.corners = [[self._vertex(ids, k * LANES + lane) for lane in range(self.size)] for k in range(p + 1)]
        fields = [self.load(builder.gep(slopes, [_WORD(i * LANES)]), self.size) for i in range(p * p + 1)]
        self.slopes = [fields[k * p : (k + 1) * p] for k in range(p)]
        self.weight = fields[-1]
        base, *values = (self.pack([builder.load(builder.gep(psi, [v])) for v in row]) for row in self.corners)
        rises = [self.converted(value - base) for value in values]
        self.tilt = self.converted(self.pack([tilt] * self.size))
        self.t = [_dot(rises, [row[j] for row in self.slopes]) * self.tilt for j in range(p)]
        one = self.tilt.constant(1.0)
        self.inverse = one / reduce(add, (t * t for t in self.t), one).call("sqrt")

    def converted(self, numbers: Float) -> Float:
        given = numbers.value.type
        if given.element == self.number:
            return numbers
        convert = self.builder.fptrunc if self.number == ir.FloatType() else self.builder.fpext
        return Float(self.builder, convert(numbers.value, ir.VectorType(self.number, given.count)))

    def _vertex(self, ids: ir.Value, index: int) -> ir.Value:
        return self.builder.zext(self.builder.load(self.builder.gep(ids, [_WORD(index)])), _WORD)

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

    def add_to_row(self, table: ir.Value, vertex: ir.Value, values: Float) -> None:
        width = values.value.type.count
        address = self.row(table, vertex, width)
        self.builder.store((self.load(address, width) + values).value, self._as_vector(address, width), align=4)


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
    lane_bytes = fields * blocks.dtype.bitwidth // 8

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
    _context: BaseContext,
    ids: types.Type,
    slopes: types.Type,
    psi: types.Type,
    tilt: types.Type,
    sums: types.Type,
    dim: types.UniTuple,
) -> Lowering:
    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> None:
        group = _Group(builder, dim.count, sums, *args[:4])
        size = group.weight * group.inverse
        padding = [size.constant(0.0)] * (row_width(group.p) - group.p - 1)
        for lane, normal in enumerate(group.transpose([*(size * t for t in group.t), size, *padding], group.size)):
            for corner in group.corners:
                group.add_to_row(args[4], corner[lane], normal)

    return types.void(ids, slopes, psi, types.float64, sums, dim), build


@primitive
def _add_forces(
    _context: BaseContext,
    ids: types.Type,
    slopes: types.Type,
    psi: types.Type,
    tilt: types.Type,
    sums: types.Type,
    coefficient: types.Type,
    gradient: types.Type,
    dim: types.UniTuple,
) -> Lowering:
    def build(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: list[ir.Value]) -> None:
        group = _Group(builder, dim.count, sums, *args[:4])
        width = row_width(dim.count)

        def pull_of(vertex: ir.Value) -> Float:
            factor = group.converted(group.pack([builder.load(builder.gep(args[5], [vertex]))] * width))
            return group.load(group.row(args[4], vertex, width), width) * factor

        around = [list(map(pull_of, lane)) for lane in zip(*group.corners, strict=True)]
        *pull, upward = group.transpose([reduce(add, rows) for rows in around], group.p + 1)
        # Only the part of the pull across the normal can turn it.
        along = reduce(add, (a * t for a, t in zip(pull, group.t, strict=True)), upward) * (
            group.inverse * group.inverse
        )
        size = group.tilt * -2.0 * group.weight * group.inverse
        turn = [size * (a - along * t) for a, t in zip(pull, group.t, strict=True)]
        forces = [_dot(turn, row) for row in group.slopes]
        forces.insert(0, -reduce(add, forces))
        for lane in range(group.size):
            for corner, force in zip(group.corners, forces, strict=True):
                address = builder.gep(args[6], [corner[lane]])
                builder.store(
                    builder.fadd(builder.load(address), builder.extract_element(force.value, _INT(lane))),
                    address,
                )

    return types.void(ids, slopes, psi, types.float64, sums, coefficient, gradient, dim), build


@kernel
def sum_normals(corners: Array, slopes: Array, psi: Array, tilt: float, sums: Array, dim: Dim) -> None:
    """``sums`` (vertices, row_width) becomes the sum of w_s n_s around each vertex."""
    out = pointer(sums)
    for i in range(sums.size):
        out[i] = 0.0
    for block in range(len(corners)):
        for lane in range(0, LANES, _GROUP_BYTES // sums.itemsize):
            _prefetch(corners, block + _BLOCKS_AHEAD, lane, sums, dim)
            _prefetch(slopes, block + _BLOCKS_AHEAD, lane, sums, dim)
            ids = _field(corners, block, lane)
            rows = _field(slopes, block, lane)
            _add_normals(ids, rows, pointer(psi), tilt, out, dim)


@kernel
def penalty_gradient(
    corners: Array,
    slopes: Array,
    coefficient: Array,
    psi: Array,
    tilt: float,
    sums: Array,
    gradient: Array,
    dim: Dim,
) -> None:
    """``gradient`` becomes dR/dΨ, given the ``sums`` of the same Ψ."""
    out = pointer(gradient)
    for vertex in range(len(psi)):
        out[vertex] = 0.0
    for block in range(len(corners)):
        for lane in range(0, LANES, _GROUP_BYTES // sums.itemsize):
            _prefetch(corners, block + _BLOCKS_AHEAD, lane, sums, dim)
            _prefetch(slopes, block + _BLOCKS_AHEAD, lane, sums, dim)
            ids = _field(corners, block, lane)
            rows = _field(slopes, block, lane)
            _add_forces(ids, rows, pointer(psi), tilt, pointer(sums), pointer(coefficient), out, dim)
