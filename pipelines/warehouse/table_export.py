"""Export of the warehouse's result tables as Parquet files, CSV files or one workbook."""

import contextlib
import datetime as dt
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import duckdb
import polars as pl
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from kilnledger.pipelines.config.file_inventory import PROJECT_ENTRIES
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import KilnledgerError, UsageError
from kilnledger.pipelines.storage.object_store import (
    WAREHOUSE_FILE_NAME,
    ObjectStore,
    replace_file_durably,
    use_temporary_sibling,
)
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.warehouse.existing_warehouse import lock_warehouse
from kilnledger.pipelines.warehouse.ledger_export import format_csv
from kilnledger.pipelines.warehouse.relation_catalog import load_relations
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

WORKBOOK_FILE_NAME = "kilnledger.xlsx"
_EXCLUDED_RELATIONS = {
    *EXPORT_DATASETS,
    "weighings",
    "electricity_days",
    "published_years",
    "flare_logs",
    "kilnledger_format",
}
"""The input rows, and the warehouse's own bookkeeping."""


def export_tables(portfolio: Portfolio, directory: Path, file_format: str) -> list[Path]:
    """Write the result tables into `directory`, and return the paths. No file is replaced until all are written."""
    _require_writable_target(portfolio, directory)
    frames = _read_result_tables(ObjectStore(portfolio.output_directory))
    frames["dictionary"] = _build_dictionary(frames)
    temporary_paths: dict[Path, Path] = {}
    with contextlib.ExitStack() as exit_stack:

        def stage_file(name: str) -> Path:
            path = directory / name
            if path.is_dir():
                raise UsageError(f"{path} is a directory, so it cannot be replaced. Export into another directory.")
            temporary_paths[path] = exit_stack.enter_context(use_temporary_sibling(path))
            return temporary_paths[path]

        if file_format == "xlsx":
            _write_workbook(frames, stage_file(WORKBOOK_FILE_NAME))
        elif file_format == "csv":
            for name, frame in frames.items():
                stage_file(f"{name}.csv").write_bytes(format_csv(frame.columns, _iter_flat_rows(frame)).encode())
        else:
            for name, frame in frames.items():
                frame.write_parquet(stage_file(f"{name}.parquet"))
        for path, temporary_path in temporary_paths.items():
            replace_file_durably(temporary_path, path)
    return list(temporary_paths)


def _require_writable_target(portfolio: Portfolio, directory: Path) -> None:
    """Raise UsageError if `directory` is a file, or is inside a directory that kilnledger reads or manages."""
    if directory.exists() and not directory.is_dir():
        raise UsageError(f"{directory} is a file. Give a directory to export into.")
    reserved_paths = [portfolio.root / name for name in ("projects", "expectations", "ledger")]
    reserved_paths += [portfolio.output_directory / name for name in ("store", "ledger", "reports")]
    # A project's directory, and any directory among its inputs, may be a symbolic link.
    for project_id in portfolio.list_project_ids():
        for entry_name in PROJECT_ENTRIES:
            entry_path = portfolio.get_project_directory(project_id) / entry_name
            reserved_paths += [entry_path, *entry_path.glob("**/*/")]
    for reserved_path in reserved_paths:
        if directory.resolve().is_relative_to(reserved_path.resolve()):
            raise UsageError(
                f"{directory} is inside {reserved_path}, which kilnledger reads or manages. "
                "Export into a directory of its own."
            )
    for path in (directory.resolve(), *directory.resolve().parents):
        if path.name in PROJECT_ENTRIES and (path.parent / "project.toml").exists():
            raise UsageError(f"{directory} is among the inputs of {path.parent}. Export into a directory of its own.")


def _read_result_tables(store: ObjectStore) -> dict[str, pl.DataFrame]:
    """Read all result tables through one read-only connection, so that they show the same run."""
    path = store.output_directory / WAREHOUSE_FILE_NAME
    outdated_error = KilnledgerError(f"{path} is out of date. Run `kilnledger publish`, and export again.")
    committed_run_id = State.load(store).run
    frames = {}
    with lock_warehouse(path) as warehouse:
        if not warehouse:
            raise UsageError(f"{path} does not exist. Run `kilnledger run` first, or give its directory as --out.")
        warehouse.connection.execute("use in_place; set timezone = 'UTC'; set threads = 1")
        for name, relation in load_relations().items():
            if name in _EXCLUDED_RELATIONS:
                continue
            columns = ", ".join(f'"{column}"' for column in relation.columns)
            try:
                table = warehouse.connection.sql(f"select {columns} from {name} order by all").to_arrow_table()
            except duckdb.CatalogException, duckdb.BinderException:
                raise outdated_error from None
            frames[name] = pl.DataFrame(table)
    if max(frames["runs"]["run_id"], default=0) < committed_run_id:
        raise outdated_error
    return frames


def _build_dictionary(frames: Mapping[str, pl.DataFrame]) -> pl.DataFrame:
    """Return the type and the comment of each column of `frames`."""
    rows = []
    for name in frames:
        for column, (sql_type, comment) in load_relations()[name].columns.items():
            rows.append((name, column, sql_type, comment))
    return pl.DataFrame(rows, ["table_name", "column_name", "type", "comment"], orient="row")


def _iter_flat_rows(frame: pl.DataFrame) -> Iterator[list[object]]:
    """Yield the rows of `frame`, with each list as JSON text."""
    for row in frame.iter_rows():
        yield list(map(_flatten_cell, row))


def _flatten_cell(cell: object) -> object:
    if isinstance(cell, list):
        return json.dumps(cell, ensure_ascii=False)
    return cell


def _write_workbook(frames: Mapping[str, pl.DataFrame], path: Path) -> None:
    """Write one sheet for each of `frames`. Text is always a string cell, which a spreadsheet does not evaluate."""
    options = {"constant_memory": True, "remove_timezone": True, "nan_inf_to_errors": True}
    try:
        with xlsxwriter.Workbook(path, options) as workbook:
            for name, frame in frames.items():
                _write_sheet(workbook, name, frame)
    except FileCreateError as error:
        raise error.args[0] from None


def _write_sheet(workbook: xlsxwriter.Workbook, name: str, frame: pl.DataFrame) -> None:
    date_formats: dict[type, object] = {
        dt.date: workbook.add_format({"num_format": "yyyy-mm-dd"}),
        dt.datetime: workbook.add_format({"num_format": "yyyy-mm-dd hh:mm"}),
    }
    sheet = workbook.add_worksheet(name)
    sheet.freeze_panes(1, 0)
    sheet.set_column(0, frame.width - 1, 20)
    sheet.write_row(0, 0, frame.columns, workbook.add_format({"bold": True}))
    for row_index, row in enumerate(_iter_flat_rows(frame), 1):
        for column_index, cell in enumerate(row):
            if isinstance(cell, str):
                error_code = sheet.write_string(row_index, column_index, cell)
            else:
                error_code = sheet.write(row_index, column_index, cell, date_formats.get(type(cell)))
            if error_code:
                raise KilnledgerError(
                    f"Row {row_index:,} of `{name}` does not fit in a sheet, which holds 1,048,576 rows and 32,767 "
                    "characters in a cell. Export with --format parquet or --format csv."
                )
