"""Drafts for synthetic files, evaluated by what is read with them."""

import re
import tomllib

import pytest

from kilnledger.pipelines.api import checklist
from kilnledger.pipelines.config.file_inventory import list_input_files
from kilnledger.pipelines.onboarding.drafting.file_drafter import draft_file
from kilnledger.pipelines.onboarding.mapping_workspace import MappingWorkspace
from kilnledger.pipelines.storage.object_store import ObjectStore
from support.plant import Plant, join_lines
from support.reading import IngestedFiles, build_xlsx, build_zip


def write_project(tmp_path, files):
    plant = Plant(tmp_path, days=("2021-01-01", "2021-12-31"))
    plant.files = files
    return plant.write()


class Drafts:
    """The drafts for one file, read with the first option of each choice. No year is calculated."""

    def __init__(self, tmp_path, content, name="sent [1].csv"):
        files = list_input_files(write_project(tmp_path, {name: content}).directory)
        with MappingWorkspace.from_files("plant", files, ObjectStore(tmp_path / "store")) as workspace:
            drafted = draft_file(files[0], workspace.context, workspace.scratch_directory)
            trials = [workspace.trial_draft(each) for each in drafted]
        self.text = "\n".join(each.to_toml() for each in drafted)
        self.questions = {choice.question for each in drafted for draft in each.drafts for choice in draft.open_choices}
        self.open_findings = [finding for trial in trials for finding in trial.findings if finding.severity != "note"]
        self.totals = {rows.dataset: "; ".join(rows.totals) for trial in trials for rows in trial.extracts}
        self.first_rows = [row for trial in trials for rows in trial.extracts for row in rows.first_rows]


def make_daily_csv(header, *rows):
    return join_lines(f"Date,{header}", *(f"2021-03-{13 + n},{row}" for n, row in enumerate(rows)))


def make_log(header, row, rows=4):
    return join_lines(header, *(row.format(f"2021-03-13 00:{5 * n:02}") for n in range(rows)))


