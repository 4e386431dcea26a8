"""Open a raster of any format, local or remote, as its bands."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass

from dtl_dist.errors import InputError, blaming
from dtl_dist.io.reading.datasets.opening import groups_of, is_dataset, magic_of
from dtl_dist.io.reading.datasets.variables import DatasetTable, open_zarr
from dtl_dist.io.reading.paths import is_zarr_on_the_web
from dtl_dist.io.reading.rasters.band import Band
from dtl_dist.io.reading.rasters.gdal import gdal_bands
from dtl_dist.io.reading.rasters.variables import variable_bands
from dtl_dist.io.reading.table import fold
from dtl_dist.option import split_raster
from dtl_dist.store.location import Location

_MOST_LISTED = 12
_GUESSING = ("netCDF", "Zarr", "HDF5", "HDF5Image")  # drivers of GDAL that go by the order of the dimensions
_IDENTITY = (1, 0, 0, 0, 1, 0)


@dataclass(frozen=True)
class Raster:
    """The bands of a file, and the one that the user named after a colon, if any."""

    path: str
    bands: list[Band]
    named: Band | None

    @property
    def first(self) -> Band:
        """The band that is named, or else the first."""
        return self.named or self.bands[0]

    def find(self, name: str) -> Band | None:
        """Find a band by its name, in any case."""
        alike = [band for band in self.bands if fold(band.name or "") == fold(name)]
        return next((band for band in alike if band.name == name), alike[0] if alike else None)

    def refusal(self, name: str, before: str = "") -> InputError:
        """Make the error for a name that no band has. Its example has this text ``before`` the file."""
        labels = [band.label for band in self.bands]
        listed = ", ".join(labels[:_MOST_LISTED]) + (", ..." if len(labels) > _MOST_LISTED else "")
        example = f"{before}{os.path.basename(self.path)}:{labels[0]}"
        return InputError(f"{self.path} holds {listed}, and nothing named {name!r}; choose as in {example}")


def _of_gdal(path: str, is_a_dataset: bool) -> list[Band]:
    bands = gdal_bands(path)
    is_placed = bands and bands[0].cells.transform != _IDENTITY
    return list(bands) if is_placed and not (is_a_dataset and bands[0].driver in _GUESSING) else []


def _of_netcdf(location: Location, magic: bytes) -> list[Band]:
    bands = variable_bands([DatasetTable(location.url, magic)])
    if not bands and location.is_local:  # GDAL's NetCDF library never returns from a remote file
        with suppress(InputError):
            bands = _of_gdal(location.url, True)  # such as a BAG, which is HDF5
    return bands or variable_bands([DatasetTable(location.url, magic, name) for name in groups_of(location, magic)])


def _bands(location: Location) -> list[Band]:
    magic = magic_of(location.url)
    reason = ": no variable has one coordinate that runs east and one that runs north"
    if magic is None and any((location / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray")):
        table = open_zarr(location.url)
        bands = variable_bands([table]) if isinstance(table, DatasetTable) else []
    elif magic is not None and is_dataset(magic):
        bands = _of_netcdf(location, magic)
    else:
        bands, reason = _of_gdal(location.url, False), ""
    if not bands:
        raise InputError(f"{location} does not say where its cells are{reason}. Put it on a regular grid")
    return bands


def open_raster(given: str | os.PathLike[str]) -> Raster:
    """Open such as ``dem.tif``, ``stack.tif:2`` or ``dem.nc:height``."""
    path, wanted = split_raster(os.fspath(given))
    location = Location.of(path)
    with blaming(location.url):
        if not (is_zarr_on_the_web(location) or location.exists()):
            raise InputError(f"{location} does not exist")
        raster = Raster(location.url, _bands(location), None)
    if wanted is None:
        return raster
    named = raster.find(wanted) or next((band for band in raster.bands if str(band.number) == wanted), None)
    if named is None:
        raise raster.refusal(wanted)
    return Raster(raster.path, raster.bands, named)
