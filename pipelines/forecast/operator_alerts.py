"""Alerts: conditions that an operator should act on. The dashboard, notifications and `status` all use them."""

import dataclasses
import datetime as dt
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from kilnledger.pipelines.credits.period_states import IssuablePeriod, PortfolioView
from kilnledger.pipelines.credits.published_view import PublishedPeriod
from kilnledger.pipelines.ledger.acceptances import find_acceptance
from kilnledger.pipelines.ledger.balances import build_debt_unknown_finding
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, sum_entry_quantity
from kilnledger.pipelines.storage.period_results import StoredFinding, is_open_review
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.result_summaries import ResultSummary
from kilnledger.pipelines.storage.year_to_date_schema import (
    RECENT_WINDOW_DAYS,
    NextCalibration,
    YearToDate,
    describe_unweighed_year,
)
from kilnledger.pipelines.text import format_count, format_truncated_list
from kilnledger.validation.alert_thresholds import (
    CALIBRATION_NOTICE_DAYS,
    CUTOFF_DATASETS,
    RECENT_LOSS_THRESHOLD_PCT,
    STALE_DAYS,
)

AlertKind = Literal[
    "ledger",
    "blocked",
    "review",
    "restated",
    "rejected",
    "debt",
    "at_risk",
    "claimable",
    "flare",
    "stale",
    "calibration",
    "unweighed",
    "ready",
]
_INSTRUMENT_NAMES = {
    "raw_material": "The scale for raw material",
    "biomass": "The scale for biomass",
    "charcoal": "The scale for charcoal",
    "moisture": "The instrument for moisture samples",
    "charcoal_moisture": "The instrument for the charcoal's moisture samples",
    "electricity": "The electricity meter",
    "fuel": "The fuel meter",
    "methane_samples": "The analyser for methane samples",
    "batches": "The instrument for kiln batches",
    "trucks": "The scale for truck loads",
    "trucks.distance_km": "The trucks' odometer",
    "charcoal.moisture_wet_basis_pct": "The moisture meter for charcoal",
    "flare": "The flare's flow meter",
    "flare.temperature_c": "The flare's thermocouple",
    "flare.ch4_pct": "The flare's methane analyser",
    "flare.gas_temperature_c": "The flare's gas thermometer",
    "flare.gas_pressure_kpa": "The flare's gas pressure gauge",
}
"""Display names by dataset, or by `dataset.column` where a column has its own instrument."""


@dataclass(frozen=True)
class Alert:
    """One condition that needs the operator's attention."""

    kind: AlertKind
    project_id: str
    """Empty for the ledger audit, which concerns the whole portfolio."""
    key: str | None
    """The year or period concerned."""
    subject: str
    """Distinguishes alerts with the same kind, project and key. Stable while the condition lasts."""
    text: str
    impact_tco2e: float | None = None
    escalation_level: int = 0
    """The alert is sent again when this increases."""
    findings: Sequence[StoredFinding] = ()
    """The findings behind a `blocked` or `review` alert."""
    withheld_credits: int = 0
    """For a `review` alert, what all open findings of the year or period withhold together."""
    is_restatement: bool = False
    """Whether the alert is about the current files of a claimed period, which its restatement shows."""

    @property
    def blocking_codes(self) -> list[str]:
        """The codes of the blocking findings."""
        return sorted({finding["code"] for finding in _filter_blocking(self.findings)})


@dataclass(frozen=True)
class LedgerEvent:
    """A ledger entry described for a notification."""

    entry_hash: str
    project_id: str
    key: str
    kind: Literal["issuance", "withdrawal", "record"]
    text: str
    entered_on: str
    """For a registry record, the date of the registry's decision."""


def collect_alerts(state: State, today: dt.date) -> list[Alert]:
    """Return all alerts in descending order of impact.

    A failed audit, or a block of unknown impact, sorts first.
    """
    view = PortfolioView.from_state(state)
    alerts = [
        *_iter_audit_alerts(state),
        *_iter_finding_alerts(state, view),
        *_iter_claim_alerts(view),
        *_iter_balance_alerts(state, view),
        *_iter_flare_alerts(state, view.years),
        *iter_date_alerts(state, today),
    ]
    for issuable in view.issuable_periods:
        if view.derive_state(issuable.published)["name"] == "ready":
            alerts.append(_build_ready_alert(issuable))

    def get_sort_impact(alert: Alert) -> float:
        if alert.impact_tco2e is None and alert.kind in ("ledger", "blocked"):
            return math.inf
        return alert.impact_tco2e or 0

    return sorted(alerts, key=get_sort_impact, reverse=True)


