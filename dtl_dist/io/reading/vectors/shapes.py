"""All the geometries of a layer or a GeoParquet file, as Shapely holds them."""

import json

from dtl_dist.errors import InputError, blaming, require
from dtl_dist.io.geo.geokeys import of_wkt
from dtl_dist.io.reading.vectors import geometry
from dtl_dist.io.reading.vectors.opening import choose_layer, on_this_machine
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.store.location import Location


def is_geoparquet(path: str) -> bool:
    return Location(path).is_file() and Location(path).read(0, 4) == b"PAR1"


def _of_parquet(path: str) -> tuple[Array, str | None]:
    import pyarrow.parquet as pq

    with Location(path).open() as file:
        parquet = pq.ParquetFile(file)
        geo = json.loads((parquet.metadata.metadata or {}).get(b"geo", "{}"))
        if "primary_column" not in geo:
            raise InputError(f"{path} is not GeoParquet: it names no column of geometries")
        cells = parquet.read([geo["primary_column"]]).column(0).combine_chunks()
    facts = geo["columns"][geo["primary_column"]]
    stated = facts.get("crs", "OGC:CRS84")
    return geometry.shapes_of(cells, facts["encoding"]), json.dumps(stated) if isinstance(stated, dict) else stated


def _of_layer(path: str, layer: str | None, kind: str, flag: str) -> tuple[Array, str | None]:
    with on_this_machine(path) as local:
        name = choose_layer(local, path, layer, [kind], flag)
        facts, _, cells, _ = require("pyogrio.raw", "vector").read(local, layer=name, columns=[])
    return require("shapely", "vector").from_wkb(cells), facts["crs"]


def read_shapes(path: str, layer: str | None, kind: str, flag: str) -> tuple[Array, str | None]:
    """Read the geometries, and the WKT of their system if one is stated.

    Without a ``layer``, the one of this ``kind`` is taken, such as "Polygon". Messages name ``flag`` for the choice.
    """
    if not Location(path).exists():
        raise InputError(f"{path} does not exist")
    with blaming(path):
        is_parquet = is_geoparquet(path)
        if is_parquet and layer is not None:
            raise InputError(f"{flag} names a layer, but {path} is GeoParquet, which has none")
        shapes, stated = _of_parquet(path) if is_parquet else _of_layer(path, layer, kind, flag)
    if stated is None:
        return shapes, None
    reference = of_wkt(stated, "its CRS")
    if reference.problem:
        raise InputError(f"{path}: {reference.problem}")
    return shapes, reference.crs
