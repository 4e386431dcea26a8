"""Where maps and queries land: clips from afar, datum shifts, and the labels of each output."""

import json
import sqlite3

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS, Transformer
from rasterio.control import GroundControlPoint
from support import lattice, uniform

import dtl_dist as dtl
from dtl_dist.stages.prediction.grids import grid

pytestmark = pytest.mark.slow

SHIFTED = "+ellps=bessel +towgs84=600,70,400"
WORLD = [
    shapely.Polygon([(-124, 39), (-100, 20), (-60, 47), (-123.1, 70)]),
    shapely.box(50, 41, 60, 43),  # on the far side of the globe from the first
    shapely.box(-40, -5, -25, 5),  # which UTM 10 cannot show
    shapely.box(-180, -90, 180, -71.3),
    shapely.box(170, -20, 180, -16.2),
    shapely.box(-180, -18.7, -178.2, -10),
]


def write_sites(path, box, z=lambda east, north: north, names=("lon", "lat")):
    low, high = np.reshape(box, (2, 2))
    X = low + lattice(12, 12) / 11 * (high - low)
    pd.DataFrame({names[0]: X[:, 0], names[1]: X[:, 1], "z": z(*X.T)}).to_csv(path, index=False)
    return path


def write_raster(path, crs, transform, values=None, **options):
    values = np.zeros((3, 3)) if values is None else values
    shape = values.shape[::-1]
    with rasterio.open(path, "w", "GTiff", *shape, 1, crs, transform, values.dtype, **options) as raster:
        raster.write(values, 1)
    return path


def cells_of(path):
    """The values, and east and north of each, by GDAL."""
    with rasterio.open(path) as raster:
        east, north = raster.transform * (np.indices(raster.shape)[::-1].reshape(2, -1) + 0.5)
        return raster.read(1).ravel(), east, north, raster.crs


@pytest.fixture
def mapped(tmp_path, dtl_command, monkeypatch):
    """Grids ``tmp_path / "model"`` to a GeoTIFF of many chunks, and returns ``cells_of`` it."""
    monkeypatch.setitem(grid._CHUNK_SIDE, 2, 16)

    def run(*flags):
        dtl_command("grid", tmp_path / "model", tmp_path / "map.tif", "--overwrite", *flags)
        return cells_of(tmp_path / "map.tif")

    return run


@pytest.mark.parametrize(
    ("box", "crs", "spacing"),
    [
        ((-126, 40, -122, 44), "EPSG:4326", 0.125),
        ((0, -89, 360, 89), "EPSG:4326", 4),
        ((175, -22, 185, -12), "EPSG:4326", 0.25),
        ((250e3, 4.4e6, 600e3, 4.9e6), "EPSG:32610", 9000),
        ((-3e6, -3e6, 3e6, 3e6), "EPSG:3031", 130e3),
        ((500e3, 7.7e6, 1300e3, 8.5e6), "EPSG:32760", 17e3),
        ((-17e6, -8.6e6, 17e6, 8.6e6), "+proj=eqearth +lon_0=150 +datum=WGS84", 5e5),
    ],
)
def test_a_world_mask(box, crs, spacing, tmp_path, fitted, mapped):
    geopandas.GeoSeries(WORLD, crs=4326).to_file(tmp_path / "land.geojson")
    fitted(write_sites(tmp_path / "a.csv", box, names="xy"), f"--target z --crs '{crs}'")
    values, east, north, _ = mapped("--spacing", spacing, "--clip", tmp_path / "land.geojson")
    lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(east, north)
    with np.errstate(invalid="ignore"):
        expected = shapely.intersects_xy(shapely.union_all(WORLD), (lon + 180) % 360 - 180, lat)
    assert 0 < expected.mean() < 1 and np.array_equal(np.isfinite(values), expected)


