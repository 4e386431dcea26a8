"""Maps as a surveyor hands them over: projected, clipped, on a given grid, and labelled."""

import json
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from lidar_files import cloud_of
from matplotlib.figure import Figure
from pyproj import CRS, Transformer
from rio_cogeo import cog_validate
from support import ROOT, shuffled, uniform

import dtl_dist as dtl
from dtl_dist.stages.prediction.grids import grid, gridding

ORIGIN = np.array([500_000, 4_100_000])


def plane(east, north):
    return 0.01 * (east - ORIGIN[0]) + 0.02 * (north - ORIGIN[1])


def write_degrees(path, lon, lat, z):
    pd.DataFrame({"lat": lat, "lon": lon, "z": z}).to_csv(path, index=False)
    return path


@pytest.fixture
def model(tmp_path, fitted, monkeypatch):
    """A plane over a square kilometre of UTM 33N, with heights in metres."""
    monkeypatch.setitem(grid._CHUNK_SIDE, 2, 64)
    X = ORIGIN + np.vstack([np.round(1000 * uniform(2000)), [[0, 0], [0, 1000], [1000, 0], [1000, 1000]]])
    cloud_of(np.column_stack([X, plane(*X.T)]), wkt="EPSG:32633").write(tmp_path / "survey.las")
    fitted(tmp_path / "survey.las", "--target z --tile-size 600")
    return tmp_path / "model"


