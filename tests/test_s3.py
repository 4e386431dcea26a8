import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import free_port, is_listening, local_client, noisy, wait_until

import dtl_dist as dtl
from dtl_dist.errors import StoreError
from dtl_dist.store.location import Location
from dtl_dist.store.transaction import Transaction

SECRET = "dummy-secret-that-must-not-leak"
X, Y = noisy(30)


@pytest.fixture(scope="module")
def s3():
    import s3fs

    port = free_port()
    variables = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        for name, value in variables.items():
            patch.setenv(name, value)
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
        server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            wait_until(lambda: is_listening(port))
            fs = s3fs.S3FileSystem(use_listings_cache=False)
            fs.mkdir("bucket")
            yield fs
        finally:
            server.kill()
            server.wait()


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