def iter_date_alerts(state: State, today: dt.date) -> Iterator[Alert]:
    """Yield the alerts that elapsed time alone can raise. Their text does not depend on `today`."""
    for project_id, year_to_date in state.years_so_far.items():
        for dataset in find_stale_datasets(year_to_date, today):
            last_day = year_to_date["latest"][dataset]
            text = f"The {dataset.replace('_', ' ')} records stop on {last_day}. Send the later ones."
            yield Alert("stale", project_id, None, dataset, text)
        for calibration in find_due_calibrations(year_to_date, today):
            yield _build_calibration_alert(project_id, calibration, today)
        for year in year_to_date.get("unweighed", ()):
            if year["last_day"] < str(today) and str(year["year"]) not in state.heads.get(project_id, {}):
                yield Alert("unweighed", project_id, None, str(year["year"]), describe_unweighed_year(year))


def _build_calibration_alert(project_id: str, calibration: NextCalibration, today: dt.date) -> Alert:
    verb, escalation_level = "is", 0
    if calibration["due"] < str(today):
        verb, escalation_level = "was", 1
    text = f"{describe_instrument(calibration)} {verb} due for calibration on {calibration['due']}."
    instrument = f"{calibration['dataset']}.{calibration['column']}"
    if calibration["instrument_id"]:
        instrument += f" of {calibration['instrument_id']}"
    subject = f"{instrument} {calibration['due']}"
    return Alert("calibration", project_id, None, subject, text, escalation_level=escalation_level)


def find_stale_datasets(year_to_date: YearToDate, today: dt.date) -> list[str]:
    """Return the datasets with no recent data. None is expected in an idle year or after the crediting period."""
    if _has_crediting_ended(year_to_date, today):
        return []
    last_idle_day = max(
        (last_day for first_day, last_day in year_to_date["idle"] if first_day <= str(today)), default=""
    )
    cutoff_day = str(today - dt.timedelta(STALE_DAYS))
    return [
        name
        for name, last_day in year_to_date["latest"].items()
        if name in CUTOFF_DATASETS and max(last_day, last_idle_day) < cutoff_day
    ]


def find_due_calibrations(year_to_date: YearToDate, today: dt.date) -> list[NextCalibration]:
    """Return the calibrations that are overdue, or due within the notice period and the crediting period."""
    if _has_crediting_ended(year_to_date, today):
        return []
    cutoff_day = min(str(today + dt.timedelta(CALIBRATION_NOTICE_DAYS)), year_to_date["about"]["crediting_end"])
    return [calibration for calibration in year_to_date["calibrations"] if calibration["due"] <= cutoff_day]


def describe_instrument(calibration: NextCalibration) -> str:
    """Return the display name of the instrument of `calibration`, capitalized to start a sentence."""
    dataset, column, instrument_id = calibration["dataset"], calibration["column"], calibration["instrument_id"]
    display_name = (
        _INSTRUMENT_NAMES.get(f"{dataset}.{column}")
        or _INSTRUMENT_NAMES.get(dataset)
        or f"The instrument for {dataset}"
    )
    return f"{display_name} ({instrument_id})" if instrument_id else display_name


def list_ledger_events(state: State) -> list[LedgerEvent]:
    """Return a description of each ledger entry, oldest first."""
    by_hash = {entry["hash"]: entry for entry in state.entries}
    return [
        LedgerEvent(
            entry["hash"],
            entry["project_id"],
            entry["key"],
            entry["kind"],
            _describe_entry(entry, by_hash.get(entry["replaces"] or "")),
            entry["issued_on"],
        )
        for entry in state.entries
    ]


def collect_blocking_messages(state: State) -> dict[str, list[str]]:
    """Return the messages of the current blocking findings, by project."""
    messages_by_project = {}
    for project_id in sorted({*state.heads, *state.problems}):
        messages = [finding["message"] for finding in _filter_blocking(state.problems.get(project_id, ()))]
        for year, head in state.heads.get(project_id, {}).items():
            for finding in _filter_blocking(head["summary"]["attention"]):
                messages.append(f"{year} [{finding['code']}] {finding['message']}")
        if messages:
            messages_by_project[project_id] = messages
    return messages_by_project


