"""Coordinate systems, from each kind of file to the map."""

import json
import struct
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import rasterio.warp
import xarray as xr
from lidar_files import cloud_of
from matplotlib.figure import Figure
from pyproj import CRS
from support import raster_centre, uniform

import dtl_dist as dtl
from dtl_dist.io.geo import geokeys
from dtl_dist.io.geo.axes import MapAxes, axes_by_name
from dtl_dist.store.location import Location
from dtl_dist.store.transaction import digest, write_group

SQUARE = np.vstack([[[0, 0], [1, 0], [0, 1], [1, 1]], uniform(40)]).round(4)
UTM = {1024: 1, 3072: 26915}
SPELT = {1024: 1, 3072: 32767, 3074: 32767, 3075: 1, 3076: 9001, 3080: -93.0, 3081: 0.0, 3082: 5e5, 3092: 0.9996}


def survey(east=470_000, north=4_600_000):
    """A plane over a square of 100."""
    return np.column_stack([100 * SQUARE + [east, north], 100 + SQUARE @ [5, 2]])


def moved(points, source, target):
    return np.transpose(rasterio.warp.transform(source, target, points[:, 0], points[:, 1]))


@pytest.fixture
def mapped(tmp_path, dtl_command):
    def grid(spacing=2):
        dtl_command("grid", tmp_path / "model", tmp_path / "map.tif", "--spacing", spacing, "--overwrite")
        return tmp_path / "map.tif"

    return grid


@pytest.mark.parametrize(
    ("keys", "meant"),
    [
        (UTM, "EPSG:26915"),
        ({1024: 1, 3072: 26995, 3076: 9003}, "EPSG:2255"),
        ({1024: 1, 3072: 2255, 3076: 9001}, "EPSG:26995"),
        (SPELT | {2048: 4269}, "EPSG:26915"),
        (SPELT | {2048: 32767, 2050: 6269}, "EPSG:26915"),
        ({1024: 1, 2048: 4269, 3072: 32767, 3074: 16015, 3076: 9001}, "EPSG:26915"),
        (UTM | {4096: 5703, 4099: 9001}, "EPSG:26915+5703"),
        (UTM | {4096: 5703, 4099: 9003}, "EPSG:26915+6360"),
        (UTM | {4096: 5103, 4099: 9003}, "EPSG:26915+6360"),
        (UTM | {4096: 32767, 4098: 5103, 4099: 9002}, "EPSG:26915+8228"),
    ],
)
def test_geotiff_keys(keys, meant, tmp_path, fitted, mapped):
    cloud_of(survey(690_000, 1e6), keys).write(tmp_path / "a.las")
    facts = fitted(tmp_path / "a.las")
    assert CRS(facts["crs"]) == CRS(meant) and not facts["warned"]
    np.testing.assert_allclose(raster_centre(mapped()), moved(np.array([[690_050, 1_000_050]]), meant, "EPSG:4326")[0])


def test_a_unit_that_no_registered_system_has(tmp_path, fitted, mapped):
    cloud_of(survey(1_500_000, 15_000_000), UTM | {3076: 9002}).write(tmp_path / "a.las")
    fitted(tmp_path / "a.las")
    metres = 0.3048 * np.array([[1_500_050, 15_000_050]])
    np.testing.assert_allclose(raster_centre(mapped()), moved(metres, "EPSG:26915", "EPSG:4326")[0])


@pytest.mark.parametrize(
    "records",
    [{"wkt": ""}, {"wkt": "''"}, {"wkt": 'PROJCS["cut'}, {"keys": {1024: 1, 3072: 12345}}, {"keys": SPELT},
     {"keys": {1024: 1, 2048: 4269, 3072: 32767}}, {"keys": UTM | {3076: 1234}}],
)  # fmt: skip
def test_what_is_not_understood_names_the_flag(records, tmp_path, fitted):
    cloud_of(survey(), **records).write(tmp_path / "a.las")
    facts = fitted(tmp_path / "a.las")
    assert facts["crs"] is None and "--crs" in facts["warned"] and "a.las" in facts["warned"]
    facts = fitted(tmp_path / "a.las", "--target z --crs EPSG:26915")
    assert CRS(facts["crs"]).to_epsg() == 26915 and not facts["warned"]


