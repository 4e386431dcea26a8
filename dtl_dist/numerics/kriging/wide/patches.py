"""One patch for each query: simple kriging on its nearest sites, with the derivatives that learning needs.

The lanes run along a row of the patch's matrix. Its Cholesky factor U is made row by row, and the right-hand sides are
further columns, so they are solved on the way.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtl_dist.numerics.jit.compiled import Array, Pointer, aligned, for_kernel, helper, inlined, kernel, pointer, stack
from dtl_dist.numerics.jit.lanes import WIDTH, Lanes, load, spread, store
from dtl_dist.numerics.kriging.patches import SiteValues
from dtl_dist.numerics.kriging.variogram import HALF_SILL, Variogram, gamma, gamma_slope

_LOST_PIVOT = 1e-14  # of the sill: the site adds nothing that rounding has not swamped, and is left out
_DIFFERENCE = 1e-4  # of the reach's logarithm, for its derivative
_FARTHEST = 1e50


class _Room(NamedTuple):
    offsets: Array  # (p, padded): of the members from the query
    factor: Array  # (members, width)
    solved: Array  # (1 + fields, padded): the weights of the members, and then each field's coefficients
    sums: Array  # lanes for each feature, and for the reach
    groups: Array  # (1 + members,): of the query, and then of the members. Empty if groups have no effect


@inlined
def _squares(offsets: Pointer, p: int, groups: int, member: int, group: int) -> Lanes:
    """Square the distances from a member, or for -1 from the query, to a group of members."""
    total = spread(0.0)
    for i in range(p):
        apart = load(offsets, i * groups + group) - spread(offsets[i * groups * WIDTH + member] if member >= 0 else 0.0)
        total += apart * apart
    return total


@helper
def _factorise(
    room: _Room, members: Array, values: Array, noise: Array, terms: Array, nugget: float, effect: float
) -> None:
    p, padded = room.offsets.shape
    count, width = room.factor.shape
    groups, stride = padded // WIDTH, width // WIDTH
    offsets, matrix, numbers = pointer(room.offsets), pointer(room.factor), pointer(terms)
    sill = 2 * terms[HALF_SILL]
    to_query = pointer(room.solved)
    for group in range(groups):
        store(to_query, group, spread(sill) - gamma(_squares(offsets, p, groups, -1, group), numbers))
    for j in range(count):
        row = pointer(room.factor[j])
        for group in range(j // WIDTH, groups):
            store(row, group, spread(sill) - gamma(_squares(offsets, p, groups, j, group), numbers))
        row[j] += nugget * (noise[members[j]] if len(noise) else 1.0)
        row[padded] = to_query[j]
        if len(room.groups):
            row[padded] += effect * (room.groups[1 + j] == room.groups[0])
            for k in range(j, count):
                row[k] += effect * (room.groups[1 + j] == room.groups[1 + k])
        for field in range(values.shape[1]):
            row[padded + 1 + field] = values[members[j], field]
        for group in range(j // WIDTH, stride):
            even, odd = load(row, group), spread(0.0)
            for k in range(0, j - 1, 2):
                even -= spread(matrix[k * width + j]) * load(matrix, k * stride + group)
                odd -= spread(matrix[(k + 1) * width + j]) * load(matrix, (k + 1) * stride + group)
            if j % 2:
                even -= spread(matrix[(j - 1) * width + j]) * load(matrix, (j - 1) * stride + group)
            store(row, group, even + odd)
        inverse = 1 / math.sqrt(row[j]) if row[j] > _LOST_PIVOT * sill else 0.0
        for group in range(j // WIDTH, stride):
            store(row, group, load(row, group) * spread(inverse))
        for k in range(count, padded):
            row[k] = 0.0


@inlined
def _total(lanes: Lanes) -> float:
    each = stack(WIDTH, np.float64)
    store(each, 0, lanes)
    total = 0.0
    for lane in range(WIDTH):
        total += each[lane]
    return total


@helper
def _solve_back(room: _Room) -> None:
    padded = room.offsets.shape[1]
    for side in range(len(room.solved)):
        solved = pointer(room.solved[side])
        for j in range(padded):
            solved[j] = 0.0
        for j in range(len(room.factor) - 1, -1, -1):
            row = pointer(room.factor[j])
            known = spread(0.0)
            for group in range(j // WIDTH, padded // WIDTH):
                known += load(row, group) * load(solved, group)
            solved[j] = (row[padded + side] - _total(known)) / row[j] if row[j] else 0.0


@helper
def _fill_gradient(room: _Room, field: int, terms: Array, out: Array) -> None:
    p, groups = len(room.offsets), room.offsets.shape[1] // WIDTH
    offsets, sums = pointer(room.offsets), pointer(room.sums)
    for i in range(p):
        store(sums, i, spread(0.0))
    for group in range(groups):
        pull = gamma_slope(_squares(offsets, p, groups, -1, group), pointer(terms))
        pull = pull * load(pointer(room.solved[1 + field]), group)
        for i in range(p):
            store(sums, i, load(sums, i) + pull * load(offsets, i * groups + group))
    for i in range(p):
        out[i] = _total(load(sums, i))


@helper
def _fill_derivatives(room: _Room, field: int, terms: Array, further: Array, out: Array) -> None:
    """Differentiate by the logarithms of the features' factors and of the reach. The query counts as a member of weight
    -1.
    """
    p, groups = len(room.offsets), room.offsets.shape[1] // WIDTH
    offsets, sums, coefficients = pointer(room.offsets), pointer(room.sums), pointer(room.solved[1 + field])
    for i in range(p + 1):
        store(sums, i, spread(0.0))
    for member in range(-1, len(room.factor)):
        weight = spread(room.solved[0, member] if member >= 0 else -1.0)
        for group in range(groups):
            squares = _squares(offsets, p, groups, member, group)
            share = weight * load(coefficients, group)
            pull = share * gamma_slope(squares, pointer(terms))
            for i in range(p):
                apart = load(offsets, i * groups + group) - spread(room.offsets[i, member] if member >= 0 else 0.0)
                store(sums, i, load(sums, i) + pull * apart * apart)
            change = gamma(squares, pointer(further)) - gamma(squares, pointer(terms))
            store(sums, p, load(sums, p) + share * change * spread(1 / _DIFFERENCE))
    for i in range(p + 1):
        out[i] = _total(load(sums, i))


@helper
def _shared(room: _Room, field: int) -> float:
    """Differentiate an estimate by the groups' effect."""
    total = 0.0
    for j in range(len(room.groups) - 1):
        lacking = 1.0 * (room.groups[1 + j] == room.groups[0])
        for k in range(len(room.groups) - 1):
            lacking -= room.solved[0, k] * (room.groups[1 + j] == room.groups[1 + k])
        total += lacking * room.solved[1 + field, j]
    return total


