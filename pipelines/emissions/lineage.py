"""Data lineage: the source files and lines behind a subperiod's figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from kilnledger.pipelines.ingest.parsers.file_reports import FileReport
from kilnledger.validation.schemas.results.source_files import CountedLines, FileRecord

MAX_LINE_RANGE_COUNT = 12


def summarize_source_lines(frame: pl.DataFrame) -> list[CountedLines]:
    """Return the counted lines of each source file in `frame`, as ranges."""
    line = pl.col("source_line")
    files: list[tuple[Any, ...]]
    if (frame["source_file"] == frame["source_file"][0]).all():
        files = [(frame["source_file"][0], frame.height, frame["source_line"].min(), frame["source_line"].max())]
    else:
        files = frame.group_by("source_file").agg(pl.len(), first=line.min(), last=line.max()).rows()
    summaries: list[CountedLines] = []
    for file, row_count, first_line, last_line in sorted(files):
        if last_line > first_line:
            ranges = f"{first_line}–{last_line}"
        else:
            ranges = str(first_line)
        if row_count != last_line - first_line + 1:
            lines = frame.filter(source_file=file)["source_line"].unique().sort()
            runs = lines.to_frame().group_by(
                (line.diff() != 1).fill_null(True).cum_sum().alias("run"), maintain_order=True
            )
            line_ranges = runs.agg(a=line.min(), b=line.max()).select("a", "b").head(MAX_LINE_RANGE_COUNT + 1).rows()
            range_text = ", ".join(f"{first}–{last}" if last > first else str(first) for first, last in line_ranges)
            row_count = len(lines)
            if len(line_ranges) <= MAX_LINE_RANGE_COUNT:
                ranges = range_text
            else:
                ranges = f"within {ranges}"
        summaries.append({"file": file, "rows": row_count, "lines": ranges})
    return summaries


def select_source_files(
    reports: Sequence[FileReport], year: int, lines: Mapping[str, list[CountedLines]]
) -> list[FileRecord]:
    """Return the reports of the files that cover `year`, have no year, or are cited in `lines`."""
    cited = {entry["file"] for entries in lines.values() for entry in entries}
    relevant = [report for report in reports if year in report.years or not report.years or report.file in cited]
    return [report.to_record() for report in sorted(relevant, key=lambda report: report.file)]
