"""A minimal canvas with axes, which emits inline SVG that both browsers and Typst can render."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from kilnledger.reports.formatting import format_significant
from kilnledger.reports.typesetting import get_template_environment

INK, GREY, PALE, GREEN, EMBER, RED = "#22262a", "#66707a", "#d5d9dd", "#2b6a55", "#d98a2b", "#a32c22"
SHADE, BLOCKED_SHADE = "#f6d9ae", "#f8e0dd"
WIDTH, LEFT, RIGHT, TOP = 640, 68, 632, 34


def compute_ticks(low: float, high: float, target_count: int = 4) -> list[float]:
    """Return about `target_count` evenly spaced round values that cover `low` to `high`."""
    value_range = (high - low) or abs(high) or 1
    magnitude = 10 ** math.floor(math.log10(value_range / target_count))
    step = next(
        magnitude * multiplier
        for multiplier in (1, 2, 2.5, 5, 10)
        if value_range / (magnitude * multiplier) <= target_count + 1
    )
    first_index = math.floor(low / step + 1e-9)
    return [step * index for index in range(first_index, max(first_index + 1, math.ceil(high / step - 1e-9)) + 1)]


@dataclass
class Plot:
    """A chart under construction. Its drawing methods take data coordinates."""

    title: str
    unit: str
    y_ticks: Sequence[float]
    x_range: tuple[float, float]
    height: int = 240
    shapes: list[dict[str, Any]] = field(default_factory=list)
    labels: list[dict[str, Any]] = field(default_factory=list)
    legend: dict[str, str] = field(default_factory=dict)

    def scale_x(self, value: float) -> float:
        """Convert `value` on the x axis to an SVG coordinate."""
        return round(LEFT + (value - self.x_range[0]) / (self.x_range[1] - self.x_range[0]) * (RIGHT - LEFT), 1)

    def scale_y(self, value: float) -> float:
        """Convert `value` on the y axis to an SVG coordinate."""
        bottom = self.height - 28
        return round(bottom - (value - self.y_ticks[0]) / (self.y_ticks[-1] - self.y_ticks[0]) * (bottom - TOP), 1)

    def add_bar(self, left: float, right: float, low: float, high: float, colour: str) -> None:
        """Add a filled rectangle."""
        self.add_area([(left, low), (left, high), (right, high), (right, low)], colour)

    def add_area(self, points: Iterable[tuple[float, float]], colour: str) -> None:
        """Add a filled polygon through `points`."""
        self.shapes.append({"path": f"{self._build_path(points)}Z", "fill": colour, "stroke": "none", "dash": ""})

    def add_line(self, points: Iterable[tuple[float, float]], colour: str, dash: str = "") -> None:
        """Add a polyline through `points`, with `dash` as its SVG dash array."""
        self.shapes.append({"path": self._build_path(points), "fill": "none", "stroke": colour, "dash": dash})

    def add_dot(self, x: float, y: float, colour: str, *, filled: bool = True) -> None:
        """Add a circular marker."""
        path = f"M{self.scale_x(x) - 3:g} {self.scale_y(y):g}a3 3 0 1 0 6 0a3 3 0 1 0-6 0"
        self.shapes.append({"path": path, "fill": colour if filled else "#fff", "stroke": colour, "dash": ""})

    def add_value_label(self, x: float, y: float, text: str) -> None:
        """Add `text` just above the point (`x`, `y`)."""
        self.labels.append({"x": self.scale_x(x), "y": self.scale_y(y) - 5, "text": text, "fill": INK})

    def add_axis_label(self, x: float, text: str) -> None:
        """Add `text` below the x axis at `x`."""
        self.labels.append(
            {"x": min(self.scale_x(x), WIDTH - 3 * len(text)), "y": self.height - 10, "text": text, "fill": GREY}
        )

    def render_svg(self) -> str:
        """Render the chart as an SVG element."""
        legend_entries, right = [], float(RIGHT)
        for text, colour in reversed(self.legend.items()):
            right -= 30 + 7.6 * len(text)
            legend_entries.append({"x": round(right + 12), "text": text, "fill": colour})
        grid_lines = [
            {"y": self.scale_y(value), "text": format_significant(value), "zero": value == 0} for value in self.y_ticks
        ]
        return (
            get_template_environment()
            .get_template("chart.svg")
            .render(plot=self, keys=legend_entries, grid=grid_lines, left=LEFT, right=RIGHT, width=WIDTH)
        )

    def _build_path(self, points: Iterable[tuple[float, float]]) -> str:
        scaled_points = [(self.scale_x(x), self.scale_y(y)) for x, y in points]
        # Interior points of a horizontal segment are redundant.
        corners = [
            point
            for index, point in enumerate(scaled_points)
            if index in (0, len(scaled_points) - 1)
            or not scaled_points[index - 1][1] == point[1] == scaled_points[index + 1][1]
        ]
        return "M" + "L".join(f"{x:g} {y:g}" for x, y in corners)
