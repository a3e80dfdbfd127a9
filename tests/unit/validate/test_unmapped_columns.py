"""Which unmapped columns of one file are anomalies, and which are not. All rows are synthetic."""

import datetime as dt
import io

import openpyxl
import pytest

from kilnledger.pipelines.ingest.columns import vocabulary
from kilnledger.pipelines.ingest.unmapped import quantity_rules
from kilnledger.pipelines.ingest.unmapped.table_analysis import find_dismissal_reason
from kilnledger.pipelines.validate.unmapped_data.relevance import select_unexplained
from kilnledger.validation.replacements import ForfeitDays, ReplaceValues, list_lines
from support.reading import IngestedFiles

MARCH_FIRST_EPOCH_S = 1_614_556_800
VOID, OTHER, HEADER = "rows_marked_void", "rows_marked_other", "header_other_quantity"
LEFT_OUT, DISAGREE = "column_left_out", "columns_disagree"
WOOD = "raw_material", {"Net (kg)": "25000|26000|24000|27000|23000"}, {"wet_mass_t": "Net (kg)"}
MASSES = "moisture", {"wet_mass_g": "1300|1310|1290|1300|1320", "dry_mass_g": "1000"}, {}
POWER = "electricity", {"Consumption kWh": "900|950|870|910|930"}, {"consumed_kwh": "Consumption kWh"}
DIESEL = "fuel", {"fuel": "diesel", "unit": "l", "Diesel (l)": "90|95|87|91|93"}, {"quantity": "Diesel (l)"}
FLARE = "flare", {"Flare (C)": "800|810|790|805|795"}, {"temperature_c": "Flare (C)"}


def find_column_anomalies(read):
    anomalies = read.ingester.list_unmapped_anomalies()
    assert all(report.rows_accepted for report in read.reports)
    return select_unexplained(anomalies, read.reports, "Serra Verde", ["eucalyptus"])


def list_anomalies(directory, base, extra_columns, **keys):
    """Each column is five cells parted by |, or one cell for all five rows."""
    dataset, columns, mapped = base
    dating = {"timestamp": "|".join(f"2021-03-01 00:0{n}" for n in range(5))}
    if dataset != "flare":
        dating = {"date": "|".join(f"2021-03-0{n}" for n in range(1, 6))}
    table = {header: (cells.split("|") * 5)[:5] for header, cells in (dating | columns | extra_columns).items()}
    text = "".join(";".join(row) + "\n" for row in [list(table), *zip(*table.values(), strict=True)])
    return find_column_anomalies(
        IngestedFiles(directory, {"export.csv": text}, {"dataset": dataset, "columns": mapped, **keys})
    )


def build_mapping(dataset, column, header, cells, unit=None):
    return dataset, {header: cells}, {column: {"from": header} | ({"unit": unit} if unit else {})}


