"""The metric: one number that a check evaluates, with the details for its finding."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NotRequired, TypedDict, cast

from kilnledger.validation.finding_model import Context, SeriesChart
from kilnledger.validation.replacements import Replacement

METRIC_DECIMALS = 9
"""Rounding prevents floating-point noise from failing a check or changing a stored result."""


class StoredMetric(TypedDict):
    """A serialized `Metric`. Keys without a value are omitted."""

    name: str
    value: float
    detail: NotRequired[str]
    file: NotRequired[str]
    line: NotRequired[int]
    tonnes: NotRequired[float]
    follows: NotRequired[str]
    chart: NotRequired[SeriesChart]
    context: NotRequired[Context]


class CheckOutcome(TypedDict):
    """The outcome of one check of one metric, in a period result's `checks`."""

    code: str
    label: str
    min: float | None
    max: float | None
    value: float
    passed: bool


class CustomSuiteOutcome(TypedDict):
    """The outcome of one expectation of a custom suite, in a period result's `details["own_suites"]`."""

    file: str
    sha256: str
    dataset: str
    expectation: str
    description: str
    severity: str
    passed: bool
    unexpected: int
    """How many rows failed it."""
    observed: NotRequired[str | None]
    """The first unexpected values, or the observed value of a whole column or table. Absent before format 4."""


@dataclass(frozen=True)
class Metric:
    """A measured value. A subperiod may have several of one name, such as one per fuel."""

    name: str
    """The `metric` of a check in validation/suites."""
    value: float | None
    """None if it cannot be measured, in which case the check is skipped."""
    detail: str | None = None
    """The text for {detail} in the check's message."""
    file: str | None = None
    line: int | None = None
    tonnes: float | None = None
    """The impact in tCO2e. The scenario engine sets it from `replacement`. Without one, it only informs."""
    follows: str | None = None
    """The code of a finding that probably caused this value."""
    chart: SeriesChart | None = field(default=None, compare=False)
    context: Context = field(default_factory=dict, hash=False)
    """The subject that was measured, such as a flare or a fuel. The finding of a failed check inherits it."""
    replacement: Replacement = ()
    """The conservative replacement that applies if a check of this metric fails. Not stored."""


def serialize_metrics(metrics: Iterable[Metric]) -> list[StoredMetric]:
    """Serialize the `metrics` that have a finite value, omitting keys without a value."""
    serialized = []
    for metric in metrics:
        fields = {
            "name": metric.name,
            "detail": metric.detail,
            "file": metric.file,
            "line": metric.line,
            "follows": metric.follows,
            "chart": metric.chart,
            "context": dict(metric.context) or None,
            "tonnes": _round_finite(metric.tonnes),
            "value": _round_finite(metric.value),
        }
        if fields["value"] is not None:
            serialized.append(cast(StoredMetric, {key: value for key, value in fields.items() if value is not None}))
    return serialized


def deserialize_metric(fields: StoredMetric) -> Metric:
    """Build a `Metric` from its stored form."""
    return Metric(
        name=fields["name"],
        value=fields["value"],
        detail=fields.get("detail"),
        file=fields.get("file"),
        line=fields.get("line"),
        tonnes=fields.get("tonnes"),
        follows=fields.get("follows"),
        chart=fields.get("chart"),
        context=fields.get("context", {}),
    )


def _round_finite(number: float | None) -> float | None:
    if number is None or not math.isfinite(number):
        return None
    if isinstance(number, int):
        return int(number)
    return round(float(number), METRIC_DECIMALS)


# result.json has had the key `measures` since format 1, and users' programs read it. The rest of this module keeps that
# format: a metric `x` has the sibling keys `x_detail`, `x_at` and `x_tonnes`, unless it is a list of tables.

_LIST_VALUED_METRICS = frozenset(
    {
        *(
            "baseline_km",
            "baseline_t_per_t",
            "daily_stop_pct",
        ),
        *("decay_parameter_ratio", "fuel_constant_ratio", "grid_co2_t_per_mwh", "kiln_t_per_t"),
        *("liquid_density_kg_per_l", "median_heat_c", "scattered_gap_pct", "seconds_too_slow"),
        *("times_median", "truck_co2_t_per_km"),
    }
)
SIBLING_KEYS = ("detail", "at", "tonnes")


def flatten_metrics(metrics: Iterable[StoredMetric]) -> dict[str, object]:
    """Convert `metrics` to the format of result.json's `measures`."""
    tables: dict[str, list[dict[str, object]]] = {}
    for metric in metrics:
        location = [metric["file"], metric.get("line")] if "file" in metric else None
        sibling_values = {"detail": metric.get("detail"), "at": location, "tonnes": metric.get("tonnes")}
        tables.setdefault(metric["name"], []).append({"value": metric["value"], **sibling_values})
    flattened: dict[str, object] = {}
    for name, instances in tables.items():
        if name in _LIST_VALUED_METRICS or len(instances) > 1:
            flattened[name] = instances
        else:
            flattened[name] = instances[0].pop("value")
            flattened |= {f"{name}_{key}": value for key, value in instances[0].items() if value is not None}
    return flattened
