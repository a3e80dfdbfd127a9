"""What a verifier reads: findings with their evidence and remedy, fuel equations, and the monitoring plan."""

import contextlib
import io
import json
import shlex

import lxml.html
import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.validation.resolve_command import list_resolve_commands
from support.packs import verify_in_process
from support.plant import Plant, create_biomass_plant, join_lines
from support.rendered_reports import assert_reports_contain, get_report_directory, read_result_json

OPEN_REVIEW = {"severity": "review", "finding_id": "0123456789"}


def read_page(plant, when=2021):
    return lxml.html.fromstring((get_report_directory(plant, when) / "report.html").read_bytes())


def read_finding(plant, code, when=2021):
    return read_page(plant, when).xpath("//ul[@class='findings']/li[code=$code]", code=code)[0]


def read_table(element, caption):
    rows = element.xpath(".//table[starts-with(caption, $caption)]/tbody/tr", caption=caption)
    return [[cell.text_content() for cell in row] for row in rows]


@pytest.fixture(scope="module")
def kiln(tmp_path_factory):
    plant = Plant(tmp_path_factory.mktemp("kiln")).log("03-01 06:00", "03-01 10:00", None)
    plant.files["fuel.csv"] += join_lines("2021-03-02,F3,gasoline,400,l", "2021-03-02,F4,lpg,30,kg")
    plant.files["charcoal.csv"] = join_lines("date,ticket,mass_t", "2021-03-01,C1,60", "2021-03-02,C2,60")
    suite = [{"type": "expect_column_values_to_be_between", "kwargs": {"column": "mass_t", "max_value": 59}}]
    plant.set(
        {
            "fuels": {"gasoline": {"density_kg_per_l": 0.75}, "lpg": {"carbon_fraction": 0.8}},
            "exports": [{"files": "charcoal.csv", "dataset": "charcoal", "constants": {"moisture_wet_basis_pct": 5}}],
            "monitoring.fuel": {"method": "Dip stick", "frequency": "Daily", "qa_qc": "Invoices"},
            "monitoring.trucks": {"method": "Odometer"},
            "instruments": [{"dataset": "raw_material", "type": "Weighbridge", "serial_number": 4711}],
        }
    ).write()
    (plant.portfolio / "expectations").mkdir()
    (plant.portfolio / "expectations/charcoal.json").write_text(json.dumps({"expectations": suite}))
    api.run(plant.portfolio)
    return plant


@pytest.mark.parametrize(
    "equation",
    [
        "= 1 × 43.3 × 74.8 / 1000 = 3.23884",
        "= 400 × 0.75 / 1000 × 44.8 × 73 / 1000 = 0.98112",
        "= 30 / 1000 × 0.8 × 44 / 12 = 0.088",
    ],
)
def test_report_has_equation_for_each_fuel(kiln, equation):
    assert_reports_contain(kiln, equation)


def test_report_lists_mapping_constant_as_stated_value(kiln):
    rows = read_table(read_page(kiln), "Stated by the project in a mapping")
    assert rows == [["charcoal.moisture_wet_basis_pct", "5.0", "%", "charcoal.csv"]]


def test_report_has_monitoring_procedure(kiln):
    rows = read_table(read_page(kiln), "How the parameters are monitored")
    assert ["Fuel: PE_fuel, PE_pilot", "Dip stick", "Daily", "Invoices"] in rows


def test_report_has_instrument_description(kiln):
    assert read_table(read_page(kiln), "The instruments, as") == [["Raw material", "Weighbridge", "4711", "–"]]


def test_checklist_lists_only_missing_keys(kiln):
    missing = {keys: item for item, keys in read_table(read_page(kiln), "A monitoring report also")}
    assert "frequency, qa_qc in [monitoring.trucks]" in missing
    assert "charcoal.mass_t" in missing["type, serial_number, accuracy in [[instruments]]"]
    assert "monitoring.fuel" not in " ".join(missing)
    assert "raw_material.wet_mass_t" not in " ".join(missing.values())


def test_instrument_of_unknown_dataset_blocks(plant):
    plant.set({"instruments": [{"dataset": "wood"}]})
    assert not plant.run().ok


def test_flare_gap_finding_shows_interval_and_chart(kiln):
    finding = read_finding(kiln, "flare_gaps")
    assert [row[:3] for row in read_table(finding, "The longest")] == [["2021-03-01 06:00", "2021-03-01 10:00", "4"]]
    assert finding.find("figure/svg") is not None


def test_cover_check_count_includes_custom_expectation(kiln):
    checks = read_result_json(kiln)["checks"]
    builtin_count = len({json.dumps(check) for check in checks})
    assert f" of {builtin_count + 1} passed" in read_page(kiln).text_content()


def test_validation_page_has_observed_values_and_link(kiln):
    page = lxml.html.fromstring((kiln.out / "reports/validation.html").read_bytes())
    (cell,) = page.xpath("//tr[starts-with(th, 'expect_column_values_to_be_between(mass_t)')]/td[a]")
    assert "observed: 60.0, 60.0" in cell.text_content()
    assert cell.find("a").get("href") == "plant/2021/report.html"


def test_availability_of_unlogged_hours_is_data_gap(kiln):
    page = lxml.html.fromstring((kiln.out / "reports/index.html").read_bytes())
    assert set(page.xpath("//summary//path/@class")) == {"s-unknown", "s-gap", "s-full"}


def test_report_text_omits_the_term_cer(kiln):
    assert "CER" not in read_page(kiln).text_content()


