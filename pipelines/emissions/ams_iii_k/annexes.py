"""Annexes I, II and III: the sequence of their queries, and the validity conditions of a kiln trial."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k import trial_checks
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.text import format_count, format_truncated_list
from kilnledger.validation.distributions import compute_t_critical_value, compute_t_p_value
from kilnledger.validation.finding_model import Finding, Severity

MIN_RUN_COUNT = 8
MIN_POINT_COUNT = 5
DISK_COUNT_RANGE = (60, 70)
SIGNIFICANCE_LEVEL = 0.05
_ENTRY_ERROR_SYMPTOM_CODES = (
    "study_fit_weak",
    "study_helium_low",
    "study_helium_flow",
    "study_yield_implausible",
    "study_condensate_low",
)
_QUERY_DIRECTORY = "ams_iii_k/annexes"


@dataclass(frozen=True)
class TrialResult:
    """The result of a kiln trial. `details` holds each step's table and `factor_t_per_t`."""

    details: Mapping[str, Any]
    findings: tuple[Finding, ...] = ()
    interpretations: tuple[str, ...] = ()

    @property
    def is_blocked(self) -> bool:
        """Whether any finding blocks."""
        return any(finding.severity == "block" for finding in self.findings)

    def with_findings(self, findings: Iterable[Finding]) -> TrialResult:
        """Return a copy with `findings` appended."""
        return self.merge_with(TrialResult({}, tuple(findings)))

    def merge_with(self, other: TrialResult) -> TrialResult:
        """Return this result merged with `other`, whose details take precedence."""
        return TrialResult(
            {**self.details, **other.details},
            self.findings + other.findings,
            self.interpretations + other.interpretations,
        )


@dataclass(frozen=True)
class TrialDesign:
    """The settings of an Annex II or Annex III trial, from study.toml and the methodology version."""

    balance: str | None
    """The form of Annex II's mass balance. It is None for Annex III."""
    production: dict[str, float]
    declared_runs: float | None
    class_width_cm: float
    leak_factor: float
    is_project_factor: bool
    """True for SMG_p, where a low factor would earn credits."""


def evaluate_regression_trial(file: str, tables: Tables, *, is_project_factor: bool) -> TrialResult:
    """Evaluate an Annex I trial: regress methane on temperature, and apply the fit to the field kilns."""
    lab = tables["lab"]
    temperature_count = lab["temperature_c"].n_unique()
    if lab.height < 3 or temperature_count < 2:
        message = (
            f"the file lab has {format_count(lab.height, 'run')} at {format_count(temperature_count, 'temperature')}. "
            "A line needs at least three runs and two temperatures. Add laboratory runs."
        )
        return TrialResult({}, _report_study_problem(file, "block", "study_incomplete", message))
    fit_frame = queries.fetch_frame(f"{_QUERY_DIRECTORY}/fit", lab=lab)
    fit = fit_frame.row(0, named=True)
    statistic = fit.pop("slope_t_statistic")
    if math.isnan(statistic):
        slope_p_value = 1.0
    else:
        slope_p_value = compute_t_p_value(statistic, fit["runs"] - 2)
    band = queries.fetch_frame(
        f"{_QUERY_DIRECTORY}/band", fit=fit_frame, student_t=compute_t_critical_value(0.95, fit["runs"] - 1)
    )
    trial = TrialResult({"fit": fit | {"p_value": float(f"{slope_p_value:.6g}")}, "band": band.to_dicts()})
    if slope_p_value > SIGNIFICANCE_LEVEL:
        message = (
            f"the laboratory runs do not show that methane depends on temperature "
            f"(p = {slope_p_value:.2g} for the slope). Add laboratory runs."
        )
        trial = trial.with_findings(_report_study_problem(file, "review", "study_fit_weak", message))
    if not is_project_factor:
        trial = trial.merge_with(_evaluate_field_kilns(file, tables["field"], fit_frame))
    return _add_entry_errors(trial, tables)


def evaluate_run_trial(file: str, tables: Tables, design: TrialDesign) -> TrialResult:
    """Evaluate an Annex II (mass balance) or Annex III (helium tracing) trial."""
    trial = TrialResult({}, tuple(_check_completeness(file, tables, design)))
    if trial.is_blocked:
        return trial
    dry_wood, dry_wood_result = _calculate_dry_wood(file, tables, design)
    if design.balance:
        factors, measurement_result = _calculate_mass_balance(file, tables, dry_wood, design)
    else:
        factors, measurement_result = _calculate_helium_tracing(file, tables, dry_wood, design)
    trial = trial.merge_with(dry_wood_result).merge_with(measurement_result)
    incomplete_runs = factors.filter(~pl.col("duration_matches"))["run"]
    problem = "has samples that do not cover its duration_min. Send the missing samples."
    trial = trial.with_findings(_report_subjects(file, "block", "study_incomplete", incomplete_runs, problem))
    if factors["duration_min"].has_nulls():
        message = "not every run has a duration_min, so a lost sample cannot be noticed. Add the durations."
        trial = trial.with_findings(_report_study_problem(file, "note", "study_durations_missing", message))
    if not trial.is_blocked:
        trial = trial.merge_with(_aggregate_run_factors(file, factors, design))
    return _add_entry_errors(trial, tables)


