"""Upgrades the metrics in a result that an earlier release stored, until its project is run again.

Before format 4, every anomaly was stored as a metric, and became a finding only when it was published.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from kilnledger.pipelines.storage import period_results
from kilnledger.pipelines.storage.period_results import PeriodResult
from kilnledger.validation import anomaly_model, metric_model
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.check_registry import list_metric_names
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.metric_model import Metric

FIRST_FORMAT_WITH_ANOMALIES = 4
FLAG_CODES = {
    "has_required_leakage": "leakage_missing",
    "has_operation_evidence": "operation_evidence_missing",
    "has_charcoal_moisture": "charcoal_moisture_missing",
    "has_baseline_evidence": "baseline_evidence_missing",
}
"""The finding code of each retired metric that failed at 0."""
COUNT_CODES = {
    "electricity_silent_days": "months_without_electricity",
    "days_without_electricity": "days_without_electricity",
    "fuel_silent_days": "months_without_fuel",
    "trucks_silent_days": "months_without_trucks",
    "charcoal_silent_days": "months_without_charcoal",
    "moisture_silent_days": "months_without_moisture",
    "days_without_instrument": "instrument_lost",
    "series_of_zeros": "series_zero",
    "days_of_low_electricity": "electricity_low_in_month",
    "days_of_low_fuel": "fuel_low",
    "days_of_low_methane": "methane_low_for_days",
    "days_of_low_methane_content": "methane_samples_low",
    "days_of_high_flame": "flame_high",
    "days_of_low_yield": "yield_low",
    "days_of_high_loads": "loads_high",
    "days_of_low_moisture": "moisture_low",
    "days_of_short_trips": "distances_short",
    "days_unlike_earlier": "intensity_changed",
    "days_that_earn_less": "departure_lowers_reductions",
    "light_tares": "tare_low",
    "trips_of_no_length": "trips_without_distance",
    "hot_without_flow_h": "hot_without_flow",
    "register_resets": "register_reset",
    "flares_without_capacity": "capacity_missing",
    "other_material_rows": "feedstock_changed",
    "units_unmatched": "scrapping_mismatch",
    "declarations_missing": "declaration_missing",
    "unnamed_material_rows": "material_missing",
    "excess_tco2e": "cap_exceeded",
    "version_reverted": "version_reverted",
    "shared_files": "file_shared",
    "shared_tickets": "tickets_shared",
    "shared_masses": "masses_shared",
    "shared_reference": "reference_shared",
    "days_before_registration": "credited_before_registration",
    "days_uncalibrated": "calibration_overdue",
    "repeated_masses": "masses_repeated",
    "repeated_values": "values_repeated",
    "totals_among_rows": "total_among_rows",
    "days_in_two_files": "files_overlap",
    "days_in_two_logs": "logs_overlap",
    "values_held": "value_held",
    "flatline_h": "sensor_flatline",
    "steady_h": "thermocouple_stuck",
    "values_at_the_top": "values_at_the_top",
    "values_on_a_line": "values_on_a_line",
    "values_counting": "counter_as_rate",
    "days_repeated": "day_repeated",
    "corrections_that_gain": "corrections_raise_reductions",
    "left_out_rows_that_cost": "rows_left_out",
    "statuses_switched_off": "status_switched_off",
    "capture_without_source": "capture_efficiency_unsourced",
    "gwp_without_source": "gwp_unsourced",
    "unsourced_overrides": "fixed_value_overridden",
    "weighings_while_idle": "weighing_in_idle_year",
    "production_while_idle": "production_in_idle_year",
    "flares_outside_dates": "flare_outside_dates",
    "standby_burning_together": "standby_contradicted",
    "downtime_for_a_failure": "downtime_for_flare_failure",
    "downtime_with_charges": "downtime_while_charging",
    "downtime_with_charcoal": "downtime_production",
    "downtime_with_gas": "downtime_gas",
    "downtime_with_heat": "downtime_hot",
    "daily_downtime_with_heat_or_gas": "daily_stop_contradicted",
}
"""The finding code of each retired metric that failed above 0."""
_MISSING_DETAIL = "run the project again for the details"


def upgrade_result(subperiod: PeriodResult, period_reduction_tco2e: float | None) -> PeriodResult:
    """Return `subperiod` with each retired metric converted to a check outcome and, if it failed, a finding."""
    if subperiod["format"] >= FIRST_FORMAT_WITH_ANOMALIES:
        return subperiod
    metrics = [_load_metric(fields, period_reduction_tco2e) for fields in _list_stored_metrics(subperiod)]
    retired_codes = FLAG_CODES | COUNT_CODES
    performed_codes = [retired_codes[metric.name] for metric in metrics if metric.name in retired_codes]
    anomalies = [_to_anomaly(retired_codes[metric.name], metric) for metric in metrics if _is_failed(metric)]
    findings = anomaly_model.build_findings(anomalies)
    if subperiod["measures"]:
        message = (
            "An earlier release of kilnledger calculated these figures, so not all of today's checks were made. "
            f"Run `kilnledger run --project {subperiod['project_id']}`."
        )
        findings.append(Finding("note", "checks_outdated", message))
    upgraded = subperiod.copy()
    upgraded["findings"] = period_results.serialize_findings(findings, subperiod["findings"])
    upgraded["checks"] = anomaly_model.build_check_outcomes(performed_codes, anomalies)
    upgraded["measured"] = metric_model.serialize_metrics(
        metric for metric in metrics if metric.name in list_metric_names()
    )
    return upgraded


def _list_stored_metrics(subperiod: PeriodResult) -> Iterator[Mapping[str, Any]]:
    """Yield the stored metrics. A result older than format 3 has only the flat `measures`."""
    if "measured" in subperiod:
        yield from subperiod["measured"]
        return
    flattened: Mapping[str, Any] = subperiod["measures"]
    for name in (*list_metric_names(), *FLAG_CODES, *COUNT_CODES):
        instances = flattened.get(name)
        if not isinstance(instances, list):
            siblings = {key: flattened.get(f"{name}_{key}") for key in metric_model.SIBLING_KEYS}
            instances = [{"value": instances, **siblings}]
        for instance in instances:
            file, line = instance.get("at") or (None, None)
            if instance["value"] is not None:
                yield {**instance, "name": name, "file": file, "line": line and int(line)}


def _load_metric(fields: Any, period_reduction_tco2e: float | None) -> Metric:
    """Deserialize `fields`. A `share` was an impact as a fraction of the monitoring period's ER."""
    metric = metric_model.deserialize_metric(fields)
    if fields.get("share") is None or period_reduction_tco2e is None:
        return metric
    return dataclasses.replace(metric, tonnes=fields["share"] * abs(period_reduction_tco2e))


def _is_failed(metric: Metric) -> bool:
    if metric.name in FLAG_CODES:
        return not metric.value
    return metric.name in COUNT_CODES and bool(metric.value)


def _to_anomaly(code: str, metric: Metric) -> Anomaly:
    return Anomaly(
        code,
        metric.detail or _MISSING_DETAIL,
        metric.file,
        metric.line,
        value=metric.value,
        chart=metric.chart,
        impact_tco2e=metric.tonnes,
    )
