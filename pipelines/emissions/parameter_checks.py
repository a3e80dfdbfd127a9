"""Checks of parameters under any methodology: their plausible ranges, and yearly overrides that cite no source."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.config.models.field_types import SourcedNumber
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, Project
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.pipelines.emissions.subperiods import Subperiod
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.check_registry import get_checks_for_metric
from kilnledger.validation.replacements import OverrideSetting, Replacement

type Direction = Literal["low", "high"]
"""The direction in which a parameter raises ER."""


def earns_more(value: float, reference: float, raises_er_when: Direction) -> bool:
    """Return whether a parameter gives a higher ER with `value` than with `reference`."""
    if raises_er_when == "high":
        return value > reference
    return value < reference


def measure_parameter(
    subperiod: Subperiod[Settings],
    name: str,
    value: float,
    key: str,
    raises_er_when: Direction,
    *,
    detail: str | None = None,
    follows: str | None = None,
) -> StepOutput:
    """Return the metric `name` of the setting `key`. Beyond its range, nothing bounds the parameter's true value."""
    (check,) = get_checks_for_metric(name)
    limit = {"low": check.min, "high": check.max}[raises_er_when]
    replacement: Replacement = ()
    if limit is not None and earns_more(value, limit, raises_er_when):
        replacement = subperiod.forfeit_all_days()
    return subperiod.make_metric(
        name, value, detail=detail or key, follows=follows, context={"keys": [key]}, replacement=replacement
    )


@dataclass(frozen=True)
class Override:
    """A change to the registered value of `key` that raises ER."""

    key: tuple[str, ...]
    description: str
    registered_values: dict[tuple[str, ...], object]
    """The settings that undo the change."""


def detect_numeric_override(
    key: tuple[str, ...],
    registered: SourcedNumber | float | None,
    yearly: SourcedNumber | None,
    raises_er_when: Direction,
) -> Iterator[Override]:
    """Yield an override if `yearly` has no source and earns more than `registered`."""
    if registered is None or yearly is None or yearly.has_source:
        return
    if isinstance(registered, SourcedNumber):
        registered = registered.value
    if earns_more(yearly.value, registered, raises_er_when):
        yield Override(key, f"{yearly.value:g} instead of {registered:g}", {key: registered})


def report_overrides(
    subperiod: Subperiod[Settings], project: Project, overrides: Iterable[Override]
) -> Iterator[StepOutput]:
    """Yield an anomaly for each of `overrides`, whose replacement is the registered value."""
    yield subperiod.record_checks("fixed_value_overridden")
    for override in overrides:
        path = ("years", str(subperiod.year), *override.key)
        anomaly = Anomaly(
            "fixed_value_overridden",
            f"{'.'.join(path)} is {override.description}",
            PROJECT_FILE_NAME,
            project.document.find_key_line(path),
            context={"keys": [".".join(path)]},
            replacement=tuple(
                OverrideSetting(subperiod.year, key, value) for key, value in override.registered_values.items()
            ),
        )
        yield subperiod.report_anomaly(anomaly)
