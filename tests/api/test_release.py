"""Programs and pickles of each release keep working. Add to this file; never change what it asks."""

import inspect
import json
import pickle
import pickletools
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import yaml
from lidar_files import cloud_of
from matplotlib.figure import Figure
from support import ROOT, noisy

import dtl_dist as dtl

FIXTURES = ROOT / "tests" / "fixtures"
X, Y = noisy(150)
PARAMETERS = (
    "lam loss curvature rescale duplicates outside max_edge max_iter tol learning_rate tile_size store client device "
    "n_jobs overwrite resume"
)
SIGNATURES = {
    "DTLRegressor": PARAMETERS,
    "DTLClassifier": PARAMETERS,
    "DTLRegressor.fit": "self X y sample_weight",
    "DTLRegressor.predict": "self X",
    "DTLRegressor.gradient": "self Q",
    "DTLRegressor.contains": "self Q",
    "DTLRegressor.save": "self path overwrite",
    "DTLRegressor.grid": "self spacing bounds",
    "DTLClassifier.predict": "self X",
    "DTLClassifier.predict_proba": "self X",
    "DTLClassifier.decision_function": "self X",
    "LinearNDInterpolator": "points values fill_value rescale",
    "griddata": "points values xi method fill_value rescale",
    "triangulate": "X tile_size store client n_jobs overwrite",
    "load": "path",
    "run_pipeline": "path client",
    "Mesh.save": "self path overwrite",
    "Mesh.export": "self path overwrite",
    "plot.surface": "model ax bounds field",
    "plot.curvature": "model ax bounds field",
    "plot.mesh": "model ax bounds",
    "plot.probabilities": "model ax bounds",
    "plot.convergence": "model ax",
    "plot.validation_curve": "model ax",
}


SIGNATURES_0_2 = {
    "DTLRegressor": f"{PARAMETERS} interpolation anisotropy",
    "DTLClassifier": f"{PARAMETERS} interpolation anisotropy",
    "DTLRegressor.predict": "self X return_std",
    "DTLRegressor.grid": "self spacing bounds std clip like",
    "griddata": "points values xi method fill_value rescale simplex_tolerance",
    "LinearNDInterpolator.__call__": "self args simplex_tolerance",
    "CloughTocher2DInterpolator": "points values fill_value tol maxiter rescale",
    "NearestNDInterpolator": "x y rescale tree_options",
    "NearestNDInterpolator.__call__": "self args distance_upper_bound p eps workers",
    "Delaunay": "points furthest_site incremental qhull_options",
    "Delaunay.find_simplex": "self xi bruteforce tol",
    "Delaunay.add_points": "self points restart",
    "Delaunay.close": "self",
    "plot.std": "model ax bounds field",
}


SIGNATURES_0_3 = {
    "DTLRegressor": f"{PARAMETERS} interpolation anisotropy value_range covariates",
    "DTLClassifier": f"{PARAMETERS} interpolation anisotropy",
    "DTLRegressor.fit": "self X y sample_weight breaklines",
    "DTLClassifier.fit": "self X y sample_weight breaklines",
    "DTLRegressor.grid": "self spacing bounds std clip like covariates",
    "plot.variogram": "model ax field",
}


SIGNATURES_0_4 = {
    "DTLRegressor": f"{PARAMETERS} interpolation anisotropy value_range covariates algorithm outliers",
    "DTLClassifier": f"{PARAMETERS} interpolation anisotropy covariates algorithm",
    "DTLRegressor.fit": "self X y sample_weight breaklines water groups",
    "DTLClassifier.fit": "self X y sample_weight breaklines water groups",
    "submit": "pipeline client jobs",
    "Job": "url",
    "Job.status": "self",
    "Job.wait": "self timeout",
    "Job.cancel": "self",
    "Job.logs": "self",
}
RELEASES = SIGNATURES, SIGNATURES_0_2, SIGNATURES_0_3, SIGNATURES_0_4


