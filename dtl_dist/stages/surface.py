"""Pickles of version 1 name the classes here. Each only takes its old attributes, and gives them as plain data.

They also name ``Location``, ``StoredTiles``, ``WorkTiles``, ``MemorySpace``, ``Layout``, ``Tiling`` and
``interpolate._Values``, which must stay where they are.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dtl_dist.model.pickles import Pickled, from_plain
from dtl_dist.store.model import StoredTiles
from dtl_dist.store.tiles import WorkTiles
from dtl_dist.store.transaction import Record


class _Cache:
    def __init__(self, _limit: float) -> None:
        pass


class Surface:
    tiles: StoredTiles | WorkTiles
    header: Record

    def to_plain(self) -> Pickled:
        """Turn the old attributes into what a pickle holds today."""
        if isinstance(self.tiles, StoredTiles):
            return Pickled(version=1, header=self.tiles.header, store=self.tiles.location.url, tiles=[])
        bundles = vars(self.tiles.space)["bundles"]
        tiles = []
        for tile in self.tiles.layout.tiles:
            keys = [f"level0/{kind}/{tile}" for kind in ("sites", "mesh", "psi", "observed", "halo_psi")]
            tiles.append({name: array for key in keys if key in bundles for name, array in bundles[key][0].items()})
        return Pickled(version=1, header=self.header | {"layout": self.tiles.layout.record()}, store=None, tiles=tiles)


def interpolator_state(old: dict[str, Any]) -> dict[str, object]:
    """Make a linear interpolator's state from the model that it held. The same sites give the same mesh again."""
    model = from_plain(old["_surface"].to_plain())
    points, values = (np.concatenate([model.tiles.read(n, t) for t in model.layout.tiles]) for n in ("points", "psi"))
    if old["_values"].is_complex:
        real, imaginary = np.hsplit(values, 2)
        values = real + 1j * imaginary
    arguments = {
        "points": points,
        "values": values.reshape(len(points), *old["_values"].shape),
        "fill_value": old["fill_value"],
        "rescale": model.header.settings.rescale,
    }
    return {"arguments": arguments, "units": {}}
