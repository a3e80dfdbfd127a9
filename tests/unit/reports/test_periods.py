"""The documents of periods, issuances, and years that are idle or have not ended."""

import datetime as dt
import json
import shutil

import pypdf
import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.publish.report_rendering import render_result_files
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.reports.typesetting import add_dashboard_link
from support.plant import Plant, create_biomass_plant, join_lines
from support.processes import ROOT
from support.rendered_reports import assert_reports_contain, get_report_directory, read_report_texts, read_result_json
from support.two_period_plant import create_two_period_plant

END = dt.date(2021, 1, 1)


@pytest.fixture(scope="module")
def periods(tmp_path_factory):
    plant = create_two_period_plant(tmp_path_factory.mktemp("periods"))
    plant.files["moisture.csv"] = join_lines(
        "date,moisture_dry_basis_pct", "2020-12-31,29.9", "2020-12-31,30.1", *["2021-01-02,30"] * 2
    )
    plant.run(reports=True)
    return plant


def test_period_report_shows_vintages_and_subperiod_values(periods):
    assert_reports_contain(
        periods,
        "period ending 2021-01-01",
        "1 2020 2020-12-31 2020-12-31 105.00 4.37 0.00 100.63 51",
        "2 2021 2021-01-01 2021-01-01 105.00 4.37 150.00 −49.37 0",
        "Sum 210.00 8.74 150.00 51.26 51",
        "Part 2 = 300 × 1 / 2 = 150",
        "Part 2 has no moisture sample, so it takes those of its monitoring period",
        "Taken towards the deficit left at the period's end (part 1) 49.36942",
        when=END,
    )
    assert [text.count("Truckemissionfactor0.001") for text in read_report_texts(periods, END)] == [1, 1]
    first_page = pypdf.PdfReader(get_report_directory(periods, END) / "report.pdf").pages[0].extract_text()
    assert all(
        expected_text in first_page
        for expected_text in ("51.26", "Baseline emissions", "QA/QC checks", "not the official form")
    )


def test_reports_rendered_from_result_json_are_reproduced(periods):
    again, stored = read_result_json(periods, END), api.result(periods.portfolio, "cut", END)
    for part, stored_part in zip(again["parts"], stored["parts"], strict=True):
        part["workings"], part["datasets"] = stored_part["workings"], stored_part["datasets"]
    files = render_result_files(ObjectStore(periods.out), lambda _: "cut", again, key=str(END), state=again["state"])
    files["report.html"] = add_dashboard_link(files["report.html"], "cut", depth=2)
    assert [
        name for name, content in files.items() if content != (get_report_directory(periods, END) / name).read_bytes()
    ] == []


@pytest.mark.system
def test_issuance_report_shows_debt_and_total_against_estimate(tmp_path):
    plant = create_biomass_plant(tmp_path, years=(2020, 2021)).set(
        {f"years.{year}.estimate_tco2e": 12_000 for year in (2020, 2021)}
    )
    first = api.issue(plant.write().portfolio, "boiler", 2020)
    plant.files["biomass.csv"] = plant.files["biomass.csv"].replace("2020,10000", "2020,9000")
    api.issue(plant.write().portfolio, "boiler", 2021, by="The manager")
    api.render_reports(tmp_path)
    # 9,000 t support 10,624 of the 11,805 that were issued.
    assert_reports_contain(
        plant,
        "after a debt of 1,181",
        "Claimed: 11,805 − 1,181 = 10,624",
        "Claimed by The manager",
        "Reason None was given",
        "10,624 22,429 24,000 93.5",
        "10,412 credits",
        first.digest,
    )


@pytest.mark.system
def test_report_marks_incomplete_year_and_explains_idle_year(tmp_path):
    today = dt.datetime.now(dt.UTC).date()
    start = today - dt.timedelta(days=3)
    year_starts = f"{start.replace(day=min(start.day, 28)):%m-%d}"
    plant = Plant(tmp_path, days=[str(start)]).unlogged()
    plant.set({"crediting_end": start + dt.timedelta(days=400), "year_starts": year_starts})
    plant.set({f"years.{start.year + 1}.baseline_evidence": "Synthetic"})
    idle = create_biomass_plant(tmp_path, years=(2020, 2021)).set({"years.2021.idle": "Closed for relining"})
    idle.files["biomass.csv"] = join_lines("date,mass_t", "2020-06-01,10000")
    idle.write()
    plant.run(reports=True)
    assert_reports_contain(
        plant, "Provisional report", "Emission reductions so far", "none until it ends", "100.63", when=start.year
    )
    assert not any("Readytoissue" in text or "Name,signature" in text for text in read_report_texts(plant, start.year))
    assert read_result_json(plant, start.year + 1)["reduction_tco2e"] is None
    assert_reports_contain(idle, "Declared idle Closed for relining", "A year declared idle has no baseline")


def test_year_report_marks_issued_and_incomplete_subperiods(tmp_path):
    today = dt.datetime.now(dt.UTC).date()
    start = (today - dt.timedelta(days=9)).replace(day=1)
    plant = create_biomass_plant(tmp_path, years=(start.year,)).set(
        {"crediting_start": start, "year_starts": f"{start:%m-%d}"}
    )
    plant.set({"crediting_end": start + dt.timedelta(days=300), "period_ends": [start]})
    plant.files["biomass.csv"] = join_lines("date,mass_t", f"{start},10000", f"{today - dt.timedelta(days=2)},9000")
    api.issue(plant.write().portfolio, "boiler", start, accept_all="Synthetic")
    api.render_reports(tmp_path)
    assert_reports_contain(
        plant, "11,805 Claimed", "Provisional", "of the ended periods only", f"Claimed as {start}", when=start.year
    )


def test_report_format_1_issuance_renders_available_fields(tmp_path):
    shutil.unpack_archive(ROOT / "tests/formats/format-1.zip", tmp_path)
    api.render_reports(tmp_path)
    assert_reports_contain(
        Plant(tmp_path), "Credits claimed", "134", "The stored record lists no instruments", "No name was given"
    )
    shown = json.loads((tmp_path / "output/reports/plant/2021/result.json").read_bytes())
    assert shown["format"] == 1
    assert shown["credits"] == 134
    assert "materiality" not in shown
