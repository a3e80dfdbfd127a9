"""SVG charts for monitoring reports and kiln trial reports."""

import datetime as dt
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from kilnledger.reports.formatting import KG_PER_T, format_fixed, format_unit
from kilnledger.reports.result_access import get_figure_value
from kilnledger.reports.svg_canvas import BLOCKED_SHADE, EMBER, GREEN, GREY, INK, PALE, RED, SHADE, Plot, compute_ticks
from kilnledger.validation.finding_model import SeriesChart
from kilnledger.validation.schemas.results.detail_tables import MonthlyProduction
from kilnledger.validation.schemas.results.public_result import Figure, HistoryEntry
from kilnledger.validation.schemas.results.study_result import Study

MAX_SCATTER_POINTS = 60
"""A series with more points is drawn as a line instead of dots."""
DEDUCTION_LABELS = {
    "pe_transport_tco2e": "Transport",
    "pe_power_tco2e": "Power",
    "pe_support_tco2e": "Support",
    "pe_fugitive_tco2e": "Fugitive",
    "pe_flaring_tco2e": "Flaring",
    "pe_combustion_tco2e": "Combustion",
    "leakage_tco2e": "Leakage",
    "excess_tco2e": "Over cap",
    "deficit_in_tco2e": "Deficit",
    "taken_back_tco2e": "Later deficit",
    "withheld_credits": "Withheld",
}


def render_waterfall_chart(figures: Mapping[str, Figure]) -> str:
    """Render the waterfall from baseline emissions to credits, or to reductions if there are no credits yet."""
    baseline = figures["baseline_tco2e"]["value"]
    bars = [_WaterfallBar("Baseline", 0, baseline, INK, baseline)]
    levels = [baseline]
    for name, label in DEDUCTION_LABELS.items():
        deduction = get_figure_value(figures, name)
        if deduction:
            levels.append(levels[-1] - deduction)
            bars.append(_WaterfallBar(label, levels[-1], levels[-2], EMBER, -deduction))
    label, name, colour = "So far", "reduction_tco2e", GREY
    if "credits" in figures:
        label, name, colour = "Credits", "credits", GREEN
    bars.append(_WaterfallBar(label, 0, figures[name]["value"], colour, figures[name]["value"]))
    y_ticks = compute_ticks(min(0, *levels), max(0, *levels) * 1.06)
    plot = Plot("From baseline emissions to the result", "tCO₂e", y_ticks, (0, len(bars)))
    for index, bar in enumerate(bars):
        plot.add_bar(index + 0.18, index + 0.82, bar.low, bar.high, bar.colour)
        if index < len(levels):
            plot.add_line([(index + 0.82, levels[index]), (index + 1.18, levels[index])], GREY, "2 2")
        decimals = 1
        if abs(bar.value) >= 100 or bar.label == "Credits":
            decimals = 0
        plot.add_value_label(index + 0.5, max(bar.low, bar.high), format_fixed(bar.value, decimals))
        plot.add_axis_label(index + 0.5, bar.label)
    return plot.render_svg()


class _WaterfallBar(NamedTuple):
    label: str
    low: float
    high: float
    colour: str
    value: float


