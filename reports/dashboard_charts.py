"""Geometry of the dashboard's charts. Each is a few SVG paths, so the page stays small with hundreds of projects."""

import datetime as dt
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from kilnledger.reports.formatting import JsonMapping, format_significant
from kilnledger.reports.svg_canvas import compute_ticks

LEFT, RIGHT, TOP, BOTTOM = 52, 334, 8, 122
CELL, CALENDAR_LEFT, CALENDAR_TOP = 6, 16, 14
SHADE_THRESHOLDS = ((100, "full"), (95, "most"), (50, "some"), (0, "little"), (-1, "stopped"), (-2, "gap"))
"""The minimum flare availability, in percent, of each CSS shade. Negative values mark days without one."""


def build_cumulative_chart(series: JsonMapping, blocked_ranges: Sequence[tuple[str, str]]) -> dict[str, Any] | None:
    """Return the paths and ticks of a line chart, or None if all values are zero.

    `series` maps each line's name to its (ISO date, tCO2e) points. No line crosses one of `blocked_ranges`.
    """
    points = list(itertools.chain(*series.values()))
    values = [value for _, value in points]
    if not any(values):
        return None
    first_day, last_day = dt.date.fromisoformat(min(points)[0]), dt.date.fromisoformat(max(points)[0])
    y_ticks = compute_ticks(min(values), max(values), target_count=3)

    def scale_x(day: str) -> float:
        elapsed_days = (dt.date.fromisoformat(day) - first_day).days
        return round(LEFT + elapsed_days / max((last_day - first_day).days, 1) * (RIGHT - LEFT), 1)

    def scale_y(value: float) -> float:
        return round(BOTTOM - (value - y_ticks[0]) / (y_ticks[-1] - y_ticks[0]) * (BOTTOM - TOP), 1)

    blocked_ends, paths = {end for _, end in blocked_ranges}, defaultdict[str, str](str)
    for name, line in series.items():
        for (start, start_value), (end, end_value) in itertools.pairwise(line):
            if end not in blocked_ends:
                paths[name] += f"M{scale_x(start):g} {scale_y(start_value):g}L{scale_x(end):g} {scale_y(end_value):g}"
    marks = []
    for day, text in _list_date_ticks(first_day, last_day):
        anchor = "start"
        if scale_x(str(day)) > RIGHT - 26:
            anchor = "end"
        marks.append((scale_x(str(day)), text, anchor))
    return {
        "paths": paths,
        "blocked": [
            f"M{scale_x(start):g} {TOP}H{scale_x(end):g}V{BOTTOM}H{scale_x(start):g}z" for start, end in blocked_ranges
        ],
        "grid": [(scale_y(value), format_significant(value)) for value in y_ticks],
        "marks": marks,
    }


def _list_date_ticks(first_day: dt.date, last_day: dt.date) -> list[tuple[dt.date, str]]:
    new_years = [dt.date(year, 1, 1) for year in range(first_day.year, last_day.year + 1)]
    new_years = [day for day in new_years if day >= first_day]
    if len(new_years) < 2:
        return [(day, f"{day.day} {day:%b %Y}") for day in (first_day, last_day)]
    return [(day, str(day.year)) for day in new_years[:: math.ceil(len(new_years) / 6)]]


def build_stacked_bar(values: JsonMapping, max_total: float) -> dict[str, str]:
    """Return one path for each of `values` that is not zero, in a bar where `max_total` is 1,000 units wide."""
    paths, left = {}, 0.0
    for name, value in values.items():
        if value and name != "total":
            width = round(1000 * value / max_total, 1)
            paths[name] = f"M{left:g} 0h{width:g}v1h-{width:g}z"
            left += width
    return paths


def build_calendar_chart(availability_pct: Sequence[int | None], last_day: str) -> dict[str, Any]:
    """Return a calendar heatmap of `availability_pct`, with one column per week and Monday at the top."""
    last_date = dt.date.fromisoformat(last_day)
    dates = [last_date - dt.timedelta(days_back) for days_back in reversed(range(len(availability_pct)))]
    paths: dict[str, str] = defaultdict(str)
    cells = list(enumerate(availability_pct, dates[0].weekday()))
    for (week, shade), run in itertools.groupby(cells, lambda cell: (cell[0] // 7, _select_shade(cell[1]))):
        positions = [position for position, _ in run]
        corner = f"M{CALENDAR_LEFT + week * CELL} {CALENDAR_TOP + positions[0] % 7 * CELL}"
        paths[shade] += f"{corner}h{CELL}v{len(positions) * CELL}h-{CELL}z"
    month_starts = ((position // 7, date) for (position, _), date in zip(cells, dates, strict=True) if date.day == 1)
    months = [(CALENDAR_LEFT + week * CELL, f"{date:%b}") for week, date in month_starts if week < 51]
    return {
        "paths": paths,
        "months": months,
        "short": sum(0 <= (day or 0) < 95 for day in availability_pct if day is not None),
    }


def build_availability_strip(availability_pct: Sequence[int | None]) -> dict[str, str]:
    """Return one path per shade for a single-row heatmap in which each day is one unit wide."""
    paths: dict[str, str] = defaultdict(str)
    for shade, run in itertools.groupby(enumerate(availability_pct), lambda cell: _select_shade(cell[1])):
        positions = [position for position, _ in run]
        paths[shade] += f"M{positions[0]} 0h{len(positions)}v1h-{len(positions)}z"
    return paths


def _select_shade(availability_pct: int | None) -> str:
    if availability_pct is None:
        return "unknown"
    return next(name for min_pct, name in SHADE_THRESHOLDS if availability_pct >= min_pct)
