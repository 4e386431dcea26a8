"""What the cells of a line are, and which of them are numbers."""

import csv
import re

from dtl_dist.io.text.angles import is_angle

EMPTY = ("", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>")
COMMENT = r"[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|//|%|>)"  # but not a spreadsheet's error, such as #DIV/0!
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*\d|\d|\d*[.,]\d+|\d+\.)([eEdD][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)


def grouped(mark: str) -> str:
    """The pattern of a whole number with ``mark`` between its thousands."""
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line.replace("\n", " ")
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)] if line else []
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_angle(cell)
