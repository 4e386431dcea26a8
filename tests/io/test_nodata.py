"""Values that stand for missing data."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
from support import read_rows, uniform, write_table

X = 2000 * uniform(60)
Z = 100 + X[:, 0] / 100


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {}),
        ("f8", {"missing_value": 3.0}),
        ("i4", {}),
        ("i1", {}),
        ("f4", {"valid_range": np.float32([-2, 9])}),
        ("f4", {"valid_min": np.float32(0), "valid_max": 0.1}),
        ("i2", {"valid_max": np.int16(7), "scale_factor": 0.5, "add_offset": 100.0}),
        ("i2", {"_FillValue": np.int16(2), "valid_min": np.int16(-1)}),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([1, -3])}),
    ],
)
@pytest.mark.filterwarnings("ignore:WARNING. valid_max not used")
def test_netcdf_is_masked_as_netcdf4_does(dtype, attributes, kind, tmp_path, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 7)
    if dtype == "i1" and netCDF4.__version__ == "1.7.4":
        pytest.skip("unlike later ones, this version masks a default fill in bytes")
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        file.createDimension("n", 30)
        file.createVariable("x", "f8", "n")[:] = np.arange(30)
        z = file.createVariable("z", dtype, "n", fill_value=attributes.get("_FillValue"))
        z[:25] = np.arange(-5, 20)  # the rest is never written
        z.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = file["z"][:]
    rows, skipped = read_rows(tmp_path / "a.nc", "x z")
    assert skipped == np.ma.count_masked(expected) and np.array_equal(rows[:, 1], expected.compressed())


@pytest.mark.parametrize(
    "mark", ["-9999", "-999.25", "-32768", "9999", "1e+30", "1.70141e+38", "-3.40282e+38", "-99.9"]
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_marks_are_named_and_can_be_left_out(mark, dtype, tmp_path, fitted):
    z = np.where(np.arange(60) % 20 == 3, float(mark), Z).astype(dtype)
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": z}).to_parquet(tmp_path / "a.parquet")
    warned = fitted(tmp_path / "a.parquet")["warned"]
    assert f"--nodata {mark}" in warned and "3 row(s) of column 'z'" in warned
    facts = fitted(tmp_path / "a.parquet", f"--target z --nodata {mark},-1")
    assert (facts["vertices"], facts["skipped_rows"]) == (57, 3)
    assert facts["warned"] == "dtl: warning: skipped 3 rows with a --nodata value\n"


def test_a_last_row_of_999s_within_the_survey(tmp_path, fitted):
    write_table(tmp_path / "a.csv", np.vstack([X, [999, 999]]), np.r_[X[:, 0], 999])
    assert "--nodata 999" in fitted(tmp_path / "a.csv")["warned"]


def test_readings_that_happen_to_be_such_a_value(tmp_path, fitted):
    write_table(tmp_path / "a.csv", np.vstack([X, [999, 5]]), np.r_[-X[:, 0], -999])
    assert not fitted(tmp_path / "a.csv")["warned"]


def test_marked_labels_and_queries(tmp_path, fitted, dtl_command):
    write_table(tmp_path / "a.csv", np.vstack([X, [-9999, 5]]), np.r_[np.arange(60) % 3 - 1, 1])
    facts = fitted(tmp_path / "a.csv", "--target z --classify --nodata -1,-9999")
    assert (facts["classes"], facts["vertices"]) == ([0, 1], 40)
    dtl_command("predict", tmp_path / "model", tmp_path / "a.csv", tmp_path / "b.parquet", "--nodata", -9999)
    assert pd.read_parquet(tmp_path / "b.parquet")["prediction"].isna().tolist() == [False] * 60 + [True]
