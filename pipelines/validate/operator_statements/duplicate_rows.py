"""Identifies excluded rows that only duplicate counted data."""

from collections.abc import Mapping

import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k import production
from kilnledger.pipelines.emissions.interface import Calculation, IngestResult
from kilnledger.pipelines.ingest.stage import StoredLog
from kilnledger.validation.schemas.dataset_spec import Dataset

LOCATION_COLUMNS = ["source_file", "source_line"]
CARGOES = ("raw_material", "charcoal")
IDENTITY_COLUMNS = ("fuel", "cargo", "flare_id", "dataset", "column", "instrument_id")
"""Rows that differ in one of these columns are about different things."""
TOTAL_TOLERANCE = 0.03
"""A bill and a meter's own log do not begin at the same hour, so their totals differ a little."""
LEVEL_TOLERANCE, MIN_MATCHING_DAY_SHARE = 0.05, 0.9
"""A log is a copy if its daily means are this close to the counted log's, on this share of its days."""
DAY_US = 86_400_000_000


def select_new_rows(dataset: Dataset, rows: pl.DataFrame, calculation: Calculation) -> pl.DataFrame:
    """Return the `rows` that are not counted in any dataset and duplicate no counted row."""
    tables = calculation.inputs.rows.tables
    counted = tables[dataset.name]
    rows = _anti_join(rows, counted, LOCATION_COLUMNS)
    for cargo in CARGOES:
        if cargo in tables:
            rows = _exclude_cargo_lines(cargo, tables[cargo], dataset.name, rows)
    time_columns = [name for name in dataset.list_columns("date", "instant") if name in rows]
    identity_columns = [name for name in IDENTITY_COLUMNS if name in rows]
    amount_columns = dataset.list_columns("number")
    if dataset.net_mass_column:
        amount_columns = [dataset.net_mass_column]
    rows = _anti_join(rows, counted, [*time_columns, *identity_columns, *amount_columns])
    if "ticket" in rows:
        rows = _anti_join(rows, counted.drop_nulls("ticket"), [*time_columns, *identity_columns, "ticket"])
    if rows.height and dataset.name == "fuel":
        rows = _anti_join(rows, _select_matching_totals(rows, counted, "quantity", ["fuel", "unit"]), LOCATION_COLUMNS)
    if rows.height and dataset.name == "electricity":
        excluded, metered = (production.prorate_electricity(calculation.subperiods, table) for table in (rows, counted))
        rows = _anti_join(rows, _select_matching_totals(excluded, metered, "consumed_kwh", []), LOCATION_COLUMNS)
    return rows


def is_duplicate_log(logs: Mapping[int, StoredLog], inputs: IngestResult) -> bool:
    """Return whether `logs` cover the same flares and days as the counted log, as its hourly means would."""
    for year, log in logs.items():
        if year not in inputs.rows.logs:
            return False
        excluded, counted = _compute_daily_means(log, inputs), _compute_daily_means(inputs.rows.logs[year], inputs)
        joined = excluded.join(counted, on=["flare_id", "day", "signal"], how="left", suffix="_counted")
        agrees = (joined["mean"] - joined["mean_counted"]).abs() <= LEVEL_TOLERANCE * joined["mean_counted"].abs()
        if agrees.sum() < MIN_MATCHING_DAY_SHARE * joined.height:
            return False
    return True


def _anti_join(rows: pl.DataFrame, others: pl.DataFrame, key: list[str]) -> pl.DataFrame:
    return rows.join(others.select(key), on=key, how="anti", nulls_equal=True, maintain_order="left")


def _exclude_cargo_lines(cargo: str, weighings: pl.DataFrame, dataset: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Drop lines counted as `cargo`. One weighbridge file may feed several datasets, but a line is wood or charcoal."""
    if dataset == "trucks":
        return pl.concat(
            [rows.filter(cargo=cargo), _anti_join(rows.filter(pl.col("cargo") != cargo), weighings, LOCATION_COLUMNS)]
        )
    if dataset in CARGOES:
        return _anti_join(rows, weighings, LOCATION_COLUMNS)
    return rows


def _select_matching_totals(rows: pl.DataFrame, counted: pl.DataFrame, amount: str, kind: list[str]) -> pl.DataFrame:
    """Return the rows that repeat a month's counted total at another grain: a summary, or its details."""
    key = ["month", *kind]
    rows, counted = (table.with_columns(month=pl.col("date").dt.month_start()) for table in (rows, counted))
    sums = {"total": pl.col(amount).sum(), "lines": pl.struct(LOCATION_COLUMNS).n_unique()}
    joined = rows.group_by(key).agg(**sums).join(counted.group_by(key).agg(**sums), on=key, suffix="_counted")
    months = joined.filter(
        (pl.col("total") - pl.col("total_counted")).abs() <= TOTAL_TOLERANCE * pl.col("total_counted"),
        pl.col("lines") != pl.col("lines_counted"),
    )
    return rows.join(months, on=key, how="semi")


def _compute_daily_means(log: StoredLog, inputs: IngestResult) -> pl.DataFrame:
    readings = pl.scan_parquet(
        inputs.cache.store.get_object_path(inputs.project.id, log.object_name), glob=False, hive_partitioning=False
    )
    day = (pl.col("timestamp").to_physical() // DAY_US).alias("day")
    signals = pl.col("temperature_c", "flow_nm3_h", "flow_m3_h")
    means = readings.group_by(pl.col("flare_id").cast(pl.String), day).agg(signals.mean()).collect()
    return means.unpivot(index=["flare_id", "day"], variable_name="signal", value_name="mean").drop_nulls("mean")
