"""An interrupted prediction or grid keeps its finished chunks, and refuses other inputs."""

import os

import numpy as np
import pandas as pd
import pytest
import shapely
import zarr
from support import noisy, uniform

import dtl_dist as dtl
from dtl_dist.stages.prediction.evaluate import Evaluator
from dtl_dist.stages.prediction.grids import grid
from dtl_dist.stages.prediction.tables import predict, routing
from dtl_dist.store.arrays import OutputArray
from dtl_dist.store.location import Location
from dtl_dist.store.transaction import Transaction

pytestmark = pytest.mark.slow

X, Y = noisy(1200)
QUERIES = uniform(3000, seed=3)


@pytest.fixture(scope="module")
def model():
    return dtl.DTLRegressor(lam=1, tile_size=300).fit(X, Y)


@pytest.fixture
def folder(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(predict, "_CHUNK_ROWS", 50)
    monkeypatch.setattr(routing, "_QUERIES_PER_TASK", 300)
    monkeypatch.setitem(grid._CHUNK_SIDE, 2, 16)
    model.save("model")
    for i, rows in enumerate(np.split(np.arange(len(QUERIES)), 6)):
        table = pd.DataFrame({"x": QUERIES[rows, 0], "y": QUERIES[rows, 1], "name": [f"row {row}" for row in rows]})
        table.to_parquet(f"queries{i}.parquet")
    return tmp_path


class Calls:
    """Counts the calls of a method, and interrupts one of them."""

    def __init__(self, monkeypatch, owner, name, interrupted=None):
        self.count = 0
        method = getattr(owner, name)

        def counted(*arguments, **options):
            self.count += 1
            if self.count == interrupted:
                raise KeyboardInterrupt
            return method(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)


PREDICT = ["predict", "model", "queries*.parquet", "out.zarr", "--features", "x,y", "--n-jobs", 1]
GRID = ["grid", "model", "out.zarr", "--spacing", 1 / 64, "--bounds", "0,0,1,1", "--n-jobs", 1]


def contents(path):
    return {name: array[...].tolist() for name, array in zarr.open_group(path, mode="r").arrays()}


@pytest.fixture
def interrupt(folder, dtl_command, monkeypatch):
    def run(command, owner=OutputArray, name="write", nth=9):
        with monkeypatch.context() as patch:
            Calls(patch, owner, name, nth)
            assert "use --resume" in dtl_command(*command, status=1).err

    return run


@pytest.mark.parametrize("command", [PREDICT, GRID], ids=["predict", "grid"])
@pytest.mark.parametrize(
    ("owner", "name", "nth"),
    [(Evaluator, "in_share", 5), (OutputArray, "write", 9), (Location, "copy_to", 2), (Transaction, "discard_work", 1)],
)
def test_finished_work_is_kept(command, owner, name, nth, interrupt, dtl_command, monkeypatch):
    with monkeypatch.context() as patch:
        calm = Calls(patch, owner if nth > 2 else Evaluator, name if nth > 2 else "in_share")
        dtl_command(*[word if word != "out.zarr" else "calm.zarr" for word in command])
    interrupt(command, owner, name, nth)
    if nth > 2:
        assert "--resume" in dtl_command(*command, status=2).err and not os.path.exists("out.zarr/prediction")
    again = Calls(monkeypatch, owner if nth > 2 else Evaluator, name if nth > 2 else "in_share")
    dtl_command(*command, "--resume")
    assert contents("out.zarr") == contents("calm.zarr") and not os.path.exists("out.zarr/.dtl-work")
    assert 0 < again.count <= calm.count - 4 if nth > 2 else again.count == 0


@pytest.mark.parametrize("command", [PREDICT, GRID], ids=["predict", "grid"])
def test_a_chunk_that_did_not_reach_the_disk_is_written_again(command, interrupt, folder, dtl_command):
    dtl_command(*[word if word != "out.zarr" else "calm.zarr" for word in command])
    interrupt(command, nth=13)
    chunks = sorted(path for path in folder.glob("out.zarr/.dtl-work/next/prediction/c/**/*") if path.is_file())
    chunks[0].write_bytes(b"")
    chunks[-1].unlink()
    dtl_command(*command, "--resume")
    assert contents("out.zarr") == contents("calm.zarr")


@pytest.mark.parametrize("is_finished", [False, True])
@pytest.mark.parametrize("column", ["x", "name"])
def test_other_queries_are_refused(column, is_finished, model, interrupt, folder, dtl_command):
    dtl_command(*PREDICT) if is_finished else interrupt(PREDICT)
    original = (folder / "queries4.parquet").read_bytes()
    table = pd.read_parquet("queries4.parquet")
    table.loc[7, column] = table.loc[8, column]
    table.to_parquet("queries4.parquet")
    assert "differ from its run: data" in dtl_command(*PREDICT, "--resume", status=2).err
    (folder / "queries4.parquet").write_bytes(original)
    assert "3,000 rows" in dtl_command(*PREDICT, "--resume").err
    assert contents("out.zarr")["prediction"] == model.predict(QUERIES).tolist()
    assert contents("out.zarr")["name"][2007] == "row 2007"


@pytest.mark.parametrize(
    ("command", "changes", "word"),
    [
        (PREDICT, ["--outside", "nan"], "outside"),
        (PREDICT, ["--max-edge", 0.1], "max_edge"),
        (GRID, ["--spacing", 1 / 63.9], "grid"),
        (GRID, ["--dtype", "float32"], "dtype"),
    ],
)
def test_other_options_are_refused(command, changes, word, interrupt, dtl_command):
    interrupt(command)
    assert f"differ from its run: {word}" in dtl_command(*command, *changes, "--resume", status=2).err


@pytest.mark.parametrize("command", [PREDICT, GRID], ids=["predict", "grid"])
def test_another_model_is_refused(command, interrupt, dtl_command):
    interrupt(command)
    dtl.DTLRegressor(lam=0).fit(X, -Y).save("model", overwrite=True)
    assert "differ from its run: model" in dtl_command(*command, "--resume", status=2).err
    dtl_command(*command, "--overwrite")


def test_another_clip_or_raster_to_fill_is_refused(interrupt, folder, dtl_command):
    import geopandas
    import rasterio

    def clip(radius):
        geopandas.GeoSeries([shapely.Point(0.5, 0.5).buffer(radius)]).to_file("clip.gpkg")

    clip(0.45)
    dtl_command("grid", "model", "holes.tif", *GRID[3:], "--clip", "clip.gpkg")
    interrupt([*GRID, "--clip", "clip.gpkg"])
    clip(0.449)
    assert "differ from its run: clip" in dtl_command(*GRID, "--clip", "clip.gpkg", "--resume", status=2).err
    fill = ["grid", "model", "filled.zarr", "--fill", "holes.tif", "--n-jobs", 1]
    interrupt(fill)
    with rasterio.open("holes.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.write(raster.read() + 1)
    assert "differ from its run: fill" in dtl_command(*fill, "--resume", status=2).err


def test_the_output_that_is_being_replaced_stays_whole(interrupt, dtl_command):
    dtl_command(*GRID)
    before = contents("out.zarr")
    interrupt([*GRID, "--dtype", "float32", "--overwrite"])
    assert contents("out.zarr") == before
    dtl_command(*GRID, "--dtype", "float32", "--resume")
    assert contents("out.zarr")["prediction"] == np.float32(before["prediction"]).tolist()


@pytest.mark.parametrize("command", [[*PREDICT[:3], "out.csv", *PREDICT[4:]], [*GRID[:2], "out.tif", *GRID[3:]]])
def test_a_single_file_cannot_be_resumed(command, folder, dtl_command):
    assert "--resume is for output to a Zarr store" in dtl_command(*command, "--resume", status=2).err


@pytest.mark.parametrize("how", [["--resume"], ["--set", "resume=true"], ["--set", "grid.resume=true"]])
def test_a_pipeline_resumes(how, interrupt, folder, dtl_command, monkeypatch):
    (folder / "job.yaml").write_text(
        "predict: {model: model, input: queries0.parquet, features: [x, y], output: out.csv}\n"
        "grid: {model: model, spacing: 0.015625, bounds: [0, 0, 1, 1], output: out.zarr, n_jobs: 1}"
    )
    interrupt(["run", "job.yaml"])
    writes = Calls(monkeypatch, OutputArray, "write")
    assert "resuming" in dtl_command("run", "job.yaml", *how).err
    assert writes.count == 2 + 16 - 6 and not np.isnan(contents("out.zarr")["prediction"]).any()
