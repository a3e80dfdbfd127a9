"""Synthetic value detection for every dataset except the flare log."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.text import normalize_instrument_id
from kilnledger.pipelines.validate.synthetic_values import anomaly_reporting
from kilnledger.pipelines.validate.synthetic_values.anomaly_reporting import PeriodFigures
from kilnledger.validation.anomalies.synthetic_values import pattern_search, substitution
from kilnledger.validation.anomalies.synthetic_values.dated_values import DatedValues
from kilnledger.validation.anomalies.synthetic_values.measurements import MEASUREMENTS, Measurement, Pattern
from kilnledger.validation.anomalies.synthetic_values.significance import PatternMatch, select_quantile
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.frames import collect_distinct, drop_null_rows, filter_equal, filter_rows
from kilnledger.validation.replacements import AddRows, Replacement, exclude_rows, replace_values

IDLE_SHARE = 0.25
"""A day below this share of a busy day's electricity is idle, and may validly equal the next."""
NEGLIGIBLE_SHARE = 0.01
"""A dataset whose emissions are below this share of the baseline is negligible."""
_EPOCH_ORDINAL = dt.date(1970, 1, 1).toordinal()
_LOCATION_COLUMNS = ("source_file", "source_line")


@dataclass(frozen=True)
class DatasetSeries:
    """One series in one period, with its source rows."""

    measurement: Measurement
    label: str
    unit: str
    series: DatedValues
    rows: pl.DataFrame
    """One for each of the series' `all_values`."""
    source_rows: pl.DataFrame
    """`rows`, and the rows that only restate their values. Equal values of `reading` are one measurement."""

    def format_location(self, row: int) -> str:
        """Return the file, line and date of the row at index `row`."""
        file, line, day = self.rows.select(*_LOCATION_COLUMNS, "day").row(row)
        return f"{file} line {line} ({anomaly_reporting.format_day(day)})"


def collect_dataset_series(calculation: Calculation, periods: Sequence[PeriodFigures]) -> list[list[DatasetSeries]]:
    """Return the series of each of `periods`."""
    series_by_period: list[list[DatasetSeries]] = [[] for _ in periods]
    for measurement in MEASUREMENTS:
        if (
            measurement.dataset not in calculation.tables
            or calculation.inputs.rows.tables[measurement.dataset].is_empty()
        ):
            continue
        groups = _select_measured_values(calculation, measurement).partition_by("group", as_dict=True)
        for _, source_rows in sorted(groups.items()):
            names = [source_rows[column][0] or "" for column in measurement.group_columns]
            label = measurement.label.format(*names).strip().replace("_", " ")
            unit = measurement.unit or names[-1]
            rows = filter_rows(source_rows, source_rows["is_new_reading"])
            values, days = rows["value"].to_numpy(), rows["day"].to_numpy()
            for period, period_series in zip(periods, series_by_period, strict=True):
                start, stop = map(int, np.searchsorted(days, (period.first_day, period.last_day + 1)))
                if stop > start:
                    series = DatedValues(values[:stop], days[:stop], start, measurement.may_be_nominal)
                    period_series.append(DatasetSeries(measurement, label, unit, series, rows, source_rows))
    return series_by_period


def _select_measured_values(calculation: Calculation, measurement: Measurement) -> pl.DataFrame:
    """Return the measured values of all years, in order. Zeros are left to the time series detectors."""
    dataset = measurement.dataset
    if dataset == "electricity":
        rows = _sum_daily_electricity(calculation.tables[dataset])
    elif dataset == "methane_samples":
        rows = calculation.tables[dataset].sort("timestamp", *_LOCATION_COLUMNS)
    else:
        rows = drop_null_rows(calculation.inputs.rows.tables[dataset], "year").sort("date", *_LOCATION_COLUMNS)
    decimals, is_restated = 6, pl.repeat(False, pl.len())
    if dataset == "moisture":
        # One result may be written beside each load of its day or batch.
        value, day, batch = pl.col("value"), pl.col("day"), pl.col("batch_id")
        decimals = 2
        is_restated = (value == value.shift()) & ((day == day.shift()) | (batch == batch.shift()))
    rows = rows.with_columns(
        value=measurement.value.round(decimals),
        day=pl.col("date").to_physical().cast(pl.Int64) + _EPOCH_ORDINAL,
        group=pl.concat_str(pl.lit(""), *measurement.group_columns, separator="|", ignore_nulls=True),
    )
    rows = filter_rows(rows, (rows["value"] > 0) & (rows["value"] <= 1e9))
    is_new_reading = ~is_restated.fill_null(False)
    return rows.with_columns(is_new_reading=is_new_reading, reading=is_new_reading.cum_sum())


def _sum_daily_electricity(electricity_days: pl.DataFrame) -> pl.DataFrame:
    """Return each meter's totals on operating days. A prorated bill is not a daily value, and is excluded."""
    meters = {name: normalize_instrument_id(name) for name in collect_distinct(electricity_days["meter_id"])}
    days = filter_equal(electricity_days, span_days=1).with_columns(pl.col("meter_id").replace(meters))
    totals = days.group_by("period", "date", "meter_id", maintain_order=True).agg(
        pl.col("consumed_kwh").sum(), pl.col(_LOCATION_COLUMNS).first()
    )
    busy_kwh = pl.col("consumed_kwh").quantile(0.9).over("period", "meter_id")
    return totals.filter(pl.col("consumed_kwh") >= IDLE_SHARE * busy_kwh)


