"""Files that exceed a limit, and paths outside the portfolio."""

import gzip
import io
import os
import random
import zipfile

import openpyxl
import polars as pl
import pytest

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.ingest.readers import archives, delimited
from support.plant import LOG_HEADER, build_flare_readings, join_lines
from support.reading import CLEAN, HEADER, IngestedFiles, build_zip


def write_sparse_file(path):
    path.touch()
    os.truncate(path, 9 * 2**30)


def write_oversized_sheet(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "date", 1
    book.save(path)


def make_nested_zip(depth):
    return build_zip({"raw_material.csv": CLEAN} if depth == 1 else {"inner.zip": make_nested_zip(depth - 1)})


OVER_LIMIT_FILES = {
    "raw_material_huge.csv": write_sparse_file,
    "raw_material.csv.gz": lambda path: path.write_bytes(gzip.compress(b"\n" * 80_000_000)),
    "raw_material_wide.csv": join_lines(HEADER + ",x" * 2000, "2021-03-01,A1,5"),
    "raw_material_cell.csv": join_lines(HEADER, f"2021-03-01,{'A' * 40_000},5"),
    "raw_material_line.csv": join_lines(HEADER, "x" * 3_000_000),
    "raw_material.xlsx": write_oversized_sheet,
    "deep.zip": make_nested_zip(4),
}


@pytest.mark.parametrize("name", OVER_LIMIT_FILES)
def test_file_over_limit_blocks(tmp_path, name):
    finding = IngestedFiles(tmp_path, {name: OVER_LIMIT_FILES[name]}).only
    assert finding.code == "limit_exceeded"
    assert finding.severity == "block"
    assert finding.file.startswith(f"exports/{name}")


def test_archive_nested_three_deep_is_read(tmp_path):
    assert len(IngestedFiles(tmp_path, {"deep.zip": make_nested_zip(3)}).weighings) == 2


@pytest.mark.parametrize("member", ["../raw_material.csv", "/raw_material.csv", "C:\\raw_material.csv"])
def test_archive_member_with_path_traversal_blocks(tmp_path, member):
    assert "leads out" in IngestedFiles(tmp_path, {"a.zip": build_zip({member: CLEAN})}).blocks["file_unreadable"]
    assert not list(tmp_path.rglob("raw_material.csv"))


def test_symlink_outside_portfolio_is_not_followed(tmp_path):
    (tmp_path / "private.csv").write_text(CLEAN)
    read = IngestedFiles(tmp_path, {"raw_material.csv": lambda path: path.symlink_to(tmp_path / "private.csv")})
    assert "outside the portfolio" in read.blocks["file_unreadable"]
    assert read.rows("raw_material", "date") == []


def test_named_pipe_as_export_blocks(tmp_path):
    assert "not an ordinary" in IngestedFiles(tmp_path, {"fuel.csv": os.mkfifo}).blocks["file_unreadable"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_file_read_in_chunks_gives_same_rows_and_lines(tmp_path, monkeypatch, encoding):
    files = {
        "flare.csv": join_lines(LOG_HEADER, *build_flare_readings("2021-03-01")).replace("\n", "\r\n").encode(encoding)
    }
    unchunked_rows = IngestedFiles(tmp_path, files).log("ch4_pct", "source_line")
    monkeypatch.setattr(delimited, "CHUNK_BYTES", 1001)
    assert IngestedFiles(tmp_path, files).log("ch4_pct", "source_line") == unchunked_rows
    assert unchunked_rows[-1] == ("03-01 23:55:00", 6.25, 289)


def test_decompression_bomb_with_incompressible_prefix_stops_early(tmp_path):
    """The incompressible prefix keeps the overall compression ratio under the limit for gigabytes."""
    bomb = gzip.compress(random.Random(0).randbytes(5_000_000), 1) + gzip.compress(bytes(2**22)) * 1000
    assert "limit_exceeded" in IngestedFiles(tmp_path, {"flare.csv.gz": bomb}).blocks
    assert sum(path.stat().st_size for path in tmp_path.rglob("scratch/*")) < 3 * limits.RATIO_FLOOR_BYTES


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA, zipfile.ZIP_ZSTANDARD])
def test_zip_with_other_compression_is_read(tmp_path, monkeypatch, method):
    def make_zip(text):
        with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
            archive.writestr("raw_material.csv", text)
        return {"all.zip": content.getvalue()}

    monkeypatch.setattr(limits, "RATIO_FLOOR_BYTES", 2**18)
    assert len(IngestedFiles(tmp_path, make_zip(CLEAN)).weighings) == 2


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA, zipfile.ZIP_ZSTANDARD])
def test_zip_with_other_compression_over_ratio_limit_blocks(tmp_path, monkeypatch, method):
    def make_zip(text):
        with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
            archive.writestr("raw_material.csv", text)
        return {"all.zip": content.getvalue()}

    monkeypatch.setattr(limits, "RATIO_FLOOR_BYTES", 2**18)
    assert "limit_exceeded" in IngestedFiles(tmp_path, make_zip(CLEAN + "\n" * 2**20)).blocks


FUEL = "date,fuel,quantity,unit\n" + "2021-03-14,diesel,5,l\n" * 60


def write_fuel_parquet(path):
    pl.read_csv((FUEL + FUEL[24:]).encode()).write_parquet(path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("fuel.csv", FUEL * 2),
        ("fuel_cr.csv", FUEL.replace("\n", "\r") * 2),
        ("fuel.xls", "<table>" + "<tr><td>5" * 120),
        ("fuel.parquet", write_fuel_parquet),
        ("all.zip", build_zip({"fuel_1.csv": FUEL, "fuel_2.csv": FUEL})),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_row_limit_exceeded_in_one_dataset_blocks_only_that_dataset(tmp_path, monkeypatch, name, content):
    monkeypatch.setattr(limits, "DEFAULT_MAX_ROWS", 100)
    read = IngestedFiles(
        tmp_path, {name: content, "flare.csv": join_lines(LOG_HEADER, *build_flare_readings("2021-03-01"))}
    )
    assert "100 rows" in read.blocks["limit_exceeded"]
    assert "for fuel" in read.blocks["limit_exceeded"]
    assert len(read.rows("flare", "timestamp")) == 288


@pytest.mark.parametrize(("name", "code"), [("fuel.csv.gz", "limit_exceeded"), ("other.csv.gz", "file_unknown")])
def test_decompression_of_rejected_file_stops_early(tmp_path, monkeypatch, name, code):
    """The archive has invalid trailing bytes, which would be reported as corruption if they were read."""
    monkeypatch.setattr(limits, "DEFAULT_MAX_ROWS", 100)
    monkeypatch.setattr(archives, "HEAD_BYTES", 1000)
    assert IngestedFiles(tmp_path, {name: gzip.compress(FUEL.encode() * 3000, 1) + b"rubbish"}).only.code == code
