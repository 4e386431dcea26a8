"""What the cells of a line are, and which of them are numbers."""

import csv
import re

from dtl_dist.io.reading.text.angles import is_angle
from dtl_dist.io.reading.times import is_date

EMPTY = ("", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>")
COMMENT = r"[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|//|%|>)"  # but not a spreadsheet's error, such as #DIV/0!
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*\d|\d|\d*[.,]\d+|\d+\.)([eEdD][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)


def grouped(mark: str) -> str:
    """Return the pattern of a whole number with ``mark`` between its thousands."""
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def group_separator(spaces: bool) -> str:
    """Return the pattern of what can only group thousands: a no-break or thin space, an apostrophe, and perhaps a
    space.
    """
    return "[\u00a0\u202f\u2009'’" + (" ]" if spaces else "]")


def separated(spaces: bool) -> str:
    """Return the pattern of a number whose thousands are grouped by ``group_separator``."""
    return rf"^[-+−]?\d{{1,3}}(?:{group_separator(spaces)}\d{{3}})+(?:[.,]\d*)?$"


def may_have_spaces(delimiter: str) -> bool:
    """Tell whether a plain space within a cell may group thousands. Beside commas it may well separate numbers."""
    return delimiter not in ", "


def ungrouped(cell: str, spaces: bool) -> str:
    """Turn such as 1 340,25 into 1340,25, and leave any other cell as it is."""
    return re.sub(group_separator(spaces), "", cell) if re.match(separated(spaces), cell) else cell


def split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"[ \t\r\n\f\v]+", " ", line.strip()) if delimiter == " " else line.replace("\n", " ")
    if '"' not in line:
        cells = line.split(delimiter) if line else []
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    if re.search(group_separator(may_have_spaces(delimiter)) + r"\d{3}", line):
        return [ungrouped(cell.strip(), may_have_spaces(delimiter)) for cell in cells]
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and not (cell.count(".") == 2 and is_date(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_angle(cell)
