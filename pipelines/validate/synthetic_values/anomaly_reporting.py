"""The finding code, context and chart of a pattern match, and the period in which it is reported."""

import datetime as dt
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.emissions.step_outputs import StepOutput, Term
from kilnledger.pipelines.emissions.subperiods import Subperiod
from kilnledger.validation.anomalies.synthetic_values.measurements import Pattern
from kilnledger.validation.anomalies.synthetic_values.significance import FloatArray, IntArray, select_quantile
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import SeriesChart
from kilnledger.validation.replacements import ForfeitDays, Replacement

FINDING_CODES: dict[Pattern, str] = {
    "constant": "value_held",
    "counter": "counter_as_rate",
    "line": "values_on_a_line",
    "saturation": "values_at_the_top",
    "near_duplicates": "values_repeated",
    "totals": "total_among_rows",
    "repeats": "values_repeated",
}
MAX_CHART_POINTS, MAX_CHART_HIGHLIGHTS = 366, 40


class PeriodFigures:
    """The subperiods of one monitoring period, with their figures."""

    def __init__(self, subperiods: Sequence[Subperiod[Any]], figures: dict[str, dict[int, float]], is_calculated: bool):
        self.subperiods = subperiods
        self.is_calculated = is_calculated
        self.first_day = subperiods[0].period.start.toordinal()
        self.last_day = subperiods[-1].date_range.end.toordinal()
        self._figures = figures

    def sum_figures(self, names: Iterable[str]) -> float:
        """Return the period's sum of the figures `names`. A missing figure counts as 0."""
        total = 0.0
        for name in names:
            values = self._figures.get(name, {})
            total += sum(values.get(subperiod.id, 0) for subperiod in self.subperiods)
        return total

    def forfeit_all_days(self) -> Replacement:
        """Return the replacement that forfeits the whole period."""
        return (ForfeitDays(dt.date.fromordinal(self.first_day), dt.date.fromordinal(self.last_day)),)

    def report_anomalies(self, anomalies: Sequence[Anomaly], checked_codes: set[str]) -> Iterator[StepOutput]:
        """Yield `anomalies`, and the `checked_codes` that were looked for, in every subperiod."""
        for subperiod in self.subperiods:
            yield subperiod.record_checks(*checked_codes)
            yield from map(subperiod.report_anomaly, anomalies)


def group_figures_by_period(calculation: Calculation) -> list[PeriodFigures]:
    """Return the subperiods and figures of `calculation`, grouped by monitoring period."""
    figures: dict[str, dict[int, float]] = {}
    for term in (step_output for step_output in calculation.step_outputs if isinstance(step_output, Term)):
        for subperiod_id, figure in term.values.items():
            figures.setdefault(figure.name, {})[subperiod_id] = figure.value
    by_period: dict[int, list[Subperiod[Any]]] = {}
    for subperiod in calculation.subperiods:
        by_period.setdefault(subperiod.period_id, []).append(subperiod)
    calculated = set(calculation.calculated_subperiods.ids)
    return [
        PeriodFigures(subperiods, figures, calculated >= {subperiod.id for subperiod in subperiods})
        for subperiods in by_period.values()
    ]


def build_value_chart(
    label: str, unit: str, days: IntArray, values: FloatArray, anomalous_indexes: IntArray
) -> SeriesChart:
    """Build a chart of daily means or, in a long period, multi-day means."""
    first = int(days[0])
    width = (int(days[-1]) - first) // MAX_CHART_POINTS + 1
    points, point_indexes = np.unique((days - first) // width, return_inverse=True)
    means = np.bincount(point_indexes, values) / np.bincount(point_indexes)
    marked = np.unique(days[anomalous_indexes])
    gaps = np.diff(marked)
    # The widest gaps between anomalous days are not highlighted.
    breaks = np.sort(np.argsort(-gaps, kind="stable")[: min(MAX_CHART_HIGHLIGHTS - 1, int((gaps > 1).sum()))])
    edges = zip(marked[np.append(0, breaks + 1)], marked[np.append(breaks, -1)], strict=True)
    others = np.delete(values, anomalous_indexes)
    reference_level = None
    if others.size:
        reference_level = float(f"{select_quantile(others, 0.5):.5g}")
    return SeriesChart(
        label=label[0].upper() + label[1:],
        unit=unit,
        days=[format_day(first + point * width) for point in points],
        values=[float(f"{mean:.5g}") for mean in means],
        doubted=[[format_day(start), format_day(end)] for start, end in edges],
        usual=reference_level,
    )


def format_day(ordinal: int | np.integer) -> str:
    """Format the day `ordinal` as an ISO date."""
    return str(dt.date.fromordinal(int(ordinal)))


def build_date_context(days: IntArray) -> dict[str, str]:
    """Return the context keys for the range of `days`, which are ordinals."""
    return {"first_day": format_day(days.min()), "last_day": format_day(days.max())}


def format_day_range(days: IntArray) -> str:
    """Format the ordinals `days` as "on DATE" or "from DATE to DATE"."""
    first, last = format_day(days.min()), format_day(days.max())
    if first == last:
        return f"on {first}"
    return f"from {first} to {last}"
