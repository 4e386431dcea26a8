"""Last lines that have the shape of the table's rows, but would be far-off points."""

import re

import numpy as np

from dtl_dist.errors import InputError
from dtl_dist.io.reading.text.cells import TextChunk
from dtl_dist.io.reading.text.words import split

_TOTAL = re.compile(r"(grand )?(totals?|sum|average):?", re.IGNORECASE)
_TAIL = 1 << 20  # characters that are searched for triangles
_FEWEST_TRIANGLES = 4


def refuse_totals(chunk: TextChunk) -> None:
    """Raise if the chunk's last row is labelled as a total."""
    text = chunk.block.text
    end = len(text.rstrip(f"\n \t{chunk.dialect.delimiter}"))
    start = text.rfind("\n", 0, end) + 1
    for cell in split(text[start:end], chunk.dialect.delimiter):
        if _TOTAL.fullmatch(cell) and cell not in text[:start]:
            where = chunk.where_line(text.count("\n", 0, start))
            raise InputError(f"{where}: {cell!r} marks a row of totals, not a point; remove it")


def _is_a_surface(triangles: np.ndarray) -> bool:
    """Whether the rows share pairs of numbers as triangles share edges: often, but never among three."""
    edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    _, uses = np.unique(edges, axis=0, return_counts=True)
    return bool((edges[:, 0] != edges[:, 1]).all() and uses.max() == 2 and (uses == 2).sum() >= len(triangles) / 4)


def refuse_triangles(chunk: TextChunk) -> None:
    """Raise if the chunk ends in a list of triangles.

    After rows with fractions, rows of whole numbers may be the corners of a mesh's triangles, numbered or not.
    """
    width = len(chunk.table.names)
    if width not in (3, 4) or not chunk.dialect.has_fractions:
        return
    whole_numbers = re.compile(r"\s*" + r"[\s,;|]+".join([r"(\d{1,12})"] * width) + r"\s*")
    text = chunk.block.text.rstrip()
    rows = []
    for line in reversed(text[-_TAIL:].split("\n")[len(text) > _TAIL :]):
        match = whole_numbers.fullmatch(line)
        if match is None:
            break
        rows.append(match.groups()[-3:])
    if len(rows) >= _FEWEST_TRIANGLES and _is_a_surface(np.array(rows).astype(np.int64)):
        where = chunk.where_line(text.count("\n") + 1 - len(rows))
        raise InputError(f"{where}: from here on, the rows list the triangles of a mesh, not points; remove them")
