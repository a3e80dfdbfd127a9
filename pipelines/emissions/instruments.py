"""The scales, meters and analysers behind each subperiod's readings, and their calibration coverage."""

import datetime as dt
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.calibration import INSTRUMENT_ID_COLUMNS, NET_MASS_COLUMNS
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods
from kilnledger.pipelines.text import format_count, normalize_instrument_id
from kilnledger.validation.anomalies import calibration_schedules
from kilnledger.validation.anomalies.calibration_schedules import CalibrationRecord
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import AddRows, Replacement
from kilnledger.validation.schemas.dataset_spec import Dataset

_KEY_COLUMNS = ("part", "period", "dataset", "column", "instrument_id")
_LIST_COLUMNS = ("used_days", "uncovered_days", "record_indexes")
"""The columns of common/instruments.sql that the checks use and the report does not."""
UNCALIBRATED_SCALE_ERROR_PCT = 2.0
"""The error that is assumed of the weighings of a project with no calibration record."""


@dataclass(frozen=True)
class InstrumentUsage:
    """The days on which each instrument produced readings."""

    days: pl.DataFrame
    """part, period, dataset, column, instrument_id and date: each day on which an instrument gave a reading."""

    @property
    def columns_with_readings(self) -> set[tuple[int, str, str]]:
        """Each (period id, dataset, column) that has readings."""
        return set(self.days.select("period", "dataset", "column").unique().rows())


def collect_instrument_usage(tables: Mapping[str, pl.DataFrame], datasets: Mapping[str, Dataset]) -> InstrumentUsage:
    """Return the days on which each numeric column is not null. `tables` must be assigned to subperiods."""
    frames = []
    for name, rows in tables.items():
        instrument = next(
            (pl.col(column) for column in INSTRUMENT_ID_COLUMNS if column in rows), pl.lit(None, pl.String)
        )
        frames += [
            rows.lazy()
            .filter(pl.col(column).is_not_null())
            .select(
                "part", "period", dataset=pl.lit(name), column=pl.lit(column), instrument_id=instrument, date="date"
            )
            for column in datasets[name].list_columns("number")
            if column in rows and "part" in rows and rows[column].null_count() < rows.height
        ]
    schema = {"part": pl.Int32, "period": pl.Int32, **dict.fromkeys(_KEY_COLUMNS[2:], pl.String), "date": pl.Date}
    return InstrumentUsage(pl.concat([pl.LazyFrame(schema=schema), *frames]).collect())


def describe_instruments(
    subperiods: Subperiods[Settings], usage: InstrumentUsage, calibrations: pl.DataFrame, primary_dataset: str
) -> Iterator[StepOutput]:
    """Yield the detail tables `instruments` and `calibration_records`, and the anomalies of the calibration log."""
    instrument_rows = usage.days.select(_KEY_COLUMNS).unique().sort(_KEY_COLUMNS)
    has_log = not set(calibrations["dataset"]).isdisjoint(instrument_rows["dataset"])
    measured_datasets = set(instrument_rows[["period", "dataset"]].rows())
    for subperiod in subperiods:
        is_weighed = (subperiod.period_id, primary_dataset) in measured_datasets
        if is_weighed and not subperiod.is_idle:
            yield subperiod.record_checks("calibration_log_missing")
            if not has_log:
                yield _report_missing_log(subperiod, primary_dataset)
    if calibrations.is_empty():
        for subperiod, rows in subperiods.group_rows(instrument_rows.with_columns(has_record=False)):
            yield subperiod.make_detail_table("instruments", rows)
    else:
        yield from _describe_coverage(subperiods, usage, calibrations, instrument_rows)


def _report_missing_log(subperiod: Subperiod[Settings], dataset: str) -> StepOutput:
    instrument = {"dataset": dataset, "column": NET_MASS_COLUMNS[dataset]}
    record = _build_late_record(
        instrument, subperiod.date_range.start, subperiod.date_range.end, UNCALIBRATED_SCALE_ERROR_PCT
    )
    detail = f"{dataset},{NET_MASS_COLUMNS[dataset]}"
    return subperiod.report_anomaly(
        Anomaly("calibration_log_missing", detail, replacement=(AddRows("calibrations", (record,)),))
    )


