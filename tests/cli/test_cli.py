import csv
import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import zarr
from support import noisy, uniform, write_table

import dtl_dist as dtl
from dtl_dist.cli.options import COMMANDS
from dtl_dist.numerics.geometry import ordering
from dtl_dist.numerics.jit import notice
from dtl_dist.stages.prediction.tables import predict, routing

X, Y = noisy(600)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, dtl_command):
    monkeypatch.chdir(tmp_path)
    write_table("rows.csv", X, Y)
    return dtl_command("fit", "rows.csv", "model", "--features", "x,y", "--target", "z", "--lam", 3, "--tile-size", 200)


def test_fit_shows_progress_and_equals_python(folder, dtl_command):
    assert not folder.out and all(stage in folder.err for stage in ("survey", "partition", "stitch", "fit", "store"))
    assert np.array_equal(dtl.load("model").predict(X), dtl.DTLRegressor(lam=3).fit(X, Y).predict(X))
    facts = json.loads(dtl_command("info", "model", "--json").out)
    assert (facts["vertices"], facts["lam"], facts["features"]) == (600, 3, ["x", "y"])
    assert facts["format_version"] == 2
    assert "vertices         600" in dtl_command("info", "model").out
    assert dtl_command("check", "model").out.startswith("ok")


def test_every_estimator_parameter_is_a_flag_and_a_key():
    assert set(dtl.DTLRegressor().get_params()) - {"client"} <= set(COMMANDS["fit"].options)


def test_zarr_to_zarr_in_input_order(dtl_command, monkeypatch):
    monkeypatch.setattr(predict, "_CHUNK_ROWS", 70)
    monkeypatch.setattr(routing, "_QUERIES_PER_TASK", 300)
    queries = 1.2 * uniform(2500, seed=4)
    queries[17] = np.nan
    for i, part in enumerate(np.split(queries, [900, 900, 1500])):
        zarr.create_array(f"queries{i}.zarr", shape=part.shape, chunks=(100, 2), dtype="f8")[:] = part
    dtl_command("predict", "model", "queries*.zarr", "out.zarr")
    np.testing.assert_array_equal(
        zarr.open_group("out.zarr", mode="r")["prediction"], dtl.load("model").predict(queries)
    )
    assert "already exists" in dtl_command("predict", "model", "queries0.zarr", "out.zarr", status=2).err


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.zarr"])
def test_tables_keep_their_other_columns(output, dtl_command, tmp_path):
    (tmp_path / "q.csv").write_text('code;Y;x;count;note;prediction\n007;0,5;0,25;3;"a;b";1\n010;;0,5;4;é;2\n', "utf-8")
    dtl_command("predict", "model", "q.csv", output)
    if output == "out.zarr":
        table = pd.DataFrame({name: array[:].tolist() for name, array in zarr.open_group(output, mode="r").arrays()})
    else:
        table = (
            pd.read_parquet(output)
            if "parquet" in output
            else pd.read_csv(output, dtype={"code": str}, float_precision="round_trip")
        )
    assert table[["code", "x", "count", "note", "prediction_input"]].values.tolist() == [
        ["007", 0.25, 3, "a;b", 1],
        ["010", 0.5, 4, "é", 2],
    ]
    np.testing.assert_array_equal(table["prediction"], dtl.load("model").predict([[0.25, 0.5], [0.5, np.nan]]))


def test_labels_stay_text_for_a_spreadsheet(dtl_command):
    labels = np.where(X[:, 0] > 0.5, "=1+2", "@home, $x^$")
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "+kind": labels}).to_csv("kinds.csv", index=False)
    dtl_command("fit", "kinds.csv", "kinds", "--target", "+kind", "--classify", "--lam", 0)
    assert "apostrophe" in dtl_command("predict", "kinds", "kinds.csv", "out.csv").err
    with open("out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[2:5] == ["'+kind", "prediction", "probability_=1+2"] and [row[3] for row in rows] == [
        "'" + x for x in labels
    ]
    dtl_command("predict", "kinds", "kinds.csv", "out.parquet")
    assert pd.read_parquet("out.parquet")["prediction"].tolist() == labels.tolist()


