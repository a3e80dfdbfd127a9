"""A missing calibration log, and use past a calibration. The biomass plant weighs 10,000 t on 2021-06-01."""

import datetime as dt

import pytest
from pytest import approx

from kilnledger.validation.anomalies.calibration_schedules import find_regular_interval
from support.calculations import validate_year
from support.finding_queries import get_impact_tco2e, list_review_codes
from support.plant import create_biomass_plant, join_lines

ER = 11_805
HEADER = "dataset,column,due,done,max_error_pct,found_error_pct,instrument_id"
YEARLY_UNTIL_2020 = [
    f"{year}-01-10,{year}-01-10,{error_pct},," for year, error_pct in ((2018, 5), (2019, 5), (2020, 3))
]


def validate_with_log(tmp_path, *records):
    project = create_biomass_plant(tmp_path)
    project.files["calibrations.csv"] = join_lines(HEADER, *(f"biomass,mass_t,{record}" for record in records))
    return validate_year(project)


def test_project_without_log_has_impact_of_two_percent_of_weighings(plant):
    del plant.files["calibrations.csv"]
    year = validate_year(plant)
    assert list_review_codes(year) == ["calibration_log_missing"]
    # 2% of the baseline of 210, less 2% of the fugitive 4.2 and of the wood's transport of 0.1.
    assert get_impact_tco2e(year, "calibration_log_missing") == approx([4.114])


def test_log_of_only_unused_dataset_counts_as_missing(plant):
    plant.files["calibrations.csv"] = join_lines(HEADER, "methane_samples,ch4_pct,2021-01-01,2021-01-01,1,,")
    assert list_review_codes(validate_year(plant)) == ["calibration_log_missing"]


def test_use_past_regular_interval_has_impact_of_last_stated_error(tmp_path):
    year = validate_with_log(tmp_path, *YEARLY_UNTIL_2020)
    assert get_impact_tco2e(year, "calibration_overdue") == approx([0.03 * ER])


def test_use_past_regular_interval_is_reviewed_despite_later_due_date(tmp_path):
    year = validate_with_log(tmp_path, *YEARLY_UNTIL_2020, "2021-11-01,2021-11-01,3,,")
    assert list_review_codes(year) == ["calibration_overdue"]


@pytest.mark.parametrize(
    "records",
    [
        pytest.param([*YEARLY_UNTIL_2020, "2021-01-30,2021-01-30,3,,"], id="within_tolerance"),
        pytest.param([*YEARLY_UNTIL_2020, "2021-01-10,2021-11-01,3,,"], id="recorded_as_late"),
        pytest.param(YEARLY_UNTIL_2020[1:], id="one_interval"),
        pytest.param(
            [*(f"{record}OLD" for record in YEARLY_UNTIL_2020), "2020-12-01,2020-12-01,1,,NEW"], id="replaced"
        ),
    ],
)
def test_calibration_history_without_lapse_is_accepted(tmp_path, records):
    assert validate_with_log(tmp_path, *records).status == "ok"


def test_overdue_days_that_failed_calibration_corrects_are_not_withheld(tmp_path):
    year = validate_with_log(tmp_path, "2015-01-01,2015-01-01,1,,", "2021-12-01,2021-12-01,1,10,")
    assert year.credits == int(0.9 * ER)


@pytest.mark.parametrize(
    ("intervals", "expected_days"),
    [((365, 363), 365), ((365, 730, 366), 366), ((12, 353, 12, 353, 12), 353), ((100, 365, 600), None), ((365,), None)],
)
def test_regular_interval_of_calibration_dates_is_the_dominant_one(intervals, expected_days):
    days = [dt.date(2010, 1, 1) + dt.timedelta(sum(intervals[:count])) for count in range(len(intervals) + 1)]
    assert find_regular_interval(days) == expected_days
