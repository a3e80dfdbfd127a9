"""The data of the dashboard, built from the state alone. No stored result is loaded, which keeps it fast."""

import datetime as dt
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TypedDict

from kilnledger.pipelines.credits import published_view
from kilnledger.pipelines.credits.period_states import PortfolioView, select_most_urgent
from kilnledger.pipelines.credits.published_view import PublishedPeriod, PublishedSubperiod
from kilnledger.pipelines.forecast import operator_alerts
from kilnledger.pipelines.forecast.operator_alerts import Alert
from kilnledger.pipelines.ledger.balances import Balance
from kilnledger.pipelines.ledger.conflicts import list_countable_entries
from kilnledger.pipelines.storage.entry_schema import get_covered_range
from kilnledger.pipelines.storage.period_results import StoredFinding
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.year_to_date_schema import NO_FIGURES, YearToDate
from kilnledger.pipelines.warehouse.ledger_export import LedgerRow, build_ledger_rows
from kilnledger.validation.schemas.results.period_state import StateName

STAGES = ("issued", "claimed", "ready", "review", "withheld", "provisional")
CumulativeSeries = list[tuple[str, float]]
"""Points of (ISO date, cumulative tCO2e)."""
TemplateRow = dict[str, object]
"""A stored mapping with extra keys that only the template reads."""


class ProjectPanel(TypedDict):
    """The data of one project's panel."""

    id: str
    name: str
    state: StateName | None
    """The most urgent of `states`."""
    states: list[StateName]
    years: dict[int, TemplateRow]
    periods: list[TemplateRow]
    totals: dict[str, int]
    """The credits in each of `STAGES`."""
    credits: int
    year_so_far: TemplateRow | None
    next_calibration: str | None
    balance: Balance
    unknown: list[str]
    """The issued date ranges that can no longer be computed."""
    history: list[str]
    """Descriptions of the registry issuances that predate kilnledger."""
    resolved: list[tuple[int, StoredFinding]]
    """The findings that a resolution has closed, each with its year."""
    cumulative: dict[str, CumulativeSeries]
    blocked_ranges: list[tuple[str, str]]
    """The first and last day of each blocked year."""


class Dashboard(TypedDict):
    """The template context of index.html."""

    run_finished_at: dt.datetime | None
    projects: dict[str, ProjectPanel]
    attention: list[list[Alert]]
    """The alerts, grouped by kind, project and period."""
    ready: list[TemplateRow]
    in_review: list[TemplateRow]
    vintages: dict[int, dict[str, int]]
    totals: dict[str, int]
    credits_by_year: dict[int, int]
    credits: int
    owed: int
    claimable: int
    ledger: list[LedgerRow]


def build_dashboard(state: State, today: dt.date, run_finished_at: dt.datetime | None = None) -> Dashboard:
    """Build the dashboard's data from `state`, with the alerts as of `today`."""
    view = PortfolioView.from_state(state)
    years, periods = _group_by_project(view.years), _group_by_project(view.periods)
    alerts = [alert for alert in operator_alerts.collect_alerts(state, today) if alert.kind != "ready"]
    # Projects with the largest alert impact come first.
    alerted_projects = [alert.project_id for alert in alerts if alert.project_id]
    projects = {}
    for project_id in dict.fromkeys([*alerted_projects, *sorted({*years, *state.years_so_far, *state.problems})]):
        projects[project_id] = _build_project_panel(state, view, project_id, years[project_id], periods[project_id])
    vintages = _sum_ledger_stages(view)
    credits_by_year: Counter[int] = Counter()
    for year in view.years:
        credits_by_year[year.year] += _sum_quantities(view, year)
        for vintage, stages in _sum_open_stages(view, [year]).items():
            vintages[vintage].update(stages)
    issuable_rows: dict[StateName, list[TemplateRow]] = defaultdict(list)
    for issuable in view.issuable_periods:
        issuable_rows[view.derive_state(issuable.published)["name"]].append(_build_result_row(view, issuable.published))
    return Dashboard(
        run_finished_at=run_finished_at,
        projects=projects,
        attention=_group_alerts(alerts),
        ready=issuable_rows["ready"],
        in_review=issuable_rows["review"],
        vintages={vintage: _add_stage_total(vintages[vintage]) for vintage in sorted(vintages)},
        totals=_add_stage_total(sum(vintages.values(), Counter())),
        credits_by_year=dict(sorted(credits_by_year.items())),
        credits=credits_by_year.total(),
        owed=sum(project["balance"].owed for project in projects.values()),
        claimable=sum(project["balance"].claimable for project in projects.values()),
        ledger=build_ledger_rows(view.ledger.entries, view.ledger.duplicate_hashes),
    )