def test_only_spelt_out_keys_need_gdal(tmp_path, fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    geokeys.of_records.cache_clear()
    cloud_of(survey(), {1024: 1, 3072: 26995, 3076: 9003}).write(tmp_path / "a.las")
    assert CRS(fitted(tmp_path / "a.las")["crs"]).to_epsg() == 2255
    cloud_of(survey(), SPELT | {2048: 4267}).write(tmp_path / "a.las")
    assert "[geotiff]" in fitted(tmp_path / "a.las")["warned"]
    geokeys.of_records.cache_clear()


@pytest.fixture
def tiles(tmp_path):
    def write(first, second):
        (tmp_path / "tiles").mkdir(exist_ok=True)
        cloud_of(survey(), **first).write(tmp_path / "tiles/a.las")
        cloud_of(survey(470_101), **second).write(tmp_path / "tiles/b.las")
        return tmp_path / "tiles"

    return write


@pytest.mark.parametrize(
    ("first", "second", "warning"),
    [
        ({"keys": UTM | {4096: 5703}}, {"wkt": "EPSG:26915+5703"}, ""),
        ({"keys": SPELT | {2048: 4269}}, {"wkt": CRS(26915).to_wkt("WKT1_ESRI")}, ""),
        ({"keys": {1024: 1, 3072: 26995, 3076: 9003}}, {"wkt": CRS(2255).to_wkt("WKT1_ESRI")}, ""),
        ({"keys": UTM}, {}, "b.las: no coordinate system"),
        ({"keys": UTM}, {"wkt": "EPSG:26915+5703"}, "a.las: no vertical system"),
    ],
)
def test_tiles_that_agree(first, second, warning, tiles, fitted):
    facts = fitted(tiles(first, second))
    assert facts["vertices"] == 88 and warning in facts["warned"] and bool(warning) == bool(facts["warned"])
    assert fitted(tiles(second, first))["crs"] == facts["crs"]


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (UTM, {1024: 1, 3072: 26916}, ("zone 15N", "zone 16N")),
        (UTM, {1024: 1, 3072: 26715}, ("NAD83", "NAD27")),
        (UTM | {4096: 5703}, UTM | {4096: 5703, 4099: 9003}, ("metre", "US survey foot")),
        (UTM | {4099: 9001}, UTM | {4099: 9002}, ("metre", "foot")),
        (UTM | {3076: 9002}, UTM | {3076: 9003}, ("(foot)", "US survey foot")),
    ],
)
def test_tiles_that_differ(first, second, words, tiles, tmp_path, dtl_command, fitted):
    folder = tiles({"keys": first}, {"keys": second})
    message = dtl_command("fit", folder, tmp_path / "model", "--target", "z", status=2).err
    assert all(word in message for word in ("a.las", "b.las", *words))
    assert CRS(fitted(folder, "--target z --crs EPSG:32615")["crs"]).to_epsg() == 32615


def projected_dataset(path, unit="m", with_wkt=True, grid_mapping="crs"):
    metres = 1000 if unit == "km" else 1
    east, north = 500_000 + 100.0 * np.arange(5), 4_100_000 + 100.0 * np.arange(3)
    mapping = CRS(32633).to_cf()
    mapping["false_easting"] /= metres
    if not with_wkt:
        del mapping["crs_wkt"]
    cells = np.stack(np.meshgrid(east, north), axis=-1)
    lon, lat = moved(cells.reshape(-1, 2), "EPSG:32633", "EPSG:4326").T.reshape(2, 3, 5)
    variables = {
        "z": (("y", "x"), cells[..., 0] - 500_000, {"grid_mapping": grid_mapping}),
        "crs": ((), 0, mapping),
        "a": (("y", "x"), lon, {"units": "degrees_east"}),
        "b": (("y", "x"), lat, {"standard_name": "latitude"}),
    }
    axes = {"x": ("x", east / metres, {"units": unit}), "y": ("y", north / metres, {"units": unit})}
    xr.Dataset(variables, axes).to_netcdf(path)
    return path


