"""Where the heights of lines come from, when they are refused, and what a stored mesh makes of them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import yaml
from shapely import LineString, box, force_3d
from support import uniform, write_table

import dtl_dist as dtl
from dtl_dist.errors import DataWarning, InputError

X = 100 * uniform(600)
SLOPE = pd.Series(250 + X[:, 0] / 10, name="z")
LINE = LineString([(50, 10), (50, 90)])
FIT = "--target", "z", "--crs", "EPSG:32633", "--quiet"


def middle(lines, y=SLOPE, **options):
    return dtl.DTLRegressor(lam=0).fit(X, y, breaklines=lines, **options).predict([[50, 50]])[0]


@pytest.mark.parametrize(
    "line",
    [
        force_3d(LINE, 0),
        force_3d(box(40, 40, 60, 60), 0),
        force_3d(LINE, 255 / 0.3048),
        LineString([(50, 10, 255), (50, 50, -9999), (50, 90, 255)]),
    ],
)
def test_heights_far_from_the_readings_are_refused(line):
    with pytest.raises(InputError, match="beside it run from 25.*--line-heights"):
        middle(line)
    assert middle(line, line_heights="none") == pytest.approx(255, abs=1.01)


def test_a_z_of_0_is_refused_even_near_sea_level_and_a_ditch_is_not():
    with pytest.raises(InputError, match="--line-heights"):
        middle(force_3d(LINE, 0), SLOPE - 243)
    with pytest.warns(DataWarning, match="1 lines stand well clear"):
        assert middle(force_3d(LINE, 1), SLOPE - 243) == 1
    assert middle(force_3d(LINE, 0), SLOPE - 255) == 0


@pytest.mark.parametrize(
    ("z", "choice", "expected"),
    [(0, None, 254), (256, None, 256), (256, "level", 253), (256, "Z", 254), (256, "none", 255), (0, "vertices", 0)],
)
def test_the_choice_of_heights(z, choice, expected, tmp_path, dtl_command):
    gpd.GeoDataFrame({"z": [254], "level": [253]}, geometry=[force_3d(LINE, z)], crs=32633).to_file(tmp_path / "l.gpkg")
    flags = "--breaklines", tmp_path / "l.gpkg", *(("--line-heights", choice) if choice else ())
    dtl_command("fit", write_table(tmp_path / "s.csv", X, SLOPE), tmp_path / "m", *FIT, *flags)
    assert dtl.load(tmp_path / "m").predict([[50, 50]])[0] == pytest.approx(expected, abs=1e-9)


def test_a_column_that_is_not_there_and_options_without_lines_are_errors():
    with pytest.raises(InputError, match="no column 'level'"):
        middle(LINE, line_heights="level")
    with pytest.raises(InputError, match="neither is given"):
        middle(None, line_tolerance=1)
    with pytest.raises(InputError, match="line_tolerance must be a non-negative"):
        middle(LINE, line_tolerance=-1)


def test_a_target_without_a_name_matches_no_column():
    lines = gpd.GeoDataFrame({"X": [50.0], "Y": [256.0]}, geometry=[LINE])
    assert middle(lines, SLOPE.to_numpy()) == pytest.approx(255)
    assert middle(lines, SLOPE.rename("y")) == 256


def test_lines_that_meet_agree_within_a_tolerance():
    def junction(apart):
        return [LineString([(0, 50, 250), (100, 50, 260)]), LineString([(50, 0, 255), (50, 50, 255 + apart)])]

    assert middle(junction(0.002)) == pytest.approx(255, abs=0.003)
    with pytest.raises(InputError, match="different heights.*--line-tolerance"):
        middle(junction(0.002), line_tolerance=0.001)
    with pytest.raises(InputError, match="different heights.*worst of 1 places.*--line-tolerance"):
        middle(junction(1))
    assert middle(junction(1), line_tolerance=1.5) == pytest.approx(255, abs=1)


def test_a_layer_of_lakes_and_streams_is_read(tmp_path, dtl_command):
    path = tmp_path / "b.gpkg"
    gpd.GeoDataFrame(geometry=[LineString([(5, 5), (9, 90)])], crs=32633).to_file(path, layer="roads")
    mixed = [box(40, 40, 60, 60), LineString([(70, 5), (80, 90)]), shapely.Point(3, 3)]
    gpd.GeoDataFrame({"z": [254, np.nan, 1]}, geometry=mixed, crs=32633).to_file(path, layer="water")
    printed = dtl_command("fit", write_table(tmp_path / "s.csv", X, SLOPE), tmp_path / "m", *FIT, "--breaklines", path)
    assert "also holds 1 points" in printed.err
    assert dtl.load(tmp_path / "m").predict([[50, 50]])[0] == pytest.approx(254)


@pytest.mark.parametrize("role", ["breaklines", "water"])
def test_a_mesh_stage_gives_the_model_of_a_direct_fit(role, tmp_path, monkeypatch, dtl_command):
    monkeypatch.chdir(tmp_path)
    write_table(tmp_path / "s.csv", X, SLOPE + np.sin(X[:, 1] / 9))
    gpd.GeoDataFrame({"z": [254, np.nan]}, geometry=[box(40, 40, 60, 60), LineString([(70, 5), (80, 90)])]).to_file(
        "l.gpkg"
    )
    stages = {
        "mesh": {"input": "s.csv", "features": ["x", "y"], role: "l.gpkg", "store": "mesh"},
        "fit": {"input": "s.csv", "target": "z", "mesh": "mesh", "store": "staged"},
    }
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(stages))
    assert "added vertices" in dtl_command("run", "job.yaml", "--dry-run").out
    dtl.run_pipeline("job.yaml")
    dtl_command("fit", "s.csv", "direct", "--target", "z", f"--{role}", "l.gpkg")
    dtl_command("fit", "s.csv", "again", "--target", "z", f"--{role}", "l.gpkg", "--mesh", "mesh")
    queries = np.vstack([[50, 50], 100 * uniform(500, 2, 3)])
    direct = dtl.load("direct").predict(queries)
    assert direct[0] == pytest.approx(254)
    for name in ("staged", "again"):
        np.testing.assert_array_equal(dtl.load(name).predict(queries), direct)
    (tmp_path / "l.gpkg").unlink()
    assert "is gone" in dtl_command("fit", "s.csv", "later", "--target", "z", "--mesh", "mesh").err


def test_a_saved_mesh_keeps_its_heights_from_another_target(tmp_path, dtl_command):
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": SLOPE, "t": 254 + X[:, 1] / 100}).to_csv(
        tmp_path / "s.csv", index=False
    )
    table = pd.read_csv(tmp_path / "s.csv", float_precision="round_trip")
    dtl.DTLRegressor().fit(table[["x", "y"]], table.z, breaklines=force_3d(LINE, 255)).mesh_.save(tmp_path / "mesh")
    arguments = "fit", tmp_path / "s.csv", tmp_path / "t", "--target", "t", "--mesh", tmp_path / "mesh"
    assert "heights of 'z'" in dtl_command(*arguments, status=2).err
    dtl_command(*arguments, "--line-heights", "none")
    assert dtl.load(tmp_path / "t").predict([[50, 50]])[0] == pytest.approx(254.5)


def test_far_lines_in_another_system_are_counted(tmp_path, dtl_command):
    lines = [LINE, LineString([(5e4, 0), (6e4, 0)])]
    gpd.GeoDataFrame(geometry=lines, crs=32633).to_crs(4326).to_file(tmp_path / "l.gpkg")
    table = write_table(tmp_path / "s.csv", X, SLOPE)
    assert (
        "1 breaklines are far"
        in dtl_command("fit", table, tmp_path / "m", *FIT, "--breaklines", tmp_path / "l.gpkg").err
    )
