"""The impacts of the operator's statements. support/plant.py works out the figures that these start from.

By the time method, two days make 42 tCO2e of methane, and each hour off costs 42 × 0.9 / 48 = 0.7875.
"""

import datetime as dt

import pytest
from pytest import approx

from kilnledger.pipelines.publish.report_rendering import strip_object_names
from kilnledger.pipelines.validate.operator_statements import failure_reasons
from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.monitoring import statements_section
from support.calculations import calculate_figures, calculate_subperiod_figures, validate_year
from support.finding_queries import get_impact_tco2e, list_days_from
from support.plant import LOG_HEADER, Plant, create_biomass_plant, join_lines

HALF_TONNE_DIESEL_TCO2 = 1.61942
CORRECTIONS = "file,line,column,was,becomes,reason,approved_by"
FUEL = "date,ticket,fuel,quantity,unit"


def get_statement_impacts(year, kind):
    subperiods = year.record.get("parts") or [year.record]
    return [
        row["tco2e"]
        for subperiod in subperiods
        for row in subperiod["details"].get("statements", ())
        if row["kind"] == kind
    ]


def configure_two_flares(plant, first, second):
    """Each argument is what `Plant.log` takes, or None for a flare that burns all the time."""
    clean, rows = plant.files["flare.csv"], []
    for flare, change in (("A", first), ("B", second)):
        plant.files["flare.csv"] = clean
        log = (plant.log(*change) if change else plant).files["flare.csv"]
        rows += [f"{row.replace(',80', ',90', flare == 'B')},{flare}" for row in log.splitlines()[1:]]
    plant.files["flare.csv"] = join_lines(f"{LOG_HEADER},flare_id", *rows)
    return plant


def test_statement_enclosed_flare_is_listed_without_review(plant):
    year = validate_year(plant)
    assert get_statement_impacts(year, "flare_kind") == approx([18.0432 - 3.60864])
    assert year.status == "ok"


def test_statements_section_lists_statement_with_impact(plant):
    document = ReportDocument("", "", "", "")
    statements_section.add_statements_section(document, strip_object_names(validate_year(plant).record))
    assert document.blocks[1]["rows"] == [
        ["Instead of an open flare, the flare is enclosed", "None is given", "14.43", "no"]
    ]


def test_statement_energy_use_is_valued_against_open_flare(plant):
    assert calculate_figures(plant.unlogged()).list_statement_impacts("flare_kind") == approx([21])


def test_capture_efficiency_above_default_requires_source(plant):
    year = validate_year(plant.set({"kilns.capture_efficiency": 0.95}))
    assert year.codes("review") == {"capture_efficiency_unsourced"}
    assert get_statement_impacts(year, "capture_efficiency") == approx([2.1])


def test_capture_efficiency_above_default_with_document_is_accepted(plant):
    plant.files["evidence/test.txt"] = "Synthetic"
    plant.set({"kilns.capture_efficiency": {"value": 0.95, "source": "evidence/test.txt"}})
    assert validate_year(plant).status == "ok"


def test_capture_efficiency_above_default_with_token_source_is_reviewed(plant):
    year = validate_year(plant.set({"kilns.capture_efficiency": {"value": 0.95, "source": "x"}}))
    assert year.codes("review") == {"capture_efficiency_unsourced"}


@pytest.mark.parametrize(
    ("settings", "reviews"),
    [
        ({"gwp": "AR5"}, {"gwp_unsourced"}),
        ({"gwp": {"value": "AR5", "source": "The registry's letter"}}, set()),
        ({"gwp": {"value": "AR4", "source": "The registry's letter"}, "years.2021.gwp": "AR5"}, {"gwp_unsourced"}),
        ({"gwp": "AR5", "registry.rules": "article-6.4"}, set()),
    ],
)
def test_gwp_above_cdm_value_requires_source(tmp_path, settings, reviews):
    year = validate_year(create_biomass_plant(tmp_path).set(settings))
    # 616 t of methane avoided, less 45 t emitted, at 28 instead of 21.
    assert year.codes("review") == reviews
    assert get_statement_impacts(year, "gwp") == approx([3997])


