import bz2
import gzip
import io
import lzma
import zipfile

import laspy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from support import read_rows as read
from support import uniform

from dtl_dist.errors import InputError
from dtl_dist.io.reading.files import training_source
from dtl_dist.io.reading.table import ReadOptions
from dtl_dist.io.reading.text import file as text

TABLE = uniform(40, 3) * [1000, -1000, 10] + [500_000, 0, 0]
ROWS = [[repr(x) for x in row] for row in TABLE.tolist()]


def lines(delimiter=",", header=("x", "y", "z"), rows=ROWS):
    return "".join(delimiter.join(row) + "\n" for row in ([header] if header else []) + rows)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


CLEAN = lines()
NOTED = lines(header=("x", "y", "z", "Höhe"), rows=[[*row, "é ü"] for row in ROWS])
VARIANTS = {
    "clean": CLEAN,
    "tabs": lines("\t"),
    "aligned": "".join("".join(f"{cell:>24}" for cell in row) + "  \n" for row in [list("xyz"), *ROWS]),
    "comma and space": lines(", "),
    "bars": lines("|"),
    "semicolons": lines(";"),
    "decimal commas": lines(";").replace(".", ","),
    "decimal commas and spaces": lines(" ").replace(".", ","),
    "quoted decimal commas": lines(rows=[[f'"{cell.replace(".", ",")}"' for cell in row] for row in ROWS]),
    "thousands": lines(rows=[[f'"{x:,}"' for x in row] for row in TABLE.tolist()]),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": lines("\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": NOTED.encode("cp1252"),
    "title": "Survey of 2024, leg 3\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "excel hint": "sep=;\n" + lines(";"),
    "units row": CLEAN.replace("z\n", "z\nm,m,ft\n"),
    "comments": "# by a ship\n" + CLEAN.replace(ROWS[5][0], f"# 1,2,3\n> leg\n{ROWS[5][0]}") + "// end\n",
    "commented header": "# " + lines(" "),
    "blank rows": CLEAN.replace("\n", "\n\n").replace(ROWS[5][0], f"   \n{ROWS[5][0]}"),
    "odd names": lines(header=(" X", "Y ", '" Z "')),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter on rows": "x,y,z\n" + lines(header=None).replace("\n", ",\n"),
    "row names": "x y z\n" + lines(" ", None, [[f'"r{i}"', *row] for i, row in enumerate(ROWS)]),
    "hashed ids": lines(header=("id", "x", "y", "z"), rows=[[f"#{i}", *row] for i, row in enumerate(ROWS)]),
    "line breaks in cells": NOTED.replace("é ü", '"two\nlines, ""quoted"""'),
    "fortran": lines(" ", rows=[[f"{x:+.17E}".replace("E", "D") for x in row] for row in TABLE]),
    "unicode minus": CLEAN.replace(",-", ",−"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("block", [1 << 24, 150])
def test_variants_give_the_clean_table(name, block, saved, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    table, skipped = read(saved(VARIANTS[name]))
    assert np.array_equal(table, TABLE) and not skipped


@pytest.mark.parametrize("before", ["", "40\n", "Soundings\n", "# x y z\n"])
@pytest.mark.parametrize("delimiter", [",", " ", ";"])
def test_without_a_header_no_row_is_lost(before, delimiter, saved):
    assert np.array_equal(read(saved(before + lines(delimiter, None)), "0 1 2")[0], TABLE)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=9, max_size=9))
def test_numbers_are_parsed_exactly(tmp_path_factory, numbers):
    path, table = tmp_path_factory.mktemp("exact") / "t.csv", np.reshape(numbers, (3, 3))
    path.write_text(lines(rows=[list(map(repr, row)) for row in table.tolist()]))
    assert read(path)[0].tobytes() == table.tobytes()


@pytest.mark.parametrize("row", [0, 7])
@pytest.mark.parametrize("empty", ["", " ", "NA", "NaN", "#N/A", "null"])
def test_empty_values_are_counted(row, empty, saved):
    table, skipped = read(saved(CLEAN.replace(ROWS[row][0], empty)))
    assert skipped == 1 and np.array_equal(table, np.delete(TABLE, row, axis=0))


@pytest.mark.parametrize("block", [1 << 24, 150])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(ROWS[30][1], "12.5 m"), "table.dat, line 32, column 'y': '12.5 m' is not a number"),
        (CLEAN.replace(ROWS[0][2], "l2"), "line 2, column 'z'"),
        (CLEAN.replace(ROWS[9][0], "#DIV/0!"), "line 11, column 'x'"),
        ("Title\n\n" + CLEAN.replace(ROWS[2][0], "# note\n\noops"), "line 8, column 'x'"),
        (CLEAN.replace(ROWS[3][1], "inf"), "line 5, column 'y': inf is infinite"),
        (CLEAN.replace(ROWS[20][1] + ",", ""), "line 22: found 2 cells where the table has 3"),
        (CLEAN.replace(ROWS[20][1], "1,5"), "line 22: found 4 cells"),
        (NOTED.replace("é ü", '"open', 1), "line 2: a quote"),
        (lines(";").replace(".", ",").replace(ROWS[4][2].replace(".", ","), "1.234"), "line 6.*--decimal"),
        ("x\ty\tz\n1,234\t2,500\t7\n3,100\t4\t8\n", "decimals or thousands.*--decimal"),
        (lines(header=("x", "y", "depth")), "no column 'z'"),
        (NOTED.replace("Höhe", "x"), "several columns named 'x'"),
        (NOTED + "1e7,-2e4,200,Total\n", "line 42: 'Total' marks a row of totals"),
        (lines(header=None), "no column names"),
        (lines(header="012"), "--header or --no-header"),
        ("x,y,z\n", "no rows"),
        (b"\x00\x01\x02\x03\xff" * 99, "not a text table"),
        (gzip.compress(CLEAN.encode())[:-200], "cannot read"),
    ],
    ids=lambda value: "",
)
def test_what_cannot_be_read_is_named(content, message, block, saved, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    with pytest.raises(InputError, match=message):
        read(saved(content))


def test_flags_settle_what_is_ambiguous(saved):
    path = saved("x\ty\tz\n1,234\t2,500\t7\n")
    assert read(path, decimal=".")[0].tolist() == [[1234, 2500, 7]] and read(path, decimal=",")[0].tolist() == [
        [1.234, 2.5, 7]
    ]
    assert len(read(saved(lines(header="012")), "0 1 2", header=True)[0]) == 40
    assert len(read(saved(lines(header="012")), "0 1 2", header=False)[0]) == 41
    path = saved(lines(header=("x", "y", "глубина")).encode("cp1251"))
    with pytest.raises(InputError, match="--encoding"):
        read(path, "x y глубина")
    assert np.array_equal(read(path, "x y глубина", encoding="cp1251")[0], TABLE)


FRAME = pd.DataFrame(TABLE, columns=list("xyz"))


def plain_group(path, version):
    group = zarr.create_group(path, zarr_format=version)
    for name in FRAME:
        group.create_array(name, data=FRAME[name].to_numpy(), chunks=(7,))


BINARY = {
    "a.parquet": (lambda path: FRAME.to_parquet(path, row_group_size=7), "x y z"),
    "a.npy": (lambda path: np.save(path, TABLE), "0 1 2"),
    "fortran.npy": (lambda path: np.save(path, np.asfortranarray(TABLE).astype(">f8")), "0 1 2"),
    "records.npy": (lambda path: np.save(path, FRAME.to_records()), "x y z"),
    "a.nc": (lambda path: FRAME.to_xarray().to_netcdf(path), "x y z"),
    "classic.nc": (lambda path: FRAME.to_xarray().to_netcdf(path, format="NETCDF3_CLASSIC"), "x y z"),
    "array2": (lambda path: zarr.create_array(path, data=TABLE, zarr_format=2), "0 1 2"),
    "array3": (lambda path: zarr.create_array(path, data=TABLE, chunks=(5, 1), shards=(10, 3)), "0 1 2"),
    "group2": (lambda path: plain_group(path, 2), "x y z"),
    "group3": (lambda path: plain_group(path, 3), "x y z"),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats(name, tmp_path):
    write, columns = BINARY[name]
    write(tmp_path / name)
    assert np.array_equal(read(tmp_path / name, columns)[0], TABLE)


@pytest.mark.parametrize("kind", ["netcdf", 2, 3])
def test_a_packed_grid_from_xarray(kind, tmp_path):
    grid = xr.Dataset(
        {"z": (("y", "x"), [[100.5, np.nan, 101], [0, 102, 103.5]])},
        {"x": [1.0, 2, 3], "y": [5e6 + 0.01, 5e6]},
    )
    encoding = {"z": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -999}}
    if kind == "netcdf":
        grid.to_netcdf(tmp_path / "grid", encoding=encoding)
    else:
        grid.to_zarr(tmp_path / "grid", encoding=encoding, zarr_format=kind, consolidated=False)
    table, skipped = read(tmp_path / "grid")
    assert skipped == 1 and table.tolist() == [
        [1, 5e6 + 0.01, 100.5],
        [3, 5e6 + 0.01, 101],
        [1, 5e6, 0],
        [2, 5e6, 102],
        [3, 5e6, 103.5],
    ]


@pytest.mark.parametrize("name", ["cloud.las", "cloud.laz"])
def test_lidar_in_pieces_and_by_class(name, tmp_path, monkeypatch):
    cloud = laspy.create(point_format=6)
    cloud.x, cloud.y, cloud.z = TABLE.T
    cloud.classification = np.arange(40) % 4
    cloud.write(tmp_path / name)
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 7)
    assert np.array_equal(read(tmp_path / name, classes=(1, 3))[0], cloud.xyz[1::2])
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-150])
    with pytest.raises(InputError, match=name):
        read(tmp_path / name)


