"""Resolves the flares and burners of each subperiod, and their settings."""

import datetime as dt
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TypedDict

import polars as pl

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.config.models.ams_iii_k import CharcoalSettings, DeviceSettings
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME
from kilnledger.pipelines.emissions import requirements
from kilnledger.pipelines.emissions.ams_iii_k import versions
from kilnledger.pipelines.emissions.ams_iii_k.flare import downtime, lifetimes
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_aggregation import FlareLogs, FlareLogSummary
from kilnledger.pipelines.emissions.ams_iii_k.versions import (
    VERSIONS,
    CharcoalSubperiod,
    CharcoalSubperiods,
    get_version,
)
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.common_terms import has_text
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.step_outputs import (
    ComparisonValues,
    Constant,
    StepOutput,
    StepOutputs,
    SubperiodFinding,
    Term,
)
from kilnledger.pipelines.text import format_count, quote_value
from kilnledger.validation.anomaly_model import Anomaly

DEVICE_SCHEMA = pl.Schema(
    dict.fromkeys(("part", "period"), pl.Int32)
    | dict.fromkeys(("flare_id", "timeline", "kind"), pl.String)
    | dict.fromkeys(("efficiency", "max_methane_kg_h"), pl.Float64)
    | dict.fromkeys(("by_flow", "by_time", "is_idle", "is_standby"), pl.Boolean)
    | dict.fromkeys(("first_day", "last_day"), pl.Date)
)


class DeviceRow(TypedDict):
    """One flare or burner in one subperiod."""

    part: int
    period: int
    flare_id: str
    timeline: str
    kind: str | None
    efficiency: float | None
    max_methane_kg_h: float | None
    by_flow: bool
    by_time: bool
    is_idle: bool
    is_standby: bool
    first_day: dt.date | None
    last_day: dt.date | None
    """The days on which missing readings are a data gap. Both are None if the subperiod has only stray readings."""


@dataclass(frozen=True)
class Devices:
    """The flares and burners of each subperiod, and its capture efficiency."""

    frame: pl.DataFrame
    """Has no rows for a subperiod that needs no log."""
    capture_efficiency: Term
    step_outputs: StepOutputs


def resolve_device_settings(settings: CharcoalSettings, flare: str) -> DeviceSettings:
    """Return the settings of `flare`, with [gas] supplying those it does not set."""
    declared = settings.gas.flares.get(flare, DeviceSettings())
    return DeviceSettings.model_construct(**{key: value or getattr(settings.gas, key) for key, value in declared})


def list_device_tables(settings: CharcoalSettings) -> dict[tuple[str, ...], DeviceSettings]:
    """Return the resolved settings of [gas] and of each declared flare, by the key of its table."""
    tables: dict[tuple[str, ...], DeviceSettings] = {("gas",): resolve_device_settings(settings, "")}
    for flare in settings.gas.flares:
        tables["gas", "flares", flare] = resolve_device_settings(settings, flare)
    return tables


def get_device_kind(device: DeviceSettings) -> str | None:
    """Return "burner", "enclosed" or "open", or None if it is not configured."""
    return "burner" if device.use == "energy" else device.flare


def list_declared_flares(settings: CharcoalSettings, date_range: DateRange) -> list[str]:
    """Return the declared flares and burners that must cover some day of `date_range`."""
    return list(lifetimes.assign_coverage_ranges(settings.gas, settings.gas.flares, date_range))


def requires_flare_log(settings: CharcoalSettings, date_range: DateRange) -> bool:
    """Return whether a log is required. Only version 05 is exempt, and only if a burner takes the gas every day."""
    flares = list_declared_flares(settings, date_range) or [""]
    if VERSIONS[settings.version].meters_methane:
        return True
    if any(resolve_device_settings(settings, flare).use != "energy" for flare in flares):
        return True
    return lifetimes.count_days_without_device(settings.gas, flares, date_range) > 0