@pytest.mark.parametrize(
    ("cell", "correction", "impacts_tco2e", "reviews"),
    [
        ("9000", "mass_t,9000,10000", [1180.5], {"corrections_raise_reductions"}),
        ("9990", "mass_t,9990,10000", [11.805], set()),
        ("12000", "mass_t,12000,10000", [-2361], set()),
        ("#REF!", "mass_t,#REF!,10000", [], set()),
        ("1O000", "mass_t,1O000,10000", [], set()),
    ],
)
def test_correction_of_readable_cell_with_gain_requires_review(tmp_path, cell, correction, impacts_tco2e, reviews):
    project = create_biomass_plant(tmp_path)
    project.files["biomass.csv"] = join_lines("date,ticket,mass_t", "2021-05-01,A,10000", f"2021-06-01,B,{cell}")
    project.files["corrections.csv"] = join_lines(CORRECTIONS, f"biomass.csv,3,{correction},Ticket,Manager")
    year = validate_year(project)
    assert get_statement_impacts(year, "corrections") == approx(impacts_tco2e)
    assert year.codes("review") == reviews


@pytest.mark.parametrize(
    ("value", "is_anomalous"), [("Generator", True), ("Cancelled", False), ("Urea", False), ("Tank receipt", False)]
)
def test_dropped_fuel_rows_require_review_unless_not_records(plant, value, is_anomalous):
    plant.files["fuel.csv"] = join_lines(
        f"{FUEL},kind", "2021-03-01,1,diesel,1,t,Loader", f"2021-03-02,2,diesel,2,t,{value}"
    )
    year = calculate_figures(plant.unlogged().set({"exports": [{"files": "fuel.csv", "drop": {"kind": [value]}}]}))
    assert year.list_statement_impacts("filter") == approx([4 * HALF_TONNE_DIESEL_TCO2])
    assert set(year.anomaly_impacts) == ({"rows_left_out"} if is_anomalous else set())


def test_row_counted_as_wood_is_not_reported_as_dropped_charcoal(plant):
    del plant.files["raw_material.csv"], plant.files["charcoal.csv"]
    rows = (f"2021-03-0{day},{load}" for day in (1, 2) for load in (f"A,B{day},{259 + day}", f"Z,,{59 + day}"))
    plant.files["scale.csv"] = join_lines("date,code,batch_id,net_t", *rows)
    wood = {"dataset": "raw_material", "keep": {"code": ["A"]}, "constants": {"material": "eucalyptus"}}
    charcoal = {"dataset": "charcoal", "keep": {"code": ["Z"]}, "constants": {"moisture_wet_basis_pct": 5}}
    year = calculate_figures(
        plant.unlogged().set({"exports": [{"files": "scale.csv", **table} for table in (wood, charcoal)]})
    )
    assert year.list_statement_impacts("filter") == [0, 0]
    assert year.anomaly_impacts == {}


@pytest.mark.parametrize(
    ("name", "content", "impact_tco2e"),
    [
        ("fuel_2.csv", (FUEL, "2021-03-01,G1,diesel,1.5,t"), 3 * HALF_TONNE_DIESEL_TCO2),
        ("fuel_2.csv", (FUEL, "2021-03-01,G1,diesel,#REF!,t"), None),
        ("fuel_2.csv", ("date,fuel,quantity,unit", "2021-03-01,diesel,0.5,t"), 0),
        ("fuel_2.csv", ("date,fuel,quantity,unit", "2021-03-02,diesel,1,t"), 0),
        ("generator.csv", (FUEL, "2021-03-01,G1,diesel,1.5,t"), 3 * HALF_TONNE_DIESEL_TCO2),
        ("fuel_receipts.csv", (FUEL, "2021-03-01,G1,diesel,1.5,t"), 0),
        ("fuel_receipts.csv", (FUEL, "2021-03-01,G1,lpg,1,t"), 3.42432),
        ("solar.csv", ("date,kWh", "2021-03-01,9000"), 0),
        ("fuel_2.csv", ("supplier,price", "North,5"), 0),
        ("electricity_2.csv", ("start,end,consumed_kwh", "2021-03-01,2021-03-02,2010"), 0),
        ("electricity_2.csv", ("start,end,consumed_kwh", "2021-03-01,2021-03-02,9000"), 4.5),
    ],
)
def test_ignored_file_requires_review_unless_duplicate(plant, name, content, impact_tco2e):
    plant.unlogged().files[name] = join_lines(*content)
    year = calculate_figures(plant.set({"exports": [{"files": name, "ignore": "A draft"}]}))
    assert year.list_statement_impacts("ignore") == approx([impact_tco2e])
    assert set(year.anomaly_impacts) == (set() if impact_tco2e == 0 else {"rows_left_out"})