@pytest.mark.parametrize(("name", "released"), [pair for release in RELEASES for pair in release.items()])
def test_arguments_keep_their_order_and_new_ones_are_optional(name, released):
    function = dtl
    for word in name.split("."):
        function = getattr(function, word)
    parameters = list(inspect.signature(function).parameters.values())
    released = released.split()
    assert [each.name for each in parameters[: len(released)]] == released
    assert all(each.default is not each.empty for each in parameters[len(released) :])


def test_a_python_program(tmp_path):
    arguments = "auto", "squared", "weighted", False, "all", "nearest", None, 200, 1e-3, 1.0, 80, tmp_path / "model"
    model = dtl.DTLRegressor(*arguments, None, "cpu", 1, False, False).fit(X, Y, np.ones(150))
    assert np.array_equal(dtl.load(tmp_path / "model").predict(model.mesh_.points.compute()), model.psi_)
    assert model.gradient(X).shape == (150, 2) and model.contains(X).all() and model.curvature_.shape == (150,)
    assert model.lam_ > 0 and model.n_iter_ > 0 and model.n_features_in_ == 2
    assert set(model.validation_curve_) >= {"lam", "error"}
    assert set(model.history_) >= {"level", "sites", "iteration", "loss", "penalty", "step", "learning_rate"}
    assert model.grid(0.25, (0, 0, 1, 1))["prediction"].shape == (4, 4)
    classifier = dtl.DTLClassifier(1, "squared").fit(X, Y > 0.5)
    assert np.array_equal(classifier.predict(X), classifier.classes_[classifier.predict_proba(X).argmax(axis=1)])
    assert np.array_equal(classifier.predict(X), classifier.decision_function(X) > 0)
    for name in ("surface", "mesh", "curvature", "convergence", "validation_curve", "probabilities"):
        ax = Figure().subplots()
        assert getattr(dtl.plot, name)(classifier if name == "probabilities" else model, ax) is ax and ax.has_data()
    mesh = dtl.triangulate(X, 80, None, None, 1)
    mesh.validate()
    mesh.save(tmp_path / "mesh", False)
    mesh.export(tmp_path / "mesh.vtu", False)
    assert np.array_equal(dtl.load(tmp_path / "mesh").simplices, mesh.simplices)
    assert np.array_equal(dtl.LinearNDInterpolator(X, Y, 0, False)(X), dtl.griddata(X, Y, X, "linear", 0, False))


READING = {"features": ["x", "y"], "delimiter": ";", "decimal": ",", "encoding": "cp1252", "header": True}
RUNNING = {"n_jobs": 1, "overwrite": True}
SAMPLING = {"model": "model", "outside": "nan", "max_edge": 0.9, "device": "cpu"} | RUNNING
BUILDING = {"input": "rows.csv", "crs": "EPSG:32633", "rescale": True, "tile_size": 80, "resume": False}
STAGES = {
    "sample": {"dataset": "plane", "rows": 50, "noise": 0.1, "seed": 1, "output": "plane.parquet", "overwrite": True},
    "mesh": READING | BUILDING | RUNNING | {"store": "mesh"},
    "fit": READING | BUILDING | RUNNING | {
        "store": "model", "target": "z", "weight": "w", "mesh": "mesh", "classify": False, "lam": 1, "loss": "absolute",
        "curvature": "weighted", "duplicates": "first", "outside": "observed", "max_edge": 2, "max_iter": 40,
        "tol": 0.5, "learning_rate": 1, "device": "cpu",
    },
    "predict": READING | SAMPLING | {"input": "rows.csv", "output": "out.csv"},
    "grid": SAMPLING | {"spacing": [0.25, 0.5], "bounds": [0, 0, 1, 1], "output": "out.nc"},
    "plot": {"model": "model", "kind": "mesh", "bounds": [0, 0, 1, 1], "output": "out.png", "overwrite": True},
    "export": {"model": "model", "output": "out.ply", "overwrite": True},
    "compare": {
        "models": ["model"], "train": "plane.parquet", "test": "plane.parquet", "peers": ["linear"],
        "output": "peers.png", "overwrite": True,
    },
}  # fmt: skip
POSITIONAL = {"fit": "input store", "predict": "model input output"} | dict.fromkeys(
    ("grid", "plot", "export"), "model output"
)
INFO = (
    "kind format_version dimensions vertices simplices tiles bounds parameters features crs rows skipped_rows "
    "repeated_rows root_join_points targets fields classes lam validation_curve history n_iter converged noise tilt "
    "id written_by"
)


