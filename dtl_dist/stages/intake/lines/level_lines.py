"""The level lines of an input, which may be its contours."""

from dataclasses import dataclass

import numpy as np

from dtl_dist.io.source import Batches, Source
from dtl_dist.numerics.geometry.lines.given import DRY, Breaklines
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.stages.intake.reader import Reader


@dataclass(frozen=True)
class LevelLines:
    """Lines along which no target changes. Their heights are those of the first."""

    lines: Breaklines
    values: Array  # (lines, targets)
    rows: int  # of the input, that are on them
    sloping: int  # and on its other lines


def _collect(_index: int, batches: Batches) -> list[LevelLines]:
    found = []
    for batch in batches:
        if batch.lines is None or batch.y is None:
            continue
        is_joined = batch.lines[1:] == batch.lines[:-1]
        sloping = np.isin(batch.lines, batch.lines[1:][is_joined & (batch.y[1:] != batch.y[:-1]).any(axis=1)])
        has_weight = np.ones(len(batch.X), bool) if batch.weight is None else batch.weight > 0
        starts = np.flatnonzero(is_joined & ~sloping[1:] & has_weight[1:] & has_weight[:-1])
        _, firsts, numbers = np.unique(batch.lines[starts], return_index=True, return_inverse=True)
        rows = np.column_stack([starts, starts + 1])
        lines = Breaklines(np.dstack([batch.X[rows], batch.y[rows, 0]]), numbers, np.full(len(starts), DRY))
        found.append(LevelLines(lines, batch.y[starts[firsts]], len(np.unique(rows)), int(sloping.sum())))
    return found


def level_lines(reader: Reader, source: Source) -> LevelLines | None:
    """Read the level lines of a 2-D input. None unless they are most of its lines: a few are level by chance."""
    found = [each for some in reader.map("contours", source, _collect) for each in some]
    rows, sloping = sum(each.rows for each in found), sum(each.sloping for each in found)
    if rows <= sloping:
        return None
    lines = Breaklines.joined([each.lines for each in found])
    return LevelLines(lines, np.concatenate([each.values for each in found]), rows, sloping)
