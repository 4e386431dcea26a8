"""Among the first lines of a table, tell the titles, the column names and the first row apart."""

import re
from itertools import pairwise

from dtl_dist.errors import InputError
from dtl_dist.io.reading.table import ReadOptions, fold
from dtl_dist.io.reading.text.words import COMMENT, EMPTY, is_value, split
from dtl_dist.io.reading.times import is_date

_PLAIN = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_MOST_COMPARED = 12  # words of a line, and columns


def _is_row(cells: list[str], numeric: list[bool], after_header: bool, missing: set[str]) -> bool:
    """Tell whether a line is data. One with a blank or a slip in it is, to be counted or reported. A title or a count
    of rows is not.
    """
    if not any(numeric):  # a table of dates
        return len(cells) == len(numeric) and any(map(is_date, cells))
    pairs = zip(cells, numeric, strict=False)
    counted = [cell for cell, is_numeric in pairs if is_numeric and fold(cell) not in missing]
    numbers = sum(map(is_value, counted))
    words = len(counted) - numbers
    if len(cells) != len(numeric):
        return not words and numbers > (not after_header)
    if not words:
        return bool(numbers) or (any(cells) and after_header)
    return numbers > 0 if after_header else numbers >= max(words, 2)


def _loose_numbers(line: str) -> list[str | None]:
    """The number that each word of a line starts with, whatever separates them."""
    has_decimal_commas = "." not in line and re.search(r"\d[;\t |]", line)
    words = re.split(r"[\s;|]+" if has_decimal_commas else r"[\s;|,]+", line.strip())
    starts = [re.match(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?(?![-/:.,\d])", word.strip('"')) for word in words]
    return [start[0] if start else None for start in starts]


def _belongs(cell: str | None, column: list[str]) -> bool:
    """Whether a number has the size and the form of those in a column."""
    plain = [each for each in column[-200:] if _PLAIN.fullmatch(each)]
    if cell is None or not plain:
        return False
    values = [float(each.replace(",", ".")) for each in plain]
    span = max(values) - min(values)
    is_near = min(values) - span <= float(cell.replace(",", ".")) <= max(values) + span
    forms = {each.lstrip("+-").isdecimal() for each in plain}
    is_long = len(cell) > 4  # a coordinate that was rounded, rather than a count or a year
    return is_near and (cell.lstrip("+-").isdecimal() in forms or is_long)


def _resembles_the_rows(line: str, columns: list[list[str]]) -> bool:
    """Whether two numbers in a row are like those of two neighbouring columns."""
    pairs = [pair for pair in pairwise(_loose_numbers(line)[:_MOST_COMPARED]) if all(pair)]
    neighbours = list(pairwise(columns[:_MOST_COMPARED]))
    return any(_belongs(a, left) and _belongs(b, right) for a, b in pairs for left, right in neighbours)


def _has_all(cells: list[str], wanted: set[str]) -> bool:
    """A flag splits a name at its commas."""
    return bool(wanted) and wanted <= {fold(part) for cell in cells for part in (cell, *cell.split(","))}


def _two_rows(upper: list[str], lower: list[str]) -> list[str] | None:
    """The names in a header of two rows, where a cell of the upper spans several of the lower. Else None."""
    if len(upper) != len(lower) or not 1 < sum(map(bool, upper)) < len(upper) or any(map(is_value, upper + lower)):
        return None
    names = [below or above for above, below in zip(upper, lower, strict=True)]
    return names if all(names) else None


def find_header(
    records: list[tuple[int, str]], delimiter: str, columns: list[list[str]], numeric: list[bool],
    options: ReadOptions, path: str,
) -> tuple[list[str] | None, int]:  # fmt: skip
    """Return the column names, and the number of lines before the data. ``columns`` has cells of the usual rows."""
    spoilt_row = None
    width = len(numeric)
    wanted = {fold(name) for name in options.wanted if not name.strip().isdecimal()}
    candidates: list[list[str]] = []
    commented: list[list[str]] = []
    start = records[-1][0] + 1
    misfit = None
    missing = {*EMPTY, *map(fold, options.nodata_words)}
    above: list[str] = []
    two_rows = False
    for number, line in records:
        comment = re.match(COMMENT, line)
        cells = split(line[comment.end() :] if comment else line, delimiter)
        if comment and len(cells) != width and len(split(line, delimiter)) == width:
            cells = split(line, delimiter)
        while len(cells) > width and not cells[-1]:
            cells.pop()
        joined = None if comment else _two_rows(above, cells)
        above = [] if comment else cells
        if joined is not None and sum(map(bool, cells)) > 1:
            two_rows = True
            candidates.insert(0, joined)
        named = _has_all(cells, wanted)
        forced = options.header and not candidates and len(cells) == width and not comment
        marked_row = not numeric[0] and len(cells) == width  # as in "#12,1.5,2.5"
        if _is_row(cells, numeric, bool(candidates), missing) and not (named or forced) and (not comment or marked_row):
            start = number
            break
        filled = sum(map(bool, cells))
        if not (comment or named or forced) and _resembles_the_rows(line, columns):
            spoilt_row = spoilt_row or (number, line)
            continue
        if len(cells) == width - 1 and named:  # R leaves out the name of its row names; others, a last empty cell
            cells = ["", *cells] if numeric[-1] else [*cells, ""]
        if len(cells) == width and (2 * filled > width or named):
            if not (candidates or comment or any(map(is_value, cells))):
                spoilt_row = None  # numbers above the header describe the survey
            (commented if comment else candidates).append(cells)
        elif not comment:
            misfit = (number, len(cells)) if filled == len(cells) > 1 and delimiter != " " else None
    if spoilt_row:
        raise InputError(
            f"{path}, line {spoilt_row[0] + 1}: {spoilt_row[1].strip()[:80]!r} looks like a row of data, but does not "
            f"fit the table's {width} columns; mend it or, if it is a title, start it with #"
        )
    if options.header is False:
        return None, start
    if not candidates and misfit and not wanted:
        raise InputError(
            f"{path}, line {misfit[0] + 1}: this looks like a header of {misfit[1]} columns, but the rows have "
            f"{width}; pass --delimiter, or --no-header if it is a title"
        )
    best = [cells for cells in candidates + commented if _has_all(cells, wanted)]
    distinct = [cells for cells in candidates if len(set(cells)) == width]
    distinct = [cells for cells in distinct if all(cells)] if two_rows else distinct
    return next(iter(best or distinct[::-1] or candidates or commented[::-1]), None), start