def _add_entry_errors(trial: TrialResult, tables: Tables) -> TrialResult:
    """Add one finding per data entry error, replacing the findings that it causes."""
    if any(finding.code == "study_field_too_hot" for finding in trial.findings):
        return trial
    entry_errors = tuple(trial_checks.detect_entry_errors(tables))
    others = (
        finding for finding in trial.findings if not (entry_errors and finding.code in _ENTRY_ERROR_SYMPTOM_CODES)
    )
    return TrialResult(trial.details, (*entry_errors, *others), trial.interpretations)


def _evaluate_field_kilns(file: str, field: pl.DataFrame, fit_frame: pl.DataFrame) -> TrialResult:
    if field.is_empty():
        return TrialResult(
            {},
            _report_study_problem(
                file, "block", "study_incomplete", "there are no field records. Add the file field to the study."
            ),
        )
    kilns = queries.fetch_frame(f"{_QUERY_DIRECTORY}/field_kilns", field=field, fit=fit_frame)
    undersampled_kilns = kilns.filter(pl.col("points") < MIN_POINT_COUNT)["kiln"]
    findings = _report_subjects(
        file,
        "block",
        "study_invalid",
        undersampled_kilns,
        "has fewer than five measuring points. Measure it at five points or more.",
    )
    for quantity in ("temperature", "yield"):
        problem = (
            f"has a mean {quantity} outside the laboratory's range, where the line is not valid. Extend the "
            "laboratory runs."
        )
        findings += _report_subjects(
            file, "block", "study_invalid", kilns.filter(~pl.col(f"{quantity}_in_range"))["kiln"], problem
        )
    hottest = kilns.rename({"hottest_file": "source_file", "hottest_line": "source_line"})
    findings += tuple(trial_checks.check_rows(hottest, "study_field_too_hot"))
    return TrialResult(
        {
            "field_kilns": kilns.to_dicts(),
            **queries.fetch_row(f"{_QUERY_DIRECTORY}/field_factor", field_kilns=kilns, fit=fit_frame),
        },
        findings,
    )


def _check_completeness(file: str, tables: Tables, design: TrialDesign) -> Iterator[Finding]:
    run_rows = tables["runs"]
    samples = "intervals" if design.balance else "analyses"
    listed_runs = set(run_rows["run"])
    sampled_runs = set(tables[samples]["run"])
    declared_count = design.declared_runs
    if run_rows.is_empty():
        yield from _report_study_problem(
            file, "block", "study_incomplete", "there are no runs. Add the file runs to the study."
        )
    if declared_count is None:
        yield from _report_study_problem(
            file,
            "review",
            "study_runs_undeclared",
            "study.toml has no key runs, so a lost run cannot be noticed. Give the number of runs that were made.",
        )
    elif declared_count != len(listed_runs):
        yield from _report_study_problem(
            file,
            "block",
            "study_incomplete",
            f"study.toml says that {declared_count:g} runs were made, but the files hold {len(listed_runs)}. "
            "Send every run.",
        )
    small_families = [family for family in design.production if (run_rows["family"] == family).sum() < MIN_RUN_COUNT]
    duplicate_runs = run_rows.filter(pl.col("run").is_duplicated())["run"]
    unweighted = set(run_rows["family"]) - set(design.production)
    yield from _report_subjects(
        file, "block", "study_invalid", duplicate_runs, "is in the file runs twice. Give each run its own name."
    )
    for subjects, problem in (
        (listed_runs - sampled_runs, f"has no rows in the file {samples}. Send them."),
        (sampled_runs - listed_runs, f"is in the file {samples}, but not in the file runs. Add it there."),
        (unweighted, "is not under [families] in study.toml. State its yearly production."),
    ):
        yield from _report_subjects(file, "block", "study_incomplete", subjects, problem)
    problem = "has fewer than the eight runs that each family needs. Make more runs."
    yield from _report_subjects(file, "block", "study_too_few_runs", small_families, problem)


def _calculate_dry_wood(file: str, tables: Tables, design: TrialDesign) -> tuple[pl.DataFrame, TrialResult]:
    bindings = {"logs": tables["logs"], "disks": tables["disks"], "class_width_cm": design.class_width_cm}
    classes = queries.fetch_frame(f"{_QUERY_DIRECTORY}/diameter_classes", **bindings)
    dry_wood = queries.fetch_frame(f"{_QUERY_DIRECTORY}/dry_wood", diameter_classes=classes, runs=tables["runs"])
    problem = "has no moisture. Give its moisture_dry_basis_pct, or its logs and a disk from every diameter class."
    findings = _report_subjects(
        file, "block", "study_incomplete", dry_wood.filter(pl.col("dry_wood_kg").is_null())["run"], problem
    )
    miscounted_runs = (
        tables["disks"]["run"].value_counts().filter(~pl.col("count").is_between(*DISK_COUNT_RANGE))["run"]
    )
    problem = "does not have the 60 to 70 disks that Annex II, section 3.3 asks for. Look for lost or doubled rows."
    findings += _report_subjects(file, "review", "study_disk_count", miscounted_runs, problem)
    return dry_wood, TrialResult({"diameter_classes": classes.to_dicts()}, findings)


