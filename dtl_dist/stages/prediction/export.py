"""A mesh as a VTU or PLY file. meshio needs all of it in this process's memory."""

import numpy as np

from dtl_dist.errors import InputError, TooLargeError, require
from dtl_dist.io.writing.output import draft_of, refuse_existing, suffix_of
from dtl_dist.model.tiled import TiledModel
from dtl_dist.runtime.runner import Runner
from dtl_dist.store.location import Location

_CELLS = {1: "line", 2: "triangle", 3: "tetra"}


def export_mesh(model: TiledModel, output: Location, overwrite: bool) -> None:
    """Write the mesh as VTU or PLY. A 2-D regressor of one field becomes a surface, with Ψ as its height."""
    model.header.require_mesh("export")
    layout = model.layout
    header = model.header
    suffix = suffix_of(output)
    if layout.p not in {".vtu": (1, 2, 3), ".ply": (2,)}.get(suffix, ()):
        raise InputError(f"cannot export a {layout.p}-D mesh to {output}: .vtu holds 1-D to 3-D, and .ply holds 2-D")
    if 40 * (layout.p + 1) * layout.total("simplex") > Runner().memory().total:
        raise TooLargeError(
            f"{layout.total('simplex'):,} simplices do not fit in memory; read the store with Zarr instead"
        )
    refuse_existing(output, overwrite)
    meshio = require("meshio", "mesh")

    def whole(name: str) -> np.ndarray:
        return np.concatenate([model.tiles.read(name, tile) for tile in layout.tiles])

    points = np.pad(whole("points"), ((0, 0), (0, 3 - layout.p)))
    fields = {}
    if header.fit.fields:
        psi = whole("psi")
        fields = {"psi" if psi.shape[1] == 1 else f"psi_{i}": column.copy() for i, column in enumerate(psi.T)}
        if header.kind == "regressor" and psi.shape[1] == 1 and layout.p < 3:
            points[:, layout.p] = psi[:, 0]
    simplices = whole("simplices")
    cells = [(_CELLS[layout.p], simplices)]
    if header.breaklines and suffix == ".vtu":  # PLY has faces only
        cells.append(("line", whole("line_edges")))

    def is_whole() -> bool:
        # meshio.read would exit the process on a broken file.
        found = getattr(meshio, suffix[1:]).read(draft.path)
        return np.array_equal(found.points, points) and np.array_equal(found.cells[0].data, simplices)

    with draft_of(output) as draft:
        meshio.Mesh(points, cells, fields).write(draft.path)
        draft.is_whole = is_whole
