"""Metrics that reveal flare temperatures which are not in degrees Celsius."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kilnledger.pipelines.emissions.ams_iii_k.flare.resampling import SAMPLES_PER_DAY, Samples
from kilnledger.pipelines.emissions.ams_iii_k.reductions import FixedInputs
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiods
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.validation.check_registry import get_check
from kilnledger.validation.replacements import LogGap


def measure_flare_temperatures(subperiods: CharcoalSubperiods, fixed_inputs: FixedInputs) -> Iterator[StepOutput]:
    """Yield each flare's highest monthly median temperature while it is on.

    The replacement makes the temperature unreadable in each month that is too hot, because it may be in Fahrenheit or
    come from a failed thermocouple.
    """
    logs, check = fixed_inputs.logs, get_check("temperature_too_high")
    for subperiod in subperiods:
        in_period = (logs.days >= subperiod.period.start.toordinal()) & (logs.days <= subperiod.period_id)
        period_days = subperiods.days.filter(period=subperiod.period_id)
        for flare_id in map(str, np.unique(logs.flare_ids[in_period])):
            is_selected = in_period & (logs.flare_ids == flare_id)
            medians = _compute_monthly_medians(logs.on_temperatures[is_selected], logs.days[is_selected])
            if not medians:
                continue
            hot_months = [month for month, median_c in medians.items() if check.is_above(median_c)]
            hot_days = period_days.filter(pl.col("date").dt.strftime("%Y-%m").is_in(hot_months))
            hottest_month = max(medians, key=medians.__getitem__)
            yield subperiod.make_metric(
                check.metric,
                medians[hottest_month],
                detail=f"{flare_id} in {hottest_month}",
                context={"flare_id": flare_id, "month": hottest_month},
                replacement=(
                    LogGap(flare_id, tuple(hot_days.select("starts_us", "ends_us").rows()), ("temperature_c",)),
                ),
            )


def _compute_monthly_medians(temperatures: Samples, days: NDArray[np.int64]) -> dict[str, float]:
    """Return the median of each month separately, because one month's file may use another unit."""
    months = (np.datetime64("0001-01-01") + (days - 1).astype("timedelta64[D]")).astype("datetime64[M]")
    samples_by_month = {}
    for month in np.unique(months):
        samples = temperatures[months == month]
        samples_by_month[str(month)] = samples[~np.isnan(samples)]
    # Skip a month with less than a day of samples, unless no month has more.
    min_sample_count = min(SAMPLES_PER_DAY, max(samples.size for samples in samples_by_month.values())) or 1
    return {
        month: round(float(np.median(samples)), 3)
        for month, samples in samples_by_month.items()
        if samples.size >= min_sample_count
    }
