"""The coordinate system in a ``.prj`` file beside the data."""

import os

from dtl_dist.io.geo.axes import Georeference
from dtl_dist.store.location import Location

_MOST_BYTES = 1 << 16


def of_prj(path: str) -> Georeference:
    stem = os.path.splitext(path)[0]
    for sidecar in (Location(f"{stem}.prj"), Location(f"{stem}.PRJ")):
        if sidecar.is_file():
            from dtl_dist.io.geo.geokeys import of_wkt

            return of_wkt(sidecar.read(0, _MOST_BYTES).decode("utf-8-sig", "replace").strip(), f"the WKT in {sidecar}")
    return Georeference()
