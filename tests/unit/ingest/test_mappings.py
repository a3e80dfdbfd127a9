"""Units, duplicates and corrections."""

import pytest
from pytest import approx

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.config.toml_document import TomlDocument
from kilnledger.pipelines.ingest.mapping_validation import validate_mappings
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS
from support.plant import join_lines
from support.reading import CLEAN, HEADER, ROWS, WEIGHINGS, IngestedFiles, build_xlsx, build_zip

CORRECTIONS = "file,line,column,was,becomes,reason,approved_by"
REQUIRED = {
    "raw_material": {},
    "trucks": {"cargo": "charcoal", "load_t": 20},
    "electricity": {},
    "fuel": {"fuel": "diesel"},
    "flare": {"temperature_c": 800},
}


@pytest.mark.parametrize(
    ("dataset", "column", "source", "cell", "value"),
    [
        ("raw_material", "wet_mass_t", {"unit": "lb"}, 10_000, 4.5359237),
        ("trucks", "distance_km", {"unit": "miles"}, 10, 16.09344),
        ("electricity", "consumed_kwh", {"unit": "GJ"}, 3.6, 1000),
        ("fuel", "quantity", {"unit": "US gal"}, 100, 378.5411784),
        ("flare", "gas_temperature_c", {"unit": "K"}, 300, 26.85),
        ("flare", "gas_pressure_kpa", {"unit": "bar"}, 1.2, 120),
        ("flare", "gas_pressure_kpa", {"unit": "mbarg"}, 50, 106.325),
        ("flare", "gas_pressure_kpa", {"unit": "psig", "atmosphere_kpa": 90}, 1, 96.894757),
        ("flare", "flow_nm3_h", {"unit": "scfm"}, 100, 160.7467),
        ("flare", "flow_m3_h", {"unit": "l/s"}, 10, 36),
        ("flare", "ch4_pct", {"unit": "ppm"}, 52_000, 5.2),
    ],
)
def test_column_with_mapped_unit_is_converted(tmp_path, dataset, column, source, cell, value):
    time_column = "timestamp" if dataset == "flare" else "date"
    columns = {time_column: "When", column: {"from": "X", **source}}
    mapping = {"dataset": dataset, "columns": columns, "constants": REQUIRED[dataset]}
    read = IngestedFiles(tmp_path, {"x.csv": join_lines("When,X", f"2021-03-14 10:00,{cell}")}, mapping)
    assert read.clean(dataset, column) == [(approx(value, rel=1e-6),)]


def test_workbook_percentage_without_unit_blocks(tmp_path):
    files = {"moisture.xlsx": build_xlsx({"S": [["date", "moisture_dry_basis_pct"], ["2021-03-14", 0.35]]})}
    assert "fraction" in IngestedFiles(tmp_path, files).blocks["unit_unknown"]


def test_workbook_percentage_with_fraction_unit_is_converted(tmp_path):
    files = {"moisture.xlsx": build_xlsx({"S": [["date", "moisture_dry_basis_pct"], ["2021-03-14", 0.35]]})}
    mapping = {"dataset": "moisture", "columns": {"moisture_dry_basis_pct": {"unit": "fraction"}}}
    assert IngestedFiles(tmp_path, files, mapping).clean("moisture", "moisture_dry_basis_pct") == [(35,)]


def test_rows_in_copied_or_overlapping_files_count_once(tmp_path):
    files = {
        "raw_material.csv": CLEAN,
        "raw_material - Copy.csv": CLEAN,
        "old.zip": build_zip({"raw_material.csv": CLEAN}),
        "raw_material_fy21.csv": join_lines(HEADER, "14/03/2021,a2,1436.20"),
    }
    read = IngestedFiles(tmp_path, files)
    assert read.weighings == WEIGHINGS
    assert sum(report.rows_duplicate for report in read.reports) == 5


def test_ticket_with_two_values_blocks(tmp_path):
    assert (
        "A1" in IngestedFiles(tmp_path, {"raw_material.csv": f"{CLEAN}2021-03-02,A1,9.5\n"}).blocks["ticket_conflict"]
    )


def test_ticket_reused_on_other_scale_or_year_is_accepted(tmp_path):
    scales = join_lines(
        f"{HEADER},scale_id", f"{ROWS[0]},north", "2021-03-14,A1,1436.2,south", "2022-01-03,A1,9.5,south"
    )
    assert IngestedFiles(tmp_path, {"raw_material.csv": scales}).weighings == WEIGHINGS


@pytest.mark.parametrize(
    ("dataset", "text", "rows"),
    [("raw_material", "date,wet_mass_t\n2021-03-14,5\n", 1), ("electricity", "date,consumed_kwh\n2021-03-14,5\n", 2)],
)
def test_identical_rows_without_ticket_count_conservatively(tmp_path, dataset, text, rows):
    read = IngestedFiles(tmp_path, {f"{dataset}_a.csv": text, f"{dataset}_b.csv": f"Again\n{text}"})
    assert list(read.problems) == ["rows_identical"]
    assert len(read.rows(dataset, "date")) == rows


