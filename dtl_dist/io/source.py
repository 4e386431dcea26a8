"""Input rows, as parts that tasks can read independently and more than once."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from dtl_dist.compiled import Array


@dataclass
class Batch:
    X: Array  # (rows, p) float64
    y: Array | None = None  # (rows, k) float64, or (rows,) class labels
    weight: Array | None = None
    skipped: int = 0  # rows left out for an empty value
    table: Any = None  # the rows' own columns, for output that keeps them


Part = Iterable[Batch]


@dataclass
class Source:
    parts: list[Any]  # each a Part, or a Dask task that makes one from ``graph``
    features: list[str]
    targets: list[str] = field(default_factory=list)
    named: bool = False  # whether the names above are the user's
    vector: bool = True  # whether y is one-dimensional
    in_memory: bool = False  # then the client reads it: it must not pass through the scheduler
    graph: dict[Any, Any] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    crs: str | None = None
