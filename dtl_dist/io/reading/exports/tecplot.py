"""Tecplot's text format: the nodes of each zone, packed by point or by block. Connectivity is passed over."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from dtl_dist.errors import InputError, TooLargeError
from dtl_dist.io.reading.table import Chunk, Table
from dtl_dist.io.reading.text.file import Block, Head, TextFile
from dtl_dist.io.reading.text.stream import numbers_in
from dtl_dist.numerics.jit.compiled import Array

_FLAGS = re.IGNORECASE | re.MULTILINE
_HEADER_LINE = re.compile(r"^[ \t]*(?!(?:nan|inf)\b)[a-z\"(].*$", _FLAGS)
_COMMENT = re.compile(r"^[ \t]*#.*$", _FLAGS)
_RECORD = re.compile(r"\b(ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA|TITLE|FILETYPE)\b", _FLAGS)
_QUOTED = re.compile(r'"((?:[^"\\\n]|\\.)*)"')
_REPEAT = re.compile(r"(\d+)\*(\S+)")  # "37*0.5"
_MOST_REPEATED = 1 << 25  # values in a block of text
_UNSUPPORTED = re.compile(r"CELLCENTERED|VARSHARELIST|PASSIVEVARLIST|\bD\s*=\s*\(", _FLAGS)
_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}


def _masked(header: str) -> str:
    """Return the header with blanks for its quoted text, which may hold any word."""
    return _QUOTED.sub(lambda match: " " * len(match[0]), header)


@dataclass
class _Zone:
    where: str
    width: int
    nodes: int | None = None  # None if the zone does not say
    by_block: bool = False
    connectivity: int | None = 0  # how many numbers follow the nodes; None if that is not known
    seen: int = 0  # numbers so far
    waiting: list[Array] = field(default_factory=list)

    def take(self, values: Array) -> Array:
        """The (rows, variables) that these values complete."""
        wanted = len(values) if self.nodes is None else max(self.nodes * self.width - self.seen, 0)
        self.seen += len(values)
        self.waiting.append(values[:wanted])
        if self.by_block and self.seen < (self.nodes or 0) * self.width:
            return np.empty((0, self.width))
        held = np.concatenate(self.waiting)
        whole = len(held) // self.width * self.width
        self.waiting = [held[whole:]]
        return held[:whole].reshape(self.width, -1).T if self.by_block else held[:whole].reshape(-1, self.width)

    def close(self) -> None:
        nodes = -(-self.seen // self.width) if self.nodes is None else self.nodes
        promised = nodes * self.width + (self.connectivity or 0)
        if self.seen < promised or (self.seen > promised and self.connectivity is not None):
            raise InputError(f"{self.where}: this zone should have {promised:,} numbers, but has {self.seen:,}")


def _zone_of(header: str, width: int, where: str) -> _Zone:
    if found := _UNSUPPORTED.search(header):
        raise InputError(f"{where}: {found[0]} is not supported; export every variable at the nodes of each zone")
    keys = {key.upper(): value.upper() for key, value in re.findall(r"(\w+)\s*=[ \t]*(\w+)", header)}
    packing = keys.get("DATAPACKING", keys.get("F", ""))
    # The format's default has changed with its versions: the newer keywords come with blocks.
    zone = _Zone(where, width, by_block="BLOCK" in packing or (not packing and "ZONETYPE" in keys))
    if "N" in keys or "NODES" in keys:
        zone.nodes = int(keys.get("N") or keys["NODES"])
        corners = _CORNERS.get(keys.get("ZONETYPE", keys.get("ET", "")).removeprefix("FE"))
        elements = keys.get("E") or keys.get("ELEMENTS")
        is_plain = not {"CONNECTIVITYSHAREZONE", "FACENEIGHBORCONNECTIONS"} & keys.keys()
        zone.connectivity = corners * int(elements) if corners and elements and is_plain else None
    elif keys.keys() & set("IJK"):
        zone.nodes = math.prod(int(keys.get(axis, 1)) for axis in "IJK")
    elif zone.by_block or packing.startswith("FE") or keys.get("ZONETYPE", "").startswith("FE"):
        raise InputError(f"{where}: this zone does not say how many nodes it has")
    return zone


class TecplotTable(Table):
    def __init__(self, file: TextFile, names: list[str]) -> None:
        super().__init__(file.path, names, keeps_numbers=True)
        self._file = file

    @property
    def odd_header(self) -> bool:
        return self._file.is_legacy and not "".join(self.names).isascii()

    def pieces(self, columns: list[int]) -> list[None]:
        return [None]

    def _sections(self) -> Iterator[tuple[list[Block], Block]]:
        """Each run of numbers, with the lines of header between it and the run before."""
        header: list[Block] = []
        for block in self._file.blocks(None):
            text = _COMMENT.sub("", block.text)
            line = block.first_line
            start = 0
            for match in [*_HEADER_LINE.finditer(text), None]:
                numbers = text[start : match.start() if match else None]
                if numbers.strip():
                    yield header, Block(numbers, line)
                    header = []
                line += numbers.count("\n")
                if match:
                    header.append(Block(match[0], line))
                    start = match.end()
        yield header, Block("", 0)

    def _numbers(self, block: Block, zone: _Zone) -> Array:
        text = block.text.replace(",", " ")
        if "*" in text:
            if sum(int(count) for count, _ in _REPEAT.findall(text)) > _MOST_REPEATED:
                raise TooLargeError(f"{zone.where}: this zone repeats more than {_MOST_REPEATED:,} values at once")
            text = _REPEAT.sub(lambda match: f"{match[2]} " * int(match[1]), text)
        if zone.nodes is None:  # with no count to check, each line must be a row
            for number, line in enumerate(text.split("\n")):
                if len(line.split()) not in (0, zone.width):
                    where = self._file.where(block, number)
                    raise InputError(f"{where}: found {len(line.split())} cells where the table has {zone.width}")
        return numbers_in(replace(block, text=text), self._file)

    def _next_zone(self, header: list[Block], is_first: bool) -> _Zone | None:
        """The zone that these lines open, or None if the numbers after them belong to a drawing."""
        text = _masked("\n".join(line.text for line in header))
        records = [found for found in _RECORD.finditer(text) if found[0].upper() in ("ZONE", "GEOMETRY", "TEXT")]
        where = self._file.where(header[text.count("\n", 0, records[-1].start()) if records else 0], 0)
        if records:
            last = records[-1]
            return _zone_of(text[last.end() :], len(self.names), where) if last[0].upper() == "ZONE" else None
        if is_first:
            return _Zone(where, len(self.names))
        raise InputError(f"{where}: {header[0].text.strip()[:40]!r} is neither a number nor a Tecplot record")

    def read(self, piece: None, columns: list[int]) -> Iterator[Chunk]:
        zone = None
        first = 0
        for header, numbers in self._sections():
            if header:
                following = self._next_zone(header, is_first=zone is None and not first)
                if zone is not None:
                    zone.close()
                zone = following
            if zone is not None:
                rows = zone.take(self._numbers(numbers, zone))
                if len(rows):
                    yield Chunk({i: pa.array(np.ascontiguousarray(rows[:, i])) for i in columns}, self, first)
                first += len(rows)
        if zone is not None:
            zone.close()


def open_zones(head: Head) -> TecplotTable | None:
    lines = []
    for line in head.filled:
        if not (_HEADER_LINE.match(line) or _COMMENT.match(line)):
            break
        lines.append(_COMMENT.sub("", line))
    header = "\n".join(lines)
    masked = _masked(header)
    variables = re.search(r"\bVARIABLES\s*=", masked, _FLAGS)
    if variables is None:
        if re.search(r"^ZONE\b.*\b(N|NODES|I)\s*=", masked, _FLAGS) and re.search(
            r"[=\s](FE\w+|BLOCK)", masked, _FLAGS
        ):
            raise InputError(f"{head.file.path} is a Tecplot file with no VARIABLES line; add one")
        return None
    end = _RECORD.search(masked, variables.end())
    listed = header[variables.end() : end.start() if end else None]
    names = [quoted or bare.strip("'") for quoted, bare in re.findall(rf'{_QUOTED.pattern}|([^\s,"]+)', listed)]
    return TecplotTable(head.file, [name.strip() for name in names]) if names else None
