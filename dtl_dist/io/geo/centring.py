"""The stereographic projection that is centred on the data. It takes circles to circles, so it keeps Delaunay's."""

import numpy as np
from pyproj import CRS

from dtl_dist.errors import InputError
from dtl_dist.io.geo.crs import horizontal, with_shift
from dtl_dist.numerics.jit.compiled import Array

_CELLS_A_DEGREE = 20
_ROW = 360 * _CELLS_A_DEGREE
_AT_THE_POLE = 0.15  # of the data's radius: a centre this near to a pole is put on it


def occupied_cells(longitude: Array, latitude: Array) -> Array:
    """Find the cells of a global lattice that hold these places.

    Their set does not depend on the order of the rows, or on how those are cut into files.
    """
    east = np.rint(longitude * _CELLS_A_DEGREE).astype(np.int64) % _ROW
    return np.unique(np.rint((latitude + 90) * _CELLS_A_DEGREE).astype(np.int64) * _ROW + east)


def degrees_of(cells: Array) -> Array:
    """Return the longitude and latitude of each cell, as (cells, 2)."""
    north, east = np.divmod(cells, _ROW)
    return np.column_stack([east / _CELLS_A_DEGREE, north / _CELLS_A_DEGREE - 90])


def centred_on(cells: Array, datum: CRS) -> CRS:
    """Make the projection that is centred on the smallest cap that holds the cells.

    That centre is the point of their hull which is nearest the origin.
    """
    from scipy.optimize import nnls

    longitude, latitude = np.radians(degrees_of(cells)).T
    vectors = np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    weights = nnls(np.vstack([vectors, np.ones(len(cells))]), np.array([0.0, 0, 0, 1]))[0]
    x, y, z = vectors @ weights / weights.sum()
    height = float(np.linalg.norm([x, y, z]))
    if height < 1e-3:
        raise InputError(
            "--to-crs auto: the data spans more than a hemisphere, which no stereographic projection can be centred "
            "on without stretching its edge many times over; fit it in parts, or name a projection"
        )
    lat_0 = round(float(np.degrees(np.arctan2(z, np.hypot(x, y)))), 2)
    lon_0 = round(float(np.degrees(np.arctan2(y, x))), 2)
    if 90 - abs(lat_0) <= _AT_THE_POLE * np.degrees(np.arccos(min(height, 1))):
        lat_0 = 90.0 if lat_0 > 0 else -90.0
        lon_0 = 0.0
    # EPSG's oblique stereographic goes by way of a sphere that overlaps itself beyond the pole.
    template = CRS(f"+proj=stere +lat_0={lat_0} +lon_0={lon_0} +ellps=WGS84").to_json_dict()
    name = f"{datum.name} / stereographic at {lat_0:g}, {lon_0:g}"
    return with_shift(
        CRS.from_json_dict(template | {"name": name, "base_crs": horizontal(datum).to_json_dict()}), datum
    )
