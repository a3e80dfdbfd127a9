"""A project's or a portfolio's own suite, in Great Expectations' JSON."""

import datetime as dt
import json
from types import SimpleNamespace

import polars as pl
import pytest

from kilnledger.pipelines import api
from kilnledger.validation.custom_suite_runner import CustomSuite, SuiteError
from support.packs import examine_test_pack, read_pack_members
from support.plant import Plant, Year, create_biomass_plant

ROWS = pl.DataFrame({"mass_t": [1.0, 5.0, None, 7.0], "ticket": ["a", "b", "b", "c"]})
ONLY_TICKET_C = {"type": "comparison", "column": {"name": "ticket"}, "operator": "==", "parameter": "c"}


def build_expectation(kind, severity=None, description=None, **kwargs):
    written = {"type": f"expect_{kind}", "kwargs": kwargs, "severity": severity, "description": description}
    return {key: value for key, value in written.items() if value is not None}


def build_maximum_expectation(column, limit, **more):
    return build_expectation("column_values_to_be_between", column=column, max_value=limit, **more)


def build_suite(*expectations):
    return json.dumps({"name": "mine", "expectations": expectations}).encode()


def write_suite(directory, suites):
    (directory / "expectations").mkdir(exist_ok=True)
    for name, content in suites.items():
        (directory / "expectations" / name).write_bytes(content)


def run_suite(project, name):
    (preview,) = (preview for preview in api.check(project.portfolio) if preview.project_id == name)
    return {year: Year(record) for year, record in preview.years.items()}


def list_custom_findings(record):
    return [finding for finding in record["findings"] if finding["code"].startswith("own_")]


@pytest.mark.parametrize(
    ("expectation", "passed", "rows"),
    [
        (build_maximum_expectation("mass_t", 7), True, []),
        (build_maximum_expectation("mass_t", 4), False, [1, 3]),
        (build_maximum_expectation("mass_t", 4, result_format="BOOLEAN_ONLY"), False, [1, 3]),
        (build_maximum_expectation("mass_t", 6, mostly=0.5), True, []),
        (build_maximum_expectation("mass_t", 4, row_condition=ONLY_TICKET_C), False, [3]),
        (build_expectation("column_values_to_be_unique", column="ticket"), False, [1, 2]),
        (build_expectation("column_values_to_not_be_null", column="mass_t"), False, [2]),
        (build_expectation("column_sum_to_be_between", column="mass_t", max_value=10), False, []),
        (build_expectation("column_to_exist", column="driver"), False, []),
    ],
)
def test_custom_suite_returns_outcome_and_failing_rows(expectation, passed, rows):
    (verdict,) = CustomSuite.from_json(build_suite(expectation)).validate_rows(ROWS)
    assert verdict.passed == passed
    assert verdict.unexpected_rows == rows


def test_custom_suite_outcomes_match_their_expectations():
    listed = (
        build_maximum_expectation("mass_t", 4),
        build_expectation("column_to_exist", column="ticket"),
        build_maximum_expectation("mass_t", 6),
        build_maximum_expectation("mass_t", 6),
    )
    assert [verdict.unexpected_rows for verdict in CustomSuite.from_json(build_suite(*listed)).validate_rows(ROWS)] == [
        [1, 3],
        [],
        [3],
        [3],
    ]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b'{\n"name": }', "line 2 is not valid JSON"),
        (b"\xff\xfe\xfd", "not JSON text"),
        (b"[]", 'no list of "expectations"'),
        (build_suite(), 'no list of "expectations"'),
        (build_suite({"expectation_type": "expect_column_to_exist", "kwargs": {}}), 'does not have both "type"'),
        (
            build_suite(build_maximum_expectation("mass_t", 9), build_expectation("the_unexpected")),
            "expectation 2 is not valid",
        ),
        (build_suite(build_maximum_expectation("mass_t", 9, maximum=3)), "maximum"),
        (build_suite(build_maximum_expectation("mass", 9)), '"mass"'),
        (build_suite(build_maximum_expectation("ticket", 9)), "expect_column_values_to_be_between"),
        (build_suite(build_maximum_expectation("mass_t", {"$PARAMETER": "most"})), "most"),
    ],
)
def test_custom_suite_invalid_neither_passes_nor_fails(content, reason):
    with pytest.raises(SuiteError, match=reason):
        CustomSuite.from_json(content).validate_rows(ROWS)


