"""Sensitivity analysis and sampling uncertainty of the emission reductions. Neither affects the credits."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from kilnledger.pipelines.emissions import queries, uncertainty_sources
from kilnledger.pipelines.emissions.uncertainty_sources import ErrorScenario, ErrorSource, IntermediateTables
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.text import quote_value
from kilnledger.reports.formatting import EQUATION_TOKEN_PATTERN
from kilnledger.reports.result_access import get_subperiods
from kilnledger.validation.schemas.results.public_result import Figure, PublicResult
from kilnledger.validation.schemas.results.report_input import Report

MATERIALITY_THRESHOLD_PCT = 5
"""The CDM verification standard's materiality threshold for small-scale projects."""
METHOD_DESCRIPTION = (
    "Each source's standard error, times its own Student's t, is carried through the equations to the reductions. "
    "A source adds up over the parts, and the sources add in quadrature."
)
_SENSITIVITY_QUERIES = {
    "weighings": ("samples",),
    "flares": ("flare_days",),
    **dict.fromkeys(("trips", "charcoal", "biomass", "electricity_days", "burns", "charges"), ()),
}
"""The intermediate tables that have a query in sql/uncertainty, each with the other tables that the query reads."""
_CHANGES_SCHEMA = {
    "part": pl.Int64,
    "cause": pl.String,
    "instrument_id": pl.String,
    "figure": pl.String,
    "change": pl.Float64,
}
_CAUSES_SCHEMA = {"part": pl.Int64, "scenario": pl.Int64, "cause": pl.String, "instrument_id": pl.String}
_CAUSES_SCHEMA |= dict.fromkeys(("error_pct", "times"), pl.Float64)
_ARITHMETIC_TOKEN = re.compile(r"[-+*/(),]|[0-9]+(\.[0-9]+)?|least|greatest")
_FIGURE_NAME = re.compile("[a-z][a-z0-9_]*")


@dataclass(frozen=True)
class _AssessedSubperiod:
    subperiod_id: int
    """The index among all subperiods in the batch."""
    report_index: int
    period_result: PublicResult
    tables: IntermediateTables
    expressions: dict[str, str | None]


def assess_uncertainty(report_inputs: Sequence[tuple[Report, Sequence[IntermediateTables]]]) -> list[dict[str, Any]]:
    """Return the `materiality` and `uncertainty` keys of each report's result.json.

    `report_inputs` pairs each report with its subperiods' intermediate tables. Each query runs once for the whole
    batch, because query startup costs more than the rows do.
    """
    results: list[dict[str, Any]] = [{} for _ in report_inputs]
    subperiods = _select_subperiods(report_inputs)
    if not subperiods:
        return results
    changes = _compute_sensitivities(subperiods)
    errors, causes = _collect_error_sources(subperiods, changes)
    scenarios = list(errors)
    reductions = {
        subperiod.report_index: report_inputs[subperiod.report_index][0]["result"]["reduction_tco2e"]
        for subperiod in subperiods
    }
    reports = pl.DataFrame(list(reductions.items()), {"report": pl.Int64, "reduction_tco2e": pl.Float64}, orient="row")
    scenario_frame = pl.DataFrame(
        [
            (number, report_index, scenario.kind == "sampling")
            for number, (report_index, scenario) in enumerate(scenarios)
        ],
        {"scenario": pl.Int64, "report": pl.Int64, "is_sampling": pl.Boolean},
        orient="row",
    )
    query_inputs = {"reports": reports, "threshold_pct": MATERIALITY_THRESHOLD_PCT}
    effects = queries.fetch_frame(
        "uncertainty/effects",
        outcomes=_evaluate_scenarios(subperiods, causes, changes),
        scenarios=scenario_frame,
        **query_inputs,
    )
    sampled = effects.filter(scenario_frame["is_sampling"].gather(effects["scenario"]))
    for totals in queries.fetch_frame("uncertainty/totals", sampled=sampled, **query_inputs).to_dicts():
        report_index = totals.pop("report")
        rows = effects.filter(report=report_index).drop("report").to_dicts()
        results[report_index] = _build_result_keys(
            [(errors[scenarios[row.pop("scenario")]], row) for row in rows], totals
        )
    return results