def test_dropped_flare_that_is_off_requires_review(plant):
    configure_two_flares(plant, None, ("03-02", "03-03", "40,0,0")).set({"gas.method": "time"})
    year = calculate_figures(plant.set({"exports": [{"files": "flare.csv", "drop": {"flare_id": ["B"]}}]}))
    assert year.anomaly_impacts == approx({"rows_left_out": 18.9})


def test_ignored_log_of_same_flare_is_duplicate(plant):
    hourly = (f"2021-03-0{day} {hour:02}:00,805,900,5.5" for day in (1, 2) for hour in range(24))
    plant.files["flare_hourly.csv"] = join_lines(LOG_HEADER, *hourly)
    year = calculate_figures(plant.set({"exports": [{"files": "flare_hourly.csv", "ignore": "Hourly means"}]}))
    assert year.list_statement_impacts("ignore") == [0]
    assert year.anomaly_impacts == {}


def test_status_column_with_real_values_cannot_be_disabled(plant):
    rows = plant.files["flare.csv"].splitlines()[1:]
    flagged = (f"{row},{'Bad' if row[5:13] < '03-01 04' else 'Good'}" for row in rows)
    plant.files["flare.csv"] = join_lines(f"{LOG_HEADER},Quality", *flagged)
    year = calculate_figures(plant.set({"gas.method": "time", "exports": [{"files": "flare.csv", "quality": False}]}))
    assert year.anomaly_impacts == approx({"status_switched_off": 3.15})


def test_flare_outside_service_dates_has_no_gaps(plant):
    configure_two_flares(plant, None, ("03-01", "03-02", None)).set({"gas.flares.B.first_day": dt.date(2021, 3, 2)})
    year = calculate_figures(plant)
    # Without its date, B is in a gap for a day, at 100 kg/h.
    assert year.pe_flaring_tco2e == approx(3 * 1.80432)
    assert year.list_statement_impacts("flare_dates") == approx([50.4])
    assert calculate_figures(plant.set({"gas.method": "time"})).on_fraction == 1


def test_day_without_flare_counts_as_one_gap(tmp_path):
    plant = configure_two_flares(
        Plant(tmp_path, days=list_days_from("2021-03-01", 3)), ("03-02", "04", None), ("03", "03-03", None)
    )
    plant.set({"gas.flares": {"A": {"last_day": dt.date(2021, 3, 1)}, "B": {"first_day": dt.date(2021, 3, 3)}}})
    assert calculate_figures(plant).hours == [(24, 0, 24, 0), (24, 0, 0, 0)]
    assert calculate_figures(plant.set({"gas.method": "time", "gas.arrangement": "standby"})).on_fraction == approx(
        2 / 3
    )


def test_retired_flare_in_later_years_is_absent(plant):
    plant.set({"gas.flares": {"old": {"flare": "open", "last_day": dt.date(2020, 5, 1)}, "new": {}}, "version": "04"})
    assert calculate_figures(plant).hours == [(48, 0, 0, 0)]
    assert calculate_figures(plant).capture_efficiency == 0.9


def test_readings_outside_service_dates_count_and_require_review(plant):
    configure_two_flares(plant, None, ("03-02 06", "03-03", None)).set({"gas.flares.B.last_day": dt.date(2021, 3, 1)})
    assert calculate_figures(plant).hours == [(48, 0, 0, 0), (30, 0, 0, 0)]
    assert set(calculate_figures(plant).anomaly_impacts) == {"flare_outside_dates"}


@pytest.mark.parametrize(("second_from", "impact_tco2e"), [("03-01 23", None), ("03-01 12", 18.9)])
def test_standby_flares_overlap_only_at_changeover(plant, second_from, impact_tco2e):
    configure_two_flares(plant, ("03-02", "03-03", "40,0,0"), ("03-01", second_from, "40,0,0"))
    year = calculate_figures(plant.set({"gas.method": "time", "gas.arrangement": "standby"}))
    assert year.list_statement_impacts("standby") == approx([18.9])
    assert year.anomaly_impacts.get("standby_contradicted") == approx(impact_tco2e)


