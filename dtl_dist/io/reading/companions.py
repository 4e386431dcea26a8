"""The files that a reader opens beside the one that it is given."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress

from dtl_dist.errors import InputError
from dtl_dist.io.geo.gdal import gdal_files
from dtl_dist.store.location import Location

# In place of the file's suffix: a shapefile's parts, a system, and the world files and headers that place a raster.
_OF_THE_STEM = (".shx", ".dbf", ".prj", ".cpg", ".tfw", ".tifw", ".tiffw", ".wld", ".tab", ".hdr", ".aux")
_OF_THE_NAME = (".aux.xml", ".msk", "-wal")  # after it: GDAL's own notes and mask, and SQLite's latest edits
_READ_BY_GDAL = (".vrt", ".img", ".png", ".jpg", ".jp2", ".bil", ".flt")  # which lists what else it reads for them


def _beside(path: str, listed: dict[Location, dict[str, str]]) -> list[str]:
    location = Location(path)
    name = os.path.basename(path)
    stem = os.path.splitext(name)[0]
    wanted = [stem + each for each in _OF_THE_STEM] + [name + each for each in _OF_THE_NAME]
    folder = Location(location.beside(lambda _: "").url.rstrip("/") or "/")
    if location.is_on_the_web:  # which may list no folders
        there = folder.map(lambda each: (folder / each).is_file(), wanted)
        return [(folder / each).url for each, is_there in zip(wanted, there, strict=True) if is_there]
    if folder not in listed:
        listed[folder] = {each.lower(): each for each in folder.names()}
    names = [listed[folder][each.lower()] for each in wanted if each.lower() in listed[folder]]
    return [(folder / each).url for each in names if each != name]


def _by_gdal(path: str) -> list[str]:
    found: list[str] = []
    if path.lower().endswith(_READ_BY_GDAL):
        with suppress(InputError):  # which the reader will raise
            found = [each for each in gdal_files(path) if each != path and os.path.isfile(each)]
    return found + [deeper for each in found if each.lower().endswith(".vrt") for deeper in _by_gdal(each)]


def companions(paths: Sequence[str]) -> list[str]:
    """List the other files that have a say in what is read from these."""
    listed: dict[Location, dict[str, str]] = {}
    named = [each for path in paths for each in _by_gdal(path)]
    return named + [each for path in [*paths, *named] for each in _beside(path, listed)]
