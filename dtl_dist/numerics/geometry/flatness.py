"""How many dimensions a point set spans, beyond the rounding of its coordinates."""

import numpy as np

from dtl_dist.errors import FlatInputError
from dtl_dist.numerics.jit.compiled import Array

_ROUNDING = 4 * np.finfo(float).eps


def _farthest_first(points: Array, box: Array) -> tuple[list[int], float]:
    """Rows that each lie farthest from the span of those before, and the last one's relative distance."""
    size = np.abs(box).max(axis=0)
    offsets = (0.5 * points - 0.5 * points[0]) / np.where(size > 0, 0.5 * size, 1)
    chosen = [0]
    heights = [0.0]
    for _ in range(points.shape[1]):
        lengths = np.einsum("ij,ij->i", offsets, offsets)
        row = int(np.argmax(lengths))
        height = float(np.sqrt(lengths[row]))
        if height <= min(_ROUNDING, 1e-6 * max(heights)):
            return chosen, 0.0
        chosen.append(row)
        heights.append(height)
        direction = offsets[row] / height
        for _ in range(2):  # once leaves several roundings behind
            offsets -= np.outer(offsets @ direction, direction)
    return chosen, heights[-1]


def spanning_points(points: Array, box: Array, pad: bool = True) -> Array:
    """Return independent points that span the rest.

    If they are flat, ``pad`` adds others, to count distinct sites by.
    """
    few = points[:: max(1, len(points) // 64)]
    chosen, height = _farthest_first(few, box)
    if height > 1e-3:
        return few[chosen]
    chosen, height = _farthest_first(points, box)
    if height or not pad:
        return points[chosen]
    return np.concatenate([points[chosen], np.unique(points + 0.0, axis=0)[: points.shape[1] + 1]])


def refuse_flat(witnesses: Array, box: Array, rows: int, features: list[str]) -> None:
    """Raise, naming the cause and the column, if the sites span fewer dimensions than they have."""
    p = len(features)
    sites = len(np.unique(witnesses + 0.0, axis=0))
    if sites <= p:
        raise FlatInputError(
            f"too few points: {p} features need at least {p + 1} distinct sites, but there are only {sites} "
            f"(n_samples = {rows})"
        )
    if (box[0] == box[1]).any():
        j = int(np.argmax(box[0] == box[1]))
        raise FlatInputError(
            f"the input is flat: column {j} ({features[j]!r}) is constant at {box[0, j]}; leave it out"
        )
    spanned = len(spanning_points(witnesses, box, pad=False)) - 1
    if spanned < p:
        shape = {1: "a line", 2: "a plane"}.get(spanned, f"a {spanned}-dimensional plane")
        ranks = (len(spanning_points(witnesses[:, : j + 1], box[:, : j + 1], pad=False)) - 1 for j in range(p))
        j = next((j for j, rank in enumerate(ranks) if rank <= j), p - 1)
        raise FlatInputError(
            f"the input is flat: all points lie on {shape}, because column {j} ({features[j]!r}) is a linear "
            "function of the columns before it; leave it out"
        )