def get_default_capture_efficiency(subperiod: CharcoalSubperiod, kinds: Collection[str | None]) -> Constant:
    """Return the default capture efficiency, which depends on the flare kind under versions 02 and 04."""
    if get_version(subperiod).meters_methane and "open" in kinds:
        return versions.OPEN_FLARE_CAPTURE_EFFICIENCY
    return versions.DEFAULT_CAPTURE_EFFICIENCY


def resolve_capture_efficiency(subperiod: CharcoalSubperiod, kinds: Collection[str | None]) -> tuple[Term, StepOutputs]:
    """Return the configured or default capture efficiency, with its step outputs."""
    configured = subperiod.settings.kilns.capture_efficiency
    default = get_default_capture_efficiency(subperiod, kinds)
    term = subperiod.make_configured_term("capture_efficiency", configured, "kilns.capture_efficiency", default)
    if not configured and default != versions.DEFAULT_CAPTURE_EFFICIENCY:
        return term, (term, subperiod.cite_interpretation("open_flare"))
    return term, (term,)


def resolve_devices(
    subperiods: CharcoalSubperiods, logs: FlareLogs, slots: pl.DataFrame, tables: Tables, inputs: IngestResult
) -> Devices:
    """Return the devices of each subperiod, from its settings and `logs`."""
    rows, efficiency = [], Term()
    step_outputs: list[StepOutput] = []
    for subperiod in subperiods:
        settings = subperiod.settings
        log_summaries = _select_period_logs(subperiod, subperiods, logs)
        known_flares = sorted({*(log.flare_id for log in log_summaries), *settings.gas.flares})
        coverage_ranges = lifetimes.assign_coverage_ranges(settings.gas, known_flares, subperiod.date_range)
        flares = sorted(
            {*coverage_ranges, *(log.flare_id for log in log_summaries if log.subperiod_id == subperiod.id)}
        )
        log_summaries = [log for log in log_summaries if log.flare_id in flares] or _keep_logs_if_required(
            subperiod, log_summaries
        )
        devices = [resolve_device_settings(settings, flare) for flare in flares or [""]]
        captured, device_outputs = resolve_capture_efficiency(
            subperiod, [get_device_kind(device) for device in devices]
        )
        efficiency = efficiency.with_fallback(captured)
        step_outputs += [*device_outputs, *_report_unused_settings(subperiod, tables["methane_samples"])]
        if subperiod.is_idle and not log_summaries:
            continue
        if any(device.use is None for device in devices):
            step_outputs.append(subperiod.report_missing_parameter("gas.use", ', which is "flare" or "energy"'))
        if not log_summaries:
            step_outputs += _check_missing_log(subperiod, inputs)
            continue
        flares_without_capacity = []
        for flare in flares:
            flare_summaries = [log for log in log_summaries if log.flare_id == flare]
            row, device_outputs = _build_device_row(
                subperiod, flare, coverage_ranges.get(flare), flare_summaries, slots
            )
            rows.append(row)
            step_outputs += device_outputs
            if row["by_flow"] and not row["max_methane_kg_h"] and not subperiod.is_idle:
                flares_without_capacity.append(flare)
        step_outputs += [
            *_report_unknown_flares(subperiod, known_flares, tables),
            ComparisonValues(
                subperiod.id, instruments=tuple(sorted({f"flare {log.flare_id}" for log in log_summaries}))
            ),
            subperiod.record_checks("capacity_missing"),
        ]
        if flares_without_capacity:
            detail = ", ".join(flares_without_capacity)
            context = {"flare_ids": list(flares_without_capacity)}
            step_outputs.append(subperiod.report_anomaly(Anomaly("capacity_missing", detail, context=context)))
        if any(device.first_day or device.last_day for device in settings.gas.flares.values()):
            step_outputs.append(subperiod.cite_interpretation("flare_dates"))
    return Devices(pl.DataFrame(rows, DEVICE_SCHEMA), efficiency, tuple(step_outputs))


