"""Corrections that void a range of lines, or a total. All rows are synthetic."""

import datetime as dt

import pytest

from kilnledger.pipelines.ingest.readers import delimited
from support.plant import join_lines
from support.reading import IngestedFiles, build_xlsx

CORRECTIONS_HEADER = "file,line,column,was,becomes,reason,approved_by"
WEIGHINGS = join_lines("date,mass_t", *(f"2021-03-0{day},{20 + day}" for day in range(1, 6)))


def ingest_corrected(directory, correction, files=None):
    corrections = join_lines(CORRECTIONS_HEADER, f"{correction},Keyed twice,Manager")
    return IngestedFiles(directory, {"corrections.csv": corrections, **(files or {"biomass.csv": WEIGHINGS})})


@pytest.mark.parametrize("lines", ["3-5", "3 – 5"])
def test_void_range_leaves_out_its_lines(tmp_path, lines):
    read = ingest_corrected(tmp_path, f"biomass.csv,{lines},row,22,void")
    assert read.clean("biomass", "mass_t") == [(21,), (25,)]


def test_void_range_in_workbook_with_last_line_column_leaves_out_its_lines(tmp_path):
    rows = [[*CORRECTIONS_HEADER.split(","), "last_line"], ["biomass.csv", "3-5", "row", 22, "void", "Twice", "Ana"]]
    read = IngestedFiles(tmp_path, {"biomass.csv": WEIGHINGS, "corrections.xlsx": build_xlsx({"Sheet1": rows})})
    assert read.clean("biomass", "mass_t") == [(21,), (25,)]


@pytest.mark.parametrize("correction", ["3-5,row,23,void", "3-9,row,22,void", "5-3,row,24,void", "3-5,mass_t,22,20"])
def test_range_that_does_not_match_export_blocks(tmp_path, correction):
    assert list(ingest_corrected(tmp_path, f"biomass.csv,{correction}").blocks) == ["correction_stale"]


def test_void_range_across_chunks_of_log_leaves_out_its_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK_BYTES", 2000)
    start = dt.datetime(2021, 3, 1)
    readings = (f"{start + dt.timedelta(minutes=index)},{800 + index % 9}" for index in range(4000))
    files = {"flare.csv": join_lines("timestamp,temperature_c", *readings)}
    assert len(ingest_corrected(tmp_path, "flare.csv,2594-3457,row,800,void", files).log()) == 4000 - 864


def test_voided_total_is_not_compared_and_still_ends_its_group(tmp_path):
    rows = ["2021-03-01,10", "2021-03-02,20", "Total,99", "2021-04-01,5", "2021-04-02,6", "Total,11"]
    read = ingest_corrected(tmp_path, "biomass.csv,4,row,99,void", {"biomass.csv": join_lines("date,mass_t", *rows)})
    assert len(read.clean("biomass", "mass_t")) == 4
