"""Writes LAS and LAZ files with GeoTIFF keys, WKT, flags or chunks of chosen sizes."""

import io
import struct

import laspy
import lazrs
import numpy as np
from pyproj import CRS


def cloud_of(xyz, keys=None, doubles=(), wkt=None, point_format=None, **fields):
    """``keys`` maps a GeoTIFF key to its code, or to a float that goes among the doubles."""
    header = laspy.LasHeader(point_format=point_format or (1 if wkt is None else 6))
    header.scales = [0.001] * 3
    header.offsets = np.floor(np.min(xyz, axis=0))
    if keys:
        doubles = [value for value in keys.values() if isinstance(value, float)]
        entries = [
            (key, 34736, 1, doubles.index(value)) if isinstance(value, float) else (key, 0, 1, value)
            for key, value in keys.items()
        ]
        directory = np.array([(1, 1, 0, len(entries)), *entries], "<u2").tobytes()
        header.vlrs.append(laspy.VLR("LASF_Projection", 34735, record_data=directory))
        if doubles:
            header.vlrs.append(laspy.VLR("LASF_Projection", 34736, record_data=np.array(doubles).tobytes()))
    if wkt is not None:
        text = CRS(wkt).to_wkt("WKT1_GDAL") if wkt.startswith("EPSG") else wkt
        header.vlrs.append(laspy.VLR("LASF_Projection", 2112, record_data=text.encode() + b"\0"))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = np.transpose(xyz)
    for name, values in fields.items():
        cloud[name] = values
    return cloud


def write_variable_chunks(path, cloud, sizes):
    """As COPC writers do: the LASzip record gives no chunk size, and the table has the count of each."""
    fixed = io.BytesIO()
    cloud.write(fixed, do_compress=True)
    start = struct.unpack_from("<I", fixed.getvalue(), 96)[0]
    kind = cloud.point_format
    usual = lazrs.LazVlr.new_for_compression(kind.id, kind.num_extra_bytes)
    variable = lazrs.LazVlr.new_for_compression(kind.id, kind.num_extra_bytes, True)
    with open(path, "w+b") as file:
        file.write(fixed.getvalue()[:start].replace(bytes(usual.record_data()), bytes(variable.record_data())))
        compressor = lazrs.ParLasZipCompressor(file, variable)
        compressor.compress_chunks([part.tobytes() for part in np.split(cloud.points.array, np.cumsum(sizes)[:-1])])
        compressor.done()
    return path
