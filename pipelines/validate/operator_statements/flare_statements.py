"""Evaluates the operator's statements about flares and gas capture, under AMS-III.K."""

from collections.abc import Iterator

import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.ams_iii_k.flare import flare_devices, lifetimes
from kilnledger.pipelines.emissions.ams_iii_k.versions import DESTRUCTION_EFFICIENCY, CharcoalSubperiod
from kilnledger.pipelines.emissions.figures import evaluate_equation
from kilnledger.pipelines.storage.evidence.citation_resolver import cites_document
from kilnledger.pipelines.text import format_count
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
    override_setting,
    split_by_period,
)
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import Change, OverrideSetting

CharcoalContext = StatementContext[CharcoalCalculation]
MAX_OVERLAP_SHARE = 0.1
"""Standby flares overlap briefly at each changeover. An overlap above this share of on-time is anomalous."""
LONG_OVERLAP_H, LONG_OVERLAP_DAYS = 12, 3
"""So are this many hours, on each of this many days."""
EFFICIENT_DEVICE_TEXTS = {"enclosed": "the flare is enclosed", "burner": "the gas is used for energy"}


def evaluate_flare_kind(context: CharcoalContext) -> Iterator[OperatorStatement]:
    """Yield the impact of declaring an enclosed flare or a burner instead of an open flare."""
    calculation = context.calculation
    kinds = {
        subperiod.id: _list_device_kinds(calculation, subperiod) & EFFICIENT_DEVICE_TEXTS.keys()
        for subperiod in calculation.operating_subperiods
    }
    subperiods = calculation.operating_subperiods.filter_by(lambda subperiod: kinds[subperiod.id])
    logged = subperiods.filter_by(lambda subperiod: subperiod.id in calculation.fixed_inputs.devices.frame["part"])
    changes = [change for subperiod in logged for change in _declare_open_flares(calculation, subperiod)]
    impacts = context.compute_impacts(changes, logged)
    for subperiod in subperiods:
        settings = subperiod.settings
        configured = " and ".join(text for kind, text in EFFICIENT_DEVICE_TEXTS.items() if kind in kinds[subperiod.id])
        devices = [flare_devices.resolve_device_settings(settings, flare) for flare in ("", *settings.gas.flares)]
        sources = [*(device.flare_source for device in devices), settings.operation_evidence]
        justification = "; ".join(dict.fromkeys(filter(None, sources))) or None
        if subperiod.id not in impacts:
            impacts[subperiod.id] = _calculate_open_flare_emissions(calculation, subperiod)
        text = f"Instead of an open flare, {configured}"
        yield OperatorStatement(subperiod, text, impacts[subperiod.id], justification)


def _declare_open_flares(calculation: CharcoalCalculation, subperiod: CharcoalSubperiod) -> list[Change]:
    """Return the changes that make every device an open flare. A burner keeps the method by which it is counted."""
    metered = calculation.fixed_inputs.devices.frame.filter("by_flow", part=subperiod.id)["flare_id"]
    changes: list[Change] = []
    for key, device in flare_devices.list_device_tables(subperiod.settings).items():
        values = {"use": "flare", "flare": "open", "method": device.method}
        if device.use == "energy":
            values["method"] = "flow" if key[-1] in metered else "time"
        changes += [OverrideSetting(subperiod.year, (*key, name), value) for name, value in values.items()]
    return changes


def _calculate_open_flare_emissions(calculation: CharcoalCalculation, subperiod: CharcoalSubperiod) -> float:
    """Return equation 7 for an open flare that is always on. No setting describes a flare without a log."""
    result = calculation.result
    (emissions,) = evaluate_equation(
        [subperiod.id],
        "ams_iii_k/flare/by_time",
        gwp_ch4=result.plant.configured.gwp_ch4,
        methane_t=result.emissions.methane,
        on_fraction=subperiod.make_term("on_fraction", 1, "constant", "The flare is always on"),
        flare_efficiency=subperiod.make_constant_term("flare_efficiency", DESTRUCTION_EFFICIENCY["open"]),
    )
    return emissions[subperiod.id]


def evaluate_capture_efficiency(context: CharcoalContext) -> Iterator[OperatorStatement]:
    """Yield the impact of a capture efficiency above the default."""
    calculation, key = context.calculation, ("kilns", "capture_efficiency")
    configured = calculation.result.plant.capture_efficiency
    defaults = {}
    for subperiod in calculation.operating_subperiods:
        kinds = _list_device_kinds(calculation, subperiod)
        defaults[subperiod.id] = flare_devices.get_default_capture_efficiency(subperiod, kinds).value
    subperiods = calculation.operating_subperiods.filter_by(
        lambda subperiod: configured[subperiod.id] > defaults[subperiod.id]
    )
    impacts = context.compute_impacts(override_setting(subperiods, key, None), subperiods)
    for subperiod in subperiods:
        number, anomaly = subperiod.settings.kilns.capture_efficiency, None
        text = f"The capture efficiency is {number.value:g}, instead of the default of {defaults[subperiod.id]:g}"
        if not cites_document(number.source, calculation.inputs.files):
            replacement = (OverrideSetting(subperiod.year, key, None),)
            anomaly = context.make_key_anomaly("capture_efficiency_unsourced", text, subperiod, key, replacement)
        yield OperatorStatement(subperiod, text, impacts[subperiod.id], number.source, anomaly)


