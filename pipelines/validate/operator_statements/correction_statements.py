"""Evaluates corrections of cells that were readable without them."""

import re
from collections.abc import Iterator

import polars as pl

from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.ingest.cleaning.corrections import Correction
from kilnledger.pipelines.ingest.stage import IngestedRows
from kilnledger.pipelines.text import format_count, format_truncated_list
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
    split_by_period,
)
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import Reingest

LOCATION_COLUMNS = ("source_file", "source_line")


def evaluate_corrections(context: StatementContext[Calculation]) -> Iterator[OperatorStatement]:
    """Yield one statement for all corrections of readable cells, since valid corrections go in both directions."""
    calculation = context.calculation
    corrections_by_year = calculation.inputs.rows.corrections
    if not any(corrections_by_year[subperiod.year].height for subperiod in calculation.calculated_subperiods):
        return
    readable = _select_corrections_of_readable_cells(context)
    by_year = {
        year: applied.join(readable, on=LOCATION_COLUMNS, how="semi") for year, applied in corrections_by_year.items()
    }
    subperiods = calculation.calculated_subperiods.filter_by(lambda subperiod: by_year[subperiod.year].height)
    # A digest covers only its period's corrections, so one scenario serves every period.
    replacement = (Reingest(skipped_corrections=tuple(readable.select(LOCATION_COLUMNS).rows())),)
    impacts = context.compute_impacts(replacement, subperiods)
    for members in split_by_period(subperiods):
        applied = pl.concat(by_year[subperiod.year] for subperiod in members)
        applied = applied.unique(LOCATION_COLUMNS).sort(LOCATION_COLUMNS)
        file, line = applied.select(LOCATION_COLUMNS).row(0)
        text = f"{format_count(applied.height, 'correction')} of readable cells"
        reasons = format_truncated_list(applied["reason"].unique(maintain_order=True), max_items=3)
        detail = f"{text} (the first is in {file} line {line})"
        anomaly = Anomaly("corrections_raise_reductions", detail, file, line, replacement=replacement)
        for subperiod in members:
            yield OperatorStatement(subperiod, text, impacts[subperiod.id], reasons, anomaly)


def _select_corrections_of_readable_cells(context: StatementContext[Calculation]) -> pl.DataFrame:
    actual = context.calculation.inputs.rows
    corrections = pl.concat(actual.corrections.values()).unique(LOCATION_COLUMNS, maintain_order=True)
    replaces_error = [_replaces_error_value(*change) for change in corrections.select("was", "becomes").rows()]
    corrections = corrections.filter(~pl.Series(replaces_error))
    uncorrected = context.reread_exports(skipped_corrections=corrections.select(LOCATION_COLUMNS).rows())
    return corrections.filter(~_mark_required_corrections(corrections, actual, uncorrected))


def _replaces_error_value(old_value: str | None, new_value: str | None) -> bool:
    """Return whether a number replaces a spreadsheet error or other text, such as #N/A.

    An empty cell does not count, because its row may be readable without it.
    """
    if not old_value or re.search(r"\d(?!!)", old_value):
        return False
    return bool(re.fullmatch(r"[-+\d.,\s]+", new_value or ""))


def _mark_required_corrections(corrections: pl.DataFrame, actual: IngestedRows, uncorrected: IngestedRows) -> pl.Series:
    """Mark each correction without which its row is not counted and its file is blocked."""
    known_findings = {(finding.file, finding.line, finding.code) for finding in actual.findings}
    blocked_files = set()
    for finding in uncorrected.findings:
        is_new = (finding.file, finding.line, finding.code) not in known_findings
        if finding.file and finding.severity == "block" and is_new:
            blocked_files.add(finding.file)
    counted_rows = set()
    for table in uncorrected.tables.values():
        counted_rows.update(table.filter(pl.col("source_file").is_in(blocked_files)).select(LOCATION_COLUMNS).rows())
    is_required = []
    for row in corrections.iter_rows(named=True):
        files = [file for file in blocked_files if Correction.from_row(row).matches_table(file)]
        is_required.append(bool(files) and not any((file, int(row["line"])) in counted_rows for file in files))
    return pl.Series(is_required, dtype=pl.Boolean)
