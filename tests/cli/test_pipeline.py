import re
import shutil

import numpy as np
import pytest
import yaml
import zarr
from support import ROOT, noisy, write_table

import dtl_dist as dtl
from dtl_dist.stages.meshing import stitch

X, Y = noisy(500)
STAGES = {
    "mesh": {"input": "rows.csv", "features": ["x", "y"], "tile_size": 150, "rescale": True, "store": "mesh"},
    "fit": {"input": "rows.csv", "mesh": "mesh", "target": "z", "lam": 0, "store": "model"},
    "predict": {"input": "rows.csv", "output": "out.zarr"},
}


@pytest.fixture
def pipeline(tmp_path):
    write_table(tmp_path / "rows.csv", X, Y)

    def write(**changes):
        (tmp_path / "job.yaml").write_text(yaml.safe_dump(STAGES | changes))
        return tmp_path / "job.yaml"

    return write


def test_stages_run_apart_and_only_when_needed(pipeline, dtl_command, tmp_path, monkeypatch):
    def done(*flags):
        return re.findall(r"^(\w+): \S+$", dtl_command("run", path, *flags).err, re.MULTILINE)

    path = pipeline()
    assert done("--only", "mesh") == ["mesh"]
    with monkeypatch.context() as patch:
        patch.setattr(stitch, "mesh_tile", None)
        assert done() == ["fit", "predict"] and done() == []
    assert "already exists" in dtl_command("run", path, "--set", "fit.lam=1e1", status=2).err
    assert done("--set", "lam=1e1", "--overwrite") == ["fit", "predict"]
    assert np.array_equal(
        zarr.open_group(tmp_path / "out.zarr", mode="r")["prediction"],
        dtl.DTLRegressor(lam=10, rescale=True).fit(X, Y).predict(X),
    )
    shutil.rmtree(tmp_path / "out.zarr")
    assert done("--set", "lam=10") == ["predict"]
    write_table(tmp_path / "rows.csv", X[1:], Y[1:])
    assert "do not have the sites of the mesh" in dtl_command("run", path, "--only", "fit", "--overwrite", status=2).err
    assert done("--overwrite") == ["mesh", "fit", "predict"]


@pytest.mark.slow
def test_from_python_on_a_given_client(pipeline, client, tmp_path):
    dtl.run_pipeline(pipeline(), client)
    assert np.array_equal(zarr.open_group(tmp_path / "out.zarr", mode="r")["prediction"], Y)


def test_a_dict_with_pythons_own_values_returns_what_it_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = {"input": write_table(tmp_path / "rows.csv", X, Y), "features": ("x", "y"), "target": "z", "store": "model"}
    grid = {"spacing": np.float32(0.25), "bounds": np.array([0, 0, 1, 1]), "output": tmp_path / "map.zarr"}
    keys = {"fit": fit | {"lam": np.int64(0)}, "grid": grid}
    before = repr(keys)
    assert dtl.run_pipeline(keys) == [str(tmp_path / "model"), str(tmp_path / "map.zarr")]
    assert zarr.open_group("map.zarr", mode="r")["prediction"].shape == (4, 4) and repr(keys) == before
    shutil.rmtree("map.zarr")
    assert dtl.run_pipeline(keys) == [str(tmp_path / "map.zarr")] and dtl.run_pipeline(keys) == []
    with pytest.raises(ValueError, match="the pipeline: grid has the unknown key 'spaceing'"):
        dtl.run_pipeline(keys | {"grid": grid | {"spaceing": 1}})
    with pytest.raises(ValueError, match="a YAML file or a dict, not list"):
        dtl.run_pipeline([keys])