def test_files_are_taken_in_natural_order(tmp_path):
    for i in range(20):
        (tmp_path / f"part-{i}.csv").write_text(lines(rows=ROWS[2 * i : 2 * i + 2]))
    (tmp_path / "_SUCCESS").touch()
    assert np.array_equal(read(tmp_path)[0], TABLE) and np.array_equal(read(tmp_path / "part-*.csv")[0], TABLE)
    with pytest.raises(InputError, match="no file matches"):
        read(tmp_path / "*.laz")


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats_in_many_pieces(name, tmp_path, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 6)
    write, columns = BINARY[name]
    write(tmp_path / name)
    *features, target = columns.split()
    assert len(training_source([str(tmp_path / name)], ReadOptions(), features, [target]).parts) >= 4
    assert np.array_equal(read(tmp_path / name, columns)[0], TABLE)


@pytest.mark.parametrize(
    "first",
    ["BM A {} {} {}", "BM {} {}", "BM {}m {}m {}m", "BM;{};{};{}", "BM {} {} n.d. at all"],
)
@pytest.mark.parametrize("above", ["", "Survey of 12 May 2024\n", "id x y z\n"])
def test_a_spoilt_first_row_is_no_title(first, above, saved):
    rows = lines(" ", None, [[f"P{i}", *row] for i, row in enumerate(ROWS)])
    assert len(read(saved(above + rows), "1 2 3")[0]) == 40
    with pytest.raises(InputError, match=f"line {1 + bool(above)}"):
        read(saved(above + first.format(*ROWS[3]) + "\n" + rows), "1 2 3")


