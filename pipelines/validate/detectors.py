"""Runs the four detector families in order, for any methodology."""

from kilnledger.pipelines.emissions.interface import Calculation, Methodology
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.pipelines.progress import log_duration
from kilnledger.pipelines.validate import continuity, parameter_sources, weighing_basis
from kilnledger.pipelines.validate.operator_statements import statement_detection
from kilnledger.pipelines.validate.synthetic_values import synthetic_detection
from kilnledger.pipelines.validate.time_series import series_detection
from kilnledger.pipelines.validate.unmapped_data import unmapped_detection


def run_detectors(calculation: Calculation, methodology: Methodology) -> list[StepOutput]:
    """Return the findings, metrics and tables of all four detector families."""
    project_id = calculation.inputs.project.id
    with log_duration(f"{project_id}: detecting unmapped data"):
        unmapped = unmapped_detection.detect_unmapped_data(calculation, methodology)
        step_outputs = list(unmapped.step_outputs)
    with log_duration(f"{project_id}: evaluating the operator's statements"):
        step_outputs += statement_detection.evaluate_statements(calculation, methodology, unmapped.dismissed)
    with log_duration(f"{project_id}: detecting time series anomalies"):
        step_outputs += series_detection.detect_time_series_anomalies(calculation)
    with log_duration(f"{project_id}: detecting synthetic values"):
        step_outputs += synthetic_detection.detect_synthetic_values(calculation)
    step_outputs += parameter_sources.check_parameter_sources(calculation)
    step_outputs += continuity.check_continuity(calculation)
    step_outputs += weighing_basis.check_weighing_basis(calculation)
    return step_outputs
