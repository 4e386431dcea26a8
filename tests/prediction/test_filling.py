"""A raster whose holes are filled keeps its type, as GDAL and xarray read it."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from raster_files import write_geotiff

DISTANCES = np.hypot(*(np.indices((60, 60)) - 30))
HOLE = DISTANCES < 11


@pytest.fixture
def fill(tmp_path, dtl_command, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(cells, nodata, output, *flags, status=0):
        write_geotiff("in.tif", cells, (1, 0, 0, 0, -1, 60), 32633, nodata)
        dtl_command("fit", "in.tif", "model", "--target", "z", "--value-range", "none", "--overwrite")
        return dtl_command("grid", "model", output, "--fill", "in.tif", *flags, status=status).err

    return run


@pytest.mark.parametrize("suffix", ["tif", "nc", "zarr"])
@pytest.mark.parametrize(
    ("dtype", "nodata", "sign"), [("uint8", 0, 1), ("uint8", 0, -1), ("uint8", 255, 1), ("int16", 300, 1)]
)
def test_whole_numbers_keep_their_type_and_range(dtype, nodata, sign, suffix, fill):
    dome = np.clip(128 + sign * (174 - 0.45 * DISTANCES**2), 1, 254).astype(dtype)
    cells = np.where(HOLE, nodata, dome).astype(dtype)
    warned = fill(cells, nodata, f"out.{suffix}")
    fill(cells, nodata, "free.tif", "--dtype", "float64")
    with rasterio.open("free.tif") as raster:
        free = raster.read(1)
    if suffix == "tif":
        with rasterio.open("out.tif") as raster:
            found, stated = raster.read(1), raster.nodata
    else:
        with xr.open_dataset(f"out.{suffix}", mask_and_scale=False) as dataset:
            found, stated = dataset.prediction.values, dataset.prediction.attrs["_FillValue"]
    assert (found.dtype, stated) == (dtype, nodata) and (found != nodata).all()
    np.testing.assert_array_equal(found[~HOLE], cells[~HOLE])
    assert np.abs(found - np.clip(free, np.iinfo(dtype).min, np.iinfo(dtype).max)).max() <= 1
    assert ("cells are beyond the range of uint8" in warned) == (dtype == "uint8")


def test_error_bars_need_floats(fill):
    cells = np.where(HOLE, 0, 1 + DISTANCES).astype("uint8")
    fill(cells, 0, "out.tif", "--std")
    with rasterio.open("out.tif") as raster:
        assert raster.dtypes == ("float64", "float64")
    assert "would round error bars" in fill(cells, 0, "bytes.tif", "--std", "--dtype", "uint8", status=2)
    assert "would round them" in fill(100.0 * cells, 0, "bytes.tif", "--dtype", "uint8", status=2)


def test_a_blank_edge_is_counted_as_holes(fill):
    cells = np.where(np.arange(60) < 3, -9999, DISTANCES).astype("int16")
    assert "180 of the 180 holes are outside the hull" in fill(cells, -9999, "out.tif")
    fill(cells, -9999, "blank.tif", "--outside", "nan")
    with rasterio.open("blank.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), cells)


@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_a_mask_and_not_a_value_may_mark_the_holes(suffix, tmp_path, dtl_command):
    cells = np.clip(1e4 * (DISTANCES - 15), 0, 65535).astype("uint16")
    with rasterio.open(write_geotiff(tmp_path / "in.tif", cells, (1, 0, 0, 0, -1, 60), 32633, 0), "r+") as raster:
        raster.write_mask(~HOLE)
    dtl_command("fit", tmp_path / "in.tif", tmp_path / "model", "--target", "z", "--lam", 0)
    dtl_command("grid", tmp_path / "model", tmp_path / f"out.{suffix}", "--fill", tmp_path / "in.tif")
    with rasterio.open(tmp_path / f"out.{suffix}") as raster:
        found = raster.read(1, masked=True)
    assert not np.ma.is_masked(found) and (found == cells)[~HOLE].all()
