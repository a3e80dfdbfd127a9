"""A mapping's `multiplier`, `subtract` and `values`, and factors that a header or a title states."""

import pytest

from support.plant import join_lines
from support.reading import IngestedFiles

READINGS = ["2021-03-01,100", "2021-03-02,102.5"]


def read_dataset(directory, dataset, rows, **columns):
    return IngestedFiles(directory, {f"{dataset}.csv": join_lines(*rows)}, {"dataset": dataset, "columns": columns})


def get_values(read, dataset, column):
    return [value for (value,) in read.clean(dataset, column)]


@pytest.mark.parametrize(
    ("header_rows", "factor"),
    [
        (["date,Reading (kWh x 40)"], 40),
        (["date,Reading (kWh×40)"], 40),
        (["date,Reading kWh (x40)"], 40),
        (["date,Reading (40 x kWh)"], 40),
        (["date,reading_kwh *40"], 40),
        (['date,"Reading (kWh x 1,000)"'], 1000),
        (["date,Reading ('000 kWh)"], 1000),
        (["date,Reading (10 kWh)"], 10),
        (["date,Reading", ",kWh x 40"], 40),
        (["Multiplier: 40", "date,reading_kwh"], 40),
        (["Multiplier,40", "date,reading_kwh"], 40),
        (["Meter,Multiplier", "M1,40", "date,reading_kwh"], 40),
        (["Main meter 2 - CT ratio 200/5", "date,reading_kwh"], 40),
        (["Meter 7731 (multiplying factor = 40)", "date,reading_kwh"], 40),
        (["Constante do medidor: 40", "date,reading_kwh"], 40),
        (["Faktor kali : 40", "date,reading_kwh"], 40),
        (["Factor: 40", "date,reading_kwh"], 40),
        (["Multiply all readings by 40", "date,reading_kwh"], 40),
        (["All readings x 40", "date,reading_kwh"], 40),
        (["Multiplier 40 (not applied)", "date,reading_kwh"], 40),
        (["Multiplier: 40", "date,Reading (kWh x 40)"], 40),
        (["Multiplier: 1", "date,reading_kwh"], 1),
        (["Multiplier 40 (already applied)", "date,reading_kwh"], 1),
        (["Power factor: 0.92", "date,reading_kwh"], 1),
        (["Meter constant: 1600 imp/kWh", "date,reading_kwh"], 1),
        (["Supply 3 x 400 V", "date,reading_kwh"], 1),
        (["Kilns x 12", "date,reading_kwh"], 1),
        (["Meter X2 readings 2021", "date,reading_kwh"], 1),
    ],
    ids=str,
)
def test_register_with_stated_factor_is_multiplied(tmp_path, header_rows, factor):
    read = read_dataset(tmp_path, "electricity", [*header_rows, *READINGS])
    assert get_values(read, "electricity", "reading_kwh") == [100 * factor, 102.5 * factor]


def test_register_with_factor_in_footer_is_multiplied(tmp_path):
    read = read_dataset(tmp_path, "electricity", ["date,reading_kwh", *READINGS, "Multiplier: 40"])
    assert get_values(read, "electricity", "reading_kwh") == [4000, 4100]


def test_stated_factor_when_applied_is_noted(tmp_path):
    read = read_dataset(tmp_path, "electricity", ["Multiplier: 40", "date,reading_kwh", *READINGS])
    assert [(finding.code, finding.line) for finding in read.findings] == [("multiplier_applied", 1)]