def test_round_the_pole(tmp_path, fitted, dtl_command):
    to_plane = Transformer.from_crs(4326, 3995, always_xy=True)

    def field(lon, lat):
        return np.array([1e-5, 2e-5]) @ to_plane.transform(lon, lat)

    lon, lat = (uniform(4000) ** [1, 0.5] * [360, -15] + [-180, 90]).T
    flags = "--features lat,lon --target z --to-crs auto --tile-size 1000"
    facts = fitted(write_degrees(tmp_path / "a.csv", lon, lat, field(lon, lat)), flags)
    assert "WGS 84 is assumed" in facts["warned"] and "180°" not in facts["warned"]
    assert CRS(facts["crs"]).is_projected and np.abs(facts["bounds"]).max() > 1.6e6
    asked = np.array([[179.99, 80], [-179.99, 80], [180, 85], [0, 90], [77, 90], [270, 88]]).T
    dtl_command("predict", tmp_path / "model", write_degrees(tmp_path / "q.csv", *asked, 0), tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv", float_precision="round_trip")
    assert np.allclose(found["prediction"], field(*asked), atol=1e-6) and np.array_equal(found["lon"], asked[0])
    assert np.array_equal(dtl.load(tmp_path / "model").predict(asked[::-1].T), found["prediction"])
    again = fitted(write_degrees(tmp_path / "a.csv", *shuffled(lon, lat, field(lon, lat))), flags)
    assert again["crs"] == facts["crs"]


@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
def test_across_180_degrees(name, tmp_path, fitted, dtl_command):
    east, lat = (uniform(2000) * [6, 4] + [177, -19]).T
    rows = write_degrees(tmp_path / "a.csv", (east + 180) % 360 - 180, lat, east)
    fitted(rows, "--features lon,lat --target z --crs EPSG:4326 --to-crs auto")
    dtl_command("grid", tmp_path / "model", tmp_path / name, "--spacing", 5000, "--outside", "nan")
    with rasterio.open(tmp_path / name) as raster:
        assert 120 < raster.width < 135 and 85 < raster.height < 95
        places = Transformer.from_crs(4326, raster.crs, always_xy=True).transform([178, -178], [-17, -17])
        assert np.allclose(list(raster.sample(zip(*places, strict=True))), [[178], [182]], atol=0.04)


def test_what_cannot_be_projected_is_refused_and_degrees_far_north_suggest_it(tmp_path, fitted, dtl_command):
    lon, lat = (uniform(300) * [360, 120] - [180, 30]).T
    arguments = tmp_path / "a.csv", tmp_path / "refused", "--target", "z", "--to-crs"
    write_degrees(tmp_path / "a.csv", lon, lat, lon)
    assert "more than a hemisphere" in dtl_command("fit", *arguments, "auto", status=2).err
    write_degrees(tmp_path / "a.csv", lon, lat + 10, lon)
    assert "cannot be reprojected" in dtl_command("fit", *arguments, "EPSG:3995", status=2).err
    pd.DataFrame({"a": lon, "b": lat, "z": lon}).to_csv(tmp_path / "a.csv", index=False)
    assert "--crs" in dtl_command("fit", *arguments, "auto", status=2).err
    for north, is_suggested in ((60, True), (0, False)):
        rows = write_degrees(tmp_path / "a.csv", lon / 100, north + lat / 100, lon)
        assert ("--to-crs auto" in fitted(rows, "--target z")["warned"]) == is_suggested


def test_tiles_in_two_zones_are_brought_into_one(tmp_path, fitted):
    X = ORIGIN + 1000 * uniform(400)
    moved = np.transpose(Transformer.from_crs(32633, 32634, always_xy=True).transform(*X[200:].T))
    (tmp_path / "tiles").mkdir()
    cloud_of(np.column_stack([X[:200], plane(*X[:200].T)]), wkt="EPSG:32633").write(tmp_path / "tiles" / "a.las")
    cloud_of(np.column_stack([moved, plane(*X[200:].T)]), wkt="EPSG:32634").write(tmp_path / "tiles" / "b.las")
    facts = fitted(tmp_path / "tiles", "--target z --to-crs EPSG:32633")
    assert np.allclose(facts["bounds"], [X.min(axis=0), X.max(axis=0)], atol=0.002, rtol=0)


@pytest.mark.parametrize("name", ["ring.geojson", "ring.gpkg", "ring.shp"])
@pytest.mark.parametrize("output", ["map.tif", "map.nc", "map.zarr"])
def test_a_ring_in_another_system(name, output, model, tmp_path, dtl_command, monkeypatch):
    centre = shapely.Point(ORIGIN + [400, 550])
    ring = centre.buffer(350).difference(centre.buffer(200))
    geopandas.GeoSeries([ring], crs=32633).to_crs(4326).to_file(tmp_path / name)
    evaluated = []
    evaluate = gridding.Gridder.evaluate
    monkeypatch.setattr(gridding.Gridder, "evaluate", lambda *both: evaluated.append(1) or evaluate(*both))
    dtl_command("grid", model, tmp_path / output, "--spacing", 2, "--clip", tmp_path / name)
    assert len(evaluated) < 45  # of 64 chunks
    if output == "map.tif":
        with rasterio.open(tmp_path / output) as raster:
            values = raster.read(1)
    else:
        values = xr.load_dataset(tmp_path / output, **({"consolidated": False} if "zarr" in output else {}))[
            "prediction"
        ]
    assert float(np.isfinite(values).sum()) * 4 == pytest.approx(ring.area, rel=0.005)
    assert np.isnan(values[225, 200]) and np.isfinite(values[225, 340])
    assert np.array_equal(dtl.load(model).grid(2, clip=ring)["prediction"], values, equal_nan=True)


def test_a_clip_without_polygons_is_refused(model, tmp_path, dtl_command):
    geopandas.GeoSeries([shapely.Point(1, 2)], crs=4326).to_file(tmp_path / "a.gpkg")
    flags = "--spacing", 50, "--clip", tmp_path / "a.gpkg"
    assert "polygons" in dtl_command("grid", model, tmp_path / "a.tif", *flags, status=2).err


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (32633, (7, 0, 500_103, 0, -5, 4_100_901)),
        (32633, (6, 2, 500_103, 2, -6, 4_100_701)),
        (4326, (6e-5, 0, 15.001, 0, -5e-5, 37.053)),
    ],
)
@pytest.mark.parametrize("registration", ["Area", "Point"])
def test_like_a_raster(crs, transform, registration, model, tmp_path, dtl_command):
    with rasterio.open(
        tmp_path / "like.tif", "w", "GTiff", 90, 70, 1, crs, rasterio.Affine(*transform), "uint8"
    ) as like:
        like.update_tags(AREA_OR_POINT=registration)
    dtl_command("grid", model, tmp_path / "map.tif", "--like", tmp_path / "like.tif")
    with rasterio.open(tmp_path / "map.tif") as raster, rasterio.open(tmp_path / "like.tif") as like:
        assert (raster.crs, raster.shape) == (like.crs, like.shape) and raster.transform.almost_equals(like.transform)
        assert raster.tags()["AREA_OR_POINT"] == registration
        places = Transformer.from_crs(crs, 32633, always_xy=True).transform(
            *like.xy(*np.indices(like.shape).reshape(2, -1))
        )
        assert np.allclose(raster.read(1).ravel(), plane(*np.reshape(places, (2, -1))), atol=1e-6)
    flags = "--like", tmp_path / "like.tif", "--spacing", 1
    assert "excludes" in dtl_command("grid", model, tmp_path / "b.tif", *flags, status=2).err


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_geotiffs_are_cloud_optimised_and_labelled(dtype, model, tmp_path, dtl_command, monkeypatch):
    monkeypatch.setitem(grid._CHUNK_SIDE, 2, 512)
    dtl_command("grid", model, tmp_path / "map.tif", "--spacing", 1, "--dtype", dtype)
    assert cog_validate(tmp_path / "map.tif", strict=True) == (True, [], [])
    with rasterio.open(tmp_path / "map.tif") as raster:
        structure = raster.tags(ns="IMAGE_STRUCTURE")
        assert (structure["LAYOUT"], structure["PREDICTOR"], raster.overviews(1)) == ("COG", "3", [2, 4])
        assert (raster.descriptions, raster.units, raster.dtypes) == (("z",), ("m",), (dtype,))
        assert np.allclose(raster.read(1, out_shape=(250, 250))[0, 0], plane(*(ORIGIN + [2, 998])))