@kernel
def _answer(
    points: Array, values: Array, noise: Array, queries: Array, members: Array, terms: Array, further: Array,
    nugget: float, effect: float, groups: Array, own_groups: Array, room: _Room, estimates: Array, variance: Array,
    roughness: Array, weights: Array, gradients: Array, derivatives: Array,
) -> None:  # fmt: skip
    p, padded = room.offsets.shape
    count = members.shape[1]
    for row in range(len(queries)):
        for j in range(count):
            for i in range(p):
                room.offsets[i, j] = points[members[row, j], i] - queries[row, i]
        for j in range(len(room.groups)):
            room.groups[j] = groups[members[row, j - 1]] if j else own_groups[row]
        _factorise(room, members[row], values, noise, terms, nugget, effect)
        known = 0.0
        for j in range(count):
            known += room.factor[j, padded] ** 2
        variance[row] = max(2 * terms[HALF_SILL] + effect - known, 0.0)
        if len(gradients) or len(weights):
            _solve_back(room)
        for j in range(count if len(weights) else 0):
            weights[row, j] = room.solved[0, j]
        for field in range(values.shape[1]):
            estimate = squares = 0.0
            for j in range(count):
                estimate += room.factor[j, padded] * room.factor[j, padded + 1 + field]
                squares += room.factor[j, padded + 1 + field] ** 2
            estimates[row, field] = estimate
            roughness[row, field] = squares / count
            if len(gradients):
                _fill_gradient(room, field, terms, gradients[row, field])
            if len(derivatives):
                _fill_derivatives(room, field, terms, further, derivatives[row, field])
                total = 0.0
                for j in range(count):
                    total += (
                        room.solved[0, j] * room.solved[1 + field, j] * (noise[members[row, j]] if len(noise) else 1.0)
                    )
                derivatives[row, field, p + 1] = -nugget * total
                derivatives[row, field, p + 2] = effect * _shared(room, field)


class PatchAnswers(NamedTuple):
    """What the patches say of their queries. What was not asked for has no rows."""

    estimates: Array  # (queries, fields), which fade to 0
    variance: Array  # (queries,): see Kriged
    roughness: Array  # (queries, fields)
    weights: Array  # (queries, members)
    gradients: Array  # (queries, fields, p)
    derivatives: Array  # (queries, fields, p + 3): by the logarithms of the factors, the reach, nugget and effect


@dataclass(frozen=True)
class WidePatches:
    """Patches of some values, in coordinates in which the variogram's range is 1."""

    points: Array
    sites: SiteValues
    variogram: Variogram
    groups: Array | None = None  # of each site, if they have an effect
    effect: float = 0.0  # the variance of what the readings of one group share, in the nugget's unit

    def answer(
        self, queries: Array, members: Array, groups: Array | None = None, weights: bool = False,
        gradients: bool = False, derivatives: bool = False,
    ) -> PatchAnswers:  # fmt: skip
        """Solve the patch of each query, on its members (queries, count). Derivatives come with the weights."""
        (size, count), p, fields = members.shape, self.points.shape[1], self.sites.values.shape[1]
        padded, sides = (-(-each // WIDTH) * WIDTH for each in (count, 1 + fields))
        shapes = (p, padded), (count, padded + sides), (1 + fields, padded), (p + 1, WIDTH)
        offsets, factor, solved, sums = (aligned(math.prod(shape)).reshape(shape) for shape in shapes)
        room = _Room(offsets, factor, solved, sums, np.empty(0 if groups is None else 1 + count, np.int64))
        for array in room:
            array[:] = 0
        both = (for_kernel(room.groups if each is None else each, np.int64) for each in (self.groups, groups))
        always = (size, fields), (size,), (size, fields)
        asked = (
            (size * (weights or derivatives), count),
            (size * gradients, fields, p),
            (size * derivatives, fields, p + 3),
        )
        out = PatchAnswers(*map(np.empty, always + asked))
        further = replace(self.variogram, reach=self.variogram.reach * math.exp(_DIFFERENCE))
        values, _, noise = self.sites.for_kernel()
        _answer(
            for_kernel(self.points), values, noise, for_kernel(np.clip(queries, -_FARTHEST, _FARTHEST)),
            for_kernel(members), self.variogram.terms(), further.terms(), float(self.variogram.nugget),
            float(self.effect), *both, room, *out,
        )  # fmt: skip
        return out