@pytest.mark.parametrize(
    ("dataset", "header_rows"),
    [
        ("electricity", ["Multiplier: 40", "date,consumed_kwh"]),
        ("electricity", ["Multiplier: 40", "CT ratio: 100/5", "date,reading_kwh"]),
        ("electricity", ["Multiplier: 1.000", "date,reading_kwh"]),
        ("electricity", ["Readings multiplied by 40", "date,reading_kwh"]),
        ("electricity", ["date,Reading (kWh x 0.1)"]),
        ("electricity", ["date,Reading (kWh/10)"]),
        ("raw_material", ["date,Net weight (kg x 10)"]),
        ("raw_material", ["date,Net weight (100 kg)"]),
        ("flare", ["timestamp,Temp (°C x10)"]),
    ],
    ids=str,
)
def test_stated_factor_when_ambiguous_blocks(tmp_path, dataset, header_rows):
    assert list(read_dataset(tmp_path, dataset, [*header_rows, *READINGS]).blocks) == ["unit_unknown"]


def test_header_factor_beside_unmultiplied_column_blocks(tmp_path):
    rows = ["date,kWh,kWh x 40", "2021-03-01,1,40"]
    assert list(read_dataset(tmp_path, "electricity", rows, consumed_kwh="kWh x 40").blocks) == ["unit_unknown"]


@pytest.mark.parametrize(("multiplier", "expected"), [(40, [4000, 4100]), (80, [8000, 8200])])
def test_mapped_multiplier_with_stated_factor_takes_precedence(tmp_path, multiplier, expected):
    source = {"from": "Reading (kWh x 40)", "multiplier": multiplier}
    read = read_dataset(tmp_path, "electricity", ["date,Reading (kWh x 40)", *READINGS], reading_kwh=source)
    assert get_values(read, "electricity", "reading_kwh") == expected


def test_mapped_multiplier_below_stated_factor_is_reviewed(tmp_path):
    source = {"from": 2, "multiplier": 1}
    finding = read_dataset(tmp_path, "electricity", ["date,kWh x 40", *READINGS], consumed_kwh=source).only
    assert finding.code == "unit_doubtful"
    assert [change.values for change in finding.replacement] == [(4000, 4100)]


def test_mapped_multiplier_with_ambiguous_factor_resolves_ambiguity(tmp_path):
    source = {"from": 2, "multiplier": 0.1}
    read = read_dataset(tmp_path, "flare", ["timestamp,Temp (°C x10)", "2021-03-01 00:00,8005"], temperature_c=source)
    assert get_values(read, "flare", "temperature_c") == [800.5]


@pytest.mark.parametrize("header", ["FT/100", "Flow (0-1000 Nm3/h)", "Flow, 10 min (Nm3/h)"])
def test_header_with_number_that_is_no_factor_is_read_unchanged(tmp_path, header):
    rows = [f"timestamp;temperature_c;{header}", "2021-03-01 00:00;800;550"]
    read = read_dataset(tmp_path, "flare", rows, flow_nm3_h={"from": header, "unit": "Nm3/h"})
    assert get_values(read, "flare", "flow_nm3_h") == [550]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["9990,40", "10,40"], [399_600, 400_400]),
        (["100,40", "110,80", "120,80"], [4000, 4800, 5600]),
        (["100,80", "110,40", "120,40"], [8000, 8800, 9200]),
    ],
    ids=["rollover", "multiplier rises", "multiplier falls"],
)
def test_register_with_multiplier_column_is_continuous(tmp_path, cells, expected):
    rows = ["date,kWh,K", *(f"2021-03-0{day},{text}" for day, text in enumerate(cells, 1))]
    read = read_dataset(tmp_path, "electricity", rows, reading_kwh={"from": "kWh", "multiplier": "K"})
    assert get_values(read, "electricity", "reading_kwh") == expected


def test_subtract_with_multiplier_applies_first(tmp_path):
    source = {"from": "Present", "subtract": "Previous", "multiplier": 40}
    read = read_dataset(tmp_path, "electricity", ["date,Previous,Present", "2021-03-01,100,102.5"], consumed_kwh=source)
    assert get_values(read, "electricity", "consumed_kwh") == [100]