@pytest.mark.parametrize(
    ("row", "correction"),
    [
        ("2021-03-14,A2,#VALUE!", "raw_material.csv,3,wet_mass_t,#VALUE!,1436.2"),
        ("2021-03-14,A2,", "exports/raw_material.csv,3,wet_mass_t,,1436.2"),
        ("14/003/2021,A2,1436.2", "raw_material.csv,3,date,14/003/2021,2021-03-14"),
        (f"{ROWS[1]}\n2021-03-15,A2,77.5", "raw_material.csv,4,row,77.5,void"),
    ],
)
def test_correction_of_cell_applies_without_modifying_export(tmp_path, row, correction):
    text = join_lines(HEADER, ROWS[0], row)
    read = IngestedFiles(
        tmp_path, {"raw_material.csv": text, "corrections.csv": join_lines(CORRECTIONS, f"{correction},Ticket,Manager")}
    )
    assert read.weighings == WEIGHINGS
    assert (read.exports / "raw_material.csv").read_text() == text


@pytest.mark.parametrize(
    "correction", ["raw_material.csv,3,wet_mass_t,1400", "raw_material.csv,9,date,x", "gone.csv,3,date,x"]
)
def test_correction_with_stale_target_blocks(tmp_path, correction):
    files = {"raw_material.csv": CLEAN, "corrections.csv": join_lines(CORRECTIONS, f"{correction},5,Ticket,Manager")}
    assert "corrections.csv line 2" in IngestedFiles(tmp_path, files).blocks["correction_stale"]


@pytest.mark.parametrize(
    ("column", "header", "value"),
    [
        *(
            ("temperature_c", h, 500)
            for h in ("Temp F", "TT1 deg F", "TT1[°F]", "T (degF)", "TempF", "Temp_F_Avg", "ºF 1")
        ),
        *(("temperature_c", h, 932) for h in ("Thermocouple K", "Temp of flame", "F", "F 1 flame")),
        ("temperature_c", "Temp K", 658.85),
        ("flow_nm3_h", "FT1 Nm3/min avg", 55_920),
        ("ch4_pct", "ppm CH4", 0.0932),
        *(("flow_nm3_h", h, None) for h in ("Gas lb/hr", "Gas CFM", "Gas lb/day", "Gas m3/h", "Gas mA")),
        ("ch4_pct", "Gas % LEL", None),
    ],
)
@pytest.mark.parametrize("tagged", [False, True])
def test_unit_in_header_or_tag_is_converted_or_blocks(tmp_path, column, header, value, tagged):
    mapping = {"dataset": "flare", "columns": {column: header}}
    rows = [f"timestamp;{header}", "2021-03-14 10:00;932"]
    if tagged:
        mapping["long"], rows = {"tag": "Tag", "value": "V"}, ["timestamp;Tag;V", f"2021-03-14 10:00;{header};932"]
    read = IngestedFiles(tmp_path, {"x.csv": join_lines(*rows)}, mapping)
    assert read.rows("flare", column) == ([] if value is None else [(approx(value),)])
    assert ("unit_unknown" in read.blocks) == (value is None)


@pytest.mark.parametrize(
    ("rows", "mapping"),
    [
        (["2021-03-01,25.38", "2021-03-14,1436.2"], {"header_rows": 0, "columns": {"date": 1, "wet_mass_t": 2}}),
        (
            ["Site 4,March", "t,t,t", "-,,-", "9,2021-03-01,25.38", "9,2021-03-14,1436.2"],
            {"columns": {"date": 2, "wet_mass_t": 3}},
        ),
        (
            ["Date,Weight (kg),", ",Gross,Tare", "2021-03-01,39580,14200", "2021-03-14,1450400,14200"],
            {"header_rows": 2, "columns": {"gross_t": "Weight (kg) Gross", "tare_t": "Weight (kg) Tare"}},
        ),
        (
            ["Y,M,D,wet_mass_t", "21,3,1,25.38", "21,3,14,1436.2"],
            {"columns": {"date": {"from": ["Y", "M", "D"], "format": "%y %m %d"}}},
        ),
        (["M,D,wet_mass_t", "Mar 2021,1,25.38", "Mar 2021,14,1436.2"], {"columns": {"date": ["D", "M"]}}),
        (["date,wet_mass_t", "01/03/2564,25.38", "14/03/64,1436.2"], {"calendar": "buddhist"}),
        (["date,wet_mass_t", "242583,25.38", "242596,1436.2"], {"calendar": "buddhist"}),
        (["date,Weight (kg)", "2021-03-01,25380", "2021-03-14,1436200"], {}),
        (["date,wet_mass_t,gross_t,tare_t", "2021-03-01,,39.58,14.2", "2021-03-14,1436.2,,"], {}),
    ],
)
def test_layout_described_by_mapping_is_read(tmp_path, rows, mapping):
    assert (
        IngestedFiles(tmp_path, {"x.csv": join_lines(*rows)}, {"dataset": "raw_material", **mapping}).weighings
        == WEIGHINGS
    )


