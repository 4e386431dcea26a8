import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import read_rows, uniform, write_table

TABLE = uniform(40, 3)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr(version, url, tmp_path):
    zarr.create_array(tmp_path / "array", data=TABLE, chunks=(7, 3), zarr_format=version)
    assert np.array_equal(read_rows(f"{url}/array", "0 1 2")[0], TABLE)
    dataset = pd.DataFrame(TABLE, columns=list("xyz")).to_xarray()
    dataset.to_zarr(tmp_path / "group.zarr", zarr_format=version, consolidated=True)
    assert np.array_equal(read_rows(f"{url}/group.zarr")[0], TABLE)


@pytest.mark.filterwarnings("error")
def test_xarray_opens_each_output_without_a_warning(url, tmp_path, dtl_command):
    table = write_table(tmp_path / "rows.csv", TABLE[:, :2], TABLE[:, 2])
    dtl_command("fit", table, tmp_path / "model", "--target", "z", "--crs", "EPSG:32633")
    dtl_command("grid", tmp_path / "model", tmp_path / "grid", "--spacing", 0.1)
    dtl_command("predict", tmp_path / "model", table, tmp_path / "rows")
    for name, group in (("model", None), ("model", "tiles"), ("grid", None), ("rows", None)):
        expected = xr.open_zarr(tmp_path / name, group=group, consolidated=False)
        assert len(expected.data_vars) > 0
        for place in (tmp_path / name, f"{url}/{name}"):
            xr.testing.assert_identical(xr.open_zarr(place, group=group), expected)
