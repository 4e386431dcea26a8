"""From lidar to lidar, with every point and field kept."""

import struct

import laspy
import numpy as np
import pandas as pd
import pytest
from lidar_files import cloud_of, write_variable_chunks
from pyproj import CRS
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
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 700)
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


def with_extra(cloud, name, values, kind="i2", **more):
    cloud.add_extra_dim(laspy.ExtraBytesParams(name, kind, **more))
    cloud[name] = values
    return cloud


def descriptors(path):
    return {each.format_name(): each for each in laspy.read(path).vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs}


@pytest.fixture
def predicted(tmp_path, fitted, dtl_command):
    """Predicts at some clouds, with a model of ``forest``. Returns the output's path, or the message of a refusal."""
    forest().write(tmp_path / "ground.las")
    fitted(tmp_path / "ground.las", "--target z")

    def run(*inputs, flags=(), status=0, name="out.las"):
        said = dtl_command("predict", tmp_path / "model", *inputs, tmp_path / name, *flags, status=status).err
        assert not status or "route queries" not in said  # it was refused before the work
        return said if status else tmp_path / name

    return run


@pytest.mark.parametrize("difference", ["scale", "offset", "no_data", "GPS time"])
def test_clouds_whose_numbers_mean_other_things_are_not_merged(difference, tmp_path, predicted):
    for name, number in (("a.las", 1), ("b.las", 10)):
        more = {"scales": np.array([0.1]), "offsets": np.array([0.0])}
        more |= {{"scale": "scales", "offset": "offsets", "no_data": "no_data"}.get(difference, "description"): (
            np.array([number]) if difference != "GPS time" else name
        )}  # fmt: skip
        cloud = with_extra(forest(), "width", np.full(3000, 50.0), **more)
        cloud.header.global_encoding.gps_time_type = int(difference == "GPS time" and number == 1)
        cloud.write(tmp_path / name)
    assert difference.replace("_", "-") in predicted(tmp_path / "a.las", tmp_path / "b.las", status=2)


def test_week_time_is_not_fitted_beside_standard_time(tmp_path, dtl_command):
    for kind in (0, 1):
        cloud = forest()
        cloud.header.global_encoding.gps_time_type = kind
        cloud.write(tmp_path / f"{kind}.las")
    flags = "--features", "x,y,gps_time", "--target", "z"
    assert "week time" in dtl_command("fit", tmp_path / "*.las", tmp_path / "m", *flags, status=2).err


@pytest.mark.parametrize("name", ["out.las", "out.laz"])
def test_a_no_data_mark_is_skipped_and_kept_and_ranges_are_right(name, tmp_path, predicted, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 700)
    counts = np.where(np.arange(3000) % 10 == 0, -9999, np.arange(3000) - 50)
    scaled = {"scales": np.array([0.5]), "offsets": np.array([0.0]), "no_data": np.array([-9999])}
    with_extra(cloud_of(XYZ), "depth", counts / 2, **scaled).write(tmp_path / "a.las")
    rows, skipped = read_rows(tmp_path / "a.las", "x y depth")
    assert skipped == 300 and np.array_equal(rows[:, 2], counts[counts != -9999] / 2)
    output = predicted(tmp_path / "a.las", name=name)
    depth, prediction = descriptors(output).values()
    assert (depth.no_data, depth.min, depth.max) == (-9999, -24.5, 1474.5)
    written = laspy.read(output)
    assert (prediction.min, prediction.max) == (written.prediction.min(), written.prediction.max())
    assert np.array_equal(written.points.array["depth"], counts)
    assert pd.read_parquet(predicted(tmp_path / "a.las", name="out.parquet"))["depth"].isna().sum() == 300


