"""LibreOffice recomputes each workbook from its formulas alone."""

import json
import subprocess

import openpyxl
import pytest
from pytest import approx

from kilnledger.pipelines import api
from support import trials
from support.plant import ER, LOG_HEADER, Plant, create_biomass_plant, join_lines, query_warehouse
from support.two_period_plant import create_two_period_plant

pytestmark = pytest.mark.system


def write_projects(portfolio):
    def troubled(name):
        plant = (
            Plant(portfolio, name).log("03-01 06:00", "03-01 07:00", None).log("03-02 06:00", "03-02 09:00", "90,,5")
        )
        plant.files["fuel_2.csv"] = join_lines(
            "date,fuel,quantity,unit,purpose", "2021-03-01,lpg,90,kg,flare_support", "2021-03-01,oil,70,l,plant"
        )
        plant.files["moisture_2.csv"] = join_lines("date,wet_mass_g,dry_mass_g", "2021-03-02,512,400")
        plant.files["raw_material.csv"] += "2021-03-02,W9,B9,eucalyptus,17.5\n"
        plant.files["downtime.csv"] = join_lines("start,end", "2021-03-01 06:00,2021-03-01 06:30")
        return plant.set({"fuels.oil": {"carbon_fraction": 0.85, "density_kg_per_l": 0.9}})

    Plant(portfolio, "plain").write()
    troubled("v02").set({"version": "02", "gas.flare": "open", "transport.mass": "dry"}).write()
    troubled("v04").set({"version": "04", "cap": "estimate", "years.2021.estimate_tco2e": 120}).write()
    troubled("timed").set({"gas.method": "time", "years.2021.leakage_tco2e": 900}).write()
    stocks = {"years.2021.opening_stock_dry_t": 5, "years.2021.closing_stock_dry_t": 9}
    troubled("stocks").set({"raw_material_basis": "delivered", **stocks}).write()
    late = troubled("late")
    late.files["electricity.csv"] = join_lines("date,reading_kwh", "2021-02-27,100", "2021-03-04,5100")
    columns = ("raw_material,wet_mass_t", "moisture,dry_mass_g", "trucks,distance_km", "fuel,quantity", "flare,ch4_pct")
    rows = (f"{column},2021-03-02,,3" for column in (*columns, "electricity,reading_kwh"))
    late.files["calibrations.csv"] = join_lines("dataset,column,due,done,max_error_pct", *rows)
    late.write()
    two = troubled("two-flares").set(
        {"gas.flares": {"A": {}, "B": {"flare": "open"}, "C": {"use": "energy", "method": "time"}}}
    )
    log = two.files["flare.csv"].splitlines()[1:]
    two.files["flare.csv"] = join_lines(f"{LOG_HEADER},flare_id", *(f"{row},{flare}" for flare in "ABC" for row in log))
    two.write()
    batches = trials.add_regression_study(Plant(portfolio, "batches"), role="kilns")
    batches.files["batches.csv"] = join_lines(
        "date,batch_id,temperature_c,yield_pct", "2021-03-01,B1,400,30", "2021-03-02,B2,450,30"
    )
    batches.write()
    designs = Plant(portfolio, "designs").set({"kilns.designs.retort.methane_t_per_t": 0.004, "not_used": ["fuel"]})
    designs.files["raw_material.csv"] = join_lines(
        "date,kiln_design,wet_mass_t", "2021-03-01,retort,195", "2021-03-02,,65"
    )
    del designs.files["fuel.csv"]
    designs.unlogged().write()
    standby = troubled("standby").set({"gas.method": "time", "gas.arrangement": "standby"})
    log = [row.split(",") for row in standby.files["flare.csv"].splitlines()[1:]]
    turns = (
        f"{at},{heat if (at < '2021-03-01 18') == (flare == 'A') else 30},{flare}"
        for flare in "AB"
        for at, heat, *_ in log
    )
    standby.files["flare.csv"] = join_lines("timestamp,temperature_c,flare_id", *turns)
    standby.write()
    scattered = {"brick": [10, 11, 12, 13, 14, 15, 16, 17], "pit": [12] * 8}
    traced = trials.add_helium_study(Plant(portfolio, "helium"), scattered, {"brick": 3000, "pit": 1000})
    runs = traced.files["studies/trial/runs.csv"]
    stack = {
        "runs": runs.replace("pit0,pit,1250,25", "pit0,pit,1250,"),
        "logs": join_lines("run,diameter_cm", "pit0,4", "pit0,5", "pit0,9"),
        "disks": join_lines(
            "run,diameter_cm,wet_mass_g,dry_mass_g", "pit0,3,120,100", "pit0,8,140,100", "pit0,7,130,100"
        ),
    }
    traced.files |= {f"studies/trial/{name}.csv": text for name, text in stack.items()}
    traced.write()
    balanced = trials.add_helium_study(Plant(portfolio, "balance"), {"retort": [3, 4, 4, 5, 5, 6, 6, 7]}, role="kilns")
    trials.add_mass_balance_study(
        balanced, "printed", "1300,30,300,20,0.2,0.3", "1,1,20,1,20,10,1,2,60,3", "old"
    ).write()
    trials.add_regression_study(Plant(portfolio, "line")).write()
    create_two_period_plant(portfolio).write()
    create_biomass_plant(portfolio).set(
        {"biomass.composition": {"food": 0.4, "garden": 0.5}, "biomass.legal_methane_t": 3}
    ).write()


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    write_projects(portfolio := tmp_path_factory.mktemp("workbooks"))
    assert api.run(portfolio).ok
    return portfolio / "output"


