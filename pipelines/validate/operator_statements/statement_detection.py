"""Lists each operator statement with its impact, and reports the anomalous ones."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.interface import Calculation, Methodology
from kilnledger.pipelines.emissions.scenarios import IMPACT_DECIMALS
from kilnledger.pipelines.emissions.step_outputs import StepOutput, SubperiodAnomaly
from kilnledger.pipelines.emissions.subperiods import Subperiods
from kilnledger.pipelines.validate.operator_statements import (
    arithmetic_statements,
    constant_statements,
    correction_statements,
    downtime_statements,
    excluded_rows,
    flare_statements,
    idle_years,
    setting_statements,
    unused_datasets,
)
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
    select_period,
)
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import Change
from kilnledger.validation.schemas.results.detail_tables import StatementImpact


@dataclass(frozen=True)
class StatementKind:
    """One kind of operator statement, and how to find it."""

    name: str
    find_statements: Callable[[StatementContext[Any]], Iterable[OperatorStatement]]
    """Returns the project's statements of this kind. It recalculates nothing if there are none."""
    codes: tuple[str, ...] = ()
    """The finding codes of the anomalies that it can raise."""
    requires_gain: bool = False
    """Whether an anomaly is dropped if the statement does not raise ER."""
    applies_to: type[Calculation] = Calculation


STATEMENT_KINDS = (
    StatementKind(
        "corrections", correction_statements.evaluate_corrections, ("corrections_raise_reductions",), requires_gain=True
    ),
    StatementKind("filter", excluded_rows.evaluate_filters, ("rows_left_out",), requires_gain=True),
    StatementKind("ignore", excluded_rows.evaluate_ignored_files, ("rows_left_out",), requires_gain=True),
    StatementKind(
        "constant", constant_statements.evaluate_constants, ("constant_replaces_column",), requires_gain=True
    ),
    StatementKind(
        "arithmetic", arithmetic_statements.evaluate_arithmetic, ("arithmetic_raises_reductions",), requires_gain=True
    ),
    StatementKind("unused", setting_statements.evaluate_unused_columns),
    StatementKind(
        "quality", setting_statements.evaluate_disabled_quality_flags, ("status_switched_off",), requires_gain=True
    ),
    StatementKind(
        "flare_dates",
        flare_statements.evaluate_service_dates,
        ("flare_outside_dates",),
        applies_to=CharcoalCalculation,
    ),
    StatementKind(
        "downtime",
        downtime_statements.evaluate_downtime,
        downtime_statements.DOWNTIME_FINDING_CODES,
        applies_to=CharcoalCalculation,
    ),
    StatementKind("idle", idle_years.evaluate_idle_years, ("weighing_in_idle_year", "production_in_idle_year")),
    StatementKind(
        "not_used",
        unused_datasets.evaluate_unused_datasets,
        ("not_used_contradicted",),
        requires_gain=True,
        applies_to=CharcoalCalculation,
    ),
    StatementKind(
        "standby", flare_statements.evaluate_standby, ("standby_contradicted",), applies_to=CharcoalCalculation
    ),
    StatementKind("flare_kind", flare_statements.evaluate_flare_kind, applies_to=CharcoalCalculation),
    StatementKind(
        "capture_efficiency",
        flare_statements.evaluate_capture_efficiency,
        ("capture_efficiency_unsourced",),
        applies_to=CharcoalCalculation,
    ),
    StatementKind("gwp", setting_statements.evaluate_gwp, ("gwp_unsourced",)),
)


def evaluate_statements(
    calculation: Calculation, methodology: Methodology, dismissed: Sequence[SubperiodAnomaly] = ()
) -> Iterator[StepOutput]:
    """Yield the `statements` table and the anomalies of every kind of statement."""
    context = StatementContext(calculation, methodology, dismissed)
    for kind in STATEMENT_KINDS:
        if not (calculation.calculated_subperiods and isinstance(calculation, kind.applies_to)):
            continue
        statements_by_period: dict[DateRange, list[OperatorStatement]] = defaultdict(list)
        for statement in kind.find_statements(context):
            statements_by_period[statement.subperiod.period].append(statement)
        for period, statements in statements_by_period.items():
            yield from _report_statements(kind, statements, select_period(calculation.calculated_subperiods, period))


def _report_statements(
    kind: StatementKind, statements: Sequence[OperatorStatement], subperiods: Subperiods[Any]
) -> Iterator[StepOutput]:
    """Yield the rows of one period's `statements`, and their anomalies in each of the period's `subperiods`."""
    anomalies = _merge_anomalies(kind, statements)
    for statement in statements:
        impact_tco2e = statement.impact_tco2e
        if impact_tco2e is not None:
            impact_tco2e = round(impact_tco2e, IMPACT_DECIMALS) + 0.0
        row = StatementImpact(
            kind=kind.name,
            statement=statement.text,
            ground=statement.justification,
            tco2e=impact_tco2e,
            is_doubted=statement.anomaly is not None and _strip_replacement(statement.anomaly) in anomalies,
        )
        yield statement.subperiod.make_detail_table("statements", [row])
    for subperiod in subperiods:
        yield subperiod.record_checks(*kind.codes)
        yield from map(subperiod.report_anomaly, anomalies.values())


def _merge_anomalies(kind: StatementKind, statements: Sequence[OperatorStatement]) -> dict[Anomaly, Anomaly]:
    """Map each distinct anomaly, stripped of its replacement, to itself with the changes of all its subperiods."""
    changes: dict[Anomaly, list[Change]] = defaultdict(list)
    impacts: dict[Anomaly, list[float | None]] = defaultdict(list)
    for statement in statements:
        if statement.anomaly:
            changes[_strip_replacement(statement.anomaly)] += statement.anomaly.replacement
            impacts[_strip_replacement(statement.anomaly)].append(statement.impact_tco2e)
    merged = {}
    for anomaly, impacts_tco2e in impacts.items():
        may_gain = None in impacts_tco2e or round(sum(filter(None, impacts_tco2e)), IMPACT_DECIMALS) > 0
        if may_gain or not kind.requires_gain:
            merged[anomaly] = dataclasses.replace(anomaly, replacement=tuple(dict.fromkeys(changes[anomaly])))
    return merged


def _strip_replacement(anomaly: Anomaly) -> Anomaly:
    return dataclasses.replace(anomaly, replacement=())