@pytest.mark.parametrize("name", ["map.nc", "map.zarr"])
def test_netcdf_and_zarr_follow_cf(name, model, tmp_path, dtl_command):
    dtl_command("grid", model, tmp_path / name, "--spacing", 50, "--dtype", "float32")
    dataset = xr.load_dataset(tmp_path / name, **({"consolidated": False} if "zarr" in name else {}))
    assert dataset.attrs["Conventions"].startswith("CF-") and dataset["prediction"].dtype == np.float32
    assert dataset["prediction"].attrs.items() >= {"long_name": "z", "units": "m"}.items()
    assert dataset["y"].attrs.items() >= {"standard_name": "projection_y_coordinate", "units": "m"}.items()


def test_gdal_places_a_netcdf_file_in_feet(tmp_path, fitted, dtl_command):
    X = [1_300_000, 850_000] + 1000 * uniform(100)
    cloud_of(np.column_stack([X, X[:, 0] / 1000]), wkt="EPSG:2992").write(tmp_path / "a.las")
    fitted(tmp_path / "a.las", "--target z")
    dtl_command("grid", tmp_path / "model", tmp_path / "map.nc", "--spacing", 100)
    with rasterio.open(tmp_path / "map.nc") as raster:
        assert raster.crs.to_epsg() == 2992 and tuple(raster.bounds) == (1_300_000, 850_000, 1_301_000, 851_000)


def test_plots_have_units_and_whole_coordinates(model):
    figure = Figure()
    ax = dtl.plot.surface(dtl.load(model), figure.subplots())
    figure.draw_without_rendering()
    assert (ax.get_xlabel(), figure.axes[1].get_ylabel(), ax.yaxis.get_offset_text().get_text()) == ("x (m)", "m", "")
    assert all(float(label.get_text()) > 4e6 for label in ax.get_yticklabels())


@pytest.mark.parametrize("flags", [[], ["--max-edge", 100]])
def test_the_share_outside_the_hull_is_reported(flags, model, tmp_path, dtl_command):
    arguments = model, tmp_path / "map.tif", "--spacing", 10, "--bounds", "499500,4100000,501000,4101000", "--overwrite"
    said = dtl_command("grid", *arguments, *flags, "--quiet").err
    assert "33.3% of the cells" in said and "--outside nan" in said
    assert not dtl_command("grid", *arguments, *flags, "--quiet", "--outside", "nan").err


def test_the_soundings_pipeline(tmp_path, dtl_command):
    lon, lat = (uniform(1500) + [-30, 60]).T
    pd.DataFrame({"lon": lon, "lat": lat, "depth (m)": 100 * np.sin(3 * lon)}).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "b.geojson").write_text(json.dumps(shapely.box(-29.8, 60.2, -29.2, 60.8).__geo_interface__))
    keys = {
        "fit.input": "a.csv",
        "grid.clip": "b.geojson",
        "fit.store": "m",
        "grid.output": "a.tif",
        "plot.output": "a.png",
    }
    with warnings.catch_warnings(action="error"):
        settings = [f"--set={key}={tmp_path / name}" for key, name in keys.items()]
        dtl_command("run", ROOT / "pipelines" / "soundings_to_grid.yaml", *settings, "--only", "fit,grid")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.descriptions == ("depth (m)", "std") and raster.units == ("m", "m")
        assert np.isfinite(raster.read()).sum(axis=(1, 2)) == pytest.approx(33 * 66.9, rel=0.03)


def test_a_clip_runs_through_time_if_the_map_comes_first():
    frame = pd.DataFrame(uniform(200, 3), columns=["lat", "lon", "t"])
    area = shapely.box(0, 0, 0.5, 1)
    values = dtl.DTLRegressor(lam=0).fit(frame, frame["t"]).grid(0.25, clip=area)["prediction"]
    assert np.isfinite(values).all(["t", "lat"]).values.tolist() == [True, True, False, False]
    with pytest.raises(ValueError, match="first two features"):
        dtl.DTLRegressor(lam=0).fit(frame[["t", "lat", "lon"]], frame["t"]).grid(0.25, clip=area)


def test_only_units_are_taken_from_brackets(saved, fitted):
    rows = saved("x,y,v [m/s],z (NAVD88),depth_m\n0,0,1,1,1\n1,0,2,2,2\n0,1,3,3,3\n")
    assert fitted(rows, "--target 2,3,4")["units"] == {"v [m/s]": "m/s", "depth_m": "m"}