def test_subtract_of_tin_gives_sample_masses_without_signal(tmp_path):
    rows = ["date;Tin (g);Wet + tin (g);Dry + tin (g)", "2021-03-01;117,8;1006,5;802,5"]
    read = read_dataset(
        tmp_path,
        "moisture",
        rows,
        wet_mass_g={"from": "Wet + tin (g)", "subtract": "Tin (g)"},
        dry_mass_g={"from": "Dry + tin (g)", "subtract": "Tin (g)"},
    )
    assert read.clean("moisture", "wet_mass_g", "dry_mass_g") == [(888.7, 684.7)]
    assert read.reports[0].unused_columns == {}


@pytest.mark.parametrize(
    ("key", "header", "cell", "code"),
    [
        ("multiplier", "K", "", "row_unreadable"),
        ("multiplier", "K", "0", "row_unreadable"),
        ("multiplier", "K", "x", "row_unreadable"),
        ("multiplier", "Other", "40", "columns_missing"),
        ("subtract", "K", "", "row_unreadable"),
        ("subtract", "K", "-1", "row_unreadable"),
        ("subtract", "K (MWh)", "1", "unit_unknown"),
    ],
)
def test_operand_column_when_invalid_blocks(tmp_path, key, header, cell, code):
    rows = [f"date,kWh,{header}", f"2021-03-01,100,{cell}"]
    assert read_dataset(tmp_path, "electricity", rows, consumed_kwh={"from": "kWh", key: "K"}).only.code == code


def test_log_with_empty_multiplier_has_unreadable_value(tmp_path):
    rows = ["timestamp,temperature_c,F,K", "2021-03-01 00:00,800,5.5,100", "2021-03-01 00:05,800,5.5,"]
    read = read_dataset(tmp_path, "flare", rows, flow_nm3_h={"from": "F", "multiplier": "K"})
    assert get_values(read, "flare", "flow_nm3_h") == [550, None]


def read_temperatures(directory, cells, values):
    rows = ["timestamp;T", *(f"2021-03-01 00:0{minute};{cell}" for minute, cell in enumerate(cells))]
    return read_dataset(directory, "flare", rows, temperature_c={"from": "T", "values": values})


def test_values_on_number_replaces_only_listed_cells(tmp_path):
    read = read_temperatures(tmp_path, ["> 1000", "1000,5", "1370,0", "-1"], {">1000": 1000, "1370": "", "1": "0"})
    assert get_values(read, "flare", "temperature_c") == [1000, 1000.5, None, -1]


@pytest.mark.parametrize("cell", ["Bad", "<600", ">500"])
def test_values_with_unproven_temperature_is_reviewed_as_data_gap(tmp_path, cell):
    finding = read_temperatures(tmp_path, [cell, "800"], {cell: "600"}).only
    assert finding.code == "value_substituted"
    assert [change.signals for change in finding.replacement] == [("temperature_c",)]


def test_values_with_unproven_credited_mass_excludes_its_rows(tmp_path):
    rows = ["date,M", "2021-03-01,25", "2021-03-02,full"]
    read = read_dataset(tmp_path, "raw_material", rows, wet_mass_t={"from": "M", "values": {"full": 30}})
    assert [change.lines for change in read.only.replacement] == [(3,)]


@pytest.mark.parametrize(
    ("unit", "expected_kwh"),
    [("W", 0.5), ("kW", 500), ("kBtu", 293.07107017), ("therms", 29307.107017), ("kJ", 1 / 3.6), ("kW hour", 1000)],
)
@pytest.mark.parametrize("location", ["header", "cell", "mapping"])
def test_unit_in_any_location_gives_same_energy(tmp_path, location, unit, expected_kwh):
    header, cell, source = "Use", "1000", {"from": 2, "interval_minutes": 30}
    if location == "header":
        header += f" ({unit})"
    elif location == "cell":
        cell += f" {unit}"
    else:
        source["unit"] = unit
    read = read_dataset(tmp_path, "electricity", [f"date,{header}", f"2021-03-01,{cell}"], consumed_kwh=source)
    assert get_values(read, "electricity", "consumed_kwh") == [pytest.approx(expected_kwh)]
