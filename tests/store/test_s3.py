import json
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bucket import SECRET, running_bucket
from lidar_files import cloud_of, write_variable_chunks
from support import local_client, noisy, read_rows, uniform

import dtl_dist as dtl
from dtl_dist.errors import StoreError
from dtl_dist.store.location import Location
from dtl_dist.store.transaction import Transaction

pytestmark = pytest.mark.slow

X, Y = noisy(30)


@pytest.fixture(scope="module")
def bucket():
    with running_bucket() as started:
        yield started


@pytest.fixture
def s3(bucket):
    return bucket.fs


def test_a_whole_job_on_s3(s3, dtl_command):
    for i in range(2):
        s3.pipe(
            f"bucket/rows/{i}.parquet",
            pd.DataFrame({"x": X[i::2, 0], "y": X[i::2, 1], "z": Y[i::2]}).to_parquet(),
        )
    with local_client() as client:
        cluster = ["--cluster", client.scheduler.address]
        fit = ["fit", "s3://bucket/rows/*.parquet", "s3://bucket/model", "--target", "z", "--tile-size", 20]
        logs = dtl_command(*fit, "--lam", 1, "--tol", 0.3, *cluster).err
        logs += dtl_command("predict", "s3://bucket/model", "s3://bucket/rows", "s3://bucket/out.parquet", *cluster).err
        logs += dtl_command("check", "s3://bucket/model", *cluster).err + str(client.get_worker_logs())
    result = pd.read_parquet(s3.open("bucket/out.parquet"))
    assert np.array_equal(
        result["prediction"], dtl.DTLRegressor(lam=1, tol=0.3).fit(X, Y).predict(result[["x", "y"]].values)
    )
    assert "already exists" in dtl_command(*fit, status=2).err
    dtl_command(*fit, "--lam", 0, "--overwrite")
    assert np.array_equal(dtl.load("s3://bucket/model").predict(X), Y)
    files = s3.cat(s3.find("bucket"))
    assert SECRET not in logs and not any(
        SECRET.encode() in data or ".dtl-work" in name for name, data in files.items()
    )


def test_a_second_writer_is_refused(s3):
    with (
        Transaction(Location.of("s3://bucket/busy"), False),
        pytest.raises(StoreError, match="being written"),
    ):
        dtl.triangulate(X, store="s3://bucket/busy", overwrite=True)


@pytest.mark.parametrize(
    "url",
    [
        f"s3://key:{SECRET}@bucket/model",
        f"s3://key:a/{SECRET}@bucket/model",
        f"s3://bucket/model?secret={SECRET}",
    ],
)
def test_credentials_in_a_url_are_refused_and_not_echoed(s3, url, dtl_command):
    message = dtl_command("info", url, status=2).err
    assert "credentials" in message and SECRET not in message


@pytest.mark.parametrize("name", ["run[1].zarr", "run*.zarr", "run?.zarr"])
def test_a_name_like_a_glob_touches_no_other_key(name, s3):
    folder = f"bucket/globs{ord(name[3])}"
    model = dtl.DTLRegressor(lam=0).fit(X[:, :1], Y)
    for key in ("zarr.json", "psi/zarr.json", "psi/c/0/0", ".dtl-work/lock/1"):
        s3.pipe_file(f"{folder}/run1.zarr/{key}", b"dear")
    for _ in range(2):
        model.save(f"s3://{folder}/{name}", overwrite=True)
    keys = s3.find(folder)
    assert [s3.cat_file(key) for key in keys if "/run1.zarr/" in key] == [b"dear"] * 4
    assert not [key for key in keys if f"{name}/.dtl-work" in key]
    assert np.array_equal(dtl.load(f"s3://{folder}/{name}").predict(X[:, :1]), Y)


def test_folder_markers(s3, dtl_command):
    for marker in ("marked/rows/", "marked/rows/more/", "marked/model/"):
        s3.call_s3("put_object", Bucket="bucket", Key=marker)
    s3.pipe_file("bucket/marked/rows/more/a.parquet", pd.DataFrame({"x": X[:, 0], "z": Y}).to_parquet())
    assert len(read_rows("s3://bucket/marked/rows/*", "x z")[0]) == 30
    dtl_command("fit", "s3://bucket/marked/rows/", "s3://bucket/marked/model", "--target", "z", "--lam", 0)
    assert np.array_equal(dtl.load("s3://bucket/marked/model").predict(X[:, :1]), Y)


