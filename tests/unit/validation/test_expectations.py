"""Our checks, as Great Expectations suites."""

import dataclasses
import graphlib
import json
import re

import pandas as pd
import pytest

from kilnledger.pipelines.emissions.subperiods import Subperiod
from kilnledger.validation import builtin_suites, gx_runner, metric_evaluation, metric_model
from kilnledger.validation.check_registry import load_checks
from kilnledger.validation.finding_codes import load_declared_codes
from kilnledger.validation.materiality_rules import load_declared_causes
from kilnledger.validation.metric_model import Metric
from support.processes import ROOT

ALWAYS_REVIEWED = (
    *("flare_gaps", "above_capacity", "moisture_imprecise", "calibration_overdue", "baseline_evidence_missing"),
    *("operation_evidence_missing", "declaration_missing", "material_missing", "charcoal_moisture_missing"),
    *("cap_exceeded", "file_shared", "tickets_shared", "masses_shared", "reference_shared", "above_estimate"),
    *("baseline_factor_implausible", "kiln_factor_implausible", "fixed_value_overridden", "stock_change_large"),
)


def get_value_at_limit(check):
    return check.max if check.min is None else check.min


def get_value_beyond_limit(check):
    return check.max + 1 if check.min is None else check.min - 1


def test_expectation_passes_at_limit_and_fails_beyond_it():
    parts = [
        [Metric(check.metric, value(check), "A detail")]
        for check in load_checks()
        for value in (get_value_at_limit, get_value_beyond_limit)
    ]
    outcomes = metric_evaluation.compare_with_limits(parts)
    results = metric_evaluation.confirm_check_results(outcomes)
    matching_outcomes = [
        outcome for outcome in outcomes if outcome.check == load_checks()[outcome.subperiod_index // 2]
    ]
    assert [outcome.passed for outcome in matching_outcomes] == [True, False] * len(load_checks())
    assert all(
        metric_evaluation.build_check_findings([outcome])[0].message.endswith(outcome.check.advice)
        for outcome in matching_outcomes
    )
    assert [(result["expectation_config"]["meta"]["name"], result["success"]) for result in results] == [
        (check.name, False) for check in load_checks()
    ]


def test_compare_with_limits_agrees_with_great_expectations():
    metrics_by_subperiod = [
        [Metric(check.metric, value) for check in load_checks()] for value in (float("-inf"), 0, float("inf"))
    ]
    for offset in (-1, -1e-6, -1e-12, 0, 1e-12, 1e-6, 1):
        metrics_by_subperiod.append(
            [Metric(check.metric, get_value_at_limit(check) + offset) for check in load_checks()]
        )
    results = metric_evaluation.confirm_check_results(metric_evaluation.compare_with_limits(metrics_by_subperiod))
    assert len(results) == len(load_checks())


@pytest.mark.parametrize("value", [0.5, 2])
def test_check_result_that_suite_contradicts_raises(value):
    (check_result,) = metric_evaluation.compare_with_limits([[Metric("grid_co2_t_per_mwh", value)]])
    with pytest.raises(metric_evaluation.VerdictMismatchError, match=check_result.check.name):
        metric_evaluation.confirm_check_results([dataclasses.replace(check_result, passed=not check_result.passed)])


def test_subperiod_accepts_repeated_or_absent_metrics():
    def build_grid(*values):
        return [Metric("grid_co2_t_per_mwh", value) for value in values]

    outcomes = metric_evaluation.compare_with_limits(
        [build_grid(0.5, 2, None), [], build_grid(float("nan")), build_grid(0.001, 1.5 + 1e-12)]
    )
    assert [(outcome.subperiod_index, outcome.passed) for outcome in outcomes] == [
        (0, True),
        (0, False),
        (3, False),
        (3, True),
    ]


def test_suites_loaded_by_library_are_unchanged():
    gx = gx_runner.import_great_expectations()
    written = json.loads(json.dumps(builtin_suites.describe_suites()["suites"]))
    loaded = {suite["name"]: gx.ExpectationSuite(**suite) for suite in json.loads(json.dumps(written))}
    assert [suite.to_json_dict() for suite in loaded.values()] == written
    assert [each.meta["name"] for suite in loaded.values() for each in suite.expectations] == [
        c.name for c in load_checks()
    ]
    (estimate,) = (each for each in loaded["common"].expectations if each.meta["code"] == "above_estimate")
    assert estimate.description == "Emission reductions against the ex ante estimate, %: at most 110"
    source = gx.get_context(mode="ephemeral").data_sources.pandas_default
    batch = source.read_dataframe(pd.DataFrame({"of_registered_pct": [110, 111]}))
    assert batch.validate(estimate).result["partial_unexpected_list"] == [111]


def test_metric_without_check_raises():
    with pytest.raises(LookupError, match="of_registred_pct"):
        Subperiod.make_metric(None, "of_registred_pct", 1)
    with pytest.raises(LookupError, match="of_registred_pct"):
        metric_evaluation.compare_with_limits([[Metric("of_registred_pct", 1)]])


SOURCE_DIRECTORIES = ("pipelines", "sql", "validation/anomalies")


def test_checked_metrics_are_all_produced_by_source():
    paths = (path for directory in SOURCE_DIRECTORIES for path in (ROOT / directory).rglob("*.*"))
    source = "\n".join(path.read_text("utf-8") for path in paths if path.suffix in (".py", ".sql", ".toml"))
    identifiers = set(re.findall(r"\w+", source))
    # A step may take the metric's name from its check, as for the two cargoes' loads.
    identifiers |= {
        f"{cargo}_loads_differ" for cargo in ("raw_material", "charcoal") if "{cargo}_loads_differ" in source
    }
    assert [check.name for check in load_checks() if not {check.metric, check.name} & identifiers] == []


def test_check_declarations_are_complete():
    assert len({check.name for check in load_checks()}) == len(load_checks())
    assert [check.name for check in load_checks() if check.min is None and check.max is None] == []
    assert [check.name for check in load_checks() if not (check.means and check.advice)] == []


def test_finding_causes_have_no_cycle():
    causes = {code: codes - {code} for code, codes in load_declared_causes().items()}
    assert set(graphlib.TopologicalSorter(causes).static_order()) >= set(causes)


@pytest.mark.parametrize("name", ALWAYS_REVIEWED)
def test_methodology_requirement_with_small_impact_requires_review(name):
    (declaration,) = (each for each in (*load_checks(), *load_declared_codes()) if each.name == name)
    assert not declaration.only_if_material


def test_metrics_in_result_json_keep_schema_and_old_records_load():
    metrics = [
        Metric("of_registered_pct", 120.0, "a detail", "exports/a.csv", 3, tonnes=2.0),
        Metric("grid_co2_t_per_mwh", 0.5, tonnes=1.0),
    ]
    named = metric_model.flatten_metrics(
        metric_model.serialize_metrics([*metrics, Metric("excess_tco2e", float("inf"))])
    )
    assert named == {
        "of_registered_pct": 120,
        "of_registered_pct_detail": "a detail",
        "of_registered_pct_at": ["exports/a.csv", 3],
        "of_registered_pct_tonnes": 2,
        "grid_co2_t_per_mwh": [{"value": 0.5, "detail": None, "at": None, "tonnes": 1}],
    }