def _select_subperiods(
    report_inputs: Sequence[tuple[Report, Sequence[IntermediateTables]]],
) -> list[_AssessedSubperiod]:
    """Select the subperiods to assess. A blocked result has no reductions, and format 1 lists no instruments."""
    subperiods: list[_AssessedSubperiod] = []
    for report_index, (report_input, subperiod_tables) in enumerate(report_inputs):
        if report_input["result"]["reduction_tco2e"] is None or any(
            subperiod["format"] < 2 for subperiod in get_subperiods(report_input)
        ):
            continue
        for subperiod, tables in zip(get_subperiods(report_input), subperiod_tables, strict=True):
            if "reduction_tco2e" in subperiod["figures"]:
                expressions = _collect_expressions(subperiod["figures"], "reduction_tco2e", {})
                subperiods.append(_AssessedSubperiod(len(subperiods), report_index, subperiod, tables, expressions))
    return subperiods


def _compute_sensitivities(subperiods: Sequence[_AssessedSubperiod]) -> pl.DataFrame:
    """Return the sensitivity of each leaf figure of each subperiod's equations to each error cause."""
    leaf_figures = [
        (subperiod.subperiod_id, subperiod.period_result["figures"][name])
        for subperiod in subperiods
        for name in _list_leaf_figures(subperiod.expressions)
    ]
    direct = [
        (subperiod_id, figure["name"], None, figure["name"], figure["value"]) for subperiod_id, figure in leaf_figures
    ]
    changes = [pl.DataFrame(direct, _CHANGES_SCHEMA, orient="row")]
    monitored = changes[0].filter(pl.Series([figure["origin"] == "monitored" for _, figure in leaf_figures]))
    for query, other_tables in _SENSITIVITY_QUERIES.items():
        matching_subperiods = [
            subperiod for subperiod in subperiods if {query, *other_tables} <= subperiod.tables.keys()
        ]
        if matching_subperiods:
            tables = {name: _concat_subperiod_tables(matching_subperiods, name) for name in (query, *other_tables)}
            rows = queries.fetch_frame(f"uncertainty/{query}", **tables)
            changes.append(rows.join(monitored, on=["part", "figure"], how="semi", maintain_order="left"))
    return pl.concat(changes)


def _concat_subperiod_tables(subperiods: Sequence[_AssessedSubperiod], table: str) -> pl.DataFrame:
    frames = (
        subperiod.tables[table].with_columns(part=pl.lit(subperiod.subperiod_id, pl.Int64)) for subperiod in subperiods
    )
    return pl.concat(frames, how="diagonal_relaxed", rechunk=True)


def _collect_error_sources(
    subperiods: Sequence[_AssessedSubperiod], changes: pl.DataFrame
) -> tuple[dict[tuple[int, ErrorScenario], list[ErrorSource]], pl.DataFrame]:
    """Return the error sources by (report index, scenario), in scenario id order, and the same as query rows."""
    errors: dict[tuple[int, ErrorScenario], list[ErrorSource]] = {}
    scenario_ids: dict[tuple[int, ErrorScenario], int] = {}
    causes = []
    for subperiod in subperiods:
        for error in (
            *uncertainty_sources.iter_parameter_errors(
                subperiod.period_result, set(changes.filter(part=subperiod.subperiod_id)["cause"])
            ),
            *uncertainty_sources.iter_instrument_errors(subperiod.period_result),
            *uncertainty_sources.iter_sampling_errors(subperiod.period_result, subperiod.tables),
        ):
            key = subperiod.report_index, error.scenario
            errors.setdefault(key, []).append(error)
            scenario_id = scenario_ids.setdefault(key, len(scenario_ids))
            causes.append(
                (
                    subperiod.subperiod_id,
                    scenario_id,
                    error.cause,
                    error.scenario.instrument_id,
                    error.error_pct,
                    error.multiplier,
                )
            )
    return errors, pl.DataFrame(causes, _CAUSES_SCHEMA, orient="row")