@pytest.mark.parametrize(
    ("base", "extra_columns", "code", "lines"),
    [
        (WOOD, {"Obs": "||ticket no 12 annulé||pluie"}, VOID, [4]),
        (WOOD, {"Status": "F|F|V|F|F"}, VOID, [4]),
        (WOOD, {"Remarks": "Rejected - too wet||||test weighing"}, VOID, [2, 6]),
        (WOOD, {"Remarks": "|scale fault, weight guessed|||"}, VOID, [3]),
        (WOOD, {"Usina": "Norte|Norte|Sul|Norte|Sul"}, OTHER, [4, 6]),
        (WOOD, {"Plant": "Boa Vista|Boa Vista|Boa Vista|Serra Verde|Serra Verde"}, OTHER, [2, 3, 4]),
        (WOOD, {"Destination": "Kiln 1|Kiln 2|Sawmill|Yard|Kiln 1"}, OTHER, [4]),
        (WOOD, {"Deliver to": "Plant A|Plant A|Plant B|Plant A|Plant A"}, OTHER, [4]),
        (WOOD, {"Notes": "||sold on to the sawmill||from the sawmill"}, OTHER, [4]),
        (WOOD, {"Rejected": "N|N|Y|N|N"}, VOID, [4]),
        (
            build_mapping("electricity", "consumed_kwh", "Meter 1 kWh", "90|80"),
            {"Meter 2 kWh": "7|0"},
            LEFT_OUT,
            [2, 4, 6],
        ),
        (
            build_mapping("electricity", "consumed_kwh", "Total HP kWh", "9|8"),
            {"Total HC kWh": "7|0"},
            LEFT_OUT,
            [2, 4, 6],
        ),
        (WOOD, {"Payment status": "Paid|Cancelled|Paid|Paid|Paid"}, VOID, [3]),
        (WOOD, {"Producto": "Leña|Leña|Carbón|Leña|Leña"}, OTHER, [4]),
        (WOOD, {"Item": "Eucalyptus|Eucalyptus|Pallets|Eucalyptus|Eucalyptus"}, OTHER, [4]),
        (WOOD, {"Wood type": "E. grandis|Pinus taeda|E. grandis|E. grandis|E. grandis"}, OTHER, [3]),
        (WOOD, {"Type": "IN|IN|OUT|IN|IN"}, OTHER, [4]),
        (WOOD, {"Unit": "kg|kg|lb|kg|kg"}, OTHER, [4]),
        (WOOD, {"Gross": "40000|41000|30000|42000|38000", "Tare": "15000"}, DISAGREE, [4]),
        (WOOD, {"Corrected net (t)": "25|26|20|27|23"}, DISAGREE, [4]),
        (WOOD, {"Rejected (kg)": "0|0|4000|0|0"}, LEFT_OUT, [4]),
        (build_mapping("biomass", "mass_t", "Weight (t)", "40|41|39|42|38"), {"Tara": "15"}, LEFT_OUT, [2, 3, 4, 5, 6]),
        (build_mapping("biomass", "mass_t", "Received (t)", "40|41"), {"Burnt (t)": "40|30"}, DISAGREE, [3, 5]),
        (MASSES, {"Cápsula (g)": "200"}, LEFT_OUT, [2, 3, 4, 5, 6]),
        (MASSES, {"moisture_dry_basis_pct": "30|31|29|40|32"}, DISAGREE, [5]),
        (MASSES, {"Moisture (%)": "30|31|29|40|32"}, DISAGREE, [5]),
        (MASSES, {"Sample type": "wood|wood|charcoal|wood|wood"}, OTHER, [4]),
        (POWER, {"CT ratio": "40"}, LEFT_OUT, [2, 3, 4, 5, 6]),
        (POWER, {"Meter status": "OK|OK|FAULT|OK|OK"}, VOID, [4]),
        (POWER, {"Previous": "100|1000|1950|3820|4730", "Current": "1000|1950|3820|4730|5660"}, DISAGREE, [4]),
        (build_mapping("electricity", "consumed_kwh", "Ponta kWh", "9|8"), {"Fora ponta": "70|0"}, LEFT_OUT, [2, 4, 6]),
        (build_mapping("electricity", "consumed_kwh", "Office kWh", "9|8"), {"Fans kWh": "70|0"}, LEFT_OUT, [2, 4, 6]),
        (DIESEL, {"Petrol (l)": "|20|||"}, LEFT_OUT, [3]),
    ],
)
def test_unmapped_column_with_relevant_values_is_anomaly(tmp_path, base, extra_columns, code, lines):
    (anomaly,) = list_anomalies(tmp_path, base, extra_columns)
    assert anomaly.code == code
    assert list_lines(anomaly.replacement) == lines