UNAMBIGUOUS_CASES = {
    "abbreviations below a title": (
        join_lines("Weighbridge report,,", "Period,01/03/2021,31/03/2021", "Slip No,Date,Product,Net Wt (kg),Amount")
        + join_lines(
            "7,13/03/2021,Eucalyptus logs,25380,910", "8,14/03/2021,Eucalyptus logs,20000,800", "Total,,,45380,"
        ),
        {"raw_material": "wet_mass_t 45.38 in all"},
    ),
    "wood and charcoal on one scale, and a cancelled ticket": (
        join_lines("Data;Produto;Peso Líq. (t);Situação", "13/03/2021;Eucalipto;25,5;OK", "13/03/2021;Carvão;8,5;OK")
        + join_lines("14/03/2021;Eucalipto;30,5;Cancelado"),
        {"raw_material": "wet_mass_t 25.5 in all", "charcoal": "mass_t 8.5 in all"},
    ),
    "a daily sheet": (
        join_lines("Tanggal,Kayu (ton),Arang (kg),Solar (liter),Listrik (kWh)", "13/03/2021,20,6000,50,900"),
        {
            "raw_material": "wet_mass_t 20 in all",
            "charcoal": "mass_t 6 in all",
            "fuel": "diesel 50 l in all",
            "electricity": "consumed_kwh 900 in all",
        },
    ),
    "trips": (
        join_lines(
            "Date;Produit;Poids net (t);Distance (km)", "13/03/2021;Charbon de bois;8,5;120", "14/03/2021;Bois;20;30"
        ),
        {"trucks": "distance_km 150 in all; load_t 28.5 in all"},
    ),
    "a laboratory's masses": (
        join_lines("Report date,Sample date,Green weight (g),Oven-dry weight (g)", "2022-01-05,2021-12-20,520,400"),
        {"moisture": "wet_mass_g from 520 to 520; dry_mass_g from 400 to 400"},
    ),
    "a second dry mass, and litres that are no fuel": (
        join_lines("Date,Wet mass (g),Dry mass (g),Waxed dry mass (g),Bucket (L)", "2021-03-13,520,400,430,10"),
        {"moisture": "wet_mass_g from 520 to 520; dry_mass_g from 400 to 400"},
    ),
    "samples that note their load": (
        join_lines("Date,Sample,Material,Delivered (t),Moisture (% wb)", "2021-03-13,S1,eucalyptus,25,30"),
        {"moisture": "moisture_wet_basis_pct from 30 to 30"},
    ),
    "a basis in the header": (
        join_lines("Fecha;Humedad b.s. (%)", "13/03/2021;31,5"),
        {"moisture": "moisture_dry_basis_pct from 31.5 to 31.5"},
    ),
    "bills with readings, tariffs and money": (
        join_lines("From,To,Previous reading,Peak (kWh),Off-peak (kWh),Export (kWh),Cost")
        + join_lines("2021-03-01,2021-03-31,50000,100,700,40,99.5"),
        {"electricity": "consumed_kwh 800 in all"},
    ),
    "tariffs named above the header": (
        join_lines(";Heures creuses;Heures pleines", "Date;Consommation (kWh);Consommation (kWh)", "13/03/2021;15;10"),
        {"electricity": "consumed_kwh 25 in all"},
    ),
    "mean power": (make_log("Time,Load (kW)", "{},120"), {"electricity": "consumed_kwh 40 in all"}),
    "a fuel card": (
        join_lines("Transaction Date,Product,Qty,UOM,Price per litre,Odometer", "13/03/2021,ULSD,40,Litres,1.5,51000")
        + join_lines("14/03/2021,AdBlue,10,Litres,0.9,51200", "15/03/2021,Unleaded 95,20,Litres,1.6,51300"),
        {"fuel": "diesel 40 l in all; gasoline 20 l in all"},
    ),
    "a fleet's own unit and purpose": (
        join_lines("Date,Unit,Purpose,Fuel,Litres", "2021-03-13,Truck 4,Delivery,Diesel,40"),
        {"fuel": "diesel 40 l in all"},
    ),
    "fault flags that are no flares": (
        make_log("Time,Flame (°C),F1,F2,Power", "{},800,0,0,30"),
        {"flare": "temperature_c from 800 to 800"},
    ),
    "a logger": (
        make_log(
            "Time,Ambient (degF),TT-201 Combustion temp (degF),O2 (%),CH4 (%),Gas flow (Nm3/h)", "{},77,1472,3,5,500"
        ),
        {"flare": "temperature_c from 800 to 800; ch4_pct from 5 to 5; flow_nm3_h from 500 to 500"},
    ),
    "an archive sorted by tag": (
        make_log("Time;Tag;Value;Unit", "{};Flame temp;800;°C", 3) + make_log("", "{};Gas flow;500;Nm3/h", 3),
        {"flare": "temperature_c from 800 to 800; flow_nm3_h from 500 to 500"},
    ),
    "the net that was weighed here": (
        make_daily_csv(
            "Truck,Species,Weighing 1 (kg),Weighing 2 (kg),Net at forest (kg),Net (kg)",
            "A1,pine,40000,15000,25300,25000",
        ),
        {"raw_material": "wet_mass_t 25 in all"},
    ),
    "a loaded and an empty truck": (
        make_daily_csv("Truck,Species,Loaded wt (kg),Empty wt (kg)", "A1,pine,40000,15000"),
        {"raw_material": "wet_mass_t 25 in all; gross_t 40 in all; tare_t 15 in all"},
    ),
    "a running total": (
        make_daily_csv("Wood (t),Wood so far (t)", "20,120", "21,141", "23,164", "20,184"),
        {"raw_material": "wet_mass_t 84 in all"},
    ),
    "a bag's weight": (
        make_daily_csv("Bags,Charcoal per bag (kg),Charcoal (kg)", "200,25,5000"),
        {"charcoal": "mass_t 5 in all"},
    ),
    "a machine's day": (
        make_daily_csv("Machine,Start,End,Diesel at opening (l),Diesel issued (l)", "Loader,07:00,16:00,300,80"),
        {"fuel": "diesel 80 l in all"},
    ),
    "a register": (
        make_daily_csv("Active energy (kWh)", *(50_000 + 900 * n + n * n for n in range(10))),
        {"electricity": "reading_kwh from 50,000 to 58,181"},
    ),
    "a register for each tariff": (
        make_daily_csv("Import T1 kWh,Import T2 kWh", *(f"{5000 + 20 * n},{2000 + n * n}" for n in range(10))),
        {"electricity": "reading_kwh from 7,000 to 7,261"},
    ),
    "a tariff register that rarely advances": (
        make_daily_csv("Import T1 kWh,Import T2 kWh", *(f"{5000 + 20 * n},{2000 + n // 5}" for n in range(10))),
        {"electricity": "reading_kwh from 7,000 to 7,181"},
    ),
    "registers of two meters in turn": (
        make_daily_csv("Meter,Import (kWh)", *(f"M{n % 2},{5000 + 70_000 * (n % 2) + 20 * n}" for n in range(16))),
        {"electricity": "reading_kwh from 5,000 to 75,300"},
    ),
    "a column for each half hour": (
        make_daily_csv(",".join(f"HH{n:02} (kWh)" for n in range(1, 49)), ",".join(["2"] * 48), ",".join(["3"] * 48)),
        {"electricity": "consumed_kwh 240 in all"},
    ),
    "run hours beside the flame": (
        make_log("Time,Stack_Temp_C,FLARE_RUN_Hr,Methane_Percent", "{},839,640,5"),
        {"flare": "temperature_c from 839 to 839; ch4_pct from 5 to 5"},
    ),
    "a list beside the table": (
        join_lines(
            "Tanggal,Jenis,Berat Netto (kg),,Daftar,Harga",
            "2021-03-13,Eukaliptus,25000,,A,5",
            "2021-03-14,Eukaliptus,20000,,,",
        ),
        {"raw_material": "wet_mass_t 45 in all"},
    ),
    "another script": (join_lines("Дата;Товар;Нетто, кг", "13.03.2021;Уголь;8500"), {"charcoal": "mass_t 8.5 in all"}),
    "a sheet a month, behind a cover": (
        build_xlsx(
            {"Cover": [["Plant"]]} | {m: [["Day", "Units (kWh)"], [1, 10], [2, 20]] for m in ("Mar-2021", "Apr-2021")}
        ),
        {"electricity": "consumed_kwh 60 in all"},
    ),
    "an archive's member": (
        build_zip({"a.csv": join_lines("Date,Import (MWh)", "2021-03-13,1.5")}),
        {"electricity": "consumed_kwh 1,500 in all"},
    ),
}


