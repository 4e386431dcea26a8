"""Grids, mesh export and pictures."""

import dask.config
import matplotlib.image
import meshio
import numpy as np
import pytest
import rasterio
import xarray as xr
from matplotlib.figure import Figure
from support import noisy, write_table

import dtl_dist as dtl
from dtl_dist.stages.prediction.grids import grid

X, Y = noisy(2000)


@pytest.fixture
def store(tmp_path, dtl_command, monkeypatch):
    monkeypatch.setitem(grid._CHUNK_SIDE, 2, 16)
    rows = write_table(tmp_path / "rows.csv", X * [100, 50] + [500_000, -20], Y)
    dtl_command(
        "fit",
        rows,
        tmp_path / "model",
        "--target",
        "z",
        "--tile-size",
        700,
        "--outside",
        "nan",
        "--crs",
        "EPSG:32633",
    )
    return tmp_path / "model"


@pytest.mark.parametrize("name", ["grid.tif", "grid.nc", "grid.zarr"])
def test_grids_hold_the_model_at_cell_centres(name, store, dtl_command):
    output = store.with_name(name)
    dtl_command("grid", store, output, "--spacing", "2,1", "--bounds", "499990,-20,500100,30")
    east, north = np.meshgrid(499_991 + 2.0 * np.arange(55), 29.5 - np.arange(50))
    expected = dtl.load(store).predict(np.column_stack([east.ravel(), north.ravel()])).reshape(50, 55)
    assert 0 < np.isnan(expected).mean() < 0.2
    if name != "grid.zarr":
        with rasterio.open(output) as raster:
            assert raster.crs.to_epsg() == 32633 and tuple(raster.bounds) == (499_990, -20, 500_100, 30)
            assert np.isnan(raster.nodata) and (
                name == "grid.nc" or raster.profile["tiled"] or raster.block_shapes == [(256, 256)]
            )
            np.testing.assert_array_equal(raster.read(1), expected)
    if name != "grid.tif":
        with xr.open_dataset(output, **({"consolidated": False} if "zarr" in name else {})) as dataset:
            np.testing.assert_array_equal(dataset["prediction"], expected)
            assert np.array_equal(dataset["x"], east[0]) and "UTM zone 33N" in dataset["spatial_ref"].attrs["crs_wkt"]
    assert "already exists" in dtl_command("grid", store, output, "--spacing", 5, status=2).err


@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_lazy_grid(p):
    model = dtl.DTLRegressor(lam=0).fit(*noisy(200, p))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too soon")):
        dataset = model.grid(0.1)
    frame = dataset.to_dataframe().reset_index()
    assert len(frame) == 10**p and np.array_equal(
        frame["prediction"], model.predict(frame[[f"x{j}" for j in range(p)]].values)
    )


def test_a_classifiers_grid(tmp_path, dtl_command):
    dtl.DTLClassifier(lam=0).fit(X, np.where(X[:, 0] > 0.5, "east", "west/low")).save(tmp_path / "model")
    for name in ("grid.nc", "grid.zarr", "grid.tif"):
        dtl_command("grid", tmp_path / "model", tmp_path / name, "--spacing", 0.25)
    with xr.open_dataset(tmp_path / "grid.nc") as dataset:
        assert (
            dataset["prediction"].values[0].tolist()
            == [1, 1, 0, 0]
            == dataset["probability_west_low"].values[0].tolist()
        )
        assert dataset["prediction"].attrs["classes"] == '["east", "west/low"]'


@pytest.mark.parametrize(("p", "name"), [(2, "a.ply"), (2, "a.vtu"), (3, "a.vtu")])
def test_export(p, name, tmp_path):
    model = dtl.DTLRegressor(lam=0, tile_size=40).fit(*noisy(100, p))
    model.mesh_.export(tmp_path / name)
    mesh = meshio.read(tmp_path / name)
    assert np.array_equal(mesh.points[:, :p], model.mesh_.points) and np.array_equal(
        mesh.cells[0].data, model.mesh_.simplices
    )
    assert np.array_equal(mesh.point_data["psi"], model.psi_)


def test_the_surface_shows_the_predictions():
    model = dtl.DTLRegressor(lam=0).fit(X, X[:, 0] + 2 * X[:, 1])
    image = dtl.plot.surface(model, Figure().subplots(), (0.2, 0.2, 0.8, 0.8)).images[0].get_array()
    np.testing.assert_allclose([image[0, 0], image[0, -1], image[-1, 0]], [0.6, 1.2, 1.8], atol=0.002)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("classify", [False, True])
@pytest.mark.slow
def test_plots_keep_users_text_as_text(p, classify, tmp_path, dtl_command):
    import pandas as pd

    points, y = noisy(300, p)
    frame = pd.DataFrame(points, columns=["$\\nonsense{$", "_b", "c"][:p])
    target = pd.Series(np.where(y > 0.5, "$^^$", "_low") if classify else y, name="cost in $ per $_")
    (dtl.DTLClassifier if classify else dtl.DTLRegressor)(tile_size=200).fit(frame, target).save(tmp_path / "model")
    dtl_command("plot", tmp_path / "model", tmp_path / "a.png")
    assert matplotlib.image.imread(tmp_path / "a.png")[..., :3].std() > 0.1
