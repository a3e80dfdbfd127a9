"""Selection of the events that a recipient has not yet received, and formatting of the message."""

import datetime as dt
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.forecast import operator_alerts
from kilnledger.pipelines.forecast.operator_alerts import Alert, LedgerEvent
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.text import format_count, format_truncated_list

MAX_LINES_PER_KIND = 3
MAX_LINE_LENGTH = 300
KIND_LABELS = {
    "review": "to review",
    "at_risk": "at risk",
    "flare": "flare losing tonnes",
    "calibration": "calibration due",
    "ready": "ready to issue",
    "claimable": "to claim by a revision",
    "unweighed": "no weighings",
    "issuance": "claimed",
    "withdrawal": "withdrawn",
    "record": "recorded",
}
"""The label of each kind of alert or ledger entry, where it differs from the kind's name."""
DeliveredEvents = dict[str, int]
"""The key of each alert and project that a recipient has received, with the alert's escalation level at the time."""
LEDGER_OFFSET_KEY = json.dumps(["entries", "", None, ""])
"""The key in `DeliveredEvents` that holds the number of ledger entries already delivered."""


@dataclass(frozen=True)
class NotificationEvent:
    """One line of a notification."""

    project_id: str
    kind: str
    line: str


@dataclass(frozen=True)
class AlertSnapshot:
    """The alerts and ledger events of a portfolio on one day."""

    state: State
    alerts: Sequence[Alert]
    ledger_events: Sequence[LedgerEvent]
    today: dt.date

    @classmethod
    def from_state(cls, state: State, today: dt.date) -> AlertSnapshot:
        """Collect the alerts and ledger events of `state` as of `today`."""
        return cls(
            state, operator_alerts.collect_alerts(state, today), operator_alerts.list_ledger_events(state), today
        )

    def select_new_events(self, delivered: DeliveredEvents) -> list[NotificationEvent]:
        """Return the events that are absent from `delivered`, or have escalated since."""
        new_events = [*self._iter_resolved_events(delivered), *self._iter_new_ledger_events(delivered)]
        for alert in self.alerts:
            has_new_cause = any(key not in delivered for key in _get_cause_keys(alert))
            if has_new_cause or alert.escalation_level > delivered.get(_get_alert_key(alert), -1):
                kind = KIND_LABELS.get(alert.kind, alert.kind)
                heading = f"{alert.key or ''} {kind}".strip()
                if alert.withheld_credits:
                    heading += f", {format_count(alert.withheld_credits, 'credit')} withheld"
                new_events.append(NotificationEvent(alert.project_id, kind, f"{heading}: {alert.text}"))
        return new_events

    def mark_delivered(self, delivered: DeliveredEvents) -> DeliveredEvents:
        """Return `delivered` as it is after a successful delivery.

        A resolved alert is dropped, so that it is sent again if it recurs.
        """
        updated = {_encode_key("project", project_id, None, ""): 0 for project_id in self.state.heads}
        for alert in self.alerts:
            updated[_get_alert_key(alert)] = max(alert.escalation_level, delivered.get(_get_alert_key(alert), 0))
            updated |= dict.fromkeys(_get_cause_keys(alert), 0)
        return updated | {LEDGER_OFFSET_KEY: len(self.ledger_events)}

    def _iter_new_ledger_events(self, delivered: DeliveredEvents) -> Iterator[NotificationEvent]:
        """Yield the undelivered ledger entries. A recipient with no ledger offset receives only today's entries."""
        if LEDGER_OFFSET_KEY in delivered:
            events = self.ledger_events[delivered[LEDGER_OFFSET_KEY] :]
        else:
            events = [event for event in self.ledger_events if event.entered_on >= str(self.today)]
        for event in events:
            yield NotificationEvent(
                event.project_id, KIND_LABELS[event.kind], f"{event.key} {KIND_LABELS[event.kind]}: {event.text}"
            )

    def _iter_resolved_events(self, delivered: DeliveredEvents) -> Iterator[NotificationEvent]:
        """Yield an event for each removed project and each cleared block."""
        active_keys = {_get_alert_key(alert) for alert in self.alerts}
        for kind, project_id, key, _ in (json.loads(name) for name in delivered if name not in active_keys):
            years = self.state.heads.get(project_id, {})
            if kind == "project" and not years and project_id not in self.state.problems:
                yield NotificationEvent(project_id, "removed", "removed: it has no results any more.")
            elif kind == "blocked" and (key is None or key in years):
                statuses = {head["summary"]["status"] for year, head in years.items() if key in (None, year)}
                if statuses - {"blocked"}:
                    yield NotificationEvent(
                        project_id, "cleared", f"{key or 'The project'} cleared: it is no longer blocked."
                    )


def format_message(events: Sequence[NotificationEvent]) -> tuple[str, list[str]]:
    """Return the title and the body lines, grouped by project."""
    by_project: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for event in sorted(events, key=lambda event: event.project_id):
        line = event.line if len(event.line) <= MAX_LINE_LENGTH else f"{event.line[:MAX_LINE_LENGTH]}…"
        by_project[event.project_id or "portfolio"][event.kind].append(line)
    lines = []
    for project_id, by_kind in by_project.items():
        lines.append(project_id)
        # Lines are limited per kind, so that many `ready` alerts cannot displace one `flare` alert.
        for kind, kind_lines in by_kind.items():
            lines += [f"- {line}" for line in kind_lines[:MAX_LINES_PER_KIND]]
            if len(kind_lines) > MAX_LINES_PER_KIND:
                lines.append(f"- {kind}: {len(kind_lines) - MAX_LINES_PER_KIND} more.")
        lines.append("")
    return f"kilnledger: {format_truncated_list(by_project)}", lines


def _encode_key(*components: str | None) -> str:
    return json.dumps(components)


def _get_alert_key(alert: Alert) -> str:
    return _encode_key(alert.kind, alert.project_id, alert.key, alert.subject)


def _get_cause_keys(alert: Alert) -> list[str]:
    return [_encode_key("cause", alert.project_id, alert.key, code) for code in alert.blocking_codes]