def test_numbers_above_a_header_are_no_row(saved):
    assert np.array_equal(read(saved(f"Origin at {ROWS[0][0]} {ROWS[0][1]}\n" + lines(" ")))[0], TABLE)


def test_sidecars_are_passed_over(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    for name in ("a.prj", "a.csv.aux.xml", "README.txt", "a.lax", "Thumbs.db", "index.shp", "report.PDF"):
        (tmp_path / name).write_text("no table")
    assert np.array_equal(read(tmp_path)[0], TABLE) and np.array_equal(read(tmp_path / "*")[0], TABLE)
    (tmp_path / "b.txt").write_text("no table")
    with pytest.raises(InputError, match="b.txt"):
        read(tmp_path)


INDEXED = {
    "csv": lambda path: FRAME.to_csv(path),
    "csv twice": lambda path: FRAME.rename_axis("Unnamed: 0").reset_index().to_csv(path),
    "reset": lambda path: FRAME.reset_index().to_csv(path, index=False),
    "parquet": lambda path: FRAME.to_parquet(path, index=True),
    "named": lambda path: FRAME.rename_axis("station").to_parquet(path, index=True),
    "dask": lambda path: __import__("dask.dataframe").dataframe.from_pandas(FRAME, 2).to_parquet(path),
    "xarray": lambda path: FRAME.to_xarray().to_netcdf(path),
}


@pytest.mark.parametrize("name", INDEXED)
def test_an_index_is_no_default_feature(name, tmp_path):
    INDEXED[name](tmp_path / "rows")
    assert training_source([str(tmp_path / "rows")], ReadOptions(), None, ["z"]).features == ["x", "y"]


@pytest.mark.parametrize("pattern", ["", "/*/*/*.parquet"])
def test_hive_partitions_are_columns(pattern, tmp_path, fitted, dtl_command):
    frame = FRAME.assign(line=np.arange(40) % 3 + 9, ship=np.where(np.arange(40) < 25, "a/b c", "007"))
    frame.to_parquet(tmp_path / "hive", partition_cols=["line", "ship"])
    assert fitted(f"{tmp_path}/hive{pattern}", "--target z")["features"] == ["x", "y"]
    dtl_command("predict", tmp_path / "model", f"{tmp_path}/hive{pattern}", tmp_path / "out.parquet")
    found = pd.read_parquet(tmp_path / "out.parquet").sort_values("x")
    assert found[list(frame)].values.tolist() == frame.sort_values("x").values.tolist()
    rows = read(f"{tmp_path}/hive{pattern}", "x line z")[0]
    assert sorted(rows.tolist()) == sorted(frame[["x", "line", "z"]].values.tolist())