@pytest.mark.parametrize(
    ("extra_columns", "code", "minute"),
    [
        ({"Vent flow (Nm3/h)": "0|0|250|0|0"}, OTHER, 2),
        ({"Status": "OK|OK|Sensor fault|OK|OK"}, VOID, 2),
        ({"Flame detected": "1|1|1|0|1"}, OTHER, 3),
        ({"Flare temp 2 (C)": "790|800|120|795|790"}, DISAGREE, 2),
    ],
)
def test_unmapped_log_column_with_relevant_values_opens_gap(tmp_path, extra_columns, code, minute):
    (anomaly,) = list_anomalies(tmp_path, FLARE, extra_columns)
    start_us = (MARCH_FIRST_EPOCH_S + 60 * minute) * 1_000_000
    assert anomaly.code == code
    assert [gap.intervals for gap in anomaly.replacement] == [((start_us, start_us + 60_000_000),)]


def test_columns_that_disagree_both_ways_take_only_lower_earning_values(tmp_path):
    (anomaly,) = list_anomalies(tmp_path, WOOD, {"Corrected net (t)": "25|30|20|27|23"})
    assert anomaly.replacement == (ReplaceValues("raw_material", "wet_mass_t", "exports/export.csv", (4,), (20,)),)


def test_faulty_meter_reading_takes_90th_percentile_of_other_rows(tmp_path):
    (anomaly,) = list_anomalies(tmp_path, POWER, {"Meter status": "OK|OK|FAULT|OK|OK"})
    assert anomaly.replacement[0].values == pytest.approx([944])


@pytest.mark.parametrize(
    ("base", "extra_columns"),
    [(build_mapping("biomass", "mass_t", "Volumen", "40|41", "t"), {}), (POWER, {"Channel": "Export"})],
)
def test_header_naming_other_quantity_without_alternative_forfeits_days(tmp_path, base, extra_columns):
    (anomaly,) = list_anomalies(tmp_path, base, extra_columns)
    assert anomaly.replacement == (ForfeitDays(dt.date(2021, 3, 1), dt.date(2021, 3, 5)),)


@pytest.mark.parametrize(
    ("base", "other"),
    [
        (build_mapping("raw_material", "wet_mass_t", "Peso bruto (kg)", "40000|41000"), "a gross mass"),
        (build_mapping("biomass", "mass_t", "Volumen", "40|41", "t"), "a volume"),
        (build_mapping("biomass", "mass_t", "Cumulative (t)", "40|81|120|161|200"), "a running total"),
        (build_mapping("electricity", "consumed_kwh", "Export kWh", "4|5"), "exported"),
        (build_mapping("moisture", "moisture_dry_basis_pct", "Relative humidity (%)", "40|41"), "the surrounding air"),
        (build_mapping("flare", "temperature_c", "Forno 2 (°C)", "600|610"), "a kiln"),
        (build_mapping("flare", "temperature_c", "Flare max (°C)", "900|910"), "a maximum"),
        (build_mapping("flare", "temperature_c", "FLARE_RUN_Hr", "640", "°C"), "a time"),
        (build_mapping("flare", "ch4_pct", "CO (%)", "4|5"), "another gas"),
        (build_mapping("flare", "flow_nm3_h", "Combustion air (Nm3/h)", "400|500"), "something else"),
    ],
)
def test_mapped_header_naming_other_quantity_is_anomaly(tmp_path, base, other):
    (anomaly,) = list_anomalies(tmp_path, base, {})
    assert anomaly.code == HEADER
    assert other in anomaly.detail


