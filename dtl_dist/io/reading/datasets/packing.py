"""From the numbers that NetCDF and Zarr store to the values that they stand for."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from dtl_dist.numerics.jit.compiled import Array

_DECODED_BY_XARRAY = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def _stored_as(value: object, dtype: np.dtype) -> Array | None:
    """An attribute in the variable's type. As in netCDF4, one that the type cannot hold is ignored."""
    given = np.atleast_1d(np.asarray(value))
    if given.dtype.kind not in "iuf":
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        cast = given.astype(dtype)
    return cast if np.array_equal(cast, given) else None


def _invalid(stored: Array, attributes: Mapping[str, object], default_fill: bool) -> Array:
    """The cells that netCDF4 masks and xarray does not: those never written, and those out of the valid range."""
    dtype = stored.dtype.newbyteorder("=")
    invalid = np.zeros(stored.shape, bool)
    if default_fill and "_FillValue" not in attributes and dtype.itemsize > 1:
        from netCDF4 import default_fillvals

        invalid |= stored == np.array(default_fillvals[dtype.str[1:]], dtype)
    with suppress(ValueError), np.errstate(over="ignore"):  # a mark that was written as a double, or as text
        marks = np.ravel(np.asarray(attributes.get("missing_value", []))).astype(float)
        invalid |= np.isin(stored, marks.astype(dtype) if dtype.kind == "f" else marks)
    low = _stored_as(attributes.get("valid_min"), dtype)
    high = _stored_as(attributes.get("valid_max"), dtype)
    both = _stored_as(attributes.get("valid_range"), dtype)
    if both is not None and len(both) == 2:
        low = both[:1]
        high = both[1:]
    is_unsigned = dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    meant = np.dtype(f"u{dtype.itemsize}") if is_unsigned else dtype
    if low is not None:
        invalid |= stored.astype(meant, copy=False) < low.astype(meant)[0]
    if high is not None:
        invalid |= stored.astype(meant, copy=False) > high.astype(meant)[0]
    return invalid


def unpack(stored: Array, attributes: Mapping[str, object], default_fill: bool = False) -> tuple[Array, Array | None]:
    """Return a column's values by its CF attributes, and the cells that are missing though they are not NaN."""
    if stored.dtype.kind not in "iuf":
        return stored, None
    invalid = _invalid(stored, attributes, default_fill)
    values = stored
    packing = {key: attributes[key] for key in _DECODED_BY_XARRAY if key in attributes}
    if packing:
        import xarray as xr

        values = xr.decode_cf(xr.Dataset({"values": ("row", stored, packing)}))["values"].values
    return values, invalid if invalid.any() else None
