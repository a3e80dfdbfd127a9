"""Section C.2: each scale, meter, thermocouple and analyser, with its calibrations."""

from collections.abc import Iterator

from kilnledger.reports.document_model import ReportDocument, TableCell
from kilnledger.reports.formatting import format_fixed, format_significant, pluralize_count
from kilnledger.reports.monitoring import subperiod_grouping
from kilnledger.reports.result_access import get_subperiods
from kilnledger.validation.schemas.results.detail_tables import CalibrationRecord, InstrumentUse
from kilnledger.validation.schemas.results.public_result import PublicResult
from kilnledger.validation.schemas.results.report_input import Report

_WEIGHED_DATASET_LABELS = {
    "raw_material": "raw material",
    "charcoal": "charcoal",
    "biomass": "biomass",
    "trucks": "truck loads",
}
_WEIGHT_COLUMN_LABELS = {"wet_mass_t": "net", "mass_t": "net", "load_t": "net", "gross_t": "gross", "tare_t": "tare"}
_INSTRUMENT_LABELS = {
    "moisture.wet_mass_g": ("Balance", "samples before drying"),
    "moisture.dry_mass_g": ("Balance", "samples after drying"),
    "moisture.moisture_dry_basis_pct": ("Moisture test", "raw material, dry basis"),
    "moisture.moisture_wet_basis_pct": ("Moisture test", "raw material, wet basis"),
    "charcoal.moisture_wet_basis_pct": ("Moisture test", "charcoal"),
    "charcoal_moisture.wet_mass_g": ("Balance", "charcoal samples before drying"),
    "charcoal_moisture.dry_mass_g": ("Balance", "charcoal samples after drying"),
    "charcoal_moisture.moisture_dry_basis_pct": ("Moisture test", "charcoal, dry basis"),
    "charcoal_moisture.moisture_wet_basis_pct": ("Moisture test", "charcoal, wet basis"),
    "trucks.distance_km": ("Odometer", "distance of trips"),
    "electricity.consumed_kwh": ("Meter", "electricity consumed"),
    "electricity.reading_kwh": ("Meter", "electricity register"),
    "electricity.generated_kwh": ("Meter", "electricity generated"),
    "fuel.quantity": ("Fuel measure", "fuel burnt"),
    "flare.temperature_c": ("Thermocouple", "flame temperature"),
    "flare.flow_nm3_h": ("Flow meter", "gas, at normal conditions"),
    "flare.flow_m3_h": ("Flow meter", "gas, as it flows"),
    "flare.gas_temperature_c": ("Thermometer", "gas temperature"),
    "flare.gas_pressure_kpa": ("Pressure gauge", "gas pressure"),
    "flare.ch4_pct": ("Analyser", "methane content"),
    "methane_samples.ch4_pct": ("Analyser", "methane samples"),
    "batches.temperature_c": ("Thermocouple", "kiln temperature"),
    "batches.yield_pct": ("Scale", "yield of batches"),
}


def format_instrument_label(name: str, instrument_id: str | None) -> str:
    """Return the display name of the instrument that measures `name`, a `dataset.column` string."""
    dataset, _, column = name.partition(".")
    kind, measurand = _INSTRUMENT_LABELS.get(name, ("Instrument", name))
    if dataset in _WEIGHED_DATASET_LABELS and column in _WEIGHT_COLUMN_LABELS:
        kind, measurand = "Scale", f"{_WEIGHED_DATASET_LABELS[dataset]}, {_WEIGHT_COLUMN_LABELS[column]}"
    return f"{kind} ({instrument_id}): {measurand}" if instrument_id else f"{kind}: {measurand}"


def add_instruments_section(document: ReportDocument, report: Report) -> None:
    """Add the tables of instruments, calibration records and calibration adjustments to `document`."""
    by_instrument: dict[tuple[str, str, str], list[tuple[int, InstrumentUse]]] = {}
    for number, subperiod in enumerate(get_subperiods(report), 1):
        for use in subperiod["details"].get("instruments", ()):
            by_instrument.setdefault((use["dataset"], use["column"], use["instrument_id"] or ""), []).append(
                (number, use)
            )
    rows = [
        (
            format_instrument_label(f"{dataset}.{column}", instrument_id),
            *_format_calibration_cells(report, uses),
            f"{dataset}.{column}",
        )
        for (dataset, column, instrument_id), uses in sorted(by_instrument.items())
    ]
    document.add_table(
        "Each instrument whose readings are used. A calibration covers the 24 months after it",
        ["*Instrument", ">Accuracy", "Calibrations", "Column"],
        rows,
    )
    if not rows:
        document.add_note("The stored record lists no instruments.")
    _add_calibration_records(
        document,
        subperiod_grouping.collect_distinct_items(
            report, lambda subperiod: subperiod["details"].get("calibration_records", ())
        ),
    )
    adjustment_rows = subperiod_grouping.group_by_subperiod(report, _iter_adjustment_rows)
    columns = ["*Column", "Days", "Moved", ">By up to, %", ">Cost, tCO₂e"]
    subperiod_grouping.add_grouped_table(
        document, "Readings corrected for a late or failed calibration", columns, adjustment_rows
    )
    if not adjustment_rows and report["result"]["reduction_tco2e"] is not None:
        document.add_note("No reading was corrected for a late or failed calibration.")


def _format_calibration_cells(report: Report, uses: list[tuple[int, InstrumentUse]]) -> tuple[str, TableCell]:
    """Return an instrument's accuracy and calibration coverage. `uses` pairs each use with its subperiod number."""
    accuracies = [use["max_error_pct"] or 0 for _, use in uses if use["has_record"]]
    if not accuracies:
        return "–", {"text": "No record", "tone": "review"}
    lapses = []
    for number, use in uses:
        if uncovered_day_count := use.get("days_uncovered"):
            lapse = f"{pluralize_count(uncovered_day_count, 'day')} from {use['first_uncovered']}"
            lapses.append(subperiod_grouping.append_subperiod_label(lapse, str(number) if "parts" in report else ""))
    accuracy = f"±{format_significant(max(accuracies))}%"
    if lapses:
        return accuracy, {"text": f"Not covered: {'; '.join(lapses)}", "tone": "review"}
    return accuracy, "Cover every day of use"


def _add_calibration_records(document: ReportDocument, records: list[CalibrationRecord]) -> None:
    rows = [
        (
            " ".join(filter(None, (f"{calibration['dataset']}.{calibration['column']}", calibration["instrument_id"]))),
            calibration["due"],
            calibration["done"] or "not done",
            format_significant(calibration["max_error_pct"]),
            format_significant(calibration["found_error_pct"]),
            f"{calibration['source_file'].removeprefix('exports/')} line {calibration['source_line']}",
        )
        for calibration in records
    ]
    columns = ["*Column", "Due", "Done", ">Allowed, %", ">Found, %", "*Record"]
    document.select_section("Calibration records", len(rows)).add_table("Calibration records", columns, rows, 200)


def _iter_adjustment_rows(subperiod: PublicResult) -> Iterator[tuple[str, ...]]:
    for adjustment in subperiod["details"].get("calibrations", ()):
        date_range = f"{adjustment['first']} to {adjustment['last']}"
        yield (
            f"{adjustment['dataset']}.{adjustment['column']}",
            date_range,
            adjustment["direction"],
            f"{adjustment['error_pct']:g}",
            format_fixed(adjustment.get("tco2e")),
        )
