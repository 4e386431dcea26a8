"""From lidar to lidar, with every point and field kept."""

import laspy
import numpy as np
import pandas as pd
import pytest
from lidar_files import cloud_of, write_variable_chunks
from support import ROOT, read_rows, uniform

import dtl_dist as dtl

XYZ = np.round(100 * uniform(3000, 3), 3)


def forest(xyz=XYZ, **options):
    rng = np.random.default_rng(0)
    count = len(xyz)
    returns = rng.integers(1, 4, count)
    fields = {
        "classification": rng.choice([2, 5], count),
        "intensity": rng.integers(0, 60_000, count),
        "gps_time": rng.random(count),
        "withheld": rng.random(count) < 0.1,
        "number_of_returns": returns,
        "return_number": rng.integers(1, returns + 1),
    }
    return cloud_of(xyz, **fields, **options)


def assert_intact(original, written):
    for name in original.point_format.dimension_names:
        assert np.array_equal(original[name], written[name]), name
    assert written.header.parse_crs() == original.header.parse_crs()
    assert np.array_equal(written.xyz, original.xyz)


@pytest.mark.parametrize("which", ["first", "last"])
def test_returns(which, tmp_path):
    cloud = forest()
    cloud.write(tmp_path / "a.laz")
    wanted = np.asarray(cloud.return_number) == (1 if which == "first" else np.asarray(cloud.number_of_returns))
    assert np.array_equal(
        read_rows(tmp_path / "a.laz", returns=which)[0], cloud.xyz[wanted & ~np.asarray(cloud.withheld, bool)]
    )


@pytest.mark.parametrize("name", ["out.las", "out.laz"])
@pytest.mark.parametrize("wkt", [None, "EPSG:32633"])
def test_every_point_and_field_is_kept(name, wkt, tmp_path, fitted, dtl_command, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.table.CHUNK_ROWS", 700)
    cloud = forest(wkt=wkt)
    cloud.add_extra_dim(laspy.ExtraBytesParams("width", "u2", offsets=np.array([1.0]), scales=np.array([0.5])))
    cloud.width = np.arange(3000) + 1
    write_variable_chunks(tmp_path / "a.laz", cloud, [500, 1000, 300, 1200])
    cloud = laspy.read(tmp_path / "a.laz")
    fitted(tmp_path / "a.laz", "--target z --classes 2 --tile-size 400")
    dtl_command("predict", tmp_path / "model", tmp_path / "a.laz", tmp_path / name, "--residual", "height")
    written = laspy.read(tmp_path / name)
    assert_intact(cloud, written)
    assert np.array_equal(written.prediction, dtl.load(tmp_path / "model").predict(cloud.xyz[:, :2]))
    assert np.array_equal(written.height, cloud.z - written.prediction)

    dtl_command("predict", tmp_path / "model", tmp_path / name, tmp_path / "again.laz")
    again = laspy.read(tmp_path / "again.laz")
    assert_intact(cloud, again)
    assert np.array_equal(again.prediction_input, again.prediction)


def test_tiles_with_offsets_of_their_own_make_one_file(tmp_path, fitted, dtl_command):
    (tmp_path / "tiles").mkdir()
    for name, shift in (("a.las", 0), ("b.las", 1000)):
        forest(XYZ + shift).write(tmp_path / "tiles" / name)
    fitted(tmp_path / "tiles", "--target z")
    dtl_command("predict", tmp_path / "model", tmp_path / "tiles", tmp_path / "out.laz")
    assert np.allclose(laspy.read(tmp_path / "out.laz").xyz, np.vstack([XYZ, XYZ + 1000]), rtol=0, atol=1e-9)
    forest(point_format=3).write(tmp_path / "tiles" / "c.las")
    assert (
        "point format"
        in dtl_command("predict", tmp_path / "model", tmp_path / "tiles", tmp_path / "b.las", status=2).err
    )
    pd.DataFrame({"x": [1], "y": [2]}).to_csv(tmp_path / "q.csv")
    assert (
        "lidar input"
        in dtl_command("predict", tmp_path / "model", tmp_path / "q.csv", tmp_path / "b.las", status=2).err
    )


@pytest.mark.slow
def test_copc_comes_back_as_plain_laz(data, tmp_path, fitted, dtl_command):
    fitted(data / "lone-star.copc.laz", "--target z")
    dtl_command("predict", tmp_path / "model", data / "lone-star.copc.laz", tmp_path / "out.laz")
    assert_intact(laspy.read(data / "lone-star.copc.laz"), laspy.read(tmp_path / "out.laz"))


@pytest.mark.slow
def test_autzen_to_height_above_ground_on_two_workers(data, client, tmp_path, dtl_command):
    survey = data / "autzen_trim.laz"
    keys = {
        "fit.input": survey,
        "predict.input": survey,
        "fit.store": tmp_path / "m",
        "predict.output": tmp_path / "a.laz",
    }
    settings = [f"--set={key}={value}" for key, value in (keys | {"tile_size": 8000}).items()]
    dtl_command(
        "run", ROOT / "pipelines" / "height_above_ground.yaml", *settings, "--cluster", client.scheduler.address
    )
    written = laspy.read(tmp_path / "a.laz")
    assert_intact(laspy.read(survey), written)
    assert np.abs(written.height_above_ground[written.classification == 2]).mean() < 0.1
    assert np.percentile(written.height_above_ground, 99) > 30