@pytest.fixture(scope="module")
def failing_suites(tmp_path_factory):
    """Run a plant that fails one project expectation and two portfolio expectations."""
    plant = Plant(tmp_path_factory.mktemp("suites"))
    plant.files["raw_material.csv"] = plant.files["raw_material.csv"].replace("B2,eucalyptus,260", "B2,eucalyptus,261")
    plant.write()
    max_mass = build_maximum_expectation("wet_mass_t", 260, description="Our <scale> stops at 260 t")
    min_date = build_expectation("column_values_to_be_between", column="date", min_value="2021-03-01")
    write_suite(plant.directory, {"raw_material.json": build_suite(max_mass, min_date), "README.md": b"Ours"})
    portfolio_suites = {
        "flare.json": build_suite(build_maximum_expectation("on_h", 23, severity="info")),
        "downtime.json": build_suite(build_expectation("table_row_count_to_be_between", min_value=1, severity="info")),
        "biomass.json": build_suite(build_maximum_expectation("mass_t", 0)),
    }
    write_suite(plant.portfolio, portfolio_suites)
    api.run(plant.portfolio)
    return SimpleNamespace(record=api.result(plant.portfolio, "plant", 2021), reports_directory=plant.out / "reports")


def test_custom_suite_failures_report_files_and_lines(failing_suites):
    assert [
        (finding["severity"], finding["file"], finding["line"])
        for finding in list_custom_findings(failing_suites.record)
    ] == [
        ("review", "exports/raw_material.csv", 3),
        ("note", "exports/flare.csv", None),
        ("note", "portfolio/expectations/downtime.json", None),
    ]


def test_custom_suite_failure_message_has_description_or_day(failing_suites):
    mass_finding, flare_finding, _ = list_custom_findings(failing_suites.record)
    assert "Our <scale> stops at 260 t" in mass_finding["message"]
    assert "2021-03-02" in flare_finding["message"]


def test_custom_suite_outcomes_are_stored_for_applicable_datasets(failing_suites):
    outcomes = failing_suites.record["details"]["own_suites"]
    assert [outcome["passed"] for outcome in outcomes] == [False, True, False, False]


def test_validation_page_lists_escaped_custom_expectation_with_builtin_checks(failing_suites):
    html = (failing_suites.reports_directory / "validation.html").read_text("utf-8")
    assert "Our &lt;scale&gt; stops at 260 t" in html
    assert "yield_implausible" in html


def test_run_exports_builtin_suite_as_json(failing_suites):
    assert json.loads((failing_suites.reports_directory / "expectations/common.json").read_bytes())["name"] == "common"


def test_custom_suite_failure_is_limited_to_subperiod_of_its_rows(tmp_path):
    project = create_biomass_plant(tmp_path, years=(2020, 2021)).set({"period_ends": [dt.date(2021, 3, 31)]})
    project.files["biomass.csv"] += "2021-02-01,early,9000\n"
    write_suite(
        project.write().directory,
        {
            "biomass.json": build_suite(
                build_expectation("column_values_to_not_be_in_set", column="mass_t", value_set=[9000])
            )
        },
    )
    years = run_suite(project, "boiler")
    assert [len(list_custom_findings(part)) for part in (years[2020].record, *years[2021].record["parts"])] == [0, 1, 0]


@pytest.mark.parametrize(
    ("name", "content", "says"),
    [
        ("biomas.json", build_suite(build_maximum_expectation("mass_t", 1)), "biomass.json"),
        ("biomass.json.txt", build_suite(build_maximum_expectation("mass_t", 1)), "followed by .json"),
        ("biomass.json", build_suite(build_maximum_expectation("mass", 1)), "The columns of biomass are"),
    ],
)
def test_custom_suite_invalid_blocks_and_is_named(tmp_path, name, content, says):
    project = create_biomass_plant(tmp_path).write()
    write_suite(project.directory, {name: content})
    year = run_suite(project, "boiler")[2021]
    assert year.status == "blocked"
    assert f"expectations/{name}" in year.message("own_suite_invalid")
    assert says in year.message("own_suite_invalid")


@pytest.fixture(scope="module")
def issued_suite(tmp_path_factory):
    """Issue a year that fails a custom suite, and return the pack and the suite's content."""
    project = create_biomass_plant(tmp_path_factory.mktemp("issued")).write()
    content = build_suite(build_maximum_expectation("mass_t", 9000))
    write_suite(project.portfolio, {"biomass.json": content})
    api.issue(project.portfolio, "boiler", 2021, accept={"own_expectation": "One weighing a year"})
    (pack,) = project.out.glob("issued/**/*.zip")
    return SimpleNamespace(pack=pack, content=content)


def test_pack_with_custom_suite_contains_it_and_its_outcome(issued_suite):
    members = read_pack_members(issued_suite.pack)
    assert issued_suite.content in members.values()
    (outcome,) = json.loads(members["reports/result.json"])["details"]["own_suites"]
    assert outcome["passed"] is False
    assert outcome["unexpected"] == 1


