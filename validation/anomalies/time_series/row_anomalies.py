"""Turns marked rows into an anomaly that cites the most deviant of them, with a chart.

The row detectors take the rows of one period, in date order, with `date`, `source_file` and `source_line`.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from kilnledger.validation.anomalies.time_series import charts
from kilnledger.validation.anomalies.time_series.daily_series import BoolArray, FloatArray, Timeline
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import Replacement

MIN_RECURRING_ROW_COUNT = 8


@dataclass(frozen=True)
class MarkedRows:
    """A period's rows, with one value of each compared with its reference value."""

    rows: pl.DataFrame
    values: FloatArray
    unit: str
    is_marked: BoolArray
    references: FloatArray
    reference_label: str
    """The name of `references` in a message, such as "the median"."""

    def to_anomaly(self, code: str, replacement: Replacement, timeline: Timeline) -> Anomaly:
        """Return the anomaly of the marked rows. Its value is their number."""
        worst_index = int(np.where(self.is_marked, np.abs(self.values - self.references), -np.inf).argmax())
        file, line = self.rows.select("source_file", "source_line").row(worst_index)
        reference, row_count = float(self.references[worst_index]), int(self.is_marked.sum())
        detail = (
            f"{file} line {line} has {self.values[worst_index]:,g} {self.unit}, "
            f"where {self.reference_label} is {reference:,.4g} {self.unit}"
        )
        if row_count > 1:
            detail += f" ({row_count:,} such rows)"
        # A day with marked rows shows their mean. Any other day shows the mean of all its rows.
        day_indexes, day_count = timeline.index_rows(self.rows), timeline.dates.size
        anomalous_days = np.bincount(day_indexes, self.is_marked, day_count) > 0
        is_shown = self.is_marked | ~anomalous_days[day_indexes]
        row_counts = np.bincount(day_indexes, is_shown, day_count)
        daily_sums = np.bincount(day_indexes, self.values * is_shown, day_count)
        chart = charts.build_chart(
            timeline,
            daily_sums / np.where(row_counts, row_counts, np.nan),
            label=f"rows of {file}",
            unit=self.unit,
            shown_days=timeline.periods == timeline.periods[day_indexes[0]],
            anomalous_days=anomalous_days,
            reference_level=reference,
        )
        context = {"days": [str(day) for day in timeline.dates[anomalous_days]]}
        return Anomaly(code, detail, file, line, value=row_count, replacement=replacement, chart=chart, context=context)


def is_recurring(rows: pl.DataFrame, is_marked: BoolArray) -> bool:
    """Return whether the marked `rows` are numerous and occur in every quarter of the days that have rows."""
    if is_marked.sum() < MIN_RECURRING_ROW_COUNT:
        return False
    day_numbers = rows["date"].rank("dense").to_numpy().astype(np.int64) - 1
    quarters = 4 * day_numbers // (day_numbers.max() + 1)
    return np.unique(quarters[is_marked]).size == 4
