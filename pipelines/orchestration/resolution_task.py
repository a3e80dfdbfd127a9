"""The `resolve` command: closes review findings by adding resolutions to a project's resolutions.toml.

The project is calculated before and after in an overlay store. The file is written last, and only if every resolution
takes effect.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.file_inventory import RESOLUTIONS_FILE_NAME, InputFile
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.config.project_loader import load_project
from kilnledger.pipelines.config.resolutions import (
    Resolution,
    ResolutionAction,
    add_resolutions,
    load_resolutions,
    read_resolutions_text,
)
from kilnledger.pipelines.errors import TransientError, UsageError
from kilnledger.pipelines.orchestration import ledger_integrity, project_task, publish_task
from kilnledger.pipelines.storage import overlay
from kilnledger.pipelines.storage.object_store import ObjectStore, write_file_atomically
from kilnledger.pipelines.storage.period_results import PeriodResult, StoredFinding, get_result_range, list_subperiods
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.text import format_truncated_list, quote_value


@dataclass(frozen=True)
class YearOutcome:
    """The status and headline figures of a year."""

    status: str
    reduction_tco2e: float | None
    credits: float | None
    withheld_credits: float | None


@dataclass(frozen=True)
class ResolveResult:
    """The result of `resolve`."""

    path: Path
    """The project's resolutions.toml."""
    findings: list[StoredFinding]
    """The findings, with their resolutions."""
    changes: dict[int, tuple[YearOutcome, YearOutcome]]
    """The outcome before and after, for each year that has one of the findings or whose outcome changed."""


@dataclass(frozen=True)
class LocatedFinding:
    """A finding, with the subperiod that has it."""

    finding: StoredFinding
    subperiod: PeriodResult


def resolve_findings(
    portfolio: Portfolio, project_id: str, finding_ids: Sequence[str], action: ResolutionAction, reason: str, by: str
) -> ResolveResult:
    """Resolve all of `finding_ids`, or raise `UsageError` and write nothing."""
    if not finding_ids:
        raise UsageError("No finding is named. Give the ids that the report shows.")
    if not (reason.strip() and by.strip()):
        raise UsageError("A resolution needs a reason and a person's name. Give --reason and --by.")
    (project_id,) = portfolio.list_project_ids([project_id])
    finding_ids = list(dict.fromkeys(finding_id.strip().lower() for finding_id in finding_ids))
    path = portfolio.get_project_directory(project_id) / RESOLUTIONS_FILE_NAME
    with overlay.open_overlay_store(ObjectStore(portfolio.output_directory)) as store:
        files, fingerprint = project_task.scan_project_inputs(portfolio, store, project_id)
        calendar = load_project(project_id, files).calendar
        load_resolutions(files)
        old_text = read_resolutions_text(path)
        before = _calculate_years(portfolio, store, project_id, files, fingerprint)
        findings = _index_findings(before)
        _require_resolvable(project_id, finding_ids, action, findings)
        resolutions = [_build_resolution(findings[id_], calendar, action, reason, by) for id_ in finding_ids]
        new_text = add_resolutions(old_text, resolutions)
        new_files = _replace_resolutions_file(files, new_text, store.output_directory)
        after = _calculate_years(portfolio, store, project_id, new_files, fingerprint)
    findings = _index_findings(after)
    unapplied_ids = [id_ for id_ in finding_ids if findings[id_].finding.get("resolution") != action]
    if unapplied_ids:
        raise UsageError(
            f"ER cannot be calculated if {format_truncated_list(unapplied_ids)} and the other excluded findings are "
            "all excluded. Correct the data, or leave the finding open. Nothing was written."
        )
    file_inventory.verify_files_unchanged(files)
    if read_resolutions_text(path) != old_text:
        raise TransientError(f"{path} changed while the project was calculated. Run the command again.")
    write_file_atomically(path, new_text.encode(), durable=True)
    return ResolveResult(
        path, [findings[id_].finding for id_ in finding_ids], _compare_years(before, after, finding_ids)
    )