def _build_late_record(
    instrument: Mapping[str, Any], first_day: dt.date, last_day: dt.date, error_pct: float
) -> dict[str, object]:
    """Return the calibration record that moves the readings of `instrument` from `first_day` to `last_day`."""
    # A record is late only if it was done after it was due.
    return {**instrument, "due": first_day, "done": max(last_day, first_day + ONE_DAY), "max_error_pct": error_pct}


def _describe_coverage(
    subperiods: Subperiods[Settings], usage: InstrumentUsage, calibrations: pl.DataFrame, instrument_rows: pl.DataFrame
) -> Iterator[StepOutput]:
    recorded = _add_instrument_key(usage.days.join(calibrations, on=["dataset", "column"], how="semi").unique())
    keyed = _add_instrument_key(calibrations).with_row_index("record_index")
    records = [
        CalibrationRecord(*row)
        for row in keyed.select("instrument_key", "due", "done", "max_error_pct", "found_error_pct").rows()
    ]
    # As in the adjustment, a record whose id no reading has is attributed to every instrument.
    identified = recorded.select("dataset", "instrument_key", is_named=True).unique()
    keyed = keyed.join(identified, on=["dataset", "instrument_key"], how="left")
    keyed = keyed.with_columns(pl.when("is_named").then("instrument_key"))
    coverage = queries.fetch_frame("common/instruments", used=recorded, calibrations=keyed)
    instrument_rows = instrument_rows.join(
        coverage, on=["part", *_KEY_COLUMNS[2:]], how="left", nulls_equal=True, maintain_order="left"
    ).with_columns(pl.col("has_record").fill_null(False))
    for subperiod, rows in subperiods.group_rows(instrument_rows.drop(_LIST_COLUMNS)):
        yield subperiod.make_detail_table("instruments", rows)
        # Calibrations dated after the subperiod belong to a later period.
        relevant = calibrations.filter(pl.min_horizontal("due", "done") <= subperiod.date_range.end)
        relevant = relevant.sort("due", "source_line").drop("year").with_columns(pl.col("due", "done").cast(pl.String))
        yield subperiod.make_detail_table("calibration_records", relevant.to_dicts())
    operating = subperiods.filter_by(lambda subperiod: not subperiod.is_idle)
    for subperiod, rows in operating.group_rows(instrument_rows.filter("has_record")):
        for row in rows:
            yield from _check_calibration_age(subperiod, row, [records[index] for index in row["record_indexes"]])


def _add_instrument_key(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.hstack(
        [frame["instrument_id"].map_elements(normalize_instrument_id, pl.String).alias("instrument_key")]
    )


def _check_calibration_age(
    subperiod: Subperiod[Settings], row: Mapping[str, Any], records: Sequence[CalibrationRecord]
) -> Iterator[StepOutput]:
    """Yield an anomaly if the instrument of `row`, from common/instruments.sql, was used past its calibration."""
    yield subperiod.record_checks("calibration_overdue")
    last_day = subperiod.date_range.end if subperiod.provisional else subperiod.period.end
    past_interval = calibration_schedules.find_days_past_interval(row["used_days"], records, last_day)
    uncorrected_days = {
        day for day in (*past_interval, *row["uncovered_days"]) if not calibration_schedules.is_corrected(day, records)
    }
    days = sorted({*uncorrected_days, *row["uncovered_days"]})
    if not days:
        return
    instrument = {key: row[key] for key in ("dataset", "column", "instrument_id")}
    label = f"{row['dataset']}.{row['column']}"
    if row["instrument_id"]:
        label += f" of {row['instrument_id']}"
    anomaly = Anomaly(
        "calibration_overdue",
        f"{label} on {format_count(len(days), 'day')} from {days[0]}",
        value=len(days),
        context={**instrument, "first_day": str(days[0])},
        replacement=_correct_days(instrument, row["used_days"], uncorrected_days, records),
    )
    yield subperiod.report_anomaly(anomaly)


def _correct_days(
    instrument: Mapping[str, Any],
    used_days: Sequence[dt.date],
    overdue_days: set[dt.date],
    records: Sequence[CalibrationRecord],
) -> Replacement:
    """Return the replacement that records each run of `overdue_days` as a late calibration."""
    late_records = []
    for is_overdue, run in itertools.groupby(used_days, overdue_days.__contains__):
        if is_overdue:
            days = list(run)
            error_pct = calibration_schedules.get_last_stated_error_pct(days[0], records)
            late_records.append(_build_late_record(instrument, days[0], days[-1], error_pct))
    if not late_records:
        return ()
    return (AddRows("calibrations", tuple(late_records)),)