@pytest.mark.parametrize("name", UNAMBIGUOUS_CASES)
def test_draft_for_unambiguous_file_works_unedited(tmp_path, name):
    content, expected = UNAMBIGUOUS_CASES[name]
    result = Drafts(tmp_path, content, "sent.zip" if "member" in name else "sent [1].csv")
    assert result.questions == set(), result.text
    assert result.open_findings == [], result.text
    assert result.totals == expected, result.text


AMBIGUOUS_CASES = {
    "a moisture's basis": (join_lines("Date,Moisture (%),Ash (% db)", "2021-03-13,25,1.5"), "moisture_dry_basis_pct"),
    "a container's mass": (
        join_lines("Date,Tin (g),Wet weight (g),Dry weight (g)", "2021-03-13,90,520,400"),
        "container",
    ),
    "the order of day and month": (join_lines("Date,Import (kWh)", "03/04/2021,5", "05/04/2021,6"), '"MDY"'),
    "a decimal mark": (join_lines("Date;Wood (kg)", "2021-03-13;25.380"), 'decimal = ","'),
    "a mass's unit": (join_lines("Date,Species,Net", "2021-03-13,pine,25380"), '"lb"'),
    "a temperature's unit": (make_log("Time,Flame", "{},900"), '"°F"'),
    "which gallon": (join_lines("Date,Diesel (gal)", "2021-03-13,40"), "imp_gal"),
    "which thermocouple": (make_log("Time,Temperature (°C),TC2 (°C)", "{},900,400"), "TC2"),
    "wood or charcoal": (join_lines("Date,Net weight (kg)", "2021-03-13,25380"), '# dataset = "charcoal"'),
    "two weights": (join_lines("Date,Species,Net (kg),Net 2 (kg)", "2021-03-13,pine,25380,24000"), "Net 2"),
    "hours run are no downtime": (
        join_lines("Start,Stop,Description", "2021-03-13 06:00,2021-03-13 09:00,Shift"),
        "ignore",
    ),
    "no records": (join_lines("Name,Phone,Age", "A,123,40"), "ignore"),
    "a weight that may include its tare": (
        make_daily_csv("Species,Weight (kg),Tare (kg)", "pine,40000,15000"),
        "Tare (kg)",
    ),
    "a meter's multiplier": (make_daily_csv("Electricity reading (kWh),MF", "7000,40", "7020,40"), '"MF"'),
    "litres of something else": (make_daily_csv("Vehicle,Tar (litres)", "A1,80"), "Tar (litres)"),
    "a tank's level": (make_daily_csv("Generator,Diesel level (L)", "G1,800"), "ignore"),
    "a tank's ledger": (
        make_daily_csv("Entry,Diesel (L)", "Receipt,900", "Issue,50", "Issue,70"),
        'drop.Entry = ["Receipt"]',
    ),
    "a ton that may be short": (make_daily_csv("Species,Net tons", "pine,25"), '"short_ton"'),
    "a unit that is not known": (make_daily_csv("Species,Net (arrobas)", "pine,1700"), "arrobas"),
    "gas that was produced": (make_daily_csv("Wood fed,Compressed gas produced (kg)", "69,2032"), "Compressed gas"),
    "a lone hot thermocouple": (make_log("Time,Temp (°C)", "{},560"), "Temp (°C)"),
    "an analyser with no gas named": (make_log("Time,Flame (°C),AT-300 (%)", "{},800,5"), "AT-300"),
    "a few values that rise": (make_daily_csv("Import (kWh)", 5000, 5020, 5045), "reading_kwh"),
    "tariffs that rise from near zero": (
        make_daily_csv("Peak (kWh),Off-peak (kWh)", "10,100", "21,205", "33,290"),
        "reading_kwh = {sum",
    ),
    "half hours without a unit": (
        make_daily_csv("Electricity meter," + ",".join(f"P{n}" for n in range(1, 49)), "M1," + ",".join(["2"] * 48)),
        '"P48"], unit = "kWh"',
    ),
    "a gauge or an absolute pressure": (
        make_log("Time,Flame (°C),Flow (m3/h),Gas temperature (°C),Pressure (kPa)", "{},800,500,40,1"),
        '"kPag"',
    ),
    "a mass that only rises": (make_daily_csv("Wood (t)", *range(20, 200, 20)), "Wood (t)"),
    "another site": (make_daily_csv("Site,Wood (t)", "Kilns,20", "Sawmill,21", "Kilns,19"), 'drop.Site = ["Sawmill"]'),
    "a date written once": (join_lines("Date,Wood (t)", "2021-03-13,20", ",25", ",22", "2021-03-14,21"), "fill_down"),
    "an actual flow alone": (
        make_log("Time,Flame (°C),Flow (m3/h),Pressure (kPa)", "{},800,500,1"),
        "no gas temperature",
    ),
    "a daily and an hourly table": (
        join_lines("From,kWh,From,kWh", "2021-03-13 00:00,900,2021-03-13 00:00,36", ",,2021-03-13 01:00,38"),
        "side by side",
    ),
}