WEIGHBRIDGE = {
    "Gross (kg)": "40000|41000|39000|42000|38000",
    "Tare (kg)": "15000",
    "Supplier": "Pine Ridge Farm|Sawmill Ltda|Co-op 3",
    "Supplier net (kg)": "24000|25000",
    "Origin": "North|South",
    "Harvest site": "Block 4|Block 7",
    "Site": "Serra Verde|SERRA VERDE",
    "Destination": "Kiln 1|Kiln 2|Yard B",
    "Driver": "Carbone|Teste Silva",
    "Fuel type": "Diesel",
    "Product": "Eucalyptus logs|Eucalipto|Firewood|E. urophylla",
    "Product code": "101|102",
    "Quality": "A|A|B|A|C",
    "Valor neto": "900|2100",
    "Net value": "900|2100",
    "Bags": "200|210",
    "Shift": "A|B|C",
    "Status": "Completed|Paid|Printed|Manual",
    "Cancelled": "No",
    "Error code": "0",
    "Direction": "IN",
    "Unit": "kg",
    "Axles": "3|4",
    "Qty": "1",
    "Volume (m3)": "40|44",
    "Dry weight (kg)": "19000|20000",
    "Moisture deduction (kg)": "200|300",
    "Running total (kg)": "25000|51000|75000|102000|125000",
    "Rate per t": "41.5",
    "Amount": "1037.5|1079",
    "Remarks": "replaces cancelled ticket 12|not cancelled|truck fault|moisture test taken|sand on the road",
    "Notes": "two logs rejected|scale fault fixed|total of 40 logs|driver returned late|wood for charcoal",
    "Comment": "sand|sawmill offcuts|truck reversed into the gate",
}
LOGGER = {
    "Kiln 1 temp (C)": "300|450",
    "Ambient (C)": "21|22",
    "Flare temp 2 (C)": "700|720",
    "Flare temp 3 (C)": "0",
    "Flare setpoint (C)": "850",
    "Flare inlet (C)": "90|95",
    "Flame status": "ON",
    "Flare alarm": "0|1",
    "Bypass": "closed",
    "Fan": "ON|OFF",
    "Burner": "ON|OFF",
    "Flame": "1",
    "Modem": "online|offline",
    "Battery status": "OK|FAULT",
    "Mode": "Auto|Manual",
    "Alarm": "No fault|Door open",
}
BILL = {
    "Peak kWh": "100|150",
    "Off-peak kWh": "800|800|770|760|830",
    "Export kWh": "30|40",
    "Solar kWh": "2000",
    "Reactive kVArh": "300",
    "Max demand kW": "80|90",
    "Power factor": "0.92",
    "Multiplier": "1",
    "Total": "150|170",
    "Genset kWh": "2000",
    "Cost per kWh": "0.2",
    "Read type": "Actual|Estimated",
    "Remarks": "grid failure in the morning|",
}


@pytest.mark.parametrize(
    ("base", "extra_columns"),
    [
        (WOOD, WEIGHBRIDGE),
        (FLARE, LOGGER),
        (POWER, BILL),
        (POWER, {"Previous": "0|90|185|272|363", "Current": "90|185|272|363|456", "Multiplier": "10"}),
        (DIESEL, {"Price per litre": "1.2", "Tank level (l)": "900|800", "Received (l)": "|1000", "Urea (l)": "4"}),
        (MASSES, {"Tin no": "3|4", "Oven (C)": "105", "Remarks": "duplicate|", "Moisture (%)": "23|24|22|23|24"}),
        (DIESEL, {"Total": "120|130", "Production (t)": "20|22"}),
        (build_mapping("fuel", "quantity", "Diesel", "10|20", "us_gal"), {"fuel": "diesel", "Litres": "37.85|75.71"}),
        (build_mapping("electricity", "consumed_kwh", "Energy (kWh)", "900|950"), {"Fans kWh": "200|210"}),
        (MASSES, {"Tray": "31|45", "Site": "Yard A|Yard B"}),
        (MASSES, {"Tin (g)": "200", "Wet + tin (g)": "1500|1510|1490|1500|1520"}),
        (MASSES, {"Tin (g)": "200", "moisture_dry_basis_pct": "30|31|29|30|32"}),
        (build_mapping("raw_material", "wet_mass_t", "Wood loaded (t)", "25|26"), {"Charcoal (t)": "7|8"}),
        (build_mapping("flare", "temperature_c", "Kiln gas burner (°C)", "800|810"), {}),
        (
            build_mapping("flare", "flow_nm3_h", "Total flow (Nm3/min)", "8|9"),
            {"Air (Nm3/min)": "30|31", "temperature_c": "800"},
        ),
    ],
)
def test_unmapped_irrelevant_columns_are_not_anomalies(tmp_path, base, extra_columns):
    assert list_anomalies(tmp_path, base, extra_columns) == []


