"""One raster in every layout and place, against xarray's reading of it."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from bucket import running_bucket
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Transformer
from raster_files import write_geotiff
from support import uniform

import dtl_dist as dtl
from dtl_dist.errors import DataWarning, InputError
from dtl_dist.io.reading.rasters import sampling
from dtl_dist.stages.prediction.grids import grid

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata is currently")

LON, LAT = np.arange(-179, 180, 2.0), np.arange(-29, 60, 2.0)
BOUNDS = -20, 10, 20, 40  # across the prime meridian


def world(lon=LON, lat=LAT):
    heights = np.round(
        1000 + 800 * np.sin(np.radians(9 * lon)) * np.cos(np.radians(7 * lat))[:, None] + 5 * lat[:, None]
    )
    coordinates = {"lon": ("lon", lon, {"units": "degrees_east"}), "lat": ("lat", lat, {"units": "degrees_north"})}
    return xr.Dataset({"h": (("lat", "lon"), heights)}, coordinates)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    from dtl_dist.cli import main

    folder = tmp_path_factory.mktemp("model")
    rows = pd.DataFrame(uniform(200, 3) * [44, 34, 2400] + [-22, 8, 0], columns=["lon", "lat", "h"])
    rows.assign(t=20 - 0.0065 * rows.h + 0.1 * rows.lon).to_csv(folder / "rows.csv", index=False)
    flags = ["--target", "t", "--covariates", "h", "--crs", "EPSG:4326", "--lam", "0", "--quiet"]
    assert main(["fit", str(folder / "rows.csv"), str(folder / "model"), *flags]) == 0
    return folder / "model"


def by_xarray(store, dataset, found):
    heights = dataset.h.interp(lon=found.lon.values, lat=found.lat.values).transpose("lat", "lon")
    queries = np.column_stack([each.ravel() for each in (*np.meshgrid(found.lon, found.lat), heights.values)])
    return dtl.load(store).predict(queries).reshape(heights.shape)


def saved_as(dataset, folder, kind):
    if kind in (2, 3):
        dataset.to_zarr(folder / "h.zarr", zarr_format=kind)
        return folder / "h.zarr"
    dataset.to_netcdf(folder / "h.nc", format=kind, engine="netcdf4")
    return folder / "h.nc"


KINDS = "NETCDF4", "NETCDF3_CLASSIC", 2, 3


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from(KINDS),
    st.sampled_from(["as is", "0 to 360", "rolled"]),
    st.lists(st.booleans(), min_size=5, max_size=5),
    st.permutations(range(3)),
)
def test_every_layout_gives_the_same_map(store, tmp_path_factory, kind, longitudes, flags, order):
    falls_east, falls_north, is_packed, has_time, is_bare = flags
    dataset = world()
    if longitudes != "as is":
        dataset = dataset.assign_coords(lon=dataset.lon.copy(data=LON % 360))
        dataset = dataset.sortby("lon") if longitudes == "0 to 360" else dataset
    dataset = dataset.isel(lon=slice(None, None, 1 - 2 * falls_east), lat=slice(None, None, 1 - 2 * falls_north))
    if has_time:
        dataset = dataset.expand_dims(time=pd.to_datetime(["2020-01-01"]))
    dataset = dataset.transpose(*np.array(["time", "lat", "lon"])[order], missing_dims="ignore")
    dataset = dataset.drop_attrs() if is_bare else dataset
    if is_packed:
        dataset.h.encoding = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 1000.0, "_FillValue": -32768}
    path = saved_as(dataset, tmp_path_factory.mktemp("layout"), kind)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_BLOCK", 7)
        patch.setitem(grid._CHUNK_SIDE, 2, 64)
        found = dtl.load(store).grid(0.5, BOUNDS, covariates={"h": path}).compute()
        like = dtl.load(store).grid(like=path, covariates={"h": path}).compute()
    np.testing.assert_allclose(found.prediction, by_xarray(store, world(), found), rtol=0, atol=1e-9)
    like = like.assign_coords(lon=(like.lon + 180) % 360 - 180).sortby("lon")
    np.testing.assert_array_equal(like.lat, LAT[::-1])
    np.testing.assert_allclose(like.prediction, by_xarray(store, world(), like), rtol=0, atol=1e-9)


def test_a_geotiff_of_the_world_has_no_seam(store, tmp_path):
    cells = np.roll(world().h.values[::-1], 90, axis=1)
    path = write_geotiff(tmp_path / "h.tif", cells, (2, 0, 0, 0, -2, 60), 4326)
    found = dtl.load(store).grid(0.5, BOUNDS, covariates={"h": path})
    np.testing.assert_allclose(found.prediction, by_xarray(store, world(), found), rtol=0, atol=1e-9)


def test_uneven_coordinates_are_sampled_as_they_are_and_refused_as_a_grid(store, tmp_path):
    dataset = world(lat=np.degrees(np.arctan(np.sinh(np.radians(np.arange(0, 80, 2.0))))))
    path = saved_as(dataset, tmp_path, "NETCDF4")
    found = dtl.load(store).grid(0.5, BOUNDS, covariates={"h": path})
    np.testing.assert_allclose(found.prediction, by_xarray(store, dataset, found), rtol=0, atol=1e-9)
    with pytest.raises(InputError, match="uneven coordinates"):
        dtl.load(store).grid(like=path, covariates={"h": 0})


def test_a_group_a_step_and_a_curvilinear_grid(store, tmp_path):
    steps = xr.concat([world() * 0, world()], "month").transpose("month", "lon", "lat")
    steps.to_netcdf(tmp_path / "h.nc", group="grid")
    found = dtl.load(store).grid(1, BOUNDS, covariates={"h": f"{tmp_path}/h.nc:h[2]"})
    np.testing.assert_allclose(found.prediction, by_xarray(store, world(), found), rtol=0, atol=1e-9)
    with pytest.raises(InputError, match=r"holds grid/h\[1\], grid/h\[2\].*h.nc:grid/h\[1\]"):
        dtl.load(store).grid(1, covariates={"h": tmp_path / "h.nc"})
    lon, lat = np.meshgrid(LON, LAT)
    curved = {"lon": (("j", "i"), lon + 0.1 * lat), "lat": (("j", "i"), lat)}
    xr.Dataset({"h": (("j", "i"), lon)}, curved).to_netcdf(tmp_path / "curved.nc")
    with pytest.raises(InputError, match="does not say where its cells are"):
        dtl.load(store).grid(1, covariates={"h": tmp_path / "curved.nc"})


@pytest.mark.parametrize("kind", [*KINDS, "ours"])
def test_a_grid_is_like_plain_x_and_y_with_two_variables(kind, tmp_path, dtl_command):
    X = uniform(50) * [20, 10]
    dtl.DTLRegressor(lam=0).fit(X, X[:, 0]).save(tmp_path / "model")
    cells = ("y", "x"), np.zeros((10, 20))
    dataset = xr.Dataset({"a": cells, "b": cells}, {"x": np.arange(20) + 0.5, "y": np.arange(10) + 0.5})
    path = tmp_path / "ours.zarr" if kind == "ours" else saved_as(dataset, tmp_path, kind)
    dtl_command("grid", tmp_path / "model", tmp_path / "ours.zarr", "--spacing", 1, "--bounds", "0,0,20,10")
    dtl_command("grid", tmp_path / "model", tmp_path / "like.tif", "--like", path)
    with rasterio.open(tmp_path / "like.tif") as raster:
        assert (raster.shape, raster.bounds) == ((10, 20), (0, 0, 20, 10))


def test_bare_degrees_are_not_taken_for_a_models_metres(tmp_path, dtl_command):
    X = uniform(100) * 4e5 + [3e5, 5e6]
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": X[:, 0]}).to_csv(tmp_path / "rows.csv", index=False)
    dtl_command("fit", tmp_path / "rows.csv", tmp_path / "model", "--target", "z", "--lam", 0, "--crs", "EPSG:32633")
    path = saved_as(world(np.arange(14, 16, 0.25), np.arange(46, 48, 0.25)), tmp_path, "NETCDF4")
    found = dtl.load(tmp_path / "model").grid(like=path)
    east, _ = Transformer.from_crs(4326, 32633, always_xy=True).transform(*np.meshgrid(found.lon, found.lat))
    np.testing.assert_allclose(found.prediction, east)


def _reads_remotely(store, url, folder):
    """In a process of its own, as the fault that this guards against is to hang."""
    flags = "--covariate", f"h={url}", "--outside", "nan", "--quiet"
    for name, grid_flags in (("like.nc", ["--like", url]), ("fill.nc", ["--fill", f"{url}:h"])):
        command = [sys.executable, "-m", "dtl_dist", "grid", store, folder / name, *grid_flags, *flags]
        subprocess.run(command, check=True, timeout=120)
    with xr.open_dataset(folder / "like.nc") as like, xr.open_dataset(folder / "fill.nc") as filled:
        like = like.sel(lon=slice(-15, 15), lat=slice(35, 15))
        np.testing.assert_allclose(like.prediction, by_xarray(store, world(), like), rtol=0, atol=1e-9)
        np.testing.assert_array_equal(filled.prediction, world().h[::-1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_raster_on_a_web_server(kind, store, url, tmp_path):
    path = saved_as(world().transpose("lon", "lat"), tmp_path, kind)
    _reads_remotely(store, f"{url}/{path.name}", tmp_path)


@pytest.mark.slow
def test_rasters_in_a_bucket(store, tmp_path):
    with running_bucket() as bucket:
        for kind in KINDS:
            (folder := tmp_path / str(kind)).mkdir()
            path = saved_as(world(), folder, kind)
            bucket.fs.put(str(path), f"bucket/{kind}/{path.name}", recursive=True)
            _reads_remotely(store, f"s3://bucket/{kind}/{path.name}", folder)


def test_a_geotiff_on_a_web_server(store, url, tmp_path):
    write_geotiff(tmp_path / "h.tif", world().h.values[::-1], (2, 0, -180, 0, -2, 60), 4326)
    found = dtl.load(store).grid(0.5, BOUNDS, covariates={"h": f"{url}/h.tif"})
    np.testing.assert_allclose(found.prediction, by_xarray(store, world(), found), rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["NETCDF4", 3])
@pytest.mark.parametrize(
    "oddity", ["auxiliary", "text axis", "profile", "double mark", "inherited", "two groups", "cut at 0"]
)
def test_the_right_map_is_found_among_other_things(kind, oddity, store, tmp_path):
    dataset = expected = world()
    name = ""
    if oddity == "auxiliary":
        dataset = dataset.assign(t=0 * dataset.h).set_coords("h")
    elif oddity == "text axis":
        dataset = xr.Dataset(
            {"mean": (("region", "month"), np.ones((2, 2)))}, {"region": np.array(["a", "b"], object), "month": [1, 2]}
        ).merge(dataset)
    elif oddity == "profile":
        dataset = xr.Dataset({"profile": (("level", "lat"), np.ones((3, len(LAT))))}, {"level": [1, 2, 3]}).merge(
            dataset
        )
    elif oddity == "double mark":
        expected = dataset.where(dataset.lat != 25)
        dataset = expected.fillna(-9999.9).astype("float32")
        dataset.h.attrs["missing_value"] = -9999.9
    elif oddity == "cut at 0":
        expected = dataset.sel(lon=slice(-10, 10))
        dataset = expected.assign_coords(lon=expected.lon.copy(data=expected.lon % 360)).sortby("lon")
    elif oddity == "inherited":
        dataset = xr.DataTree.from_dict({"/": dataset.drop_vars("h"), "maps": dataset})
    else:
        dataset, name = xr.DataTree.from_dict({"old": 0 * dataset, "new": dataset}), ":new/h"
    path = f"{saved_as(dataset, tmp_path, kind)}{name}"
    found = dtl.load(store).grid(like=path, covariates={"h": path}).compute()
    np.testing.assert_array_equal(found.lon, expected.lon)
    np.testing.assert_array_equal(np.isnan(found.prediction), np.isnan(expected.h[::-1]))
    is_known = np.isfinite(found.prediction.values)
    np.testing.assert_allclose(found.prediction.values[is_known], by_xarray(store, world(), found)[is_known], atol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_grid_aligns_with_the_raster_that_it_is_like(dtype, store, tmp_path, dtl_command):
    dataset = world(np.arange(-20, 20, 1 / 3).astype(dtype), np.arange(10, 40, 0.7).astype(dtype))
    dtl_command(
        "grid", store, tmp_path / "like.nc", "--like", saved_as(dataset, tmp_path, 2) / "h", "--covariate", "h=0"
    )
    with xr.open_dataset(tmp_path / "like.nc") as like:
        assert (like.prediction - dataset.h).shape == dataset.h.shape


def test_a_time_of_one_step_is_no_feature(tmp_path, fitted):
    dataset = world(LON[:9], LAT[:8]).expand_dims(time=pd.to_datetime(["2020-01-01"]))
    assert sorted(fitted(saved_as(dataset, tmp_path, "NETCDF4"), "--target h")["features"]) == ["lat", "lon"]


def test_axes_that_contradict_a_rotated_pole_are_warned_of(store, tmp_path):
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    path = saved_as(world().assign(pole=((), 0, pole)), tmp_path, "NETCDF4")
    with pytest.warns(DataWarning, match="has a rotated pole, but"):
        dtl.load(store).grid(1, covariates={"h": path})


def test_other_formats_on_a_web_server(store, url, tmp_path):
    write_geotiff(tmp_path / "h.tif", world().h.values[::-1], (2, 0, -180, 0, -2, 60), 4326)
    rasterio.shutil.copy(tmp_path / "h.tif", tmp_path / "h.asc", driver="AAIGrid")
    (tmp_path / "h.asc.aux.xml").unlink(missing_ok=True)
    with warnings.catch_warnings(action="error", category=DataWarning):
        found = dtl.load(store).grid(0.5, BOUNDS, covariates={"h": f"{url}/h.asc:1"})
    np.testing.assert_allclose(found.prediction, by_xarray(store, world(), found), rtol=0, atol=1e-9)
    rasterio.shutil.copy(saved_as(world(), tmp_path, "NETCDF4"), tmp_path / "h.vrt", driver="VRT")
    with pytest.raises(InputError, match="h.nc, which GDAL cannot read remotely"):
        dtl.load(store).grid(1, covariates={"h": f"{url}/h.vrt"})
