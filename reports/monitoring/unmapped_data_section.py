"""Unused columns and excluded rows."""

from collections.abc import Sequence

from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.formatting import format_file_names, format_fixed
from kilnledger.validation.schemas.results.source_files import FileRecord, collect_unused_columns, count_unused_rows

MAX_TABLE_ROWS = 60


def add_unmapped_data_tables(document: ReportDocument, files: Sequence[FileRecord]) -> None:
    """Add the tables of unused columns and excluded rows to `document`."""
    files_by_columns: dict[tuple[str, str], list[str]] = {}
    for file, unused in collect_unused_columns(files).items():
        for reason in dict.fromkeys(unused.values()):
            headers = ", ".join(name for name in unused if unused[name] == reason)
            files_by_columns.setdefault((headers, reason), []).append(file.removeprefix("exports/"))
    columns = [
        (format_file_names(names), headers, reason or "–") for (headers, reason), names in files_by_columns.items()
    ]
    document.select_section("Columns not used", len(columns)).add_table(
        "Columns that were not used", ["*File", "*Columns", "*The project's reason"], columns, MAX_TABLE_ROWS
    )
    rows = [
        (file["file"].removeprefix("exports/"), file["dataset"] or "–", reason, format_fixed(row_count, 0))
        for file in files
        for reason, row_count in count_unused_rows(file).items()
    ]
    document.select_section("Rows not used", len(rows)).add_table(
        "Rows that were not used", ["*File", "Read as", "*Why", ">Rows"], rows, MAX_TABLE_ROWS
    )