def _keep_logs_if_required(subperiod: CharcoalSubperiod, log_summaries: list[FlareLogSummary]) -> list[FlareLogSummary]:
    """Return the period's logs if `subperiod` requires one.

    Without readings it is then all gap, rather than blocked.
    """
    if requires_flare_log(subperiod.settings, subperiod.date_range):
        return log_summaries
    return []


def _check_missing_log(subperiod: CharcoalSubperiod, inputs: IngestResult) -> Iterator[StepOutput]:
    if not requires_flare_log(subperiod.settings, subperiod.date_range):
        yield subperiod.record_checks("operation_evidence_missing")
        if not has_text(subperiod.settings.operation_evidence):
            yield subperiod.report_anomaly(Anomaly("operation_evidence_missing"))
    elif subperiod.settings.gas.use or any(device.use for device in subperiod.settings.gas.flares.values()):
        yield from requirements.report_missing_dataset(subperiod, inputs.rows, "flare")


def _select_period_logs(
    subperiod: CharcoalSubperiod, subperiods: CharcoalSubperiods, logs: FlareLogs
) -> list[FlareLogSummary]:
    """Return the period's logs. A flare logged in any of it has a data gap in the rest, unless [gas] changes."""
    gas_by_subperiod = {other.id: other.settings.gas for other in subperiods if other.period == subperiod.period}
    log_summaries = [log for log in logs.flares if log.subperiod_id in gas_by_subperiod]
    return [
        log for log in log_summaries if gas_by_subperiod[log.subperiod_id] == subperiod.settings.gas
    ] or _keep_logs_if_required(subperiod, log_summaries)


def _build_device_row(
    subperiod: CharcoalSubperiod,
    flare: str,
    coverage_range: DateRange | None,
    log_summaries: list[FlareLogSummary],
    slots: pl.DataFrame,
) -> tuple[DeviceRow, StepOutputs]:
    settings = subperiod.settings
    version = get_version(subperiod)
    name = f"flares.{flare}"
    device = resolve_device_settings(settings, flare)
    kind = get_device_kind(device)
    efficiency = None
    by_flow = version.meters_methane
    step_outputs: list[StepOutput] = []
    if kind is None and device.use and not (version.meters_methane and settings.kilns.capture_efficiency):
        step_outputs.append(subperiod.report_missing_parameter("gas.flare", ', which is "enclosed" or "open"'))
    if not version.meters_methane:
        by_flow = device.method == "flow"
        if kind == "burner":
            # Beside metered flares a metered burner joins equation 6. Otherwise it counts as a timed flare.
            by_flow = by_flow and settings.gas.use == "flare" and any(log.survey.max_flows for log in log_summaries)
            step_outputs.append(subperiod.cite_interpretation("burner"))
        elif device.method is None:
            step_outputs.append(
                subperiod.report_missing_parameter("gas.method", ', which is "flow" or "time" (paragraph 15)')
            )
        if kind:
            efficiency = versions.DESTRUCTION_EFFICIENCY[kind].value
            step_outputs.append(
                subperiod.make_constant_term(f"{name}.efficiency", versions.DESTRUCTION_EFFICIENCY[kind])
            )
    rated_capacity = device.max_methane_kg_h if by_flow else None
    if rated_capacity:
        step_outputs.append(
            subperiod.make_configured_term(f"{name}.max_methane_kg_h", rated_capacity, "gas.max_methane_kg_h")
        )
    interval = subperiod.make_configured_term(
        f"{name}.max_interval_minutes",
        device.max_interval_minutes,
        "gas.max_interval_minutes",
        versions.DEFAULT_INTERVAL_MIN,
    )
    step_outputs += [interval, *_describe_logs(subperiod, log_summaries, by_flow)]
    if interval[subperiod.id] > (version.max_interval_min or math.inf):
        message = (
            f"gas.max_interval_minutes is {interval[subperiod.id]:g}, but version {settings.version} needs a "
            "reading at least every 5 minutes. Remove the key for this year."
        )
        step_outputs.append(subperiod.make_finding("block", "config_invalid", message, PROJECT_FILE_NAME))
    row: DeviceRow = {
        "part": subperiod.id,
        "period": subperiod.period_id,
        "flare_id": flare,
        "timeline": downtime.get_timeline_name(flare, slots),
        "kind": kind,
        "efficiency": efficiency,
        "max_methane_kg_h": rated_capacity.value if rated_capacity else None,
        "by_flow": by_flow,
        "by_time": version.meters_methane or not by_flow,
        "is_idle": subperiod.is_idle,
        "is_standby": settings.gas.arrangement == "standby",
        "first_day": coverage_range.start if coverage_range else None,
        "last_day": coverage_range.end if coverage_range else None,
    }
    return row, tuple(step_outputs)


