"""Layers as they come: zipped, edited, in code pages, and of lines."""

import sqlite3
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from pyproj import CRS
from support import read_rows, uniform

XYZ = np.round(100 * uniform(37, 3), 3)
POINTS = geopandas.GeoDataFrame({"v": np.arange(37.0)}, geometry=shapely.points(XYZ), crs=32633)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 8)


@pytest.fixture
def predicted(tmp_path, fitted, dtl_command):
    POINTS.to_parquet(tmp_path / "sites.parquet")
    fitted(tmp_path / "sites.parquet", "--target v")

    def run(path, *flags):
        said = dtl_command("predict", tmp_path / "model", path, tmp_path / "out.parquet", "--overwrite", *flags).err
        return geopandas.read_parquet(tmp_path / "out.parquet"), said

    return run


@pytest.mark.parametrize("stated", [0, 20, 90])
def test_a_geopackage_with_a_stale_count_and_gaps_in_its_fids(stated, tmp_path, predicted):
    POINTS.assign(fid=np.arange(37) ** 2 + 5).to_file(tmp_path / "a.gpkg")
    with sqlite3.connect(tmp_path / "a.gpkg") as database:
        database.execute(f"UPDATE gpkg_ogr_contents SET feature_count = {stated}")
    assert np.array_equal(read_rows(tmp_path / "a.gpkg")[0], XYZ)
    assert predicted(tmp_path / "a.gpkg")[0]["fid"].tolist() == (np.arange(37) ** 2 + 5).tolist()


def test_the_ids_of_geojson_are_kept(tmp_path, predicted):
    POINTS.set_index(np.arange(37) + 100).to_file(tmp_path / "a.geojson", index=True, ID_FIELD="index")
    assert predicted(tmp_path / "a.geojson")[0]["id"].tolist() == list(range(100, 137))


@pytest.mark.parametrize("deleted", [[1, 2, 3], list(range(7, 18)), [0, 36]])
def test_a_shapefile_with_deleted_records(deleted, tmp_path):
    POINTS.to_file(tmp_path / "a.shp")
    table = bytearray((tmp_path / "a.dbf").read_bytes())
    start, size = np.frombuffer(table[8:12], "<u2").tolist()
    for row in deleted:
        table[start + row * size] = ord("*")
    (tmp_path / "a.dbf").write_bytes(table)
    expected = pyogrio.read_dataframe(tmp_path / "a.shp")["v"]
    assert len(expected) == 37 - len(deleted) and np.array_equal(
        read_rows(tmp_path / "a.shp", "x y v")[0][:, 2], expected
    )


@pytest.mark.parametrize(
    ("encoding", "text", "flags"),
    [("cp1252", "Höhe €", []), ("utf-8", "Höhe €", []), ("cp1251", "высота", ["--encoding", "cp1251"])],
)
@pytest.mark.parametrize("where", ["name", "last row"])
def test_a_shapefile_that_states_no_code_page(encoding, text, flags, where, tmp_path, predicted):
    name = text[:4] if where == "name" else "note"
    POINTS.assign(**{name: ["plain"] * 36 + [text]}).to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    found, said = predicted(tmp_path / "a.shp", *flags)
    assert found[name].tolist()[-1] == text and ("--encoding" in said) == (encoding == "cp1252")


def test_geojson_in_a_code_page(tmp_path, predicted, dtl_command):
    POINTS.assign(note="Höhe").to_file(tmp_path / "a.geojson")
    (tmp_path / "a.geojson").write_bytes((tmp_path / "a.geojson").read_text().encode("cp1252"))
    arguments = tmp_path / "model", tmp_path / "a.geojson", tmp_path / "b.parquet"
    assert "--encoding" in dtl_command("predict", *arguments, status=2).err
    assert set(predicted(tmp_path / "a.geojson", "--encoding", "cp1252")[0]["note"]) == {"Höhe"}


@pytest.mark.parametrize("inside", ["a.shp", "data/A.SHP", "a.gpkg"])
def test_a_zip(inside, tmp_path, fitted):
    (tmp_path / "parts").mkdir()
    POINTS.to_file(tmp_path / "parts" / f"a{inside[-4:].lower() if 'gpkg' not in inside else '.gpkg'}")
    with zipfile.ZipFile(tmp_path / "a!.zip", "w") as archive:
        archive.writestr("README.txt", "a survey")
        for part in (tmp_path / "parts").iterdir():
            archive.write(part, f"data/{part.name.upper()}" if "/" in inside else part.name)
    assert np.array_equal(read_rows(tmp_path / "a!.zip")[0], XYZ)
    assert CRS(fitted(tmp_path / "a!.zip", "--target v")["crs"]).to_epsg() == 32633


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg"])
def test_a_path_that_looks_like_an_archives(name, tmp_path):
    (tmp_path / "plain").mkdir()
    POINTS.to_file(tmp_path / "plain" / name)
    (tmp_path / "plain").rename(tmp_path / "new! data;v2")
    assert np.array_equal(read_rows(tmp_path / "new! data;v2" / name)[0], XYZ)


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson", "a.parquet", "arrow.parquet"])
@pytest.mark.parametrize(
    "kind", [shapely.multipoints, shapely.linestrings, lambda xyz: shapely.multilinestrings([xyz])]
)
def test_each_vertex_is_a_row(kind, name, tmp_path, predicted):
    sizes = [2, 3] * 6 + [7]
    shapes = [kind(part) for part in np.split(XYZ, np.cumsum(sizes)[:-1])]
    frame = geopandas.GeoDataFrame({"level": np.arange(13.0)}, geometry=shapes, crs=32633)
    if name.endswith("parquet"):
        frame.to_parquet(tmp_path / name, geometry_encoding="geoarrow" if "arrow" in name else "WKB")
    else:
        frame.to_file(tmp_path / name)
    expected = np.column_stack([XYZ, np.repeat(np.arange(13), sizes)])
    assert np.array_equal(read_rows(tmp_path / name, "x y z level")[0], expected)
    found = predicted(tmp_path / name)[0]
    assert np.array_equal(found.get_coordinates(include_z=True), XYZ) and np.array_equal(found["prediction"], range(37))


def test_a_layer_is_chosen(tmp_path, fitted, dtl_command):
    POINTS.to_file(tmp_path / "a.gpkg", layer="wells")
    POINTS[:9].to_file(tmp_path / "a.gpkg", layer="springs")
    for flags in ([], ["--layer", "ponds"]):
        message = dtl_command("fit", tmp_path / "a.gpkg", tmp_path / "m", "--target", "v", *flags, status=2).err
        assert "wells" in message and "springs" in message and (flags or "--layer" in message)
    assert fitted(tmp_path / "a.gpkg", "--target v --layer springs")["vertices"] == 9
    pd.DataFrame(XYZ, columns=list("xyv")).to_csv(tmp_path / "a.csv")
    assert "--layer" in dtl_command("fit", tmp_path / "a.csv", tmp_path / "m", "--target=v", "--layer=a", status=2).err


def test_a_missing_index_is_named(tmp_path):
    POINTS.to_file(tmp_path / "a.shp")
    (tmp_path / "a.shx").unlink()
    with pytest.raises(ValueError, match=r"index, a\.shx, is missing"):
        read_rows(tmp_path / "a.shp")
