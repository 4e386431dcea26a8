"""Breaklines and contours from files, through the commands."""

import json
import shutil

import geopandas as gpd
import laspy
import meshio
import numpy as np
import pytest
import rasterio
import shapely
import zarr
from shapely import LineString, Point
from support import ROOT, uniform, write_table

import dtl_dist as dtl

ORIGIN = np.array([500_000.0, 4_100_000.0])
LAKE = Point(ORIGIN + 200).buffer(60)
ROAD = LineString(ORIGIN + [[20, 30], [200, 60], [390, 40]])
WATER = ORIGIN + 170 + 60 * uniform(200)
FIT = "--features", "x,y", "--target", "z", "--crs", "EPSG:32633", "--tile-size", 600, "--quiet"


@pytest.fixture
def survey(tmp_path):
    X = ORIGIN + 400 * uniform(2500)
    write_table(
        tmp_path / "survey.csv", X, 100 + np.hypot(*(X - ORIGIN - 200).T) / 20 + 0.05 * uniform(2500, 1, 1)[:, 0]
    )
    return tmp_path / "survey.csv"


@pytest.fixture
def layers(tmp_path):
    path = tmp_path / "lines.gpkg"
    gpd.GeoDataFrame({"Z": [103.0]}, geometry=[LAKE], crs=32633).to_file(path, layer="lakes")
    gpd.GeoDataFrame(geometry=[ROAD], crs=32633).to_crs(3857).to_file(path, layer="roads")
    gpd.GeoDataFrame(geometry=[Point(ORIGIN)], crs=32633).to_file(path, layer="wells")
    return path


@pytest.mark.parametrize(("name", "crs"), [("a.geojson", 4326), ("a.shp", 32632), ("a.parquet", 3857)])
def test_a_lake_comes_from_any_format_in_any_system(name, crs, survey, tmp_path, dtl_command):
    far = Point(ORIGIN + 300_000).buffer(50)
    frame = gpd.GeoDataFrame(geometry=shapely.force_3d([LAKE, far], 103), crs=32633).to_crs(crs)
    (frame.to_parquet if name.endswith("parquet") else frame.to_file)(tmp_path / name)
    dtl_command("fit", survey, tmp_path / "model", *FIT, "--lam", 1, "--breaklines", tmp_path / name)
    np.testing.assert_allclose(dtl.load(tmp_path / "model").predict(WATER), 103, rtol=0, atol=1e-9)


def test_the_store_keeps_the_lines_for_every_command(survey, layers, tmp_path, dtl_command):
    model = tmp_path / "model"
    planned = dtl_command("fit", survey, model, *FIT, "--breaklines", layers, "--dry-run").out
    warned = dtl_command("fit", survey, model, *FIT, "--breaklines", layers).err
    facts = json.loads(dtl_command("info", model, "--json").out)
    lines = facts["breaklines"]
    flooded = shapely.contains_xy(LAKE, *(ORIGIN + 400 * uniform(2500)).T).sum()
    assert (lines["lines"], lines["lakes"], lines["displaced_rows"], facts["rows"]) == (2, 1, flooded, 2500)
    assert facts["vertices"] == 2500 - flooded + lines["added_vertices"]
    assert f"{lines['added_vertices']} added vertices" in planned
    assert f"{flooded} readings are displaced" in warned
    assert f"{flooded} readings displaced" in dtl_command("info", model).out

    store = zarr.open_group(model, mode="r+")
    ends = store["points"][:][store["line_edges"][:]]
    assert shapely.linestrings(ends).size == lines["edges"]
    assert shapely.length(shapely.linestrings(ends)).sum() == pytest.approx(LAKE.length + ROAD.length)
    dtl_command("export", model, tmp_path / "mesh.vtu")
    np.testing.assert_array_equal(meshio.read(tmp_path / "mesh.vtu").cells_dict["line"], store["line_edges"][:])
    assert "breaklines" in [each.get_label() for each in dtl.plot.surface(dtl.load(model)).collections]

    dtl_command("fit", survey, tmp_path / "again", *FIT, "--mesh", model)
    queries = ORIGIN + 400 * uniform(500, 2, 7)
    np.testing.assert_array_equal(dtl.load(tmp_path / "again").predict(queries), dtl.load(model).predict(queries))
    dtl_command("check", tmp_path / "again")

    dtl_command("check", model)
    store["line_edges"][0, 1] = store["line_edges"][0, 0] + 50
    assert "no edge of the mesh" in dtl_command("check", model, status=2).err


def test_a_resumed_fit_needs_the_same_lines(survey, layers, tmp_path, dtl_command, monkeypatch):
    arguments = "fit", survey, tmp_path / "model", *FIT, "--lam", 1, "--breaklines", layers
    with monkeypatch.context() as patch:
        patch.setattr("dtl_dist.stages.job.on_mesh.attach_values", lambda *_: 1 / 0)
        dtl_command(*arguments, status=1)
    dtl_command(*arguments, "--breaklines-layer", "roads", "--resume", status=2)
    dtl_command(*arguments, "--resume")
    dtl_command("check", tmp_path / "model")
    np.testing.assert_allclose(dtl.load(tmp_path / "model").predict(WATER), 103, rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("level", [411.0, np.nan])
def test_the_shipped_pipeline_flattens_autzens_river_on_two_workers(level, data, tmp_path, dtl_command):
    cloud = laspy.read(data / "autzen_trim.laz")
    east, north = [560, 700, 850, 970, 1130, 1180, 1180, 560], [262, 228, 210, 192, 60, 110, 440, 460]
    river = shapely.Polygon(np.column_stack([636_000 + np.array(east), 849_000 + np.array(north)]))
    water = gpd.GeoDataFrame({"z": [level]}, geometry=[river], crs=cloud.header.parse_crs())
    water.to_file(tmp_path / "lakes.gpkg")
    (tmp_path / "pipelines").mkdir()
    pipeline = shutil.copy(ROOT / "pipelines" / "lidar_with_lakes.yaml", tmp_path / "pipelines")
    files = "--set", f"fit.input={data / 'autzen_trim.laz'}", "--set", f"fit.water={tmp_path / 'lakes.gpkg'}"
    dtl_command(
        "run", pipeline, *files, "--set", "fit.tile_size=8000", "--cluster", ROOT / "cluster_configs" / "local.yaml"
    )
    with rasterio.open(tmp_path / "output" / "lakes" / "terrain.tif") as raster:
        is_water = shapely.contains_xy(river, *raster.xy(*np.indices(raster.shape).reshape(2, -1)))
        assert is_water.sum() > 10_000
        heights = raster.read(1).ravel()[is_water]
    assert np.isnan(heights).mean() < (
        1e-9 if level == 411 else 0.02
    )  # without heights, it ends with the readings' box
    heights = heights[np.isfinite(heights)]
    assert np.ptp(heights) < 1e-6 and abs(heights[0] - 411) < (1e-6 if level == 411 else 3)
