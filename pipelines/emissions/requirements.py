"""The datasets that are required before a subperiod can be calculated."""

from collections.abc import Iterator

from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.emissions.step_outputs import SubperiodFinding
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods
from kilnledger.pipelines.ingest.stage import IngestedRows
from kilnledger.pipelines.ingest.unmapped.missing_datasets import find_column_for_dataset
from kilnledger.pipelines.text import format_truncated_list, quote_value


def assign_ingest_findings[S: Settings](subperiods: Subperiods[S], rows: IngestedRows) -> list[SubperiodFinding]:
    """Return each ingest finding once for every subperiod that it affects."""
    assigned_findings = []
    for subperiod in subperiods:
        for finding in rows.findings:
            if finding.affects_range(subperiod.year, subperiod.date_range.start, subperiod.date_range.end):
                assigned_findings.append(SubperiodFinding(subperiod.id, finding))
    return assigned_findings


def report_missing_dataset(
    subperiod: Subperiod[Settings], rows: IngestedRows, dataset: str, *, optional: bool = False
) -> Iterator[SubperiodFinding]:
    """Yield a blocking finding for `dataset`, unless one of its files already has a blocking ingest finding."""
    dataset_files = {file.file for file in rows.file_reports if file.dataset == dataset}
    blocking = (finding for finding in rows.findings if finding.severity == "block" and finding.file in dataset_files)
    if not any(
        finding.affects_range(subperiod.year, subperiod.date_range.start, subperiod.date_range.end)
        for finding in blocking
    ):
        if subperiod.calendar.period_ends is None:
            period_text = "this year"
        else:
            period_text = str(subperiod.period)
        advice = _suggest_remedy(rows, dataset, optional)
        yield subperiod.make_finding(
            "block",
            "dataset_missing",
            f"There are no {dataset} records for {period_text}. {advice}",
            context={"dataset": dataset},
        )


def _suggest_remedy(rows: IngestedRows, dataset: str, optional: bool) -> str:
    """Return the remedy.

    `not_used` counts absent data as zero, so it is not suggested while a file may hold the data.
    """
    unread_files = [
        file.file
        for file in rows.file_reports
        if (file.outcome in ("unknown", "refused") and file.dataset in (None, dataset))
        or (file.dataset == dataset and file.outcome == "read" and file.rows_rejected and not file.rows_accepted)
    ]
    if unread_files:
        file_names = format_truncated_list(unread_files, max_items=3)
        return f"Send them, unless they are in {file_names}, of which nothing is counted yet."
    unmapped_column = find_column_for_dataset(rows.file_reports, dataset)
    if unmapped_column:
        file, header = unmapped_column
        return (
            f"{file} has the unmapped column {quote_value(header)}. If it holds them, draft its mapping with "
            f"`kilnledger map --dataset {dataset}`. Otherwise, send them."
        )
    if optional:
        return f'Send them, or state not_used = ["{dataset}"] if there are none.'
    return "Send them."