TABLE = uniform(240_000, 3).round(3) * 1000
FRAME = pd.DataFrame(TABLE, columns=list("xyz"))
GRID = xr.Dataset({"z": (("y", "x"), TABLE.reshape(900, 800))}, {"x": np.arange(800.0), "y": np.arange(900.0)})
REMOTE = {
    "a.laz": lambda path: write_variable_chunks(path, cloud_of(TABLE), [9000, 31_000] * 6),
    "a.las": lambda path: cloud_of(TABLE).write(path),
    "a.parquet": lambda path: FRAME.to_parquet(path, row_group_size=20_000, use_dictionary=False),
    "a.csv": lambda path: FRAME.to_csv(path),
    "a.nc": lambda path: FRAME.to_xarray().drop_vars("index").to_netcdf(path),
    "chunked.nc": lambda path: GRID.to_netcdf(path, encoding={"z": {"zlib": True, "chunksizes": (200, 200)}}),
    "classic.nc": lambda path: GRID.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "records.nc": lambda path: GRID.to_netcdf(path, format="NETCDF3_64BIT_DATA", engine="netcdf4", unlimited_dims="y"),
}


@pytest.mark.parametrize("name", REMOTE)
def test_one_pass_fetches_a_file_about_once(name, s3, tmp_path, monkeypatch):
    REMOTE[name](tmp_path / name)
    s3.put_file(str(tmp_path / name), f"bucket/once/{name}")
    expected = read_rows(tmp_path / name)[0]
    fetched = []
    call = type(s3)._call_s3

    async def counting(self, method, *arguments, **options):
        answer = await call(self, method, *arguments, **options)
        fetched.append(answer["ContentLength"] if method == "get_object" else 0)
        return answer

    monkeypatch.setattr(type(s3), "_call_s3", counting)
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 50_000)
    monkeypatch.setattr("dtl_dist.io.reading.text.file.BLOCK_BYTES", 1 << 19)
    assert np.array_equal(read_rows(f"s3://bucket/once/{name}")[0], expected)
    ratio = sum(fetched) / (tmp_path / name).stat().st_size
    print(name, ratio)
    assert 0.9 < ratio < 1.3


def test_denied_deletes(s3, tmp_path, dtl_command):
    """A new name needs no deletes. Replacing does, and old chunks must not show through the new grid."""
    s3.mkdir("kept")
    deny = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject", "Resource": "arn:aws:s3:::kept/*"}
    allow = {"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": "arn:aws:s3:::kept/*"}
    s3.call_s3("put_bucket_policy", Bucket="kept", Policy=json.dumps({"Statement": [allow, deny]}))
    with pytest.warns(RuntimeWarning, match="denies deletes"):
        dtl.DTLRegressor(lam=0, store="s3://kept/model").fit(X, Y)
    assert "denies deletes" in dtl_command("grid", "s3://kept/model", "s3://kept/grid", "--spacing", 0.1).err
    before = s3.cat(s3.find("kept/grid/prediction"))
    message = dtl_command("grid", "s3://kept/model", "s3://kept/grid", "--spacing", 0.5, "--overwrite", status=1).err
    assert "cannot delete" in message and s3.cat(s3.find("kept/grid/prediction")) == before


def test_a_lock_is_judged_by_the_buckets_clock(s3):
    holder = {"host": "elsewhere", "pid": 1, "born": 0, "touched": time.time() - 130}
    s3.pipe_file("bucket/behind/.dtl-work/lock/1", json.dumps(holder).encode())
    with pytest.raises(StoreError, match="being written"):
        dtl.triangulate(X, store="s3://bucket/behind", overwrite=True)


def test_parts_in_capitals_and_sidecars_go_with_their_files(s3, tmp_path, dtl_command):
    import geopandas

    crs = "+proj=eqearth +lon_0=150 +datum=WGS84"
    geopandas.GeoDataFrame({"v": Y}, geometry=geopandas.points_from_xy(*X.T), crs=crs).to_file(tmp_path / "a.shp")
    for part in tmp_path.iterdir():
        s3.put_file(str(part), f"bucket/capitals/a{part.suffix if part.suffix == '.shp' else part.suffix.upper()}")
    dtl_command("fit", "s3://bucket/capitals/a.shp", tmp_path / "m", "--target", "v", "--lam", 0)
    dtl_command("grid", tmp_path / "m", "s3://bucket/capitals/a.tif", "--spacing", 0.2)
    dtl_command("fit", "s3://bucket/capitals/a.tif", tmp_path / "again", "--target", "v", "--lam", 0)
    assert "Equal Earth" in json.loads(dtl_command("info", tmp_path / "again", "--json").out)["crs"]