def flags_of(stage, stages=STAGES):
    keys = dict(stages[stage])
    words = [keys.pop(name) for name in POSITIONAL[stage].split()]
    for name, value in keys.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, list):
            words += [flag, ",".join(map(str, value))]
        elif value is not False:
            words += [flag] if value is True else [flag, value]
    return words


def test_every_pipeline_key_and_flag(tmp_path, monkeypatch, dtl_command):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": Y, "w": 2.0}).to_csv("rows.csv", sep=";", decimal=",", index=False)
    Path("job.yaml").write_text(yaml.safe_dump(STAGES | {"cluster": None, "overwrite": True, "resume": False}))
    assert "would write" in dtl_command("run", "job.yaml", "--dry-run", "--set", "fit.lam=2", "--only", "mesh").out
    dtl.run_pipeline("job.yaml", None)
    from_pipeline = Path("out.csv").read_text()
    assert "up to date" in dtl_command("run", "job.yaml", "--only", "fit", "--overwrite", "--resume").err
    for stage in POSITIONAL:
        dtl_command(stage, *flags_of(stage), "--quiet", "--traceback")
    assert Path("out.csv").read_text() == from_pipeline
    assert set(json.loads(dtl_command("info", "model", "--json").out)) >= set(INFO.split())
    assert dtl_command("check", "model", "--n-jobs", 1).out.startswith("ok")
    cloud_of(np.c_[X, Y > 0.5], classification=np.full(150, 2)).write("a.las")
    lidar = ["fit", "a.las", "classes", "--target", "z", "--classify", "--classes", "2,9", "--lam", 0, "--no-header"]
    assert "150 rows" in dtl_command(*lidar, "--dry-run").out
    dtl_command(*lidar, "--resume")
    assert dtl.load("classes").classes_.tolist() == [0, 1]


ATTRIBUTES_0_2 = {
    "Delaunay": "points npoints ndim nsimplex simplices neighbors convex_hull transform vertex_neighbor_vertices "
    "vertex_to_simplex coplanar min_bound max_bound furthest_site",
    "LinearNDInterpolator": "points values values_shape fill_value scale tri",
    "CloughTocher2DInterpolator": "points values values_shape fill_value scale tri grad",
    "NearestNDInterpolator": "points values scale tree",
}


def test_a_python_program_of_0_2():
    for name, attributes in ATTRIBUTES_0_2.items():
        made = getattr(dtl, name)(*((X,) if name == "Delaunay" else (X, Y)))
        assert [each for each in attributes.split() if not hasattr(made, each)] == []
    model = dtl.DTLRegressor(interpolation="smooth", anisotropy=[1, 2]).fit(X, Y)
    assert (model.interpolation_, model.anisotropy_.tolist()) == ("smooth", [1, 2])
    assert (model.predict(X, True)[1] > 0).all() and dtl.plot.std(model, Figure().subplots()).has_data()
    assert np.isfinite(model.grid(0.25, (0, 0, 1, 1), True, shapely.box(0, 0, 0.5, 1))["std"].values).sum() == 8


BUILDING_0_2 = {"input": "a.las", "nodata": [-9999, 1e30], "returns": "first", "to_crs": "auto", "overwrite": True}
STAGES_0_2 = {
    "mesh": BUILDING_0_2 | {"store": "mesh", "anisotropy": [1, 2]},
    "fit": BUILDING_0_2 | {"store": "model", "target": "z", "interpolation": "smooth", "anisotropy": "auto"},
    "predict": {
        "model": "model", "input": "a.las", "output": "out.laz", "std": True, "residual": "r", "nodata": -9999,
        "crs": "EPSG:32633", "overwrite": True,
    },
    "grid": {
        "model": "model", "output": "out.tif", "like": "like.tif", "clip": "area.geojson", "dtype": "float32",
        "std": True, "overwrite": True,
    },
    "plot": {"model": "model", "output": "out.png", "kind": "std", "overwrite": True},
}  # fmt: skip
INFO_0_2 = "anisotropy interpolation input_crs units curving error_bars held_out"


