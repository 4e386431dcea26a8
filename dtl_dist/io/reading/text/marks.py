"""Tell each column's decimal mark from its numbers."""

import re
from dataclasses import dataclass

from dtl_dist.io.reading.text.words import grouped


@dataclass(frozen=True)
class Marks:
    decimal: str | None  # None if it cannot be told, and then only whole numbers are read
    thousands: bool = False  # whether the other mark may group thousands

    @property
    def other(self) -> str:
        """The mark that is not the decimal one."""
        return "." if self.decimal == "," else ","


def _certain(cells: list[str]) -> Marks | None:
    """Find the marks that these cells prove. None if every mark might group thousands, as that of 1,234 might."""
    for cell in cells:
        if "," in cell and "." in cell:
            return Marks(max(",.", key=cell.rfind), True)
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    certain = [mark for mark in ".," if any(not re.fullmatch(grouped(mark), cell) for cell in marked[mark])]
    return Marks(max(certain, key=lambda mark: len(marked[mark]))) if certain else None


def find_marks(columns: list[list[str]], given: str | None, usual: str) -> list[Marks]:
    """Find the marks of each column of numbers.

    One whose own numbers do not tell takes the ``given`` mark, or that which the others agree on, or the ``usual``.
    """
    own = [_certain(cells) for cells in columns]
    found = {marks.decimal for marks in own if marks}
    if given is not None:
        common = Marks(given, True)
    elif len(found) == 1:
        common = Marks(found.pop(), any(marks.thousands for marks in own if marks))
    else:
        is_usual = not found and not any(Marks(usual).other in cell for cells in columns for cell in cells)
        common = Marks(usual if is_usual else None)
    return [common if marks is None or marks.decimal == common.decimal else marks for marks in own]