def render_production_chart(months: Sequence[MonthlyProduction]) -> str:
    """Render monthly input and charcoal production as a grouped bar chart."""
    series: dict[Literal["input_t", "charcoal_t"], str] = {"input_t": INK}
    legend = {"Biomass burnt": INK}
    if "charcoal_t" in months[0]:
        series["charcoal_t"] = EMBER
        legend = {"Dry raw material": INK, "Charcoal": EMBER}
    max_mass_t = max(month[name] or 0 for month in months for name in series)
    padding = max(0, 6 - len(months)) / 2
    x_range = (-padding, len(months) + padding)
    plot = Plot("Production by month", "tonnes", compute_ticks(0, max_mass_t), x_range, height=210, legend=legend)
    bar_width, month_format = 0.7 / len(series), "%b"
    if len(months) > 15:
        month_format = "%b %y"
    for index, month in enumerate(months):
        for position, (name, colour) in enumerate(series.items()):
            left = index + 0.15 + position * bar_width
            plot.add_bar(left, index + 0.15 + (position + 1) * bar_width, 0, month[name] or 0, colour)
        if index % (len(months) // 16 + 1) == 0:
            plot.add_axis_label(index + 0.5, dt.date.fromisoformat(f"{month['month']}-01").strftime(month_format))
    return plot.render_svg()


def render_flare_hours_chart(days: dict[str, list[Any]], flare_id: str) -> str:
    """Render the daily on, off, gap and downtime hours of `flare_id` as a stacked area chart."""
    row_indexes = [index for index, name in enumerate(days["flare_id"]) if name == flare_id]
    title = f"Hours on, off, in a gap and down, by day: {flare_id}"
    plot = Plot(title, "hours", [0, 6, 12, 18, 24], (0, len(row_indexes)), height=180)
    layers = {"on_h": ("On", GREEN), "off_h": ("Off", EMBER), "gap_h": ("Gap", RED), "downtime_h": ("Downtime", PALE)}
    plot.legend = dict(layers.values())
    stacked_hours, stacked_layers = [0.0] * len(row_indexes), []
    for name, (_, colour) in layers.items():
        stacked_hours = [below + days[name][index] for below, index in zip(stacked_hours, row_indexes, strict=True)]
        stacked_layers.append((stacked_hours, colour))
    for layer_hours, colour in reversed(stacked_layers):
        steps, start = [], 0
        for hours, equal_days in itertools.groupby(round(min(hours, 24), 2) for hours in layer_hours):
            end = start + len(list(equal_days))
            steps += [(start, hours), (end, hours)]
            start = end
        plot.add_area([(0, 0), *steps, (len(row_indexes), 0)], colour)
    for position, index in enumerate(row_indexes):
        label = _format_day_tick(days["date"][index], position, len(row_indexes))
        if label:
            plot.add_axis_label(position + 0.5, label)
    return plot.render_svg()


def _format_day_tick(date: dt.date, position: int, day_count: int) -> str | None:
    """Return the axis label of `date`, or None if a chart of `day_count` days has no tick at its `position`."""
    if day_count <= 90:
        if position % (day_count // 10 + 1):
            return None
        return f"{date.day} {date:%b}"
    month_step = day_count // 370 * 2 or 1
    if date.day != 15 or (date.year * 12 + date.month) % month_step:
        return None
    if day_count >= 370:
        return f"{date:%b %y}"
    return f"{date:%b}"


def render_limit_chart(
    history: Sequence[HistoryEntry],
    result_key: Literal["project_tco2e", "reduction_tco2e"],
    label: str,
    limit: float | None,
    period_label: str,
) -> str:
    """Render `result_key` of each entry of `history` against its limit. A blocked entry is shaded, and has no bar.

    `limit` applies to every year. If it is None, each year or period has its own cap.
    """
    caps = [limit or entry["cap_tco2e"] for entry in history]
    y_values = [0, *filter(None, caps), *filter(None, (entry[result_key] for entry in history))]
    y_ticks = compute_ticks(min(y_values), max(y_values) * 1.06)
    padding = max(0, 5 - len(history)) / 2
    title = f"{label} against the limit, by {period_label}"
    plot = Plot(title, "tCO₂e", y_ticks, (-padding, len(history) + padding), height=220)
    plot.legend[f"This {period_label}"] = GREEN
    for index, (entry, cap) in enumerate(zip(history, caps, strict=True)):
        value, colour = entry[result_key], GREY
        if index == len(history) - 1:
            colour = GREEN
        if entry["status"] == "blocked":
            plot.add_bar(index + 0.05, index + 0.95, y_ticks[0], y_ticks[-1], BLOCKED_SHADE)
            plot.legend["Blocked: no figure"] = BLOCKED_SHADE
        elif value is not None:
            plot.add_bar(index + 0.25, index + 0.75, 0, value, colour)
            if colour == GREY:
                plot.legend["Earlier"] = GREY
        if cap:
            plot.add_line([(index + 0.05, cap), (index + 0.95, cap)], RED, "5 3")
            plot.legend["Limit"] = RED
        if value is not None and len(history) <= 12:
            height = max(value, 0)
            if cap and 0 < cap - value < (y_ticks[-1] - y_ticks[0]) * 0.12:
                height = cap
            plot.add_value_label(index + 0.5, height, format_fixed(value, 0))
        if period_label == "year" and len(history) > 16:
            plot.add_axis_label(index + 0.5, str(entry["year"])[2:])
        elif period_label == "year":
            plot.add_axis_label(index + 0.5, str(entry["year"]))
        elif (len(history) - 1 - index) % (len(history) // 8 + 1) == 0:
            plot.add_axis_label(index + 0.5, entry["last_day"] or "")
    return plot.render_svg()


def render_anomaly_chart(series: SeriesChart) -> str | None:
    """Render a finding's series with each anomalous interval shaded, or return None if it has no values."""
    days = [dt.date.fromisoformat(day).toordinal() for day in series["days"]]
    points = sorted((day + 0.5, value) for day, value in zip(days, series["values"], strict=True) if value is not None)
    if not points:
        return None
    intervals = [[dt.date.fromisoformat(day).toordinal() for day in interval] for interval in series["doubted"]]
    plotted_days = [*days, *itertools.chain(*intervals)]
    first_ordinal, end_ordinal, reference_level = min(plotted_days), max(plotted_days) + 1, series["usual"]
    y_values = [value for _, value in points]
    if reference_level is not None:
        y_values.append(reference_level)
    y_ticks = compute_ticks(min(y_values), max(y_values), 2)
    axis_title = ", ".join(filter(None, [series["label"], format_unit(series["unit"])]))
    plot = Plot(series["label"], axis_title, y_ticks, (first_ordinal, end_ordinal), height=140)
    plot.legend = {"Anomaly": SHADE}
    min_interval_width = (end_ordinal - first_ordinal) / 150
    for interval in intervals:
        right = max(interval[-1] + 1, interval[0] + min_interval_width)
        plot.add_bar(interval[0], right, y_ticks[0], y_ticks[-1], SHADE)
    if reference_level is not None:
        plot.legend["Reference level"] = GREEN
        plot.add_line([(first_ordinal, reference_level), (end_ordinal, reference_level)], GREEN, "5 3")
    if len(points) > MAX_SCATTER_POINTS:
        plot.add_line(points, INK)
    else:
        for day, value in points:
            plot.add_dot(day, value, INK)
    for day in range(first_ordinal, end_ordinal, (end_ordinal - first_ordinal) // 5 + 1):
        date = dt.date.fromordinal(day)
        plot.add_axis_label(day + 0.5, f"{date.day} {date:%b %Y}")
    return plot.render_svg()


def render_regression_chart(study: Study) -> str:
    """Render an Annex I trial's laboratory runs, fitted line and 95% confidence band."""
    band, runs = study["band"], study["data"]["lab"]
    y_values = [run["ch4_kg_per_t"] for run in runs] + [
        band_point[side] for band_point in band for side in ("lower_kg_per_t", "upper_kg_per_t")
    ]
    x_ticks = compute_ticks(band[0]["temperature_c"] - 5, band[-1]["temperature_c"] + 5, 7)
    plot = Plot(
        "Methane against temperature, with the fitted line",
        "kg/t",
        compute_ticks(min(y_values), max(y_values)),
        (x_ticks[0], x_ticks[-1]),
        280,
    )
    plot.legend = {"Laboratory runs": INK, "Fitted line": GREEN, "95% band": PALE}
    lower_bound = [(point["temperature_c"], point["lower_kg_per_t"]) for point in band]
    plot.add_area(
        [*lower_bound, *((point["temperature_c"], point["upper_kg_per_t"]) for point in reversed(band))], PALE
    )
    plot.add_line([(point["temperature_c"], point["line_kg_per_t"]) for point in band], GREEN)
    for run in runs:
        plot.add_dot(run["temperature_c"], run["ch4_kg_per_t"], INK)
    if study["factor_t_per_t"] is not None:
        field_mean_c, factor = study["field_mean_c"], study["factor_t_per_t"] * KG_PER_T
        plot.legend["Field mean"] = EMBER
        plot.add_line([(field_mean_c, plot.y_ticks[0]), (field_mean_c, factor), (x_ticks[0], factor)], EMBER, "5 3")
    for value in x_ticks:
        plot.add_axis_label(value, f"{value:g} °C")
    return plot.render_svg()


def render_quartile_chart(study: Study) -> str:
    """Render the runs of each kiln family against the family's quartiles and factor."""
    families, factors = study["families"], [run["factor_t_per_t"] * KG_PER_T for run in study["runs"]]
    plot = Plot(
        "Each family's runs against its quartiles", "kg/t", compute_ticks(0, max(factors)), (0, len(families)), 280
    )
    plot.legend = {"Counted (hollow: left out)": INK, "Q1 to Q3": PALE, "Median": GREY, "Factor": EMBER}
    for index, family in enumerate(families):
        plot.add_bar(index + 0.15, index + 0.85, family["q1_t_per_t"] * KG_PER_T, family["q3_t_per_t"] * KG_PER_T, PALE)
        for level, colour, dash in ((family["q2_t_per_t"], GREY, "2 2"), (family["factor_t_per_t"], EMBER, "")):
            plot.add_line([(index + 0.1, level * KG_PER_T), (index + 0.9, level * KG_PER_T)], colour, dash)
        runs = [run for run in study["runs"] if run["family"] == family["family"]]
        for position, run in enumerate(runs):
            plot.add_dot(
                index + 0.2 + 0.6 * (position + 0.5) / len(runs),
                run["factor_t_per_t"] * KG_PER_T,
                INK,
                filled=run["run"] in family["counted_runs"],
            )
        plot.add_axis_label(index + 0.5, f"{family['family'][:14]}: case {family['case_no']}")
    return plot.render_svg()