def _describe_entry(entry: LedgerEntry, replaced: LedgerEntry | None) -> str:
    if "registry" in entry and entry["registry"]["quantity"]:
        return f"The registry issued {format_count(entry['registry']['quantity'], 'credit')}."
    if "registry" in entry:
        return "The registry rejected these days."
    if entry["kind"] == "issuance":
        text = f"Revision {entry['revision']} claims {format_count(sum_entry_quantity(entry), 'credit')}."
        return text + _describe_withholding(entry["summary"])
    if replaced and replaced["kind"] == "issuance":
        quantity = format_count(sum_entry_quantity(replaced), "credit")
        return f"Revision {entry['revision']}, of {quantity}, was withdrawn: {entry['reason']}"
    return f"The record of what the registry issued was withdrawn: {entry['reason']}"


def _describe_withholding(summary: ResultSummary) -> str:
    withheld_credits = int(summary["result"].get("withheld_credits") or 0)
    if not withheld_credits:
        return ""
    return f" Open findings withhold {format_count(withheld_credits, 'credit')}."


def _build_ready_alert(issuable: IssuablePeriod) -> Alert:
    text = f"{format_count(issuable.quantity, 'credit')} to issue"
    if issuable.debt_deducted:
        text += f", after {issuable.debt_deducted:,} are deducted for an over-issuance"
    return Alert("ready", issuable.published.project_id, issuable.published.key, "", f"{text}.", issuable.quantity)


def _iter_audit_alerts(state: State) -> Iterator[Alert]:
    faults = state.ledger_check["faults"]
    if faults:
        text = f"The ledger fails its audit. Run `kilnledger restore`. {_summarize_messages(faults)}"
        yield Alert("ledger", "", None, "", text, escalation_level=len(faults))


def _iter_finding_alerts(state: State, view: PortfolioView) -> Iterator[Alert]:
    """Yield the alerts for the current files' findings, under the claim that covers them or else under their year."""
    for project_id, findings in state.problems.items():
        if _filter_blocking(findings):
            yield _build_blocked_alert(project_id, None, findings, None)
    claimed_findings: dict[str, list[StoredFinding]] = defaultdict(list)
    for claimed in view.claimed_periods:
        if not claimed.current:
            continue
        claimed_findings[claimed.project_id] += claimed.current["attention"]
        for alert in _list_period_alerts(claimed, claimed.current["attention"], claimed.summary["result"]["credits"]):
            yield dataclasses.replace(alert, is_restatement=bool(claimed.restatement))
    previous_credits: dict[str, float | None] = {}
    for year in view.years:
        current, project_id = year.current, year.project_id
        if not current:
            continue
        if current["status"] in ("ok", "review"):
            previous_credits[project_id] = current["result"]["credits"] or previous_credits.get(project_id)
        findings = [finding for finding in current["attention"] if finding not in claimed_findings[project_id]]
        if year.is_issued:
            findings = _filter_blocking(findings)
        yield from _list_period_alerts(year, findings, current["estimate_tco2e"] or previous_credits.get(project_id))


def _list_period_alerts(
    published: PublishedPeriod, findings: Sequence[StoredFinding], expected_tco2e: float | None
) -> list[Alert]:
    """Return one alert if `findings` block, or else one for each open review.

    An accepted finding needs no more attention, unless the period still has withheld credits.
    """
    current = published.current or published.summary
    if _filter_blocking(findings):
        return [_build_blocked_alert(published.project_id, published.key, findings, expected_tco2e)]
    if current["status"] == "blocked":
        return []
    withheld_credits, alerts = int(current["result"].get("withheld_credits") or 0), []
    for finding in filter(is_open_review, findings):
        impact_tco2e = finding.get("tonnes_at_stake")
        is_accepted = any(find_acceptance(entry, finding) for entry in published.issuances)
        is_acknowledged = is_accepted or (published.issuance and not published.restatement)
        if is_acknowledged and not (withheld_credits and impact_tco2e):
            continue
        alerts.append(
            Alert(
                kind="review",
                project_id=published.project_id,
                key=published.key,
                subject=f"{finding['code']} {finding['file'] or ''}",
                text=finding["message"],
                impact_tco2e=impact_tco2e,
                findings=[finding],
                withheld_credits=withheld_credits,
            )
        )
    return alerts


def _build_blocked_alert(
    project_id: str, key: str | None, findings: Sequence[StoredFinding], impact_tco2e: float | None
) -> Alert:
    blocking_findings = _filter_blocking(findings)
    text = _summarize_messages([finding["message"] for finding in blocking_findings])
    return Alert("blocked", project_id, key, "", text, impact_tco2e, findings=blocking_findings)


