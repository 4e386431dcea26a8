"""GSLIB and Geo-EAS: a title, the number of columns, and a line with the name of each."""

import re

from dtl_dist.io.reading.text.dialect import dialect_under
from dtl_dist.io.reading.text.file import Head
from dtl_dist.io.reading.text.table import TextTable
from dtl_dist.io.reading.text.words import is_number

_COUNT = re.compile(r"\s*(\d{1,4})(?:[\s,;]+[-+.\deE]+)*[\s,;]*")  # a grid's size and origin may follow


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;]+", line)


def open_table(head: Head) -> TextTable | None:
    # The title may be blank, and comments or blank lines may have been put above it.
    first = next((i for i, line in enumerate(head.lines[:20]) if _COUNT.fullmatch(line)), None)
    if first is None:
        return None
    count = int(_words(head.lines[first])[0])
    below = [(i, line.strip(" \t,;")) for i, line in enumerate(head.lines) if i > first and _words(line)]
    if not 2 <= count < len(below):
        return None
    names = [line for _, line in below[:count]]
    if any(is_number(_words(name)[0]) for name in names) or sum(map(is_number, _words(below[count][1]))) < 2:
        return None
    if len(_words(names[-1])) == len(_words(below[count][1])) != count:
        return None  # a count of rows, some titles and an ordinary header
    dialect = dialect_under(names, head.lines, below[count - 1][0] + 1, head.options, head.file.path)
    return TextTable(head.file, dialect, keeps_numbers=True)