def detect_dataset_anomalies(dataset_series: DatasetSeries, period: PeriodFigures) -> Iterator[Anomaly]:
    """Yield an anomaly for each pattern detected in `dataset_series`."""
    series, measurement = dataset_series.series, dataset_series.measurement
    is_negligible = _is_negligible(measurement, period)
    for pattern, match in pattern_search.search_dataset_values(series, measurement, full_search=not is_negligible):
        file, line = dataset_series.rows.select(_LOCATION_COLUMNS).row(series.start + int(match.rows[0]))
        replacement = _build_replacement(dataset_series, pattern, match, period)
        yield Anomaly(
            get_finding_code(measurement, pattern),
            _describe_match(dataset_series, pattern, match),
            file,
            line,
            replacement=replacement,
            # Without a replacement nothing can be withheld, so the finding is immaterial.
            impact_tco2e=None if replacement else 0.0,
            value=match.rows.size,
            chart=anomaly_reporting.build_value_chart(
                dataset_series.label, dataset_series.unit, series.days, series.values, match.rows
            ),
            context={
                "dataset": measurement.dataset,
                "columns": sorted(set(measurement.value.meta.root_names())),
                **{name: dataset_series.rows[name][series.start] for name in measurement.group_columns},
                "pattern": pattern,
                **anomaly_reporting.build_date_context(series.days[match.rows]),
            },
        )


def _is_negligible(measurement: Measurement, period: PeriodFigures) -> bool:
    if not period.is_calculated:
        return False
    return period.sum_figures(measurement.figures) < NEGLIGIBLE_SHARE * period.sum_figures(("baseline_tco2e",))


def get_finding_code(measurement: Measurement, pattern: Pattern) -> str:
    """Return the finding code that reports `pattern` in `measurement`."""
    if measurement.is_mass and pattern in ("near_duplicates", "repeats"):
        return "masses_repeated"
    return anomaly_reporting.FINDING_CODES[pattern]


def _build_replacement(
    dataset_series: DatasetSeries, pattern: Pattern, match: PatternMatch, period: PeriodFigures
) -> Replacement:
    """Exclude rows that earn credits or that count twice, and substitute any other value."""
    series, measurement = dataset_series.series, dataset_series.measurement
    indexes = match.rows
    if measurement.is_credited and pattern == "repeats":
        indexes = substitution.expand_copied_rows(series, indexes)
    rows = dataset_series.rows[series.start + indexes]
    if measurement.is_credited or pattern in ("near_duplicates", "totals"):
        return exclude_rows(measurement.dataset, rows)
    substitutes = substitution.compute_substitutes(series, indexes, measurement, pattern)
    if substitutes is not None:
        readings = rows.select("reading", substitute=pl.Series(substitutes))
        source_rows = dataset_series.source_rows.join(readings, on="reading", maintain_order="left")
        return _substitute_rows(measurement, source_rows)
    if _is_negligible(measurement, period):
        return ()
    # Nearly all of the period's values are affected.
    return period.forfeit_all_days()


def _substitute_rows(measurement: Measurement, rows: pl.DataFrame) -> Replacement:
    """Return the replacement that changes the measurement of each of `rows` from its `value` to its `substitute`."""
    rows = rows.filter(pl.col("substitute") != pl.col("value"))
    if rows.is_empty():
        return ()
    if measurement.dataset == "electricity":
        # A daily total may come from several rows or from a register, so the difference is added as a row.
        differences = rows.select("date", "meter_id", consumed_kwh=pl.col("substitute") - pl.col("value"))
        return (AddRows("electricity", tuple(differences.to_dicts())),)
    column = measurement.value.meta.output_name()
    return replace_values(measurement.dataset, column, rows.with_columns(pl.col("substitute").alias(column)))


def _describe_match(dataset_series: DatasetSeries, pattern: Pattern, match: PatternMatch) -> str:
    series, unit = dataset_series.series, dataset_series.unit
    values = series.values[match.rows]
    location = dataset_series.format_location(series.start + int(match.rows[0]))
    day_range = anomaly_reporting.format_day_range(series.days[match.rows])
    summary = f"{values.size:,} values of the {dataset_series.label} {day_range}"
    if match.originals is not None:
        original = int(match.originals[0])
        relation = "repeat earlier ones"
        if pattern == "near_duplicates":
            relation = "repeat another of the same day"
        return (
            f"{summary} {relation}, such as {values[0]:g} {unit} in {location}, "
            f"after {series.all_values[original]:g} {unit} in {dataset_series.format_location(original)}"
        )
    if pattern == "saturation":
        return f"{summary} are {select_quantile(values, 0.5):g} {unit}"
    examples = ", ".join(f"{value:g}" for value in values[:3])
    return f"{summary}, starting with {examples} {unit} in {location}"