def test_every_pipeline_key_and_flag_of_0_2(tmp_path, monkeypatch, dtl_command):
    monkeypatch.chdir(tmp_path)
    cloud_of(np.c_[100 * X + [5e5, 4e6], Y], wkt="EPSG:32633").write("a.las")
    geopandas.GeoSeries([shapely.box(5e5, 4e6, 5e5 + 50, 4e6 + 100)], crs=32633).to_file("area.geojson")
    rasterio.open("like.tif", "w", "GTiff", 4, 4, 1, 32633, rasterio.Affine(25, 0, 5e5, 0, 25, 4e6), "uint8").close()
    Path("job.yaml").write_text(yaml.safe_dump(STAGES_0_2))
    dtl.run_pipeline("job.yaml")
    from_pipeline = Path("out.tif").read_bytes()
    for stage in list(STAGES_0_2)[1:]:
        dtl_command(stage, *flags_of(stage, STAGES_0_2))
    assert Path("out.tif").read_bytes() == from_pipeline
    assert set(json.loads(dtl_command("info", "model", "--json").out)) >= set(f"{INFO} {INFO_0_2}".split())
    assert "1-D" in dtl_command("compile", "--dimensions", 1).err


def test_a_python_program_of_0_3():
    table = np.column_stack([X, np.cos(40 * X[:, 0])])
    model = dtl.DTLRegressor(outside="extrapolate", value_range=(None, 9), covariates=[2])
    model.fit(table, Y + 2 * table[:, 2], None, shapely.LineString([(0.2, 0.2), (0.8, 0.7)]))
    assert model.field_lam_.tolist() == [model.lam_] and abs(model.covariate_coef_[0] - 2) < 0.1
    assert np.isfinite(model.grid(0.25, (0, 0, 1, 1), False, None, None, {"x2": 0})["prediction"]).all()
    assert dtl.plot.variogram(model, Figure().subplots()).has_data()
    wide = dtl.DTLRegressor().fit(*noisy(150, 7))
    with pytest.raises(dtl.errors.NoMeshError):
        wide.mesh_  # noqa: B018


LINES_0_3 = {"input": "rows.gpkg", "layer": "rows", "breaklines": "lines.gpkg", "breaklines_layer": "roads"}
SHEET_0_3 = {"input": "rows.xlsx", "sheet": "rows", "date_format": "%d/%m/%Y"}
PREDICTING_0_3 = {"model": "model", "outside": "extrapolate", "resume": False, "overwrite": True}
STAGES_0_3 = {
    "sample": STAGES["sample"],
    "mesh": LINES_0_3 | {"store": "mesh", "overwrite": True},
    "fit": LINES_0_3 | {
        "store": "model", "target": "height", "covariates": ["c"], "value_range": [-9, 9], "nodata": ["ND"],
        "overwrite": True,
    },
    "predict": PREDICTING_0_3 | SHEET_0_3 | {"output": "out.csv"},
    "grid": PREDICTING_0_3 | {
        "output": "out.tif", "fill": "holes.tif", "clip": "lines.gpkg", "clip_layer": "area", "covariate": "c=0.5",
    },
    "plot": {"model": "model", "output": "out.png", "kind": "variogram", "overwrite": True},
    "compare": STAGES["compare"] | {"models": ["plane"], "std": True, "bounds": [0, 0, 1, 1]},
}  # fmt: skip
INFO_0_3 = "operations attributes field_lam limits variograms breaklines covariates drift"


