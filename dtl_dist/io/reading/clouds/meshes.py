"""Wavefront OBJ, whose vertices are read, and other mesh formats, whose faces must not pass for points."""

import re
from collections.abc import Iterator
from dataclasses import replace

from dtl_dist.errors import InputError
from dtl_dist.io.reading.text.dialect import find_dialect
from dtl_dist.io.reading.text.file import Block, Head, Span
from dtl_dist.io.reading.text.table import TextTable, blanked

_KEYWORD = r"(?:v[tnp]|[fglops]|mtllib|usemtl)"
_OTHER_RECORDS = re.compile(rf"^[ \t]*(?:#.*|{_KEYWORD}(?:[ \t].*)?)$", re.MULTILINE)
_VERTEX = re.compile(r"v(\s+[-+.\d]\S*){3,}")
_NAMES = {4: "kind x y z", 5: "kind x y z w", 7: "kind x y z red green blue"}
_SIGNATURES = {
    "OFF": r"(ST)?C?N?OFF\s+\d+ ",
    "STL": r"solid\b.*\s+facet normal",
    "VTK": r"# vtk DataFile",
    "Gmsh": r"\$MeshFormat",
    "2DM": r"MESH2D\b",
    "GMS TIN": r"TIN\s+BEGT",
    "GOCAD": r"GOCAD (TSurf|TSolid)",
    "Medit": r"MeshVersionFormatted",
}


class ObjTable(TextTable):
    def blocks(self, span: Span | None) -> Iterator[Block]:
        return (blanked(block, _OTHER_RECORDS) for block in super().blocks(span))

    def plain_columns(self) -> list[int]:
        return [1, 2, 3]


def open_mesh(head: Head) -> ObjTable | None:
    """Open an OBJ file, refuse the other formats of meshes, or return None for any other file."""
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head.text.lstrip()):
            raise InputError(
                f"{head.file.path} is a mesh in the {name} format; save it as PLY or OBJ to fit its vertices"
            )
    others = [line for line in head.filled if not _OTHER_RECORDS.fullmatch(line)]
    vertices = [line for line in others if _VERTEX.fullmatch(line)]
    if not vertices or 2 * len(vertices) <= len(others):
        return None
    dialect = find_dialect(_OTHER_RECORDS.sub("", head.text), head.options, head.file.path)
    names = dialect.names or _NAMES.get(len(dialect.numeric), "").split() or None
    return ObjTable(head.file, replace(dialect, names=names), keeps_numbers=True)
