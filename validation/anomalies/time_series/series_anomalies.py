"""Turns the deviations of a series into anomalies, each with a description, a chart and a replacement."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kilnledger.validation.anomalies.time_series import charts, substitutions
from kilnledger.validation.anomalies.time_series.candidate_evaluation import YEAR_DAYS, Deviation
from kilnledger.validation.anomalies.time_series.change_points import MONTH_DAYS, aggregate_points
from kilnledger.validation.anomalies.time_series.daily_series import DailySeries, DayMask, Timeline, find_runs
from kilnledger.validation.anomalies.time_series.level_shifts import find_deviations
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import SeriesChart
from kilnledger.validation.replacements import Replacement

MAX_LISTED_RANGES = 5

type ReplacementBuilder = Callable[[Deviation], Replacement]


@dataclass(frozen=True)
class MonitoredSeries:
    """A series, with the rules that connect its deviations to the rows behind it."""

    series: DailySeries
    substitute: ReplacementBuilder
    """Builds the conservative replacement of a deviation that raises ER."""
    restore: ReplacementBuilder = lambda _deviation: ()
    """Builds the change that would undo a deviation that lowers ER, from which its size is calculated."""
    is_explained: Callable[[Deviation], bool] = lambda _deviation: False
    """Whether the rows themselves account for a deviation."""

    @property
    def codes(self) -> list[str]:
        """The codes that are always checked for this series."""
        kind = self.series.kind
        return [code for code in (kind.gap_code, kind.short_gap_code, kind.level_code, "series_zero") if code]


def detect_series_anomalies(monitored: MonitoredSeries, timeline: Timeline) -> Iterator[tuple[int, Anomaly]]:
    """Yield each period id with its anomalies: one for each code and pattern."""
    groups: dict[tuple[int, str, str], list[Deviation]] = defaultdict(list)
    for deviation in find_deviations(monitored.series, timeline):
        if not monitored.is_explained(deviation):
            period = int(timeline.periods[deviation.days][0])
            code = _select_code(deviation, timeline.periods == period)
            groups[period, code, deviation.pattern].append(deviation)
    for (period, code, _), deviations in groups.items():
        yield period, _build_anomaly(monitored, code, deviations, timeline)


def _select_code(deviation: Deviation, period_days: DayMask) -> str:
    kind = deviation.series.kind
    if not deviation.raises_er:
        return "departure_lowers_reductions"
    if deviation.pattern == "zeros":
        return "series_zero"
    if deviation.pattern == "period_shift":
        return "intensity_changed"
    if deviation.pattern != "data_gap":
        return str(kind.level_code)
    if kind.whole_period_gap_code and not deviation.series.amount[period_days].any():
        return kind.whole_period_gap_code
    if kind.short_gap_code and max(run.stop - run.start for run in find_runs(deviation.days)) < MONTH_DAYS:
        return kind.short_gap_code
    return str(kind.gap_code)


def _build_anomaly(
    monitored: MonitoredSeries, code: str, deviations: Sequence[Deviation], timeline: Timeline
) -> Anomaly:
    series = monitored.series
    days = np.logical_or.reduce([deviation.days for deviation in deviations])
    largest = max(deviations, key=lambda deviation: series.units[deviation.days].sum())
    replacement: Replacement = ()
    for deviation in deviations:
        if not deviation.raises_er:
            replacement += monitored.restore(deviation)
        elif deviation.reference.level:
            replacement += monitored.substitute(deviation)
        else:
            replacement += substitutions.forfeit_deviation(timeline, deviation)
    context = {**series.context, "series": series.kind.level_code or series.kind.gap_code}
    if largest.pattern != "period_shift":
        context |= {"first_day": str(timeline.dates[days][0]), "last_day": str(timeline.dates[days][-1])}
    return Anomaly(
        code,
        _describe_deviation(largest, format_date_ranges(days, timeline)),
        value=int(days.sum()),
        replacement=replacement,
        chart=_build_deviation_chart(largest, days, timeline),
        context=context,
        impact_tco2e=0,
    )


def format_date_ranges(days: DayMask, timeline: Timeline) -> str:
    """List the first runs of `days` as text, with the number of the others."""
    ranges = [" to ".join(dict.fromkeys(edges)) for edges in charts.list_date_ranges(days, timeline)]
    text = ", ".join(ranges[:MAX_LISTED_RANGES])
    if len(ranges) > MAX_LISTED_RANGES:
        text += f" and {len(ranges) - MAX_LISTED_RANGES:,} more"
    return text


def _describe_deviation(deviation: Deviation, dates: str) -> str:
    kind = deviation.series.kind
    label = kind.label.format(name=deviation.series.name)
    if deviation.pattern == "zeros":
        return f"Every record of {label} is zero ({dates})"
    if deviation.pattern == "data_gap":
        return f"Production continues, but the records of {label} are missing or zero for {dates}"
    level, reference = f"{_format_level(deviation.level)} {kind.unit}", _format_level(deviation.reference.level)
    observations = {
        "level_shift": f"For {dates}, {label} is {level}. The reference level is {reference}",
        "drift": f"Over {dates}, {label} drifts to {level}. The reference level is {reference}",
        "period_shift": f"In this period, {label} is {level}. In the earlier periods it was {reference}",
    }
    if deviation.raises_er:
        return f"{observations[deviation.pattern]}. {kind.cause}"
    return observations[deviation.pattern]


def _format_level(value: float) -> str:
    return np.format_float_positional(value, precision=3, unique=False, fractional=False, trim="-")


def _build_deviation_chart(deviation: Deviation, anomalous_days: DayMask, timeline: Timeline) -> SeriesChart:
    series, shown_days = deviation.series, timeline.periods == timeline.periods[anomalous_days][0]
    if deviation.pattern not in ("level_shift", "drift"):
        first_index = int(shown_days.argmax())
        shown_days[max(first_index - YEAR_DAYS, 0) : first_index] = True
    empty_days = anomalous_days & (deviation.pattern in ("zeros", "data_gap"))
    values = np.where(empty_days, 0, np.nan)
    points = aggregate_points(series, shown_days & ~empty_days)
    values[points.day_indexes] = (points.amount / points.units)[points.point_indexes]
    return charts.build_chart(
        timeline,
        values,
        label=series.kind.label.format(name=series.name),
        unit=series.kind.unit,
        shown_days=shown_days,
        anomalous_days=anomalous_days,
        reference_level=deviation.reference.level,
    )
