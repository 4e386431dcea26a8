"""Workbooks, decimal marks and dates, as people keep them."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import read_rows

from dtl_dist.errors import InputError

ROWS = [[0, 0, 1.5], [9, 0, 2.5], [0, 9, 3.5], [9, 9, 4.5]]
DAYS = [datetime.datetime(2024, 3, day, 13, 5) for day in (1, 11, 21)]


def seconds(times):
    return [time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp() for time in times]


@pytest.fixture
def book(tmp_path):
    def save(*sheets, merged=()):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for number, rows in enumerate(sheets):
            sheet = made.create_sheet(f"Leg {number}")
            for row in rows:
                sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
        made.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


def test_a_sheet_is_chosen(book):
    path = book([["Notes on the survey of 2024"]], [list("xyz"), *ROWS])
    with pytest.raises(InputError, match="'Leg 1' with --sheet"):
        read_rows(path)
    with pytest.raises(InputError, match="no sheet 'Data'; it has 'Leg 0', 'Leg 1'"):
        read_rows(path, sheet="Data")
    assert read_rows(path, sheet="leg 1")[0].tolist() == ROWS


@pytest.mark.parametrize("form", ["xlsx", "csv"])
def test_a_header_of_two_rows(form, book, saved, fitted, dtl_command, tmp_path):
    rows = [["Survey", None, None, None], ["Well", "Coordinates", None, "Level"], [None, "X", "Y", None]]
    rows += [[f"W{i}", *row] for i, row in enumerate(ROWS)]
    path = book(rows, merged=["A1:D1", "A2:A3", "B2:C2", "D2:D3"])
    if form == "csv":
        path = saved("".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows))
    assert read_rows(path, "X Y Level")[0].tolist() == ROWS
    fitted(path, "--features X,Y --target Level")
    dtl_command("predict", tmp_path / "model", path, tmp_path / "out.csv")
    assert list(pd.read_csv(tmp_path / "out.csv")) == ["Well", "X", "Y", "Level", "prediction"]


def test_a_merged_cell_holds_for_each_of_its_rows(book):
    rows, skipped = read_rows(book([list("xyz"), [1, 2, 3], [None, 4, 5], [6, 7, 8]], merged=["A2:A3"]))
    assert (rows.tolist(), skipped) == ([[1, 2, 3], [1, 4, 5], [6, 7, 8]], 0)


def test_a_whole_name_is_matched_before_it_is_split(saved, fitted, dtl_command, tmp_path):
    path = saved('"east, m",y,"depth, m"\nm,m,ft\n' + "".join(f"{x},{y},{z}\n" for x, y, z in ROWS))
    facts = fitted(path, "--features 'east, m,y' --target 'depth, m'")
    assert (facts["features"], facts["targets"]) == (["east, m", "y"], ["depth, m"])
    dtl_command("predict", tmp_path / "model", path, tmp_path / "out.csv", "--features", "east, m,y")
    assert pd.read_csv(tmp_path / "out.csv")["prediction"].tolist() == [1.5, 2.5, 3.5, 4.5]


def test_the_decimal_mark_is_told_column_by_column(saved, book):
    assert read_rows(saved("10.51;50.11;2,5\n10.62;7;3,250\n"), "0 1 2")[0].tolist() == [
        [10.51, 50.11, 2.5],
        [10.62, 7, 3.25],
    ]
    undecided = saved("10.512;50.11;2,5\n10.625;7;3,25\n")
    with pytest.raises(InputError, match="line 1.*decimals or thousands.*--decimal"):
        read_rows(undecided, "0 1 2")
    assert read_rows(undecided, "0 1 2", decimal=".")[0][0].tolist() == [10.512, 50.11, 2.5]
    typed = book([list("xyz"), ["0,5", 1.234, "1,250"], [2.125, 2, "3"]])
    for decimal in (None, ","):
        assert read_rows(typed, decimal=decimal)[0].tolist() == [[0.5, 1.234, 1.25], [2.125, 2, 3]]
    with pytest.raises(InputError, match="--decimal"):
        read_rows(book([list("xyz"), [0.5, 1, "1,250"], [2, 2, 3]]))


@pytest.mark.parametrize("gap", ["\u00a0", "\u202f", " ", "'"])
@pytest.mark.parametrize("header", ["x;y;z\n", ""])
def test_thousands_that_are_grouped_by_a_gap(gap, header, saved):
    text = header + "1_340,25;5_400_000;-2_000,5\n12,5;5_400_001;7\n".replace("_", gap)
    assert read_rows(saved(text), "0 1 2")[0].tolist() == [[1340.25, 5_400_000, -2000.5], [12.5, 5_400_001, 7]]


@pytest.mark.parametrize("form", ["xlsx", "csv", "parquet"])
def test_nodata_takes_text(form, book, tmp_path, fitted, dtl_command):
    rows = [[5, 5, "ND<10"], *ROWS, [6, 6, " nd<10"], [7, 7, -9999]]
    path = book([list("xyz"), *rows]) if form == "xlsx" else tmp_path / f"a.{form}"
    if form != "xlsx":
        getattr(pd.DataFrame(rows, columns=list("xyz")).astype({"z": str}), f"to_{form}")(path, index=False)
    facts = fitted(path, "--target z --nodata 'ND<10,-9999'")
    assert facts["vertices"] == 4 and "3 rows with a --nodata value" in facts["warned"]
    dtl_command("predict", tmp_path / "model", path, tmp_path / "out.csv", "--nodata", "ND<10", "--residual", "r")
    found = pd.read_csv(tmp_path / "out.csv")
    assert found["z"][0] == "ND<10" and found["r"].isna().sum() == 2


def test_times_of_day_are_seconds(book, saved):
    rows = [["when", "lap", "z"], [datetime.time(12, 30), datetime.timedelta(hours=26, seconds=1.5), 1]]
    assert read_rows(book(rows), "when lap z")[0].tolist() == [[45_000, 93_601.5, 1]]
    assert read_rows(saved("Time,lat,z\n12:30:00,12:30:00,1\n"), "Time lat z")[0].tolist() == [[45_000, 12.5, 1]]


@pytest.mark.parametrize("value", ["<v />", "<v>0</v>"])
def test_a_formula_that_was_never_computed(value, book, tmp_path):
    path = book([list("xyz"), *([x, y, f"=A{i}+B{i}"] for i, (x, y, _) in enumerate(ROWS, 2))])

    def with_values(text):
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, re.sub(rb"<v ?/>|<v></v>", text.encode(), old.read(name)))
        return tmp_path / "b.xlsx"

    with pytest.raises(InputError, match="line 2, column 'z': a formula has no saved value"):
        read_rows(with_values(value))
    assert read_rows(with_values("<v>7</v>"))[0][:, 2].tolist() == [7] * 4


FORMS = [
    "%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M", "%-m/%-d/%Y %-I:%M %p", "%-d %b %Y %H:%M", "%B %-d, %Y %H:%M:%S",
    "%d-%b-%Y %H:%M", "%Y.%m.%d %H:%M", "%Y/%-m/%-d %H:%M", "%a, %d %b %Y %H:%M:%S GMT",
]  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["comma", "semicolon", "parquet"])
def test_dates_that_can_be_read_in_one_way(form, kind, tmp_path):
    frame = pd.DataFrame({"date": [day.strftime(form) for day in DAYS], "level": [1.5, 2.5, 3.5]})
    if kind == "parquet":
        frame.to_parquet(tmp_path / "a")
    else:
        frame.to_csv(tmp_path / "a", index=False, **({"sep": ";", "decimal": ","} if kind == "semicolon" else {}))
    assert read_rows(tmp_path / "a", "date level")[0].T.tolist() == [seconds(DAYS), [1.5, 2.5, 3.5]]


@given(st.lists(st.datetimes(datetime.datetime(1000, 1, 2)), min_size=1, max_size=5), st.integers(-720, 720))
def test_any_iso_date_is_pythons(tmp_path_factory, times, minutes):
    times = [time.replace(year=min(time.year, 9996) // 4 * 4, day=min(time.day, 28)) for time in times]
    times = [time.replace(tzinfo=datetime.timezone(datetime.timedelta(minutes=minutes))) for time in times]
    path = tmp_path_factory.mktemp("dates") / "a.csv"
    path.write_text("t,z\n" + "".join(f"{time.isoformat()},1\n" for time in times))
    np.testing.assert_allclose(read_rows(path, "t z")[0][:, 0], seconds(times), rtol=1e-15, atol=1e-9)


def test_a_late_row_settles_the_order(saved, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.text.file.BLOCK_BYTES", 2000)
    times = pd.date_range("2024-03-01", periods=2000, freq="10min")
    for form in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        path = saved("t,z\n" + "".join(f"{time.strftime(form)},1\n" for time in times))
        assert read_rows(path, "t z")[0][:, 0].tolist() == seconds(times)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%d-%b-%y", "%Y%m%d"])
def test_other_dates_need_their_format(form, saved):
    days = [datetime.datetime(2024, 3, day) for day in (1, 2, 11)]
    path = saved("x,t,z\n" + "".join(f"500123,{day.strftime(form)},1\n" for day in days))
    if form != "%Y%m%d":
        with pytest.raises(InputError, match="line 2.*--date-format"):
            read_rows(path, "x t z")
    assert read_rows(path, "x t z", date_format=form)[0].T.tolist()[:2] == [[500_123] * 3, seconds(days)]


@pytest.mark.parametrize("last", ["03/25/2024", "31/02/2024", "2024-03-04", "45362"])
def test_a_date_of_another_form_is_named(last, saved):
    with pytest.raises(InputError, match=f"line 4.*{last}"):
        read_rows(saved(f"t,z\n13/03/2024,1\n14/03/2024,2\n{last},3\n"), "t z")


def test_day_numbers_are_not_taken_for_seconds(tmp_path, fitted, dtl_command):
    def write(name, cells):
        pd.DataFrame({"date": cells, "level": [1, 2, 3]}).to_csv(tmp_path / name, index=False)
        return tmp_path / name

    def predict(path, status=0):
        return dtl_command("predict", tmp_path / "model", path, tmp_path / "o.csv", "--overwrite", status=status).err

    dates = write("dates.csv", DAYS)
    serial = write("serial.csv", [45352, 45362, 45372])
    fitted(dates, "--target level")
    assert "day number" in predict(serial, 2) and "--date-format" in predict(write("a.csv", [20240301] * 3), 2)
    (tmp_path / "alone.csv").write_text("date\n" + "".join(f"{day:%-d %b %Y %H:%M}\n" for day in DAYS))
    for path in (write("seconds.csv", seconds(DAYS)), tmp_path / "alone.csv"):
        predict(path)
        assert pd.read_csv(tmp_path / "o.csv")["prediction"].tolist() == [1, 2, 3]
    fitted(write("long.csv", ["1950-01-01", "1990-01-01", "2020-01-01"]), "--target level")
    assert "day number" in predict(serial, 2)
    assert "day numbers" in fitted(serial, "--target level")["warned"]
    assert "day numbers" in predict(dates, 2)
    assert "day numbers" in dtl_command("fit", dates, serial, tmp_path / "m", "--target", "level", status=2).err


def test_text_after_an_esri_grid(saved):
    header = "NCOLS 3\nNROWS 2\nXLLCENTER 100\nYLLCENTER 200\nDX 10\nDY 5\n"
    assert read_rows(saved(header + "1 2 3\n4 5 6\nPROJECTION\nZONE 33\n"))[0][:, 2].tolist() == [1, 2, 3, 4, 5, 6]
    with pytest.raises(InputError, match="line 8: 'oops'"):
        read_rows(saved(header + "1 2 3\noops 5 6\n"))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("2\n2\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n" + "1 1 5 0.5\n" * 4, "PTX"),
        ("DSAA\n3 2\n0 2\n0 1\n1 6\n1 2 3\n4 5 6\n", "Surfer"),
        (b"ASTM-E57\1\0\0\0", "E57"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", "xls"),
    ],
    ids=lambda value: value if len(value) < 7 else "",
)
def test_a_format_that_is_not_read_is_named(content, name, saved):
    with pytest.raises(InputError, match=name):
        read_rows(saved(content), "0 1 2")
