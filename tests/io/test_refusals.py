"""Input beyond the limits is refused with one message."""

import gzip
import tracemalloc

import pytest
from support import noisy, write_table

ROWS = b"x,y,z\n" + b"1.5,2.5,3.5\n" * 50_000


@pytest.mark.parametrize(("before", "line"), [(b"", 1), (ROWS, 50_002)], ids=["first", "later"])
def test_a_line_of_3_gb(before, line, tmp_path, dtl_command):
    (tmp_path / "a.gz").write_bytes(gzip.compress(before) + gzip.compress(b"1" * 10**7) * 300)
    tracemalloc.start()
    try:
        message = dtl_command("fit", tmp_path / "a.gz", tmp_path / "model", "--target", "z", status=2).err
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert f"a.gz, line {line}: this line is longer than the limit of 16 MiB" in message and peak < 300e6


def test_a_long_line_across_pieces(tmp_path, dtl_command, monkeypatch):
    monkeypatch.setattr("dtl_dist.io.reading.text.file.BLOCK_BYTES", 100_000)
    monkeypatch.setattr("dtl_dist.io.reading.text.file.LONGEST_LINE", 100_000)
    (tmp_path / "a.csv").write_bytes(ROWS + b"1" * 700_000 + b"\n" + ROWS[6:])
    message = dtl_command("fit", tmp_path / "a.csv", tmp_path / "model", "--target", "z", status=2).err
    assert "line 50002: this line is longer" in message


@pytest.mark.parametrize(("columns", "words"), [(200_000, "200,000 columns, over the limit"), (30_000, "--features")])
@pytest.mark.slow
def test_very_many_columns(columns, words, tmp_path, dtl_command):
    header = ",".join(f"c{i}" for i in range(columns))
    (tmp_path / "a.csv").write_text(header + "\n" + (",".join(["1.5"] * columns) + "\n") * 3)
    assert words in dtl_command("fit", tmp_path / "a.csv", tmp_path / "model", "--target", "c2", status=2).err


def chained(count, width):
    lines = [f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * width)}]" for i in range(count)]
    return "\n".join(["a0: &a0 [1]", *lines]).encode()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"fit: " + b"[" * 20_000 + b"]" * 20_000, "nested deeper"),
        (b"fit: " + b"{a: " * 20_000, "nested deeper"),
        (b"fit: &a [*a]", "nested deeper"),
        (chained(2000, 1), "nested deeper"),
        (chained(12, 9), "more values"),
        (b"#" * (1 << 21), "larger than the limit"),
        ("fit: {target: Höhe}".encode("cp1252"), "not UTF-8"),
        (b"fit: {target: 2024-13-45}", "month"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_yaml(content, words, tmp_path, dtl_command):
    (tmp_path / "job.yaml").write_bytes(content)
    message = dtl_command("run", tmp_path / "job.yaml", status=2).err
    assert words in message and "job.yaml" in message and message.count("\n") == 1


@pytest.mark.parametrize("bounds", ["-1,0,1,1", "-1 0 1 1", "-1,0 1e0,1."])
def test_bounds_leave_the_paths_alone(bounds, tmp_path, fitted, dtl_command):
    fitted(write_table(tmp_path / "a.csv", *noisy(30)))
    printed = dtl_command("grid", "--spacing", 0.5, "--bounds", *bounds.split(), tmp_path / "model", tmp_path / "a.tif")
    assert "4 x 2 cells" in printed.err
