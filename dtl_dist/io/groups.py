"""Labels of groups as numbers, which are the same in every batch and every file."""

import hashlib
from datetime import datetime

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.sampling import exact_ranks


def _number(label: object) -> int:
    """One file may hold 7 where another has 7.0, and a date where another has its text."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    text = str(label).removesuffix(" 00:00:00") if isinstance(label, datetime) else str(label)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) >> 1


def group_numbers(labels: Array, points: Array) -> Array:
    """Hash labels of any type. A row that has none is in a group with only the other rows of its site."""
    import pandas as pd

    try:
        codes, distinct = pd.factorize(labels if labels.dtype.isnative else labels.astype(labels.dtype.newbyteorder()))
    except TypeError as error:
        raise InputError(f"each of groups must be one label, such as a number, a name or a date ({error})") from None
    numbers = np.array([*map(_number, pd.Series(distinct).tolist()), 0], np.int64)[codes]
    numbers[codes < 0] = exact_ranks(points[codes < 0])
    return numbers