@settings(max_examples=10)
@given(st.floats(-3e6, 3e6), st.floats(-3e6, 3e6), st.floats(3e5, 2e6))
def test_a_polar_polygon_on_a_grid_of_degrees(tmp_path_factory, east, north, radius):
    folder = tmp_path_factory.mktemp("polar")
    disc = shapely.Point(east, north).buffer(radius, 2)
    geopandas.GeoSeries([disc], crs=3413).to_file(folder / "a.gpkg")
    from dtl_dist.cli import main

    rows = write_sites(folder / "a.csv", (-180, 30, 180, 90))
    assert main(["fit", str(rows), str(folder / "m"), "--target", "z", "--lam", "0", "--crs", "EPSG:4326"]) == 0
    found = dtl.load(folder / "m").grid(2, clip=folder / "a.gpkg")["prediction"]
    places = Transformer.from_crs(4326, 3413, always_xy=True).transform(*np.meshgrid(found["lon"], found["lat"]))
    assert np.array_equal(np.isfinite(found), shapely.intersects_xy(disc, *places))


def test_local_metres_that_are_labelled_as_degrees(tmp_path, fitted, mapped, dtl_command):
    geopandas.GeoSeries([shapely.box(0, 0, 1000, 700)], crs=4326).to_file(tmp_path / "a.geojson")
    rows = write_sites(tmp_path / "a.csv", (0, 0, 1000, 1000), lambda east, north: east, "xy")
    fitted(rows, "--target z --crs EPSG:4326")
    assert np.isfinite(mapped("--spacing", 100, "--clip", tmp_path / "a.geojson")[0]).sum() == 70
    like = write_raster(tmp_path / "like.tif", 4326, rasterio.Affine(300, 0, 0, 0, -300, 900))
    values, east, *_ = mapped("--like", like)
    assert np.allclose(values, east)
    fitted(rows, "--target z --crs EPSG:32633")
    flags = "--spacing", 100, "--clip", tmp_path / "a.geojson"
    assert "not degrees" in dtl_command("grid", tmp_path / "model", tmp_path / "b.tif", *flags, status=2).err


@pytest.mark.parametrize("name", ["a.gpkg", "a.parquet", "arrow.parquet", "a!b.geojson"])
def test_parts_that_overlap_are_united(name, tmp_path, fitted, mapped):
    area = geopandas.GeoDataFrame(
        geometry=[shapely.MultiPolygon([shapely.box(0, 0, 6, 6), shapely.box(4, 4, 10, 10)]), None], crs=32633
    )
    if name.endswith("parquet"):
        area.to_parquet(tmp_path / name, geometry_encoding="geoarrow" if "arrow" in name else "WKB")
    else:
        area.to_file(tmp_path / name.replace("!", ""))
        (tmp_path / name.replace("!", "")).rename(tmp_path / name)
    fitted(write_sites(tmp_path / "a.csv", (0, 0, 10, 10), names="xy"), "--target z --crs EPSG:32633")
    assert np.isfinite(mapped("--spacing", 1, "--clip", tmp_path / name)[0]).sum() == 68


def test_a_layer_to_clip_by_is_chosen(tmp_path, fitted, mapped, dtl_command):
    for name, width in (("small", 2), ("large", 7)):
        geopandas.GeoSeries([shapely.box(0, 0, width, 10)], crs=32633).to_file(tmp_path / "a.gpkg", layer=name)
    fitted(write_sites(tmp_path / "a.csv", (0, 0, 10, 10), names="xy"), "--target z --crs EPSG:32633")
    flags = "--spacing", 1, "--clip", tmp_path / "a.gpkg"
    message = dtl_command("grid", tmp_path / "model", tmp_path / "b.tif", *flags, status=2).err
    assert "small" in message and "large" in message and "--clip-layer" in message
    assert np.isfinite(mapped(*flags, "--clip-layer", "large")[0]).sum() == 70


