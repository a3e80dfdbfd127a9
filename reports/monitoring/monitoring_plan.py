"""The monitoring procedures and instrument descriptions of project.toml, and the checklist of what it lacks."""

from collections import defaultdict
from collections.abc import Iterator

from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.monitoring import subperiod_grouping
from kilnledger.reports.result_access import get_subperiods
from kilnledger.validation.schemas.results.detail_tables import InstrumentUse
from kilnledger.validation.schemas.results.public_result import PublicResult
from kilnledger.validation.schemas.results.report_input import Report

_DESCRIPTION_LABELS = {
    "summary": "A summary of the project",
    "location": "Its location",
    "participants": "Its participants",
    "technology": "The technology",
    "implementation": "The status of implementation",
    "monitoring": "A description of the monitoring system",
    "deviations": "Deviations from the monitoring plan, or a statement that there are none",
}
_DATASET_LABELS = {
    "raw_material": "Raw material",
    "moisture": "Moisture",
    "charcoal": "Charcoal",
    "charcoal_moisture": "Charcoal moisture",
    "trucks": "Truck trips",
    "electricity": "Electricity",
    "fuel": "Fuel",
    "flare": "The flare log",
    "methane_samples": "Methane samples",
    "batches": "Kiln batches",
    "biomass": "Biomass",
}
_PROCEDURE_LABELS = {"method": "measuring method", "frequency": "frequency", "qa_qc": "QA/QC procedure"}
_INSTRUMENT_LABELS = {"type": "type", "serial_number": "serial number", "accuracy": "accuracy"}


def add_submission_checklist(document: ReportDocument, report: Report) -> None:
    """Add the list of what a monitoring report needs and project.toml does not give, unless it is empty."""
    rows = list(_iter_missing_items(report))
    if rows:
        document.add_heading("", "Checklist before submission")
        caption = "A monitoring report also gives these, and project.toml does not. They affect no figure"
        document.add_table(caption, ["*Missing", "*Where to add it"], rows)


def add_procedure_table(document: ReportDocument, report: Report) -> None:
    """Add the measuring method, frequency and QA/QC procedure of each monitored parameter that has any."""

    def iter_procedure_rows(subperiod: PublicResult) -> Iterator[tuple[str, ...]]:
        procedures = subperiod["about"].get("monitoring", {})
        for dataset, symbols in _list_symbols_by_dataset(subperiod).items():
            if dataset in procedures:
                texts = [procedures[dataset].get(key) or "–" for key in _PROCEDURE_LABELS]
                yield f"{_DATASET_LABELS[dataset]}: {', '.join(symbols)}", *texts

    subperiod_grouping.add_grouped_table(
        document,
        "How the parameters are monitored, as the project states it",
        ["*Parameters", "*Measuring method", "*Frequency", "*QA/QC procedure"],
        subperiod_grouping.group_by_subperiod(report, iter_procedure_rows),
    )


def add_instrument_descriptions(document: ReportDocument, report: Report) -> None:
    """Add the type, serial number and accuracy of each instrument that project.toml describes."""
    rows = []
    for instrument in report["about"].get("instruments", ()):
        measurand = _DATASET_LABELS[instrument["dataset"]]
        details = ", ".join(instrument[key] for key in ("column", "instrument_id") if key in instrument)
        if details:
            measurand += f" ({details})"
        rows.append((measurand, *(instrument.get(key) or "–" for key in _INSTRUMENT_LABELS)))
    columns = ["*Measures", "*Type", "Serial number", "Accuracy"]
    document.add_table("The instruments, as the project describes them", columns, rows)


def _list_symbols_by_dataset(subperiod: PublicResult) -> dict[str, list[str]]:
    """Return the symbols of the monitored parameters, by each dataset with rows that they come from."""
    symbols: dict[str, list[str]] = {}
    for figure in subperiod["figures"].values():
        for dataset in figure["rows"]:
            if dataset in _DATASET_LABELS and subperiod["lines"].get(dataset):
                symbols.setdefault(dataset, []).append(figure["symbol"])
    return symbols


def _iter_missing_items(report: Report) -> Iterator[tuple[str, str]]:
    about = report["about"]
    for key, label in _DESCRIPTION_LABELS.items():
        if not about["description"].get(key):
            yield label, f"description.{key}"
    if not about["registry"].get("reference"):
        yield "The project's reference in the registry", "registry.reference"
    yield from _iter_missing_procedures(report)
    yield from _iter_missing_instrument_details(report)


def _iter_missing_procedures(report: Report) -> Iterator[tuple[str, str]]:
    """Yield one row for each set of keys that some datasets' procedures lack."""
    datasets_by_keys: dict[tuple[str, ...], dict[str, None]] = defaultdict(dict)
    for subperiod in get_subperiods(report):
        for dataset in _list_symbols_by_dataset(subperiod):
            procedure = subperiod["about"].get("monitoring", {}).get(dataset, {})
            datasets_by_keys[tuple(key for key in _PROCEDURE_LABELS if not procedure.get(key))][dataset] = None
    for keys, datasets in datasets_by_keys.items():
        if keys:
            subjects = ", ".join(_DATASET_LABELS[dataset].lower() for dataset in datasets)
            tables = ", ".join(f"[monitoring.{dataset}]" for dataset in datasets)
            details = ", ".join(_PROCEDURE_LABELS[key] for key in keys)
            yield f"The {details} of {subjects}", f"{', '.join(keys)} in {tables}"


def _iter_missing_instrument_details(report: Report) -> Iterator[tuple[str, str]]:
    """Yield one row for each set of keys that some instruments' descriptions lack."""
    instruments_by_keys: dict[tuple[str, ...], dict[str, None]] = defaultdict(dict)
    for subperiod in get_subperiods(report):
        for use in subperiod["details"].get("instruments", ()):
            instrument = f"{use['dataset']}.{use['column']}"
            if use["instrument_id"]:
                instrument += f" ({use['instrument_id']})"
            instruments_by_keys[tuple(_list_missing_instrument_keys(report, use))][instrument] = None
    for keys, instruments in instruments_by_keys.items():
        if keys:
            details = ", ".join(_INSTRUMENT_LABELS[key] for key in keys)
            yield (
                f"The {details} of each instrument for {', '.join(instruments)}",
                f"{', '.join(keys)} in [[instruments]]",
            )


def _list_missing_instrument_keys(report: Report, use: InstrumentUse) -> list[str]:
    """Return the keys that no description of the instrument gives. A calibration record gives its accuracy."""
    given_keys = set()
    if use["has_record"]:
        given_keys.add("accuracy")
    for instrument in report["about"].get("instruments", ()):
        is_same_column = instrument["dataset"] == use["dataset"] and instrument.get("column") in (None, use["column"])
        is_same_id = use["instrument_id"] is None or instrument.get("instrument_id") in (None, use["instrument_id"])
        if is_same_column and is_same_id:
            given_keys.update(key for key, text in instrument.items() if text)
    return [key for key in _INSTRUMENT_LABELS if key not in given_keys]