def test_several_targets_weights_and_skipped_rows(dtl_command):
    frame = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "a": Y, "b": -Y, "w": 1 + X[:, 0]})
    frame.assign(w=frame["w"].mask(frame.index < 3)).to_csv("two.csv", index=False)
    assert "skipped 3 rows" in dtl_command("fit", "two.csv", "two", "--target", "a,b", "--weight", "w", "--lam", 3).err
    expected = dtl.DTLRegressor(lam=3).fit(X[3:], frame[["a", "b"]][3:], frame["w"][3:]).predict(X)
    for output in ("out.zarr", "out.parquet"):
        dtl_command("predict", "two", "rows.csv", output)
    assert np.array_equal(zarr.open_group("out.zarr", mode="r")["prediction"], expected)
    assert np.array_equal(pd.read_parquet("out.parquet")[["prediction_a", "prediction_b"]], expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit rows.csv model --target z", "already exists"),
        ("fit nothing.csv new --target z", "does not exist"),
        ("fit rows.csv new --target zz", "did you mean 'z'"),
        ("fit rows.csv new --target z --lam much", "lam must be a non-negative number or auto"),
        ("fit rows.csv new --target z --features x,x", "twice"),
        ("fit rows.csv new --target z --classes 2", "not a LAS"),
        ("fit rows.csv new --target z --classify", "continuous"),
        ("fit rows.csv new --target z --cluster nowhere.yaml", "does not exist"),
        ("predict new rows.csv out.csv", "does not exist"),
        ("predict model rows.csv out.csv --features x", "has 2 features"),
        ("predict model rows.csv rows.csv --overwrite", "also an input"),
        ("predict model rows.csv out.xlsx", ".csv or .parquet"),
        ("grid model out.tif --spacing 1e-9", "over the limit"),
        ("grid model out.tif --spacing 0", "positive"),
        ("grid model out.tif --spacing 1 --bounds 1,0,0,1", "minima"),
        ("plot model out.png --kind probabilities", "only a classifier"),
        ("info rows.csv", "not a dtl-dist store"),
    ],
)
def test_bad_input_is_one_message_and_writes_nothing(arguments, words, dtl_command, tmp_path):
    message = dtl_command(*arguments.split(), "--quiet", status=2).err
    assert words in message and message.count("\n") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model", "rows.csv"]


def test_a_dry_run(dtl_command, tmp_path):
    printed = dtl_command("fit", "rows.csv", "new", "--target", "z", "--tile-size", 200, "--dry-run").out
    assert (
        all(word in printed for word in ("4 tiles", "1,200 simplices", "memory", "disk"))
        and not (tmp_path / "new").exists()
    )


@pytest.mark.parametrize(
    ("package", "arguments", "extra"),
    [
        ("rasterio", "grid model a.tif --spacing 0.1", "geotiff"),
        ("netCDF4", "grid model a.nc --spacing 0.1", "netcdf"),
        ("meshio", "export model a.vtu", "mesh"),
        ("matplotlib.figure", "plot model a.png", "plot"),
    ],
)
def test_a_missing_package_is_named(package, arguments, extra, dtl_command, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    assert f'pip install ".[{extra}]"' in dtl_command(*arguments.split(), status=2).err


def test_help_imports_nothing_heavy():
    code = "import sys; from dtl_dist.cli.main import _parser; _parser().format_help()\n"
    code += "exit(bool({'numpy', 'dask'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_query_columns_without_names(dtl_command):
    np.save("rows.npy", np.column_stack([X, Y]))
    np.save("queries.npy", X)
    dtl_command("fit", "rows.npy", "swapped", "--features", "1,0", "--target", 2, "--lam", 0)
    for model, expected in (("swapped", Y), ("model", dtl.load("model").predict(X))):
        dtl_command("predict", model, "queries.npy", "out.zarr", "--overwrite")
        assert np.array_equal(zarr.open_group("out.zarr", mode="r")["prediction"], expected)
    assert "--features" in dtl_command("predict", "model", "rows.npy", "other.zarr", status=2).err


def test_the_notice_about_compiling_obeys_quiet(dtl_command, monkeypatch):
    event = SimpleNamespace(data={"dispatcher": ordering._fill_bounds})
    monkeypatch.setattr("dtl_dist.cli.info.info", lambda *_: notice._CompileNotice().on_start(event))
    assert "compiling" in dtl_command("info", "model").err and not dtl_command("info", "model", "--quiet").err
