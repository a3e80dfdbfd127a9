import io

import openpyxl
import pytest

from kilnledger.pipelines import api
from kilnledger.reports.workbook import sheet_writer
from support import trials
from support.packs import verify_in_process
from support.plant import Plant, join_lines
from support.rendered_reports import assert_reports_contain, read_report_texts

HOSTILE = '=1+1<script>#panic("x")'


def test_report_shows_equations_defaults_interpretations_corrections_and_filters(plant):
    plant.files["fuel.csv"] += "2021-03-02,F3,urea,9,t\n2021-03-02,F4,diesel,#REF!,t\n"
    plant.files["corrections.csv"] = join_lines(
        "file,line,column,was,becomes,reason,approved_by", "fuel.csv,5,quantity,#REF!,0,Pump test,Manager"
    )
    plant.set({"exports": [{"files": "fuel.csv", "drop": {"fuel": "urea"}}], "registry.reference": "Ref 4711"})
    plant.log("03-01 06:00", "03-01 07:00", None).run(reports=True)
    assert_reports_contain(
        plant,
        "paragraph 8, equation 1",
        "= 400 × (0.025 − 0) × 21",
        "195.63",
        "Ref 4711",
        "not the official form",
        "AMS-III.K default for CFE",
        "trucks carry the water too",
        "Pump test",
        'fuel = "urea"',
        "Data gaps in the log",
        "The log shows 1 data gap, 0 flame-outs and 0 downtimes",
        "2021-03-01 06:00 2021-03-01 07:00 1.00",
        "Charcoal over dry raw material, % 30 15 to 45 Passed",
        "Emission reductions against the ex ante estimate – – Not made",
        "Scale: charcoal, net – No record charcoal.mass_t",
        "or a statement that there are none description.deviations",
        "project.toml states no figure for leakage",
    )
    assert not any("nodeviation" in text for text in read_report_texts(plant))


@pytest.mark.system
def test_report_instruments_show_accuracy_coverage_and_correction(plant):
    plant.files["calibrations.csv"] = join_lines(
        "dataset,column,due,done,max_error_pct",
        "raw_material,wet_mass_t,2020-12-01,2020-12-01,0.5",
        "fuel,quantity,2021-03-01,2021-03-02,10",
    )
    plant.run(reports=True)
    assert_reports_contain(
        plant,
        "±0.5% Cover every day of use raw_material.wet_mass_t",
        "Not covered: 1 day from 2021-03-01",
        "fuel.quantity 2021-03-01 to 2021-03-02 up 10 0.32",
        "calibrations.csv line 3",
    )


def test_report_check_passed_repeatedly_has_one_row(plant):
    plant.set({"fuels.diesel": {"ncv_gj_per_t": 43.3 * 0.9, "co2_t_per_tj": 74.8 * 1.1}}).run(reports=True)
    assert_reports_contain(plant, "as a multiple of its default 0.9 to 1.1 0.5 to 2")


def test_report_blocked_year_shows_remedy_and_no_result(plant):
    plant.files["fuel.csv"] += "2021-03-02,F3,diesel,#REF!,t\n"
    plant.run(reports=True)
    assert_reports_contain(plant, "What to fix", "exports/fuel.csv line 4")
    assert not any("Baselineemissions" in text for text in read_report_texts(plant))


def test_user_text_in_every_format_is_escaped(tmp_path):
    plant = trials.add_helium_study(Plant(tmp_path, HOSTILE), {HOSTILE: [50] * 8})
    plant.set(
        {"name": HOSTILE, "description.summary": HOSTILE, "transport.co2_t_per_km": {"value": 0.001, "source": HOSTILE}}
    )
    plant.set(
        {"gas.flares": {}, "exports": [{"files": "flare.csv", "dataset": "flare", "constants": {"flare_id": HOSTILE}}]}
    )
    plant.files["raw_material.csv"] = plant.files["raw_material.csv"].replace("W1", HOSTILE)
    plant.set({"declarations": None}).run()
    issued = api.issue(tmp_path, HOSTILE, 2021, accept_all=HOSTILE)
    assert_reports_contain(plant, f"Accepted: {HOSTILE}", f"{HOSTILE} ({HOSTILE})")
    pages = list(plant.out.glob("reports/**/*.html"))
    assert len(pages) == 4
    assert [page for page in pages if "<script>#" in page.read_text("utf-8")] == []
    book = openpyxl.load_workbook(io.BytesIO((plant.out / "reports" / HOSTILE / "2021/calculation.xlsx").read_bytes()))
    kinds = [cell.data_type for sheet in book for row in sheet for cell in row if "panic" in str(cell.value)]
    assert len(kinds) > 10
    assert set(kinds) == {"s"}
    assert api.ledger(tmp_path).splitlines()[1].startswith("\"'=1+1")
    assert plant.query("select distinct project_id, flare_id from flare") == [(HOSTILE, HOSTILE)]
    assert verify_in_process(issued.pack).differences == []


def test_worksheet_over_excel_row_limit_is_truncated_with_notice(plant, monkeypatch):
    monkeypatch.setattr(sheet_writer, "MAX_ROW", 60)
    plant.files["fuel.csv"] += join_lines(*(f"2021-03-01,G{n},diesel,0.0{n},t" for n in range(10, 75)))
    plant.run(reports=True)
    book = openpyxl.load_workbook(plant.out / "reports/plant/2021/calculation.xlsx")
    assert book["burns"].max_row == 60
    assert book["burns"]["A2"].value[:29] == "The last 10 rows are left out"
    formulas = [cell.value for row in book["Result"] for cell in row if cell.data_type == "f"]
    assert len(formulas) > 10
    assert [formula for formula in formulas if "burns!" in formula] == []


def test_report_summarises_long_run_of_corrections_and_range(plant):
    readings = plant.files["flare.csv"].splitlines()
    voided = [f"flare.csv,{line},row,{readings[line - 1][:19]},void,Logger test,Manager" for line in range(10, 20)]
    voided.append(f"flare.csv,30-35,row,{readings[29][:19]},void,Sensor swap,Manager")
    plant.files["corrections.csv"] = join_lines("file,line,column,was,becomes,reason,approved_by", *voided)
    plant.run(reports=True)
    assert_reports_contain(plant, "10 corrections in lines 10-19", "lines 30-35")
