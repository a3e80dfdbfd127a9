"""The finding: the reported result of any check."""

import dataclasses
import datetime as dt
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

from kilnledger.validation.replacements import Replacement

Severity = Literal["block", "review", "note"]
Status = Literal["blocked", "review", "ok"]
SEVERITIES: tuple[Severity, ...] = ("block", "review", "note")

type Context = Mapping[str, Any]
"""JSON values that identify a finding's subject, such as `dataset`, `flare_id`, `fuel`, `keys` and `first_day`.

It never holds prose. Every key but the OBSERVATION_KEYS feeds the `finding_id`, so renaming one changes stored ids.
"""
type FindingIdentity = tuple[str, str, int, str]
"""A finding's code, file, line and encoded context."""
OBSERVATION_KEYS = frozenset({"value", "row_count", "example", "options", "suggested_key"})
"""The context keys that describe what was observed of the subject. They do not feed the `finding_id`."""


class SeriesChart(TypedDict):
    """The chart of an anomalous series, as the report draws it. Days are ISO dates."""

    label: str
    unit: str
    days: list[str]
    values: list[float | None]
    doubted: list[list[str]]
    """The first and last day of each anomalous interval."""
    usual: float | None
    """The plant's reference level, if the series has one."""


@dataclass(frozen=True)
class Finding:
    """A problem to fix, review or note. `years` is None if it affects every year of the project."""

    severity: Severity
    code: str
    message: str
    file: str | None = None
    line: int | None = None
    years: frozenset[int] | None = None
    days: tuple[dt.date, dt.date] | None = None
    """The first and last day affected, if known. The year's other subperiods are then unaffected."""
    impact_tco2e: float | None = None
    """The ER lost if the anomaly is a real error. Negative if ER would rise, and None if unknown."""
    only_if_material: bool = False
    """Whether this review becomes a note when its impact is immaterial."""
    chart: SeriesChart | None = field(default=None, compare=False)
    caused_by: str | None = None
    """The code of a finding that probably caused this one. Used by the materiality rules, and not stored."""
    context: Context = field(default_factory=dict, hash=False)
    replacement: Replacement = ()
    """The conservative replacement of the suspect data. Empty if the finding withholds nothing. Not stored."""

    @property
    def identity(self) -> FindingIdentity:
        """The structured fields that distinguish this finding from the others of its subperiod."""
        return self.code, self.file or "", self.line or 0, encode_context(self.context)

    def affects_range(self, year: int, first_day: dt.date, last_day: dt.date) -> bool:
        """Return whether the finding applies to any day from `first_day` to `last_day` of `year`."""
        in_year = self.years is None or year in self.years
        return in_year and (self.days is None or (self.days[0] <= last_day and first_day <= self.days[1]))


def encode_context(context: Context) -> str:
    """Return `context` as canonical JSON, for use in a key."""
    return json.dumps(context, sort_keys=True)


def merge_duplicates(findings: Iterable[Finding]) -> list[Finding]:
    """Return one finding for each identity: the most severe and largest, with the text and replacements of all."""
    groups: dict[FindingIdentity, list[Finding]] = defaultdict(list)
    for finding in findings:
        groups[finding.identity].append(finding)
    merged = []
    for group in groups.values():
        group.sort(key=lambda finding: (SEVERITIES.index(finding.severity), -(finding.impact_tco2e or 0)))
        changes = dict.fromkeys(change for finding in group for change in finding.replacement)
        message = join_messages(finding.message for finding in group)
        merged.append(dataclasses.replace(group[0], message=message, replacement=tuple(changes)))
    return merged


def join_messages(messages: Iterable[str]) -> str:
    """Return `messages` as one text, without repeating any."""
    joined = ""
    for message in messages:
        if message not in joined:
            joined = f"{joined} {message}".lstrip()
    return joined


def format_location(file: str, line: int | None) -> str:
    """Return the location with which a message starts, such as "project.toml line 4"."""
    if line:
        return f"{file} line {line}"
    return file


def derive_status(severities: Iterable[str]) -> Status:
    """Return the status that corresponds to the highest of `severities`."""
    present = set(severities)
    if "block" in present:
        return "blocked"
    if "review" in present:
        return "review"
    return "ok"
