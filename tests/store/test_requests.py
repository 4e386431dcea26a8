"""What jobs cost in a bucket, as its server counts the requests."""

import dask.config
import numpy as np
import pandas as pd
import pytest
import zarr
from bucket import running_bucket
from support import local_client, noisy, uniform

import dtl_dist as dtl
from dtl_dist.errors import DamagedStoreError
from dtl_dist.io.reading.files import training_source
from dtl_dist.io.reading.paths import find_files
from dtl_dist.io.reading.table import ReadOptions
from dtl_dist.store.location import Location

pytestmark = pytest.mark.slow

X, Y = noisy(80_000)


def parquet(points, values):
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values}).to_parquet()


@pytest.fixture(scope="module")
def bucket():
    with running_bucket() as started:
        started.fs.pipe("bucket/rows.parquet", parquet(X, Y))
        yield started


@pytest.fixture
def requests_of(bucket, dtl_command):
    def run(*arguments):
        bucket.requests()
        dtl_command(*arguments)
        return bucket.requests()

    return run


def test_a_default_job_of_ten_tiles_on_two_workers(bucket, requests_of):
    """Its workers share no cache, so it asks for more than threads do."""
    with local_client() as client:
        cluster = ["--cluster", client.scheduler.address]
        model = "s3://bucket/model"
        fit = requests_of("fit", "s3://bucket/rows.parquet", model, "--target", "z", "--tile-size", 8700, *cluster)
        predict = requests_of("predict", model, "s3://bucket/rows.parquet", "s3://bucket/out", *cluster)
        grid = requests_of("grid", model, "s3://bucket/grid", "--spacing", 0.005, *cluster)
    assert len(fit) <= 1500 and len(predict) <= 350 and len(grid) <= 250

    loaded = dtl.load(model)
    assert len(bucket.requests()) == 1 and len(loaded._model.layout.tiles) == 10
    predictions = loaded.predict(X)
    chunks = [request for request in bucket.requests() if "/c/" in request]
    assert len(chunks) <= 2 * len(set(chunks))  # by two threads at once, at worst
    assert np.array_equal(predictions, dtl.DTLRegressor().fit(X, Y).predict(X))
    assert np.array_equal(zarr.open_array("s3://bucket/out/prediction", mode="r"), predictions)


def test_unordered_input_does_not_cost_batches_times_tiles(bucket, requests_of, monkeypatch):
    monkeypatch.setattr("dtl_dist.store.workspace._HEADS.keep", lambda *_: None)  # as if each task had its own host
    monkeypatch.setitem(dask.config.config, "dtl", {"checkpoint-seconds": 0})  # or the fit would write no work
    points = np.vstack([X[:7000], X[:1000]])  # the first of a repeated site is kept, which tests the order
    for i in range(32):
        bucket.fs.pipe(f"bucket/many/{i:02}.parquet", parquet(points[250 * i :][:250], Y[250 * i :][:250]))
    options = ["--target", "z", "--lam", 0, "--tile-size", 400, "--duplicates", "first"]
    fit = requests_of("fit", "s3://bucket/many", "s3://bucket/first", *options)
    predict = requests_of("predict", "s3://bucket/first", "s3://bucket/many", "s3://bucket/many-out")
    tiles = len(dtl.load("s3://bucket/first")._model.layout.tiles)
    assert tiles > 20
    for requests, folders in ((fit, ["shuffle"]), (predict, ["queries"]), (predict, ["space/predict", "answers"])):
        reads = [each for each in requests if each.startswith("GET /bucket/") and any(f in each for f in folders)]
        assert tiles <= len(reads) <= 3 * (32 + tiles)
    assert np.array_equal(zarr.open_array("s3://bucket/many-out/prediction", mode="r"), np.r_[Y[:7000], Y[:1000]])


def test_many_files_are_opened_side_by_side(bucket, monkeypatch):
    for i in range(12):
        bucket.fs.pipe(f"bucket/dozen/{i}.parquet", parquet(X[i:240:12], Y[i:240:12]))
    files = find_files(["s3://bucket/dozen"])
    for call in (
        lambda: find_files(["s3://bucket/dozen"]),
        lambda: find_files(["s3://bucket/dozen/*.parquet"]),
        lambda: find_files([file.path for file in files]),
        lambda: training_source(["s3://bucket/dozen"], ReadOptions(), None, ["z"]),
    ):
        bucket.control(delay=0.2, most_at_once=0)
        call()
        assert bucket.control(delay=0)["most_at_once"] >= 5
        monkeypatch.setattr("dtl_dist.io.reading.files.find_files", lambda *_, **__: files)
    assert [file.path for file in files] == [f"s3://bucket/dozen/{i}.parquet" for i in range(12)]


def test_empty_objects(bucket):
    """S3 refuses any range of one."""
    dtl.DTLRegressor(lam=0).fit(X[:50], Y[:50]).save("s3://bucket/emptied")
    bucket.fs.pipe("bucket/emptied/psi/c/0/0", b"")
    assert Location("s3://bucket/emptied/psi/c/0/0").read() == b""
    with pytest.raises(DamagedStoreError, match="psi/c/0/0 fails its checksum"):
        dtl.load("s3://bucket/emptied").predict(uniform(5))
