"""Loads the checks that validation/suites declares. docs/reference/checks.md documents each key."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from kilnledger.validation.finding_model import Severity
from kilnledger.validation.metric_model import METRIC_DECIMALS

SUITE_DIRECTORY = Path(__file__).with_name("suites")


@dataclass(frozen=True)
class Check:
    """A threshold check: one metric must lie between `min` and `max`."""

    suite: str
    name: str
    code: str
    """The code of its finding. It equals `name`, unless several checks share a code."""
    severity: Severity
    metric: str
    label: str
    why: str
    message: str
    means: str
    advice: str
    min: float | None = None
    max: float | None = None
    above: str = ""
    below: str = ""
    explains: Sequence[str] = ()
    follows: Sequence[str] = ()
    merge_instances: bool = False
    only_if_material: bool = False

    @property
    def description(self) -> str:
        """The label and limits, such as "Time in gaps, %: at most 5"."""
        if self.min is None:
            return f"{self.label}: at most {_format_limit(self.max)}"
        if self.max is None:
            return f"{self.label}: at least {_format_limit(self.min)}"
        return f"{self.label}: from {_format_limit(self.min)} to {_format_limit(self.max)}"

    def is_below(self, value: float) -> bool:
        """Return whether `value` is under `min`. This lets a caller skip the work that only a failure needs."""
        return self.min is not None and round(value, METRIC_DECIMALS) < self.min

    def is_above(self, value: float) -> bool:
        """Return whether `value` is over `max`."""
        return self.max is not None and round(value, METRIC_DECIMALS) > self.max

    def accepts_value(self, value: float) -> bool:
        """Return whether `value` is within the limits."""
        return not (self.is_below(value) or self.is_above(value))

    def get_message_template(self, value: float) -> str:
        """Return `message` with the likely cause of `value`, which is outside the limits."""
        if self.is_above(value):
            return self.message.replace("{cause}", self.above)
        return self.message.replace("{cause}", self.below)

    def format_message(self, value: float, detail: str | None) -> str:
        """Return the finding's message for a `value` that is outside the limits."""
        return f"{self.get_message_template(value).format(value=value, detail=detail)} {self.advice}"


@cache
def load_checks() -> tuple[Check, ...]:
    """Return every declared check, ordered by suite."""
    declared = []
    for path in sorted(SUITE_DIRECTORY.glob("*.toml")):
        for name, keys in tomllib.loads(path.read_text("utf-8")).items():
            declared.append(Check(path.stem, name, **{"code": name, **keys}))
    return tuple(declared)


def get_check(name: str) -> Check:
    """Return the check called `name`."""
    return {check.name: check for check in load_checks()}[name]


@cache
def list_metric_names() -> tuple[str, ...]:
    """Return the distinct metric names that the checks use."""
    return tuple(dict.fromkeys(check.metric for check in load_checks()))


@cache
def get_checks_for_metric(metric_name: str) -> tuple[Check, ...]:
    """Return the checks of `metric_name`. Raise LookupError if there are none, as it could never raise a finding."""
    matching_checks = tuple(check for check in load_checks() if check.metric == metric_name)
    if not matching_checks:
        raise LookupError(f"No check in validation/suites names the metric {metric_name}.")
    return matching_checks


def _format_limit(limit: float | None) -> str:
    return f"{limit:,.9f}".rstrip("0").rstrip(".")
