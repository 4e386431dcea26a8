"""The text formats of surveying, geophysics and simulation."""

import gzip
from fractions import Fraction

import meshio
import numpy as np
import pyarrow as pa
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS
from scipy.spatial import Delaunay
from support import read_rows, uniform

from dtl_dist.errors import InputError
from dtl_dist.io.reading.text.angles import decimal_degrees, is_angle

TABLE = (uniform(40, 3) * [100, 100, 7] + [500_000, 4_100_000, 100]).round(3)
TRIANGLES = Delaunay(TABLE[:, :2] - TABLE[0, :2]).simplices
DESCRIPTIONS = ["EP", "TOP BANK", "", 'OAK 12"', "TREE,OAK", "GND", "CP", "EP"]


def rows(form="{} {} {}", table=TABLE):
    return "".join(form.format(*row, i=i + 1, d=DESCRIPTIONS[i % 8]) + "\n" for i, row in enumerate(table.tolist()))


def flowing(values, each=7):
    words = list(map(str, np.ravel(values).tolist()))
    return "".join(" ".join(words[i : i + each]) + "\n" for i in range(0, len(words), each))


FACES = rows(table=TRIANGLES + 1)
TECPLOT = 'TITLE = "ZONE 4"\nVARIABLES = "X", "Y"\n"P (Pa)"\n'
ELEMENTS = f"N=40, E={len(TRIANGLES)}"
PLY = "ply\nformat ascii 1.0\ncomment 1 2 3\nelement vertex 40\nproperty double x\nproperty double y\n"
PLY += f"property double z\nelement face {len(TRIANGLES)}\nproperty list uchar int vertex_indices\nend_header\n"
PLY += rows() + rows("3 {} {} {}", TRIANGLES)
COMSOL = "% Model:   a.mph\n% Dimension:   2\n% Nodes:   40\n"
FILES = {
    "pnezd": (rows("{i},{1},{0},{2},{d}"), "2 1 3"),
    "pnezd spaced": (rows("{i} {1} {0} {2} {d}").replace("GND", "12 IN OAK"), "2 1 3"),
    "pnezd named": ("P\tN\tE\tZ\tD\n" + rows("BM{i}\t{1}\t{0}\t{2}\t{d}").replace("\t\n", "\n"), "E N Z"),
    "enzd": (rows("{} {} {} {d}"), "0 1 2"),
    "geosoft": (
        f"/ a\n/ X Y MAG\n/== == ==\n//Flight 2\nLine 10\n{rows(table=TABLE[:9])}TIE 9.1\n{rows(table=TABLE[9:])}",
        "X Y MAG",
    ),
    "geosoft csv": (f"/X,Y,MAG\nLine L10\n{rows('{},{},{}')}", "X Y MAG"),
    "geosoft bare": (f"Line 10\n{rows(table=TABLE[:9])}Line 20\n{rows(table=TABLE[9:])}", "0 1 2"),
    "gslib": ("Wells of 2024\n3\nX\nY\nGrade\n" + rows(), "X Y Grade"),
    "gslib long": ("a b c d\n4 10 4 1\nWell no\nX in m\nY in m\nAu ppm\n" + rows("{i} {} {} {}"), ["X in m", "2", "3"]),
    "tecplot": (TECPLOT + "ZONE I=8, J=5, F=POINT\n" + rows(), ["X", "Y", "P (Pa)"]),
    "tecplot bare": ("variables=x y z\n" + rows(), "x y z"),
    "tecplot one line": ('TITLE="a" VARIABLES="X", "Y", "U", ZONE I=40, F=POINT\n' + rows("{}, {}, {}"), "X Y U"),
    "tecplot block": (TECPLOT + 'ZONE T="I=3"\n I=40\n DATAPACKING=BLOCK\n' + flowing(TABLE.T), "0 1 2"),
    "tecplot elements": (f"{TECPLOT}ZONE {ELEMENTS}, F=FEPOINT, ET=TRIANGLE\n{rows()}{FACES}", "0 1 2"),
    "tecplot zones": (
        f"{TECPLOT}ZONE N=30, E=1, DATAPACKING=BLOCK, ZONETYPE=FETRIANGLE\n{flowing(TABLE[:30].T)}1 2 3\n"
        f"GEOMETRY X=1, Y=2, T=LINE\n1\n2\n0 0\n1 1\n# the rest\nZONE I=10\n{rows(table=TABLE[30:])}",
        "X Y 2",
    ),
    "comsol": (COMSOL + "% x      y      T (K)\n" + rows(), ["x", "y", "T (K)"]),
    "comsol crowded": (COMSOL + "% x   y spf.U (m/s) @ t=0.1\n" + rows(), ["x", "y", "spf.U (m/s) @ t=0.1"]),
    "comsol csv": ("% Model,a.mph\n% Nodes,40\n% x,y,T (K)\n" + rows("{},{},{}"), ["x", "y", "T (K)"]),
    "pts": ("15\n" + rows("{} {} {} -9", TABLE[:15]) + "0\n25\n" + rows("{} {} {} -9", TABLE[15:]), "0 1 2"),
    "ply": (PLY, "x y z"),
    "obj": ("# a\nmtllib a.mtl\no b\n" + rows("v {} {} {}\nvn 0 0 1") + rows("f {} {} {}", TRIANGLES + 1), "1 2 3"),
}
SAVED = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("block", "how"), [(1 << 24, "plain"), (90, "plain"), (90, "windows"), (200, "gzip")])
def test_each_format_gives_its_points(name, block, how, saved, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.text.file.BLOCK_BYTES", block)
    text, columns = FILES[name]
    table, skipped = read_rows(saved(SAVED[how](text)), columns)
    assert np.array_equal(table, TABLE) and not skipped


def spoilt(name, old, new):
    assert old in FILES[name][0]
    return FILES[name][0].replace(old, new, 1), FILES[name][1]


X7, Y7, Z7 = map(str, TABLE[7])
REFUSED = [
    (*spoilt("pnezd", Z7, Z7.replace(".", ",")), "line 8: found 6 cells"),
    (*spoilt("pnezd spaced", f"8 {Y7}", f"BM 8 {Y7}"), "line 8: found 6 cells"),
    (*spoilt("pnezd", f"{X7},", ""), "line 8"),
    (*spoilt("geosoft", f" {Y7}", ""), "line 13: found 2 cells"),
    (*spoilt("gslib", "3\nX\n", "4\nX\nW\n"), "names 4 columns"),
    (*spoilt("tecplot", f" {Y7}", ""), "line 4: this zone should have 120 numbers, but has 119"),
    (*spoilt("tecplot", Y7, "4l"), "line 12: '4l' is not a number"),
    (*spoilt("tecplot", X7, "oops"), "line 12"),
    (*spoilt("tecplot bare", f" {Y7}", ""), "line 9: found 2 cells"),
    (*spoilt("tecplot elements", f"{X7} {Y7} {Z7}\n", ""), "this zone should have"),
    (*spoilt("tecplot block", "BLOCK", "BLOCK VARLOCATION=([3]=CELLCENTERED)"), "CELLCENTERED"),
    (*spoilt("pts", f" {Y7} {Z7} -9", ""), "line 9: found 1 cell"),
    (*spoilt("pts", f"{X7} {Y7} {Z7} -9", "500000"), "line 9: found 1 cell"),
    (*spoilt("pts", "25\n", "26\n"), "should have 26"),
    (*spoilt("ply", f"{X7} {Y7} {Z7}\n", ""), "found 4 cells|promises"),
    (COMSOL + "% Coordinates\n" + rows() + "% Elements (triangles)\n" + FACES, "0 1 2", "sectionwise"),
    (rows() + FACES, "0 1 2", "line 41: from here on, the rows list the triangles"),
    (f"40\n{rows()}{len(TRIANGLES)}\n{FACES}", "0 1 2", "triangles"),
    (rows("{i},{},{},{}") + rows("{i},{},{},{}", TRIANGLES), "1 2 3", "triangles"),
    (f"OFF\n40 {len(TRIANGLES)} 0\n{rows()}", "0 1 2", "OFF format"),
    ("GOCAD TSurf 1\n" + rows("VRTX {i} {} {} {}"), "2 3 4", "GOCAD format"),
    ("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n3\n", "x y z", "2 x 2 cells, but it has 3"),
    ("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\n1 2\n3 4\n", "x y z", "lacks 'cellsize'"),
    ("12:00:30 W 45:00:15 N 1.5\n" * 3, "0 2 4", "hemisphere"),
    ("12:00:30W 45:00:15N 1.5\n" * 3 + "12:61:30W 45:00:15N 1.5\n", "0 1 2", "line 4.*not an angle"),
]


@pytest.mark.parametrize(("text", "columns", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_what_is_spoilt_is_refused(text, columns, message, saved):
    with pytest.raises(InputError, match=message):
        read_rows(saved(text), columns)


def test_whole_numbers_at_the_end_are_still_points(saved):
    cells = [(x, y, 0) for x in range(1, 6) for y in range(7, 12)]
    assert len(read_rows(saved(rows() + rows(table=np.array(cells))), "0 1 2")[0]) == 65


def test_geosofts_star_is_missing(saved):
    table, skipped = read_rows(saved(spoilt("geosoft", f" {Z7}", " *")[0]), "X Y MAG")
    assert skipped == 1 and np.array_equal(table, np.delete(TABLE, 7, axis=0))


def test_descriptions_are_kept(saved, fitted, dtl_command, tmp_path):
    import pandas as pd

    path = saved(FILES["pnezd"][0])
    fitted(path, "--features 2,1 --target 3")
    dtl_command("predict", tmp_path / "model", path, tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet")["4"].tolist() == DESCRIPTIONS * 5


@pytest.mark.parametrize(
    ("name", "options"), [("a.ply", {"binary": True}), ("a.ply", {"binary": False}), ("a.obj", {})]
)
def test_meshes_that_meshio_writes(name, options, tmp_path, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.table.CHUNK_ROWS", 7)
    meshio.Mesh(TABLE, [("triangle", TRIANGLES)]).write(tmp_path / name, **options)
    assert np.array_equal(read_rows(tmp_path / name)[0], meshio.read(tmp_path / name).points)


@pytest.mark.parametrize(
    "origin", ["xllcorner 500000\nyllcorner 41e5\ncellsize 10", "XLLCENTER 5\nYLLCENTER 7\ndx 2\ndy 3"]
)
def test_esri_grids_as_gdal_reads_them(origin, tmp_path, monkeypatch, fitted):
    monkeypatch.setattr("dtl_dist.io.reading.text.file.BLOCK_BYTES", 50)
    values = np.where(np.arange(40) % 9 == 4, -9999, TABLE[:, 2])
    (tmp_path / "a.asc").write_text(f"ncols 8\nnrows 5\n{origin}\nNODATA_value -9999\n{flowing(values, 6)}")
    (tmp_path / "a.prj").write_text(CRS(32633).to_wkt("WKT1_ESRI"))
    with rasterio.open(tmp_path / "a.asc", DATATYPE="Float64") as raster:
        band = raster.read(1, masked=True)
        expected = np.column_stack([*raster.xy(*np.nonzero(~band.mask)), band.compressed()])
    table, skipped = read_rows(tmp_path / "a.asc")
    assert skipped == 4 and np.array_equal(table, expected)
    assert CRS(fitted(tmp_path / "a.asc", "--target z")["crs"]).to_epsg() == 32633


FORMS = [
    "{d}:{m:02}:{s}{h}",
    "{h}{d}°{m}'{s}\"",
    "{sign}{d}:{m}:{s}",
    "{d}d{m}m{s}s{h}",
    "{d}° {m}′ {s}″ {h}",
    "{d} {m} {s} {h}",
]


@given(st.sampled_from(FORMS), st.integers(0, 179), st.integers(0, 59), st.integers(0, 59_999), st.sampled_from("NSEW"))
def test_angles(form, degrees, minutes, thousandths, hemisphere):
    sign = -1 if hemisphere in "SW" else 1
    cell = form.format(d=degrees, m=minutes, s=thousandths / 1000, h=hemisphere, sign="-" * (sign < 0))
    exact = sign * (degrees + Fraction(minutes, 60) + Fraction(thousandths, 3_600_000))
    assert is_angle(cell) and decimal_degrees(pa.array([cell]))[0] == pytest.approx(float(exact), rel=1e-15)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_hemispheres_tell_latitude_from_longitude(encoding, saved, fitted, dtl_command, tmp_path):
    lines = [f"{d}°{m}'30\"S,{d + 10}°{m + d}.5'W,{m}.5\n" for d in (0, 1) for m in (0, 15)]
    path = saved("".join(lines).encode(encoding))
    np.testing.assert_allclose(read_rows(path, "0 1 2")[0][0], [-30 / 3600, -10 - 0.5 / 60, 0.5])
    fitted(path, "--features 0,1 --target 2 --crs EPSG:4326")
    dtl_command("grid", tmp_path / "model", tmp_path / "a.tif", "--spacing", 0.5)
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert tuple(raster.bounds) == (-11.5, -1.5, -10, 0)