def recalculate_workbooks(books, directory):
    """Recalculate `books` with LibreOffice, and return the rows of each Result sheet by figure name."""
    for name, book in books.items():
        book.save(directory / f"{name}.xlsx")
    command = [
        "soffice",
        f"-env:UserInstallation={(directory / 'profile').as_uri()}",
        "--headless",
        "--convert-to",
        "xlsx",
    ]
    subprocess.run(
        [*command, "--outdir", directory / "new", *directory.glob("*.xlsx")], check=True, capture_output=True
    )
    sheets = {name: openpyxl.load_workbook(directory / f"new/{name}.xlsx", data_only=True)["Result"] for name in books}
    return {name: {row[4]: row for row in sheet.iter_rows(4, values_only=True)} for name, sheet in sheets.items()}


def test_workbook_formulas_recalculate_to_stored_figures(out, tmp_path):
    paths = {"-".join(path.parts[-3:-1]): path for path in out.glob("reports/*/*/calculation.xlsx")}
    books = {name: openpyxl.load_workbook(path) for name, path in paths.items()}
    assert len(books) == 18
    for name, found in recalculate_workbooks(books, tmp_path).items():
        record = json.loads(paths[name].with_name("result.json").read_bytes())
        assert {"baseline_tco2e", "project_tco2e", "credits"} < found.keys()
        for column, one in {2: record, **dict(enumerate(record.get("parts", ()), 5))}.items():
            stored = {key: figure["value"] for key, figure in one["figures"].items() if key in found}
            assert {figure: found[figure][column] for figure in stored} == approx(stored, rel=1e-9, abs=1e-9), name
        # Only the sum of a dataset that the project does not use may be a plain 0.
        assert {row[2].data_type for row in books[name]["Result"].iter_rows(4) if row[2].value} == {"f"}, name
    assert query_warehouse(
        out, "select value < 1 from figures where project_id = 'standby' and name = 'on_fraction'"
    ) == [(True,)]


def test_workbook_changed_input_changes_result(out, tmp_path):
    report_directories = {"factor": "plain/2021", "row": "plain/2021", "run": "line/2021", "part": "cut/2021-01-01"}
    books = {
        name: openpyxl.load_workbook(out / f"reports/{report_directory}/calculation.xlsx")
        for name, report_directory in report_directories.items()
    }
    next(row for row in books["factor"]["Parameters"] if row[4].value == "baseline_t_per_t")[2].value = 0.03
    books["row"]["burns"]["D4"] = 1.5
    # One of six runs rises by 3 kg/t, which lifts the line at their mean temperature by 0.5 kg/t.
    books["run"]["trial1_lab"]["B4"].value += 3
    # Ten tonnes more of diesel in the second part deepen the deficit that the first part pays.
    books["part"]["burns"]["D5"].value += 10
    found = recalculate_workbooks(books, tmp_path)
    reductions = [found[name]["reduction_tco2e"][2] for name in ("factor", "row", "run")]
    assert reductions == approx([ER + 42, ER - 3.23884, ER + 400 * (0.018 - 0.025) * 21])
    assert found["part"]["credits"][2] == int(2 * 100.63058 - 150 - 32.3884)


def test_workbook_withholding_follows_conservative_reductions_through_deficit(tmp_path):
    """The second part's conservative deficit is taken from the first, so 10 t less there withholds 10 more."""
    plant = create_two_period_plant(tmp_path / "portfolio")
    del plant.files["calibrations.csv"]
    plant.run(reports=True)
    directory = plant.out / "reports/cut/2021-01-01"
    books = {name: openpyxl.load_workbook(directory / "calculation.xlsx") for name in ("stored", "changed")}
    next(row for row in books["changed"]["Parameters"] if row[4].value == "conservative_reduction_tco2e")[6].value -= 10
    found = recalculate_workbooks(books, tmp_path)
    withheld_credits = json.loads((directory / "result.json").read_bytes())["withheld_credits"]
    assert withheld_credits > 0
    assert found["stored"]["withheld_credits"][2] == withheld_credits
    assert found["changed"]["withheld_credits"][2] == withheld_credits + 10
