"""Metrics for the applicability conditions of AMS-III.K."""

from collections.abc import Iterator, Mapping

import polars as pl

from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME
from kilnledger.pipelines.emissions import requirements
from kilnledger.pipelines.emissions.ams_iii_k import versions
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.common_terms import has_text
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.step_outputs import StepOutput, SubperiodFinding
from kilnledger.pipelines.ingest.columns.vocabulary import normalize_category
from kilnledger.pipelines.ingest.stage import IngestedRows
from kilnledger.pipelines.text import format_truncated_list, normalize_name, quote_value
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.frames import collect_distinct, drop_null_rows, filter_equal

OPTIONAL_DATASETS = ("charcoal", "trucks", "electricity", "fuel")


def measure_applicability(subperiods: CharcoalSubperiods, tables: Tables, inputs: IngestResult) -> Iterator[StepOutput]:
    """Yield the findings and metrics on required datasets, leakage, declarations, feedstock and regulation."""
    periods = {
        name: collect_distinct(tables[name]["period"]) for name in ("raw_material", "moisture", *OPTIONAL_DATASETS)
    }
    with_moisture = collect_distinct(drop_null_rows(tables["charcoal"], "moisture_wet_basis_pct")["period"])
    with_moisture.update(collect_distinct(tables["charcoal_moisture"]["period"]))
    for subperiod in subperiods:
        yield from _check_required_datasets(subperiod, periods, inputs)
        yield from _measure_leakage(subperiod)
        missing = [key for key in versions.DECLARATIONS if not has_text(subperiod.settings.declarations.get(key))]
        yield subperiod.record_checks("declaration_missing")
        if missing:
            yield subperiod.report_anomaly(
                Anomaly("declaration_missing", ", ".join(missing), context={"declarations": missing})
            )
        if subperiod.is_idle:
            continue
        yield from _measure_feedstock(subperiod, filter_equal(tables["raw_material"], part=subperiod.id), inputs.rows)
        yield from _check_regulation(subperiod)
        if subperiod.period_id in periods["charcoal"]:
            yield subperiod.record_checks("charcoal_moisture_missing")
            if subperiod.period_id not in with_moisture:
                yield subperiod.report_anomaly(Anomaly("charcoal_moisture_missing"))


def _check_required_datasets(
    subperiod: CharcoalSubperiod, periods: Mapping[str, set[int]], inputs: IngestResult
) -> Iterator[SubperiodFinding]:
    for name, period_ids in periods.items():
        is_unused, has_rows = name in subperiod.settings.not_used, subperiod.period_id in period_ids
        if not (is_unused or has_rows or subperiod.is_idle):
            yield from requirements.report_missing_dataset(
                subperiod, inputs.rows, name, optional=name in OPTIONAL_DATASETS
            )
        elif is_unused and has_rows:
            message = (
                f"project.toml lists {name} under not_used, but the exports have {name} records for these days. "
                f"The records are counted. Remove {name} from not_used."
            )
            yield subperiod.make_finding(
                "review", "unused_dataset_sent", message, PROJECT_FILE_NAME, context={"dataset": name}
            )


def _measure_feedstock(
    subperiod: CharcoalSubperiod, weighings: pl.DataFrame, exports: IngestedRows
) -> Iterator[StepOutput]:
    if not subperiod.settings.feedstock:
        yield subperiod.report_missing_parameter("feedstock", ", the biomass that the baseline kilns used")
        return
    allowed = {normalize_name(normalize_category("material", name)) for name in subperiod.settings.feedstock}
    other_materials = sorted(
        name for name in collect_distinct(weighings["material"]) if normalize_name(name) not in allowed
    )
    original_names = format_truncated_list(
        quote_value(exports.get_original_spelling("material", name)) for name in other_materials
    )
    feedstock_names = format_truncated_list(map(quote_value, subperiod.settings.feedstock))
    other_weighings = weighings.filter(pl.col("material").is_in(other_materials))
    yield from _report_weighings(
        subperiod,
        "feedstock_changed",
        other_weighings,
        f"{original_names}, where feedstock lists only {feedstock_names}",
    )
    yield from _report_weighings(
        subperiod, "material_missing", weighings.filter(pl.col("material").is_null()), "no material"
    )


def _report_weighings(
    subperiod: CharcoalSubperiod, code: str, weighings: pl.DataFrame, material: str
) -> Iterator[StepOutput]:
    """Yield the check `code` and, if there are any `weighings`, an anomaly located at the first."""
    yield subperiod.record_checks(code)
    if weighings.is_empty():
        return
    file, line = weighings.select("source_file", "source_line").sort(pl.all()).row(0)
    location = f"{file} line {line}"
    if weighings.height > 1:
        location += f" (the first of {weighings.height:,} such rows)"
    yield subperiod.report_anomaly(Anomaly(code, f"{location} names {material}", file, line, value=weighings.height))


def _check_regulation(subperiod: CharcoalSubperiod) -> Iterator[StepOutput]:
    settings = subperiod.settings
    if settings.regulation is None:
        yield subperiod.report_missing_parameter("regulation", ', which is "none" or "not_enforced" (paragraph 2)')
    elif settings.regulation == "not_enforced":
        explanation = ", which a regulation that is not enforced needs"
        if not settings.baseline.legal_methane_t_per_t:
            yield subperiod.report_missing_parameter("baseline.legal_methane_t_per_t", explanation)
        if settings.compliance_fraction:
            yield subperiod.make_metric("compliance_fraction", settings.compliance_fraction.value)
        else:
            yield subperiod.report_missing_parameter(f"years.{subperiod.year}.compliance_fraction", explanation)


def _measure_leakage(subperiod: CharcoalSubperiod) -> Iterator[StepOutput]:
    settings, programme = subperiod.settings, subperiod.settings.programme
    reason = "Equipment was transferred" if settings.equipment_transferred else None
    if programme and programme.units_installed and programme.units_scrapped:
        installed, scrapped = programme.units_installed.value, programme.units_scrapped.value
        detail = f"programme.units_installed is {installed:g} and programme.units_scrapped is {scrapped:g}"
        yield subperiod.record_checks("scrapping_mismatch")
        if installed != scrapped:
            yield subperiod.report_anomaly(Anomaly("scrapping_mismatch", detail, value=abs(installed - scrapped)))
        if scrapped < installed and not reason:
            reason = "Fewer units were scrapped than installed"
    elif programme:
        yield subperiod.report_missing_parameter(
            f"programme.units_installed or programme.units_scrapped for {subperiod.year}",
            keys=["programme.units_installed", "programme.units_scrapped"],
        )
    if reason:
        detail = f"{reason}, but [years.{subperiod.year}] has no leakage_tco2e"
        yield subperiod.record_checks("leakage_missing")
        if not settings.leakage_tco2e:
            yield subperiod.report_anomaly(Anomaly("leakage_missing", detail))
