import laspy
import numpy as np
import pandas as pd
import pytest
import zarr
from support import rmse

import dtl_dist as dtl

pytestmark = pytest.mark.slow

IGN = "test_semis_2023_0292_6833_LA93_IGN69.laz"


@pytest.mark.parametrize(
    ("name", "p", "flags"),
    [
        (IGN, 2, "--classes 2 --target z --lam 1 --tile-size 20000"),
        ("lone-star.copc.laz", 3, "--target intensity --lam 0 --tile-size 70000"),
    ],
)
def test_lidar_on_two_workers_keeps_every_site(name, p, flags, data, client, tmp_path, dtl_command):
    cluster, cloud = ["--cluster", client.scheduler.address], laspy.read(data / name)
    dtl_command("fit", data / name, tmp_path / "model", "--features", ",".join("xyz"[:p]), *flags.split(), *cluster)
    dtl_command("check", tmp_path / "model", *cluster)
    sites, model = (
        cloud.xyz[cloud.classification == 2, :2] if p == 2 else cloud.xyz,
        dtl.load(tmp_path / "model"),
    )
    points = np.asarray(model.mesh_.points)
    assert len(model._model.layout.tiles) >= 8 and np.array_equal(
        points[np.lexsort(points.T[::-1])], np.unique(sites, axis=0)
    )
    zarr.create_array(tmp_path / "queries", data=points[::-5].copy())
    dtl_command("predict", tmp_path / "model", tmp_path / "queries", tmp_path / "out", *cluster)
    assert np.array_equal(zarr.open_group(tmp_path / "out", mode="r")["prediction"], np.asarray(model.psi_)[::-5])


@pytest.mark.parametrize(
    ("name", "flags", "target", "rows"),
    [
        ("autzen_trim.laz", "--classes 2", "z", 110_000),
        ("baja-bathymetry.csv.xz", "--lam 0", "bathymetry_m", 82_970),
        ("south-africa-gravity.ast.xz", "--features 1,0", "3", 14_559),
        ("Folds5x2_pp.csv", "--rescale --lam 0", "PE", 9568),
        ("airfoil_self_noise.dat", "--rescale --lam 0", "TARGET", 1503),
        ("banknote_authentication.csv", "--classify", "4", 1372),
    ],
)
def test_files_go_through_unedited(name, flags, target, rows, data, tmp_path, dtl_command):
    dtl_command("fit", data / name, tmp_path / "model", "--target", target, *flags.split())
    dtl_command("predict", tmp_path / "model", data / name, tmp_path / "out.parquet")
    table = pd.read_parquet(tmp_path / "out.parquet")
    assert len(table) == rows
    table = table[table["classification"] == 2] if "classification" in table else table
    assert rmse(table["prediction"], table[target]) < 0.1 * table[target].std()