@pytest.mark.parametrize("name", AMBIGUOUS_CASES)
def test_draft_for_ambiguous_file_requires_choice(tmp_path, name):
    content, expected_text = AMBIGUOUS_CASES[name]
    result = Drafts(tmp_path, content)
    assert result.questions, result.text
    assert "# CHOOSE" in result.text, result.text
    assert expected_text in result.text, result.text
    tables = tomllib.loads(result.text)["exports"]
    read = IngestedFiles(tmp_path, {"sent [1].csv": content}, *tables)
    is_flagged = read.problems or any(table.unmapped_anomalies for table in read.ingester.parsed_tables)
    is_left_out = "ch4_pct" not in read.reports[0].columns and name == "an analyser with no gas named"
    assert is_flagged or is_left_out


@pytest.mark.parametrize("header", ['"Time, GMT-03:00"', "Time (UTC-3)", "UTC-3 time"])
def test_draft_with_utc_offset_in_header_keeps_offset(tmp_path, header):
    result = Drafts(
        tmp_path, make_daily_csv(f"{header},Flame (°C)", "10:00,800").replace("800", "800\n2021-03-13,10:05,810")
    )
    assert result.questions == set(), result.text
    assert result.first_rows[0][0] == "2021-03-13 13:00:00", result.text


def test_draft_with_localized_pm_marker_parses_afternoon(tmp_path):
    content = join_lines("Date,Time,Flame (°C)", "2021-03-13,01:00:00 odp.,800", "2021-03-13,01:05:00 odp.,810")
    assert Drafts(tmp_path, content).first_rows[0][0] == "2021-03-13 13:00:00"