@pytest.mark.parametrize("with_wkt", [True, False])
@pytest.mark.parametrize(
    ("features", "unit", "spacing"),
    [("x,y", "m", 20), ("y,x", "m", 20), ("x,y", "km", 0.02), ("a,b", "m", 1e-4), ("b,a", "km", 1e-4)],
)
def test_cf_grid_mappings(features, unit, spacing, with_wkt, tmp_path, fitted, mapped):
    facts = fitted(projected_dataset(tmp_path / "a.nc", unit, with_wkt), f"--features {features} --target z")
    assert not facts["warned"]
    expected = moved(np.array([[500_200, 4_100_100]]), "EPSG:32633", "EPSG:4326")[0]
    np.testing.assert_allclose(raster_centre(mapped(spacing)), expected, atol=2e-4)
    with rasterio.open(mapped(spacing)) as raster:
        assert raster.read(1)[5, -3] > 300 > 100 > raster.read(1)[5, 2]
    if unit == "m" and "x" in features:
        assert CRS(facts["crs"]).to_epsg() == 32633


def test_other_columns_have_no_system(tmp_path, fitted):
    path = projected_dataset(tmp_path / "a.nc", grid_mapping="crs: x y other: a b")
    assert CRS(fitted(path)["crs"]).to_epsg() == 32633
    assert fitted(path, "--features y,z --target a")["crs"] is None


@pytest.mark.parametrize(
    ("geometry_crs", "features", "meant"),
    [(32633, "x,y", 32633), (32633, "lat,lon", 4326), (4326, "lon,lat", 4326), (4326, "x,y", None)],
)
def test_geoparquet(geometry_crs, features, meant, tmp_path, fitted):
    frame = pd.DataFrame(survey(), columns=list("xyz"))
    frame[["lon", "lat"]] = moved(survey(), "EPSG:32633", "EPSG:4326")
    points = frame[["x", "y"] if geometry_crs == 32633 else ["lon", "lat"]].values
    table = pa.Table.from_pandas(frame.assign(geometry=[struct.pack("<BIdd", 1, 1, *point) for point in points]))
    column = {"encoding": "WKB", "crs": CRS(geometry_crs).to_json_dict()}
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), tmp_path / "a.parquet")
    facts = fitted(tmp_path / "a.parquet", f"--features {features} --target z")
    assert (facts["crs"] and CRS(facts["crs"]).to_epsg()) == meant and ("--crs" in facts["warned"]) == (not meant)


@pytest.mark.parametrize(
    "names",
    [("lat", "lon"), ("y", "x"), ("Northing", "Easting"), ("N", "E"), ("decimalLatitude", "decimalLongitude"),
     ("UTM_Y (m)", "UTM_X (m)"), ("LAT_DD", "LONG_DD")],
)  # fmt: skip
def test_names_of_north_and_east(names):
    assert (axes_by_name(names).east, axes_by_name(names).north) == (1, 0)
    assert axes_by_name([*names[::-1], "time"]) in (MapAxes(), MapAxes(in_degrees=True))
    assert axes_by_name([names[0], "x0", "x1"]) is None


def test_east_runs_across(tmp_path, fitted, dtl_command):
    frame = pd.DataFrame({"lat": 45 + SQUARE[:, 1], "lon": 12 + 2 * SQUARE[:, 0], "z": SQUARE[:, 0]})
    frame.to_csv(tmp_path / "a.csv", index=False)
    fitted(tmp_path / "a.csv", "--target z --crs EPSG:4326")
    for name in ("a.tif", "a.nc"):  # spacing and bounds follow the features
        dtl_command("grid", "--bounds", "45,12,46,14", tmp_path / "model", tmp_path / name, "--spacing", "0.5,0.25")
        with rasterio.open(tmp_path / name) as raster:
            assert tuple(raster.bounds) == (12, 45, 14, 46)
            np.testing.assert_allclose(raster.read(1), [(np.arange(8) + 0.5) / 8] * 2)
    for model in (dtl.load(tmp_path / "model"), dtl.DTLRegressor(lam=0).fit(frame[["lat", "lon"]], frame["z"])):
        assert model.grid(0.5)["prediction"].dims == ("lat", "lon")
        for draw in (dtl.plot.mesh, dtl.plot.curvature, dtl.plot.surface):
            ax = draw(model, Figure().subplots())
            assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("lon (degrees east)", (12, 14), (45, 46))
        np.testing.assert_allclose(ax.images[0].get_array()[100, [0, -1]], [0, 1], atol=0.002)