def evaluate_standby(context: CharcoalContext) -> Iterator[OperatorStatement]:
    """Yield the impact of the standby arrangement, with an anomaly if the flares often burn at once."""
    calculation, key = context.calculation, ("gas", "arrangement")
    standby_ids = calculation.fixed_inputs.devices.frame.filter("is_standby")["part"]
    subperiods = calculation.operating_subperiods.filter_by(lambda subperiod: subperiod.id in standby_ids)
    impacts = context.compute_impacts(override_setting(subperiods, key, "parallel"), subperiods)
    for members in split_by_period(subperiods):
        detail = _describe_excessive_overlap(members.select_rows(calculation.result.daily.shared_line).sort("date"))
        for subperiod in members:
            anomaly = None
            if detail:
                replacement = override_setting(members, key, "parallel")
                anomaly = context.make_key_anomaly("standby_contradicted", detail, subperiod, key, replacement)
            text = "The flares share one gas line (standby)"
            yield OperatorStatement(subperiod, text, impacts[subperiod.id], anomaly=anomaly)


def _describe_excessive_overlap(days: pl.DataFrame) -> str | None:
    """Describe the time in which standby flares burn together on `days`, if changeovers do not explain it."""
    overlap_days = days.filter(pl.col("both_on_h") > 0)
    hours = overlap_days["both_on_h"].sum()
    long_day_count = (overlap_days["both_on_h"] > LONG_OVERLAP_H).sum()
    if hours <= MAX_OVERLAP_SHARE * sum(days["plant_on_h"]) and long_day_count < LONG_OVERLAP_DAYS:
        return None
    return f"{hours:,.0f} hours on {format_count(overlap_days.height, 'day')}, the first on {overlap_days['date'][0]}"


def evaluate_service_dates(context: CharcoalContext) -> Iterator[OperatorStatement]:
    """Yield the impact of the flares' service dates, with an anomaly if there are readings outside them."""
    subperiods = context.calculation.operating_subperiods.filter_by(_list_partial_service_flares)
    changes: list[Change] = []
    for subperiod in subperiods:
        for flare in _list_partial_service_flares(subperiod):
            for edge in ("first_day", "last_day"):
                changes.append(OverrideSetting(subperiod.year, ("gas", "flares", flare, edge), None))
    impacts = context.compute_impacts(changes, subperiods)
    for subperiod in subperiods:
        texts = []
        for flare in _list_partial_service_flares(subperiod):
            device, text = subperiod.settings.gas.flares[flare], f"{flare} exists"
            if device.first_day:
                text += f" from {device.first_day}"
            if device.last_day:
                text += f" until {device.last_day}"
            texts.append(text)
        anomaly = _detect_out_of_service_readings(context, subperiod)
        yield OperatorStatement(subperiod, "; ".join(texts), impacts[subperiod.id], anomaly=anomaly)


def _list_device_kinds(calculation: CharcoalCalculation, subperiod: CharcoalSubperiod) -> set[str]:
    """Return the kinds of device that take the subperiod's gas: enclosed, open or burner."""
    logged = calculation.fixed_inputs.devices.frame.filter(part=subperiod.id)["flare_id"]
    flares = list(logged) or flare_devices.list_declared_flares(subperiod.settings, subperiod.date_range) or [""]
    devices = [flare_devices.resolve_device_settings(subperiod.settings, flare) for flare in flares]
    return set(filter(None, map(flare_devices.get_device_kind, devices)))


def _list_partial_service_flares(subperiod: CharcoalSubperiod) -> list[str]:
    """Return the flares that are not in service on every day of `subperiod`."""
    gas = subperiod.settings.gas
    return [
        flare
        for flare in gas.flares
        if lifetimes.clip_service_range(gas, flare, subperiod.date_range) != subperiod.date_range
    ]


def _detect_out_of_service_readings(context: CharcoalContext, subperiod: CharcoalSubperiod) -> Anomaly | None:
    """Return an anomaly for readings outside a flare's dates. Its replacement removes the contradicted date."""
    logged = context.calculation.result.daily.flare_days.filter(pl.col("readings") > 0, part=subperiod.id)
    details, changes = {}, []
    for flare in _list_partial_service_flares(subperiod):
        device = subperiod.settings.gas.flares[flare]
        lifetime = lifetimes.clip_service_range(subperiod.settings.gas, flare, subperiod.date_range)
        days = logged.filter(~pl.col("date").is_between(lifetime.start, lifetime.end), flare_id=flare)["date"]
        if days.is_empty():
            continue
        details[flare] = f"{flare} has readings on {format_count(days.len(), 'day')}, from {days[0]} to {days[-1]}"
        if device.first_day and days[0] < device.first_day:
            changes.append(OverrideSetting(subperiod.year, ("gas", "flares", flare, "first_day"), None))
        if device.last_day and days[-1] > device.last_day:
            changes.append(OverrideSetting(subperiod.year, ("gas", "flares", flare, "last_day"), None))
    if not details:
        return None
    key = ("gas", "flares", min(details))
    return context.make_key_anomaly("flare_outside_dates", "; ".join(details.values()), subperiod, key, tuple(changes))