def _calculate_years(
    portfolio: Portfolio, store: ObjectStore, project_id: str, files: Sequence[InputFile], fingerprint: str
) -> dict[int, PeriodResult]:
    """Return the project's years as a run on `files` would publish them, among the portfolio's other projects."""
    published_store = ObjectStore(portfolio.output_directory)
    published_state = State.load(published_store)
    years = [int(year) for year in published_state.heads.get(project_id, ())]
    calculation = project_task.load_or_calculate(project_id, files, store, years)
    outcome = project_task.build_project_outcome(project_id, fingerprint, calculation, years or None)
    audit = ledger_integrity.audit_ledger(portfolio, published_state, verify_digests=False)
    overlay_portfolio = dataclasses.replace(portfolio, output_directory=store.output_directory)
    state = publish_task.commit_results(
        overlay_portfolio, State.load(store), audit, [outcome], "resolve", call_suites=None
    )
    return {
        int(year): store.get_json(project_id, head["summary"]["record"])
        for year, head in state.get_all_heads(project_id).items()
    }


def _index_findings(years: Mapping[int, PeriodResult]) -> dict[str, LocatedFinding]:
    """Return each finding by id. Of one that several subperiods repeat, a review is preferred."""
    findings: dict[str, LocatedFinding] = {}
    for year in years.values():
        for subperiod in list_subperiods(year):
            for finding in subperiod["findings"]:
                if finding["finding_id"] not in findings or finding["severity"] == "review":
                    findings[finding["finding_id"]] = LocatedFinding(finding, subperiod)
    return findings


def _require_resolvable(
    project_id: str, finding_ids: Sequence[str], action: ResolutionAction, findings: Mapping[str, LocatedFinding]
) -> None:
    problems = []
    for finding_id in finding_ids:
        if finding_id not in findings:
            problems.append(
                f"{project_id} has no finding {quote_value(finding_id)}. If its files have changed, run it again and "
                "take the id from the new report."
            )
            continue
        problem = _explain_refusal(findings[finding_id].finding, action)
        if problem:
            problems.append(f"{finding_id} ({findings[finding_id].finding['code']}) {problem}")
    if problems:
        raise UsageError("\n".join([*problems, "Nothing was written."]))


def _explain_refusal(finding: StoredFinding, action: ResolutionAction) -> str | None:
    """Return why `finding` cannot be resolved by `action`, or None if it can."""
    if finding["severity"] == "block":
        return "blocks its year, and no resolution lifts that. Correct the data or the settings."
    if "evidence_digest" not in finding and finding.get("follows"):
        return f"follows from {finding['follows']}. Resolve that finding, which closes this one too."
    if "evidence_digest" not in finding:
        return "is a note, which withholds nothing and needs no resolution."
    if action == "exclude" and not finding["can_exclude"]:
        return (
            "cannot be excluded, because no conservative replacement bounds the value and lowers ER. "
            "Correct the data, or use --confirm if it is right."
        )
    return None


def _build_resolution(
    located: LocatedFinding, calendar: Calendar, action: ResolutionAction, reason: str, by: str
) -> Resolution:
    return Resolution(
        finding_id=located.finding["finding_id"],
        code=located.finding["code"],
        period_start=calendar.get_period(get_result_range(located.subperiod).start).start,
        action=action,
        reason=reason,
        by=by,
        resolved_on=calendar.get_today(),
        evidence_digest=located.finding["evidence_digest"],
    )


def _replace_resolutions_file(files: Sequence[InputFile], text: str, scratch_directory: Path) -> list[InputFile]:
    """Return `files` with a resolutions.toml in `scratch_directory` that holds `text`."""
    (scratch_directory / RESOLUTIONS_FILE_NAME).write_bytes(text.encode())
    new_files = file_inventory.list_input_files(scratch_directory, entry_names=[RESOLUTIONS_FILE_NAME])
    new_files += [file for file in files if file.name != RESOLUTIONS_FILE_NAME]
    return sorted(new_files, key=lambda file: file.name)


def _compare_years(
    before: Mapping[int, PeriodResult], after: Mapping[int, PeriodResult], finding_ids: Sequence[str]
) -> dict[int, tuple[YearOutcome, YearOutcome]]:
    changes = {}
    for year in before:
        old_outcome = _get_outcome(before[year])
        new_outcome = _get_outcome(after[year])
        has_finding = any(finding["finding_id"] in finding_ids for finding in before[year]["findings"])
        if has_finding or old_outcome != new_outcome:
            changes[year] = old_outcome, new_outcome
    return changes


def _get_outcome(year: PeriodResult) -> YearOutcome:
    result = year["result"]
    return YearOutcome(year["status"], result["reduction_tco2e"], result["credits"], result["withheld_credits"])
