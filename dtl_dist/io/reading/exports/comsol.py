"""COMSOL's spreadsheet export: comments start with %, and the last one names the columns, as in "T (K)"."""

import re
from dataclasses import replace
from itertools import takewhile

from dtl_dist.errors import InputError
from dtl_dist.io.reading.text.dialect import find_dialect
from dtl_dist.io.reading.text.file import Head
from dtl_dist.io.reading.text.table import TextTable
from dtl_dist.io.reading.text.words import split

_FACT = re.compile(r"%\s*(Model|Version|Dimension|Nodes|Expressions)[:,;]")
_SECTION = re.compile(r"%\s*(Coordinates|Grid)[\s,;]*")
# An expression, its unit, and the solution that it belongs to: "spf.U (m/s) @ t=0.1, p=2".
_NAME = re.compile(
    r"[^\s,;]+(?: \([^\s]*\))?(?: @ (?:\d+: )?[^\s=]+=[^\s,]+(?: [^\s,=]+(?=,))?(?:, ?[^\s=]+=[^\s,]+)*)?"
)


def _names(line: str, delimiter: str, width: int) -> list[str] | None:
    """Names are padded to a width, so a long one may have only one blank after it."""
    ways = [re.split(r"\s{2,}|\t", line), _NAME.findall(line)]
    if delimiter != " ":
        ways.insert(0, split(line, delimiter))
    return next((names for names in ways if len(names) == width), None)


def open_export(head: Head) -> TextTable | None:
    comments = list(takewhile(lambda line: line.startswith(("%", "#")), head.filled))
    if not any(_FACT.match(line) for line in comments):
        return None
    if any(_SECTION.fullmatch(line) for line in comments):
        raise InputError(f"{head.file.path} is a sectionwise or grid export of COMSOL; export it as a spreadsheet")
    rows = re.sub(r"(?m)^[ \t]*%.*$", "", head.text)
    dialect = find_dialect(rows, head.options, head.file.path)
    last = comments[-1].lstrip("% \t")
    if dialect.names is None and head.options.header is not False and not _FACT.match(comments[-1]):
        dialect = replace(dialect, names=_names(last, dialect.delimiter, len(dialect.numeric)))
    return TextTable(head.file, dialect)