def test_every_pipeline_key_and_flag_of_0_3(tmp_path, monkeypatch, dtl_command):
    monkeypatch.chdir(tmp_path)
    columns = {"height": Y, "c": np.cos(40 * X[:, 0])}
    geopandas.GeoDataFrame(columns, geometry=shapely.points(X), crs=32633).to_file("rows.gpkg", layer="rows")
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1]} | columns).to_excel("rows.xlsx", sheet_name="rows", index=False)
    for layer, shape in (("roads", shapely.LineString([(0.2, 0.2), (0.8, 0.7)])), ("area", shapely.box(0, 0, 1, 1))):
        geopandas.GeoSeries([shape], crs=32633).to_file("lines.gpkg", layer=layer)
    place = rasterio.Affine(0.25, 0, 0, 0, -0.25, 1)
    with rasterio.open("holes.tif", "w", "GTiff", 4, 4, 1, 32633, place, "float32", nodata=0) as raster:
        raster.write(np.eye(4, dtype="float32"), 1)
    dtl_command("fit", "rows.xlsx", "plane", "--features", "x,y", "--target", "height", "--quiet")
    Path("job.yaml").write_text(yaml.safe_dump({k: v for k, v in STAGES_0_3.items() if k != "compare"}))
    dtl.run_pipeline("job.yaml")
    from_pipeline = Path("out.tif").read_bytes()
    for stage in ("fit", "predict", "grid", "plot"):
        dtl_command(stage, *flags_of(stage, STAGES_0_3))
    assert Path("out.tif").read_bytes() == from_pipeline
    Path("job.yaml").write_text(yaml.safe_dump({"compare": STAGES_0_3["compare"]}))
    assert "would write" in dtl_command("run", "job.yaml", "--dry-run").out
    facts = json.loads(dtl_command("info", "model", "--json").out)
    assert set(facts) >= set(f"{INFO} {INFO_0_2} {INFO_0_3}".split())
    assert set(facts["breaklines"]) >= {"lines", "lakes", "edges", "added_vertices", "displaced_rows", "spacing"}


def test_a_reprojected_model_of_0_2_takes_queries_as_it_did(tmp_path, dtl_command):
    """It left the choice of operation to PROJ, ignored the stated shift, and read a time of day as hours."""
    queries = FIXTURES / "format_2_reprojected.csv"
    dtl_command("predict", queries.with_suffix(".zarr"), queries, tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(found["prediction"], found["prediction_input"], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("pickles_*.pickle")), ids=lambda path: path.stem)
def test_pickles(path, monkeypatch, tmp_path):
    monkeypatch.chdir(FIXTURES)  # one holds the relative path of a store
    expected = json.loads(path.with_suffix(".json").read_text())
    queries = np.array(expected.pop("queries"))
    released = pickle.loads(path.read_bytes())
    for objects in (released, pickle.loads(pickle.dumps(released))):
        found = {
            "regressor": objects["regressor"].predict(queries),
            "classifier": objects["classifier"].predict_proba(queries),
            "interpolator": objects["interpolator"](queries).view(float),
            "mesh": objects["mesh"].points[objects["mesh"].simplices],
            "stored": objects["stored"].predict(queries),
        }
        found |= {name: objects[name](queries) for name in objects.keys() & {"cubic", "nearest"}}
        for name in objects.keys() & {"lines", "drift", "wide"}:  # rows of a query, its value and its error bar
            own = np.array(expected[name])[:, :-2]
            found[name] = np.column_stack([own, *objects[name].predict(own, return_std=True)])
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-12, atol=1e-15)
    released["regressor"].save(tmp_path / "model")
    np.testing.assert_allclose(dtl.load(tmp_path / "model").predict(queries), expected["regressor"], rtol=1e-12)
    assert released["regressor"].fit(X, Y).score(X, Y) > 0.9


def test_new_pickles_name_only_public_modules():
    objects = dtl.DTLRegressor(tile_size=80).fit(X, Y), dtl.LinearNDInterpolator(X, Y), dtl.triangulate(X)
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(objects)) if str(word).startswith("dtl_dist")}
    assert words == {"dtl_dist.estimators", "dtl_dist.interpolate", "dtl_dist.mesh"}
