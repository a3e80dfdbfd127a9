"""The series of a plant's flares: metered methane, gas samples, flame temperature and log coverage."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.flare.resampling import MINUTE_US, SAMPLE_MINUTES, Samples
from kilnledger.pipelines.validate.time_series.plant_records import PlantRecords
from kilnledger.validation.anomalies.time_series import series_kinds, substitutions
from kilnledger.validation.anomalies.time_series.analyser_dropouts import GasSamples
from kilnledger.validation.anomalies.time_series.candidate_evaluation import Deviation
from kilnledger.validation.anomalies.time_series.daily_series import DailySeries, FloatArray
from kilnledger.validation.anomalies.time_series.series_anomalies import MonitoredSeries
from kilnledger.validation.replacements import Replacement

MIN_METERED_DAY_SHARE = 0.25
"""A day with a smaller metered share gives no reliable methane level."""
ANALYSER_SHARE = 0.5
"""The methane content explains a low methane level if it accounts for this share of the log change."""


def build_flare_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    """Yield the methane, sample, temperature and coverage series of each flare."""
    if records.flare_days.height:
        yield from _build_methane_series(records)
        yield from _build_sample_series(records)
        yield from _build_temperature_series(records)
        yield from _build_coverage_series(records)


def _build_methane_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    """Yield the metered methane of each gas line. Standby flares share one."""
    calculation, timeline = records.calculation, records.timeline
    lines = queries.fetch_frame(
        "ams_iii_k/checks/gas_lines",
        flare_days=records.flare_days,
        flares=calculation.result.gas.flares,
        devices=calculation.fixed_inputs.devices.frame,
    )
    all_kg = timeline.sum_by_day(lines, "counted_kg")
    for (line,), line_days in sorted(lines.partition_by("line", as_dict=True).items()):
        day_share = timeline.sum_by_day(line_days, "metered_share")
        is_metered = day_share >= MIN_METERED_DAY_SHARE
        day_share *= is_metered
        others_kg = (all_kg - timeline.sum_by_day(line_days, "counted_kg")) * day_share
        series = DailySeries(
            series_kinds.METHANE,
            str(line),
            amount=timeline.sum_by_day(line_days, "metered_kg") * is_metered,
            units=records.production_t * day_share,
            is_recorded=is_metered,
            day_share=day_share,
            other_amounts=others_kg,
            substitutes=others_kg,
            context={"flare_id": line},
        )
        flare_id = None
        if line in records.flare_days["flare_id"]:
            flare_id = str(line)
        yield MonitoredSeries(series, substitute=partial(_substitute_methane, records, flare_id))


def _substitute_methane(records: PlantRecords, flare_id: str | None, deviation: Deviation) -> Replacement:
    """Make the days a data gap, since gas may have been vented. If the analyser is at fault, only it is unreadable."""
    signals: tuple[str, ...] = ()
    logs = records.calculation.fixed_inputs.logs
    if "ch4_pct" in logs.samples:
        content = np.where(np.isnan(logs.on_temperatures), np.nan, logs.samples["ch4_pct"])
        sums, counts = _sum_samples_by_day(records, content, flare_id)
        current = sums[deviation.days].sum() / max(counts[deviation.days].sum(), 1)
        reference = sums[deviation.reference_days].sum() / max(counts[deviation.reference_days].sum(), 1)
        methane_ratio = max(math.exp(-deviation.log_change), 1e-3)
        if counts[deviation.days].any() and current < reference * methane_ratio**ANALYSER_SHARE:
            signals = ("ch4_pct",)
    return substitutions.build_log_gap(records.timeline, flare_id, signals, deviation)


def _sum_samples_by_day(records: PlantRecords, samples: Samples, flare_id: str | None) -> tuple[FloatArray, FloatArray]:
    """Return the daily sum and count of the readable `samples` of one flare, or of all if `flare_id` is None."""
    rows = _index_sample_rows(records).with_columns(
        total=np.nansum(samples, axis=1, dtype=float), count=(~np.isnan(samples)).sum(axis=1)
    )
    rows = rows.drop_nulls("period")
    if flare_id is not None:
        rows = rows.filter(flare_id=flare_id)
    return records.timeline.sum_by_day(rows, "total"), records.timeline.sum_by_day(rows, "count")


def _index_sample_rows(records: PlantRecords) -> pl.DataFrame:
    """Return the flare and day of each row of the log's samples. `period` is null outside the operating days."""
    logs = records.calculation.fixed_inputs.logs
    dates = np.datetime64("0001-01-01") + (logs.days - 1).astype("timedelta64[D]")
    rows = pl.DataFrame({"date": dates, "flare_id": pl.Series(logs.flare_ids, dtype=pl.String)}).with_row_index()
    return rows.join(records.timeline.days, on="date", how="left", maintain_order="left")


