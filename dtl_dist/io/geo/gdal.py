"""Open a file with GDAL, here or behind a URL. Remote bytes come through fsspec, as all do."""

from __future__ import annotations

import html
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import TYPE_CHECKING

from dtl_dist.errors import blaming, require
from dtl_dist.store.location import Location, file_system

if TYPE_CHECKING:
    from rasterio import DatasetReader


_VRT_HEAD = 1024  # bytes, in which GDAL looks for the root element


def _whole(path: str, mode: str = "rb") -> BytesIO:
    """Rasterio's opener for a web server that answers no ranges."""
    if not Location(path).is_on_the_web:  # rasterio tries an opener on a made-up name
        raise FileNotFoundError(path)
    return BytesIO(Location(path).read())


@contextmanager
def opened(path: str) -> Iterator[DatasetReader]:
    """Open a raster, and blame it for whatever GDAL raises."""
    rasterio = require("rasterio", "geotiff")
    fs, inner = (None, path) if Location(path).is_local else file_system(path)
    with blaming(path), rasterio.open(inner, opener=_whole if Location(path).ignores_ranges() else fs) as raster:
        yield raster


def gdal_files(path: str) -> list[str]:
    """List the files that GDAL reads for a local raster, such as its header."""
    with warnings.catch_warnings(action="ignore"), opened(path) as raster:
        return list(raster.files)


def vrt_sources(path: str, seen: tuple[str, ...] = ()) -> list[str]:
    """List the files that a VRT refers to, and theirs in turn. GDAL lists only plain local ones."""
    location = Location(path)
    if path in seen or not location.is_file() or b"<VRTDataset" not in location.read(0, _VRT_HEAD):
        return []
    found = []
    for flags, name in re.findall(
        r"<Source(?:Filename|Dataset)([^>]*)>([^<]+)<", location.read().decode(errors="replace")
    ):
        name = html.unescape(name)
        name = quoted[1] if (quoted := re.fullmatch(r'\w+:"?([^":]+)"?:.*', name)) else name  # a variable of a file
        is_relative = re.search(r"""relativeToVRT=["']1""", flags, re.IGNORECASE)
        source = Location(f"{os.path.dirname(path)}/{name}" if is_relative else name)
        if (is_relative or source.is_local) and source.exists():
            found += [source.url, *vrt_sources(source.url, (*seen, path))]
    return list(dict.fromkeys(found))