@pytest.mark.parametrize(
    ("header", "cells", "expected_reason"), [("Site", "A|A|A|Bx|Bx", "Checked"), ("Remarks", "|Void|||", None)]
)
def test_unused_setting_resolves_column_but_not_void_rows(tmp_path, header, cells, expected_reason):
    rows = [f"2021-03-0{day},2{day},{cell}\n" for day, cell in enumerate(cells.split("|"), 1)]
    files = {"biomass.csv": f"date,mass_t,{header}\n{''.join(rows)}"}
    read = IngestedFiles(tmp_path, files, {"unused": {header: "Checked"}})
    (anomaly,) = find_column_anomalies(read)
    assert find_dismissal_reason(anomaly, read.reports) == expected_reason


def test_status_filter_on_one_value_leaves_others_flagged(tmp_path):
    (anomaly,) = list_anomalies(tmp_path, WOOD, {"Notes": "OK|Void|OK|Cancelled|OK"}, drop={"Notes": ["Void"]})
    assert list_lines(anomaly.replacement) == [5]


def test_hidden_row_is_anomaly(tmp_path):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [("date", "mass_t"), *((f"2021-03-0{day}", 20 + day) for day in range(1, 5))]:
        book.active.append(row)
    book.active.row_dimensions[3].hidden = True
    book.save(content)
    anomalies = find_column_anomalies(IngestedFiles(tmp_path, {"biomass.xlsx": content.getvalue()}))
    assert [(anomaly.code, anomaly.line) for anomaly in anomalies] == [("rows_hidden", 3)]


@pytest.mark.parametrize("months", ["333", "345"])
def test_row_summing_other_rows_is_total_regardless_of_label(tmp_path, months):
    turns = list(zip(months, ("1,{0}0", "2,7", "9,{0}7"), strict=True))
    rows = [f"2021-0{month}-0{day},{row.format(day)}" for day in range(1, 5) for month, row in turns]
    (anomaly,) = find_column_anomalies(
        IngestedFiles(tmp_path, {"biomass.csv": "\n".join(["date,turn,mass_t", *rows, ""])})
    )
    assert list_lines(anomaly.replacement) == [4, 7, 10, 13]


def test_column_read_by_other_mapping_is_not_unmapped(tmp_path):
    files = {"meters.csv": "date,Office kWh,Fans kWh\n2021-03-01,10,90\n2021-03-02,11,95\n"}
    office, fans = (
        {"dataset": "electricity", "columns": {"consumed_kwh": f"{meter} kWh"}, "constants": {"meter_id": meter}}
        for meter in ("Office", "Fans")
    )
    assert [anomaly.code for anomaly in find_column_anomalies(IngestedFiles(tmp_path, files, office))] == [LEFT_OUT]
    assert find_column_anomalies(IngestedFiles(tmp_path, files, office, fans)) == []


def test_declared_meanings_all_exist_in_vocabulary():
    named = set(quantity_rules.CONFUSABLE_QUANTITIES).union(
        *(other.unless for other in quantity_rules.CONFUSABLE_QUANTITIES.values())
    )
    for quantity in quantity_rules.QUANTITY_RULES.values():
        assert set(quantity.is_not) <= set(quantity_rules.CONFUSABLE_QUANTITIES)
        lists = quantity.named_by, quantity.beside, quantity.less, quantity.times, quantity.plus, quantity.apart
        named = named.union(*lists, *quantity.difference)
    assert named <= set(vocabulary.VOCABULARY["meanings"])
