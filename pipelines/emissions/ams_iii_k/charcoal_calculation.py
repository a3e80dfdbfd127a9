"""The result of the AMS-III.K calculation, as passed to the metrics and the detectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.kiln_studies import StudyEvaluator
from kilnledger.pipelines.emissions.ams_iii_k.metrics.reconciliation import sum_by_period
from kilnledger.pipelines.emissions.ams_iii_k.reductions import FixedInputs, ReductionResult
from kilnledger.pipelines.emissions.calibration import CalibrationAdjustment
from kilnledger.pipelines.emissions.interface import Calculation


@dataclass(frozen=True)
class CharcoalCalculation(Calculation):
    """The result of the calculation under AMS-III.K."""

    fixed_inputs: FixedInputs
    result: ReductionResult
    adjustments: Sequence[CalibrationAdjustment]
    studies: StudyEvaluator

    @cached_property
    def period_totals(self) -> pl.DataFrame:
        """The totals of each period's operating subperiods. See periods.sql."""
        return sum_by_period(self.operating_subperiods, self.result)
