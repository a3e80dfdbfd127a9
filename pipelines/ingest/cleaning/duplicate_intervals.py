"""Detection of duplicated electricity intervals. A meter has one consumption per interval."""

import polars as pl

MIN_DISTINCT_VALUES = 3
"""With this many distinct values equal in both copies, the match is not a coincidence."""
_INTERVAL_KEY = ["meter_id", "_day", "_stamp"]
_DAY_KEY = ["meter_id", "_day"]


def flag_duplicate_intervals(frame: pl.DataFrame) -> pl.DataFrame:
    """Flag each electricity row that is a `copy` of an earlier one, and whether that is `ambiguous`.

    A day with two different rows for one timestamp has two meters or tariffs, so none of its rows is a copy. A copy is
    ambiguous if the values are constant and most days are doubled, as with two meters of equal load.
    """
    # Without a time of day, the interval number may be in an unmapped column, so use the hash of the whole line.
    interval_id = pl.struct("timestamp", line=pl.when(pl.col("timestamp").is_null()).then("_record"))
    rows = frame.with_columns(_day=pl.coalesce("date", "start"), _stamp=interval_id)
    rows = rows.with_columns(
        is_repeat=pl.col("consumed_kwh").is_not_null() & ~pl.struct(_INTERVAL_KEY).is_first_distinct()
    )
    if not rows["is_repeat"].any():
        return rows.select(copy="is_repeat", ambiguous="is_repeat")
    rows = rows.with_columns(
        differs=_has_conflicting_rows() & pl.col("consumed_kwh").is_not_null(), doubled=pl.len().over(_INTERVAL_KEY) > 1
    )
    is_whole_day_doubled = (pl.col("doubled").all() & (pl.col("_stamp").n_unique() >= MIN_DISTINCT_VALUES)).over(
        _DAY_KEY
    )
    is_interval = pl.col("timestamp").is_not_null() | is_whole_day_doubled
    rows = rows.with_columns(copy=pl.col("is_repeat") & is_interval & ~pl.col("differs").any().over(_DAY_KEY))
    is_varied = pl.col("consumed_kwh").filter("copy").n_unique().over(_DAY_KEY) >= MIN_DISTINCT_VALUES
    is_rare = (2 * pl.col("_day").filter("copy").n_unique() <= pl.col("_day").n_unique()).over("meter_id")
    return rows.select("copy", ambiguous=pl.col("copy") & ~(is_varied | is_rare))


def _has_conflicting_rows() -> pl.Expr:
    """Return whether the rows of one interval differ. Within one file, any other cell may distinguish two meters."""
    distinct_value_count = pl.struct("consumed_kwh", "generated_kwh", "end").n_unique().over(_INTERVAL_KEY)
    distinct_line_count = pl.struct("_record", "_cells").n_unique().over(*_INTERVAL_KEY, "source_file")
    return (distinct_value_count > 1) | (distinct_line_count > 1)