def _group_by_project(published_periods: Sequence[PublishedPeriod]) -> dict[str, list[PublishedPeriod]]:
    groups = defaultdict(list)
    for published in published_periods:
        groups[published.project_id].append(published)
    return groups


def _add_stage_total(stages: Counter[str]) -> dict[str, int]:
    return {stage: stages[stage] for stage in STAGES} | {"total": stages.total()}


def _sum_ledger_stages(view: PortfolioView) -> dict[int, Counter[str]]:
    """Sum the claimed and the issued credits by vintage. They come from the ledger, so they count once."""
    vintages: dict[int, Counter[str]] = defaultdict(Counter)
    for entry in list_countable_entries(view.ledger.entries, view.ledger.duplicate_hashes):
        shares = view.ledger.apportion_issued_quantity(entry)
        claim = view.ledger.claims.get(entry["hash"])
        # While a revision awaits its decision, what the registry issued for an earlier revision stays issued.
        issued_quantity = view.ledger.get_issued_quantity(entry)
        if claim:
            issued_quantity = claim.grant.quantity
        for date_range, share in shares:
            issued_share = min(share, issued_quantity)
            issued_quantity -= issued_share
            vintages[date_range.start.year].update(issued=issued_share, claimed=share - issued_share)
    return vintages


def _sum_open_stages(view: PortfolioView, years: Sequence[PublishedPeriod]) -> dict[int, Counter[str]]:
    """Sum the ready, in-review, withheld and provisional credits of `years` by vintage."""
    vintages: dict[int, Counter[str]] = defaultdict(Counter)
    for year in years:
        for subperiod, state in zip(year.subperiods, view.derive_subperiod_states(year), strict=True):
            if state["name"] == "blocked":
                continue
            stages = vintages[get_covered_range(subperiod.summary).start.year]
            if state["name"] == "provisional":
                stages["provisional"] += _get_provisional_tonnes(subperiod)
                continue
            if state["name"] in ("ready", "review"):
                stages[state["name"]] += state["quantity"] or 0
            if state["name"] == "review" or state["claimed_quantity"] is not None:
                stages["withheld"] += _get_withheld_credits(year, subperiod)
    return vintages


def _get_withheld_credits(year: PublishedPeriod, subperiod: PublishedSubperiod) -> int:
    """Return the withheld credits of `subperiod`. Those of a claim count only while the current files withhold them."""
    withheld_credits = subperiod.summary["result"].get("withheld_credits") or 0
    if not year.current:
        return 0
    for current in year.current["parts"]:
        if current["first_day"] == subperiod.summary["first_day"]:
            return int(min(withheld_credits, current["result"].get("withheld_credits") or 0))
    return 0


def _get_provisional_tonnes(subperiod: PublishedSubperiod) -> int:
    limits = (subperiod.summary["result"][name] for name in ("credits", "reduction_tco2e", "cap_tco2e"))
    return max(math.floor(min((limit for limit in limits if limit is not None), default=0)), 0)


def _sum_quantities(view: PortfolioView, published: PublishedPeriod) -> int:
    return sum(state["quantity"] or 0 for state in view.derive_subperiod_states(published))


def _build_result_row(view: PortfolioView, published: PublishedPeriod) -> TemplateRow:
    return {
        **published.summary,
        "project_id": published.project_id,
        "key": published.key,
        "state": view.derive_state(published),
        "total_quantity": _sum_quantities(view, published),
    }


