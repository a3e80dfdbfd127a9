"""Fuel that is dated by its month."""

import datetime as dt

import pytest

from support.plant import join_lines
from support.reading import IngestedFiles

DIESEL = {"dataset": "fuel", "constants": {"fuel": "diesel", "unit": "l"}}


def make_fuel_files(*months):
    return {"fuel.csv": join_lines("month,quantity", *(f"{month},100" for month in months))}


@pytest.mark.parametrize(
    ("header", "cell", "columns"),
    [
        ("Mês", "03/2021", {}),
        ("month", "2021-03-31", {}),
        ("period", "2021-03-01 to 2021-03-20", {}),
        ("date", "Mar 2021", {}),
        ("When", "Mar 21", {"date": {"from": "When", "format": "%b %y"}}),
        ("Y,M", "2021,3", {"month": ["Y", "M"]}),
    ],
)
def test_monthly_fuel_in_any_notation_counts_on_first_day(tmp_path, header, cell, columns):
    read = IngestedFiles(
        tmp_path, {"fuel.csv": join_lines(f"{header},quantity", f"{cell},100")}, DIESEL | {"columns": columns}
    )
    assert read.rows("fuel", "date", "quantity") == [(dt.date(2021, 3, 1), 100)]
    assert read.findings == []


def test_date_without_year_is_not_parsed_as_month(tmp_path):
    assert (
        "row_unreadable"
        in IngestedFiles(tmp_path, {"fuel.csv": join_lines("date,quantity", "Mar 21,100")}, DIESEL).blocks
    )


def test_monthly_fuel_split_by_period_end_counts_fully_in_both(tmp_path):
    files, store = make_fuel_files("2021-03", "2021-04"), tmp_path / "store"
    assert len(IngestedFiles(tmp_path, files, DIESEL, store=store).rows("fuel", "date")) == 2
    read = IngestedFiles(tmp_path, files, DIESEL, store=store, period_ends=(dt.date(2021, 3, 15), dt.date(2021, 4, 30)))
    days = [dt.date(2021, 3, 1), dt.date(2021, 3, 16), dt.date(2021, 4, 1)]
    assert read.clean("fuel", "date", "quantity") == [(day, 100) for day in days]
    assert [(finding.code, finding.line) for finding in read.findings] == [("fuel_counted_whole", 2)] * 2


def test_monthly_fuel_at_crediting_start_counts_fully(tmp_path):
    read = IngestedFiles(tmp_path, make_fuel_files("2021-02", "2021-03"), DIESEL, start=dt.date(2021, 3, 31))
    assert read.clean("fuel", "date", "quantity") == [(dt.date(2021, 3, 31), 100)]


def test_invalid_row_spanning_two_years_blocks_both(tmp_path):
    files = {"fuel.csv": join_lines("period,quantity", "2021-12-15 to 2022-01-14,lots")}
    assert IngestedFiles(tmp_path, files, DIESEL, end=dt.date(2023, 12, 31)).only.years == {2021, 2022}