def test_a_stated_shift_is_used(tmp_path, fitted, mapped, dtl_command):
    theirs = f"+proj=tmerc +lon_0=10 +x_0=500000 {SHIFTED}"
    like = write_raster(tmp_path / "like.tif", theirs, rasterio.Affine(100, 0, 500_000, 0, -100, 5_540_000))
    rows = write_sites(tmp_path / "a.csv", (9.9, 49.9, 10.1, 50.1))
    fitted(rows, "--target z --crs EPSG:4326")
    values, east, north, crs = mapped("--like", like)
    expected = rasterio.warp.transform(theirs, "EPSG:4326", east, north)[1]
    assert np.allclose(values, expected, atol=1e-8, rtol=0)
    assert np.allclose(rasterio.warp.transform(crs, "EPSG:4326", east, north)[1], expected, atol=1e-9, rtol=0)
    dtl_command("predict", tmp_path / "model", like, tmp_path / "out.csv", "--features", "x,y")
    assert np.allclose(pd.read_csv(tmp_path / "out.csv")["prediction"], expected, atol=1e-8, rtol=0)
    assert not fitted(rows, f"--target z --crs EPSG:4326 --to-crs '{theirs}'")["warned"]
    assert np.allclose(mapped("--like", like)[0], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("target", ["auto", "EPSG:32632"])
def test_the_inputs_shift_reaches_the_map(target, tmp_path, fitted, mapped):
    theirs = f"+proj=longlat {SHIFTED}"
    to_wgs84 = Transformer.from_crs(theirs, 4326, always_xy=True).transform
    rows = write_sites(tmp_path / "a.csv", (9.9, 40, 10.1, 40.2), lambda lon, lat: to_wgs84(lon, lat)[1])
    assert not fitted(rows, f"--target z --crs '{theirs}' --to-crs {target}")["warned"]
    values, east, north, crs = mapped("--spacing", 2000, "--outside", "nan")
    errors = values - rasterio.warp.transform(crs, "EPSG:4326", east, north)[1]
    assert np.nanmax(np.abs(errors)) < 1e-5


def test_files_with_other_shifts_are_in_other_systems(tmp_path, dtl_command):
    for name, shift in (("a.tif", "600,70,400"), ("b.tif", "500,70,400")):
        crs = f"+proj=utm +zone=32 +ellps=bessel +towgs84={shift}"
        write_raster(tmp_path / name, crs, rasterio.Affine(100, 0, 500_000, 0, -100, 5_540_000))
    assert "different" in dtl_command("fit", tmp_path / "*.tif", tmp_path / "m", "--target", "z", status=2).err


@pytest.mark.parametrize(
    ("crs", "box", "words"),
    [
        ("EPSG:4214", (116, 39, 117, 40), "accuracy is unknown"),
        ("+proj=longlat +ellps=intl", (116, 39, 117, 40), "accuracy is unknown"),
        ("EPSG:4267", (-94, 48.8, -93, 49.3), r"accuracy of \d+ m.*datum grid \w+\.tif"),
        ("EPSG:4269", (-94, 41, -93, 42), None),
    ],
)
def test_one_operation_serves_the_whole_area(crs, box, words, tmp_path, fitted):
    import re

    target = 32650 if box[0] > 0 else 26915 if "4267" in crs else 32615
    facts = fitted(write_sites(tmp_path / "a.csv", box), f"--target z --crs '{crs}' --to-crs EPSG:{target}")
    assert re.search(words, facts["warned"]) if words else not facts["warned"]
    (operation,) = facts["operations"]
    X = pd.read_csv(tmp_path / "a.csv", float_precision="round_trip").to_numpy()
    moved = np.transpose(Transformer.from_pipeline(operation["pipeline"]).transform(X[:, 0], X[:, 1]))
    model = dtl.load(tmp_path / "model")
    assert sorted(np.asarray(model.mesh_.points).tolist()) == sorted(moved.tolist())
    line = np.column_stack([np.full(2000, box[0] + 0.4), np.linspace(box[1] + 0.05, box[3] - 0.05, 2000)])
    assert np.abs(np.diff(model.predict(line), 2)).max() < 1e-6  # a jump of 15 m would be 1e-4


def test_later_queries_go_by_the_stored_operation(tmp_path, fitted, dtl_command, monkeypatch):
    """Even where PROJ would now choose another, and from another projection on the input's datum."""
    rows = write_sites(tmp_path / "a.csv", (-94, 48.8, -93, 49.3))
    fitted(rows, "--target z --crs EPSG:4267 --to-crs EPSG:26915")
    frame = pd.read_csv(rows)
    east, north = Transformer.from_crs(4267, 26715, always_xy=True).transform(frame["lon"], frame["lat"])
    geopandas.GeoSeries.from_xy(east, north, crs=26715).to_file(tmp_path / "q.gpkg")
    monkeypatch.setattr("dtl_dist.io.geo.operations._likeliest", lambda *_: pytest.fail("chosen again"))
    for queries, features in ((rows, "lon,lat"), (tmp_path / "q.gpkg", "x,y")):
        dtl_command("predict", tmp_path / "model", queries, tmp_path / "out.csv", "--features", features, "--overwrite")
        assert np.allclose(pd.read_csv(tmp_path / "out.csv")["prediction"], frame["z"], atol=1e-7, rtol=0)


def test_workers_use_the_clients_operation(tmp_path, fitted, client):
    rows = write_sites(tmp_path / "a.csv", (-94, 48.8, -93, 49.3))
    flags = "--target z --crs EPSG:4267 --to-crs EPSG:26915 --tile-size 50"
    here = fitted(rows, flags)
    points = np.asarray(dtl.load(tmp_path / "model").mesh_.points)
    assert fitted(rows, f"{flags} --cluster {client.scheduler.address}")["operations"] == here["operations"]
    assert np.array_equal(np.asarray(dtl.load(tmp_path / "model").mesh_.points), points)


@pytest.mark.parametrize(
    "crs",
    [
        "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +datum=WGS84",
        "+proj=nsper +h=3000000 +lat_0=41 +lon_0=-74 +datum=WGS84",
        "+proj=eqearth +lon_0=150 +datum=WGS84",
    ],
)
def test_a_system_that_geotiff_cannot_hold_goes_in_a_sidecar(crs, tmp_path, fitted, mapped, dtl_command):
    rows = write_sites(tmp_path / "a.csv", (0, 0, 10, 10), names="xy")
    fitted(rows, f"--target z --crs '{crs}'")
    found = mapped("--spacing", 1)[3]
    assert np.allclose(
        rasterio.warp.transform(found, "EPSG:4326", [3], [4]), rasterio.warp.transform(crs, "EPSG:4326", [3], [4])
    )
    fitted(rows, "--target z --crs EPSG:32633")
    (tmp_path / "map.tif").unlink()
    assert "aux.xml" in dtl_command("grid", tmp_path / "model", tmp_path / "map.tif", "--spacing", 1, status=2).err
    assert mapped("--spacing", 1)[3].to_epsg() == 32633


def test_a_raster_placed_by_control_points_is_refused(tmp_path, dtl_command):
    points = [GroundControlPoint(row, col, 5e5 + col, 4e6 - row) for row, col in ((0, 0), (0, 3), (3, 0))]
    write_raster(tmp_path / "a.tif", 32633, None, uniform(3, 3), gcps=points)
    assert "control points" in dtl_command("fit", tmp_path / "a.tif", tmp_path / "m", "--target", "z", status=2).err


@pytest.mark.parametrize(("crs", "place"), [(27572, (650e3, 2.6e6)), (2255, (2.3e6, 1e6))])
def test_cf_parameters_place_the_grid_without_its_wkt(crs, place, tmp_path, fitted, dtl_command):
    rows = write_sites(tmp_path / "a.csv", (*place, *np.add(place, 1000)), names="xy")
    fitted(rows, f"--target z --crs EPSG:{crs}")
    dtl_command("grid", tmp_path / "model", tmp_path / "a.nc", "--spacing", 100)
    dataset = xr.load_dataset(tmp_path / "a.nc")
    mapping = dataset["spatial_ref"].attrs
    assert CRS(mapping.pop("crs_wkt")) == CRS(mapping.pop("spatial_ref")) == CRS(crs)
    if crs == 2255:
        assert mapping["false_easting"] == pytest.approx(2296583.333)
        return
    assert (mapping["standard_parallel"], mapping["longitude_of_prime_meridian"]) == pytest.approx((46.8, 2.33722917))
    keys = "lat_1={standard_parallel} +lat_0={latitude_of_projection_origin} +k_0={scale_factor_at_projection_origin}"
    spelt = f"+proj=lcc +{keys} +x_0={{false_easting}} +y_0={{false_northing}} +ellps=clrk80ign +pm=paris"
    assert np.allclose(Transformer.from_crs(crs, spelt.format(**mapping)).transform(*place), place, atol=0.01, rtol=0)


@pytest.mark.parametrize("code", [0, -1])
def test_a_geopackage_of_no_stated_system(code, tmp_path, fitted, dtl_command):
    fitted(write_sites(tmp_path / "a.csv", (5e5, 4e6, 5.1e5, 4.1e6), names="xy"), "--target z --crs EPSG:32633")
    geopandas.GeoSeries.from_xy([505e3], [4.05e6], crs=4326).to_file(tmp_path / "q.gpkg")
    warned = dtl_command("predict", tmp_path / "model", tmp_path / "q.gpkg", tmp_path / "lost.csv").err
    assert "1 queries cannot be reprojected" in warned
    with sqlite3.connect(tmp_path / "q.gpkg") as database:
        for table in ("gpkg_contents", "gpkg_geometry_columns"):
            database.execute(f"UPDATE {table} SET srs_id = {code}")
    dtl_command("predict", tmp_path / "model", tmp_path / "q.gpkg", tmp_path / "out.parquet")
    found = geopandas.read_parquet(tmp_path / "out.parquet")
    assert found["prediction"].tolist() == pytest.approx([4.05e6]) and found.crs is None


def test_longitudes_of_queries_may_differ_by_a_turn(tmp_path, fitted, dtl_command):
    fitted(write_sites(tmp_path / "a.csv", (200, 0, 260, 40), lambda lon, lat: lon), "--target z --crs EPSG:4326")
    geopandas.GeoSeries.from_xy([-120], [20], crs=4326).to_file(tmp_path / "q.geojson")
    dtl_command("predict", tmp_path / "model", tmp_path / "q.geojson", tmp_path / "out.csv", "--features", "x,y")
    assert pd.read_csv(tmp_path / "out.csv")["prediction"].tolist() == pytest.approx([240])


def write_casts(path, calendar="360_day", positive="down", since="days since 1970-01-01"):
    X = uniform(60, 2) * [100, 50] + [25_150, 0]
    time = "row", X[:, 0], {"units": since, "calendar": calendar}
    depth = "row", X[:, 1], {"units": "m", "positive": positive}
    xr.Dataset({"time": time, "depth": depth, "floor": ("row", X[:, 1], {"positive": "down"})}).to_netcdf(path)
    return path


def test_calendar_and_direction_are_kept_written_and_compared(tmp_path, fitted, dtl_command):
    fitted(write_casts(tmp_path / "a.nc"), "--features time,depth --target floor")
    for name in ("map.nc", "map.zarr"):
        dtl_command("grid", tmp_path / "model", tmp_path / name, "--spacing", "2,5", "--bounds", "25199,0,25203,50")
        dataset = xr.load_dataset(tmp_path / name, **({"consolidated": False} if "zarr" in name else {}))
        assert str(dataset["time"].values[0]) == "2040-01-01 00:00:00"
        assert dataset["depth"].attrs["positive"] == dataset["prediction"].attrs["positive"] == "down"
    dtl_command("predict", tmp_path / "model", tmp_path / "a.nc", tmp_path / "out.zarr")
    found = xr.load_dataset(tmp_path / "out.zarr", consolidated=False)
    assert np.array_equal(found["time"], xr.load_dataset(tmp_path / "a.nc")["time"])
    spelt = write_casts(tmp_path / "same.nc", positive="DOWN", since="day since 1970-1-1 00:00:00")
    dtl_command("predict", tmp_path / "model", spelt, tmp_path / "same.csv")
    for other in ({"calendar": "noleap"}, {"positive": "up"}, {"since": "days since 1980-01-01"}):
        (word,) = other.values()
        write_casts(tmp_path / "b.nc", **other)
        assert word in dtl_command("predict", tmp_path / "model", tmp_path / "b.nc", tmp_path / "o.csv", status=2).err
        both = tmp_path / "a.nc", tmp_path / "b.nc", tmp_path / "m"
        assert word in dtl_command("fit", *both, "--target", "floor", status=2).err


def test_files_whose_values_are_in_other_units_are_refused(tmp_path, dtl_command):
    for name, unit, west in (("a.tif", "m", 0), ("b.tif", "ft", 3), ("c.tif", "metre", 6)):
        with rasterio.open(write_raster(tmp_path / name, 32633, rasterio.Affine(1, 0, west, 0, -1, 9)), "r+") as raster:
            raster.units = [unit]
    flags = tmp_path / "m", "--target", "z", "--lam", 0
    assert "in ft" in dtl_command("fit", tmp_path / "*.tif", *flags, status=2).err
    dtl_command("fit", tmp_path / "[ac].tif", *flags)


def test_a_decomposed_accent_goes_to_netcdf(tmp_path, fitted, dtl_command):
    fitted(write_sites(tmp_path / "a.csv", (0, 0, 1, 1), names=["x", "ordonne\u0301e"]), "--target z")
    dtl_command("grid", tmp_path / "model", tmp_path / "a.nc", "--spacing", 0.5)
    assert xr.load_dataset(tmp_path / "a.nc")["ordonnée"].values.tolist() == [0.75, 0.25]


@pytest.mark.parametrize("dtype", ["float32", "float64", "int16"])
def test_fill_keeps_the_valid_cells(dtype, tmp_path, dtl_command, mapped):
    rows, columns = np.indices((40, 50))
    truth = 100 + rows + 2 * columns
    values = (truth + 3 * uniform(40, 50)).astype(dtype)
    is_hole = np.hypot(rows - 20, columns - 30) < 5
    place = rasterio.Affine(0.1, 0, 500_000.3, 0, -0.1, 4_100_000)
    holes = write_raster(tmp_path / "a.tif", 32633, place, np.where(is_hole, -99, values), nodata=-99)
    dtl_command("fit", holes, tmp_path / "model", "--target", "z")
    found = mapped("--fill", holes, "--std")[0].reshape(40, 50)
    assert found.dtype == ("float32" if dtype == "float32" else "float64")
    alone = mapped("--fill", holes)[0].reshape(40, 50)
    assert alone.dtype == dtype and np.array_equal(alone, found.round() if dtype == "int16" else found)
    assert np.array_equal(found[~is_hole], values[~is_hole]) and np.abs(found - truth - 1.5)[is_hole].max() < 2
    geopandas.GeoSeries([shapely.box(500_000, 4_099_998, 500_009, 4_100_000)], crs=32633).to_file(tmp_path / "c.gpkg")
    clipped = mapped("--fill", holes, "--clip", tmp_path / "c.gpkg")[0].reshape(40, 50)
    assert np.array_equal(
        clipped, np.where(is_hole & (rows >= 20), -99 if dtype == "int16" else np.nan, alone), equal_nan=True
    )
    if dtype == "float64":
        flags = "--fill", holes, "--dtype", "float32"
        assert "round" in dtl_command("grid", tmp_path / "model", tmp_path / "b.tif", *flags, status=2).err


def test_fill_takes_the_targets_variable_of_a_netcdf_file(tmp_path, fitted, mapped):
    values = np.where(uniform(20, 30, 1) < 0.1, np.nan, uniform(20, 30))
    axes = {"x": ("x", np.arange(30.0), {"axis": "X"}), "y": ("y", np.arange(20.0), {"axis": "Y"})}
    xr.Dataset({"a": (("y", "x"), -values), "b": (("y", "x"), values)}, axes).to_netcdf(tmp_path / "a.nc")
    fitted(tmp_path / "a.nc", "--features x,y --target b")
    found = mapped("--fill", tmp_path / "a.nc")[0].reshape(20, 30)[::-1]
    assert np.isfinite(found).all() and np.array_equal(found[np.isfinite(values)], values[np.isfinite(values)])


def test_gdal_gets_the_threads_that_were_asked_for(tmp_path, fitted, mapped, monkeypatch):
    import rasterio.shutil

    asked = []
    copy = rasterio.shutil.copy
    monkeypatch.setattr(rasterio.shutil, "copy", lambda *a, **k: asked.append(k["num_threads"]) or copy(*a, **k))
    fitted(write_sites(tmp_path / "a.csv", (0, 0, 1, 1)), "--target z")
    mapped("--spacing", 0.5, "--n-jobs", 1)
    assert asked == [1]


def test_a_table_of_predictions_names_its_system(tmp_path, fitted, dtl_command):
    rows = write_sites(tmp_path / "a.csv", (5e5, 4e6, 5.1e5, 4.1e6), names="xy")
    fitted(rows, "--target z --crs EPSG:32633")
    geopandas.GeoSeries.from_xy([505e3], [4.05e6]).to_file(tmp_path / "q.shp")
    for name in ("out.parquet", "out.zarr"):
        dtl_command("predict", tmp_path / "model", tmp_path / "q.shp", tmp_path / name, "--crs", "EPSG:32633")
    assert geopandas.read_parquet(tmp_path / "out.parquet").crs == CRS(32633)
    assert CRS(json.loads((tmp_path / "out.zarr/zarr.json").read_text())["attributes"]["crs_wkt"]) == CRS(32633)