def test_draft_printed_headers_are_valid_in_mapping(tmp_path):
    long = "Amount brought forward from the  last page of the book"
    content = join_lines("Day Book", f"Date,Debit,{long}", ",Inwards,Outwards", "2021-03-13,26,1", "2021-03-14,27,2")
    text = Drafts(tmp_path, content).text
    (table,) = tomllib.loads(text)["exports"]
    printed = [tomllib.loads(f"name = {name}")["name"] for name in re.findall(r"column (.+) has", text)]
    for header, total in zip(printed[1:], (53, 3), strict=True):
        columns = {"date": printed[0], "mass_t": {"from": header, "unit": "t"}}
        read = IngestedFiles(tmp_path, {"sent [1].csv": content}, table | {"dataset": "charcoal", "columns": columns})
        assert sum(mass for (mass,) in read.rows("charcoal", "mass_t")) == total


@pytest.mark.parametrize(
    ("name", "content", "expected_totals"),
    [
        (
            "sent.csv",
            join_lines("Date,Tin (g),Wet weight (g),Dry weight (g)", "2021-03-13,90,520,400"),
            {"moisture": "wet_mass_g from 430 to 430; dry_mass_g from 310 to 310"},
        ),
        (
            "sent.csv",
            make_daily_csv("Electricity reading (kWh),MF", "7000,40", "7020,40"),
            {"electricity": "reading_kwh from 280,000 to 280,800"},
        ),
        (
            "laboratory carvao.csv",
            join_lines("Date,Sample,Moisture (% wb)", "2021-03-13,S1,5"),
            {"charcoal_moisture": "moisture_wet_basis_pct from 5 to 5"},
        ),
    ],
    ids=["container", "multiplier", "charcoal samples"],
)
def test_draft_choice_first_option_gives_expected_rows(tmp_path, name, content, expected_totals):
    drafts = Drafts(tmp_path, content, name)
    assert drafts.questions
    option_lines = re.search(r"(?ms)^# CHOOSE.*?^(# \S+ = .*?)(^#   or|\Z)", drafts.text)[1].splitlines()
    first_options = {line.split(" = ")[0]: line.removeprefix("# ") for line in reversed(option_lines)}
    (table,) = tomllib.loads("\n".join([drafts.text, *first_options.values()]))["exports"]
    plant = write_project(tmp_path / "answered", {name: content}).set({"exports": [table]}).write()
    (diagnostics,) = checklist(plant.portfolio)
    assert {rows.dataset: "; ".join(rows.totals) for rows in diagnostics.extracts} == expected_totals
