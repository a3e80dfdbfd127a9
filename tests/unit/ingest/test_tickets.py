"""Counters that restart, and tickets that a spreadsheet rounded."""

import datetime as dt
import itertools
import random

import polars as pl
import pytest

from kilnledger.pipelines.ingest.cleaning import tickets
from support.plant import join_lines
from support.reading import HEADER, IngestedFiles, build_xlsx

DAYS = [dt.date(2021, 3, 1) + dt.timedelta(n) for n in range(92)]


def make_weighings(restart, per_day=(3,), steps=(1,), first=1, last=10**6, seed=0):
    """A day, a ticket and a mass for each. `restart` gives the same value for the days of one count."""
    generator, rows = random.Random(seed), []
    for _, days in itertools.groupby(DAYS, restart):
        number = first - 1
        for day in days:
            for _ in range(generator.choice(per_day)):
                number = (number + generator.choice(steps) - 1) % last + 1
                rows.append((day, number, round(generator.uniform(22, 31), 2)))
    return rows


def count_conflicts(rows):
    frame = pl.DataFrame([(day, str(n), mass) for day, n, mass in rows], ["date", "ticket", "amount"], orient="row")
    frame = frame.with_columns(counter=0)
    return (
        frame.with_columns(restarts=tickets.count_counter_restarts(frame))
        .select("ticket", "restarts")
        .is_duplicated()
        .sum()
    )


def get_month_key(day):
    return day.month


def get_constant_key(_):
    return 0


RESTARTING = {
    "each month": {"restart": get_month_key},
    "each day": {"restart": lambda day: day, "per_day": (1, 2, 3, 9)},
    "each week, from 1001": {"restart": lambda day: day.isocalendar().week, "first": 1001},
    "shared with other vehicles": {"restart": get_month_key, "steps": (1, 1, 2, 5)},
    "after 99, in mid-day": {"restart": get_constant_key, "per_day": (4, 7), "last": 99},
}


@pytest.mark.parametrize("case", RESTARTING)
def test_counter_with_restarts_has_no_conflict(case):
    assert [count_conflicts(make_weighings(**RESTARTING[case], seed=seed)) for seed in range(5)] == [0] * 5


@pytest.mark.parametrize("restart", [get_month_key, get_constant_key])
@pytest.mark.parametrize("earlier", [1, 3, 40])
def test_mistyped_ticket_with_any_counter_conflicts(restart, earlier):
    rows = make_weighings(restart)
    day, _, mass = rows[160]
    rows[160] = day, earlier, mass
    assert count_conflicts(rows) == 2


@pytest.mark.parametrize("factor", [1, 1.004])
def test_resent_sequence_with_same_masses_conflicts(factor):
    rows = make_weighings(get_constant_key)[:90]
    assert count_conflicts(rows + [(day + dt.timedelta(30), n, mass * factor) for day, n, mass in rows]) == 180


@pytest.mark.parametrize("run", [slice(0, 30), slice(100, 130)])
def test_repeated_sequence_within_continuing_counter_conflicts(run):
    rows = make_weighings(get_constant_key)
    duplicates = [(DAYS[70] + dt.timedelta(index // 3), n, 53 - mass) for index, (_, n, mass) in enumerate(rows[run])]
    assert count_conflicts(rows[:210] + duplicates + rows[240:]) == 60


def test_repeated_sequence_on_same_days_conflicts():
    rows = make_weighings(lambda day: day)[:3]
    assert count_conflicts(rows + [(day, n, mass + 5) for day, n, mass in rows]) == 6


def test_restarting_counter_in_overlapping_files_counts_rows_once(tmp_path):
    rows = [f"{day},W-{number:03},{mass}" for day, number, mass in make_weighings(get_month_key)]
    read = IngestedFiles(
        tmp_path,
        {"raw_material_1.csv": join_lines(HEADER, *rows[:200]), "raw_material_2.csv": join_lines(HEADER, *rows[150:])},
    )
    assert len(read.weighings) == 276
    assert "2021-04-01" in read.message("ticket_counter_restarts")
    assert '"W-001"' in read.message("ticket_counter_restarts")


def make_fuel_csv(*numbers):
    return join_lines("date;ticket;fuel;quantity;unit", *(f"2021-03-14;{number};diesel;200;l" for number in numbers))


@pytest.mark.parametrize(
    "ticket", ["2.02103E+13", "2,02103E+13", "2E+13", "2.02103E13", "20210300000000", "202103141200001000"]
)
def test_rounded_ticket_is_not_used_as_identifier(tmp_path, ticket):
    read = IngestedFiles(tmp_path, {"fuel.csv": make_fuel_csv(ticket, ticket)})
    assert read.clean("fuel", "quantity", "ticket") == [(200, None)] * 2
    assert f'"{ticket}"' in read.message("ticket_rounded")


def test_long_numeric_ticket_in_workbook_is_not_used_as_identifier(tmp_path):
    rows = [["date", "ticket", "wet_mass_t"], *([dt.date(2021, 3, 14), 2.02103141200001e17, mass] for mass in (20, 21))]
    assert len(IngestedFiles(tmp_path, {"raw_material.xlsx": build_xlsx({"March": rows})}).weighings) == 2


@pytest.mark.parametrize("ticket", ["12E3", "2.0210314120001E13", "20210314120000", "2021031412000010"])
def test_exact_ticket_resembling_rounded_is_used_as_identifier(tmp_path, ticket):
    assert (
        len(
            IngestedFiles(tmp_path, {"fuel.csv": make_fuel_csv(ticket, ticket, "2021031412000011")}).clean(
                "fuel", "ticket"
            )
        )
        == 2
    )


def test_calibration_with_reformatted_scale_id_applies_to_that_scale_only(plant):
    weighings = ["2021-03-01,W1,1-11,eucalyptus,260", "2021-03-02,W2,11-1,eucalyptus,130"]
    plant.files["raw_material.csv"] = join_lines("date,ticket,scale_id,material,wet_mass_t", *weighings)
    plant.files["calibrations.csv"] = join_lines(
        "dataset,column,due,done,max_error_pct,instrument_id", "raw_material,wet_mass_t,2021-02-01,2021-04-01,10,01/11"
    )
    assert plant.year().raw_material_dry_t == pytest.approx(180 + 100)


@pytest.mark.parametrize("reissued_count", [1, 2, 30, 100])
def test_counter_reset_with_financial_year_has_no_conflict(reissued_count):
    rows = make_weighings(lambda day: day >= dt.date(2021, 4, 1))
    # March's 93 tickets end a sequence. The 183 from April start at 1 and reach `reissued_count` of them.
    offset = 183 - reissued_count
    assert count_conflicts([(day, number + offset * (day.month == 3), mass) for day, number, mass in rows]) == 0
