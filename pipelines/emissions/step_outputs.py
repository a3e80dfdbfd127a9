"""Typed outputs of a calculation step, from which a subperiod's result is assembled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from kilnledger.pipelines.storage.period_results import FigureOrigin
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.metric_model import Metric


@dataclass(frozen=True)
class Constant:
    """A numeric constant with its source."""

    value: float
    source: str


@dataclass(frozen=True)
class FigureValue:
    """A figure of one subperiod, with its derivation. Its label, symbol and unit are in sql/*/terms.toml."""

    name: str
    value: float
    origin: FigureOrigin
    source: str | None = None
    equation: str | None = None
    inputs: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    citation_topic: str | None = None
    """The topic whose paragraph is cited, if it differs from the term's own."""


@dataclass(frozen=True)
class SubperiodFinding:
    """A finding about one subperiod."""

    subperiod_id: int
    finding: Finding


@dataclass(frozen=True)
class Term:
    """One figure's values by subperiod id. A subperiod that lacks a required value has a finding instead."""

    values: Mapping[int, FigureValue] = field(default_factory=dict)
    findings: tuple[SubperiodFinding, ...] = ()

    @classmethod
    def from_terms(cls, terms: Iterable[Term]) -> Term:
        """Merge `terms`, keeping the first value of each subperiod and all findings."""
        term_list = list(terms)
        values = {subperiod_id: value for term in reversed(term_list) for subperiod_id, value in term.values.items()}
        return cls(values, tuple(finding for term in term_list for finding in term.findings))

    def with_fallback(self, *fallbacks: Term) -> Term:
        """Return this term, with missing subperiods filled from the first of `fallbacks` that has a value."""
        return Term.from_terms((self, *fallbacks))

    def __contains__(self, subperiod_id: int) -> bool:
        return subperiod_id in self.values

    def __getitem__(self, subperiod_id: int) -> float:
        return self.values[subperiod_id].value

    def get_value(self, subperiod_id: int) -> float | None:
        """Return the value for `subperiod_id`, or None if it has none."""
        if subperiod_id in self.values:
            return self.values[subperiod_id].value
        return None


@dataclass(frozen=True)
class AppliedInterpretation:
    """An interpretation that was applied where the methodology is ambiguous."""

    subperiod_id: int
    interpretation: str


@dataclass(frozen=True)
class SubperiodMetric:
    """A metric of one subperiod, to be evaluated by the checks in validation/suites."""

    subperiod_id: int
    metric: Metric


@dataclass(frozen=True)
class SubperiodAnomaly:
    """An anomaly of one subperiod."""

    subperiod_id: int
    anomaly: Anomaly


@dataclass(frozen=True)
class PerformedChecks:
    """The codes that a detector looked for in one subperiod, whether or not it found them. The report lists them."""

    subperiod_id: int
    codes: tuple[str, ...]


@dataclass(frozen=True)
class DetailTable:
    """Rows of a small table for the report."""

    subperiod_id: int
    table: str
    rows: Iterable[Mapping[str, Any]]


@dataclass(frozen=True)
class ComparisonValues:
    """The intensities and instruments that the next year or period is compared with."""

    subperiod_id: int
    intensities: Mapping[str, float] = field(default_factory=dict)
    instruments: tuple[str, ...] = ()


@dataclass(frozen=True)
class IntermediateTable:
    """A table over all subperiods, stored for the workbook. `dataset` names the source of its lines."""

    name: str
    rows: pl.DataFrame
    dataset: str | None = None


StepOutput = (
    Term
    | SubperiodFinding
    | AppliedInterpretation
    | SubperiodMetric
    | SubperiodAnomaly
    | PerformedChecks
    | DetailTable
    | ComparisonValues
    | IntermediateTable
)
StepOutputs = tuple[StepOutput, ...]


def collect_findings(step_outputs: Iterable[StepOutput]) -> list[SubperiodFinding]:
    """Return the findings in `step_outputs`, including those attached to terms."""
    collected: list[SubperiodFinding] = []
    for step_output in step_outputs:
        if isinstance(step_output, Term):
            collected += step_output.findings
        elif isinstance(step_output, SubperiodFinding):
            collected.append(step_output)
    return collected


def find_term(step_outputs: Iterable[StepOutput], name: str) -> Term:
    """Return the figure that a period result would store under `name`."""
    terms = (step_output for step_output in step_outputs if isinstance(step_output, Term))
    values = {}
    for term in terms:
        for subperiod_id, value in term.values.items():
            if value.name == name:
                values[subperiod_id] = value
    return Term(values)
