"""Labels of groups as numbers, which are the same in every batch and every file."""

import hashlib

import numpy as np

from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.sampling import exact_ranks


def _number(label: object) -> int:
    if isinstance(label, float) and label.is_integer():  # one file may hold 7 where another has 7.0
        label = int(label)
    return int.from_bytes(hashlib.blake2b(str(label).encode(), digest_size=8).digest()) >> 1


def group_numbers(labels: Array, points: Array) -> Array:
    """Hash labels of any type. A row that has none is in a group with only the other rows of its site."""
    import pandas as pd

    codes, distinct = pd.factorize(labels)
    numbers = np.array([*map(_number, distinct.tolist()), 0], np.int64)[codes]
    numbers[codes < 0] = exact_ranks(points[codes < 0])
    return numbers
