"""Points in a GeoPackage, a shapefile or GeoJSON. The geometry gives the columns x, y and z."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from dtl_dist.errors import require
from dtl_dist.io import table
from dtl_dist.io.formats import geometry
from dtl_dist.io.geo.axes import Georeference
from dtl_dist.io.geo.gdal import on_this_machine, only_layer
from dtl_dist.io.geo.geokeys import of_wkt
from dtl_dist.io.table import Chunk, Geometries, Table, fold, row_pieces
from dtl_dist.io.times import unit_of_type
from dtl_dist.store.location import Location

_ROWS_PEEKED = 64


class LayerTable(Table):
    def __init__(self, path: str) -> None:
        pyogrio = require("pyogrio", "vector")
        with on_this_machine(path) as local:
            self._layer = only_layer(local, path, "Point")
            info = pyogrio.read_info(local, layer=self._layer, force_feature_count=True)
            meta, first = pyogrio.read_arrow(local, layer=self._layer, max_features=_ROWS_PEEKED)
        self._rows = info["features"]
        self._can_split = Location(path).is_local and not info["driver"].startswith("GeoJSON")
        self._crs = info["crs"]
        self._geometry = meta["geometry_name"] or "wkb_geometry"
        self._fields = [name for name in first.column_names if name != self._geometry]
        self._types = [first[name].type for name in self._fields]
        is_high = info["geometry_type"].endswith("Z") or geometry.has_heights(
            first[self._geometry].combine_chunks(), path
        )
        self._axes = list(geometry.AXES[: 3 if is_high else 2])
        taken = {*self._axes, "geometry"}
        fields = [f"{name}_attribute" if fold(name) in taken else name for name in self._fields]
        super().__init__(path, [*self._axes, *fields, "geometry"])

    def plain_columns(self) -> list[int]:
        return list(range(len(self.names) - 1))

    def default_features(self, taken: list[int]) -> list[int]:
        return [0, 1]

    def unit(self, column: int) -> str | None:
        types = dict(enumerate(self._types, len(self._axes)))
        return (unit_of_type(types[column]) if column in types else None) or super().unit(column)

    def georeference(self, features: list[int], targets: list[int]) -> Georeference:
        by_name = super().georeference(features, targets)
        if self._crs is None or not {0, 1} <= set(features):
            return by_name
        return replace(of_wkt(self._crs, "the CRS of its layer"), axes=by_name.axes)

    def geometries(self) -> Geometries | None:
        from pyproj import CRS

        crs = None if self._crs is None else CRS(self._crs).to_json_dict()
        return Geometries("geometry", {"geometry": {"encoding": "WKB", "geometry_types": [], "crs": crs}})

    def pieces(self, columns: list[int]) -> list[tuple[int, int]]:
        return row_pieces(self._rows) if self._can_split else [(0, self._rows)]

    def read(self, piece: tuple[int, int], columns: list[int]) -> Iterator[Chunk]:
        first, stop = piece
        options = {"layer": self._layer, "skip_features": first, "batch_size": max(1, table.CHUNK_ROWS // 4)}
        with (
            on_this_machine(self.path) as local,
            require("pyogrio", "vector").open_arrow(local, use_pyarrow=True, **options) as (_, reader),
        ):
            for batch in reader:
                batch = batch.slice(0, stop - first)
                shapes = geometry.plain(batch[self._geometry]).cast(pa.binary())
                coordinates = geometry.coordinates_of(shapes, self.path, first)
                cells = [*(coordinates[axis] for axis in self._axes), *(batch[name] for name in self._fields), shapes]
                yield Chunk({i: cells[i] for i in columns}, self, first)
                first += len(batch)
                if first >= stop:
                    return