@pytest.mark.parametrize(
    ("values", "cold_from", "reason", "reviews"),
    [
        ("40,0,0", "06", "Relining", set()),
        ("40,0,0", "07", "The flare cools slowly", set()),
        ("40,0,0", "11", "Relining", {"downtime_hot"}),
        ("40,1000,5", "06", "Relining", {"downtime_gas"}),
        (None, "06", "Logger failure", {"downtime_for_flare_failure"}),
    ],
)
def test_downtime_contradicted_by_log_or_reason_requires_review(plant, values, cold_from, reason, reviews):
    plant.log(f"03-01 {cold_from}", "03-01 14", values).set({"gas.method": "time"})
    plant.files["downtime.csv"] = join_lines("start,end,reason", f"2021-03-01 06:00,2021-03-01 14:00,{reason}")
    year = calculate_figures(plant)
    cold_hours = 14 - int(cold_from)
    assert set(year.anomaly_impacts) == reviews
    assert year.list_statement_impacts("downtime")[0] == approx(0.7875 * cold_hours)


@pytest.mark.parametrize(
    ("basis", "stopped", "codes"),
    [
        ("charged", (), ["downtime_while_charging"]),
        ("charged", ("raw_material",), []),
        ("delivered", (), ["downtime_production"]),
        ("delivered", ("charcoal",), []),
    ],
)
def test_downtime_with_three_production_days_requires_review(tmp_path, basis, stopped, codes):
    plant = (
        Plant(tmp_path, days=list_days_from("2021-03-01", 6)).log("03-02", "03-05", None).set({"gas.method": "time"})
    )
    plant.files["downtime.csv"] = join_lines("start,end", "2021-03-02 00:00,2021-03-05 00:00")
    for name in stopped:
        rows = plant.files[f"{name}.csv"].splitlines()
        plant.files[f"{name}.csv"] = join_lines(*rows[:2], *rows[5:])
    if basis == "delivered":
        plant.set(
            {"raw_material_basis": basis, "years.2021.opening_stock_dry_t": 0, "years.2021.closing_stock_dry_t": 0}
        )
    # Half of the 126 tCO2e of methane would be unburnt.
    assert calculate_figures(plant).anomaly_impacts == approx(dict.fromkeys(codes, 56.7))


@pytest.mark.parametrize(("arrangement", "impact_tco2e"), [("parallel", 56.7), ("standby", None)])
def test_downtime_during_production_requires_another_flare(tmp_path, arrangement, impact_tco2e):
    plant = configure_two_flares(Plant(tmp_path, days=list_days_from("2021-03-01", 6)), None, ("03-02", "03-05", None))
    plant.files["downtime.csv"] = join_lines("start,end,flare_id", "2021-03-02 00:00,2021-03-05 00:00,B")
    year = calculate_figures(plant.set({"gas.method": "time", "gas.arrangement": arrangement}))
    assert year.anomaly_impacts.get("downtime_while_charging") == approx(impact_tco2e)


@pytest.mark.parametrize(("values", "is_anomalous"), [("40,0,0", False), ("40,1000,5", True)])
def test_daily_stop_covering_flame_outs_requires_review(tmp_path, values, is_anomalous):
    plant = Plant(tmp_path, days=list_days_from("2021-03-01", 4)).set({"gas.method": "time"})
    for day in range(1, 5):
        plant.log(f"03-0{day} 00", f"03-0{day} 06", values)
    year = calculate_figures(plant.set({"gas.daily_downtime": [["00:00", "06:00"]]}))
    assert year.anomaly_impacts == approx({"daily_stop_contradicted": 18.9} if is_anomalous else {})


def test_nightly_flame_outs_do_not_suggest_daily_downtime(tmp_path):
    plant = Plant(tmp_path, days=list_days_from("2021-03-01", 4)).set({"gas.method": "time"})
    for day in range(1, 5):
        plant.log(f"03-0{day} 00", f"03-0{day} 06", "40,1000,5")
    advice = validate_year(plant).message("daily_stop_undeclared")
    assert "they are flame-outs" in advice
    assert "daily_downtime" not in advice


@pytest.mark.parametrize(
    ("datasets", "reviews"),
    [
        ((), set()),
        (("raw_material", "moisture", "charcoal", "flare"), {"weighing_in_idle_year"}),
        (("charcoal",), {"production_in_idle_year"}),
        (("flare",), {"production_in_idle_year"}),
    ],
)
def test_idle_year_with_any_production_is_contradicted(tmp_path, datasets, reviews):
    plant = Plant(tmp_path, days=("2020-12-31", "2021-01-01")).set({"years.2021.idle": "Closed"})
    for name in {"raw_material", "moisture", "charcoal", "flare"} - set(datasets):
        rows = plant.files[f"{name}.csv"].splitlines()
        plant.files[f"{name}.csv"] = join_lines(*(row for row in rows if not row.startswith("2021")))
    assert set(calculate_subperiod_figures(plant)[1].anomaly_impacts) == reviews