def _calculate_mass_balance(
    file: str, tables: Tables, dry_wood: pl.DataFrame, design: TrialDesign
) -> tuple[pl.DataFrame, TrialResult]:
    samples = queries.fetch_frame(f"{_QUERY_DIRECTORY}/gas_samples", intervals=tables["intervals"])
    factors = queries.fetch_frame(
        f"{_QUERY_DIRECTORY}/mass_balance", gas_samples=samples, runs=tables["runs"], dry_wood=dry_wood
    )
    trial = TrialResult({"gas_samples": samples.to_dicts()}, (), ("annex_ii_repairs",))
    if design.balance == "closed":
        message = (
            'study.toml has balance = "closed", which departs from the approved text of Annex II. '
            "Keep the programme's agreement for the verifier."
        )
        trial = trial.merge_with(
            TrialResult(
                {}, _report_study_problem(file, "review", "study_closed_balance", message), ("annex_ii_closed",)
            )
        )
    checks = ("study_yield_implausible", "study_condensate_low", "study_gases_short")
    return factors, trial.with_findings(trial_checks.check_runs(file, factors, *checks))


def _calculate_helium_tracing(
    file: str, tables: Tables, dry_wood: pl.DataFrame, design: TrialDesign
) -> tuple[pl.DataFrame, TrialResult]:
    bindings = {
        "analyses": tables["analyses"],
        "runs": tables["runs"],
        "dry_wood": dry_wood,
        "leak_factor": design.leak_factor,
    }
    factors = queries.fetch_frame(f"{_QUERY_DIRECTORY}/helium_tracing", **bindings)
    single_sample_runs, repeated_sample_runs = (
        factors.filter(test)["run"] for test in (pl.col("samples") < 2, pl.col("shortest_step_min") == 0)
    )
    findings = (
        *_report_subjects(
            file, "block", "study_incomplete", single_sample_runs, "has one analysis only. Send the others."
        ),
        *_report_subjects(
            file,
            "review",
            "study_analyses_repeated",
            repeated_sample_runs,
            "has two analyses at one time. Check elapsed_min.",
        ),
        *trial_checks.check_runs(file, factors, "study_analyses_sparse", "study_helium_low", "study_helium_flow"),
    )
    return factors, TrialResult({"leak_factor": design.leak_factor}, findings)


def _aggregate_run_factors(file: str, run_factors: pl.DataFrame, design: TrialDesign) -> TrialResult:
    production = pl.DataFrame({"family": list(design.production), "production_t": list(design.production.values())})
    selected_balance = design.balance or "traced"
    details: dict[str, Any] = {}
    # The report shows both balances. The selected one is last, so its tables overwrite the other's.
    other_balances = [name for name in ("printed", "closed") if design.balance and name != selected_balance]
    for balance_name in (*other_balances, selected_balance):
        factors = run_factors.with_columns(factor_t_per_t=pl.col(f"{balance_name}_t_per_t"))
        families = queries.fetch_frame(
            f"{_QUERY_DIRECTORY}/families",
            run_factors=factors,
            production=production,
            mirrored=design.is_project_factor,
        )
        factor = queries.fetch_row(f"{_QUERY_DIRECTORY}/weighted_factor", families=families)["factor_t_per_t"]
        details |= {
            "families": families.to_dicts(),
            "runs": factors.to_dicts(),
            f"{balance_name}_t_per_t": factor,
            "factor_t_per_t": factor,
        }
    impossible = factors.filter(~pl.col("factor_t_per_t").is_between(0, 0.5))["run"]
    findings = _report_subjects(
        file, "block", "study_invalid", impossible, "gives an impossible factor. Check its masses and analyses."
    )
    shares = production.select(run="family", family_pct=100 * pl.col("production_t") / pl.col("production_t").sum())
    findings += tuple(trial_checks.check_runs(file, shares, "study_family_tiny"))
    if design.is_project_factor:
        return TrialResult(details, findings, ("quartiles", "mirrored"))
    return TrialResult(details, findings, ("quartiles",))


def _report_subjects(
    file: str, severity: Severity, code: str, subjects: Iterable[str], problem: str
) -> tuple[Finding, ...]:
    """Return one finding about all `subjects` (runs, kilns or families), or none if it is empty."""
    names = sorted(set(subjects))
    if not names:
        return ()
    if len(names) == 1:
        subject = names[0]
    else:
        subject = f"each of {format_truncated_list(names)}"
    return _report_study_problem(file, severity, code, f"{subject} {problem}")


def _report_study_problem(file: str, severity: Severity, code: str, message: str) -> tuple[Finding, ...]:
    return (Finding(severity, code, f"{file.removesuffix('/study.toml')}: {message}", file),)
