"""Derivation of each period's state from the ledger and the findings. No page, command or table derives its own."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from kilnledger.pipelines.credits import published_view
from kilnledger.pipelines.credits.published_view import PublishedPeriod, PublishedSubperiod
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, get_covered_range, sum_entry_quantity
from kilnledger.pipelines.storage.published_state import State
from kilnledger.validation.schemas.results.period_state import STATE_LABELS, PeriodState, StateName
from kilnledger.validation.schemas.results.report_input import Report

_REGISTRY_STATES = {"rejected", "partly_issued", "issued"}


@dataclass(frozen=True)
class IssuablePeriod:
    """An ended year or period that has credits and no issued day. It may still need review."""

    published: PublishedPeriod
    credits: int
    debt_deducted: int

    @property
    def quantity(self) -> int:
        """The credits that remain after the debt is deducted."""
        return self.credits - self.debt_deducted


@dataclass(frozen=True)
class PortfolioView:
    """The published years and monitoring periods of a portfolio, and their states."""

    ledger: Ledger
    years: Sequence[PublishedPeriod]
    periods: Sequence[PublishedPeriod]
    projects_with_periods: frozenset[str]
    """The projects that are issued by monitoring periods rather than by years."""

    @classmethod
    def from_state(cls, state: State) -> PortfolioView:
        """Build the view of `state`."""
        ledger = Ledger.from_state(state)
        return cls(
            ledger=ledger,
            years=published_view.list_published_years(state, ledger),
            periods=published_view.list_published_periods(state, ledger),
            projects_with_periods=frozenset(state.periods),
        )

    @cached_property
    def units_by_project(self) -> dict[str, list[PublishedPeriod]]:
        """What `issue` takes, in date order: a project's monitoring periods if it has any, or else its years."""
        years = [year for year in self.years if year.project_id not in self.projects_with_periods]
        units = defaultdict(list)
        for published in (*years, *self.periods):
            units[published.project_id].append(published)
        return units

    @cached_property
    def claimed_periods(self) -> list[PublishedPeriod]:
        """One item per published issuance, under the key that it was issued with."""
        return [
            published
            for published in (*self.years, *self.periods)
            if published.issuance and published.issuance["key"] == published.key
        ]

    @cached_property
    def issuable_periods(self) -> list[IssuablePeriod]:
        """The years and periods that can be issued. A debt is deducted first from those that need no review."""
        issuable_periods = []
        for project_id, units in self.units_by_project.items():
            owed = self.ledger.compute_balance(project_id).owed
            for published in sorted(units, key=lambda published: published.summary["status"] != "ok"):
                if not self._is_issuable(published):
                    continue
                credits = int(published.summary["result"]["credits"] or 0)
                issuable_periods.append(IssuablePeriod(published, credits, min(credits, owed)))
                owed -= min(credits, owed)
        return sorted(issuable_periods, key=lambda issuable: (issuable.published.project_id, issuable.published.key))

    def derive_state(self, published: PublishedPeriod) -> PeriodState:
        """Return the state of a year or monitoring period."""
        return _combine_states(self.derive_subperiod_states(published))

    def derive_subperiod_states(self, published: PublishedPeriod) -> list[PeriodState]:
        """Return the state of each subperiod of `published`."""
        states = []
        for subperiod in published.subperiods:
            entry = self._find_entry(published.project_id, subperiod)
            if entry:
                states.append(self._derive_ledger_state(published.project_id, subperiod, entry))
            else:
                states.append(self._derive_unclaimed_state(published.project_id, subperiod))
        return states

    def _is_issuable(self, published: PublishedPeriod) -> bool:
        summary = published.summary
        if summary["status"] not in ("ok", "review") or published.snapshots:
            return False
        if not (summary["result"]["credits"] or summary["result"].get("withheld_credits")):
            return False
        return self.ledger.is_unissued(published.project_id, get_covered_range(summary))

    def _find_entry(self, project_id: str, subperiod: PublishedSubperiod) -> LedgerEntry | None:
        """Return a ledger entry for any day of `subperiod`, under any name of the plant."""
        if subperiod.covering_entry or not subperiod.summary["first_day"]:
            return subperiod.covering_entry
        return next(iter(self.ledger.find_overlapping_entries(project_id, get_covered_range(subperiod.summary))), None)

    def _derive_ledger_state(self, project_id: str, subperiod: PublishedSubperiod, entry: LedgerEntry) -> PeriodState:
        state = _create_state(self._derive_entry_state(entry))
        if self.ledger.get_display_project(entry) != project_id:
            state["remark"] = "as another project"
            return state
        state["quantity"] = published_view.get_issued_share(self.ledger, subperiod)
        if state["quantity"] is None:
            state["remark"] = f"by the ledger entry for {get_covered_range(entry)}"
            return state
        claim = self.ledger.claims.get(entry["hash"])
        if claim is None or claim.registry_quantity is not None:
            state["registry_quantity"] = state["quantity"]
        for claimed in entry["parts"]:
            if claim and claimed["first_day"] == subperiod.summary["first_day"]:
                state["claimed_quantity"], state["debt_deducted"] = claimed["quantity"], claimed["debt_deducted"]
        return state

    def _derive_entry_state(self, entry: LedgerEntry) -> StateName:
        if self.ledger.is_rejected(entry):
            return "rejected"
        claim = self.ledger.claims.get(entry["hash"])
        if claim is None:
            return "issued"
        if entry["hash"] in self._restated_hashes:
            return "restated"
        if claim.registry_quantity is None:
            return "claimed"
        if claim.issued_quantity < sum_entry_quantity(entry):
            return "partly_issued"
        return "issued"

    def _derive_unclaimed_state(self, project_id: str, subperiod: PublishedSubperiod) -> PeriodState:
        summary = subperiod.summary
        if summary["status"] == "blocked":
            return _create_state("blocked")
        if summary["status"] == "provisional" or not summary["period_ended"]:
            return _create_state("provisional")
        state = _create_state("review")
        state["debt_deducted"] = self._debt_deductions.get((project_id, summary["first_day"]), 0)
        state["quantity"] = int(summary["result"]["credits"] or 0) - state["debt_deducted"]
        unit = self._find_unit(project_id, subperiod)
        if not self.ledger.is_complete:
            state["remark"] = "the ledger fails its audit"
        elif unit is None or unit.summary["status"] == "blocked":
            state["remark"] = "its monitoring period is incomplete"
        elif not self.ledger.is_unissued(project_id, get_covered_range(unit.summary)):
            state["remark"] = "other days of its period are in the ledger"
        elif unit.summary["status"] == "ok":
            state["name"], state["parts"] = "ready", ["ready"]
        return state

    def _find_unit(self, project_id: str, subperiod: PublishedSubperiod) -> PublishedPeriod | None:
        for unit in self.units_by_project[project_id]:
            summary = unit.summary
            if summary["first_day"] and get_covered_range(summary).contains_range(get_covered_range(subperiod.summary)):
                return unit
        return None

    @cached_property
    def _restated_hashes(self) -> set[str]:
        return {
            claimed.issuance["hash"] for claimed in self.claimed_periods if claimed.issuance and claimed.restatement
        }

    @cached_property
    def _debt_deductions(self) -> dict[tuple[str, str | None], int]:
        """The deduction from each subperiod, by project and first day. The earliest subperiod pays first."""
        deductions = {}
        for issuable in self.issuable_periods:
            remaining = issuable.debt_deducted
            for subperiod in issuable.published.subperiods:
                deduction = min(remaining, int(subperiod.summary["result"]["credits"] or 0))
                deductions[issuable.published.project_id, subperiod.summary["first_day"]] = deduction
                remaining -= deduction
        return deductions