def test_a_dry_run_writes_nothing(pipeline, dtl_command, tmp_path):
    printed = dtl_command("run", pipeline(), "--dry-run").out
    assert printed.count("4 tiles, about 1,000 simplices") == 2 and "predict: would write" in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.yaml", "rows.csv"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"perdict": {}}, "unknown key 'perdict'; did you mean 'predict'"),
        (
            {"fit": STAGES["fit"] | {"tilesize": 3}},
            "fit has the unknown key 'tilesize'; did you mean 'tile_size'",
        ),
        ({"fit": STAGES["fit"] | {"loss": "absolut"}}, "did you mean 'absolute'"),
        ({"fit": STAGES["fit"] | {"lam": -1}}, "fit: lam must be"),
        ({"fit": STAGES["fit"] | {"rescale": "maybe"}}, "rescale must be true or false"),
        ({"grid": {"output": "a.tif"}}, "grid needs the key 'spacing'"),
        ({"grid": {"output": "a.tif", "spacing": -1}}, "spacing must be"),
        ({"grid": {"output": "a.jpg", "spacing": 1}}, "output must end in"),
        ({"predict": {"input": "absent.csv", "output": "out"}}, "absent.csv does not exist"),
        ({"predict": {"input": "rows.csv", "output": "mesh"}}, "two stages write"),
        ({"cluster": {"type": "slrum"}}, "did you mean 'slurm'"),
    ],
)
def test_mistakes_are_named_before_any_work(changes, words, pipeline, dtl_command, tmp_path):
    assert words in dtl_command("run", pipeline(**changes), status=2).err and not (tmp_path / "mesh").exists()


@pytest.mark.parametrize(
    ("text", "words"), [("fit: {lam: 1, lam: 2}", "'lam' is repeated"), ("fit: [\n", "not valid YAML")]
)
def test_bad_yaml(text, words, tmp_path, dtl_command):
    (tmp_path / "job.yaml").write_text(text)
    assert words in dtl_command("run", tmp_path / "job.yaml", status=2).err


@pytest.fixture
def shipped(tmp_path):
    for name in ("pipelines", "cluster_configs"):
        shutil.copytree(ROOT / name, tmp_path / name)
    return tmp_path / "pipelines"


def scores(printed):
    return [float(line.split()[-1]) for line in printed.out.splitlines()]


@pytest.mark.slow
def test_the_demo_twice_and_batch_prediction(shipped, dtl_command, client):
    smaller = ["--set", "sample.0.rows=20000", "--set", "sample.0.noise=60", "--set", "cluster=null"]
    first, second = (dtl_command("run", shipped / "terrain.yaml", *smaller) for _ in range(2))
    assert (
        scores(first)[0] < 0.8 * scores(first)[1]
        and first.out == second.out
        and "model.zarr is up to date" in second.err
    )
    dtl_command("run", shipped / "batch_predict.yaml", "--cluster", client.scheduler.address)
    earlier, later = (
        zarr.open_group(shipped.parent / "output" / name / "predictions.zarr", mode="r")
        for name in ("terrain", "batch")
    )
    assert np.array_equal(earlier["prediction"], later["prediction"])


@pytest.mark.slow
def test_the_papers_regressions(shipped, dtl_command):
    ours, tree = scores(dtl_command("run", shipped / "paper_arctan.yaml"))
    rough, *smoothed = scores(dtl_command("run", shipped / "paper_plane.yaml"))
    assert ours < 0.5 * tree and max(smoothed) < 0.5 * rough


@pytest.mark.slow
@pytest.mark.parametrize("name", ["moons", "circles"])
def test_the_papers_classifications(name, shipped, dtl_command):
    ours, tree, network = scores(dtl_command("run", shipped / f"paper_{name}.yaml"))
    assert ours > tree and ours > network - 0.01


@pytest.mark.slow
def test_lidar_to_terrain(shipped, data, dtl_command):
    import laspy
    import rasterio

    dtl_command("run", shipped / "lidar_to_terrain.yaml", "--set", f"fit.input={data / 'autzen_trim.laz'}")
    folder = shipped.parent / "output" / "lidar"
    with rasterio.open(folder / "terrain.tif") as raster, laspy.open(data / "autzen_trim.laz") as cloud:
        assert cloud.header.parse_crs().equals(raster.crs.to_wkt(), ignore_axis_order=True)
        rows, columns = np.indices(raster.shape)[:, ::9, ::9].reshape(2, -1)
        expected = dtl.load(folder / "model.zarr").predict(np.column_stack(raster.xy(rows, columns)))
        np.testing.assert_array_equal(raster.read(1)[rows, columns], expected)
    assert 400 < np.nanmean(expected) < 440
