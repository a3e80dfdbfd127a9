"""The page of `kilnledger check --html`: the to-do list, data coverage, log plots and sample rows."""

import datetime as dt
import itertools
from collections.abc import Sequence

from kilnledger.reports.formatting import JsonMapping
from kilnledger.reports.svg_canvas import EMBER, INK, PALE, RED, Plot, compute_ticks
from kilnledger.reports.typesetting import render_template

FLAME_THRESHOLD_C = 500
SIGNAL_LABELS = {
    "temperature_c": "Flame temperature",
    "flow_nm3_h": "Gas flow",
    "flow_m3_h": "Gas flow",
    "ch4_pct": "Methane in the gas",
}


def render_check_page(projects: Sequence[JsonMapping]) -> bytes:
    """Render the diagnostics of `projects` as one HTML page."""
    return render_template("check.html", projects=projects, plot=render_log_chart, signals=SIGNAL_LABELS)


def render_log_chart(trace: JsonMapping) -> str:
    """Render the range of one flare log signal over time, with declared downtime shaded."""
    start, end, points = trace["start"], trace["end"], trace["points"]
    is_temperature = trace["signal"] == "temperature_c"
    colour, min_axis_top = INK, 0
    if is_temperature:
        colour, min_axis_top = EMBER, FLAME_THRESHOLD_C
    y_ticks = compute_ticks(min(0, *(low for _, low, _ in points)), max(min_axis_top, *(high for _, _, high in points)))
    plot = Plot(SIGNAL_LABELS[trace["signal"]], trace["unit"], y_ticks, (0, trace["steps"]), height=170)

    def scale_x(timestamp: dt.datetime) -> float:
        return float((timestamp - start) / (end - start) * trace["steps"])

    for downtime_start, downtime_end in trace["downtime"]:
        plot.add_bar(scale_x(downtime_start), scale_x(downtime_end), y_ticks[0], y_ticks[-1], PALE)
        plot.legend["Declared downtime"] = PALE
    min_thickness = (y_ticks[-1] - y_ticks[0]) / 200
    # A data gap is left blank.
    for _, run in itertools.groupby(enumerate(points), key=lambda pair: pair[1][0] - pair[0]):
        top, bottom = [], []
        for _, (step, low, high) in run:
            top += [(step, high + min_thickness), (step + 1, high + min_thickness)]
            bottom += [(step, low - min_thickness), (step + 1, low - min_thickness)]
        plot.add_area([*top, *reversed(bottom)], colour)
    if is_temperature:
        plot.add_line([(0, FLAME_THRESHOLD_C), (trace["steps"], FLAME_THRESHOLD_C)], RED, "4 3")
        plot.legend["500 °C"] = RED
    for timestamp in _list_time_ticks(start, end):
        if timestamp.hour:
            plot.add_axis_label(scale_x(timestamp), f"{timestamp:%H:%M}")
        else:
            plot.add_axis_label(scale_x(timestamp), f"{timestamp.day} {timestamp:%b}")
    return plot.render_svg()


def _list_time_ticks(start: dt.datetime, end: dt.datetime) -> list[dt.datetime]:
    """Return about eight round times from `start` to `end`."""
    for interval_h in (1, 3, 6, 12, 24, 48, 168, 336, 720, 1440):
        step = dt.timedelta(hours=interval_h)
        if end - start <= 8 * step:
            break
    midnight = dt.datetime.combine(start.date(), dt.time())
    candidates = [midnight + index * step for index in range(33)]
    return [timestamp for timestamp in candidates if start <= timestamp <= end]
