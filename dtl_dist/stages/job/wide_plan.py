"""Whether the sites of a model without a mesh fit in a worker."""

from dataclasses import dataclass

from dask.utils import format_bytes

from dtl_dist.errors import TooLargeError
from dtl_dist.runtime.plan import USABLE

_COPIES = 7  # of the rows, that a task holds while it sorts them or learns from them


@dataclass(frozen=True)
class WidePlan:
    """This estimates the memory of a fit. Each worker that learns or predicts holds all the sites."""

    rows: int
    p: int
    fields: int

    @property
    def store_bytes(self) -> int:
        """The sites take so much in a store."""
        return 8 * self.rows * (self.p + 2 * self.fields)

    def __str__(self) -> str:
        return (
            f"{self.rows:,} rows of {self.p} features, with no mesh\n"
            f"memory: {format_bytes(_COPIES * self.store_bytes)} on each worker, which holds all the sites\n"
            f"disk: {format_bytes(self.store_bytes)} for the store, before compression"
        )

    def check(self, worker_bytes: int) -> None:
        """Raise unless the sites fit in a worker."""
        if _COPIES * self.store_bytes > USABLE * worker_bytes:
            raise TooLargeError(
                f"the sites do not fit in one worker's {format_bytes(int(USABLE * worker_bytes))} of usable memory: "
                f"use fewer rows or features, or larger workers.\n{self}"
            )