def create_plant_with_outlier(portfolio, name="boiler"):
    """Return a plant with 40 weighings of 27 t to 31 t, of which line 11 is 2,731 t."""
    plant = create_biomass_plant(portfolio, name)
    rows = [f"2021-{1 + n // 4:02}-{1 + n % 4 * 7:02},T{n},{27 + n * n * 37 % 401 / 100:.2f}" for n in range(40)]
    rows[9] = "2021-03-08,T9,2731"
    plant.files["biomass.csv"] = join_lines("date,ticket,mass_t", *rows)
    return plant


@pytest.fixture(scope="module")
def suspect(tmp_path_factory):
    plant = create_plant_with_outlier(tmp_path_factory.mktemp("suspect"))
    plant.run(reports=True)
    return plant


def test_finding_shows_its_line_and_row(suspect):
    finding = read_finding(suspect, "row_too_heavy")
    assert "exports/biomass.csv line 11" in [element.text for element in finding.find_class("quiet")]
    assert read_table(finding, "From exports/biomass.csv") == [["11", "2021-03-08", "2,731", "T9"]]


def test_report_with_finding_rows_is_reproduced_from_pack(tmp_path):
    plant = create_plant_with_outlier(tmp_path).write()
    assert verify_in_process(api.issue(tmp_path, plant.name, 2021, accept_all="Synthetic").pack).differences == []


def test_withheld_credits_are_equal_in_every_output(suspect):
    withheld_credits = read_result_json(suspect)["withheld_credits"]
    assert withheld_credits > 3100
    for table in ("emission_reductions", "vintages", "period_states", "ready_to_issue", "result_history"):
        assert suspect.query(f"select withheld_credits from {table}") == [(withheld_credits,)]
    assert_reports_contain(suspect, f"{withheld_credits:,} withheld")
    assert f"{withheld_credits:,} credits withheld" in (suspect.out / "reports/index.html").read_text("utf-8")
    assert api.status(suspect.portfolio)[0]["periods"][0]["withheld_credits"] == withheld_credits
    explanation = api.explain(suspect.portfolio, suspect.name, 2021, "withheld_credits")
    assert explanation.lines[0].startswith(f"withheld_credits = {withheld_credits:,} ")


def test_report_resolve_command_closes_finding_and_shows_author(tmp_path, monkeypatch):
    plant = create_plant_with_outlier(tmp_path, "it's a boiler")
    plant.run(reports=True)
    monkeypatch.chdir(tmp_path)
    command = read_finding(plant, "row_too_heavy").find_class("command")[1].text
    assert main(shlex.split(command.replace("NAME", "Manager").replace("REASON", "Typo"))[1:]) == 0
    api.run(tmp_path)
    assert read_finding(plant, "row_too_heavy").find_class("resolution")[0].text == "Excluded by Manager: Typo"
    assert "Excluded by Manager: Typo" in (plant.out / "reports/index.html").read_text("utf-8")
    resolutions = plant.query("select resolution, resolved_by from findings where code = 'row_too_heavy'")
    assert resolutions == [("exclude", "Manager")]


def test_outlier_in_claimed_year_shows_review_and_nothing_to_claim(tmp_path):
    plant = create_plant_with_outlier(tmp_path)
    with_outlier = plant.files["biomass.csv"]
    plant.files["biomass.csv"] = with_outlier.replace("2731", "27.31")
    api.issue(plant.write().portfolio, plant.name, 2021)
    plant.files["biomass.csv"] = with_outlier
    with contextlib.redirect_stdout(io.StringIO()) as output:
        main(["run", str(plant.write().portfolio), "--workers", "1"])
    page = lxml.html.fromstring((plant.out / "reports/index.html").read_bytes())
    alert_kinds = page.xpath("//ul[@class='alerts']/li/div/span[1]/text()")
    assert "review" in alert_kinds
    assert "claimable" not in alert_kinds
    assert f"kilnledger resolve {tmp_path} boiler " in output.getvalue()


def test_check_command_resolves_finding_and_check_then_has_nothing_to_do(tmp_path, capsys):
    main(["check", str(create_plant_with_outlier(tmp_path).write().portfolio)])
    command = next(line for line in capsys.readouterr().out.splitlines() if "--confirm" in line)
    assert main(shlex.split(command)[1:]) == 0
    capsys.readouterr()
    main(["check", str(tmp_path)])
    output = capsys.readouterr().out
    assert "boiler: nothing to do" in output
    assert "Confirmed by NAME: REASON" in output


def test_check_of_later_year_has_no_unknown_deficit(tmp_path):
    plant = create_biomass_plant(tmp_path, years=(2020, 2021)).write()
    (preview,) = api.check(plant.portfolio, years=[2021])
    assert {year: result["status"] for year, result in preview.years.items()} == {2021: "ok"}


@pytest.mark.parametrize(
    ("finding", "project_id", "expected"),
    [
        (OPEN_REVIEW, "a $plant", ["kilnledger resolve . 'a $plant' 0123456789 --confirm --reason REASON --by NAME"]),
        (OPEN_REVIEW, "-a", ["kilnledger resolve --confirm --reason REASON --by NAME -- . -a 0123456789"]),
        (OPEN_REVIEW | {"follows": "abc"}, "a", ["kilnledger resolve . a abc --confirm --reason REASON --by NAME"]),
        (OPEN_REVIEW | {"resolution": "confirm"}, "a", []),
        (OPEN_REVIEW | {"severity": "block"}, "a", []),
    ],
)
def test_resolve_command_is_quoted_and_only_for_open_review(finding, project_id, expected):
    assert list_resolve_commands(finding, project_id) == expected