def _build_result_keys(
    effects: Sequence[tuple[list[ErrorSource], dict[str, Any]]], totals: dict[str, Any]
) -> dict[str, Any]:
    sensitivity_effects, sources = [], []
    for errors, row in effects:
        largest_error = max(errors, key=lambda error: error.error_pct)
        if largest_error.scenario.kind == "sampling":
            margins = {"margin_tco2e": row["moved_tco2e"], "margin_pct": row["moved_pct"]}
            sources.append({"name": largest_error.scenario.name, **margins})
        else:
            accuracy = {"accuracy_pct": largest_error.error_pct, "is_stated": largest_error.is_stated}
            scenario = largest_error.scenario
            subject = {"kind": scenario.kind, "name": scenario.name, "instrument_id": scenario.instrument_id}
            sensitivity_effects.append(subject | accuracy | row)
    threshold = {"threshold_pct": MATERIALITY_THRESHOLD_PCT, "threshold_tco2e": totals.pop("threshold_tco2e")}
    interval = {
        "confidence_pct": uncertainty_sources.CONFIDENCE_PCT,
        **totals,
        "sources": sources,
        "method": METHOD_DESCRIPTION,
    }
    return {"materiality": threshold | {"effects": sensitivity_effects}, "uncertainty": interval if sources else None}


def _evaluate_scenarios(
    subperiods: Sequence[_AssessedSubperiod], causes: pl.DataFrame, changes: pl.DataFrame
) -> pl.DataFrame:
    """Evaluate each scenario through the equations. Subperiods with identical equations share one query."""
    by_equations: dict[str, list[_AssessedSubperiod]] = {}
    for subperiod in subperiods:
        by_equations.setdefault(_build_scenario_query(subperiod.expressions), []).append(subperiod)
    outcomes = []
    for equations, group in by_equations.items():
        values = {
            name: [float(subperiod.period_result["figures"][name]["value"]) for subperiod in group]
            for name in _list_leaf_figures(group[0].expressions)
        }
        starting_values = pl.DataFrame({"part": [subperiod.subperiod_id for subperiod in group], **values})
        query_inputs = {"causes": causes, "changes": changes, "starting_values": starting_values}
        outcomes.append(queries.fetch_frame("uncertainty/scenarios", equations=equations, **query_inputs))
    return pl.concat(outcomes)


def _collect_expressions(
    figures: Mapping[str, Figure], name: str, expressions: dict[str, str | None]
) -> dict[str, str | None]:
    """Add the SQL expression of the figure `name` and of its dependencies to `expressions`, in topological order.

    `verify` renders a result from an untrusted pack, so an equation may contain only figures and arithmetic.
    """
    tokens = EQUATION_TOKEN_PATTERN.findall(figures[name]["equation"] or "")
    for token in tokens:
        is_figure = token in figures and _FIGURE_NAME.fullmatch(token)
        if not (is_figure or _ARITHMETIC_TOKEN.fullmatch(token)):
            raise KilnledgerError(f"The equation of {name} holds {quote_value(token)}, which is not arithmetic.")
        if is_figure and token not in expressions:
            _collect_expressions(figures, token, expressions)
    expressions[name] = " ".join(f'"{token}"' if token in expressions else token for token in tokens) or None
    return expressions


def _list_leaf_figures(expressions: Mapping[str, str | None]) -> list[str]:
    """Return the figures that have no equation."""
    return [name for name, expression in expressions.items() if not expression]


def _build_scenario_query(expressions: Mapping[str, str | None]) -> str:
    shifted_columns = (
        f"""any_value(starting_values."{name}") + sum(if(figure = '{name}', shift, 0)) as "{name}\""""
        for name in _list_leaf_figures(expressions)
    )
    derived_columns = (f'{expression} as "{name}"' for name, expression in expressions.items() if expression)
    return (
        f"select {', '.join(['*', *derived_columns])} from (select part, scenario, sign, {', '.join(shifted_columns)} "
        "from shifts join starting_values using (part) group by part, scenario, sign)"
    )
