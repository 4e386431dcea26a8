"""Numbers that flow from line to line, as in formats whose header says how many there are."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dtl_dist.errors import InputError
from dtl_dist.io.reading.table import first_failure
from dtl_dist.io.reading.text.file import Block, TextFile
from dtl_dist.numerics.jit.compiled import Array


def numbers_in(block: Block, file: TextFile) -> Array:
    """Parse a block in which blanks separate the numbers."""
    words = pc.utf8_split_whitespace(pa.array([block.text], pa.large_string())).flatten()
    words = words.filter(pc.not_equal(words, ""))
    try:
        return np.asarray(words.cast(pa.float64()))
    except pa.ArrowInvalid:
        plain = pc.replace_substring_regex(pc.replace_substring(words, "−", "-"), r"(\d)[dD]([-+]?\d+)$", r"\1e\2")
    try:
        return np.asarray(plain.cast(pa.float64()))
    except pa.ArrowInvalid:
        word = words[first_failure(plain)].as_py()
    found = re.search(rf"(?<!\S){re.escape(word)}(?!\S)", block.text)
    line = block.text.count("\n", 0, found.start() if found else 0)
    raise InputError(f"{file.where(block, line)}: {word[:40]!r} is not a number")