def test_queries_are_reprojected(tmp_path, fitted, dtl_command):
    cloud_of(survey(740_000), UTM).write(tmp_path / "a.las")
    fitted(tmp_path / "a.las")
    inside = survey(740_000)[4:]
    cloud_of(np.c_[moved(inside, "EPSG:26915", "EPSG:26916"), inside[:, 2]], {1024: 1, 3072: 26916}).write(
        tmp_path / "b.las"
    )
    pd.DataFrame(moved(inside, "EPSG:26915", "EPSG:4269"), columns=["lon", "lat"]).to_csv(tmp_path / "b.csv")

    def predict(name, *flags):
        output = tmp_path / "out.parquet"
        printed = dtl_command("predict", tmp_path / "model", tmp_path / name, output, "--overwrite", "--quiet", *flags)
        return pd.read_parquet(output), printed.err

    for arguments in (["b.las"], ["b.csv", "--features", "lat,lon", "--crs", "EPSG:4269"]):
        table, message = predict(*arguments)
        np.testing.assert_allclose(table["prediction"], inside[:, 2], atol=0.002)
        assert "reprojected" in message and "zone 15N" in message
    assert predict("b.las")[0]["x"].max() < 300_000  # the output repeats the input
    assert predict("a.las")[1] == "" == predict("b.las", "--crs", "EPSG:26915")[1]


def test_heights_of_queries_change_their_unit(tmp_path, fitted, dtl_command):
    points = uniform(200, 3) * 100 + [470_000, 4_600_000, 0]
    cloud_of(points, UTM | {4096: 5703}, gps_time=points[:, 2]).write(tmp_path / "a.las")
    fitted(tmp_path / "a.las", "--features x,y,z --target gps_time")
    cloud_of([[470_050, 4_600_050, 100]], UTM | {4096: 5703, 4099: 9002}).write(tmp_path / "b.las")
    dtl_command("predict", tmp_path / "model", tmp_path / "b.las", tmp_path / "out.parquet")
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "out.parquet")["prediction"], 30.48, atol=0.002)


def test_a_model_labelled_without_its_unit_predicts_as_before(tmp_path, fitted, dtl_command):
    cloud = cloud_of(survey(2.3e6, 1e6), {1024: 1, 3072: 26995, 3076: 9003})
    cloud.write(tmp_path / "a.las")
    fitted(tmp_path / "a.las")
    attributes = json.loads((tmp_path / "model/zarr.json").read_text())["attributes"]
    del attributes["dtl"]["map_axes"]
    attributes["dtl"]["crs"] = CRS.from_epsg(26995).to_wkt()
    write_group(Location.of(tmp_path / "model"), attributes | {"checksum": digest(attributes["dtl"])})
    dtl_command("predict", tmp_path / "model", tmp_path / "a.las", tmp_path / "out.parquet")
    assert np.array_equal(pd.read_parquet(tmp_path / "out.parquet")["prediction"], cloud.z)


@pytest.mark.parametrize(
    ("longitudes", "flags", "words"),
    [
        ((177 + 6 * SQUARE[:, 0] + 180) % 360 - 180, "", "cross 180°"),
        ((357 + 6 * SQUARE[:, 0]) % 360, "--crs EPSG:4326", "cross 0°"),
        (177 + 6 * SQUARE[:, 0], "--crs EPSG:4326", ""),
        (200 * SQUARE[:, 0] - 100, "", ""),
        (500_000 + SQUARE[:, 0], "--crs EPSG:4326", "not a longitude"),
    ],
)
def test_longitudes_that_need_a_look(longitudes, flags, words, tmp_path, fitted):
    pd.DataFrame({"lon": longitudes, "lat": 10 * SQUARE[:, 1], "z": 1.0}).to_csv(tmp_path / "a.csv")
    warned = fitted(tmp_path / "a.csv", f"--target z {flags}")["warned"]
    assert words in warned and bool(words) == bool(warned)