def _build_project_panel(
    state: State,
    view: PortfolioView,
    project_id: str,
    years: Sequence[PublishedPeriod],
    periods: Sequence[PublishedPeriod],
) -> ProjectPanel:
    ledger, year_to_date = view.ledger, state.years_so_far.get(project_id)
    states = {name for year in years for name in view.derive_state(year)["parts"]}
    if not (year_to_date or years) or (year_to_date and year_to_date["blocked"]):
        states.add("blocked")
    panel = ProjectPanel(
        id=project_id,
        name=project_id,
        state=None,
        states=sorted(states),
        years={year.year: _build_result_row(view, year) for year in years},
        periods=[_build_result_row(view, period) for period in periods],
        totals=_add_stage_total(sum(_sum_open_stages(view, years).values(), Counter())),
        credits=sum(_sum_quantities(view, year) for year in years),
        year_so_far=None,
        next_calibration=None,
        balance=ledger.compute_balance(project_id),
        unknown=[],
        history=[],
        resolved=[],
        cumulative=_build_cumulative_series(years, year_to_date),
        blocked_ranges=[],
    )
    if states:
        panel["state"] = select_most_urgent(states)
    for year in years:
        summary = year.summary
        panel["name"] = summary["name"]
        if summary["status"] == "blocked" and summary["first_day"]:
            panel["blocked_ranges"].append((summary["first_day"], str(summary["last_day"])))
        findings = (year.current or summary)["attention"]
        panel["resolved"] += [(year.year, finding) for finding in findings if finding.get("resolution")]
    if year_to_date:
        panel["name"] = year_to_date["about"]["name"]
        panel["year_so_far"] = {**year_to_date, **NO_FIGURES, **year_to_date["figures"]}
        panel["next_calibration"] = _describe_next_calibration(year_to_date)
    if project_id in state.heads:
        panel["unknown"] = [str(get_covered_range(entry)) for entry in panel["balance"].uncomputable_entries]
    for entry in ledger.get_project_entries(project_id):
        if entry["kind"] == "record":
            panel["history"].append(published_view.describe_registry_difference(ledger, entry))
    return panel


def _describe_next_calibration(year_to_date: YearToDate) -> str | None:
    for calibration in year_to_date["calibrations"]:
        if calibration["due"] <= year_to_date["about"]["crediting_end"]:
            return f"{operator_alerts.describe_instrument(calibration)}, on {calibration['due']}"
    return None


def _build_cumulative_series(
    years: Sequence[PublishedPeriod], year_to_date: YearToDate | None
) -> dict[str, CumulativeSeries]:
    """Build the cumulative series. They skip a blocked year, and the estimate ends at the first year without one."""
    lines: dict[str, CumulativeSeries] = {"final": [], "so_far": [], "forecast": [], "estimate": []}
    final, estimate = lines["final"], lines["estimate"]
    for year in years:
        summary = year.summary
        if not summary["first_day"]:
            continue
        if not final:
            final.append((summary["first_day"], 0))
            estimate.append((summary["first_day"], 0))
        if summary["status"] == "provisional":
            _add_provisional_points(lines, year, year_to_date)
            break
        estimate_tco2e = summary["estimate_tco2e"]
        if summary["status"] == "blocked":
            estimate_tco2e = 0
        if estimate_tco2e is not None and len(estimate) == len(final):
            estimate.append((str(summary["last_day"]), estimate[-1][1] + estimate_tco2e))
        final.append((str(summary["last_day"]), final[-1][1] + (summary["result"]["reduction_tco2e"] or 0)))
    if not any(total_tco2e for _, total_tco2e in estimate):
        lines["estimate"] = []
    return lines


def _add_provisional_points(
    lines: dict[str, CumulativeSeries], year: PublishedPeriod, year_to_date: YearToDate | None
) -> None:
    summary, final, estimate = year.summary, lines["final"], lines["estimate"]
    last_day, reduction_tco2e = str(summary["last_day"]), summary["result"]["reduction_tco2e"]
    if reduction_tco2e is None:
        return
    lines["so_far"] = [final[-1], (str(summary["as_of"]), final[-1][1] + reduction_tco2e)]
    if not year_to_date or year_to_date["year"] != year.year:
        return
    forecast_tco2e = year_to_date["figures"].get("forecast_tco2e")
    if forecast_tco2e is None:
        return
    lines["forecast"] = [lines["so_far"][-1], (last_day, final[-1][1] + forecast_tco2e)]
    if summary["estimate_tco2e"] and len(estimate) == len(final):
        estimate.append((last_day, estimate[-1][1] + (year_to_date["figures"].get("estimate_tco2e") or 0)))


def _group_alerts(alerts: Sequence[Alert]) -> list[list[Alert]]:
    """Group alerts with the same kind, project and key, at the position of the largest impact."""
    groups: dict[tuple[str, str, str | None], list[Alert]] = defaultdict(list)
    for alert in alerts:
        groups[alert.kind, alert.project_id, alert.key].append(alert)
    return list(groups.values())
