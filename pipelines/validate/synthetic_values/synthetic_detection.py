"""Runs the synthetic value detectors on every measurement of a project."""

from collections.abc import Iterator
from itertools import chain

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.emissions.step_outputs import IntermediateTable, StepOutput
from kilnledger.pipelines.text import normalize_instrument_id
from kilnledger.pipelines.validate.synthetic_values import (
    anomaly_reporting,
    dataset_values,
    record_fingerprints,
    signal_values,
)
from kilnledger.pipelines.validate.synthetic_values.active_samples import ActiveFlareSamples
from kilnledger.pipelines.validate.synthetic_values.anomaly_reporting import PeriodFigures
from kilnledger.validation.anomalies.synthetic_values.measurements import MEASUREMENTS
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.frames import filter_equal
from kilnledger.validation.replacements import exclude_rows

WEIGHING_MEASUREMENTS = [measurement for measurement in MEASUREMENTS if "totals" in measurement.patterns]


def detect_synthetic_values(calculation: Calculation) -> Iterator[StepOutput]:
    """Yield each period's anomalies, and the fingerprint tables for cross-project checks."""
    periods = anomaly_reporting.group_figures_by_period(calculation)
    series_by_period = dataset_values.collect_dataset_series(calculation, periods)
    log = None
    if isinstance(calculation, CharcoalCalculation) and calculation.fixed_inputs.logs.flares:
        log = ActiveFlareSamples(calculation.fixed_inputs.logs, calculation.subperiods.days)
    overlaps = _query_file_overlaps(calculation)
    for period, all_series in zip(periods, series_by_period, strict=True):
        anomalies = [*_detect_file_overlaps(calculation, overlaps, period)]
        checked_codes = {"files_overlap"}
        for series in all_series:
            anomalies += dataset_values.detect_dataset_anomalies(series, period)
            for pattern in series.measurement.patterns:
                checked_codes.add(dataset_values.get_finding_code(series.measurement, pattern))
        is_idle = all(subperiod.is_idle for subperiod in period.subperiods)
        if isinstance(calculation, CharcoalCalculation) and log and not is_idle:
            anomalies += signal_values.detect_signal_anomalies(calculation, log, period)
            checked_codes.update(signal_values.SIGNAL_FINDING_CODES)
        yield from period.report_anomalies(anomalies, checked_codes)
    fingerprints = record_fingerprints.build_fingerprints(calculation, list(chain(*series_by_period)), log)
    yield IntermediateTable("mass_runs", fingerprints)
    for weighings in WEIGHING_MEASUREMENTS:
        if weighings.is_credited and weighings.dataset in calculation.tables:
            rows = calculation.tables[weighings.dataset].select("part", "date", "ticket", mass_t=weighings.value)
            yield IntermediateTable("ticket_runs", queries.fetch_frame("common/ticket_runs", earning_rows=rows))


def _query_file_overlaps(calculation: Calculation) -> pl.DataFrame:
    """See overlapping_files.sql."""
    columns = ("period", "date", "ticket", "scale_id", "source_file", "source_line")
    masses = pl.concat(
        calculation.tables[weighings.dataset].select(*columns, dataset=pl.lit(weighings.dataset))
        for weighings in WEIGHING_MEASUREMENTS
        if weighings.dataset in calculation.tables
    )
    series = ("period", "dataset")
    masses = masses.filter(pl.col("source_file").n_unique().over(series) > 1, pl.col("ticket").has_nulls().over(series))
    if masses.is_empty():
        return masses
    scales = {name: normalize_instrument_id(name) for name in masses["scale_id"].drop_nulls().unique()}
    return queries.fetch_frame(
        "common/overlapping_files", masses=masses.with_columns(pl.col("scale_id").replace(scales))
    )


def _detect_file_overlaps(calculation: Calculation, overlaps: pl.DataFrame, period: PeriodFigures) -> Iterator[Anomaly]:
    """Yield an anomaly for each pair of files. On the days that they share, the one with more tonnes is excluded."""
    for pair in filter_equal(overlaps, period=period.subperiods[0].period_id).iter_rows(named=True):
        weighings = next(weighings for weighings in WEIGHING_MEASUREMENTS if weighings.dataset == pair["dataset"])
        shared_rows = calculation.tables[weighings.dataset].filter(
            pl.col("source_file").is_in([pair["other_file"], pair["source_file"]]),
            pl.col("date").is_between(pair["first_day"], pair["last_day"]),
        )
        totals = shared_rows.group_by("source_file").agg(mass_t=weighings.value.sum()).sort("mass_t", "source_file")
        yield Anomaly(
            "files_overlap",
            f"{pair['other_file']} and {pair['source_file']} both cover {pair['first_day']} to {pair['last_day']}",
            pair["source_file"],
            pair["source_line"],
            replacement=exclude_rows(weighings.dataset, shared_rows.filter(source_file=totals["source_file"][-1])),
            value=(pair["last_day"] - pair["first_day"]).days + 1,
            context={key: str(pair[key]) for key in ("dataset", "other_file", "first_day", "last_day")},
        )