def derive_pack_state(report: Report) -> PeriodState:
    """Return the state of a report that is rendered without a ledger. A pack is a claim, whatever came after it."""
    if "issuance" not in report:
        names: dict[str, StateName] = {"blocked": "blocked", "provisional": "provisional"}
        subperiods = report.get("parts") or [report]
        return _combine_states([_create_state(names.get(part["status"], "calculated")) for part in subperiods])
    states = []
    for claimed in report["issuance"]["parts"]:
        state = _create_state("claimed")
        state["quantity"] = state["claimed_quantity"] = claimed["quantity"]
        state["debt_deducted"] = claimed["debt_deducted"]
        states.append(state)
    return _combine_states(states)


def select_most_urgent(names: Iterable[StateName]) -> StateName:
    """Return the state among `names` that takes precedence."""
    return min(names, key=list(STATE_LABELS).index)


def _create_state(name: StateName) -> PeriodState:
    return PeriodState(
        name=name,
        quantity=None,
        debt_deducted=0,
        claimed_quantity=None,
        registry_quantity=None,
        remark="",
        parts=[name],
    )


def _combine_states(states: Sequence[PeriodState]) -> PeriodState:
    """Return the state of a year or period whose subperiods have `states`."""
    names = [state["name"] for state in states]
    name = select_most_urgent(names)
    included = [state for state in states if state["name"] == name]
    remark = included[0]["remark"]
    if len(included) < len(states) and _REGISTRY_STATES.issuperset(names):
        name, included = "partly_issued", list(states)
    elif len(included) < len(states):
        remark = remark or f"{len(included)} of its {len(states)} parts"
    return PeriodState(
        name=name,
        quantity=_sum_known([state["quantity"] for state in included]),
        debt_deducted=sum(state["debt_deducted"] for state in included),
        claimed_quantity=_sum_known([state["claimed_quantity"] for state in included]),
        registry_quantity=_sum_known([state["registry_quantity"] for state in included]),
        remark=remark,
        parts=names,
    )


def _sum_known(quantities: Sequence[int | None]) -> int | None:
    """Return the sum of `quantities`, or None if one is unknown."""
    if None in quantities:
        return None
    return sum(filter(None, quantities))
