"""Moisture samples that agree are replicates, not duplicate records."""

import pytest

from support.plant import join_lines
from support.reading import IngestedFiles

HEADER = "date,batch_id,moisture_dry_basis_pct"


@pytest.mark.parametrize(
    ("batch_id", "row_count", "codes"),
    [("B1", 2, []), ("B1", 6, []), ("", 3, []), ("", 4, ["rows_identical"])],
)
def test_equal_moisture_samples_in_one_file_count_as_replicates(tmp_path, batch_id, row_count, codes):
    rows = [f"2021-03-01,{batch_id},32"] * row_count
    ingested = IngestedFiles(tmp_path, {"moisture.csv": join_lines(HEADER, *rows)})
    assert len(ingested.rows("moisture", "date")) == row_count
    assert list(ingested.problems) == codes


def test_equal_moisture_samples_in_two_files_are_reported(tmp_path):
    files = {
        "moisture.csv": join_lines(HEADER, "2021-03-01,B1,32"),
        "moisture_2.csv": join_lines(HEADER, "2021-03-01,B1,32", "2021-03-02,B2,35"),
    }
    assert list(IngestedFiles(tmp_path, files).problems) == ["rows_identical"]
