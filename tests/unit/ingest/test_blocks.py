"""Dates that are written once for each block, totals for each unit, and units inside cells."""

import pytest

from kilnledger.pipelines.ingest.readers import delimited
from support.plant import LOG_HEADER, join_lines
from support.reading import IngestedFiles

FILL_DOWN_MAPPING = {"fill_down": ["date"]}
GROUPED_ROWS = ["date,wet_mass_t", "2021-03-13,20", ",21", ",25", "2021-03-14,22", ",23"]


def get_daily_masses(read):
    return [(day.day, mass) for day, mass in read.weighings]


@pytest.mark.parametrize(
    "rows",
    [
        GROUPED_ROWS,
        [*GROUPED_ROWS[:3], "", GROUPED_ROWS[0], GROUPED_ROWS[3], "Total,66", *GROUPED_ROWS[4:], "Day total,45"],
        [GROUPED_ROWS[0], "2021-03-13,", ",20", ",21", ",25", "2021-03-14,", ",22", ",23"],
        ["date,wet_mass_t,note", *GROUPED_ROWS[1:], ",111,Total north yard"],
    ],
    ids=["plain", "with totals and a page break", "on a line of its own", "with a total of its own name"],
)
@pytest.mark.parametrize("chunk_bytes", [2**20, 45])
def test_fill_down_empty_date_repeats_previous_date(tmp_path, monkeypatch, rows, chunk_bytes):
    monkeypatch.setattr(delimited, "CHUNK_BYTES", chunk_bytes)
    read = IngestedFiles(tmp_path, {"raw_material.csv": join_lines(*rows)}, FILL_DOWN_MAPPING)
    assert get_daily_masses(read) == [(13, 20), (13, 21), (13, 25), (14, 22), (14, 23)]


def test_fill_down_dated_row_without_mass_is_unreadable(tmp_path):
    read = IngestedFiles(
        tmp_path, {"raw_material.csv": join_lines(*GROUPED_ROWS, "2021-03-15,", ",24")}, FILL_DOWN_MAPPING
    )
    assert read.only.code == "row_unreadable"
    assert read.only.line == 7


def test_fill_down_row_equal_to_group_sum_reports_total_unlabelled(tmp_path):
    read = IngestedFiles(tmp_path, {"raw_material.csv": join_lines(*GROUPED_ROWS, ",45")}, FILL_DOWN_MAPPING)
    assert read.only.code == "total_unlabelled"
    assert read.only.line == 7


def test_fill_down_mass_column_reports_mass_merged(tmp_path):
    read = IngestedFiles(
        tmp_path, {"raw_material.csv": join_lines(*GROUPED_ROWS[:2], "2021-03-14,")}, {"fill_down": ["wet_mass_t"]}
    )
    assert read.only.code == "mass_merged"


def test_fill_down_timestamp_fills_date_only(tmp_path):
    log = join_lines("Date,Time,temperature_c", "2021-03-14,00:00,800", ",00:05,801", ",,802", ",00:15,803")
    read = IngestedFiles(tmp_path, {"flare.csv": log}, {"fill_down": ["timestamp"]})
    assert read.rows("flare", "temperature_c") == [(800,), (801,), (803,)]
    assert read.only.line == 4


@pytest.mark.parametrize(
    ("name", "rows", "column"),
    [
        ("raw_material.csv", GROUPED_ROWS, "date"),
        ("electricity.csv", ["date,consumed_kwh", "2021-03-13,7", *[",9"] * 2000], "date"),
        ("fuel.csv", ["date,fuel,quantity,unit", "2021-03-13,lpg,5,kg", *["2021-03-14,,6,kg"] * 2], "fuel"),
        ("flare.csv", ["Date,Time,temperature_c", "2021-03-14,00:00,800", ",00:05,801", ",00:10,802"], "timestamp"),
    ],
)
def test_finding_for_empty_cells_suggests_fill_down(tmp_path, name, rows, column):
    assert f'fill_down = ["{column}"]' in IngestedFiles(tmp_path, {name: join_lines(*rows)}).only.message


def test_finding_for_invalid_dates_omits_fill_down(tmp_path):
    rows = [*GROUPED_ROWS[:2], "2021-03-32,5", "2021-03-33,6"]
    assert "fill_down" not in IngestedFiles(tmp_path, {"raw_material.csv": join_lines(*rows)}).only.message


FUEL_ROWS = ["date,fuel,quantity,unit", "2021-03-13,diesel,150,L", "2021-03-13,grease,12,KG", "2021-03-14,diesel,100,L"]


@pytest.mark.parametrize(
    "totals", [[",,12,KG", ",,250,L"], ["Total KG,,12,", "Total L,,250,"], [",grease,12,KG", ",diesel,250,L"]]
)
@pytest.mark.parametrize("mapping", [{"keep": {"fuel": "diesel"}}, {"drop": {"fuel": "grease"}}])
def test_unit_total_with_row_filter_is_skipped(tmp_path, totals, mapping):
    assert IngestedFiles(tmp_path, {"fuel.csv": join_lines(*FUEL_ROWS, *totals)}, mapping).clean(
        "fuel", "quantity"
    ) == [
        (150,),
        (100,),
    ]


