"""Checks a kiln trial's rows against the limits in validation/suites/trials.toml."""

from collections.abc import Iterator

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.text import format_count, format_truncated_list
from kilnledger.validation import builtin_suites
from kilnledger.validation.check_registry import Check, get_check
from kilnledger.validation.finding_model import Finding

COMPARABLE_CELL_GROUPS = (
    ("lab", pl.lit(""), None, ("temperature_c", "ch4_kg_per_t")),
    ("field", pl.col("kiln"), None, ("temperature_c",)),
    ("runs", pl.col("family"), None, ("wood_kg", "charcoal_kg", "moisture_dry_basis_pct")),
    ("runs", pl.col("family"), None, ("helium_nm3_h", "helium_purity_pct")),
    ("analyses", pl.col("run"), "elapsed_min", ("helium_ppm", "ch4_pct")),
    ("intervals", pl.col("run"), None, ("gas_m3", "gas_pressure_atm")),
    ("intervals", pl.col("run"), "source_line", ("condensate_kg", "ch4_pct", "n2_pct")),
)
"""Each entry: a dataset, its grouping key, its time order if values drift, and the columns to compare."""


def _select_failing_rows(rows: pl.DataFrame, check: Check) -> pl.DataFrame:
    """Return the rows that fail `check`."""
    if rows.is_empty():
        return rows
    (expectation_result,) = builtin_suites.run_checks([check], {check.metric: rows[check.metric].to_list()})
    return rows[expectation_result.unexpected_rows]


def check_runs(file: str, runs: pl.DataFrame, *names: str) -> Iterator[Finding]:
    """Yield one finding for each check in `names` that some run fails. `file` is the study's study.toml."""
    for check in map(get_check, names):
        values = _select_failing_rows(runs, check).select("run", check.metric).sort("run").rows()
        if values:
            detail = format_truncated_list(run for run, _ in values)
            message = f"{file.removesuffix('/study.toml')}: {check.format_message(values[0][1], detail)}"
            yield Finding(check.severity, check.code, message, file, context={"runs": [run for run, _ in values]})


def check_rows(rows: pl.DataFrame, name: str) -> Iterator[Finding]:
    """Yield one finding, at the first row that fails the check `name`."""
    check = get_check(name)
    failing_rows = _select_failing_rows(rows, check)
    for row in failing_rows.head(1).iter_rows(named=True):
        file, line = row["source_file"], row["source_line"]
        message = f"{file} line {line} {check.format_message(row[check.metric], row.get('detail'))}"
        if failing_rows.height > 1:
            message += f" The study has {format_count(failing_rows.height - 1, 'other such row')}."
        yield Finding(check.severity, check.code, message, file, line, context={"row_count": failing_rows.height})


def detect_entry_errors(tables: Tables) -> Iterator[Finding]:
    """Yield a finding if a cell is an outlier among comparable cells."""
    cells = [
        tables[dataset].select(
            "source_file",
            "source_line",
            name=pl.lit(column),
            series=dataset + series,
            minute=(pl.col(order) if order else pl.lit(None)).cast(pl.Float64),
            amount=column,
        )
        for dataset, series, order, columns in COMPARABLE_CELL_GROUPS
        for column in columns
        if dataset in tables and column in tables[dataset]
    ]
    compared = queries.fetch_frame("ams_iii_k/annexes/outlier_cells", cells=pl.concat(cells).drop_nulls("amount"))
    return check_rows(compared, "study_cell_slipped")
