import struct

import laspy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lidar_files import cloud_of, write_variable_chunks
from support import raster_centre, read_rows, uniform

from dtl_dist.errors import InputError
from dtl_dist.io.reading.files import training_source
from dtl_dist.io.reading.table import ReadOptions

XYZ = uniform(3000, 3) * [500, 500, 9] + [470_000, 4_600_000, 100]


@given(st.lists(st.integers(1, 300), min_size=1, max_size=10), st.sampled_from([1, 3, 6, 8]))
def test_chunks_of_any_sizes(tmp_path_factory, sizes, point_format):
    cloud = cloud_of(XYZ[: sum(sizes)], point_format=point_format, gps_time=np.arange(sum(sizes)))
    path = write_variable_chunks(tmp_path_factory.mktemp("laz") / "a.laz", cloud, sizes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 200)
        assert np.array_equal(read_rows(path)[0], cloud.xyz)
        assert np.array_equal(read_rows(path, "x y gps_time")[0][:, 2], cloud.gps_time)


@pytest.mark.parametrize("name", ["lone-star.copc.laz", "autzen_trim.laz", "test_semis_2023_0292_6833_LA93_IGN69.laz"])
def test_real_files_in_many_pieces(name, data, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 40_000)
    assert len(training_source([str(data / name)], ReadOptions(), None, ["z"]).parts) > 2
    assert np.array_equal(read_rows(data / name)[0], laspy.read(data / name).xyz)


@pytest.mark.parametrize("has_table", [True, False])
def test_huge_chunks_and_a_lost_table(has_table, tmp_path, monkeypatch):
    cloud = cloud_of(XYZ)
    cloud.write(tmp_path / "a.laz")
    data = bytearray((tmp_path / "a.laz").read_bytes())
    start = struct.unpack_from("<I", data, 96)[0]
    table_at = struct.unpack_from("<q", data, start)[0]
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 70)
    if has_table:
        assert np.array_equal(read_rows(tmp_path / "a.laz")[0], cloud.xyz)
        return
    (tmp_path / "a.laz").write_bytes(data[:table_at])
    with pytest.raises(InputError, match="lost its chunk table"):
        read_rows(tmp_path / "a.laz")


@pytest.mark.slow
def test_variable_chunks_from_fit_to_map(tmp_path, client, dtl_command, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 500)
    cloud = cloud_of(XYZ, wkt="EPSG:26915")
    path = write_variable_chunks(tmp_path / "a.laz", cloud, [900, 13, 400, 87, 700, 1, 899])
    cluster = ["--cluster", client.scheduler.address]
    dtl_command("fit", path, tmp_path / "model", "--target", "z", "--lam", 0, *cluster)
    dtl_command("predict", tmp_path / "model", path, tmp_path / "out.parquet", *cluster)
    assert np.array_equal(pd.read_parquet(tmp_path / "out.parquet")[["x", "y", "prediction"]], cloud.xyz)
    dtl_command("grid", tmp_path / "model", tmp_path / "a.tif", "--spacing", 10, *cluster)
    np.testing.assert_allclose(raster_centre(tmp_path / "a.tif"), [-93.357, 41.553], atol=0.002)


def test_a_header_that_disagrees_with_its_chunks(tmp_path):
    path = write_variable_chunks(tmp_path / "a.laz", cloud_of(XYZ), [1000, 2000])
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, 107, 2500)
    path.write_bytes(data)
    with pytest.raises(InputError, match="2,500 points, its chunks 3,000"):
        read_rows(path)


def test_laszip_1_is_refused(tmp_path, dtl_command):
    cloud_of(XYZ).write(tmp_path / "old.laz")
    data = bytearray((tmp_path / "old.laz").read_bytes())
    struct.pack_into("<H", data, data.index(b"laszip encoded") + 52, 1)
    (tmp_path / "old.laz").write_bytes(data)
    message = dtl_command("fit", tmp_path / "old.laz", tmp_path / "model", "--target", "z", status=2).err
    assert "old.laz was compressed by LASzip 1.x" in message


@pytest.mark.parametrize("point_format", [1, 6])
def test_withheld_and_noise_points(point_format, tmp_path, fitted, dtl_command):
    number = np.arange(len(XYZ))
    classes = np.select([number < 5, number < 8], [7, 18], 2)
    cloud_of(XYZ, point_format=point_format, withheld=number % 1000 == 1, classification=classes).write(
        tmp_path / "a.laz"
    )
    facts = fitted(tmp_path / "a.laz")
    assert (facts["vertices"], facts["skipped_rows"]) == (2997, 3)
    assert "3 lidar point(s) flagged as withheld" in facts["warned"]
    assert "7 lidar point(s) of the noise classes" in facts["warned"]
    assert "noise" not in fitted(tmp_path / "a.laz", "--target z --classes 2")["warned"]
    dtl_command("predict", tmp_path / "model", tmp_path / "a.laz", tmp_path / "out.parquet")
    assert len(pd.read_parquet(tmp_path / "out.parquet")) == 3000
