"""Determinants of any finite coordinates, in integers of any length.

A number is a row of signed 26-bit digits, lowest first, with their count in the last cell. Digits are
balanced about zero, so the top one carries the sign, and products add up in 64 bits without carrying.
"""

import numpy as np

from dtl_dist.numerics.jit.compiled import (
    Array,
    Pointer,
    allocating_kernel,
    float_bits,
    helper,
    inlined,
    trailing_zeros,
)

_BITS = 26


@inlined
def split_float(value: float) -> tuple[int, int]:
    """Return an odd magnitude m and an exponent e with |value| = m * 2^e. Zero has a huge exponent."""
    bits = float_bits(value)
    biased = (bits >> 52) & 2047
    magnitude = (bits & (2**52 - 1)) | (2**52 if biased else 0)
    zeros = trailing_zeros(magnitude) & 63
    return magnitude >> zeros, max(biased, 1) - 1075 + zeros if magnitude else 2000


@helper
def _add_float(numbers: Array, target: int, value: float, unit: int) -> None:
    magnitude, exponent = split_float(value)
    if magnitude:
        digit = (exponent - unit) // _BITS
        shift = (exponent - unit) % _BITS
        sign = 1 if value > 0 else -1
        numbers[target, digit] += sign * ((magnitude & (2**_BITS - 1)) << shift)
        numbers[target, digit + 1] += sign * ((magnitude >> _BITS) << shift)


@helper
def _add_product(numbers: Array, target: int, left: int, right: int, sign: int) -> None:
    for i in range(numbers[left, -1]):
        factor = sign * numbers[left, i]
        for j in range(numbers[right, -1]):
            numbers[target, np.uint64(i + j)] += factor * numbers[right, np.uint64(j)]


@helper
def _carry(numbers: Array, target: int) -> None:
    carry = 0
    for i in range(numbers.shape[1] - 1):
        total = numbers[target, i] + carry
        carry = (total + 2 ** (_BITS - 1)) >> _BITS
        numbers[target, i] = total - (carry << _BITS)
        if numbers[target, i]:
            numbers[target, -1] = i + 1


@allocating_kernel
def big_determinant(coordinates: Pointer, size: int, p: int, unit: int, top: int) -> tuple[float, int]:
    """Return (m, e) with determinant m * 2^e, where m is rounded but has the exact sign.

    ``coordinates`` holds ``size`` points and then the origin: all multiples of 2^unit, below 2^top.
    """
    degree = p if size == p else p + 2
    entries = 1 << size  # rows before this hold the minor of each subset of the matrix's rows
    numbers = np.zeros((entries + size * size, degree * ((top - unit) // _BITS + 2) + 3), np.int64)
    for k in range(size):
        row = entries + k * size
        for j in range(p):
            _add_float(numbers, row + j, coordinates[k * p + j], unit)
            _add_float(numbers, row + j, -coordinates[size * p + j], unit)
            _carry(numbers, row + j)
            if size > p:
                _add_product(numbers, row + p, row + j, row + j, 1 - 2 * (p & 1))
        if size > p:
            _carry(numbers, row + p)
    numbers[0, 0] = numbers[0, -1] = 1
    for subset in range(1, entries):
        column = -1
        for k in range(size):
            column += (subset >> k) & 1
        sign = 1 - 2 * (column & 1)
        for k in range(size):
            if (subset >> k) & 1:
                _add_product(numbers, subset, entries + k * size + column, subset ^ (1 << k), sign)
                sign = -sign
        _carry(numbers, subset)
    length = numbers[entries - 1, -1]
    lowest = max(length - 4, 0)
    value = 0.0
    for i in range(length - 1, lowest - 1, -1):
        value = value * 2**_BITS + numbers[entries - 1, i]
    return value, lowest * _BITS + degree * unit