def _iter_claim_alerts(view: PortfolioView) -> Iterator[Alert]:
    """Yield an alert for each claim that the registry rejected, or that the current files restate."""
    for claimed in view.claimed_periods:
        state, current = view.derive_state(claimed), claimed.restatement
        if state["name"] == "rejected":
            text = (
                f"The registry rejected the claim of {format_count(state['claimed_quantity'] or 0, 'credit')}. "
                "Correct the files and issue a revision, or withdraw the claim."
            )
            yield Alert("rejected", claimed.project_id, claimed.key, "", text, state["claimed_quantity"])
        elif current:
            claimed_credits, credits = int(claimed.summary["result"]["credits"] or 0), current["result"]["credits"]
            outcome = f"is {current['status']}"
            if credits is not None:
                outcome = f"earns {credits:,.0f}"
            yield Alert(
                kind="restated",
                project_id=claimed.project_id,
                key=claimed.key,
                subject=f"{claimed_credits} {outcome}",
                text=f"Claimed with {format_count(claimed_credits, 'credit')}. With the current files it {outcome}."
                f"{_describe_withholding(current)} `kilnledger diff` says why.",
                impact_tco2e=abs(claimed_credits - (credits or 0)),
                is_restatement=True,
            )


def _iter_balance_alerts(state: State, view: PortfolioView) -> Iterator[Alert]:
    # The remedy for a blocked claim is in its `blocked` alert.
    blocked_hashes: set[str] = set()
    for claimed in view.claimed_periods:
        if claimed.current and claimed.current["status"] == "blocked":
            blocked_hashes.update(entry["hash"] for entry in claimed.issuances)
    for project_id in state.heads:
        balance = view.ledger.compute_balance(project_id)
        if balance.owed:
            text = f"Owes {format_count(balance.owed, 'credit')}. Its next issuances will be reduced by as many."
            yield Alert("debt", project_id, None, "", text, balance.owed, escalation_level=balance.owed)
        if balance.at_risk:
            text = (
                f"Open findings would withhold {format_count(balance.at_risk, 'credit')} already claimed. "
                "Correct the data, or resolve the findings. Excluding the data makes them an over-issuance."
            )
            yield Alert("at_risk", project_id, None, "", text, balance.at_risk, escalation_level=balance.at_risk)
        if balance.claimable:
            keys = format_truncated_list(entry["key"] for entry in balance.to_revise)
            text = f"Its files support {format_count(balance.claimable, 'more credit')}. "
            text += f"To claim them, issue {keys} again."
            if balance.owed:
                text += " What the plant owes is deducted from a revision too."
            yield Alert("claimable", project_id, None, "", text, balance.claimable, escalation_level=balance.claimable)
        for entry in balance.uncomputable_entries:
            if entry["hash"] not in blocked_hashes:
                finding = build_debt_unknown_finding(entry)
                yield Alert("debt", project_id, None, entry["hash"], finding.message, finding.impact_tco2e)


def _iter_flare_alerts(state: State, years: Sequence[PublishedPeriod]) -> Iterator[Alert]:
    issued_years = {(year.project_id, year.year) for year in years if year.is_issued}
    for project_id, year_to_date in state.years_so_far.items():
        figures = year_to_date["figures"]
        flame_out_tco2e, gap_tco2e = figures.get("flame_outs_30d_tco2e") or 0, figures.get("gaps_30d_tco2e") or 0
        lost_tco2e = flame_out_tco2e + gap_tco2e
        # Without a baseline to compare with, any loss exceeds the threshold.
        lost_pct = figures.get("lost_30d_pct") or math.inf
        if lost_tco2e < 1 or lost_pct < RECENT_LOSS_THRESHOLD_PCT or (project_id, year_to_date["year"]) in issued_years:
            continue
        text = (
            f"The flare lost {lost_tco2e:,.0f} tCO2e in the {RECENT_WINDOW_DAYS} days to {year_to_date['as_of']}: "
            f"{flame_out_tco2e:,.0f} to flame-outs and {gap_tco2e:,.0f} to data gaps in its log."
        )
        yield Alert("flare", project_id, None, "", text, lost_tco2e, escalation_level=int(math.log2(lost_tco2e)))


def _has_crediting_ended(year_to_date: YearToDate, today: dt.date) -> bool:
    return bool(year_to_date["about"]["crediting_end"] < str(today))


def _filter_blocking(findings: Sequence[StoredFinding]) -> list[StoredFinding]:
    return [finding for finding in findings if finding["severity"] == "block"]


def _summarize_messages(messages: Sequence[str]) -> str:
    if len(messages) > 1:
        return f"{messages[0]} And {len(messages) - 1} more."
    return messages[0]
