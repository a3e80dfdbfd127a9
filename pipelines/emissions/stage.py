"""The emissions stage: from ingested rows to the figures, metrics and tables of each subperiod."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, find_project_file
from kilnledger.pipelines.config.toml_document import check_config_encoding
from kilnledger.pipelines.emissions import common_terms
from kilnledger.pipelines.emissions.interface import Calculation, IngestResult, Methodology
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.emissions.step_outputs import StepOutput, StepOutputs, SubperiodFinding, Term, find_term
from kilnledger.pipelines.emissions.subperiods import Subperiods
from kilnledger.pipelines.progress import log_duration


@dataclass(frozen=True)
class EmissionsResult:
    """The result of the equations on a project's rows, before any detector has run."""

    inputs: IngestResult
    methodology: Methodology
    subperiods: Subperiods[Any]
    calculation: Calculation | None
    """None if no subperiod has a day to count."""
    step_outputs: StepOutputs


def calculate_emissions(inputs: IngestResult, subperiods: Subperiods[Any]) -> EmissionsResult:
    """Run the methodology's equations on `subperiods`, and compare the result with the project's registration."""
    methodology = METHODOLOGIES[inputs.project.base_settings.methodology]
    started = subperiods.filter_by(lambda subperiod: subperiod.date_range.day_count)
    calculation = None
    step_outputs: list[StepOutput] = []
    if started:
        with log_duration(f"{inputs.project.id}: calculating emissions"):
            calculation = methodology.calculate(started, inputs)
            step_outputs += [*calculation.step_outputs, *methodology.describe(calculation)]
    step_outputs += _compare_with_registration(started, step_outputs, methodology, inputs)
    for finding in check_config_encoding(find_project_file(inputs.files).path, PROJECT_FILE_NAME):
        step_outputs += [SubperiodFinding(subperiod.id, finding) for subperiod in subperiods]
    step_outputs += _report_provisional_subperiods(subperiods)
    return EmissionsResult(inputs, methodology, subperiods, calculation, tuple(step_outputs))


def _report_provisional_subperiods(subperiods: Subperiods[Settings]) -> Iterator[StepOutput]:
    for subperiod in subperiods.filter_by(lambda subperiod: subperiod.provisional):
        if subperiod.date_range.day_count:
            coverage_text = f"Its figures count the days up to {subperiod.date_range.end}"
        else:
            coverage_text = "None of its days has all its records yet"
        yield subperiod.make_finding(
            "note", "provisional", f"{subperiod.full_range} has not ended. {coverage_text}, and it has no credits."
        )


def _compare_with_registration(
    subperiods: Subperiods[Settings], step_outputs: Sequence[StepOutput], methodology: Methodology, inputs: IngestResult
) -> list[StepOutput]:
    reduction = find_term(step_outputs, "reduction_tco2e")
    estimate = find_term(step_outputs, "estimate_tco2e")
    calculated = subperiods.exclude_blocked(step_outputs).filter_by(lambda subperiod: not subperiod.is_idle)
    planned = Term()
    with_plan = calculated.filter_by(lambda subperiod: getattr(subperiod.settings, "plan", None))
    if with_plan:
        plan = methodology.estimate(with_plan, inputs.project, inputs.files)
        expected = find_term(plan, "reduction_tco2e")
        source = "The same equations, on project.toml's [plan]"
        planned = with_plan.exclude_blocked(plan).build_term(
            lambda subperiod: subperiod.make_term("planned_tco2e", expected[subperiod.id], "constant", source)
        )
    return [
        planned,
        *common_terms.compare_with_estimate(calculated, reduction, estimate, planned),
        *(step_output for subperiod in subperiods for step_output in common_terms.measure_registration(subperiod)),
        *_check_version_adoption(subperiods, methodology),
    ]


def _check_version_adoption(subperiods: Subperiods[Settings], methodology: Methodology) -> Iterator[StepOutput]:
    for subperiod in subperiods:
        version = subperiod.settings.version
        adoption_date = methodology.get_adoption_date(version)
        if adoption_date and subperiod.date_range.start < adoption_date:
            message = (
                f"Version {version} was adopted on {adoption_date}, after some of these days. Check the version "
                "under which the project was registered or renewed. "
                "A [years.N] table can set the version for one year."
            )
            yield subperiod.make_finding("note", "version_out_of_date", message, "project.toml")
