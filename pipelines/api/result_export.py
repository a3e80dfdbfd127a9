"""The public function that exports the warehouse's result tables. Heavy libraries load on first call."""

from pathlib import Path

from kilnledger.pipelines.config.portfolios import PathLike, Portfolio
from kilnledger.pipelines.errors import UsageError, translate_system_errors

EXPORT_FORMATS = ("parquet", "csv", "xlsx")


@translate_system_errors()
def export(
    portfolio: PathLike, directory: PathLike, *, format: str = "parquet", out: PathLike | None = None
) -> list[Path]:
    """Write the warehouse's result tables into `directory`, and return the paths of the files.

    `format` is "parquet" or "csv", for one file per table, or "xlsx", for one workbook with a sheet per table.
    """
    from kilnledger.pipelines.warehouse.table_export import export_tables

    if format not in EXPORT_FORMATS:
        raise UsageError(f"format is {format!r}, but must be one of {', '.join(EXPORT_FORMATS)}.")
    return export_tables(Portfolio.from_path(portfolio, out), Path(directory).absolute(), format)
