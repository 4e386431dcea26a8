"""Tell a file's format from its contents, whatever its name says."""

import re

from dtl_dist.errors import InputError, blaming
from dtl_dist.io.reading.clouds import meshes, ply, pts
from dtl_dist.io.reading.datasets.npy import open_npy
from dtl_dist.io.reading.datasets.opening import is_dataset, magic_of
from dtl_dist.io.reading.exports import comsol, geosoft, gslib, pnezd, tecplot
from dtl_dist.io.reading.rasters import esri
from dtl_dist.io.reading.table import ReadOptions, Table
from dtl_dist.io.reading.text.dialect import find_dialect
from dtl_dist.io.reading.text.file import read_head
from dtl_dist.io.reading.text.table import SheetTable, TextTable
from dtl_dist.io.reading.vectors.opening import is_vector

# Each gives None for a file that is not its own. Those with the surest signature come first.
_SPECIAL_TEXTS = (
    ply.open_ascii,
    meshes.open_mesh,
    esri.open_grid,
    tecplot.open_zones,
    comsol.open_export,
    gslib.open_table,
    geosoft.open_lines,
    pts.open_scans,
    pnezd.open_points,
)


# Formats that are not read, by their first bytes: what each is, and what to save it as.
_REFUSED = {
    rb"\s*\d+\s+\d+[ \t\r]*\n( *\S+( +\S+){2}[ \r]*\n){4}( *\S+( +\S+){3}[ \r]*\n){4}": ("a PTX scan", "LAS or PTS"),
    rb"ASTM-E57": ("an E57 scan", "LAS"),
    rb"# \.PCD": ("a PCD point cloud", "PLY"),
    rb"DSAA\s|DSBB|DSRB": ("a Surfer grid", "GeoTIFF"),
    rb"GRIB.{3}[\x01\x02]": ("a GRIB file", "NetCDF"),
    rb"fgb\x03": ("a FlatGeobuf layer", "a GeoPackage"),
    rb"\xd0\xcf\x11\xe0": ("an xls workbook", "xlsx"),
}
_MAGIC_BYTES = 2048  # which hold the header of a PTX scan


def _open_text(path: str, options: ReadOptions) -> Table:
    head = read_head(path, options)
    if head.file.sheet is not None:
        return SheetTable(head.file, find_dialect(head.text, head.options, path, is_plain=True))
    _refuse_known(path, head.text[:_MAGIC_BYTES].encode())  # it may have been compressed
    for open_format in _SPECIAL_TEXTS:
        table = open_format(head)
        if table is not None:
            return table
    return TextTable(head.file, find_dialect(head.text, head.options, path))


def _refuse_known(path: str, start: bytes) -> None:
    for signature, (name, better) in _REFUSED.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{path} is {name}, which is not read; save it as {better}")


def open_table(path: str, options: ReadOptions) -> Table:
    """Open a file with the reader for its contents.

    Readers with a heavy library are imported when a file needs them.
    """
    with blaming(path):
        magic = magic_of(path)
        if magic is not None and magic.startswith(b"LASF"):
            from dtl_dist.io.reading.clouds.lidar import LidarTable

            return LidarTable(path, options)
        if options.classes is not None:
            raise InputError(f"--classes picks lidar points, but {path} is not a LAS or LAZ file")
        if options.returns is not None:
            raise InputError(f"--returns picks lidar points, but {path} is not a LAS or LAZ file")
        if magic is None or is_dataset(magic):
            from dtl_dist.io.reading.datasets.variables import DatasetTable, open_zarr

            return open_zarr(path) if magic is None else DatasetTable(path, magic)
        if magic.startswith(b"PAR1"):
            from dtl_dist.io.reading.datasets.parquet import ParquetTable

            return ParquetTable(path)
        if magic.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
            from dtl_dist.io.reading.rasters.geotiff import RasterTable

            return RasterTable(path)
        if is_vector(path, magic):
            from dtl_dist.io.reading.vectors.layers import LayerTable

            return LayerTable(path, options)
        if magic.startswith(b"\x93NUMPY"):
            return open_npy(path)
        _refuse_known(path, magic)
        return ply.open_binary(path, magic) or _open_text(path, options)