def test_verify_with_custom_suite_never_loads_it(issued_suite, monkeypatch):
    monkeypatch.setattr(CustomSuite, "from_json", lambda _content: pytest.fail("verify loaded a suite"))
    examination = examine_test_pack(issued_suite.pack)
    assert examination.intact is True
    assert examination.differences == []
    assert any("They were not run" in note for note in examination.notes)


DATED_ROWS = pl.DataFrame(
    {
        "date": [dt.date(2021, 7, 1), dt.date(2021, 7, 2), dt.date(2021, 7, 2)],
        "start": [dt.datetime(2021, 7, day, 6, tzinfo=dt.UTC) for day in (1, 2, 3)],
        "ticket": ["2021-07-01", "b", "c"],
        "mass_t": [70.0, 80.0, 50.0],
    }
)


def build_comparison(column, operator, parameter):
    return {"type": "comparison", "column": {"name": column}, "operator": operator, "parameter": parameter}


@pytest.mark.filterwarnings("ignore:Passing a string to the row_condition")
@pytest.mark.parametrize(
    ("condition", "expected_rows"),
    [
        (build_comparison("date", "==", "2021-07-01"), [0]),
        (build_comparison("date", "!=", "2021-07-01"), [1]),
        (build_comparison("date", "IN", ["2021-07-01"]), [0]),
        (build_comparison("date", "NOT_IN", ["2021-07-01"]), [1]),
        (build_comparison("start", "==", "2021-07-01T08:00:00+02:00"), [0]),
        (build_comparison("start", ">=", "2021-07-02"), [1]),
        (build_comparison("ticket", "==", "2021-07-01"), [0]),
        ({"type": "or", "conditions": [build_comparison("date", "==", "2021-07-01"), ONLY_TICKET_C]}, [0]),
        ('date == "2021-07-01"', [0]),
        ('"2021-07-01" != `date` & mass_t > 1', [1]),
        ('"2021-07-01" < date <= "2021-07-02" and ~ticket.isnull()', [1]),
        ('date in ["2021-07-02"]', [1]),
        ('date.isin(["2021-07-02"])', [1]),
        ('start == "2021-07-02T06:00:00Z"', [1]),
        ('ticket == "2021-07-01"', [0]),
    ],
)
def test_custom_suite_with_date_in_row_condition_selects_matching_rows(condition, expected_rows):
    (verdict,) = CustomSuite.from_json(
        build_suite(build_maximum_expectation("mass_t", 60, row_condition=condition))
    ).validate_rows(DATED_ROWS)
    assert verdict.unexpected_rows == expected_rows


@pytest.mark.parametrize(
    ("kind", "arguments", "expected_pass"),
    [
        ("column_values_to_be_in_set", {"column": "date", "value_set": ["2021-07-01", "2021-07-02"]}, True),
        ("column_values_to_be_in_set", {"column": "date", "value_set": ["2021-07-01"]}, False),
        ("column_values_to_not_be_in_set", {"column": "date", "value_set": ["2021-07-01"]}, False),
        ("column_values_to_not_be_in_set", {"column": "start", "value_set": ["2021-07-01T06:00:00Z"]}, False),
        ("column_distinct_values_to_equal_set", {"column": "date", "value_set": ["2021-07-01", "2021-07-02"]}, True),
        ("column_distinct_values_to_contain_set", {"column": "date", "value_set": ["2021-07-01"]}, True),
        ("column_most_common_value_to_be_in_set", {"column": "date", "value_set": ["2021-07-02"]}, True),
        ("column_values_to_be_between", {"column": "start", "min_value": "2021-07-01"}, True),
        ("column_max_to_be_between", {"column": "date", "max_value": "2021-07-01"}, False),
        ("column_unique_value_count_to_be_between", {"column": "date", "max_value": 2}, True),
        (
            "column_pair_values_to_be_in_set",
            {
                "column_A": "date",
                "column_B": "mass_t",
                "value_pairs_set": [["2021-07-01", 70], ["2021-07-02", 80], ["2021-07-02", 50]],
            },
            True,
        ),
    ],
)
def test_custom_suite_with_date_argument_compares_dates(kind, arguments, expected_pass):
    (verdict,) = CustomSuite.from_json(build_suite(build_expectation(kind, **arguments))).validate_rows(DATED_ROWS)
    assert verdict.passed == expected_pass


@pytest.mark.parametrize(("column", "operand"), [("date", "1/7/2021"), ("date", 2021), ("mass_t", "70"), ("ticket", 7)])
def test_custom_suite_with_mistyped_operand_raises(column, operand):
    custom_suite = CustomSuite.from_json(
        build_suite(build_maximum_expectation("mass_t", 60, row_condition=build_comparison(column, "==", operand)))
    )
    with pytest.raises(SuiteError, match=column):
        custom_suite.validate_rows(DATED_ROWS)