def test_unused_dataset_is_listed(plant):
    del plant.unlogged().files["fuel.csv"]
    year = validate_year(plant.set({"not_used": ["fuel"]}))
    assert get_statement_impacts(year, "not_used") == [None]
    assert year.status == "ok"


def test_downtime_reason_naming_equipment_failure_is_detected():
    named = (
        "Flare tripped|flame-out|Falha no queimador|SD card full, data lost|Flare out of order|PLC down|logger fault"
    )
    others = (
        "Flare inspection|Kiln failure|Flare off, power failure|Manutenção no queimador|No wood|Sunday|"
        "Flare shut down for relining|No gas to flare|flare stopped after kiln failure"
    )
    assert [reason for reason in named.split("|") if not failure_reasons.is_flare_failure(reason)] == []
    assert [reason for reason in others.split("|") if failure_reasons.is_flare_failure(reason)] == []


def create_plant_with_stops(tmp_path, values, hours=(6, 16), has_flow_meter=True):
    """Return six days by the time method, each with a declared stop in which the readings are `values`."""
    plant = Plant(tmp_path, days=list_days_from("2021-03-01", 6)).set({"gas.method": "time"})
    start, end = (f"{hour:02}" for hour in hours)
    for day in range(1, 7):
        plant.log(f"03-0{day} {start}", f"03-0{day} {end}", values)
    stops = (f"2021-03-0{day} {start}:00,2021-03-0{day} {end}:00" for day in range(1, 7))
    plant.files["downtime.csv"] = join_lines("start,end", *stops)
    if not has_flow_meter:
        plant.files["flare.csv"] = join_lines(*(row.rsplit(",", 2)[0] for row in plant.files["flare.csv"].splitlines()))
    return plant


@pytest.mark.parametrize(
    ("values", "hours", "has_flow_meter", "expected_impacts"),
    [
        (None, (6, 16), True, {"downtime_uncorroborated": 60 * 0.7875}),
        ("40,0,0", (6, 16), False, {"downtime_uncorroborated": 60 * 0.7875}),
        ("40,0,0", (6, 16), True, {}),
        (None, (6, 10), True, {}),
    ],
    ids=["no readings", "cold without a flow meter", "no gas on the meter", "24 hours in all"],
)
def test_downtime_on_production_days_needs_a_meter_that_reads_no_gas(
    tmp_path, values, hours, has_flow_meter, expected_impacts
):
    plant = create_plant_with_stops(tmp_path, values, hours, has_flow_meter)
    assert calculate_figures(plant).anomaly_impacts == approx(expected_impacts)


def test_daily_downtime_without_flow_meter_is_withheld(tmp_path):
    plant = create_plant_with_stops(tmp_path, "40,0,0", has_flow_meter=False)
    del plant.files["downtime.csv"]
    year = validate_year(plant.set({"gas.daily_downtime": [["06:00", "16:00"]]}))
    assert get_impact_tco2e(year, "downtime_uncorroborated") == approx([60 * 0.7875])
    assert year.credits == int(year.reduction_tco2e - 60 * 0.7875)


def test_weekend_stops_without_production_are_corroborated_to_their_ends(tmp_path):
    plant = Plant(tmp_path, days=list_days_from("2021-03-01", 9)).set({"gas.method": "time"})
    stops = [(f"03-0{day} 18", f"03-0{day + 2} 06") for day in (1, 4, 7)]
    for start, end in stops:
        plant.log(start, end, None)
    plant.files["downtime.csv"] = join_lines("start,end", *(f"2021-{start}:00,2021-{end}:00" for start, end in stops))
    rows = plant.files["raw_material.csv"].splitlines()
    plant.files["raw_material.csv"] = join_lines(*(row for index, row in enumerate(rows) if index % 3 != 2))
    assert calculate_figures(plant).anomaly_impacts == {}


def test_downtime_under_five_percent_of_the_period_needs_no_corroboration(tmp_path):
    plant = Plant(tmp_path, days=list_days_from("2021-03-01", 26)).set({"gas.method": "time"})
    for day in (1, 2, 3):
        plant.log(f"03-0{day} 06", f"03-0{day} 16", None)
    stops = (f"2021-03-0{day} 06:00,2021-03-0{day} 16:00" for day in (1, 2, 3))
    plant.files["downtime.csv"] = join_lines("start,end", *stops)
    assert calculate_figures(plant).anomaly_impacts == {}