def test_unqualified_weight_beside_tare_blocks(tmp_path):
    read = IngestedFiles(
        tmp_path, {"raw_material.csv": join_lines("date,Weight (kg),Tare (kg)", "2021-03-01,39580,14200")}
    )
    assert list(read.blocks) == ["columns_missing"]


def test_column_mapped_to_several_headers_is_concatenated(tmp_path):
    mapping = {"dataset": "raw_material", "columns": {"batch_id": ["Kiln", "Run"]}}
    read = IngestedFiles(tmp_path, {"x.csv": join_lines("date,wet_mass_t,Kiln,Run", "2021-03-01,5,K2,17")}, mapping)
    assert read.clean("raw_material", "batch_id") == [("K2 17",)]


@pytest.mark.parametrize(
    ("columns", "expected_text"),
    [
        ('wet_mass_t = ["A", "B"]', "`sum`"),
        ('date = { from = "A", format = "%d %m" }', "a year"),
        ('date = { from = "A", format = "%Y %m %d %Q" }', "%Q"),
        ('ticket = { sum = ["A", "B"] }', "columns of numbers"),
    ],
)
def test_mapping_with_invalid_column_source_is_refused(tmp_path, columns, expected_text):
    (path := tmp_path / "project.toml").write_text(
        f'[[exports]]\nfiles = "x"\ndataset = "raw_material"\ncolumns.{columns}'
    )
    document = TomlDocument.from_file(path, path.name)
    (finding,) = validate_mappings(
        document, [ExportMapping.model_validate(document.data["exports"][0])], EXPORT_DATASETS
    )
    assert expected_text in finding.message


@pytest.mark.parametrize(
    ("dataset", "setting"),
    [
        ("raw_material", 'columns.date = { from = "A", values = { a = "b" } }'),
        ("raw_material", 'columns.date = { from = "A", unit = "kg" }'),
        ("raw_material", 'columns.ticket = { from = "A", multiplier = 2 }'),
        ("raw_material", 'columns.ticket = { from = "A", decimal = "," }'),
        ("raw_material", 'columns.wet_mass_t = { from = "A", value = 2 }'),
        ("raw_material", 'columns.wet_mass_t = { from = "A", values = { a = "b" } }'),
        ("raw_material", 'columns.wet_mass_t = { from = "A", interval_minutes = 30 }'),
        ("raw_material", 'constants.material = "pine"\ncolumns.material = "A"'),
        ("raw_material", 'sheet = "A"\nseparator = ";"'),
        ("raw_material", "quality = false"),
        ("flare", 'columns.gas_pressure_kpa = { from = "A", unit = "bar", atmosphere_kpa = 90 }'),
        ("electricity", 'interval_minutes = 30\ncolumns.consumed_kwh = { from = "A", unit = "kWh" }'),
        ("electricity", 'columns = { date = "A", timestamp = "B" }'),
        ("corrections", 'day_starts = "06:00"'),
    ],
)
def test_mapping_key_without_effect_is_refused(tmp_path, dataset, setting):
    path = tmp_path / "project.toml"
    path.write_text(f'[[exports]]\nfiles = "{dataset}*"\n{setting}')
    document = TomlDocument.from_file(path, path.name)
    findings = validate_mappings(document, [ExportMapping.model_validate(document.data["exports"][0])], EXPORT_DATASETS)
    assert [finding.code for finding in findings] == ["config_invalid"]


def test_mapping_with_absent_sheet_blocks(tmp_path):
    read = IngestedFiles(tmp_path, {"raw_material.csv": CLEAN}, {"sheet": "March", "decimal": "."})
    assert list(read.blocks) == ["columns_missing"]


EXTRA_CELL_FILES = {"raw_material.csv": join_lines("date,wet_mass_t", "2021-03-01,25.4,night", "2021-03-02,24.1")}


def test_row_with_extra_cell_suggests_its_position(tmp_path):
    assert "unused = { 3 =" in IngestedFiles(tmp_path, EXTRA_CELL_FILES).blocks["row_unreadable"]


def test_row_with_extra_cell_listed_as_unused_is_read(tmp_path):
    read = IngestedFiles(tmp_path, EXTRA_CELL_FILES, {"unused": {"3": "Shift"}})
    assert read.clean("raw_material", "wet_mass_t") == [(25.4,), (24.1,)]
    assert list(read.reports[0].unused_columns.values()) == ["Shift"]