@pytest.mark.parametrize("point_format", [1, 6])
@pytest.mark.parametrize("source", ["prj", "second file"])
def test_the_output_states_the_system_wherever_it_came_from(source, point_format, tmp_path, predicted):
    forest(point_format=point_format).write(tmp_path / "a.las")
    inputs = [tmp_path / "a.las"]
    if source == "prj":
        (tmp_path / "a.prj").write_text(CRS(32633).to_wkt("WKT1_ESRI"))
    else:
        forest(point_format=point_format, wkt="EPSG:32633").write(tmp_path / "b.las")
        inputs.append(tmp_path / "b.las")
    header = laspy.read(predicted(*inputs)).header
    assert header.parse_crs().to_epsg() == header.parse_crs(prefer_wkt=False).to_epsg() == 32633
    assert header.global_encoding.wkt == (point_format == 6)


def test_legacy_counts(tmp_path, predicted):
    cloud = laspy.convert(forest(), file_version="1.4")
    cloud.write(tmp_path / "a.las")
    counts = struct.unpack_from("<6I", predicted(tmp_path / "a.las").read_bytes(), 107)
    assert counts == (3000, *np.bincount(cloud.return_number, minlength=6)[1:])


@pytest.mark.parametrize("name", ["out.las", "out.laz"])
@pytest.mark.parametrize("version", ["1.3", "1.4"])
def test_the_pointer_leads_to_the_waveforms(version, name, tmp_path, predicted):
    laspy.convert(forest(), point_format_id=4, file_version=version).write(tmp_path / "a.las")
    content = bytearray((tmp_path / "a.las").read_bytes())
    record = struct.pack("<H16sHQ32s", 0, b"LASF_Spec", 65535, 5, b"") + b"waves"
    content[6] |= 2
    struct.pack_into("<Q", content, 227, len(content))
    if version == "1.4":
        struct.pack_into("<QI", content, 235, len(content), 1)
    for copy in ("a.las", "b.las"):
        (tmp_path / copy).write_bytes(content + record)
    output = predicted(tmp_path / "a.las", name=name)
    assert output.read_bytes()[laspy.read(output).header.start_of_waveform_data_packet_record :] == record
    assert "waveforms" in predicted(tmp_path / "a.las", tmp_path / "b.las", status=2, name="both.las")


def test_las_1_0_with_latin_1_text_and_undocumented_bytes(tmp_path, predicted):
    cloud = with_extra(forest(), "spare", np.arange(3000))
    cloud.vlrs.append(laspy.VLR("someone", 1, "Hohe", b"note"))
    cloud.write(tmp_path / "a.las")
    content = bytearray(
        (tmp_path / "a.las").read_bytes().replace(b"Hohe", b"H\xf6he").replace(b"LASF_Spec", b"LASF_Gone")
    )
    content[25] = 0
    content[26:31] = "Zürich".encode("latin-1")[:5]
    (tmp_path / "a.las").write_bytes(content)
    output = predicted(tmp_path / "a.las")
    written = laspy.read(output)
    assert np.array_equal(written.xyz, cloud.xyz) and b"Z\xfcric" in output.read_bytes()[:60]
    assert np.array_equal(written.ExtraBytes.copy().view("i2").ravel(), np.arange(3000))
    assert np.isfinite(written.prediction).all() and b"H\xf6he" in output.read_bytes()


@pytest.mark.parametrize("name", ["intensity", "z", "Classification", "a" * 33])
def test_a_name_that_las_cannot_hold_is_refused_before_the_work(name, tmp_path, predicted):
    assert repr(name) in predicted(tmp_path / "ground.las", flags=["--residual", name], status=2)


def test_the_wkt_of_liblas_leads(tmp_path, fitted):
    cloud = cloud_of(XYZ, keys={1024: 1, 3072: 26914})
    cloud.vlrs.append(laspy.VLR("liblas", 2112, record_data=CRS(26915).to_wkt("WKT1_GDAL").encode() + b"\0"))
    cloud.write(tmp_path / "a.las")
    assert CRS(fitted(tmp_path / "a.las", "--target z")["crs"]).to_epsg() == 26915