def select_methane_samples(records: PlantRecords) -> dict[str, pl.DataFrame]:
    """Return, by flare id, the gas samples of the subperiods that use them (versions 02 and 04)."""
    sampled_ids = {log.subperiod_id for log in records.calculation.fixed_inputs.logs.flares if log.sampled_methane}
    samples = records.select_dataset("methane_samples").filter(pl.col("part").is_in(sampled_ids))
    samples = samples.with_columns(pl.col("flare_id").cast(pl.String).fill_null("")).sort("timestamp")
    return {str(key[0]): rows for key, rows in sorted(samples.partition_by("flare_id", as_dict=True).items())}


def _build_sample_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    timeline = records.timeline
    for flare_id, rows in select_methane_samples(records).items():
        counts, sums, name = timeline.sum_by_day(rows), timeline.sum_by_day(rows, "ch4_pct"), ""
        if flare_id:
            name = f" of {flare_id}"
        yield MonitoredSeries(
            DailySeries(series_kinds.SAMPLED_METHANE, name, sums, counts, counts > 0, context={"flare_id": flare_id}),
            substitute=partial(substitutions.raise_daily_values, timeline, "methane_samples", "ch4_pct", rows),
        )


def _build_temperature_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    """Yield flame temperatures. An over-reading thermocouple can hide a flame-out, so its days count as off."""
    logs = records.calculation.fixed_inputs.logs
    for flare_id in np.unique(logs.flare_ids).tolist():
        sums, counts = _sum_samples_by_day(records, logs.on_temperatures, flare_id)
        yield MonitoredSeries(
            DailySeries(series_kinds.FLAME, flare_id, sums, counts, counts > 0, context={"flare_id": flare_id}),
            substitute=partial(substitutions.build_log_gap, records.timeline, flare_id, ("temperature_c",)),
        )


def _build_coverage_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    """Yield the logged hours of undeclared flares, whose missing logs would not otherwise count as data gaps."""
    timeline = records.timeline
    all_hours = timeline.sum_by_day(records.flare_days, "day_h")
    for (flare_id,), flare_days in sorted(records.flare_days.partition_by("flare_id", as_dict=True).items()):
        subperiods = records.calculation.operating_subperiods
        undeclared_ids = [subperiod.id for subperiod in subperiods if flare_id not in subperiod.settings.gas.flares]
        # The other flares' hours are compared per day, regardless of production.
        is_operating = np.isin(timeline.days["part"], undeclared_ids) & (records.production_t > 0)
        hours = timeline.sum_by_day(flare_days, "day_h") * is_operating
        other_hours = all_hours * is_operating - hours
        series = DailySeries(
            series_kinds.FLARE_LOG,
            str(flare_id),
            amount=hours,
            units=is_operating.astype(float),
            is_recorded=hours > 0,
            other_amounts=other_hours,
            substitutes=other_hours,
            context={"flare_id": flare_id},
        )
        yield MonitoredSeries(series, substitute=partial(substitutions.forfeit_deviation, timeline))


def build_gas_samples(records: PlantRecords) -> Iterator[tuple[int, GasSamples]]:
    """Yield each period id with the five-minute samples of each flare whose methane is metered."""
    signals = records.calculation.fixed_inputs.logs.samples
    flows = [signals[name] for name in ("flow_nm3_h", "flow_m3_h") if name in signals]
    if "ch4_pct" not in signals or not flows:
        return
    metered = records.calculation.result.gas.flares.filter("by_flow").select("part", "flare_id")
    sample_rows = _index_sample_rows(records).join(metered, on=["part", "flare_id"], how="semi", maintain_order="left")
    flow, duration_us = np.fmax.reduce(flows), SAMPLE_MINUTES * MINUTE_US
    for rows in sample_rows.drop_nulls("period").partition_by("period", "flare_id"):
        indexes = rows["index"].to_numpy()
        starts_us = rows["starts_us"].to_numpy()[:, None] + duration_us * np.arange(flow.shape[1])
        ch4_pct, flare_flow, temperature_c = (
            signals["ch4_pct"][indexes],
            flow[indexes],
            signals["temperature_c"][indexes],
        )
        is_readable = ~np.isnan(ch4_pct + flare_flow + temperature_c)
        samples = GasSamples(
            rows["flare_id"][0],
            starts_us[is_readable],
            duration_us,
            ch4_pct=ch4_pct[is_readable].astype(float),
            flow=flare_flow[is_readable].astype(float),
            temperature_c=temperature_c[is_readable].astype(float),
        )
        yield rows["period"][0], samples