@pytest.mark.parametrize("rows", [[",diesel,240,L"], [",diesel,250,L", "2021-03-16,diesel,80,L"]])
def test_fuel_row_without_date_blocks(tmp_path, rows):
    read = IngestedFiles(tmp_path, {"fuel.csv": join_lines(*FUEL_ROWS, *rows)})
    assert read.only.severity == "block"
    assert read.only.line == 5


def test_unit_total_with_wrong_sum_reports_total_disagrees(tmp_path):
    assert IngestedFiles(tmp_path, {"fuel.csv": join_lines(*FUEL_ROWS, "Total L,,330,")}).only.code == "total_disagrees"


@pytest.mark.parametrize("flow", ["561 Nm³/h", "561Nm3/h", "561 nm3/hr", "561.0\u00a0Nm³/h"])
def test_cell_with_column_unit_suffix_is_parsed(tmp_path, flow):
    read = IngestedFiles(tmp_path, {"flare.csv": join_lines(LOG_HEADER, f"2021-03-14 00:00,839 ºC,{flow},5.4 %")})
    assert read.log("temperature_c", "flow_nm3_h", "ch4_pct") == [("03-14 00:00:00", 839, 561, 5.4)]


@pytest.mark.parametrize("mappings", [[], [{"dataset": "raw_material", "columns": {"wet_mass_t": "Net"}}]])
def test_header_without_unit_uses_cell_unit(tmp_path, mappings):
    files = {"raw_material.csv": join_lines("date;Net", "2021-03-13;25.380,5 kg", "2021-03-14;900 kgs")}
    assert get_daily_masses(IngestedFiles(tmp_path, files, *mappings)) == [(13, 25.3805), (14, 0.9)]


def test_cell_with_conflicting_unit_blocks(tmp_path):
    read = IngestedFiles(
        tmp_path, {"raw_material.csv": join_lines("date,wet_mass_t", "2021-03-13,900 kg", "2021-03-14,25 t")}
    )
    finding = read.only
    assert finding.severity == "block"
    assert finding.code == "row_unreadable"
    assert finding.line == 2
    assert "wet_mass_t" in finding.message
    assert '"900 kg"' in finding.message


def test_fuel_quantity_with_unit_suffix_sets_row_unit(tmp_path):
    files = {"fuel.csv": join_lines("date,fuel,quantity", "2021-03-13,diesel,150 litres", "2021-03-14,lpg,45 kg")}
    assert IngestedFiles(tmp_path, files).clean("fuel", "quantity", "unit") == [(150, "l"), (45, "kg")]


@pytest.mark.parametrize(("header", "rest"), [("quantity,unit", ",l"), ("Quantity (l)", "")])
def test_fuel_quantity_with_conflicting_unit_is_reported(tmp_path, header, rest):
    files = {
        "fuel.csv": join_lines(f"date,fuel,{header}", f"2021-03-13,diesel,150 l{rest}", f"2021-03-14,diesel,2 t{rest}")
    }
    finding = IngestedFiles(tmp_path, files).only
    assert finding.line == 3
    assert "quantity" in finding.message
    assert '"2 t"' in finding.message


def test_finding_for_invalid_cell_quotes_original_text(tmp_path):
    files = {
        "trucks.csv": join_lines(
            "date;cargo;distance_km;Net (kg)", "2021-03-13;<b>Sand</b>;5;900", "2021-03-14;wood;5;-1.250,5"
        )
    }
    cargo, load = sorted(IngestedFiles(tmp_path, files).findings, key=lambda finding: finding.line)
    assert 'cargo is "<b>Sand</b>"' in cargo.message
    assert 'load_t is "-1.250,5", but it must be above 0 t' in load.message


def test_finding_for_unknown_material_quotes_original_text(plant):
    plant.files["raw_material.csv"] = plant.files["raw_material.csv"].replace("eucalyptus", "<b>eucalyptus</b>")
    assert any('"<b>eucalyptus</b>"' in finding["message"] for finding in plant.year().record["findings"])


@pytest.mark.parametrize(
    "header",
    [
        "Temp (°F) LGR S/N: 1234567,  #1234567",
        "Temp, °F (LGR S/N: 1234567, SEN S/N: 1234567, LBL: flame)",
        "Temp (°F) #1234567",
        "Temp, °F (1234567)",
        "Temp (°F) c:1 2",
        "Temp （°F） #1234567",
        "Ch:1 - Temp   (°F)",
    ],
)
def test_hobo_header_with_suffix_matches_mapping(tmp_path, header):
    log = join_lines(
        f"Date Time;{header};Host Connected LGR S/N: 1234567",
        "13.03.2021 00:00:00;932,0;",
        "13.03.2021 00:01:10;;Logged",
    )
    read = IngestedFiles(tmp_path, {"hobo.txt": log}, {"dataset": "flare", "columns": {"temperature_c": "Temp"}})
    assert read.log("temperature_c") == [("03-13 00:00:00", 500)]


def test_two_row_header_without_header_rows_matches_mapping(tmp_path):
    book = join_lines("Day,Inwards,,Outwards", ",Qty,Value,Qty", "2021-03-13,20,900,3")
    mapping = {"dataset": "raw_material", "columns": {"date": "Day", "wet_mass_t": "Inwards Qty"}}
    assert get_daily_masses(IngestedFiles(tmp_path, {"stock.csv": book}, mapping)) == [(13, 20)]