def _describe_logs(
    subperiod: CharcoalSubperiod, log_summaries: list[FlareLogSummary], by_flow: bool
) -> Iterator[StepOutput]:
    if log_summaries and by_flow and not (subperiod.is_idle or any(log.is_metered for log in log_summaries)):
        requirement = '(or, unmetered, gas.method = "time")'
        if get_version(subperiod).meters_methane:
            requirement = "or two or more methane_samples"
        message = (
            f"No reading of {log_summaries[0].flare_id} gives its methane flow. The log needs flow_nm3_h, or "
            f"flow_m3_h with gas_temperature_c and gas_pressure_kpa; and ch4_pct {requirement}."
        )
        yield subperiod.make_finding(
            "block",
            "methane_unmetered",
            message,
            log_summaries[0].lines[0]["file"],
            context={"flare_id": log_summaries[0].flare_id},
        )
    for log in log_summaries:
        if log.subperiod_id != subperiod.id:
            continue
        yield subperiod.make_detail_table("flare_lines", log.lines)
        if log.survey.separate_loggers:
            yield subperiod.cite_interpretation("separate_loggers")
        if any(lowest < 0 for lowest in log.survey.min_flows.values()):
            yield subperiod.cite_interpretation("meter_at_rest")
        flow = log.reversed_flow
        if flow:
            file, line = flow["at"]
            message = (
                f"{file} line {line}: {flow['column']} is {flow['value']:g}, which is too far below zero for a meter "
                f"at rest ({format_count(flow['rows'], 'such row')}). "
                "Each such row takes the methane flow of a data gap."
            )
            yield subperiod.make_finding("note", "reading_unreadable", message, file, line)


def _report_unused_settings(subperiod: CharcoalSubperiod, samples: pl.DataFrame) -> Iterator[SubperiodFinding]:
    meters_methane = get_version(subperiod).meters_methane
    if meters_methane and subperiod.settings.gas.method:
        yield subperiod.make_finding(
            "note",
            "setting_unused",
            f"gas.method is for version 05, and version {subperiod.settings.version} does not use it.",
        )
    if not meters_methane and subperiod.id in samples["part"]:
        yield subperiod.make_finding(
            "note", "setting_unused", "Version 05 needs a continuous analyser, so methane_samples is not used."
        )


def _report_unknown_flares(
    subperiod: CharcoalSubperiod, flares: list[str], tables: Tables
) -> Iterator[SubperiodFinding]:
    known_keys = {"", *map(downtime.normalize_flare_id, flares)}
    for rows in (
        downtime.select_overlapping_downtime(subperiod, tables["downtime"]),
        tables["methane_samples"].filter(part=subperiod.id),
    ):
        unknown_rows = (
            row for row in rows.iter_rows(named=True) if downtime.normalize_flare_id(row["flare_id"]) not in known_keys
        )
        row = next(unknown_rows, None)
        if row:
            file, line = row["source_file"], row["source_line"]
            message = (
                f"{file} line {line}: there is no flare {quote_value(row['flare_id'])} this year, "
                f"so the row is not used. Use one of {', '.join(flares)}."
            )
            yield subperiod.make_finding(
                "review", "flare_unknown", message, file, line, context={"flare_id": row["flare_id"]}
            )
